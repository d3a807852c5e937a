/* The private Lua module m2m.sys.json. */
#include "module.h"

M2M_EXPORT int luaopen_m2m_sys_json(lua_State *L) {
    static const luaL_Reg functions[] = {
        {"decoder", m2m_json_new_decoder}, {"encoder", m2m_json_new_encoder}, {NULL, NULL}};
    luaL_newlib(L, functions);
    return 1;
}
