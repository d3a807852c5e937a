/* Keeps what luv, libuv and LPeg would do to a process away from the host. */
#include "host.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <unistd.h>

#define FUNCTION lua_upvalueindex(2)
#define ON_ERROR lua_upvalueindex(3)

/* Calls the closure's function with all that is on the stack. */
static int call_with_shield(lua_State *L, bool is_shielded) {
    m2m_account *account = &m2m_instance_of(L)->account;
    bool was_shielded = account->is_shielded;
    lua_pushvalue(L, FUNCTION);
    lua_insert(L, 1);
    account->is_shielded = is_shielded;
    int status = lua_pcall(L, lua_gettop(L) - 1, LUA_MULTRET, 0);
    account->is_shielded = was_shielded;
    return status;
}

static void push_closure(lua_State *L, lua_CFunction body, int function, int on_error) {
    lua_pushvalue(L, lua_upvalueindex(1));
    lua_pushvalue(L, function);
    lua_pushvalue(L, on_error);
    lua_pushcclosure(L, body, 3);
}

/* It never raises, since luv would exit. */
static int run_callback(lua_State *L) {
    if (call_with_shield(L, false) != LUA_OK) {
        lua_pushvalue(L, ON_ERROR);
        lua_insert(L, -2);
        (void)lua_pcall(L, 1, 0, 0);
    }
    return 0;
}

static int run_shielded(lua_State *L) {
    for (int i = lua_isnil(L, ON_ERROR) ? 0 : lua_gettop(L); i > 0; i--) {
        if (lua_isfunction(L, i)) {
            push_closure(L, run_callback, i, ON_ERROR);
            lua_replace(L, i);
        }
    }
    return call_with_shield(L, true) == LUA_OK ? lua_gettop(L) : lua_error(L);
}

/* shield(fn, on_error) gives a function like fn, in which no allocation is refused. With on_error,
 * the functions that are passed to it are callbacks: they have no shield, and their errors go
 * there.
 */
int m2m_shield(lua_State *L) {
    lua_settop(L, 2);
    push_closure(L, run_shielded, 1, 2);
    return 1;
}

/* hold_sigpipe(fn, ...) calls fn with SIGPIPE blocked in this thread, and drops any that it caused.
 * libuv writes to sockets without MSG_NOSIGNAL. */
int m2m_hold_sigpipe(lua_State *L) {
    sigset_t sigpipe, before, pending;
    sigemptyset(&sigpipe);
    sigaddset(&sigpipe, SIGPIPE);
    pthread_sigmask(SIG_BLOCK, &sigpipe, &before);
    bool was_blocked = sigismember(&before, SIGPIPE);
    bool was_pending = was_blocked && sigpending(&pending) == 0 && sigismember(&pending, SIGPIPE);
    int status = lua_pcall(L, lua_gettop(L) - 1, LUA_MULTRET, 0);
    if (!was_pending) {
        sigtimedwait(&sigpipe, NULL, &(struct timespec){0});
    }
    if (!was_blocked) {
        pthread_sigmask(SIG_UNBLOCK, &sigpipe, NULL);
    }
    return status == LUA_OK ? lua_gettop(L) : lua_error(L);
}

/* keep_loaded(path) keeps a library that is loaded from ever being unloaded. */
int m2m_keep_loaded(lua_State *L) {
    void *library = dlopen(luaL_checkstring(L, 1), RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
    if (library) {
        dlclose(library);
    }
    return 0;
}

/* check_descriptors() raises where starting a loop would make libuv abort, then or at its end. */
int m2m_check_descriptors(lua_State *L) {
    enum { NEEDED = 6 };
    int opened[NEEDED], count = 0;
    while (count < NEEDED && (opened[count] = open("/dev/null", O_RDONLY | O_CLOEXEC)) >= 0) {
        count++;
    }
    bool are_too_few = count < NEEDED && (errno == EMFILE || errno == ENFILE);
    bool is_standard = count && opened[0] <= STDERR_FILENO;
    while (count) {
        close(opened[--count]);
    }
    if (are_too_few || is_standard) {
        lua_pushstring(L, are_too_few ? "cannot start the loop: too many open files"
                                      : "cannot start the loop: descriptors 0 to 2 must be open");
        return lua_error(L);
    }
    return 0;
}
