/* Starts child processes that inherit nothing, and that cannot outlive this one.
 *
 * libuv's own pass on each descriptor that is not marked, as Lua's files are not, and need the
 * signal SIGCHLD, which may be a host's.
 *
 * Each child leads a new session and process group. We hold both ends of a pipe for it, and each
 * end is set to send SIGKILL to that group when the other closes. So the kernel ends the group
 * however this process ends, and also when it calls exec. */
#include "launch.h"

#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <sys/syscall.h>

enum { CANNOT_RUN = 127 };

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
report m2m_launch(child *self, launch *plan) {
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
