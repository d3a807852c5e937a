/* What launch.c, which starts a child process, shares with process.c, which has it from then on. */
#ifndef M2M_LAUNCH_H
#define M2M_LAUNCH_H

#include "posix.h"

#include <unistd.h>

/* The pipes of a child that is being started. The first three are its standard streams. */
enum { STREAMS = 3, REPORT = STREAMS, PIPES };
enum { READ_END, WRITE_END };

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

static inline void close_fd(int *fd) {
    if (*fd >= 0) {
        close(*fd);
        *fd = -1;
    }
}

static inline int childs_end(int pipe_number) {
    return pipe_number == STDIN_FILENO ? READ_END : WRITE_END;
}

/* Every descriptor must be -1 at first, and is the caller's to close, also after a failure. */
report m2m_launch(child *self, launch *plan);

#endif
