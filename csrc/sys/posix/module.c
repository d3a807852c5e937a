/* The private Lua module m2m.sys.posix: what we need of the system that luv lacks. */
#include "posix.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/timerfd.h>
#include <termios.h>
#include <time.h>
#include <unistd.h>

#define DESCRIPTOR "m2m.descriptor"

static void release(m2m_descriptor *descriptor) {
    if (descriptor->fd >= 0) {
        close(descriptor->fd);
        descriptor->fd = -1;
    }
}

static int close_descriptor(lua_State *L) {
    release(luaL_checkudata(L, 1, DESCRIPTOR));
    return 0;
}

static int get_fileno(lua_State *L) {
    lua_pushinteger(L, m2m_check_descriptor(L, 1));
    return 1;
}

static int disown(lua_State *L) {
    ((m2m_descriptor *)luaL_checkudata(L, 1, DESCRIPTOR))->fd = -1;
    return 0;
}

m2m_descriptor *m2m_new_descriptor(lua_State *L) {
    static const luaL_Reg methods[] = {{"fileno", get_fileno},
                                       {"disown", disown},
                                       {"close", close_descriptor},
                                       {"__gc", close_descriptor},
                                       {NULL, NULL}};
    m2m_descriptor *descriptor = m2m_new_object(L, sizeof *descriptor, 0, DESCRIPTOR, methods);
    descriptor->fd = -1;
    return descriptor;
}

int m2m_check_descriptor(lua_State *L, int index) {
    const m2m_descriptor *descriptor = luaL_checkudata(L, index, DESCRIPTOR);
    luaL_argcheck(L, descriptor->fd >= 0, index, "closed");
    return descriptor->fd;
}

int m2m_abandon_descriptor(lua_State *L, m2m_descriptor *descriptor) {
    int results = m2m_push_errno(L);
    release(descriptor);
    return results;
}

/* lock(path) gives a descriptor that holds the file against others until it is closed, or until
 * the process ends in any way. */
static int lock(lua_State *L) {
    const char *path = luaL_checkstring(L, 1);
    m2m_descriptor *file = m2m_new_descriptor(L);
    file->fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (file->fd < 0 || flock(file->fd, LOCK_EX | LOCK_NB) != 0) {
        return m2m_abandon_descriptor(L, file);
    }
    return 1;
}

/* refuses_maps(path) tells whether the file opens for writing, but cannot be mapped for that. */
static int refuses_maps(lua_State *L) {
    int fd = open(luaL_checkstring(L, 1), O_RDWR | O_CLOEXEC);
    bool refuses = false;
    if (fd >= 0) {
        void *map = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        refuses = map == MAP_FAILED; /* NOLINT: the cast is the C library's */
        if (!refuses) {
            munmap(map, 1);
        }
        close(fd);
    }
    lua_pushboolean(L, refuses);
    return 1;
}

/* catch_once(signal) makes the signal's handler serve once, and its default action after that. */
static int catch_once(lua_State *L) {
    int number = (int)m2m_check_range(L, 1, 1, NSIG - 1);
    struct sigaction action;
    if (sigaction(number, NULL, &action) == 0) {
        action.sa_flags |= (int)SA_RESETHAND;
        sigaction(number, &action, NULL);
    }
    return 0;
}

/* raise_file_limit() lets this process open as many descriptors as it is allowed to ask for. */
static int raise_file_limit(lua_State *L) {
    struct rlimit limit;
    (void)L;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
    return 0;
}

/* terminal_modes(fileno) gives a terminal's modes as a string. terminal_modes(fileno, modes) also
 * puts those in their place. */
static int terminal_modes(lua_State *L) {
    int fd = (int)m2m_check_range(L, 1, 0, INT_MAX);
    struct termios modes = {0};
    size_t size;
    const char *wanted = luaL_optlstring(L, 2, NULL, &size);
    luaL_argcheck(L, !wanted || size == sizeof modes, 2, "not a terminal's modes");
    if (tcgetattr(fd, &modes) != 0) {
        return m2m_push_errno(L);
    }
    lua_pushlstring(L, (const char *)&modes, sizeof modes);
    if (wanted && tcsetattr(fd, TCSADRAIN, memcpy(&modes, wanted, size)) != 0) {
        return m2m_push_errno(L);
    }
    return 1;
}

/* unsent(fd) gives how many bytes a line has yet to send, or a socket's peer to acknowledge. */
static int unsent(lua_State *L) {
    int count = 0;
    bool is_known = ioctl((int)m2m_check_range(L, 1, 0, INT_MAX), TIOCOUTQ, &count) == 0;
    lua_pushinteger(L, is_known ? count : 0);
    return 1;
}

static int call_both(lua_State *L) {
    lua_pushvalue(L, lua_upvalueindex(2));
    lua_call(L, 0, 0);
    return lua_tocfunction(L, lua_upvalueindex(1))(L);
}

/* preceded(c_function, first) gives a function that calls `first`, and is otherwise the same. A
 * wrapper in Lua would change the name and the line in its errors. */
static int preceded(lua_State *L) {
    lua_settop(L, 2);
    if (!lua_iscfunction(L, 1) || lua_getupvalue(L, 1, 1)) {
        lua_settop(L, 1); /* someone has already replaced it */
    } else {
        lua_pushcclosure(L, call_both, 2);
    }
    return 1;
}

/* now() gives seconds on libuv's monotonic clock, at half the cost of asking luv from Lua. */
static int now(lua_State *L) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    lua_pushnumber(L, (lua_Number)time.tv_sec + (lua_Number)time.tv_nsec * 1e-9);
    return 1;
}

/* timer_open() gives a descriptor for `timer_set`. */
static int timer_open(lua_State *L) {
    m2m_descriptor *timer = m2m_new_descriptor(L);
    timer->fd = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
    return timer->fd >= 0 ? 1 : m2m_abandon_descriptor(L, timer);
}

/* timer_set(descriptor, nanoseconds) makes it readable after that long, and not before. */
static int timer_set(lua_State *L) {
    struct itimerspec when = {.it_value = {0, (long)m2m_check_range(L, 2, 1, 999999999)}};
    timerfd_settime(m2m_check_descriptor(L, 1), 0, &when, NULL);
    return 0;
}

M2M_EXPORT int luaopen_m2m_sys_posix(lua_State *L) {
    static const luaL_Reg functions[] = {{"catch_once", catch_once},
                                         {"flush_transit", m2m_flush_transit},
                                         {"lock", lock},
                                         {"now", now},
                                         {"peer", m2m_peer_of},
                                         {"peer_name", m2m_peer_name},
                                         {"preceded", preceded},
                                         {"raise_file_limit", raise_file_limit},
                                         {"readable", m2m_readable},
                                         {"refuses_maps", refuses_maps},
                                         {"serial_bauds", m2m_serial_bauds},
                                         {"serial_open", m2m_serial_open},
                                         {"serial_discard", m2m_serial_discard},
                                         {"serial_rs485", m2m_serial_rs485},
                                         {"spawn", m2m_spawn},
                                         {"stream_answer", m2m_stream_answer},
                                         {"terminal_modes", terminal_modes},
                                         {"timer_open", timer_open},
                                         {"timer_set", timer_set},
                                         {"udp_open", m2m_udp_open},
                                         {"udp_name", m2m_udp_name},
                                         {"udp_receive", m2m_udp_receive},
                                         {"udp_send", m2m_udp_send},
                                         {"unix_bind", m2m_unix_bind},
                                         {"unix_connect", m2m_unix_connect},
                                         {"unix_send", m2m_unix_send},
                                         {"unix_user", m2m_unix_user},
                                         {"unsent", unsent},
                                         {NULL, NULL}};
    lua_newtable(L);
    lua_pushnil(L); /* the buffers for datagrams, made at first use */
    luaL_setfuncs(L, functions, 1);
    return 1;
}
