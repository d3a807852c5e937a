/* Child processes that inherit nothing, and that cannot outlive this one.
 *
 * libuv's own pass on each descriptor that is not marked, as Lua's files are not, and need the
 * signal SIGCHLD, which may be a host's.
 *
 * Each child leads a new session and process group. We hold both ends of a pipe for it, and each
 * end is set to send SIGKILL to that group when the other closes. So the kernel ends the group
 * however this process ends, and also when it calls exec. */
#include "posix.h"

#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHILD "m2m.child"

/* The pipes of a child that is being started. The first three are its standard streams. */
enum { STREAMS = 3, REPORT = STREAMS, PIPES };
enum { READ_END, WRITE_END };
enum { CANNOT_RUN = 127, MILLISECONDS_TO_DIE = 100 };

typedef struct {
    pid_t pid; /* 0 once it is closed */
    bool is_reaped;
    int kill_pipe[2], pidfd;
} child;

typedef struct {
    char **words, **environment;
    const char *folder, *search_path;
    int pipes[PIPES][2];
} launch;

/* What a child writes to us if it cannot run its program. */
typedef struct {
    int error, is_about_folder;
} report;

static void close_fd(int *fd) {
    if (*fd >= 0) {
        close(*fd);
        *fd = -1;
    }
}

/* Keeps both ends clear of 0, 1 and 2, which a host may have closed. */
static bool open_pipe(int ends[2]) {
    if (pipe2(ends, O_CLOEXEC) != 0) {
        return false;
    }
    for (int i = 0; i < 2; i++) {
        int low = ends[i];
        if (low < STREAMS) {
            ends[i] = fcntl(low, F_DUPFD_CLOEXEC, STREAMS);
            close(low);
        }
    }
    return ends[READ_END] >= 0 && ends[WRITE_END] >= 0;
}

static int childs_end(int pipe_number) {
    return pipe_number == STDIN_FILENO ? READ_END : WRITE_END;
}

/* From here to `run_program`, code runs between vfork and exec. It shares our memory, so it makes
 * only system calls and writes only to its own frames. */

static void reset_signals(void) {
    struct sigaction action = {.sa_handler = SIG_DFL};
    for (int number = 1; number < NSIG; number++) {
        /* The C library refuses those that it keeps for itself, which its own posix_spawn leaves
         * ignored. All zeros is the default in the kernel's layout too. */
        if (sigaction(number, &action, NULL) != 0) {
            syscall(SYS_rt_sigaction, number, &action, NULL, NSIG / 8);
        }
    }
    sigemptyset(&action.sa_mask);
    sigprocmask(SIG_SETMASK, &action.sa_mask, NULL);
}

static void keep_only_streams(long descriptor_limit) {
#ifdef SYS_close_range
    enum { ON_EXEC = 1 << 2 };
    if (syscall(SYS_close_range, STREAMS, ~0U, ON_EXEC) == 0) {
        return;
    }
#endif
    for (int fd = STREAMS; fd < descriptor_limit; fd++) {
        fcntl(fd, F_SETFD, FD_CLOEXEC);
    }
}

static bool kill_group_on_close(int fd) {
    return fcntl(fd, F_SETOWN, -getpid()) == 0 && fcntl(fd, F_SETSIG, SIGKILL) == 0 &&
           fcntl(fd, F_SETFL, O_ASYNC) == 0;
}

/* As execvp, but by the child's own PATH, and with no shell for a file of an unknown format. */
static void execute(const launch *plan) {
    const char *name = plan->words[0];
    if (strchr(name, '/')) {
        execve(name, plan->words, plan->environment);
        return;
    }
    int error = ENOENT;
    size_t name_size = strlen(name) + 1;
    for (const char *folder = plan->search_path; *folder; folder += *folder == ':') {
        char path[PATH_MAX];
        size_t length = strcspn(folder, ":");
        if (length > 0 && length + 1 + name_size <= sizeof path) {
            memcpy(path, folder, length);
            path[length] = '/';
            memcpy(path + length + 1, name, name_size);
            execve(path, plan->words, plan->environment);
            error = errno == ENOENT || errno == ENOTDIR ? error : errno;
        }
        folder += length;
    }
    errno = error;
}

_Noreturn static void run_program(const child *self, const launch *plan, long descriptor_limit) {
    bool ready = setsid() >= 0 && kill_group_on_close(self->kill_pipe[READ_END]) &&
                 kill_group_on_close(self->kill_pipe[WRITE_END]);
    for (int fd = 0; ready && fd < STREAMS; fd++) {
        ready = dup2(plan->pipes[fd][childs_end(fd)], fd) == fd;
    }
    report failure = {.is_about_folder = ready && plan->folder && chdir(plan->folder) != 0};
    if (ready && !failure.is_about_folder) {
        keep_only_streams(descriptor_limit);
        reset_signals();
        execute(plan);
    }
    failure.error = errno;
    (void)!write(plan->pipes[REPORT][WRITE_END], &failure, sizeof failure);
    _exit(CANNOT_RUN);
}

/* fork would hold the loop up for a time that grows with the heap, and posix_spawn cannot set up
 * the pipe that kills. */
static pid_t create(const child *self, const launch *plan) {
    long descriptor_limit = sysconf(_SC_OPEN_MAX);
    pid_t pid = vfork(); /* NOLINT: see above */
    if (pid == 0) {
        run_program(self, plan, descriptor_limit); /* NOLINT: it keeps to what vfork allows */
    }
    return pid;
}

/* Signals are blocked meanwhile, so that none of our handlers runs in the child. */
static report start(child *self, launch *plan) {
    bool ready = open_pipe(self->kill_pipe);
    for (int i = 0; ready && i < PIPES; i++) {
        ready = open_pipe(plan->pipes[i]);
    }
    if (!ready) {
        return (report){.error = errno};
    }
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pid_t pid = create(self, plan);
    report failure = {.error = pid < 0 ? errno : 0};
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (pid > 0) {
        self->pid = pid;
        close_fd(&plan->pipes[REPORT][WRITE_END]);
        while (read(plan->pipes[REPORT][READ_END], &failure, sizeof failure) < 0 &&
               errno == EINTR) {
        }
    }
    return failure;
}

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
    report failure = start(self, &plan);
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
