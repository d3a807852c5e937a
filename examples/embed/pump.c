/* A pump's controller, which keeps its own poll loop and its own signals. Its leaves are backed by
 * C, and a script decides how they are served.
 *
 *     cc pump.c $(pkg-config --cflags --libs m2m) -o pump
 *     ./pump pump.lua udp://127.0.0.1:8384
 *     m2m marathon write 127.0.0.1 101=1200
 */
#define _POSIX_C_SOURCE 200809L /* NOLINT: the name is the C library's */

#include <m2m.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/signalfd.h>
#include <unistd.h>

typedef struct {
    int64_t rpm;
    bool is_locked;
} pump;

static const char *read_pressure(void *context, m2m_value *value, const m2m_caller *caller) {
    const pump *self = context;
    (void)caller;
    *value = m2m_float(1 + (double)self->rpm / 800);
    return NULL;
}

static const char *write_speed(void *context, m2m_value value, const m2m_caller *caller) {
    pump *self = context;
    if (self->is_locked) {
        return "the pump is locked";
    }
    self->rpm = value.integer;
    printf("%d rpm, for %s\n", (int)self->rpm, caller ? caller->protocol : "the script");
    return NULL;
}

static const char *lock(void *context, const m2m_arg *args, size_t count, m2m_value *result,
                        const m2m_caller *caller) {
    pump *self = context;
    (void)result, (void)caller;
    self->is_locked = true;
    m2m_value reason = m2m_find_arg(args, count, "reason");
    printf("locked: %s\n", reason.kind == M2M_STRING ? reason.string : "no reason");
    return NULL;
}

static bool define_leaves(m2m *agent, pump *self, const char *address) {
    size_t size = sizeof(m2m_leaf);
    m2m_leaf listen = {.size = size, .value = m2m_string(address)};
    m2m_leaf pressure = {
        .size = size, .type = "f32", .unit = "bar", .get = read_pressure, .context = self};
    m2m_leaf speed = {.size = size,
                      .type = "u16",
                      .value = m2m_int(0),
                      .max = m2m_int(3000),
                      .writable = true,
                      .set = write_speed,
                      .context = self};
    m2m_leaf command = {.size = size, .command = lock, .writable = true, .context = self};
    return m2m_define(agent, "settings.listen", &listen) == M2M_SUCCESS &&
           m2m_define(agent, "pump.pressure", &pressure) == M2M_SUCCESS &&
           m2m_define(agent, "pump.speed", &speed) == M2M_SUCCESS &&
           m2m_define(agent, "pump.lock", &command) == M2M_SUCCESS;
}

static int open_signals(void) {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    return signalfd(-1, &signals, SFD_CLOEXEC);
}

/* Until a signal comes or the script stops. */
static bool serve(m2m *agent, int signals) {
    struct pollfd watched[] = {{m2m_fd(agent), POLLIN, 0}, {signals, POLLIN, 0}};
    m2m_result result = watched[0].fd < 0 ? M2M_ERROR_FAILED : M2M_SUCCESS;
    while (result == M2M_SUCCESS && !watched[1].revents) {
        poll(watched, 2, m2m_timeout(agent));
        result = m2m_step(agent);
    }
    return result >= 0;
}

int main(int argc, char **argv) {
    if (argc != 3) {
        (void)fprintf(stderr, "usage: %s SCRIPT ADDRESS\n", argv[0]);
        return 2;
    }
    (void)setvbuf(stdout, NULL, _IOLBF, 0);
    int signals = open_signals();
    m2m *agent = signals < 0 ? NULL : m2m_open(NULL);
    if (!agent) {
        perror("pump");
        return 1;
    }
    pump self = {0};
    bool served = define_leaves(agent, &self, argv[2]) &&
                  m2m_load_file(agent, argv[1]) == M2M_SUCCESS && serve(agent, signals);
    if (!served) {
        (void)fprintf(stderr, "pump: %s\n", m2m_error(agent));
    }
    m2m_close(agent);
    close(signals);
    return served ? 0 : 1;
}
