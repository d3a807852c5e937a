/* Finds the modules that are built in. */
#include "host.h"

int luaopen_m2m_core(lua_State *L);
int luaopen_m2m_sys_posix(lua_State *L);

/* find_module(name) gives its loader, or nothing. A source is compiled only here. */
int m2m_find_module(lua_State *L) {
    static const luaL_Reg natives[] = {
        {"m2m.core", luaopen_m2m_core}, {"m2m.sys.posix", luaopen_m2m_sys_posix}, {NULL, NULL}};
    const char *name = luaL_checkstring(L, 1);
    for (const luaL_Reg *native = natives; native->name; native++) {
        if (strcmp(name, native->name) == 0) {
            lua_pushcfunction(L, native->func);
            return 1;
        }
    }
    for (const m2m_source *source = m2m_sources; source->name; source++) {
        if (strcmp(name, source->name) == 0) {
            int status =
                luaL_loadbufferx(L, source->text, strlen(source->text), source->chunk_name, "t");
            return status == LUA_OK ? 1 : lua_error(L);
        }
    }
    return 0;
}
