/* A child process as a Lua object, which signals it, reaps it, and kills it when collected. */
#include "launch.h"

#include <dirent.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>

#define CHILD "m2m.child"

enum { MILLISECONDS_TO_DIE = 100 };

/* Signals the child's group, and the other groups of its session, such as `timeout` makes. Returns
 * whether it found a process. Where we are process 1, orphans are ours to reap. */
static bool signal_session(pid_t leader, int number) {
    bool found = kill(-leader, number) == 0;
    DIR *processes = opendir("/proc");
    if (!processes) {
        return found;
    }
    for (const struct dirent *entry = readdir(processes); entry; entry = readdir(processes)) {
        pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);
        bool is_member = pid > 0 && pid != leader && getsid(pid) == leader;
        if (is_member && waitpid(pid, NULL, WNOHANG) != pid && getpgid(pid) != leader) {
            found = kill(pid, number) == 0 || found;
        }
    }
    closedir(processes);
    return found;
}

/* A process that is stuck in a driver does not die, so the wait for it has a limit. */
static void release(child *self) {
    if (self->pid > 0 && !self->is_reaped) {
        const struct timespec millisecond = {.tv_nsec = 1000000};
        signal_session(self->pid, SIGKILL);
        for (int i = 0; i < MILLISECONDS_TO_DIE && waitpid(self->pid, NULL, WNOHANG) == 0; i++) {
            nanosleep(&millisecond, NULL);
        }
    }
    self->pid = 0;
    close_fd(&self->kill_pipe[READ_END]);
    close_fd(&self->kill_pipe[WRITE_END]);
    close_fd(&self->pidfd);
}

/* child:close() kills what is left of its group. */
static int close_child(lua_State *L) {
    release(luaL_checkudata(L, 1, CHILD));
    return 0;
}

/* child:signal(number) gives whether its session has a process. 0 only asks that. */
static int signal_child(lua_State *L) {
    const child *self = luaL_checkudata(L, 1, CHILD);
    int number = (int)m2m_check_range(L, 2, 0, NSIG - 1);
    lua_pushboolean(L, self->pid > 0 && signal_session(self->pid, number));
    return 1;
}

/* child:reap() gives false while it runs. Then it gives, once, its exit status and its signal, of
 * which one is 0. It fails if another has reaped it. */
static int reap(lua_State *L) {
    child *self = luaL_checkudata(L, 1, CHILD);
    luaL_argcheck(L, self->pid > 0 && !self->is_reaped, 1, "already reaped");
    int status = 0;
    pid_t ended = waitpid(self->pid, &status, WNOHANG);
    self->is_reaped = ended != 0;
    if (ended < 0) {
        return m2m_push_errno(L);
    }
    if (ended == 0) {
        lua_pushboolean(L, false);
        return 1;
    }
    lua_pushinteger(L, WIFEXITED(status) ? WEXITSTATUS(status) : 0);
    lua_pushinteger(L, WIFSIGNALED(status) ? WTERMSIG(status) : 0);
    return 2;
}

/* child:fileno() gives a descriptor that is readable once it has ended; nil before Linux 5.3. */
static int get_fileno(lua_State *L) {
    child *self = luaL_checkudata(L, 1, CHILD);
#ifdef SYS_pidfd_open
    if (self->pidfd < 0) {
        self->pidfd = (int)syscall(SYS_pidfd_open, self->pid, 0);
    }
#endif
    lua_pushinteger(L, self->pidfd);
    return self->pidfd >= 0;
}

/* The array is on Lua's stack, and the list keeps its strings. */
static char **check_strings(lua_State *L, int index) {
    luaL_checktype(L, index, LUA_TTABLE);
    size_t count = (size_t)lua_rawlen(L, index);
    char **strings = (char **)lua_newuserdatauv(L, (count + 1) * sizeof *strings, 0);
    for (size_t i = 0; i < count; i++) {
        luaL_argcheck(L, lua_rawgeti(L, index, (lua_Integer)i + 1) == LUA_TSTRING, index,
                      "not a list of strings");
        strings[i] = (char *)lua_tostring(L, -1);
        lua_pop(L, 1);
    }
    strings[count] = NULL;
    return strings;
}

static const char *find_search_path(char **environment) {
    for (; *environment; environment++) {
        if (strncmp(*environment, "PATH=", strlen("PATH=")) == 0) {
            return *environment + strlen("PATH=");
        }
    }
    return "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
}

/* spawn(words, environment, folder) gives a child, its id, and descriptors of its three streams.
 * After a failure, a third result says whether the folder was the cause. */
int m2m_spawn(lua_State *L) {
    static const luaL_Reg methods[] = {{"close", close_child}, {"fileno", get_fileno},
                                       {"reap", reap},         {"signal", signal_child},
                                       {"__gc", close_child},  {NULL, NULL}};
    launch plan = {.folder = luaL_optstring(L, 3, NULL)};
    lua_settop(L, 3);
    plan.words = check_strings(L, 1);
    plan.environment = check_strings(L, 2);
    plan.search_path = find_search_path(plan.environment);
    luaL_argcheck(L, plan.words[0], 1, "no program");
    memset(plan.pipes, -1, sizeof plan.pipes);
    child *self = m2m_new_object(L, sizeof *self, 0, CHILD, methods);
    *self = (child){.kill_pipe = {-1, -1}, .pidfd = -1};
    m2m_descriptor *streams[STREAMS];
    for (int i = 0; i < STREAMS; i++) {
        streams[i] = m2m_new_descriptor(L);
    }
    report failure = m2m_launch(self, &plan);
    for (int i = 0; i < PIPES; i++) {
        int *own_end = &plan.pipes[i][!childs_end(i)];
        close_fd(&plan.pipes[i][childs_end(i)]);
        if (i < STREAMS && !failure.error) {
            streams[i]->fd = *own_end;
        } else {
            close_fd(own_end);
        }
    }
    if (failure.error) {
        release(self);
        errno = failure.error;
        m2m_push_errno(L);
        lua_pushboolean(L, failure.is_about_folder);
        return 3;
    }
    lua_pushinteger(L, self->pid);
    lua_insert(L, -1 - STREAMS);
    return 2 + STREAMS;
}
