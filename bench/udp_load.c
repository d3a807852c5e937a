/* Usage: udp_load PORT COUNT IN_FLIGHT < EXCHANGES
 * Sends COUNT requests to a loopback port, checks each answer, and prints the seconds taken.
 * EXCHANGES is requests and their right answers in turn, each after a byte with its size. */
#define _GNU_SOURCE /* NOLINT: the name is the C library's */

#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

enum { BATCH = 32, SLOT = 256, MAX_EXCHANGES = 4096 };

typedef struct {
    size_t size;
    char bytes[SLOT];
} datagram;

typedef struct {
    int fd;
    long count, sent, answered;
    datagram requests[MAX_EXCHANGES], answers[MAX_EXCHANGES];
} load;

static void require(int holds, const char *problem) {
    if (!holds) {
        (void)fprintf(stderr, "udp_load: %s\n", problem);
        exit(1);
    }
}

static int read_datagram(datagram *into) {
    int size = getchar();
    into->size = size > 0 ? (size_t)size : 0;
    return size > 0 && fread(into->bytes, 1, into->size, stdin) == into->size;
}

static void send_requests(load *l, long wanted) {
    struct mmsghdr headers[BATCH];
    struct iovec slots[BATCH];
    unsigned count = 0;
    for (; count < BATCH && count < wanted; count++) {
        datagram *request = &l->requests[l->sent++ % l->count];
        slots[count] = (struct iovec){request->bytes, request->size};
        headers[count].msg_hdr = (struct msghdr){.msg_iov = &slots[count], .msg_iovlen = 1};
    }
    require(sendmmsg(l->fd, headers, count, 0) == (int)count, "cannot send");
}

/* Loopback keeps the order, so each answer belongs to the oldest request. */
static void check_answers(load *l) {
    static char bytes[BATCH][SLOT];
    struct mmsghdr headers[BATCH];
    struct iovec slots[BATCH];
    for (int i = 0; i < BATCH; i++) {
        slots[i] = (struct iovec){bytes[i], SLOT};
        headers[i].msg_hdr = (struct msghdr){.msg_iov = &slots[i], .msg_iovlen = 1};
    }
    int count = recvmmsg(l->fd, headers, BATCH, MSG_WAITFORONE, NULL);
    require(count > 0, "an answer is missing");
    for (int i = 0; i < count; i++) {
        const datagram *right = &l->answers[l->answered++ % l->count];
        require(headers[i].msg_len == right->size &&
                    memcmp(bytes[i], right->bytes, right->size) == 0,
                "an answer is wrong");
    }
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static int connect_to(long port) {
    struct sockaddr_in server = {AF_INET, htons((uint16_t)port), {htonl(INADDR_LOOPBACK)}, {0}};
    struct timeval patience = {2, 0};
    int fd = socket(AF_INET, SOCK_DGRAM, 0);
    require(!setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience) &&
                !connect(fd, (struct sockaddr *)&server, sizeof server),
            "cannot connect");
    return fd;
}

int main(int argc, char **argv) {
    static load l;
    require(argc == 4, "usage: udp_load PORT COUNT IN_FLIGHT < EXCHANGES");
    long total = strtol(argv[2], NULL, 10);
    long in_flight = strtol(argv[3], NULL, 10);
    while (l.count < MAX_EXCHANGES && read_datagram(&l.requests[l.count]) &&
           read_datagram(&l.answers[l.count])) {
        l.count++;
    }
    require(l.count > 0, "no exchanges");
    l.fd = connect_to(strtol(argv[1], NULL, 10));
    double start = now();
    while (l.answered < total) {
        long allowed = l.answered + in_flight < total ? l.answered + in_flight : total;
        while (l.sent < allowed) {
            send_requests(&l, allowed - l.sent);
        }
        check_answers(&l);
    }
    printf("%f\n", now() - start);
    return 0;
}
