/* The private Lua module m2m.sys.guard: what keeps an agent alive through its script's mistakes.
 * It takes signals, so it is for a process that is ours. */
#include "guard.h"

#include <errno.h>

static int collect(lua_State *L) {
    m2m_guard *guard = luaL_checkudata(L, 1, M2M_GUARD);
    m2m_close_stopwatch(guard);
    m2m_close_heap(L, guard);
    return 0;
}

/* open(own_source, on_overrun), on the main thread and once. on_overrun(position, seconds,
 * is_first) gives the error to raise. The guard lasts as long as the Lua state. */
static int open_guard(lua_State *L) {
    static const luaL_Reg methods[] = {{"follow", m2m_guard_follow},
                                       {"rest", m2m_guard_rest},
                                       {"limit_heap", m2m_guard_limit_heap},
                                       {"__gc", collect},
                                       {NULL, NULL}};
    luaL_checkstring(L, M2M_OWN_SOURCE);
    luaL_checktype(L, M2M_ON_OVERRUN, LUA_TFUNCTION);
    m2m_guard *guard = m2m_new_object(L, sizeof *guard, M2M_ON_OVERRUN, M2M_GUARD, methods);
    for (int i = M2M_OWN_SOURCE; i <= M2M_ON_OVERRUN; i++) {
        lua_pushvalue(L, i);
        lua_setiuservalue(L, -2, i);
    }
    lua_pushvalue(L, -1);
    lua_setfield(L, LUA_REGISTRYINDEX, M2M_THE_GUARD);
    guard->running = guard->main = L;
    if (!m2m_open_stopwatch(guard)) {
        return luaL_error(L, "cannot make a timer: %s", strerror(errno));
    }
    m2m_open_heap(L, guard);
    return 1;
}

M2M_EXPORT int luaopen_m2m_sys_guard(lua_State *L) {
    static const luaL_Reg functions[] = {{"open", open_guard},
                                         {"end_within", m2m_end_within},
                                         {"exit_now", m2m_exit_now},
                                         {"exec", m2m_exec},
                                         {NULL, NULL}};
    luaL_newlib(L, functions);
    return 1;
}
