/* MMP packets: finding them in a stream, checking them, and building them. */
#include "mmp.h"

enum { BOTH_WAYS = M2M_MMP_TO_BROKER | M2M_MMP_TO_CLIENT, ANY_COUNT = 0xffff };

/* A row of the specification's tables. The masks have a bit for each payload, from the first. */
typedef struct {
    uint8_t type, directions, first_argument, last_argument;
    uint16_t min_count, max_count;
    uint8_t required, blank, one_required;
} rule;

static const rule rules[] = {
    {M2M_MMP_SEND, BOTH_WAYS, 1, 1, 5, ANY_COUNT, 0x1f, 0, 0},
    {M2M_MMP_APPLICATION, BOTH_WAYS, 1, 10, 1, 1, 0x01, 0, 0},
    {M2M_MMP_SEND, M2M_MMP_TO_BROKER, 2, 2, 5, ANY_COUNT, 0x11, 0, 0},
    {M2M_MMP_SEND, M2M_MMP_TO_CLIENT, 2, 2, 5, ANY_COUNT, 0x1f, 0, 0},
    {M2M_MMP_INIT, M2M_MMP_TO_BROKER, 1, 1, 4, 4, 0x0e, 0, 0},
    {M2M_MMP_INIT, M2M_MMP_TO_CLIENT, 1, 1, 4, 4, 0, 0, 0},
    {M2M_MMP_INVALID, BOTH_WAYS, 1, 9, 0, 1, 0, 0, 0},
    {M2M_MMP_CONTERM, M2M_MMP_TO_BROKER, 1, 2, 0, 0, 0, 0, 0},
    {M2M_MMP_CONTERM, M2M_MMP_TO_CLIENT, 1, 3, 0, 0, 0, 0, 0},
    {M2M_MMP_SONAR, BOTH_WAYS, 0, 0, 0, 0, 0, 0, 0},
    {M2M_MMP_QUERY, M2M_MMP_TO_BROKER, 1, 1, 3, 3, 0, 0x07, 0},
    {M2M_MMP_QUERY, M2M_MMP_TO_BROKER, 2, 2, 3, 3, 0, 0, 0x06},
    {M2M_MMP_QUERY, M2M_MMP_TO_CLIENT, 1, 1, 3, 3, 0x01, 0, 0},
    {M2M_MMP_QUERY, M2M_MMP_TO_CLIENT, 2, 2, 3, 3, 0x07, 0, 0},
    {M2M_MMP_QUERY, M2M_MMP_TO_CLIENT, 3, 3, 3, 3, 0, 0, 0},
};

/* The size up to and including the first packet end at or after `from`, or 0. */
static size_t through_packet_end(m2m_slice input, size_t from) {
    const uint8_t *end = from < input.size
                             ? memchr(input.bytes + from, M2M_MMP_PACKET_END, input.size - from)
                             : NULL;
    return end ? (size_t)(end - input.bytes) + 1 : 0;
}

m2m_status m2m_mmp_scan(m2m_mmp_scanner *scanner, m2m_slice input, m2m_slice *packet,
                        size_t *size) {
    size_t start = 0;
    if (scanner->skipping) {
        start = through_packet_end(input, 0);
        scanner->skipping = !start;
        start = start ? start : input.size;
    }
    size_t end = through_packet_end(input, start + scanner->scanned);
    size_t least_size = end ? end - start : input.size - start + 1;
    scanner->scanned = 0;
    if (least_size > scanner->max_packet) {
        scanner->skipping = !end;
        *size = end ? end : input.size;
        return M2M_LIMIT;
    }
    if (!end) {
        scanner->scanned = input.size - start;
        *size = start;
        return M2M_SHORT;
    }
    *packet = (m2m_slice){input.bytes + start, end - start};
    *size = end;
    return M2M_OK;
}

static m2m_mmp_flaw flawed(m2m_fault *fault, m2m_mmp_flaw flaw, const char *reason, size_t offset) {
    *fault = (m2m_fault){reason, offset};
    return flaw;
}

m2m_mmp_flaw m2m_mmp_parse(m2m_slice input, m2m_mmp_packet *packet, m2m_fault *fault) {
    const uint8_t *bytes = input.bytes;
    size_t end = input.size - 1;
    *packet = (m2m_mmp_packet){bytes[0], 0, {bytes, 0}};
    if (packet->type < M2M_MMP_INIT || packet->type > M2M_MMP_QUERY) {
        return flawed(fault, M2M_MMP_BAD_TYPE, "unknown message type", 0);
    }
    if (end < M2M_MMP_HEAD) {
        return flawed(fault, M2M_MMP_BAD_ARGUMENT, "packet ends inside its header", end);
    }
    packet->argument = (unsigned)bytes[1] << 8 | bytes[2];
    packet->payloads = (m2m_slice){bytes + M2M_MMP_HEAD, end - M2M_MMP_HEAD};
    if (packet->payloads.size && bytes[end - 1] != M2M_MMP_PAYLOAD_END) {
        return flawed(fault, M2M_MMP_BAD_PAYLOAD, "last payload has no terminator", end);
    }
    return M2M_MMP_VALID;
}

static const rule *rule_for(const m2m_mmp_packet *packet, m2m_mmp_direction direction) {
    for (const rule *row = rules; row < rules + sizeof rules / sizeof *rules; row++) {
        if (row->type == packet->type && (row->directions & direction) &&
            packet->argument >= row->first_argument && packet->argument <= row->last_argument) {
            return row;
        }
    }
    return NULL;
}

m2m_mmp_flaw m2m_mmp_check(const m2m_mmp_packet *packet, m2m_mmp_direction direction, int version) {
    const rule *row = rule_for(packet, direction);
    if (!row) {
        return M2M_MMP_BAD_ARGUMENT;
    }
    unsigned count = 0;
    unsigned filled = 0;
    m2m_slice rest = packet->payloads;
    /* No rule looks past the eighth payload. */
    for (m2m_slice payload; count < 8 && m2m_mmp_next_payload(&rest, &payload); count++) {
        filled |= (unsigned)(payload.size > 0) << count;
    }
    if (count < row->min_count ||
        count > (version == 1 && row->max_count == ANY_COUNT ? row->min_count : row->max_count)) {
        return M2M_MMP_BAD_PAYLOAD_COUNT;
    }
    bool right = (filled & row->required) == row->required && !(filled & row->blank) &&
                 (!row->one_required || (filled & row->one_required));
    return right ? M2M_MMP_VALID : M2M_MMP_BAD_PAYLOAD;
}

static bool is_lone_nul(m2m_slice payload) {
    return payload.size == 1 && payload.bytes[0] == 0;
}

bool m2m_mmp_next_payload(m2m_slice *payloads, m2m_slice *payload) {
    const uint8_t *end = memchr(payloads->bytes, M2M_MMP_PAYLOAD_END, payloads->size);
    if (!end) {
        return false;
    }
    *payload = (m2m_slice){payloads->bytes, (size_t)(end - payloads->bytes)};
    *payloads = (m2m_slice){end + 1, payloads->size - payload->size - 1};
    payload->size -= is_lone_nul(*payload);
    return true;
}

bool m2m_mmp_can_carry(m2m_slice payload) {
    for (size_t i = 0; i < payload.size; i++) {
        if (payload.bytes[i] >= M2M_MMP_PAYLOAD_END) {
            return false;
        }
    }
    return !is_lone_nul(payload);
}

m2m_mmp_builder m2m_mmp_begin(uint8_t *out, size_t capacity, unsigned type, unsigned argument) {
    out[0] = (uint8_t)type;
    m2m_put_number(out + 1, 2, argument);
    return (m2m_mmp_builder){out, capacity, M2M_MMP_HEAD};
}

void m2m_mmp_add(m2m_mmp_builder *builder, m2m_slice payload) {
    m2m_slice sent = payload.size ? payload : M2M_LITERAL("\0");
    if (builder->size + sent.size < builder->capacity) {
        *m2m_put_slice(builder->out + builder->size, sent) = M2M_MMP_PAYLOAD_END;
    }
    builder->size += sent.size + 1;
}

void m2m_mmp_add_run(m2m_mmp_builder *builder, m2m_slice payloads) {
    for (m2m_slice payload; m2m_mmp_next_payload(&payloads, &payload);) {
        m2m_mmp_add(builder, payload);
    }
}

size_t m2m_mmp_finish(m2m_mmp_builder *builder) {
    if (builder->size < builder->capacity) {
        builder->out[builder->size] = M2M_MMP_PACKET_END;
    }
    return builder->size + 1;
}
