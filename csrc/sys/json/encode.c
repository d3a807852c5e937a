/* From Lua values straight to JSON: the functions that Lua calls, and their pauses. */
#include "encoder.h"

/* Raises, with the message on top of the stack. */
static void refuse(lua_State *L) {
    lua_pushvalue(L, lua_upvalueindex(REFUSE));
    lua_insert(L, -2);
    lua_call(L, 1, 0);
}

static int push_outcome(m2m_json_encoder *e, bool has_succeeded) {
    if (has_succeeded) {
        m2m_push_bytes(e->L, e->text.bytes, e->text.size);
        return 1;
    }
    refuse(e->L);
    return 0;
}

static int encode_with_pauses(lua_State *L, int resumed, lua_KContext context) {
    m2m_json_encoder *e = lua_touserdata(L, SAVED_STATE);
    for (;; resumed = LUA_OK) {
        if (resumed == LUA_OK) {
            lua_pushvalue(L, PAUSE);
            lua_callk(L, 0, 0, context, encode_with_pauses);
        }
        bool has_succeeded = m2m_json_write_until(e, e->text.size + M2M_JSON_PAUSE_BYTES);
        if (!has_succeeded || !e->levels.size) {
            return push_outcome(e, has_succeeded);
        }
    }
}

/* A yield unwinds the C stack, so nothing may be left there. */
static void save(m2m_json_encoder *e) {
    m2m_json_grow(e->L, &e->text, 0);
    m2m_json_grow(e->L, &e->levels, 0);
    m2m_json_grow(e->L, &e->members, 0);
    *(m2m_json_encoder *)lua_newuserdatauv(e->L, sizeof *e, 0) = *e;
    lua_replace(e->L, SAVED_STATE);
}

static int run(lua_State *L, bool has_keys, bool has_pause) {
    uint8_t text[4096];
    m2m_json_level levels[16];
    m2m_json_member members[64];
    m2m_json_encoder e = {L,
                          {text, 0, sizeof text, TEXT},
                          {(uint8_t *)levels, 0, sizeof levels, LEVELS},
                          {(uint8_t *)members, 0, sizeof members, MEMBERS}};
    lua_settop(L, SAVED_STATE);
    size_t stop = has_pause ? M2M_JSON_PAUSE_BYTES : SIZE_MAX;
    bool has_succeeded = m2m_json_start_top(&e, has_keys) && m2m_json_write_until(&e, stop);
    if (!has_succeeded || !e.levels.size) {
        return push_outcome(&e, has_succeeded);
    }
    save(&e);
    return encode_with_pauses(L, LUA_OK, 0);
}

/* Other extra arguments are harmless, such as the count that follows the result of gsub. */
static void check_second_argument(lua_State *L) {
    if (lua_istable(L, 2)) {
        lua_pushliteral(L, "it takes no options");
    } else if (lua_isnil(L, VALUE) && lua_type(L, 2) == LUA_TSTRING) {
        lua_pushfstring(L, "got nil and a message: %s", lua_tostring(L, 2));
    } else {
        return;
    }
    refuse(L);
}

/* encode(value) is for scripts to call, since a Lua function around it would add a tenth to the
 * cost of a small message. */
static int encode(lua_State *L) {
    if (lua_gettop(L) > 1) {
        check_second_argument(L);
    }
    return run(L, false, false);
}

/* write(value, keys, pause) gives text too. With `keys`, that is a map of just those members, in
 * that order. */
static int write_in_full(lua_State *L) {
    return run(L, !lua_isnoneornil(L, KEYS), !lua_isnoneornil(L, PAUSE));
}

/* encoder(null, shapes, key_name, refuse) gives `encode` and `write`. `shapes` tells what a
 * metatable marks: "list", "map", or a record with this list of keys. key_name(key, map) gives
 * UTF-8. refuse(message) raises. */
int m2m_json_new_encoder(lua_State *L) {
    static const lua_CFunction functions[] = {encode, write_in_full};
    luaL_checktype(L, SHAPES, LUA_TTABLE);
    lua_settop(L, REFUSE);
    for (int i = 0; i < 2; i++) {
        for (int upvalue = 1; upvalue <= REFUSE; upvalue++) {
            lua_pushvalue(L, upvalue);
        }
        lua_pushcclosure(L, functions[i], REFUSE);
    }
    return 2;
}
