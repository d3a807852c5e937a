/* What the kernel has yet to deliver, for a fake clock that must know when nothing is left. */
#include "posix.h"

#include <dirent.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdlib.h>

static bool is_readable(int fd, int milliseconds) {
    struct pollfd watched = {.fd = fd, .events = POLLIN};
    return poll(&watched, 1, milliseconds) != 0; /* a signal is news too */
}

/* readable(fd, milliseconds) waits at most that long for input, and tells whether there is any. */
int m2m_readable(lua_State *L) {
    int fd = (int)m2m_check_range(L, 1, 0, INT_MAX);
    lua_pushboolean(L, is_readable(fd, (int)m2m_check_range(L, 2, 0, INT_MAX)));
    return 1;
}

/* Returns whether the descriptor still waits for an acknowledgement. */
static bool flush(int fd) {
    struct tcp_info info = {0};
    socklen_t size = sizeof info;
    if (getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &size) != 0) {
        /* A kernel thread hands a terminal its input. poll waits for that thread; epoll does not.
         */
        is_readable(fd, 0);
        return false;
    }
    if (info.tcpi_state == TCP_LISTEN) {
        return false;
    }
    /* A delayed acknowledgement would hold the sender's next small segment back for 40 ms. */
    int on = 1;
    setsockopt(fd, IPPROTO_TCP, TCP_QUICKACK, &on, sizeof on);
    /* What had to be sent again was dropped, and may never arrive. */
    return info.tcpi_unacked > 0 && info.tcpi_retransmits == 0;
}

static bool flush_all(DIR *descriptors) {
    bool in_transit = false;
    rewinddir(descriptors);
    for (const struct dirent *entry = readdir(descriptors); entry; entry = readdir(descriptors)) {
        if (entry->d_name[0] != '.' && flush((int)strtol(entry->d_name, NULL, 10))) {
            in_transit = true;
        }
    }
    return in_transit;
}

/* flush_transit() has the kernel deliver what it holds back on this process's terminals and TCP
 * connections, and tells whether any TCP segment is still on its way. */
int m2m_flush_transit(lua_State *L) {
    DIR *descriptors = opendir("/proc/self/fd");
    if (!descriptors) {
        return m2m_push_errno(L);
    }
    bool in_transit = flush_all(descriptors);
    if (in_transit) { /* a sender may have come before the receiver that then acknowledged it */
        in_transit = flush_all(descriptors);
    }
    closedir(descriptors);
    lua_pushboolean(L, in_transit);
    return 1;
}
