/* Registers to numbers and back. */
#include "field.h"

#include "../shared/ieee.h"
#include "../shared/number.h"

static m2m_modbus_decimal to_decimal(double value, m2m_precision precision) {
    m2m_decimal shortest = m2m_shortest_decimal(value, precision);
    int64_t digits = (int64_t)shortest.digits;
    return (m2m_modbus_decimal){value < 0 ? -digits : digits, shortest.exponent};
}

/* The nearest double. Returns false near the limits of doubles. */
static bool to_real(m2m_modbus_decimal value, double *real) {
    if (value.exponent < -M2M_NUMBER_MAX_TENS || value.exponent > M2M_NUMBER_MAX_TENS) {
        return false;
    }
    uint64_t digits = (uint64_t)value.digits;
    *real = value.digits < 0 ? -m2m_make_real(0 - digits, value.exponent)
                             : m2m_make_real(digits, value.exponent);
    return true;
}

/* Lowers the exponent to at most that. Returns false if the digits overflow. */
static bool lower_exponent(m2m_modbus_decimal *value, int exponent) {
    for (; value->exponent > exponent; value->exponent--) {
        if (__builtin_mul_overflow(value->digits, 10, &value->digits)) {
            return false;
        }
    }
    return true;
}

/* Returns false if the digits overflow. */
static bool apply_scale(const m2m_modbus_field *field, m2m_modbus_decimal *value) {
    m2m_modbus_decimal offset = field->exact_offset;
    value->exponent += field->exact_scale.exponent;
    if (__builtin_mul_overflow(value->digits, field->exact_scale.digits, &value->digits)) {
        return false;
    }
    return !offset.digits ||
           (lower_exponent(value, offset.exponent) && lower_exponent(&offset, value->exponent) &&
            !__builtin_add_overflow(value->digits, offset.digits, &value->digits));
}

void m2m_modbus_set_scale(m2m_modbus_field *field, double scale, double offset) {
    field->is_scaled = scale != 1 || offset != 0;
    field->scale = scale;
    field->offset = offset;
    field->exact_scale = to_decimal(scale, M2M_FLOAT64);
    field->exact_offset = to_decimal(offset, M2M_FLOAT64);
}

bool m2m_modbus_is_whole(const m2m_modbus_field *field) {
    return field->kind != M2M_MODBUS_FLOAT && field->exact_scale.exponent >= 0 &&
           field->exact_offset.exponent >= 0;
}

/* Where the byte of that rank lies, the most significant being 0. */
static size_t place_of(const m2m_modbus_field *field, size_t rank) {
    size_t word = field->order & M2M_MODBUS_SWAP_WORDS ? field->words - 1U - rank / 2 : rank / 2;
    return 2 * word + (field->order & M2M_MODBUS_SWAP_BYTES ? 1 - rank % 2 : rank % 2);
}

uint64_t m2m_modbus_get_bits(const m2m_modbus_field *field, const uint8_t *registers) {
    uint64_t bits = 0;
    for (size_t rank = 0; rank < (size_t)field->words * 2; rank++) {
        bits = bits << 8 | registers[place_of(field, rank)];
    }
    return bits;
}

void m2m_modbus_put_bits(const m2m_modbus_field *field, uint64_t bits, uint8_t *registers) {
    for (size_t rank = (size_t)field->words * 2; rank > 0; rank--, bits >>= 8) {
        registers[place_of(field, rank - 1)] = (uint8_t)bits;
    }
}

static double decode_float(const m2m_modbus_field *field, uint64_t bits) {
    bool is_single = field->words == 2;
    double raw = is_single ? (double)m2m_bits_float((uint32_t)bits) : m2m_bits_double(bits);
    if (!field->is_scaled && (!is_single || raw == 0)) {
        return raw;
    }
    if (m2m_is_finite(raw)) {
        m2m_modbus_decimal exact = to_decimal(raw, is_single ? M2M_FLOAT32 : M2M_FLOAT64);
        double real;
        if ((!field->is_scaled || apply_scale(field, &exact)) && to_real(exact, &real)) {
            return real;
        }
    }
    return field->is_scaled ? raw * field->scale + field->offset : raw;
}

/* The bits that a value of the field has. */
static uint64_t mask_of(const m2m_modbus_field *field) {
    return UINT64_MAX >> (64 - 16 * field->words);
}

bool m2m_modbus_decode(const m2m_modbus_field *field, uint64_t bits, m2m_modbus_number *value) {
    value->is_integer = m2m_modbus_is_whole(field);
    if (field->kind == M2M_MODBUS_FLOAT) {
        value->real = decode_float(field, bits);
        return true;
    }
    bool is_negative = field->kind == M2M_MODBUS_SIGNED && bits > mask_of(field) / 2;
    int64_t raw = (int64_t)(is_negative ? bits | ~mask_of(field) : bits);
    m2m_modbus_decimal exact = {raw, 0};
    bool is_exact = is_negative == (raw < 0) && (!field->is_scaled || apply_scale(field, &exact));
    if (value->is_integer) {
        is_exact = is_exact && lower_exponent(&exact, 0);
        value->integer = exact.digits;
        return is_exact;
    }
    if (!is_exact || !to_real(exact, &value->real)) {
        value->real = (is_negative ? (double)raw : (double)bits) * field->scale + field->offset;
    }
    return true;
}

static bool encode_integer(const m2m_modbus_field *field, int64_t raw, uint64_t *bits) {
    uint64_t mask = mask_of(field);
    *bits = (uint64_t)raw & mask;
    if (field->kind == M2M_MODBUS_UNSIGNED) {
        return raw >= 0 && (uint64_t)raw <= mask;
    }
    return (raw < 0 ? ~(uint64_t)raw : (uint64_t)raw) <= mask / 2;
}

bool m2m_modbus_encode(const m2m_modbus_field *field, m2m_modbus_number value, uint64_t *bits) {
    if (value.is_integer && !field->is_scaled && field->kind != M2M_MODBUS_FLOAT) {
        return encode_integer(field, value.integer, bits);
    }
    double raw = value.is_integer ? (double)value.integer : value.real;
    bool was_finite = m2m_is_finite(raw);
    if (field->is_scaled) {
        raw = (raw - field->offset) / field->scale;
    }
    if (field->kind == M2M_MODBUS_FLOAT) {
        bool is_single = field->words == 2;
        *bits = is_single ? m2m_float_bits((float)raw) : m2m_double_bits(raw);
        return was_finite == m2m_is_finite(raw) && !(is_single && m2m_overflows_float(raw));
    }
    if (!(raw >= -0x1p63 && raw < 0x1p63)) {
        return false;
    }
    int64_t whole = (int64_t)raw;
    double fraction = raw - (double)whole;
    return encode_integer(field, whole + (fraction >= 0.5) - (fraction <= -0.5), bits);
}
