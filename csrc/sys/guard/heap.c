/* Limits Lua's heap. Only coroutines are refused memory: scripts run in those, and the loop on the
 * main thread must be able to report and recover. */
#include "guard.h"

static size_t halfway_to_limit(const m2m_heap *heap) {
    return heap->used / 2 + heap->limit / 2;
}

/* When Lua is refused a new object, it collects its garbage and asks again. Its buffers just fail.
 * So that garbage cannot starve those, an object is refused once when half the room is gone. */
static bool should_collect(m2m_heap *heap, size_t wanted) {
    if (heap->is_collecting) {
        heap->is_collecting = false;
        heap->collect_at = halfway_to_limit(heap) + wanted / 2;
        return false;
    }
    heap->is_collecting = heap->used + wanted > heap->collect_at;
    return heap->is_collecting;
}

static bool must_refuse(m2m_guard *guard, size_t growth, bool is_object) {
    m2m_heap *heap = &guard->heap;
    bool may_refuse = guard->running != guard->main;
    if (may_refuse && is_object && should_collect(heap, growth)) {
        return true;
    }
    bool is_over = growth > heap->limit || heap->used > heap->limit - growth;
    heap->was_exceeded |= is_over;
    return is_over && may_refuse;
}

/* With no block, `old_size` is the type of a new object, or 0. */
static void *allocate(void *context, void *block, size_t old_size, size_t size) {
    m2m_guard *guard = context;
    m2m_heap *heap = &guard->heap;
    size_t held = block ? old_size : 0;
    if (size > held && must_refuse(guard, size - held, !block && old_size >= LUA_TSTRING)) {
        return NULL;
    }
    void *resized = heap->allocate(heap->context, block, old_size, size);
    if (resized || !size) {
        heap->used += size - held;
    }
    if (size < held && halfway_to_limit(heap) < heap->collect_at) {
        heap->collect_at = halfway_to_limit(heap);
    }
    return resized;
}

void m2m_open_heap(lua_State *L, m2m_guard *guard) {
    m2m_heap *heap = &guard->heap;
    heap->allocate = lua_getallocf(L, &heap->context);
    heap->used = (size_t)lua_gc(L, LUA_GCCOUNT) * 1024 + (size_t)lua_gc(L, LUA_GCCOUNTB);
    heap->limit = heap->collect_at = SIZE_MAX / 2;
    lua_setallocf(L, allocate, guard);
}

void m2m_close_heap(lua_State *L, m2m_guard *guard) {
    if (guard->heap.allocate) {
        lua_setallocf(L, guard->heap.allocate, guard->heap.context);
    }
}

/* guard:limit_heap(bytes) gives the bytes in use. With no argument, the limit stays. */
int m2m_guard_limit_heap(lua_State *L) {
    m2m_heap *heap = &((m2m_guard *)luaL_checkudata(L, 1, M2M_GUARD))->heap;
    if (!lua_isnoneornil(L, 2)) {
        uint64_t limit = (uint64_t)luaL_checkinteger(L, 2);
        heap->limit = limit < SIZE_MAX / 2 ? (size_t)limit : SIZE_MAX / 2;
        heap->collect_at = halfway_to_limit(heap);
    }
    lua_pushinteger(L, (lua_Integer)heap->used);
    return 1;
}
