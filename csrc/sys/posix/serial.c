/* Serial lines, through termios. */
#include "posix.h"

#include <fcntl.h>
#include <linux/serial.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <termios.h>

#define SPEED(baud)                                                                                \
    { baud, B##baud }

static const struct {
    lua_Integer baud;
    speed_t code;
} speeds[] = {SPEED(50),      SPEED(75),      SPEED(110),     SPEED(134),     SPEED(150),
              SPEED(200),     SPEED(300),     SPEED(600),     SPEED(1200),    SPEED(1800),
              SPEED(2400),    SPEED(4800),    SPEED(9600),    SPEED(19200),   SPEED(38400),
              SPEED(57600),   SPEED(115200),  SPEED(230400),  SPEED(460800),  SPEED(500000),
              SPEED(576000),  SPEED(921600),  SPEED(1000000), SPEED(1152000), SPEED(1500000),
              SPEED(2000000),
#ifdef B4000000 /* SPARC has none of these */
              SPEED(2500000), SPEED(3000000), SPEED(3500000), SPEED(4000000)
#endif
};

enum { SPEEDS = sizeof speeds / sizeof *speeds };

typedef struct {
    speed_t speed;
    tcflag_t control, input;
} settings;

/* serial_bauds() gives the rates that a line can have, in order. */
int m2m_serial_bauds(lua_State *L) {
    lua_createtable(L, SPEEDS, 0);
    for (int i = 0; i < SPEEDS; i++) {
        lua_pushinteger(L, speeds[i].baud);
        lua_rawseti(L, -2, i + 1);
    }
    return 1;
}

static speed_t check_speed(lua_State *L, int index) {
    lua_Integer baud = luaL_checkinteger(L, index);
    int i = 0;
    while (i < SPEEDS - 1 && speeds[i].baud != baud) {
        i++;
    }
    luaL_argcheck(L, speeds[i].baud == baud, index, "not a standard rate");
    return speeds[i].code;
}

static settings check_settings(lua_State *L) {
    static const char *const parities[] = {"none", "even", "odd", NULL};
    static const char *const flows[] = {"none", "rtscts", "xonxoff", NULL};
    static const tcflag_t parity_flags[] = {0, PARENB, PARENB | PARODD};
    int parity = luaL_checkoption(L, 4, NULL, parities);
    int flow = luaL_checkoption(L, 6, NULL, flows);
    settings wanted = {check_speed(L, 2), CREAD | CLOCAL | parity_flags[parity], IGNBRK};
    wanted.control |= m2m_check_range(L, 3, 7, 8) == 7 ? CS7 : CS8;
    wanted.control |= m2m_check_range(L, 5, 1, 2) == 2 ? CSTOPB : 0;
    wanted.control |= flow == 1 ? CRTSCTS : 0;
    wanted.input |= flow == 2 ? IXON | IXOFF : 0;
    /* A byte with wrong parity then comes as a NUL. Dropping it would turn 125 into 15. */
    wanted.input |= parity ? INPCK : 0;
    return wanted;
}

static bool is_pseudo_terminal(int fd) {
    enum { FIRST_MAJOR = 136, LAST_MAJOR = 143 };
    struct stat file;
    return fstat(fd, &file) == 0 && major(file.st_rdev) >= FIRST_MAJOR &&
           major(file.st_rdev) <= LAST_MAJOR;
}

/* A pseudo-terminal keeps its own size and parity, and has no wire on which they could matter. */
static bool has_taken(int fd, const struct termios *line, settings wanted) {
    tcflag_t framing = is_pseudo_terminal(fd) ? 0 : CSIZE | PARENB | PARODD | CSTOPB | CRTSCTS;
    errno = ENOTSUP;
    return cfgetospeed(line) == wanted.speed && !(line->c_lflag & ICANON) &&
           !((line->c_cflag ^ wanted.control) & framing);
}

static bool configure(int fd, settings wanted) {
    struct termios line;
    if (tcgetattr(fd, &line) != 0) {
        return false;
    }
    line.c_iflag = wanted.input;
    line.c_cflag = wanted.control | (line.c_cflag & HUPCL);
    line.c_oflag = line.c_lflag = 0;
    /* With a minimum of 0, a read with nothing to give would look like the end of the line. */
    line.c_cc[VMIN] = 1;
    line.c_cc[VTIME] = 0;
    line.c_cc[VSTART] = 0x11;
    line.c_cc[VSTOP] = 0x13;
    /* When a driver keeps a setting of its own, POSIX has tcsetattr succeed, and some C libraries
     * report EINVAL. Only reading them back tells. */
    if (cfsetspeed(&line, wanted.speed) != 0 ||
        (tcsetattr(fd, TCSANOW, &line) != 0 && errno != EINVAL) || tcgetattr(fd, &line) != 0) {
        return false;
    }
    return has_taken(fd, &line, wanted) && tcflush(fd, TCIFLUSH) == 0;
}

/* serial_open(path, baud, bits, parity, stop_bits, flow) gives a descriptor of a raw line that no
 * other program which locks its lines has open. */
int m2m_serial_open(lua_State *L) {
    const char *path = luaL_checkstring(L, 1);
    settings wanted = check_settings(L);
    m2m_descriptor *line = m2m_new_descriptor(L);
    line->fd = open(path, O_RDWR | O_NOCTTY | O_NONBLOCK | O_CLOEXEC);
    bool ready =
        line->fd >= 0 && flock(line->fd, LOCK_EX | LOCK_NB) == 0 && configure(line->fd, wanted);
    return ready ? 1 : m2m_abandon_descriptor(L, line);
}

static __u32 check_delay(lua_State *L, int index, __u32 otherwise) {
    return lua_isnoneornil(L, index) ? otherwise : (__u32)m2m_check_range(L, index, 0, INT32_MAX);
}

/* serial_rs485(descriptor, is_on, rts, before, after) gives true if the driver has taken them all.
 * `rts` is its level while sending, and the delays are in milliseconds. What is nil stays as the
 * board has it, and so does the bus's termination. */
int m2m_serial_rs485(lua_State *L) {
    enum { KEEP, HIGH, LOW };
    static const char *const levels[] = {"keep", "high", "low", NULL};
    const __u32 polarity = SER_RS485_RTS_ON_SEND | SER_RS485_RTS_AFTER_SEND;
    int fd = m2m_check_descriptor(L, 1), level = luaL_checkoption(L, 3, "keep", levels);
    bool is_on = lua_toboolean(L, 2);
    struct serial_rs485 wanted = {0};
    ioctl(fd, TIOCGRS485, &wanted); /* a driver without the mode leaves it off */
    if (!is_on && !(wanted.flags & SER_RS485_ENABLED)) {
        lua_pushboolean(L, true);
        return 1;
    }
    if (level != KEEP || !(wanted.flags & polarity)) {
        wanted.flags &= ~polarity;
        wanted.flags |= level == LOW ? SER_RS485_RTS_AFTER_SEND : SER_RS485_RTS_ON_SEND;
    }
    wanted.flags = (wanted.flags & ~(__u32)SER_RS485_ENABLED) | (is_on ? SER_RS485_ENABLED : 0);
    wanted.delay_rts_before_send = check_delay(L, 4, wanted.delay_rts_before_send);
    wanted.delay_rts_after_send = check_delay(L, 5, wanted.delay_rts_after_send);
    struct serial_rs485 taken = wanted;
    /* The kernel drops what a driver lacks, and writes back what is left. */
    if (ioctl(fd, TIOCSRS485, &taken) != 0) {
        return m2m_push_errno(L);
    }
    __u32 compared = SER_RS485_ENABLED | (level == KEEP ? 0 : polarity);
    bool has_delays = taken.delay_rts_before_send == wanted.delay_rts_before_send &&
                      taken.delay_rts_after_send == wanted.delay_rts_after_send;
    lua_pushboolean(L, !((taken.flags ^ wanted.flags) & compared) && (has_delays || !is_on));
    return 1;
}

/* serial_discard(fd) drops what has not been sent. */
int m2m_serial_discard(lua_State *L) {
    tcflush((int)m2m_check_range(L, 1, 0, INT32_MAX), TCOFLUSH);
    return 0;
}
