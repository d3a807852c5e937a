/* The Lua module m2m.core, which is private: the Lua modules around it check what users pass. */
#include "bind.h"

m2m_allocator m2m_allocator_of(lua_State *L) {
    m2m_allocator allocator;
    allocator.resize = lua_getallocf(L, &allocator.context);
    return allocator;
}

int m2m_push_fault(lua_State *L, m2m_status status, const m2m_fault *fault, uint64_t base) {
    static const char *const codes[] = {
        [M2M_SHORT] = "truncated", [M2M_MALFORMED] = "malformed", [M2M_LIMIT] = "limit"};
    /* That is no fault of the bytes, and a peer must not be told so: it would give them up. */
    if (status == M2M_NO_MEMORY) {
        return luaL_error(L, "not enough memory");
    }
    luaL_pushfail(L);
    lua_pushfstring(L, "%s at byte %I", fault->reason,
                    (lua_Integer)base + (lua_Integer)fault->offset);
    lua_pushstring(L, codes[status]);
    return 3;
}

M2M_EXPORT int luaopen_m2m_core(lua_State *L) {
    static const luaL_Reg functions[] = {{"wheel", m2m_new_wheel}, {NULL, NULL}};
    static const struct {
        const char *name;
        void (*open)(lua_State *);
    } parts[] = {{"bysant", m2m_open_bysant}, {"marathon", m2m_open_marathon},
                 {"mmp", m2m_open_mmp},       {"modbus", m2m_open_modbus},
                 {"number", m2m_open_number}, {"xtea", m2m_open_xtea}};
    luaL_newlib(L, functions);
    for (size_t i = 0; i < sizeof parts / sizeof *parts; i++) {
        parts[i].open(L);
        lua_setfield(L, -2, parts[i].name);
    }
    return 1;
}
