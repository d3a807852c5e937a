/* Takes a MarathonTP frame apart. */
#include "../shared/crc16.h"
#include "marathon.h"

void m2m_marathon_init_cipher(m2m_xtea *cipher, m2m_slice password) {
    uint8_t key[M2M_XTEA_KEY];
    memset(key, ' ', sizeof key);
    m2m_put_slice(key, password);
    m2m_xtea_init(cipher, key);
}

static m2m_status cut_short(m2m_cursor *in) {
    in->at = in->end;
    return m2m_cursor_fail(in, M2M_SHORT, "frame is cut short");
}

static bool is_digit(uint8_t byte) {
    return byte >= '0' && byte <= '9';
}

/* Each byte of the input must equal the byte at its place in `one` or in `other`. */
static m2m_status expect(m2m_cursor *in, const char *one, const char *other, const char *reason) {
    for (; *one; one++, other++, in->at++) {
        if (in->at == in->end) {
            return cut_short(in);
        }
        if (*in->at != (uint8_t)*one && *in->at != (uint8_t)*other) {
            return m2m_cursor_fail(in, M2M_MALFORMED, reason);
        }
    }
    return M2M_OK;
}

/* Up to 5 digits, which must be followed by a colon or by `end`. */
static m2m_status read_number(m2m_cursor *in, unsigned max, uint8_t end, unsigned *number,
                              const char *reason) {
    const uint8_t *start = in->at;
    for (*number = 0; in->at < in->end && in->at - start < 5 && is_digit(*in->at); in->at++) {
        *number = *number * 10 + (unsigned)(*in->at - '0');
    }
    if (in->at == in->end) {
        return cut_short(in);
    }
    if (in->at == start || *number > max || (*in->at != ':' && *in->at != end)) {
        in->at = start;
        return m2m_cursor_fail(in, M2M_MALFORMED, reason);
    }
    return M2M_OK;
}

m2m_status m2m_marathon_read_head(m2m_cursor *in, m2m_marathon_head *head) {
    const uint8_t *start = in->at;
    unsigned tns = 0;
    unsigned command = 0;
    m2m_status status = expect(in, "{", "{", "frame does not start with a brace");
    status = status ? status : expect(in, "1.0:", "1.1:", "version is neither 1.0 nor 1.1");
    status = status ? status : expect(in, "R:", "A:", "kind is neither R nor A");
    status = status ? status : read_number(in, UINT16_MAX, ':', &tns, "bad transaction number");
    if (status) {
        return status;
    }
    in->at++;
    status = read_number(in, UINT8_MAX, '}', &command, "bad command number");
    *head = (m2m_marathon_head){start[3] == '1', start[5], (uint16_t)tns, (uint8_t)command, false};
    return status;
}

static bool is_line_end(m2m_slice text) {
    return m2m_slice_equals(text, M2M_LITERAL("\n")) || m2m_slice_equals(text, M2M_LITERAL("\r")) ||
           m2m_slice_equals(text, M2M_LITERAL("\r\n"));
}

static const uint8_t *find_brace(const uint8_t *at, const uint8_t *end) {
    while (at < end && *at != '{' && *at != '}') {
        at++;
    }
    return at;
}

static m2m_slice whole(const m2m_cursor *in) {
    return (m2m_slice){in->start, (size_t)(in->end - in->start)};
}

static m2m_status parse_clear(m2m_cursor *in, m2m_marathon_frame *frame) {
    const uint8_t *payload = in->at + 1;
    in->at = find_brace(in->at, in->end);
    if (in->at == in->end) {
        return cut_short(in);
    }
    if (*in->at == '{') {
        return m2m_cursor_fail(in, M2M_MALFORMED, "opening brace inside a frame");
    }
    if (in->at >= payload) {
        frame->payload = (m2m_slice){payload, (size_t)(in->at - payload)};
    }
    in->at++;
    m2m_slice tail = {in->at, m2m_cursor_left(in)};
    frame->head.crc = tail.size == 2 && m2m_crc16(0, whole(in)) == 0;
    if (frame->head.crc || tail.size == 0 || is_line_end(tail)) {
        return M2M_OK;
    }
    if (tail.size == 1) {
        return cut_short(in);
    }
    return m2m_cursor_fail(in, M2M_MALFORMED,
                           tail.size == 2 ? "wrong CRC" : "bytes after the frame's end");
}

/* Ciphertext can hold braces, so the frame's end is found from the input's end. */
static m2m_status parse_encrypted(m2m_cursor *in, const m2m_xtea *cipher, uint8_t *scratch,
                                  m2m_marathon_frame *frame) {
    m2m_cursor as_clear = *in;
    bool has_fields = *in->at == ':';
    in->at += has_fields;
    size_t left = m2m_cursor_left(in);
    bool is_closed = left >= 3 && in->end[-3] == '}' && (has_fields || left == 3);
    bool has_crc = is_closed && m2m_crc16(0, whole(in)) == 0;
    if (!is_closed || (!has_crc && left % M2M_XTEA_BLOCK != 3)) {
        return parse_clear(&as_clear, frame) == M2M_OK
                   ? m2m_cursor_fail(in, M2M_MALFORMED, M2M_MARATHON_NOT_ENCRYPTED)
                   : cut_short(in);
    }
    if (!has_crc) {
        in->at = in->end - 2;
        return m2m_cursor_fail(in, M2M_MALFORMED, "wrong CRC");
    }
    frame->head.crc = true;
    m2m_slice sent = {in->at, left - 3};
    const char *problem =
        has_fields ? m2m_marathon_decrypt(sent, cipher, scratch, &frame->payload) : NULL;
    return problem ? m2m_cursor_fail(in, M2M_MALFORMED, problem) : M2M_OK;
}

m2m_status m2m_marathon_parse(m2m_slice input, const m2m_xtea *cipher,
                              uint8_t scratch[M2M_MARATHON_MAX_FRAME], m2m_marathon_frame *frame,
                              m2m_fault *fault) {
    if (input.size > M2M_MARATHON_MAX_FRAME) {
        return m2m_fail(fault, M2M_LIMIT, "frame is too long", M2M_MARATHON_MAX_FRAME);
    }
    m2m_cursor in = m2m_cursor_at(input, 0);
    frame->payload = (m2m_slice){NULL, 0};
    m2m_status status = m2m_marathon_read_head(&in, &frame->head);
    if (!status) {
        status = m2m_marathon_encrypts(cipher, &frame->head)
                     ? parse_encrypted(&in, cipher, scratch, frame)
                     : parse_clear(&in, frame);
    }
    *fault = in.fault;
    return status;
}

bool m2m_marathon_next_field(m2m_slice *payload, m2m_slice *field) {
    if (!payload->bytes) {
        return false;
    }
    size_t size = 0;
    while (size < payload->size && payload->bytes[size] != ':') {
        size++;
    }
    *field = (m2m_slice){payload->bytes, size};
    *payload = size < payload->size
                   ? (m2m_slice){payload->bytes + size + 1, payload->size - size - 1}
                   : (m2m_slice){NULL, 0};
    return true;
}
