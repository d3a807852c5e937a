/* Ending and restarting the process, whatever its Lua code is doing. */
#include "guard.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#define RELAY (SIGRTMIN + 1)

enum { SECONDS_TO_END = 10, FIRST_OWN_DESCRIPTOR = 3, MAX_DESCRIPTORS = 1 << 16 };

static void on_signal(int number) {
    int saved = errno;
    (void)number;
    alarm(SECONDS_TO_END);
    (void)raise(RELAY);
    errno = saved;
}

/* end_within(signal) makes the signal end the process 10 s later, or at once if it comes again. It
 * gives the number of a signal that is raised in its place, for the loop to stop on before that. */
int m2m_end_within(lua_State *L) {
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_RESTART | (int)SA_RESETHAND};
    sigaction((int)m2m_check_range(L, 1, 1, NSIG - 1), &action, NULL);
    lua_pushinteger(L, RELAY);
    return 1;
}

/* exit_now(status) flushes the C library's files, and runs no finalizer of Lua's or a library's. */
int m2m_exit_now(lua_State *L) {
    int status = (int)m2m_check_range(L, 1, 0, UINT8_MAX);
    (void)fflush(NULL);
    _exit(status);
}

/* exec(program, argument...) returns only if it fails, with the reason. The first argument is the
 * program's name. */
int m2m_exec(lua_State *L) {
    int count = lua_gettop(L);
    const char **words = lua_newuserdatauv(L, ((size_t)count + 2) * sizeof *words, 0);
    words[0] = luaL_checkstring(L, 1);
    for (int i = 1; i < count; i++) {
        words[i] = luaL_checkstring(L, i + 1);
    }
    words[count] = NULL;
    /* Lua's own files are not marked, and would pile up from one restart to the next. */
    for (int fd = FIRST_OWN_DESCRIPTOR; fd < MAX_DESCRIPTORS; fd++) {
        fcntl(fd, F_SETFD, FD_CLOEXEC);
    }
    (void)fflush(NULL);
    (void)signal(SIGHUP, SIG_IGN); /* until the agent is back to take it */
    execvp(words[0], (char *const *)words + 1);
    lua_pushstring(L, strerror(errno));
    return 1;
}
