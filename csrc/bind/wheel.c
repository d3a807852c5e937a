/* core.wheel(): a timer wheel in seconds, with a tick of one millisecond. Its functions are
 * closures and not methods, which spares each call a lookup of its class. */
#include "core/wheel.h"

#include "bind.h"

#define WHEEL lua_upvalueindex(1)
#define ANCHORS lua_upvalueindex(2) /* keeps pending timers from being collected */
#define TIMER_CLASS lua_upvalueindex(3)

enum { UPVALUES = 3, TICKS_PER_SECOND = 1000 };

/* Its one user value is what `pop` hands back. */
typedef struct {
    m2m_timer timer;
    int anchor;
} anchored_timer;

/* Deadlines round up and the present rounds down, so no timer is early. */
static uint64_t check_ticks(lua_State *L, int index, bool round_up) {
    double ticks = luaL_checknumber(L, index) * TICKS_PER_SECOND;
    if (!(ticks > 0)) {
        return 0;
    }
    if (ticks >= (double)M2M_WHEEL_END) {
        return M2M_WHEEL_END;
    }
    uint64_t whole = (uint64_t)ticks;
    return whole + (round_up && (double)whole < ticks);
}

/* add(deadline, value) gives a timer. */
static int add(lua_State *L) {
    uint64_t deadline = check_ticks(L, 1, true);
    luaL_checkany(L, 2);
    anchored_timer *added = lua_newuserdatauv(L, sizeof *added, 1);
    added->timer.next = NULL;
    lua_pushvalue(L, 2);
    lua_setiuservalue(L, -2, 1);
    lua_pushvalue(L, TIMER_CLASS);
    lua_setmetatable(L, -2);
    lua_pushvalue(L, -1);
    added->anchor = luaL_ref(L, ANCHORS);
    m2m_wheel_add(lua_touserdata(L, WHEEL), &added->timer, deadline);
    return 1;
}

/* timer:cancel() tells whether the timer was still pending. */
static int cancel(lua_State *L) {
    anchored_timer *cancelled = lua_touserdata(L, 1);
    if (!cancelled || !lua_getmetatable(L, 1) || !lua_rawequal(L, -1, TIMER_CLASS)) {
        return luaL_typeerror(L, 1, "timer");
    }
    bool pending = m2m_timer_pending(&cancelled->timer);
    if (pending) {
        m2m_wheel_cancel(lua_touserdata(L, WHEEL), &cancelled->timer);
        luaL_unref(L, ANCHORS, cancelled->anchor);
    }
    lua_pushboolean(L, pending);
    return 1;
}

/* pop(now) gives the value of a timer that is due, or nil. */
static int pop(lua_State *L) {
    m2m_timer *due = m2m_wheel_pop(lua_touserdata(L, WHEEL), check_ticks(L, 1, false));
    if (!due) {
        luaL_pushfail(L);
        return 1;
    }
    int anchor = ((anchored_timer *)due)->anchor;
    lua_rawgeti(L, ANCHORS, anchor);
    luaL_unref(L, ANCHORS, anchor);
    lua_getiuservalue(L, -1, 1);
    return 1;
}

/* next() gives the time at which to pop, or nil. It is a shade past the tick, so that rounding
 * cannot leave a pop at that very time short of it. */
static int next(lua_State *L) {
    const m2m_wheel *wheel = lua_touserdata(L, WHEEL);
    if (wheel->count) {
        lua_pushnumber(L, ((double)m2m_wheel_next(wheel) + 0.01) / TICKS_PER_SECOND);
    } else {
        luaL_pushfail(L);
    }
    return 1;
}

static int count(lua_State *L) {
    const m2m_wheel *wheel = lua_touserdata(L, WHEEL);
    lua_pushinteger(L, (lua_Integer)wheel->count);
    return 1;
}

static void set_closures(lua_State *L, const luaL_Reg *functions) {
    for (int i = 1; i <= UPVALUES; i++) {
        lua_pushvalue(L, i);
    }
    luaL_setfuncs(L, functions, UPVALUES);
}

int m2m_new_wheel(lua_State *L) {
    static const luaL_Reg methods[] = {
        {"cancel", cancel}, {"close", cancel}, {"__close", cancel}, {NULL, NULL}};
    static const luaL_Reg functions[] = {
        {"add", add}, {"pop", pop}, {"next", next}, {"count", count}, {NULL, NULL}};
    lua_settop(L, 0);
    memset(lua_newuserdatauv(L, sizeof(m2m_wheel), 0), 0, sizeof(m2m_wheel));
    lua_newtable(L);
    lua_newtable(L);
    set_closures(L, methods);
    lua_pushvalue(L, -1);
    lua_setfield(L, -2, "__index");
    lua_pushliteral(L, "m2m.timer");
    lua_setfield(L, -2, "__name");
    lua_newtable(L);
    set_closures(L, functions);
    return 1;
}
