/* The other end of the Modbus benchmarks, on libmodbus. Each server prints its port.
 *
 *   modbus_peer serve                            each input register holds its address
 *   modbus_peer floats                           10,000 floats, which change at each read
 *   modbus_peer load PORT MASTERS REQUESTS COUNT prints the seconds that the reads took
 */
#define _POSIX_C_SOURCE 200809L /* NOLINT: the name is the C library's */

#include <arpa/inet.h>
#include <fcntl.h>
#include <modbus/modbus.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { MAX_MASTERS = 64, REGISTERS = 20000, HEADER = 7 };

static void require(bool holds, const char *what) {
    if (!holds) {
        (void)fprintf(stderr, "modbus_peer: cannot %s\n", what);
        exit(1);
    }
}

/* The whole part of each is its number, so that a reader can check it. */
static void change_floats(uint16_t *registers, const uint8_t *request) {
    static unsigned reads;
    int first = request[HEADER + 1] << 8 | request[HEADER + 2];
    int end = first + request[HEADER + 4];
    reads = (reads + 1) % 997;
    for (int at = first; at + 1 < end && at + 1 < REGISTERS; at += 2) {
        float value = (float)at / 2 + (float)reads / 1000;
        uint32_t bits;
        memcpy(&bits, &value, sizeof bits);
        registers[at] = (uint16_t)(bits >> 16);
        registers[at + 1] = (uint16_t)bits;
    }
}

static int listen_anywhere(modbus_t *modbus) {
    struct sockaddr_in own = {0};
    socklen_t size = sizeof own;
    int listener = modbus_tcp_listen(modbus, MAX_MASTERS);
    require(listener >= 0 && getsockname(listener, (struct sockaddr *)&own, &size) == 0, "listen");
    require(printf("%d\n", ntohs(own.sin_port)) > 0 && fflush(stdout) == 0, "print");
    return listener;
}

static void serve(bool has_floats) {
    modbus_t *modbus = modbus_new_tcp("127.0.0.1", 0);
    modbus_mapping_t *map = modbus_mapping_new(0, 0, 0, REGISTERS);
    require(modbus && map, "start");
    for (int i = 0; i < REGISTERS; i++) {
        map->tab_input_registers[i] = (uint16_t)i;
    }
    struct pollfd sockets[MAX_MASTERS + 1] = {{listen_anywhere(modbus), POLLIN, 0}};
    for (nfds_t count = 1; poll(sockets, count, -1) > 0;) {
        for (nfds_t i = count - 1; i > 0; i--) {
            uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
            modbus_set_socket(modbus, sockets[i].fd);
            int size = sockets[i].revents ? modbus_receive(modbus, request) : 0;
            if (size > 0 && has_floats) {
                change_floats(map->tab_input_registers, request);
            }
            if (size < 0 || (size > 0 && modbus_reply(modbus, request, size, map) < 0)) {
                close(sockets[i].fd);
                sockets[i] = sockets[--count];
            }
        }
        if (sockets[0].revents && count <= MAX_MASTERS) {
            sockets[count++] = (struct pollfd){accept(sockets[0].fd, NULL, NULL), POLLIN, 0};
        }
    }
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static void check_answer(int fd, int first, int count) {
    uint8_t answer[MODBUS_TCP_MAX_ADU_LENGTH];
    ssize_t size = HEADER + 2 + 2 * count;
    require(recv(fd, answer, (size_t)size, MSG_WAITALL) == size, "read an answer");
    for (int i = 0; i < count; i++) {
        const uint8_t *word = &answer[HEADER + 2 + 2 * i];
        require((word[0] << 8 | word[1]) == first + i, "find the right value");
    }
}

/* Each master has one request in flight. */
static void load(int port, int masters, int requests, int count) {
    int sockets[MAX_MASTERS];
    require(masters > 0 && masters <= MAX_MASTERS, "have that many masters");
    for (int i = 0; i < masters; i++) {
        modbus_t *modbus = modbus_new_tcp("127.0.0.1", port);
        require(modbus && modbus_connect(modbus) == 0, "connect");
        sockets[i] = modbus_get_socket(modbus);
        require(fcntl(sockets[i], F_SETFL, 0) == 0, "make a socket block");
    }
    double start = now();
    for (int round = 0; round < requests / masters; round++) {
        uint8_t first = (uint8_t)round;
        uint8_t request[] = {0, first, 0, 0, 0, 6, 1, 4, 0, first, 0, (uint8_t)count};
        for (int i = 0; i < masters; i++) {
            require(write(sockets[i], request, sizeof request) == sizeof request, "send");
        }
        for (int i = 0; i < masters; i++) {
            check_answer(sockets[i], first, count);
        }
    }
    printf("%f\n", now() - start);
}

static int number(const char *text) {
    return (int)strtol(text, NULL, 10);
}

int main(int count, char **arguments) {
    if (count == 6) {
        load(number(arguments[2]), number(arguments[3]), number(arguments[4]),
             number(arguments[5]));
    } else if (count == 2) {
        serve(strcmp(arguments[1], "floats") == 0);
    }
    return count == 6 ? 0 : 1;
}
