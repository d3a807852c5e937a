/* Modbus frames, as "Modbus over Serial Line" 1.02 and the TCP implementation guide have them. */
#include "frame.h"

#include "../shared/crc16.h"

enum { TCP_HEADER = 7, RTU_OVERHEAD = 3, MAX_RTU = M2M_MODBUS_MAX_PDU + RTU_OVERHEAD };

/* A PDU has `head` bytes. If it `is_counted`, the last of those says how many more follow. */
typedef struct {
    uint8_t head;
    bool is_counted;
} pdu_length;

/* By function: that of the request, then of the answer. A head of 0 is an unknown length. */
static const pdu_length lengths[][2] = {
    [1] = {{5, false}, {2, true}},   [2] = {{5, false}, {2, true}},
    [3] = {{5, false}, {2, true}},   [4] = {{5, false}, {2, true}},
    [5] = {{5, false}, {5, false}},  [6] = {{5, false}, {5, false}},
    [7] = {{1, false}, {2, false}},  [11] = {{1, false}, {5, false}},
    [12] = {{1, false}, {2, true}},  [15] = {{6, true}, {5, false}},
    [16] = {{6, true}, {5, false}},  [17] = {{1, false}, {2, true}},
    [20] = {{2, true}, {2, true}},   [21] = {{2, true}, {2, true}},
    [22] = {{7, false}, {7, false}}, [23] = {{10, true}, {2, true}},
    [24] = {{3, false}, {3, true}}};

size_t m2m_modbus_build_tcp(uint8_t *out, uint16_t transaction, uint8_t device, m2m_slice pdu) {
    m2m_put_number(out, 4, (uint64_t)transaction << 16);
    m2m_put_number(out + 4, 2, pdu.size + 1);
    out[6] = device;
    m2m_put_slice(out + TCP_HEADER, pdu);
    return TCP_HEADER + pdu.size;
}

size_t m2m_modbus_build_rtu(uint8_t *out, uint8_t device, m2m_slice pdu) {
    out[0] = device;
    uint8_t *after = m2m_put_slice(out + 1, pdu);
    uint16_t crc = m2m_crc16(0xffff, (m2m_slice){out, pdu.size + 1});
    after[0] = (uint8_t)crc;
    after[1] = (uint8_t)(crc >> 8);
    return pdu.size + RTU_OVERHEAD;
}

m2m_status m2m_modbus_scan_tcp(m2m_slice input, m2m_modbus_frame *frame, m2m_fault *fault) {
    const uint8_t *bytes = input.bytes;
    if (input.size < TCP_HEADER) {
        return m2m_fail(fault, M2M_SHORT, "input is cut short", input.size);
    }
    if (bytes[2] || bytes[3]) {
        return m2m_fail(fault, M2M_MALFORMED, "the protocol id is not 0", 2);
    }
    size_t length = (size_t)bytes[4] << 8 | bytes[5];
    if (length < 2 || length > M2M_MODBUS_MAX_PDU + 1) {
        return m2m_fail(fault, M2M_MALFORMED, "the length is not from 2 to 254", 4);
    }
    size_t end = TCP_HEADER + length - 1;
    if (input.size < end) {
        return m2m_fail(fault, M2M_SHORT, "input is cut short", input.size);
    }
    *frame = (m2m_modbus_frame){.transaction = (uint16_t)(bytes[0] << 8 | bytes[1]),
                                .device = bytes[6],
                                .pdu = {bytes + TCP_HEADER, length - 1},
                                .end = end};
    return M2M_OK;
}

static pdu_length length_of(uint8_t function, bool is_answer) {
    if (function & M2M_MODBUS_EXCEPTION) {
        return (pdu_length){2, false};
    }
    return function < sizeof lengths / sizeof *lengths ? lengths[function][is_answer]
                                                       : (pdu_length){0, false};
}

/* The size of the frame that starts the input. It is over input.size if that cannot tell yet. */
static size_t rtu_size(m2m_slice input, bool is_answer, bool is_over) {
    pdu_length length = length_of(input.bytes[1], is_answer);
    if (!length.head) {
        return is_over ? input.size : input.size + 1;
    }
    bool has_count = length.is_counted && input.size > length.head;
    return RTU_OVERHEAD + (size_t)length.head + (has_count ? input.bytes[length.head] : 0U);
}

static m2m_status read_rtu(m2m_slice whole, size_t start, bool is_answer, bool is_over,
                           m2m_modbus_frame *frame) {
    m2m_slice input = {whole.bytes + start, whole.size - start};
    if (input.size <= RTU_OVERHEAD) {
        return M2M_SHORT;
    }
    uint8_t function = input.bytes[1];
    if (!(function & ~M2M_MODBUS_EXCEPTION) || (function & M2M_MODBUS_EXCEPTION && !is_answer)) {
        return M2M_MALFORMED;
    }
    size_t size = rtu_size(input, is_answer, is_over);
    if (size > MAX_RTU) {
        return M2M_MALFORMED;
    }
    if (size > input.size) {
        return M2M_SHORT;
    }
    if (m2m_crc16(0xffff, (m2m_slice){input.bytes, size})) {
        return M2M_MALFORMED;
    }
    *frame = (m2m_modbus_frame){.device = input.bytes[0],
                                .is_answer = is_answer,
                                .pdu = {input.bytes + 1, size - RTU_OVERHEAD},
                                .start = start,
                                .end = start + size};
    return M2M_OK;
}

/* A request comes first: one whose CRC ends in 0 also has a right CRC without that byte. */
bool m2m_modbus_find_rtu(m2m_slice input, bool is_over, m2m_modbus_frame *frame) {
    for (size_t start = 0; start < input.size; start++) {
        for (int is_answer = 0; is_answer < 2; is_answer++) {
            m2m_status status = read_rtu(input, start, is_answer, is_over, frame);
            if (status == M2M_OK || (status == M2M_SHORT && !is_over)) {
                return status == M2M_OK;
            }
        }
    }
    return false;
}

bool m2m_modbus_find_rtu_answer(m2m_slice input, bool is_over, uint8_t device, uint8_t function,
                                m2m_modbus_frame *frame) {
    for (size_t start = 0; start + 1 < input.size; start++) {
        bool is_expected = input.bytes[start] == device && input.bytes[start + 1] == function;
        m2m_status status = read_rtu(input, start, true, is_over && is_expected, frame);
        if (status == M2M_OK || (status == M2M_SHORT && is_expected && !is_over)) {
            return status == M2M_OK;
        }
    }
    return false;
}
