/* Usage: bus_load mmp|mqtt PORT SENDERS IN_FLIGHT COUNT
 * Each sender keeps IN_FLIGHT numbered messages on their way to one receiver, through a broker on a
 * loopback port. A message is done once it has come, unchanged, and its sender has its outcome.
 * Prints messages a second, and the 99th percentile of their times in microseconds. */
#define _GNU_SOURCE /* NOLINT: the name is the C library's */

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

enum {
    ROOM = 1 << 17,
    MAX_SENDERS = 500,
    MAX_ID = 65535,
    TEXT = 64,
    HAS_COME = 1,
    HAS_OUTCOME = 2
};

typedef struct {
    int fd;
    size_t in_size, out_size;
    uint8_t in[ROOM], out[ROOM];
    long by_id[MAX_ID + 1]; /* MQTT's packet ids are too short for our numbers */
    long ids;
} client;

typedef struct {
    double time; /* when it left, and then how long it took */
    int sender, progress;
} message;

typedef struct {
    int is_mqtt;
    long count, sent, done, accepted;
    message *messages;
    client clients[1 + MAX_SENDERS]; /* the receiver first */
} load;

static void require(int holds, const char *problem) {
    if (!holds) {
        (void)fprintf(stderr, "bus_load: %s\n", problem);
        exit(1);
    }
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static void put(client *to, const void *bytes, size_t size) {
    require(size <= ROOM - to->out_size, "too much to send");
    memcpy(to->out + to->out_size, bytes, size);
    to->out_size += size;
}

/* A bar stands for the end of a payload. */
static void put_mmp(client *to, uint8_t type, uint8_t argument, const char *payloads) {
    put(to, (uint8_t[]){type, 0, argument}, 3);
    for (; *payloads; payloads++) {
        put(to, *payloads == '|' ? "\xfe" : payloads, 1);
    }
    put(to, "\xff", 1);
}

static size_t write_text(char text[TEXT], long number) {
    return (size_t)snprintf(text, TEXT, "%ld temperature=%ld", number, number * 37 % 1000);
}

static void send_next(load *l, int sender) {
    client *from = &l->clients[sender];
    char text[TEXT];
    char payloads[2 * TEXT];
    long number = l->sent++;
    size_t size = write_text(text, number);
    l->messages[number] = (message){now(), sender, 0};
    if (l->is_mqtt) {
        long id = from->ids++ % MAX_ID + 1;
        from->by_id[id] = number;
        put(from,
            (uint8_t[]){0x32, (uint8_t)(6 + size), 0, 2, 'c', '0', (uint8_t)(id >> 8), (uint8_t)id},
            8);
        put(from, text, size);
    } else {
        (void)snprintf(payloads, sizeof payloads, "%ld|1|h|c0|%s|", number, text);
        put_mmp(from, 5, 1, payloads);
    }
}

static void advance(load *l, long number, int step) {
    require(number >= 0 && number < l->sent && !(l->messages[number].progress & step), "a repeat");
    message *m = &l->messages[number];
    m->progress |= step;
    if (m->progress == (HAS_COME | HAS_OUTCOME)) {
        m->time = now() - m->time;
        l->done++;
        if (l->sent < l->count) {
            send_next(l, m->sender);
        }
    }
}

static void take_text(load *l, const uint8_t *bytes, size_t size) {
    char expected[TEXT];
    long number = strtol((const char *)bytes, NULL, 10);
    require(write_text(expected, number) == size && !memcmp(expected, bytes, size), "a wrong text");
    advance(l, number, HAS_COME);
}

/* These two give the size of the packet that they took, or 0 if it has not all come. */
static size_t take_mqtt(load *l, client *at, const uint8_t *bytes, size_t size) {
    if (size < 2 || size < 2U + bytes[1]) {
        return 0;
    }
    if (bytes[0] == 0x32) {
        put(at, (uint8_t[]){0x40, 2, bytes[6], bytes[7]}, 4);
        take_text(l, bytes + 8, bytes[1] - 6U);
    } else if (bytes[0] == 0x40) {
        advance(l, at->by_id[bytes[2] << 8 | bytes[3]], HAS_OUTCOME);
    } else {
        require(bytes[0] == 0x20 ? bytes[3] == 0 : bytes[0] == 0x90 && bytes[4] == 1, "refused");
        l->accepted++;
    }
    return 2U + bytes[1];
}

static size_t take_mmp(load *l, client *at, const uint8_t *bytes, size_t size) {
    const uint8_t *end = memchr(bytes, 0xff, size);
    if (!end) {
        return 0;
    }
    if (bytes[0] == 5) {
        const uint8_t *id_end = memchr(bytes, 0xfe, size);
        const uint8_t *text = (const uint8_t *)memrchr(bytes, 0xfe, (size_t)(end - bytes - 1)) + 1;
        put(at, (uint8_t[]){6, 0, 1}, 3);
        put(at, bytes + 3, (size_t)(id_end - bytes - 2));
        put(at, "\xff", 1);
        take_text(l, text, (size_t)(end - text - 1));
    } else if (bytes[0] == 6) {
        require(bytes[2] == 1, "an outcome is not SUCCESS");
        advance(l, strtol((const char *)bytes + 3, NULL, 10), HAS_OUTCOME);
    } else {
        require(bytes[0] == 1, "refused");
        l->accepted++;
    }
    return (size_t)(end - bytes) + 1;
}

static void read_from(load *l, client *at) {
    ssize_t size = read(at->fd, at->in + at->in_size, ROOM - at->in_size);
    require(size > 0, "the broker hung up");
    at->in_size += (size_t)size;
    size_t used = 0;
    for (size_t taken = 1; taken; used += taken) {
        taken = (l->is_mqtt ? take_mqtt : take_mmp)(l, at, at->in + used, at->in_size - used);
    }
    memmove(at->in, at->in + used, at->in_size -= used);
}

static void turn(load *l, int epoll) {
    struct epoll_event events[1 + MAX_SENDERS];
    for (client *c = l->clients; c < l->clients + 1 + MAX_SENDERS; c++) {
        require(!c->out_size || write(c->fd, c->out, c->out_size) == (ssize_t)c->out_size,
                "cannot send");
        c->out_size = 0;
    }
    int count = epoll_wait(epoll, events, 1 + MAX_SENDERS, 10000);
    require(count > 0, "the broker is silent");
    for (int i = 0; i < count; i++) {
        read_from(l, events[i].data.ptr);
    }
}

static void join(load *l, int epoll, long port, int index) {
    client *c = &l->clients[index];
    struct sockaddr_in broker = {AF_INET, htons((uint16_t)port), {htonl(INADDR_LOOPBACK)}, {0}};
    char name[TEXT];
    size_t size = (size_t)snprintf(name, sizeof name, l->is_mqtt ? "c%d" : "-|1|h|c%d|", index);
    c->fd = socket(AF_INET, SOCK_STREAM, 0);
    require(!connect(c->fd, (struct sockaddr *)&broker, sizeof broker), "cannot connect");
    setsockopt(c->fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    epoll_ctl(epoll, EPOLL_CTL_ADD, c->fd, &(struct epoll_event){EPOLLIN, {c}});
    if (!l->is_mqtt) {
        put_mmp(c, 1, 1, name);
        return;
    }
    put(c,
        (uint8_t[]){0x10, (uint8_t)(12 + size), 0, 4, 'M', 'Q', 'T', 'T', 4, 2, 0, 60, 0,
                    (uint8_t)size},
        14);
    put(c, name, size);
    if (index == 0) {
        put(c, (uint8_t[]){0x82, 7, 0, 1, 0, 2, 'c', '0', 1}, 9);
    }
}

static int by_time(const void *a, const void *b) {
    double difference = ((const message *)a)->time - ((const message *)b)->time;
    return (difference > 0) - (difference < 0);
}

int main(int argc, char **argv) {
    static load l;
    require(argc == 6, "usage: bus_load mmp|mqtt PORT SENDERS IN_FLIGHT COUNT");
    long senders = strtol(argv[3], NULL, 10);
    long in_flight = senders * strtol(argv[4], NULL, 10);
    int epoll = epoll_create1(0);
    l.is_mqtt = !strcmp(argv[1], "mqtt");
    l.count = strtol(argv[5], NULL, 10);
    require(senders > 0 && senders <= MAX_SENDERS && l.count >= in_flight && l.count > 0,
            "bad numbers");
    l.messages = calloc((size_t)l.count, sizeof *l.messages);
    require(l.messages != NULL, "out of memory");
    for (int i = 0; i <= senders; i++) {
        join(&l, epoll, strtol(argv[2], NULL, 10), i);
    }
    while (l.accepted < 1 + senders + l.is_mqtt) {
        turn(&l, epoll);
    }
    double start = now();
    for (long i = 0; i < in_flight; i++) {
        send_next(&l, (int)(1 + i % senders));
    }
    while (l.done < l.count) {
        turn(&l, epoll);
    }
    double rate = (double)l.count / (now() - start);
    qsort(l.messages, (size_t)l.count, sizeof *l.messages, by_time);
    printf("%f %f\n", rate, l.messages[l.count * 99 / 100].time * 1e6);
    return 0;
}
