/* Modbus frames, a server's image, and registers as numbers. */
#include "core/modbus/field.h"
#include "core/modbus/image.h"
#include "core/shared/ieee.h"
#include "fuzz.h"

static m2m_slice part_of(m2m_slice input, const m2m_modbus_frame *frame) {
    CHECK(frame->start < frame->end && frame->end <= input.size);
    CHECK(frame->pdu.size >= 1 && frame->pdu.size <= M2M_MODBUS_MAX_PDU);
    return (m2m_slice){input.bytes + frame->start, frame->end - frame->start};
}

static void check_tcp(m2m_slice input) {
    uint8_t out[M2M_MODBUS_MAX_FRAME];
    m2m_modbus_frame frame;
    m2m_fault fault;
    if (m2m_modbus_scan_tcp(input, &frame, &fault)) {
        CHECK(fault.reason && fault.offset <= input.size);
        return;
    }
    size_t size = m2m_modbus_build_tcp(out, frame.transaction, frame.device, frame.pdu);
    CHECK(m2m_slice_equals((m2m_slice){out, size}, part_of(input, &frame)));
    CHECK(m2m_modbus_scan_tcp((m2m_slice){out, size - 1}, &frame, &fault) == M2M_SHORT);
}

static void check_found(m2m_slice input, const m2m_modbus_frame *frame) {
    uint8_t out[M2M_MODBUS_MAX_FRAME];
    m2m_slice found = part_of(input, frame);
    size_t size = m2m_modbus_build_rtu(out, frame->device, frame->pdu);
    CHECK(m2m_slice_equals((m2m_slice){out, size}, found));
}

static void check_rtu(fuzz_input input) {
    m2m_modbus_frame frame;
    if (m2m_modbus_find_rtu(input.bytes, input.options & 1, &frame)) {
        check_found(input.bytes, &frame);
    }
    if (m2m_modbus_find_rtu_answer(input.bytes, input.options & 1, 17, 3, &frame)) {
        check_found(input.bytes, &frame);
    }
    uint8_t *line = malloc(input.bytes.size + 8);
    CHECK(line);
    m2m_modbus_build_rtu(m2m_put_slice(line, input.bytes), 17, M2M_LITERAL("\6\0\1\0\2"));
    m2m_slice whole = {line, input.bytes.size + 8};
    CHECK(m2m_modbus_find_rtu(whole, true, &frame) && frame.start <= input.bytes.size);
    CHECK(m2m_modbus_find_rtu_answer(whole, true, 17, 6, &frame));
    free(line);
}

static void check_image(fuzz_input input) {
    enum { FIRST = 2, COUNT = 2100 };
    uint8_t out[M2M_MODBUS_MAX_PDU];
    uint8_t states[COUNT] = {0};
    uint8_t registers[2 * COUNT] = {0};
    m2m_modbus_image image = {FIRST, COUNT, states, registers};
    if (!input.bytes.size || input.bytes.bytes[0] < 1 || input.bytes.bytes[0] > 4) {
        return;
    }
    memset(states, M2M_MODBUS_HELD, COUNT);
    m2m_modbus_hold(&image, FIRST + input.options, 1, NULL);
    size_t size = m2m_modbus_answer_read(&image, input.bytes, out);
    CHECK(!size || size == (out[0] & M2M_MODBUS_EXCEPTION ? 2U : 2U + out[1]));
}

static double real_at(m2m_slice input, size_t offset, double otherwise) {
    m2m_cursor cursor = m2m_cursor_at(input, offset);
    uint64_t bits;
    bool is_there = m2m_cursor_number(&cursor, 8, &bits) == M2M_OK;
    double value = m2m_bits_double(bits);
    return is_there && m2m_is_finite(value) && value != 0 ? value : otherwise;
}

static void check_field(fuzz_input input) {
    m2m_modbus_field field = {.kind = (m2m_modbus_kind)(input.cuts % 3),
                              .words = (uint8_t)(1 << input.options % 3),
                              .order = input.options / 3 % 4};
    if (input.bytes.size < 8 || (field.kind == M2M_MODBUS_FLOAT && field.words == 1)) {
        return;
    }
    size_t size = input.bytes.size;
    m2m_modbus_set_scale(&field, real_at(input.bytes, 8, 1),
                         real_at(input.bytes, size < 16 ? size : 16, 0));
    uint8_t registers[8];
    uint64_t bits = m2m_modbus_get_bits(&field, input.bytes.bytes);
    m2m_modbus_put_bits(&field, bits, registers);
    CHECK(memcmp(registers, input.bytes.bytes, 2 * (size_t)field.words) == 0);
    m2m_modbus_number value = {0};
    uint64_t again = 0;
    bool returns =
        m2m_modbus_decode(&field, bits, &value) && m2m_modbus_encode(&field, value, &again);
    bool is_past_integers = field.kind == M2M_MODBUS_UNSIGNED && bits >> 63;
    if (!field.is_scaled && !is_past_integers && (value.is_integer || m2m_is_finite(value.real))) {
        CHECK(returns && again == bits);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    fuzz_input input = read_input(data, size);
    check_tcp(input.bytes);
    check_rtu(input);
    check_image(input);
    check_field(input);
    return 0;
}
