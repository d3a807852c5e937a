/* core.wheel(): a timer wheel in seconds, with a tick of one millisecond. Its functions are
 * closures and not methods, which spares each call a lookup of its class. */
#include "core/shared/wheel.h"

#include "bind.h"

#define WHEEL lua_upvalueindex(1)
#define ANCHORS lua_upvalueindex(2) /* keeps pending timers from being collected */
#define TIMER_CLASS lua_upvalueindex(3)

/* Only `after` has these. */
#define CLOCK lua_upvalueindex(4)
#define REFUSE lua_upvalueindex(5)
#define NOW_KEY lua_upvalueindex(6)
#define OWNER lua_upvalueindex(7)

enum { UPVALUES = 3, TICKS_PER_SECOND = 1000 };

/* Each free anchor holds the number of the next. This is luaL_ref's scheme, with the head of the
 * list in C, which halves its cost. */
typedef struct {
    m2m_wheel wheel;
    lua_Integer free_anchor; /* 0 if all that were ever used are in use */
} anchored_wheel;

/* Its user values are what `pop` hands back. Only a timer that has an owner has room for one. */
enum { VALUE_SLOT = 1, OWNER_SLOT = 2 };

typedef struct {
    m2m_timer timer;
    lua_Integer anchor;
} anchored_timer;

/* For the timer on top of the stack, which is not yet in the wheel. */
static lua_Integer take_anchor(lua_State *L, anchored_wheel *state) {
    lua_Integer anchor = state->free_anchor;
    if (anchor) {
        lua_rawgeti(L, ANCHORS, anchor);
        state->free_anchor = lua_tointeger(L, -1);
        lua_copy(L, -2, -1);
    } else {
        anchor = (lua_Integer)state->wheel.count + 1;
        lua_pushvalue(L, -1);
    }
    lua_rawseti(L, ANCHORS, anchor);
    return anchor;
}

static void free_anchor(lua_State *L, anchored_wheel *state, lua_Integer anchor) {
    lua_pushinteger(L, state->free_anchor);
    lua_rawseti(L, ANCHORS, anchor);
    state->free_anchor = anchor;
}

/* Deadlines round up and the present rounds down, so no timer is early. */
static uint64_t to_ticks(double seconds, bool round_up) {
    double ticks = seconds * TICKS_PER_SECOND;
    if (!(ticks > 0)) {
        return 0;
    }
    if (ticks >= (double)M2M_WHEEL_END) {
        return M2M_WHEEL_END;
    }
    uint64_t whole = (uint64_t)ticks;
    return whole + (round_up && (double)whole < ticks);
}

/* An owner is a table. `cancel_all` sets this key in it, and its later timers are never pending. */
enum { ENDED_KEY = 1 };

static bool has_ended(lua_State *L, int owner) {
    bool ended = lua_rawgeti(L, owner, ENDED_KEY) != LUA_TNIL;
    lua_pop(L, 1);
    return ended;
}

/* The index of an optional owner, or 0. */
static int opt_owner(lua_State *L, int index) {
    if (lua_isnoneornil(L, index)) {
        return 0;
    }
    luaL_checktype(L, index, LUA_TTABLE);
    return index;
}

/* For the value at index 2. `owner` is an index too, or 0 for none. */
static int push_timer(lua_State *L, double deadline, int owner) {
    anchored_timer *added = lua_newuserdatauv(L, sizeof *added, owner ? OWNER_SLOT : VALUE_SLOT);
    added->timer.next = NULL;
    lua_pushvalue(L, 2);
    lua_setiuservalue(L, -2, VALUE_SLOT);
    if (owner) {
        lua_pushvalue(L, owner);
        lua_setiuservalue(L, -2, OWNER_SLOT);
    }
    lua_pushvalue(L, TIMER_CLASS);
    lua_setmetatable(L, -2);
    if (owner && has_ended(L, owner)) {
        return 1;
    }
    anchored_wheel *state = lua_touserdata(L, WHEEL);
    added->anchor = take_anchor(L, state);
    m2m_wheel_add(&state->wheel, &added->timer, to_ticks(deadline, true));
    return 1;
}

/* add(deadline, value, owner) gives a timer. */
static int add(lua_State *L) {
    luaL_checkany(L, 2);
    return push_timer(L, luaL_checknumber(L, 1), opt_owner(L, 3));
}

static int add_after(lua_State *L, int owner) {
    double seconds = lua_type(L, 1) == LUA_TNUMBER ? lua_tonumber(L, 1) : -1;
    if (!(seconds >= 0) || !lua_isfunction(L, 2)) {
        return m2m_pass_on(L, REFUSE);
    }
    lua_pushvalue(L, NOW_KEY);
    lua_gettable(L, CLOCK);
    lua_call(L, 0, 1);
    return push_timer(L, lua_tonumber(L, -1) + seconds, owner);
}

static int after(lua_State *L) {
    return add_after(L, 0);
}

static int owned_after(lua_State *L) {
    return add_after(L, OWNER);
}

/* relative(clock, refuse, owner) gives after(seconds, fn), which adds a timer from clock.now() on,
 * and passes any other arguments to `refuse`. */
static int relative(lua_State *L) {
    lua_settop(L, 3);
    for (int i = 1; i <= UPVALUES; i++) {
        lua_pushvalue(L, lua_upvalueindex(i));
    }
    lua_pushvalue(L, 1);
    lua_pushvalue(L, 2);
    lua_pushliteral(L, "now");
    lua_pushvalue(L, 3);
    lua_pushcclosure(L, opt_owner(L, 3) ? owned_after : after, UPVALUES + 4);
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
        anchored_wheel *state = lua_touserdata(L, WHEEL);
        m2m_wheel_cancel(&state->wheel, &cancelled->timer);
        free_anchor(L, state, cancelled->anchor);
    }
    lua_pushboolean(L, pending);
    return 1;
}

/* cancel_all(owner) looks at every timer, since it is needed only when a script ends. */
static int cancel_all(lua_State *L) {
    luaL_checktype(L, 1, LUA_TTABLE);
    lua_pushboolean(L, true);
    lua_rawseti(L, 1, ENDED_KEY);
    anchored_wheel *state = lua_touserdata(L, WHEEL);
    for (lua_Integer anchor = (lua_Integer)lua_rawlen(L, ANCHORS); anchor > 0; anchor--) {
        lua_settop(L, 1);
        if (lua_rawgeti(L, ANCHORS, anchor) != LUA_TUSERDATA) {
            continue;
        }
        lua_getiuservalue(L, 2, OWNER_SLOT);
        if (lua_rawequal(L, 1, 3)) {
            m2m_wheel_cancel(&state->wheel, lua_touserdata(L, 2));
            free_anchor(L, state, anchor);
        }
    }
    return 0;
}

/* pop(now) gives the value and the owner of a timer that is due, or nil. */
static int pop(lua_State *L) {
    anchored_wheel *state = lua_touserdata(L, WHEEL);
    m2m_timer *due = m2m_wheel_pop(&state->wheel, to_ticks(luaL_checknumber(L, 1), false));
    if (!due) {
        luaL_pushfail(L);
        return 1;
    }
    lua_Integer anchor = ((anchored_timer *)due)->anchor;
    lua_rawgeti(L, ANCHORS, anchor);
    free_anchor(L, state, anchor);
    lua_getiuservalue(L, -1, VALUE_SLOT);
    lua_getiuservalue(L, -2, OWNER_SLOT);
    return 2;
}

/* next() gives the time at which to pop, or nil. It is a shade past the tick, so that rounding
 * cannot leave a pop at that very time short of it. */
static int next(lua_State *L) {
    const m2m_wheel *wheel = &((anchored_wheel *)lua_touserdata(L, WHEEL))->wheel;
    if (wheel->count) {
        lua_pushnumber(L, ((double)m2m_wheel_next(wheel) + 0.01) / TICKS_PER_SECOND);
    } else {
        luaL_pushfail(L);
    }
    return 1;
}

static int count(lua_State *L) {
    const m2m_wheel *wheel = &((anchored_wheel *)lua_touserdata(L, WHEEL))->wheel;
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
        {"add", add},     {"relative", relative},     {"pop", pop}, {"next", next},
        {"count", count}, {"cancel_all", cancel_all}, {NULL, NULL}};
    lua_settop(L, 0);
    memset(lua_newuserdatauv(L, sizeof(anchored_wheel), 0), 0, sizeof(anchored_wheel));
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
