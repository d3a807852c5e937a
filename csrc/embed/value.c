/* Values on their way between C and Lua. */
#include "host.h"

void m2m_push_value(lua_State *L, m2m_value value) {
    if (value.kind == M2M_BOOL) {
        lua_pushboolean(L, value.boolean);
    } else if (value.kind == M2M_INT) {
        lua_pushinteger(L, value.integer);
    } else if (value.kind == M2M_FLOAT) {
        lua_pushnumber(L, value.number);
    } else if (value.kind == M2M_STRING && value.string) {
        lua_pushlstring(L, value.string, value.size);
    } else {
        lua_pushnil(L);
    }
}

m2m_value m2m_to_value(lua_State *L, int index) {
    if (lua_isboolean(L, index)) {
        return m2m_bool(lua_toboolean(L, index));
    }
    if (lua_isinteger(L, index)) {
        return m2m_int(lua_tointeger(L, index));
    }
    if (lua_type(L, index) == LUA_TNUMBER) {
        return m2m_float(lua_tonumber(L, index));
    }
    size_t size = 0;
    const char *bytes = lua_tolstring(L, index, &size);
    return m2m_bytes(bytes, size);
}

m2m_value m2m_find_arg(const m2m_arg *args, size_t count, const char *name) {
    for (size_t i = 0; args && name && i < count; i++) {
        if (args[i].name && strcmp(args[i].name, name) == 0) {
            return args[i].value;
        }
    }
    return (m2m_value){.kind = M2M_NONE};
}
