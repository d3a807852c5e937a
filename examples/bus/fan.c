/* An application in C, on csrc/core alone: it puts one variable, `speed`, on the bus. See
 * agent.lua. Usage: fan SOCKET_PATH. It ends when its broker does. */
#define _DEFAULT_SOURCE /* NOLINT: the name is the C library's */

#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#include "core/mmp/mmp.h"
#include "core/shared/number.h"

enum {
    DIRECT = 1,
    SUCCESS = 1,
    ENDPOINT = 5,
    VALUE = 6,
    TOO_FEW = 7,
    TOO_MANY = 8,
    MAX_SPEED = 3000
};

/* The payloads of a SEND, with room to notice one too many. */
enum { ID, PRIORITY, HOST, NAME, VERB, PATH, TEXT, PAYLOADS = TEXT + 2 };

typedef struct {
    int fd;
    int64_t speed, last_id;
    time_t last_sonar;
} fan;

static void send_packet(const fan *f, unsigned type, unsigned argument, const m2m_slice *payloads,
                        size_t count) {
    uint8_t out[M2M_MMP_MAX_PACKET];
    m2m_mmp_builder builder = m2m_mmp_begin(out, sizeof out, type, argument);
    for (size_t i = 0; i < count; i++) {
        m2m_mmp_add(&builder, payloads[i]);
    }
    size_t size = m2m_mmp_finish(&builder);
    if (size <= sizeof out) {
        send(f->fd, out, size, MSG_NOSIGNAL);
    }
}

/* Answers `get` with a `value` message, and `describe` with a `leaf`. */
static void report(fan *f, const m2m_slice *request, bool describes) {
    uint8_t id[M2M_NUMBER_MAX_TEXT];
    uint8_t digits[M2M_NUMBER_MAX_TEXT];
    m2m_slice speed = {digits, m2m_format_integer(digits, f->speed)};
    m2m_slice payloads[] = {{id, m2m_format_integer(id, ++f->last_id)},
                            request[PRIORITY],
                            request[HOST],
                            request[NAME],
                            describes ? M2M_LITERAL("leaf") : M2M_LITERAL("value"),
                            M2M_LITERAL("speed"),
                            describes ? M2M_LITERAL("u16") : speed,
                            M2M_LITERAL("rw"),
                            M2M_LITERAL("rpm")};
    send_packet(f, M2M_MMP_SEND, DIRECT, payloads, describes ? TEXT + 3 : TEXT + 1);
}

/* Returns the outcome. */
static unsigned obey(fan *f, const m2m_slice *request, size_t count) {
    bool sets = m2m_slice_equals(request[VERB], M2M_LITERAL("set"));
    bool describes = m2m_slice_equals(request[VERB], M2M_LITERAL("describe"));
    size_t wanted = (sets ? TEXT : PATH) + 1;
    if (!sets && !describes && !m2m_slice_equals(request[VERB], M2M_LITERAL("get"))) {
        return ENDPOINT;
    }
    if (count != wanted) {
        return count < wanted ? TOO_FEW : TOO_MANY;
    }
    if (!m2m_slice_equals(request[PATH], M2M_LITERAL("speed")) && (sets || request[PATH].size)) {
        return ENDPOINT;
    }
    int64_t speed = f->speed;
    if (!sets) {
        report(f, request, describes);
    } else if (m2m_parse_integer(request[TEXT], &speed) || speed < 0 || speed > MAX_SPEED) {
        return VALUE;
    }
    f->speed = speed;
    return SUCCESS;
}

static void handle(fan *f, m2m_slice bytes) {
    m2m_mmp_packet packet;
    m2m_fault fault;
    if (m2m_mmp_parse(bytes, &packet, &fault) || m2m_mmp_check(&packet, M2M_MMP_TO_CLIENT, 2)) {
        return;
    }
    if (packet.type == M2M_MMP_SONAR && time(NULL) != f->last_sonar) {
        f->last_sonar = time(NULL);
        send_packet(f, M2M_MMP_SONAR, 0, NULL, 0);
    } else if (packet.type == M2M_MMP_SEND) {
        m2m_slice request[PAYLOADS] = {0};
        size_t count = 0;
        while (count < PAYLOADS && m2m_mmp_next_payload(&packet.payloads, &request[count])) {
            count++;
        }
        send_packet(f, M2M_MMP_APPLICATION, obey(f, request, count), &request[ID], 1);
    }
}

static void serve(fan *f) {
    uint8_t input[2 * M2M_MMP_MAX_PACKET];
    m2m_mmp_scanner scanner = {.max_packet = M2M_MMP_MAX_PACKET};
    size_t size = 0;
    for (ssize_t got; (got = read(f->fd, input + size, sizeof input - size)) > 0;) {
        m2m_status status;
        size += (size_t)got;
        do {
            m2m_slice packet;
            size_t used;
            status = m2m_mmp_scan(&scanner, (m2m_slice){input, size}, &packet, &used);
            if (status == M2M_OK) {
                handle(f, packet);
            }
            size -= used;
            memmove(input, input + used, size);
        } while (status != M2M_SHORT);
    }
}

int main(int argc, char **argv) {
    struct sockaddr_un broker = {.sun_family = AF_UNIX};
    if (argc != 2 || strlen(argv[1]) >= sizeof broker.sun_path) {
        (void)fputs("usage: fan SOCKET_PATH\n", stderr);
        return 2;
    }
    memcpy(broker.sun_path, argv[1], strlen(argv[1]) + 1);
    fan f = {.fd = socket(AF_UNIX, SOCK_STREAM, 0), .speed = 1200};
    if (connect(f.fd, (struct sockaddr *)&broker, sizeof broker) != 0) {
        perror(argv[1]);
        return 1;
    }
    m2m_slice identity[] = {M2M_LITERAL(""), M2M_LITERAL("1"), M2M_LITERAL("device"),
                            M2M_LITERAL("fan")};
    send_packet(&f, M2M_MMP_INIT, 1, identity, sizeof identity / sizeof *identity);
    serve(&f);
    return 0;
}
