/* Preloaded into a program, this gives each terminal a driver with an RS-485 mode. The board has
 * switched its bus termination on, and the driver has no delay after sending. Each setting is
 * printed. */
#define _GNU_SOURCE /* NOLINT: the name is the C library's */

#include <linux/serial.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

static struct serial_rs485 mode = {.flags = SER_RS485_TERMINATE_BUS};

int ioctl(int fd, unsigned long request, ...) {
    va_list arguments;
    va_start(arguments, request);
    struct serial_rs485 *given = va_arg(arguments, void *);
    va_end(arguments);
    if (request == TIOCSRS485) {
        mode = *given;
        printf("flags %#x, delays %u %u\n", mode.flags, mode.delay_rts_before_send,
               mode.delay_rts_after_send);
        mode.delay_rts_after_send = 0;
    } else if (request != TIOCGRS485) {
        return (int)syscall(SYS_ioctl, fd, request, given);
    }
    *given = mode;
    return 0;
}
