/* The part of a MarathonTP server that needs no handler. */
#include "marathon_responder.h"

#include "../shared/number.h"

enum {
    INDEX_IDENTIFIER = 2,
    INDEX_SECURITY = 3,
    INDEX_SENT = 10,
    INDEX_PER_SECOND = 14,
    MAX_COUNTER_TEXT = 8 + M2M_NUMBER_MAX_TEXT,
    FAILURE_SIZE = 8 /* a colon and 2:Nil:0 */
};

typedef struct {
    uint32_t index;
    m2m_buffer element;
} entry;

static entry *find(const m2m_marathon_responder *responder, int32_t index, size_t *offset) {
    return m2m_buffer_find(&responder->entries, sizeof(entry), (uint32_t)index, offset);
}

bool m2m_marathon_hold(m2m_marathon_responder *responder, uint16_t index, m2m_slice element) {
    size_t offset;
    entry *held = find(responder, index, &offset);
    if (!held) {
        held = m2m_buffer_insert(&responder->entries, &responder->allocator, offset, sizeof *held);
        if (!held) {
            return false;
        }
        *held = (entry){.index = index};
    }
    held->element.size = 0;
    return !element.size || m2m_buffer_append(&held->element, &responder->allocator, element);
}

void m2m_marathon_tick(m2m_marathon_responder *responder, uint64_t second) {
    m2m_marathon_counters *counters = &responder->counters;
    if (second != counters->second) {
        bool follows = second == counters->second + 1;
        counters->sent_in_last_second = follows ? counters->sent - counters->sent_before_second : 0;
        counters->sent_before_second = counters->sent;
        counters->second = second;
    }
}

static m2m_slice counter_element(const m2m_marathon_counters *counters, int32_t index,
                                 uint8_t text[MAX_COUNTER_TEXT]) {
    const uint64_t totals[] = {counters->sent, counters->received, counters->failed,
                               counters->retried};
    uint64_t rate = counters->sent_in_last_second;
    bool is_rate = index == INDEX_PER_SECOND;
    uint64_t value =
        is_rate ? (rate < UINT16_MAX ? rate : UINT16_MAX) : totals[index - INDEX_SENT] & INT32_MAX;
    uint8_t *at = m2m_put_slice(text, is_rate ? M2M_LITERAL("0:USh:") : M2M_LITERAL("0:In:"));
    at += m2m_format_integer(at, (int64_t)value);
    return (m2m_slice){text, (size_t)(at - text)};
}

static m2m_slice element_at(const m2m_marathon_responder *responder, int32_t index,
                            uint8_t scratch[MAX_COUNTER_TEXT]) {
    if (index == M2M_MARATHON_OUT_OF_RANGE) {
        return M2M_LITERAL("3:Nil:0");
    }
    if (index >= INDEX_SENT && index <= INDEX_PER_SECOND) {
        return counter_element(&responder->counters, index, scratch);
    }
    size_t offset;
    const entry *held = find(responder, index, &offset);
    if (!held) {
        return M2M_LITERAL("1:Nil:0");
    }
    return held->element.size ? (m2m_slice){held->element.bytes, held->element.size}
                              : M2M_LITERAL("2:Nil:0");
}

static const char *check_head(const m2m_marathon_head *head) {
    if (head->kind != 'R') {
        return "an answer was sent to a server";
    }
    if (head->command < M2M_MARATHON_READ || head->command > M2M_MARATHON_DISCOVER) {
        return "unknown command";
    }
    if (head->command == M2M_MARATHON_DISCOVER && !head->minor_version) {
        return "discovery needs version 1.1";
    }
    return NULL;
}

static const char *add_element(m2m_marathon_request *request, m2m_slice field, m2m_slice *rest) {
    if (request->count == M2M_MARATHON_MAX_ELEMENTS) {
        return "more than 10 elements";
    }
    int64_t index = 0;
    m2m_status status = m2m_parse_integer(field, &index);
    if (status == M2M_MALFORMED) {
        return "an index is not a whole number";
    }
    /* Discovery is never encrypted, so it must not reach other indexes. */
    if (request->head.command == M2M_MARATHON_DISCOVER && index != INDEX_IDENTIFIER &&
        index != INDEX_SECURITY) {
        return "discovery asks for indexes 2 and 3 only";
    }
    bool in_range = !status && index >= 0 && index <= UINT16_MAX;
    request->indexes[request->count] = in_range ? (int32_t)index : M2M_MARATHON_OUT_OF_RANGE;
    m2m_slice *text = &request->texts[request->count++];
    *text = (m2m_slice){NULL, 0};
    if (request->head.command == M2M_MARATHON_WRITE && !m2m_marathon_next_field(rest, text)) {
        return "an index has no value";
    }
    return NULL;
}

static m2m_status parse_request(const m2m_marathon_responder *responder, m2m_slice input,
                                uint8_t *scratch, m2m_marathon_request *request, m2m_fault *fault) {
    m2m_marathon_frame frame;
    m2m_status status = m2m_marathon_parse(input, responder->cipher, scratch, &frame, fault);
    if (status) {
        return status;
    }
    request->head = frame.head;
    request->count = 0;
    const char *reason =
        responder->requires_crc && !frame.head.crc ? "it has no CRC" : check_head(&frame.head);
    m2m_slice field;
    while (!reason && m2m_marathon_next_field(&frame.payload, &field)) {
        reason = add_element(request, field, &frame.payload);
    }
    if (!reason && !request->count) {
        reason = "no elements";
    }
    return reason ? m2m_fail(fault, M2M_MALFORMED, reason, 0) : M2M_OK;
}

m2m_status m2m_marathon_receive(m2m_marathon_responder *responder, m2m_slice input,
                                uint8_t scratch[M2M_MARATHON_MAX_FRAME],
                                m2m_marathon_request *request, m2m_fault *fault) {
    m2m_status status = parse_request(responder, input, scratch, request, fault);
    responder->counters.received++;
    responder->counters.failed += status != M2M_OK;
    return status;
}

size_t m2m_marathon_answer(m2m_marathon_responder *responder, const m2m_marathon_request *request,
                           uint8_t *out) {
    m2m_marathon_head head = request->head;
    head.kind = 'A';
    m2m_marathon_builder builder = m2m_marathon_begin(out, &head, responder->cipher);
    for (size_t i = 0; i < request->count; i++) {
        uint8_t scratch[MAX_COUNTER_TEXT];
        m2m_slice element = request->texts[i].bytes
                                ? request->texts[i]
                                : element_at(responder, request->indexes[i], scratch);
        /* Keep room for each later element to fail in. */
        size_t needed = 1 + element.size + (request->count - 1 - i) * FAILURE_SIZE;
        bool fits = m2m_marathon_size_with(&builder, needed) <= responder->max_frame;
        m2m_marathon_add(&builder, fits ? element : M2M_LITERAL("2:Nil:0"));
    }
    responder->counters.sent++;
    return m2m_marathon_finish(&builder);
}

size_t m2m_marathon_try_answer(m2m_marathon_responder *responder, m2m_slice input, uint8_t *out) {
    m2m_marathon_request request;
    m2m_fault fault;
    /* `out` can be the scratch space: a read keeps nothing of its payload but the indexes. */
    if (parse_request(responder, input, out, &request, &fault) != M2M_OK ||
        request.head.command == M2M_MARATHON_WRITE) {
        return 0;
    }
    for (size_t i = 0; i < request.count; i++) {
        size_t offset;
        const entry *held = find(responder, request.indexes[i], &offset);
        if (held && !held->element.size) {
            return 0;
        }
        if (held) {
            request.texts[i] = (m2m_slice){held->element.bytes, held->element.size};
        }
    }
    responder->counters.received++;
    return m2m_marathon_answer(responder, &request, out);
}

void m2m_marathon_responder_free(m2m_marathon_responder *responder) {
    entry *entries = (entry *)(void *)responder->entries.bytes;
    for (size_t i = 0; i < responder->entries.size / sizeof *entries; i++) {
        m2m_buffer_free(&entries[i].element, &responder->allocator);
    }
    m2m_buffer_free(&responder->entries, &responder->allocator);
}
