/* The library's daemon and its connections. */
#define _POSIX_C_SOURCE 200809L /* NOLINT */

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "http.h"

#define TLS_VERSIONS "NORMAL:-VERS-TLS1.0:-VERS-TLS1.1"

enum { HANGUPS_PER_RUN = 16, MAX_QUIET_RUNS = 16 };

static void on_complaint(void *context, const char *format, va_list values) {
    http_server *server = context;
    if (!server->complaint[0]) {
        (void)vsnprintf(server->complaint, sizeof server->complaint, format, values);
    }
}

static void on_connection(void *context, struct MHD_Connection *connection, void **socket_context,
                          enum MHD_ConnectionNotificationCode change) {
    if (change == MHD_CONNECTION_NOTIFY_STARTED) {
        /* This comes only from inside http_adopt. */
        http_peer *newest = ((http_server *)context)->peers;
        newest->connection = connection;
        *socket_context = newest;
    } else {
        http_peer *peer = *socket_context;
        http_clear(&peer->request);
        peer->connection = NULL;
        peer->events = HTTP_CLOSED;
    }
}

/* Lua undoes the escapes. Later versions would refuse %00, which a device's id may hold. */
static size_t keep_escapes(void *unused, struct MHD_Connection *connection, char *text) {
    (void)unused, (void)connection;
    return strlen(text);
}

static bool open_poller(http_server *server) {
    int inner = MHD_get_daemon_info(server->daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd;
    struct epoll_event readable = {.events = EPOLLIN};
    server->poller = epoll_create1(EPOLL_CLOEXEC);
    if (server->poller >= 0 && epoll_ctl(server->poller, EPOLL_CTL_ADD, inner, &readable) == 0) {
        return true;
    }
    (void)snprintf(server->complaint, sizeof server->complaint, "%s", strerror(errno));
    http_stop(server);
    return false;
}

bool http_start(http_server *server, size_t header_memory, const char *certificate,
                const char *key) {
    unsigned flags = MHD_USE_EPOLL | MHD_USE_NO_LISTEN_SOCKET | MHD_ALLOW_SUSPEND_RESUME |
                     MHD_USE_ERROR_LOG | (key ? MHD_USE_TLS : 0);
    struct MHD_OptionItem tls[] = {{MHD_OPTION_HTTPS_MEM_CERT, 0, (void *)certificate},
                                   {MHD_OPTION_HTTPS_MEM_KEY, 0, (void *)key},
                                   {MHD_OPTION_HTTPS_PRIORITIES, 0, TLS_VERSIONS},
                                   {MHD_OPTION_END, 0, NULL}};
    server->secure = key != NULL;
    if (!key) {
        tls[0].option = MHD_OPTION_END;
    }
    /* Lua keeps the deadlines and the count of connections. */
    /* clang-format off */
    server->daemon = MHD_start_daemon(flags, 0, NULL, NULL, http_on_request, NULL,
        MHD_OPTION_EXTERNAL_LOGGER, on_complaint, server,
        MHD_OPTION_NOTIFY_CONNECTION, on_connection, server,
        MHD_OPTION_URI_LOG_CALLBACK, http_on_target, NULL,
        MHD_OPTION_UNESCAPE_CALLBACK, keep_escapes, NULL,
        MHD_OPTION_NOTIFY_COMPLETED, http_on_completed, NULL,
        MHD_OPTION_CONNECTION_MEMORY_LIMIT, header_memory,
        MHD_OPTION_CONNECTION_LIMIT, (unsigned)INT_MAX,
        MHD_OPTION_ARRAY, tls,
        MHD_OPTION_END);
    /* clang-format on */
    return server->daemon && open_poller(server);
}

void http_stop(http_server *server) {
    if (!server->daemon) {
        return;
    }
    /* The library must not be stopped while a connection is suspended. */
    for (http_peer *peer = server->peers; peer; peer = peer->next) {
        if (peer->connection) {
            http_drop(peer);
        }
    }
    MHD_run(server->daemon);
    MHD_stop_daemon(server->daemon);
    server->daemon = NULL;
    if (server->poller >= 0) {
        close(server->poller);
    }
    while (server->peers) {
        http_peer *peer = server->peers;
        server->peers = peer->next;
        free(peer);
    }
}

/* The library closes the socket, even if it fails here. From version 1.0 on, it starts the
 * connection only at its next run, in which that may also end. */
static bool add_connection(http_server *server, const http_peer *peer, const struct sockaddr *from,
                           socklen_t size) {
    if (MHD_add_connection(server->daemon, peer->socket, from, size) != MHD_YES) {
        return false;
    }
    if (!peer->connection) {
        MHD_run(server->daemon);
    }
    return peer->connection != NULL;
}

http_peer *http_adopt(http_server *server, int socket) {
    struct sockaddr_storage from;
    socklen_t size = sizeof from;
    if (getpeername(socket, (struct sockaddr *)&from, &size) != 0) {
        return NULL;
    }
    http_peer *peer = malloc(sizeof *peer);
    int copy = peer ? fcntl(socket, F_DUPFD_CLOEXEC, 0) : -1;
    if (copy < 0) {
        free(peer);
        return NULL;
    }
    *peer = (http_peer){.next = server->peers, .id = ++server->last_id, .socket = copy};
    server->peers = peer;
    if (add_connection(server, peer, (struct sockaddr *)&from, size)) {
        return peer;
    }
    server->peers = peer->next;
    free(peer);
    return NULL;
}

http_peer *http_find(const http_server *server, int64_t id) {
    http_peer *peer = server->peers;
    while (peer && peer->id != id) {
        peer = peer->next;
    }
    return peer && peer->connection ? peer : NULL;
}

void http_watch(const http_server *server, http_peer *peer) {
    struct epoll_event hangup = {.events = EPOLLRDHUP | EPOLLONESHOT,
                                 .data.u64 = (uint64_t)peer->id};
    /* If this fails, the next write still finds that the client has gone. */
    (void)epoll_ctl(server->poller, EPOLL_CTL_ADD, peer->socket, &hangup);
}

/* While a TLS handshake waits for its client, version 0.9.75 always claims to have work in hand.
 * Real work soon comes to a callback, and the client's next bytes will wake the poller. */
static bool is_spinning(http_server *server, bool stirred) {
    bool shaking_hands = false;
    for (http_peer *peer = server->peers; peer; peer = peer->next) {
        shaking_hands = shaking_hands || (server->secure && !peer->has_spoken);
        stirred = stirred || peer->stirred;
        peer->stirred = false;
    }
    server->quiet_runs = stirred || !shaking_hands ? 0 : server->quiet_runs + 1;
    return server->quiet_runs >= MAX_QUIET_RUNS;
}

bool http_run(http_server *server) {
    struct epoll_event ready[HANGUPS_PER_RUN];
    int count = epoll_wait(server->poller, ready, HANGUPS_PER_RUN, 0);
    for (int i = 0; i < count; i++) {
        http_peer *peer = http_find(server, (int64_t)ready[i].data.u64);
        if (peer) {
            http_drop(peer);
        }
    }
    MHD_run(server->daemon);
    /* The library has no timeouts of its own, so it names one only when it has work in hand. */
    MHD_UNSIGNED_LONG_LONG timeout;
    return !is_spinning(server, count > 0) && MHD_get_timeout(server->daemon, &timeout) == MHD_YES;
}
