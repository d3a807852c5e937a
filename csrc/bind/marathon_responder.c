/* core.marathon.responder: a server's fast path, and the way in and out for what is left to Lua. */
#include "core/marathon/marathon_responder.h"

#include "fast_path.h"
#include "marathon.h"

#define RESPONDER "m2m.marathon.responder"

_Static_assert((int)M2M_FAST_PATH_ROOM >= (int)M2M_MARATHON_MAX_FRAME, "an answer must fit");

typedef struct {
    m2m_fast_path fast_path;
    m2m_marathon_responder core;
    m2m_xtea cipher;
} responder;

static m2m_marathon_responder *check_responder(lua_State *L) {
    return &((responder *)luaL_checkudata(L, 1, RESPONDER))->core;
}

static size_t answer_fast(m2m_fast_path *self, m2m_slice datagram, uint8_t *out) {
    return m2m_marathon_try_answer(&((responder *)self)->core, datagram, out);
}

/* hold(index, element); with no element, reads of the index are left to Lua. */
static int hold(lua_State *L) {
    m2m_slice element = lua_isnoneornil(L, 3) ? M2M_LITERAL("") : m2m_check_slice(L, 3);
    uint16_t index = (uint16_t)m2m_check_range(L, 2, 0, UINT16_MAX);
    return m2m_marathon_hold(check_responder(L), index, element)
               ? 0
               : luaL_error(L, "not enough memory");
}

static int tick(lua_State *L) {
    double now = luaL_checknumber(L, 2);
    luaL_argcheck(L, now >= 0 && now < 0x1p63, 2, "out of range");
    m2m_marathon_tick(check_responder(L), (uint64_t)now);
    return 0;
}

/* A request's head travels through Lua as one integer, so that it costs no table. */
static lua_Integer pack_head(const m2m_marathon_head *head) {
    return head->tns << 10 | head->command << 2 | head->minor_version << 1 | head->crc;
}

static m2m_marathon_head unpack_head(size_t packed) {
    return (m2m_marathon_head){packed >> 1 & 1, 'R', (uint16_t)(packed >> 10),
                               (uint8_t)(packed >> 2), packed & 1};
}

/* receive(bytes) gives a head, whether it is a write, and a list: of indexes, or for a write of
 * indexes and values in turn. An index that is out of range is -1. Or nil and a reason. */
static int receive(lua_State *L) {
    uint8_t scratch[M2M_MARATHON_MAX_FRAME];
    m2m_marathon_request request;
    m2m_fault fault;
    if (m2m_marathon_receive(check_responder(L), m2m_check_slice(L, 2), scratch, &request,
                             &fault)) {
        luaL_pushfail(L);
        lua_pushstring(L, fault.reason);
        return 2;
    }
    bool is_write = request.head.command == M2M_MARATHON_WRITE;
    lua_Integer size = 0;
    lua_pushinteger(L, pack_head(&request.head));
    lua_pushboolean(L, is_write);
    lua_createtable(L, (int)request.count << is_write, 0);
    for (size_t i = 0; i < request.count; i++) {
        lua_pushinteger(L, request.indexes[i]);
        lua_rawseti(L, -2, ++size);
        if (is_write) {
            m2m_push_slice(L, request.texts[i]);
            lua_rawseti(L, -2, ++size);
        }
    }
    return 3;
}

/* answer(head, elements) gives a frame. An element is its text, or an index to look up. */
static int answer(lua_State *L) {
    uint8_t out[M2M_MARATHON_MAX_FRAME];
    m2m_marathon_responder *core = check_responder(L);
    m2m_marathon_request request;
    request.head = unpack_head(m2m_check_range(L, 2, 0, INT32_MAX));
    luaL_checktype(L, 3, LUA_TTABLE);
    request.count = (size_t)lua_rawlen(L, 3);
    luaL_argcheck(L, request.count <= M2M_MARATHON_MAX_ELEMENTS, 3, "too many elements");
    for (size_t i = 0; i < request.count; i++) {
        bool is_text = lua_rawgeti(L, 3, (lua_Integer)i + 1) == LUA_TSTRING;
        request.texts[i] = is_text ? m2m_to_slice(L, -1) : (m2m_slice){NULL, 0};
        request.indexes[i] = is_text ? 0 : (int32_t)lua_tointeger(L, -1);
    }
    m2m_push_bytes(L, out, m2m_marathon_answer(core, &request, out));
    return 1;
}

/* count(name, amount) adds to a counter, for what only Lua knows of. */
static int count(lua_State *L) {
    static const char *const names[] = {"sent", "received", "failed", "retried", NULL};
    m2m_marathon_counters *counters = &check_responder(L)->counters;
    uint64_t *totals[] = {&counters->sent, &counters->received, &counters->failed,
                          &counters->retried};
    *totals[luaL_checkoption(L, 2, NULL, names)] += (uint64_t)luaL_optinteger(L, 3, 1);
    return 0;
}

static int collect(lua_State *L) {
    m2m_marathon_responder_free(check_responder(L));
    return 0;
}

/* responder(max_frame, password, requires_crc) */
int m2m_new_responder(lua_State *L) {
    static const luaL_Reg methods[] = {
        {"hold", hold},   {"tick", tick},    {"receive", receive},         {"answer", answer},
        {"count", count}, {"__gc", collect}, {M2M_FAST_PATH_MARKER, NULL}, {NULL, NULL}};
    lua_settop(L, 3);
    responder *created = m2m_new_object(L, sizeof *created, 0, RESPONDER, methods);
    created->fast_path.answer = answer_fast;
    created->core.allocator = m2m_allocator_of(L);
    created->core.max_frame = m2m_check_range(L, 1, 128, M2M_MARATHON_MAX_FRAME);
    created->core.requires_crc = lua_toboolean(L, 3);
    created->core.cipher = m2m_check_password(L, 2, &created->cipher);
    return 1;
}
