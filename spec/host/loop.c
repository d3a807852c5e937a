/* The loop under a host: its events, its signals and its threads. */
#include "cases.h"

#include <locale.h>
#include <netinet/in.h>
#include <pthread.h>
#include <signal.h>
#include <sys/socket.h>
#include <unistd.h>

static void settle(m2m *agent) {
    struct pollfd watched = {m2m_fd(agent), POLLIN, 0};
    for (int steps = 0; m2m_timeout(agent) == 0 || poll(&watched, 1, 0); steps++) {
        CHECK(steps < 10);
        SUCCEEDS(agent, m2m_step(agent));
    }
}

/* To the port in the Lua global `address`. */
static int connect_to(m2m *agent, int type) {
    RUNS(agent, "require('m2m').tree { port = tonumber(address:match '%d+$') }");
    int64_t port;
    SUCCEEDS(agent, m2m_get_int(agent, "port", &port));
    struct sockaddr_in where = {.sin_family = AF_INET, .sin_port = htons((uint16_t)port)};
    where.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    int fd = socket(AF_INET, type, 0);
    CHECK(connect(fd, (struct sockaddr *)&where, sizeof where) == 0);
    return fd;
}

static void sleeps_right_up_to_each_timer(void) {
    m2m *agent = m2m_open(NULL);
    settle(agent);
    CHECK(m2m_timeout(agent) == -1);
    RUNS(agent, "m2m = require 'm2m'; late = m2m.after(100, error)");
    CHECK(m2m_timeout(agent) > 90000 && m2m_timeout(agent) <= 100002);
    RUNS(agent, "late:cancel()");
    CHECK(m2m_timeout(agent) == -1);
    RUNS(agent, "m2m.spawn(function() for _ = 1, 5 do m2m.sleep(0.02) end m2m.stop() end)");
    CHECK(turn_until_stopped(agent) <= 15);
    SUCCEEDS(agent, m2m_run(agent));
    m2m_close(agent);
}

static void hears_a_socket_that_was_opened_between_steps(void) {
    m2m *agent = m2m_open(NULL);
    settle(agent);
    RUNS(agent, "local m2m = require 'm2m'; address = require('m2m.marathon').serve(m2m.tree(), {"
                "  listen = 'udp://127.0.0.1:0', exchange = { [100] = { get = function()"
                "    m2m.stop() return 7 end } } }).address");
    int fd = connect_to(agent, SOCK_DGRAM);
    CHECK(send(fd, "{1.1:R:1:1:100}", 15, 0) == 15);
    turn_until_stopped(agent);
    char answer[64] = "";
    CHECK(poll(&(struct pollfd){fd, POLLIN, 0}, 1, 10000) == 1);
    CHECK(recv(fd, answer, sizeof answer - 1, 0) > 0 && strstr(answer, ":7}"));
    settle(agent);
    close(fd);
    m2m_close(agent);
}

static const char *give_sum(void *context, m2m_value *value, const m2m_caller *caller) {
    (void)context;
    *value = m2m_float(0.1 + 0.2);
    return caller && strncmp(caller->peer, "udp://127.0.0.1:", 16) == 0 ? NULL : "who is that?";
}

static void exchange(m2m *agent, int fd, const char *request, const char *wanted) {
    char answer[128] = "";
    CHECK(send(fd, request, strlen(request), 0) > 0);
    do {
        SUCCEEDS(agent, turn(agent));
    } while (recv(fd, answer, sizeof answer - 1, MSG_DONTWAIT) < 0);
    check(strcmp(answer, wanted) == 0, request, answer, __LINE__);
}

static void sends_the_same_bytes_under_a_decimal_comma(void) {
    m2m *agent = m2m_open(NULL);
    SUCCEEDS(agent, m2m_define(agent, "x", LEAF(.type = "f32", .writable = true)));
    SUCCEEDS(agent, m2m_define(agent, "y", LEAF(.get = give_sum)));
    RUNS(agent,
         "local m2m = require 'm2m'; m2m.every(0.05, os.time)"
         "address = require('m2m.marathon').serve(m2m.tree(), {"
         "  listen = 'udp://127.0.0.1:0', exchange = { [100] = 'x', [101] = 'y' } }).address");
    int fd = connect_to(agent, SOCK_DGRAM);
    CHECK(setlocale(LC_ALL, "fr_FR"));
    exchange(agent, fd, "{1.1:R:1:2:100:84.83}", "{1.1:A:1:2:0}");
    exchange(agent, fd, "{1.1:R:2:1:100:101}", "{1.1:A:2:1:0:Si:84.83:0:Do:0.30000000000000004}");
    /* These modules are compiled only now. */
    RUNS(agent, "assert(tostring(1.5) == '1,5')"
                "assert(require('m2m.json').encode { v = 1.5 } == '{\"v\":1.5}')"
                "assert(require('m2m.bysant').encode(1.5) == '\\xfe\\x3f\\xc0\\0\\0')");
    close(fd);
    m2m_close(agent);
}

static void drains_a_socket_that_does_not_keep_the_loop_running(void) {
    m2m *agent = m2m_open(NULL);
    RUNS(agent, "address = require('m2m.net.transports.udp').bind({ host = '127.0.0.1', port = 0 },"
                "  'ask', require('m2m').stop).address");
    int fd = connect_to(agent, SOCK_DGRAM);
    settle(agent);
    CHECK(send(fd, "x", 1, 0) == 1);
    CHECK(turn_until_stopped(agent) == 1);
    settle(agent);
    close(fd);
    m2m_close(agent);
}

static void read_dispositions(void (*handlers[NSIG])(int)) {
    for (int number = 1; number < NSIG; number++) {
        struct sigaction action = {0};
        sigaction(number, NULL, &action);
        handlers[number] = action.sa_handler;
    }
}

static void outlives_a_peer_that_has_gone_and_keeps_off_signals(void) {
    void (*before[NSIG])(int) = {0}, (*after[NSIG])(int) = {0};
    CHECK(signal(SIGPIPE, SIG_DFL) != SIG_ERR);
    read_dispositions(before);
    m2m *agent = m2m_open(NULL);
    RUNS(agent, "arg = {}; m2m = require 'm2m'; address = require('m2m.net.transports.tcp').listen("
                "  { scheme = 'tcp', host = '127.0.0.1', port = 0 },"
                "  function(accepted) stream = accepted; m2m.stop() end).address");
    close(connect_to(agent, SOCK_STREAM));
    turn_until_stopped(agent);
    RUNS(agent, "repeat stream:write 'x'; stream:flush() until not stream.handle");
    /* The same for what libuv writes by itself, once the peer has room. */
    RUNS(agent, "local uv = require 'luv'; local pair = uv.socketpair()"
                "local queued, handle = require('m2m.net.transports.unix').new_stream()"
                " handle:open(pair[1])"
                "queued:write(('x'):rep(4 << 20)); queued:flush(); assert(queued:backlog() > 0)"
                "uv.fs_close(pair[2]); queued.on_close = m2m.stop");
    turn_until_stopped(agent);
    read_dispositions(after);
    sigset_t blocked;
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    CHECK(memcmp(before, after, sizeof before) == 0 && !sigismember(&blocked, SIGPIPE));
    m2m_close(agent);
}

static void *count_over_a_bus(void *count) {
    for (int round = 0; round < 5; round++) {
        m2m *agent = m2m_open(NULL);
        SUCCEEDS(agent, m2m_define(agent, "n", LEAF(.value = m2m_int(0), .writable = true)));
        RUNS(agent, "local m2m, mmp = require 'm2m', require 'm2m.mmp'"
                    "local broker = mmp.broker { listen = 'tcp://localhost:0' }"
                    "local bus = mmp.connect(broker.address, { name = 'a' })"
                    "mmp.expose(m2m.tree(), bus)"
                    "m2m.spawn(function()"
                    "  for n = 1, 100 do bus:send('a', 'set', 'n', n) end m2m.stop() end)");
        turn_until_stopped(agent);
        int64_t last;
        SUCCEEDS(agent, m2m_get_int(agent, "n", &last));
        *(int64_t *)count += last;
        m2m_close(agent);
    }
    return NULL;
}

static void runs_two_instances_in_two_threads(void) {
    pthread_t thread;
    int64_t counts[2] = {0};
    CHECK(pthread_create(&thread, NULL, count_over_a_bus, &counts[0]) == 0);
    count_over_a_bus(&counts[1]);
    CHECK(pthread_join(thread, NULL) == 0 && counts[0] == 500 && counts[1] == 500);
}

int main(int argc, char **argv) {
    static const test_case cases[] = {CASE(sleeps_right_up_to_each_timer),
                                      CASE(hears_a_socket_that_was_opened_between_steps),
                                      CASE(sends_the_same_bytes_under_a_decimal_comma),
                                      CASE(drains_a_socket_that_does_not_keep_the_loop_running),
                                      CASE(outlives_a_peer_that_has_gone_and_keeps_off_signals),
                                      CASE(runs_two_instances_in_two_threads),
                                      {NULL, NULL}};
    return run_cases(cases, argc > 1 ? argv[1] : NULL);
}
