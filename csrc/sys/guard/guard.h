/* What the parts of the Lua module m2m.sys.guard share. Include this first. */
#ifndef M2M_GUARD_H
#define M2M_GUARD_H

#define _GNU_SOURCE /* NOLINT: the name is the C library's */

#include <signal.h>
#include <stdbool.h>
#include <time.h>

#include "bind/support.h"

/* Times are milliseconds on the monotonic clock. */
typedef struct {
    timer_t timer;
    bool has_timer;
    volatile sig_atomic_t is_armed;
    int64_t armed_for;
    int64_t deadline; /* 0 while nothing is timed */
    int64_t allowance;
    bool is_warned;
} m2m_stopwatch;

typedef struct {
    lua_Alloc allocate;
    void *context;
    size_t used;
    size_t limit;
    size_t collect_at;
    bool is_collecting;
    bool was_exceeded;
} m2m_heap;

/* Its user values are the start of the names of our own chunks, and a function that is told of
 * each overrun. */
typedef struct {
    lua_State *main;
    lua_State *volatile running;
    m2m_stopwatch stopwatch;
    m2m_heap heap;
} m2m_guard;

enum { M2M_OWN_SOURCE = 1, M2M_ON_OVERRUN };

#define M2M_GUARD "m2m.guard"
#define M2M_THE_GUARD "m2m.guard.instance" /* in the registry */

bool m2m_open_stopwatch(m2m_guard *guard);
void m2m_close_stopwatch(m2m_guard *guard);
int m2m_guard_follow(lua_State *L);
int m2m_guard_rest(lua_State *L);

void m2m_open_heap(lua_State *L, m2m_guard *guard);
void m2m_close_heap(lua_State *L, m2m_guard *guard);
int m2m_guard_limit_heap(lua_State *L);

int m2m_end_within(lua_State *L);
int m2m_exit_now(lua_State *L);
int m2m_exec(lua_State *L);

#endif
