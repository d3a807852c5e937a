/* Gathers a map's members for the encoder, and puts them in order: integers first, then strings by
 * their bytes. Lua's own order changes from run to run. */
#include "encoder.h"

enum { FEW = 12 }; /* so many are sorted faster by insertion */

#define TOP_BIT (UINT64_C(1) << 63)

static inline uint64_t rank_of(m2m_slice name, size_t skipped) {
    uint64_t word = m2m_load_word(name.bytes + skipped, name.bytes + name.size);
    return TOP_BIT | __builtin_bswap64(word) >> 1;
}

static inline bool precedes(const m2m_json_member *a, const m2m_json_member *b) {
    if (a->rank != b->rank) {
        return a->rank < b->rank;
    }
    bool is_shorter = a->name.size < b->name.size;
    size_t size = is_shorter ? a->name.size : b->name.size;
    int order = a->name.bytes && b->name.bytes ? memcmp(a->name.bytes, b->name.bytes, size) : 0;
    return order ? order < 0 : is_shorter;
}

static void insertion_sort(m2m_json_member *members, size_t count) {
    for (size_t i = 1; i < count; i++) {
        m2m_json_member moved = members[i];
        size_t place = i;
        for (; place > 0 && precedes(&moved, &members[place - 1]); place--) {
            members[place] = members[place - 1];
        }
        members[place] = moved;
    }
}

/* `spare` has room for half of the members. */
static void merge_sort(m2m_json_member *members, size_t count, m2m_json_member *spare) {
    if (count <= FEW) {
        insertion_sort(members, count);
        return;
    }
    size_t half = count / 2;
    merge_sort(members, half, spare);
    merge_sort(members + half, count - half, spare);
    const m2m_json_member *left = memcpy(spare, members, half * sizeof *members);
    const m2m_json_member *right = members + half, *end = members + count;
    while (left < spare + half) {
        bool takes_right = right < end && precedes(right, left);
        *members++ = *(takes_right ? right : left);
        right += takes_right;
        left += !takes_right;
    }
}

/* Paths and serial numbers start alike, so ranks are taken from where the keys first differ. */
static void rank_names(m2m_json_member *members, size_t count) {
    m2m_slice shared = {NULL, 0};
    for (size_t i = 0; i < count; i++) {
        m2m_slice name = members[i].name;
        if (!shared.bytes) {
            shared = name;
        } else if (name.bytes) {
            size_t size = 0;
            while (size < shared.size && size < name.size &&
                   name.bytes[size] == shared.bytes[size]) {
                size++;
            }
            shared.size = size;
        }
    }
    for (size_t i = 0; i < count; i++) {
        if (members[i].name.bytes) {
            members[i].rank = rank_of(members[i].name, shared.size);
        }
    }
}

/* Takes the key and the value on top of the stack, and leaves a copy of the key above all else. */
static M2M_JSON_INLINE bool add_member(m2m_json_encoder *e, m2m_json_level *map) {
    lua_State *L = e->L;
    m2m_json_member *member = m2m_json_room(L, &e->members, sizeof *member);
    *member = (m2m_json_member){0, {NULL, 0}, map->count};
    if (lua_type(L, -2) == LUA_TSTRING) {
        member->name = m2m_to_slice(L, -2);
        member->rank = rank_of(member->name, 0);
    } else if (lua_isinteger(L, -2)) {
        uint64_t bits = (uint64_t)lua_tointeger(L, -2) ^ TOP_BIT;
        member->rank = bits >> 1;
        member->name.size = bits & 1;
    } else {
        return m2m_json_error(e, "a key must be a string or an integer, not a %s",
                              lua_isnumber(L, -2) ? "float" : luaL_typename(L, -2));
    }
    e->members.size += sizeof *member;
    lua_Integer past = map->count++ - M2M_JSON_STACKED_MEMBERS;
    if (past == 0) {
        lua_createtable(L, 2 * M2M_JSON_STACKED_MEMBERS, 0);
        lua_replace(L, map->table + 1);
    }
    lua_pushvalue(L, -2);
    if (past >= 0) {
        lua_rawseti(L, map->table + 1, 2 * past + 1);
        lua_rawseti(L, map->table + 1, 2 * past + 2);
    }
    return true;
}

bool m2m_json_gather_sorted(m2m_json_encoder *e, m2m_json_level *map) {
    lua_pushnil(e->L); /* the slot of the table for members that are not stacked */
    lua_pushnil(e->L);
    while (lua_next(e->L, map->table)) {
        if (!add_member(e, map)) {
            return false;
        }
    }
    size_t count = (size_t)map->count;
    m2m_json_member *spare = m2m_json_room(e->L, &e->members, count / 2 * sizeof *spare);
    if (count > FEW) {
        rank_names(spare - count, count);
    }
    merge_sort(spare - count, count, spare);
    return true;
}

bool m2m_json_gather_named(m2m_json_encoder *e, m2m_json_level *map, int keys) {
    lua_State *L = e->L;
    lua_pushnil(L);
    while (lua_rawgeti(L, keys, map->count + 1) != LUA_TNIL) {
        lua_pushvalue(L, -1);
        lua_gettable(L, map->table);
        if (!add_member(e, map)) {
            return false;
        }
        lua_pop(L, 1);
    }
    lua_pop(L, 1);
    return true;
}
