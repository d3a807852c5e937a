/* Stops Lua code that runs for too long. A hook that counted instructions would halve Lua's speed,
 * so there is none until a timer's signal sets it, on whichever coroutine is running. */
#include "guard.h"

#include <unistd.h>

#ifndef sigev_notify_thread_id
#define sigev_notify_thread_id _sigev_un._tid
#endif

/* Code that was stopped has this part of its allowance again, to close what it holds. */
enum { GRACE_DIVISOR = 5, MS_PER_S = 1000, NS_PER_MS = 1000000 };

static int64_t read_clock(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * MS_PER_S + now.tv_nsec / NS_PER_MS;
}

/* A time of 0 turns it off. */
static void set_timer(m2m_stopwatch *watch, int64_t time) {
    struct itimerspec when = {
        .it_value = {(time_t)(time / MS_PER_S), (long)(time % MS_PER_S) * NS_PER_MS}};
    watch->armed_for = time;
    watch->is_armed = time != 0;
    timer_settime(watch->timer, TIMER_ABSTIME, &when, NULL);
}

/* A timer that is early does no harm, so a run of handlers sets it only once. */
static void arm(m2m_stopwatch *watch) {
    if (watch->deadline && (!watch->is_armed || watch->deadline < watch->armed_for)) {
        set_timer(watch, watch->deadline);
    }
}

/* With the guard on top of the stack. */
static bool is_in_own_code(lua_State *L, lua_Debug *frame) {
    size_t size;
    lua_getiuservalue(L, -1, M2M_OWN_SOURCE);
    const char *own = lua_tolstring(L, -1, &size);
    lua_getinfo(L, "Sl", frame);
    bool is_own = strncmp(frame->source, own, size) == 0;
    lua_pop(L, 1);
    return is_own;
}

/* It raises once, and if that is caught and the grace runs out too, at every instruction. Our own
 * code is never interrupted, so its state stays whole. */
static void hook(lua_State *L, lua_Debug *frame) {
    lua_getfield(L, LUA_REGISTRYINDEX, M2M_THE_GUARD);
    m2m_stopwatch *watch = &((m2m_guard *)lua_touserdata(L, -1))->stopwatch;
    int64_t now = read_clock();
    if (!watch->deadline || now < watch->deadline) {
        lua_sethook(L, NULL, 0, 0);
        arm(watch);
        return;
    }
    if (is_in_own_code(L, frame)) {
        return;
    }
    lua_getiuservalue(L, -1, M2M_ON_OVERRUN);
    lua_pushfstring(L, "%s:%d", frame->short_src, frame->currentline);
    lua_pushnumber(L, (lua_Number)watch->allowance / MS_PER_S);
    lua_pushboolean(L, !watch->is_warned);
    if (!watch->is_warned) {
        watch->is_warned = true;
        watch->deadline = now + watch->allowance / GRACE_DIVISOR + 1;
    }
    lua_call(L, 3, 1);
    lua_error(L);
}

static void on_signal(int number, siginfo_t *info, void *context) {
    (void)number;
    (void)context;
    if (info->si_code == SI_TIMER) {
        m2m_guard *guard = info->si_value.sival_ptr;
        guard->stopwatch.is_armed = false;
        lua_sethook(guard->running, hook, LUA_MASKCOUNT, 1); /* Lua allows this in a handler */
    }
}

bool m2m_open_stopwatch(m2m_guard *guard) {
    struct sigaction action = {.sa_sigaction = on_signal, .sa_flags = SA_SIGINFO | SA_RESTART};
    struct sigevent event = {
        .sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGRTMIN, .sigev_value.sival_ptr = guard};
    event.sigev_notify_thread_id = gettid();
    guard->stopwatch.has_timer = sigaction(SIGRTMIN, &action, NULL) == 0 &&
                                 !timer_create(CLOCK_MONOTONIC, &event, &guard->stopwatch.timer);
    return guard->stopwatch.has_timer;
}

void m2m_close_stopwatch(m2m_guard *guard) {
    if (guard->stopwatch.has_timer) {
        timer_delete(guard->stopwatch.timer);
        guard->stopwatch.has_timer = false;
    }
}

/* Its upvalues are the arguments of `follow`. */
static int call_followed(lua_State *L) {
    m2m_guard *guard = lua_touserdata(L, lua_upvalueindex(1));
    m2m_stopwatch *watch = &guard->stopwatch;
    lua_State *thread =
        lua_tothread(L, lua_isnil(L, lua_upvalueindex(4)) ? 1 : lua_upvalueindex(4));
    int64_t allowance = lua_tointeger(L, lua_upvalueindex(3));
    int64_t deadline = allowance ? read_clock() + allowance : 0;
    const m2m_stopwatch outer = *watch;
    bool is_timed = allowance && (!outer.deadline || deadline < outer.deadline);
    if (is_timed) {
        watch->deadline = deadline;
        watch->allowance = allowance;
        watch->is_warned = false;
    }
    lua_pushvalue(L, lua_upvalueindex(2));
    lua_insert(L, 1);
    lua_pushvalue(L, 2); /* keeps the coroutine alive for as long as `running` points to it */
    lua_insert(L, 1);
    guard->running = thread ? thread : L;
    arm(watch);
    int status = lua_pcall(L, lua_gettop(L) - 2, LUA_MULTRET, 0);
    guard->running = L;
    if (is_timed) {
        watch->deadline = outer.deadline;
        watch->allowance = outer.allowance;
        watch->is_warned = outer.is_warned;
    }
    arm(watch);
    return status == LUA_OK ? lua_gettop(L) - 1 : lua_error(L);
}

/* guard:follow(fn, milliseconds, thread) wraps a function that runs a coroutine: `thread`, or else
 * its own first argument. Each call is allowed that long; with 0, as long as its caller is. */
int m2m_guard_follow(lua_State *L) {
    luaL_checkudata(L, 1, M2M_GUARD);
    luaL_checktype(L, 2, LUA_TFUNCTION);
    luaL_checkinteger(L, 3);
    lua_settop(L, 4);
    lua_pushcclosure(L, call_followed, 4);
    return 1;
}

/* guard:rest(), before the loop sleeps, keeps the timer from waking it. It tells whether the heap
 * has been at its limit since the last call. */
int m2m_guard_rest(lua_State *L) {
    m2m_guard *guard = luaL_checkudata(L, 1, M2M_GUARD);
    if (guard->stopwatch.is_armed) {
        set_timer(&guard->stopwatch, 0);
    }
    lua_pushboolean(L, guard->heap.was_exceeded);
    guard->heap.was_exceeded = false;
    return 1;
}
