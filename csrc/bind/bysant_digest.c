/* core.bysant.digest: what a batch's Messages hold, in 12 bytes, however they were packed.
 * Servers store the result, so it must never change, nor depend on the processor. It guards against
 * accidents only: a device that forges a collision loses nothing but its own data. */
#include "bysant.h"
#include "core/shared/ieee.h"

enum { TAG_STRING = 1, TAG_TABLE, TAG_OBJECT, TAG_INTEGER, TAG_NAN, TAG_BOOLEAN, TAG_NULL };
enum { VALUES_SIZE = 6, TIMES_SIZE = 4, EARLY_SIZE = 2 };

typedef struct {
    uint64_t values, times, early;
    lua_Number earliest;
} digest;

/* The second half is the finalizer of SplitMix64. */
static uint64_t mix(uint64_t state, uint64_t word) {
    uint64_t x = state * UINT64_C(0x9e3779b97f4a7c15) + word;
    x = (x ^ x >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    x = (x ^ x >> 27) * UINT64_C(0x94d049bb133111eb);
    return x ^ x >> 31;
}

static uint64_t hash_string(m2m_slice text) {
    uint64_t state = mix(TAG_STRING, text.size), word = 0;
    for (size_t i = 0; i < text.size; i++) {
        word = word << 8 | text.bytes[i];
        if (i % 8 == 7) {
            state = mix(state, word);
        }
    }
    return mix(state, word);
}

/* An integer and the float that equals it are the same. */
static uint64_t hash_number(lua_State *L, int index) {
    double real = lua_tonumber(L, index);
    if (!(real > -0x1p53 && real < 0x1p53)) {
        if (lua_isinteger(L, index)) {
            return mix(TAG_INTEGER, (uint64_t)lua_tointeger(L, index));
        }
        if (m2m_double_bits(real) << 1 > UINT64_C(0x7ff) << 53) {
            return mix(TAG_NAN, 0);
        }
    }
    return m2m_double_bits(real);
}

static uint64_t hash_value(lua_State *L, int index, int depth);

static uint64_t hash_field(lua_State *L, int table, const char *name, int depth) {
    lua_getfield(L, table, name);
    uint64_t hash = hash_value(L, lua_gettop(L), depth);
    lua_pop(L, 1);
    return hash;
}

static bool is_object(lua_State *L, int table) {
    if (!lua_getmetatable(L, table)) {
        return false;
    }
    lua_rawgeti(L, M2M_SHAPES, m2m_shape_code(M2M_BYSANT_OBJECT, M2M_BYSANT_GLOBAL));
    bool found = lua_rawequal(L, -1, -2);
    lua_pop(L, 2);
    return found;
}

/* Entries are added up, so their order counts for nothing. An object's definition is left out,
 * since a million objects can share one. */
static uint64_t hash_table(lua_State *L, int table, int depth) {
    luaL_argcheck(L, depth <= 2 * M2M_GREATEST_DEPTH, 1, "nested too deeply");
    luaL_checkstack(L, 4, NULL);
    if (is_object(L, table)) {
        uint64_t state = mix(TAG_OBJECT, hash_field(L, table, "class", depth + 1));
        return mix(state, hash_field(L, table, "fields", depth + 1));
    }
    uint64_t sum = 0;
    lua_pushnil(L);
    for (int key = lua_gettop(L); lua_next(L, table); lua_settop(L, key)) {
        sum += mix(mix(0, hash_value(L, key, depth + 1)), hash_value(L, key + 1, depth + 1));
    }
    return mix(TAG_TABLE, sum);
}

static uint64_t hash_value(lua_State *L, int index, int depth) {
    switch (lua_type(L, index)) {
    case LUA_TNUMBER:
        return hash_number(L, index);
    case LUA_TSTRING:
        return hash_string(m2m_to_slice(L, index));
    case LUA_TTABLE:
        return hash_table(L, index, depth);
    case LUA_TBOOLEAN:
        return mix(TAG_BOOLEAN, (uint64_t)lua_toboolean(L, index));
    default:
        return mix(TAG_NULL, 0);
    }
}

static bool is_time_key(m2m_slice key) {
    return (key.size == 9 || key.size == 10) && memcmp(key.bytes, "timestamps", key.size) == 0;
}

static bool is_early(lua_State *L, const digest *d) {
    return lua_type(L, -1) == LUA_TNUMBER && lua_tonumber(L, -1) < d->earliest;
}

/* For the time, or the list of times, on top of the stack. */
static void count_early(lua_State *L, digest *d) {
    d->early += is_early(L, d);
    for (lua_Unsigned row = lua_istable(L, -1) ? lua_rawlen(L, -1) : 0; row > 0; row--) {
        lua_rawgeti(L, -1, (lua_Integer)row);
        d->early += is_early(L, d);
        lua_pop(L, 1);
    }
}

/* With shortcuts, a position travels as a string in brackets. */
static uint64_t hash_position(lua_State *L, int key) {
    lua_pushfstring(L, "[%I]", lua_tointeger(L, key));
    uint64_t hash = hash_string(m2m_to_slice(L, -1));
    lua_pop(L, 1);
    return hash;
}

static void add_body(lua_State *L, int body, digest *d) {
    uint64_t values = 0, times = 0;
    lua_pushnil(L);
    for (int key = lua_gettop(L); lua_next(L, body); lua_settop(L, key)) {
        uint64_t name = lua_isinteger(L, key) ? hash_position(L, key) : hash_value(L, key, 0);
        uint64_t entry = mix(name, hash_value(L, key + 1, 0));
        if (lua_type(L, key) == LUA_TSTRING && is_time_key(m2m_to_slice(L, key))) {
            count_early(L, d);
            times += entry;
            entry = name;
        }
        values += entry;
    }
    d->values = mix(d->values, values);
    d->times = mix(d->times, times);
}

static uint8_t *put(uint8_t *out, uint64_t word, int size) {
    for (int i = 0; i < size; i++) {
        *out++ = (uint8_t)(word >> 8 * i);
    }
    return out;
}

/* digest(messages, earliest) gives 6 bytes for all but the timestamps, 4 for those, and 2 for how
 * many of those are before `earliest`. Each Message has a path, a ticket and a flat body. */
int m2m_bysant_digest(lua_State *L) {
    enum { MESSAGES = 1, EARLIEST, MESSAGE, BODY };
    luaL_checktype(L, MESSAGES, LUA_TTABLE);
    digest d = {0, 0, 0, luaL_checknumber(L, EARLIEST)};
    lua_settop(L, EARLIEST);
    for (lua_Integer i = 1; lua_rawgeti(L, MESSAGES, i) == LUA_TTABLE; i++) {
        d.values = mix(d.values, hash_field(L, MESSAGE, "path", 0));
        d.values = mix(d.values, hash_field(L, MESSAGE, "ticket", 0));
        luaL_argcheck(L, lua_getfield(L, MESSAGE, "body") == LUA_TTABLE, 1, "a body is missing");
        add_body(L, BODY, &d);
        lua_settop(L, EARLIEST);
    }
    uint8_t out[VALUES_SIZE + TIMES_SIZE + EARLY_SIZE];
    put(put(put(out, d.values, VALUES_SIZE), d.times, TIMES_SIZE), d.early, EARLY_SIZE);
    m2m_push_bytes(L, out, sizeof out);
    return 1;
}
