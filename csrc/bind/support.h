/* Small helpers for any of our Lua modules in C. */
#ifndef M2M_SUPPORT_H
#define M2M_SUPPORT_H

#include <lauxlib.h>
#include <lua.h>

#include "core/shared/bytes.h"

#define M2M_EXPORT __attribute__((visibility("default")))

static inline m2m_slice m2m_check_slice(lua_State *L, int index) {
    size_t size;
    const char *text = luaL_checklstring(L, index, &size);
    return (m2m_slice){(const uint8_t *)text, size};
}

/* For a value that is known to be a string. */
static inline m2m_slice m2m_to_slice(lua_State *L, int index) {
    size_t size;
    const char *text = lua_tolstring(L, index, &size);
    return (m2m_slice){(const uint8_t *)text, size};
}

static inline void m2m_push_bytes(lua_State *L, const uint8_t *bytes, size_t size) {
    lua_pushlstring(L, (const char *)bytes, size);
}

static inline void m2m_push_slice(lua_State *L, m2m_slice slice) {
    m2m_push_bytes(L, slice.bytes, slice.size);
}

static inline size_t m2m_check_range(lua_State *L, int index, lua_Integer min, lua_Integer max) {
    lua_Integer value = luaL_checkinteger(L, index);
    luaL_argcheck(L, value >= min && value <= max, index, "out of range");
    return (size_t)value;
}

/* So many different keys, all from 1 to the length, can only be 1 to the length. */
static inline bool m2m_is_sequence(lua_State *L, int table, lua_Unsigned length) {
    lua_Unsigned count = 0;
    lua_pushnil(L);
    for (; lua_next(L, table); count++) {
        lua_pop(L, 1);
        if (!lua_isinteger(L, -1) || (lua_Unsigned)lua_tointeger(L, -1) - 1 >= length) {
            lua_pop(L, 1);
            return false;
        }
    }
    return count == length;
}

/* Calls the function at a pseudo-index with all that is on the stack, to return what it gives. */
static inline int m2m_pass_on(lua_State *L, int function) {
    lua_pushvalue(L, function);
    lua_insert(L, 1);
    lua_call(L, lua_gettop(L) - 1, LUA_MULTRET);
    return lua_gettop(L);
}

/* Pushes the metatable of a class, making it at first use. Its entries are also its methods.
 * It is registered last, so that running out of memory cannot leave one with no `__gc`. */
static inline void m2m_push_class(lua_State *L, const char *name, const luaL_Reg *methods) {
    if (luaL_getmetatable(L, name) != LUA_TNIL) {
        return;
    }
    lua_pop(L, 1);
    lua_newtable(L);
    luaL_setfuncs(L, methods, 0);
    lua_pushstring(L, name);
    lua_setfield(L, -2, "__name");
    lua_pushvalue(L, -1);
    lua_setfield(L, -2, "__index");
    lua_pushvalue(L, -1);
    lua_setfield(L, LUA_REGISTRYINDEX, name);
}

/* Pushes a zeroed object. Make it before the resource that it will own, so that none can leak. */
static inline void *m2m_new_object(lua_State *L, size_t size, int user_values, const char *name,
                                   const luaL_Reg *methods) {
    void *object = memset(lua_newuserdatauv(L, size, user_values), 0, size);
    m2m_push_class(L, name, methods);
    lua_setmetatable(L, -2);
    return object;
}

#endif
