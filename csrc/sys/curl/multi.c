/* The private Lua module m2m.sys.curl: libcurl's multi interface. All its sockets and its timer are
 * behind one descriptor, which the loop polls. It starts no thread. */
#define _GNU_SOURCE /* NOLINT: the name is the C library's */

#include "binding.h"

#include <errno.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/timerfd.h>
#include <time.h>
#include <unistd.h>

enum { EVENTS_PER_RUN = 16 };

int m2m_curl_no_memory(lua_State *L) {
    lua_pushliteral(L, "not enough memory");
    return lua_error(L);
}

static int on_socket(void *easy, int socket, int what, void *context, void *socket_context) {
    const m2m_multi *multi = context;
    (void)easy, (void)socket_context;
    if (what == CURL_POLL_REMOVE) {
        epoll_ctl(multi->epoll, EPOLL_CTL_DEL, socket, NULL);
        struct epoll_event any_input = {.events = EPOLLIN, .data.fd = socket};
        epoll_ctl(multi->idle, EPOLL_CTL_ADD, socket, &any_input);
        return 0;
    }
    epoll_ctl(multi->idle, EPOLL_CTL_DEL, socket, NULL);
    uint32_t events = (what & CURL_POLL_IN ? EPOLLIN : 0U) | (what & CURL_POLL_OUT ? EPOLLOUT : 0U);
    struct epoll_event event = {.events = events, .data.fd = socket};
    if (epoll_ctl(multi->epoll, EPOLL_CTL_MOD, socket, &event) == 0) {
        return 0;
    }
    return epoll_ctl(multi->epoll, EPOLL_CTL_ADD, socket, &event);
}

/* A server's last words on an idle connection, such as TLS's close_notify or a 408, make some
 * versions of libcurl take it for alive. Once they are read, all find its end. */
void m2m_multi_end_stale(const m2m_multi *multi) {
    struct epoll_event event;
    char unread[4096];
    while (epoll_wait(multi->idle, &event, 1, 0) == 1 &&
           epoll_ctl(multi->idle, EPOLL_CTL_DEL, event.data.fd, NULL) == 0) {
        shutdown(event.data.fd, SHUT_RDWR);
        while (recv(event.data.fd, unread, sizeof unread, MSG_DONTWAIT) > 0) {
        }
    }
}

/* A time of zero would stop the timer, so each is a nanosecond late. */
static int on_timer(void *handle, long milliseconds, void *context) {
    const m2m_multi *multi = context;
    struct itimerspec time = {0};
    (void)handle;
    if (milliseconds >= 0) {
        time.it_value.tv_sec = milliseconds / 1000;
        time.it_value.tv_nsec = milliseconds % 1000 * 1000000 + 1;
    }
    return timerfd_settime(multi->timer, 0, &time, NULL);
}

m2m_multi *m2m_check_multi(lua_State *L) {
    m2m_multi *multi = luaL_checkudata(L, 1, M2M_CURL_MULTI);
    luaL_argcheck(L, multi->handle, 1, "it is closed");
    return multi;
}

/* multi:fileno() is readable when `run` has work. */
static int multi_fileno(lua_State *L) {
    lua_pushinteger(L, m2m_check_multi(L)->epoll);
    return 1;
}

static int act(const m2m_multi *multi, const struct epoll_event *event) {
    int running;
    if (event->data.fd == multi->timer) {
        uint64_t rings;
        if (read(multi->timer, &rings, sizeof rings) < 0) {
            return 0; /* an earlier event has set it anew */
        }
        return m2m_curl.multi_socket_action(multi->handle, CURL_SOCKET_TIMEOUT, 0, &running);
    }
    int events = (event->events & (EPOLLIN | EPOLLHUP) ? CURL_CSELECT_IN : 0) |
                 (event->events & EPOLLOUT ? CURL_CSELECT_OUT : 0) |
                 (event->events & EPOLLERR ? CURL_CSELECT_ERR : 0);
    return m2m_curl.multi_socket_action(multi->handle, event->data.fd, events, &running);
}

/* multi:run() does some of the work that is ready, and never waits. It returns whether a transfer
 * has ended. */
static int multi_run(lua_State *L) {
    const m2m_multi *multi = m2m_check_multi(L);
    struct epoll_event events[EVENTS_PER_RUN];
    int count = epoll_wait(multi->epoll, events, EVENTS_PER_RUN, 0), left;
    for (int i = 0; i < count; i++) {
        (void)act(multi, &events[i]); /* a transfer that this strands still has its timeout */
    }
    const m2m_curl_message *message;
    bool has_ended = false;
    while ((message = m2m_curl.multi_info_read(multi->handle, &left))) {
        char *context;
        m2m_curl.easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &context);
        m2m_transfer *transfer = (void *)context;
        transfer->result = message->data.result;
        transfer->is_done = has_ended = true;
    }
    lua_pushboolean(L, has_ended);
    return 1;
}

static void close_descriptor(int *descriptor) {
    if (*descriptor >= 0) {
        close(*descriptor);
        *descriptor = -1;
    }
}

static void close_multi(m2m_multi *multi) {
    while (multi->transfers) {
        m2m_transfer_close(multi->transfers);
    }
    if (multi->handle) {
        m2m_curl.multi_cleanup(multi->handle);
    }
    if (multi->tls_sessions) {
        m2m_curl.share_cleanup(multi->tls_sessions);
    }
    multi->handle = multi->tls_sessions = NULL;
    close_descriptor(&multi->timer);
    close_descriptor(&multi->epoll);
    close_descriptor(&multi->idle);
}

static int multi_close(lua_State *L) {
    close_multi(luaL_checkudata(L, 1, M2M_CURL_MULTI));
    return 0;
}

static bool open_descriptors(m2m_multi *multi) {
    multi->epoll = epoll_create1(EPOLL_CLOEXEC);
    multi->idle = epoll_create1(EPOLL_CLOEXEC);
    multi->timer = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK);
    struct epoll_event event = {.events = EPOLLIN, .data.fd = multi->timer};
    return multi->epoll >= 0 && multi->idle >= 0 && multi->timer >= 0 &&
           epoll_ctl(multi->epoll, EPOLL_CTL_ADD, multi->timer, &event) == 0;
}

/* open(max_idle_connections) returns a multi, or nil and an errno. */
static int multi_open(lua_State *L) {
    static const luaL_Reg methods[] = {{"fileno", multi_fileno}, {"start", m2m_transfer_start},
                                       {"run", multi_run},       {"close", multi_close},
                                       {"__gc", multi_close},    {NULL, NULL}};
    long max_idle = (long)m2m_check_range(L, 1, 1, INT16_MAX);
    m2m_multi *multi = m2m_new_object(L, sizeof *multi, 0, M2M_CURL_MULTI, methods);
    if (!open_descriptors(multi)) {
        int cause = errno;
        close_multi(multi);
        luaL_pushfail(L);
        lua_pushinteger(L, cause);
        return 2;
    }
    multi->handle = m2m_curl.multi_init();
    multi->tls_sessions = m2m_curl.share_init();
    if (!multi->handle || !multi->tls_sessions) {
        close_multi(multi);
        return m2m_curl_no_memory(L);
    }
    /* If this fails, each connection makes a full handshake. */
    m2m_curl.share_setopt(multi->tls_sessions, CURLSHOPT_SHARE, CURL_LOCK_DATA_SSL_SESSION);
    m2m_curl.multi_setopt(multi->handle, CURLMOPT_MAXCONNECTS, max_idle);
    m2m_curl.multi_setopt(multi->handle, CURLMOPT_SOCKETFUNCTION, on_socket);
    m2m_curl.multi_setopt(multi->handle, CURLMOPT_SOCKETDATA, multi);
    m2m_curl.multi_setopt(multi->handle, CURLMOPT_TIMERFUNCTION, on_timer);
    m2m_curl.multi_setopt(multi->handle, CURLMOPT_TIMERDATA, multi);
    return 1;
}

/* has_ca_folder() tells whether libcurl has a folder of the system's authorities, from which it
 * reads only those that it needs. Of its TLS libraries, OpenSSL does that. */
static int has_ca_folder(lua_State *L) {
    const char *tls = m2m_curl.version_info(CURLVERSION_FIRST)->ssl_version;
    char *folder = NULL;
    void *easy = m2m_curl.easy_init();
    if (easy) {
        m2m_curl.easy_getinfo(easy, CURLINFO_CAPATH, &folder);
        m2m_curl.easy_cleanup(easy);
    }
    lua_pushboolean(L, folder && tls && strncmp(tls, "OpenSSL", strlen("OpenSSL")) == 0);
    return 1;
}

M2M_EXPORT int luaopen_m2m_sys_curl(lua_State *L) {
    static const luaL_Reg functions[] = {
        {"open", multi_open}, {"has_ca_folder", has_ca_folder}, {NULL, NULL}};
    char problem[512];
    if (!m2m_curl_load(problem, sizeof problem)) {
        lua_pushstring(L, problem);
        return lua_error(L);
    }
    luaL_newlib(L, functions);
    return 1;
}
