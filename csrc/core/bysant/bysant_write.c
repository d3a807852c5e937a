/* Writes Bysant tokens, each in its shortest form. */
#include "../shared/ieee.h"
#include "bysant_opcodes.h"

static size_t put_opcode(uint8_t *out, unsigned opcode) {
    *out = (uint8_t)opcode;
    return 1;
}

static inline size_t put_wide(uint8_t *out, unsigned opcode, size_t size, uint64_t bits) {
    return put_opcode(out, opcode) + m2m_put_number(out + 1, size, bits);
}

/* Returns 0 if no band reaches the value. */
static inline size_t put_banded(uint8_t *out, const band *bands, size_t count, int64_t value) {
#pragma GCC unroll 8
    for (size_t i = 0; i < count; i++) {
        const band *candidate = &bands[i];
        /* Unsigned, so that a value on the wrong side of `first` wraps out of reach. */
        uint64_t first = (uint64_t)(int64_t)candidate->first;
        uint64_t distance =
            candidate->direction > 0 ? (uint64_t)value - first : first - (uint64_t)value;
        uint64_t high = distance >> (8 * candidate->extra);
        if (high < candidate->opcodes) {
            return put_wide(out, candidate->opcode + (unsigned)high, candidate->extra, distance);
        }
    }
    return 0;
}

static size_t put_fixed(uint8_t *out, m2m_bysant_context context, uint64_t bits, bool is_value) {
    size_t size = m2m_put_number(out, fixed_width(context), bits);
    return bits == fixed_escape(context) ? size + put_opcode(out + size, is_value) : size;
}

static bool fits_int32(int64_t value) {
    return value >= INT32_MIN && value <= INT32_MAX;
}

static inline size_t put_signed(uint8_t *out, const band *bands, size_t count, int64_t value) {
    size_t size = put_banded(out, bands, count, value);
    if (size) {
        return size;
    }
    return fits_int32(value) ? put_wide(out, OP_INT32, 4, (uint64_t)value)
                             : put_wide(out, OP_INT64, 8, (uint64_t)value);
}

static size_t put_unsigned(uint8_t *out, int64_t value) {
    if (value < 0 || value > UINT32_MAX) {
        return 0;
    }
    size_t size = put_banded(out, BANDS(uis_integers), value);
    return size ? size : put_wide(out, OP_UINT32, 4, (uint64_t)value);
}

/* An integer goes into a context for floats only if it would come out equal. */
static size_t put_integer_as_real(uint8_t *out, m2m_bysant_context context, int64_t value) {
    double real = context == M2M_BYSANT_FLOAT32 ? (float)value : (double)value;
    bool exact = real < 0x1p63 && (int64_t)real == value;
    return exact ? m2m_bysant_put_real(out, context, real) : 0;
}

size_t m2m_bysant_put_null(uint8_t *out, m2m_bysant_context context) {
    return is_fixed(context) ? put_fixed(out, context, fixed_escape(context), false)
                             : put_opcode(out, OP_NULL);
}

size_t m2m_bysant_put_boolean(uint8_t *out, m2m_bysant_context context, bool value) {
    return context == M2M_BYSANT_GLOBAL ? put_opcode(out, value ? OP_TRUE : OP_FALSE) : 0;
}

size_t m2m_bysant_put_integer(uint8_t *out, m2m_bysant_context context, int64_t value) {
    switch (context) {
    case M2M_BYSANT_GLOBAL:
        return put_signed(out, BANDS(global_integers), value);
    case M2M_BYSANT_NUMBER:
        return put_signed(out, BANDS(number_integers), value);
    case M2M_BYSANT_UIS:
        return put_unsigned(out, value);
    case M2M_BYSANT_INT32:
        return fits_int32(value) ? put_fixed(out, context, (uint32_t)value, true) : 0;
    case M2M_BYSANT_FLOAT32:
    case M2M_BYSANT_FLOAT64:
        return put_integer_as_real(out, context, value);
    default:
        return 0;
    }
}

size_t m2m_bysant_put_real(uint8_t *out, m2m_bysant_context context, double value) {
    uint64_t bits = m2m_double_bits(value);
    float narrow = (float)value;
    switch (context) {
    case M2M_BYSANT_GLOBAL:
    case M2M_BYSANT_NUMBER:
        return m2m_double_bits(narrow) == bits
                   ? put_wide(out, OP_FLOAT32, 4, m2m_float_bits(narrow))
                   : put_wide(out, OP_FLOAT64, 8, bits);
    case M2M_BYSANT_FLOAT32:
        return m2m_overflows_float(value) ? 0
                                          : put_fixed(out, context, m2m_float_bits(narrow), true);
    case M2M_BYSANT_FLOAT64:
        return put_fixed(out, context, bits, true);
    default:
        return 0;
    }
}

static size_t put_chunks(uint8_t *out, unsigned opcode, m2m_slice rest) {
    uint8_t *at = out + put_opcode(out, opcode);
    m2m_slice chunk;
    do {
        chunk = (m2m_slice){rest.bytes, rest.size < MAX_CHUNK ? rest.size : MAX_CHUNK};
        at = m2m_put_slice(at + m2m_put_number(at, 2, chunk.size), chunk);
        rest = (m2m_slice){rest.bytes + chunk.size, rest.size - chunk.size};
    } while (chunk.size);
    return (size_t)(at - out);
}

size_t m2m_bysant_put_string(uint8_t *out, m2m_bysant_context context, m2m_slice value) {
    if (context != M2M_BYSANT_GLOBAL && context != M2M_BYSANT_UIS) {
        return 0;
    }
    bool global = context == M2M_BYSANT_GLOBAL;
    size_t head = global ? put_banded(out, BANDS(global_lengths), (int64_t)value.size)
                         : put_banded(out, BANDS(uis_lengths), (int64_t)value.size);
    if (!head) {
        return put_chunks(out, global ? OP_GLOBAL_CHUNKED : OP_UIS_CHUNKED, value);
    }
    m2m_put_slice(out + head, value);
    return head + value.size;
}

size_t m2m_bysant_put_collection(uint8_t *out, m2m_bysant_context context,
                                 const m2m_bysant_token *head) {
    collection_opcodes opcodes = opcodes_of(context, head->kind);
    int64_t count = head->integer;
    bool typed = head->context != M2M_BYSANT_GLOBAL && count != 0;
    unsigned run = opcodes.shorts + 2U;
    unsigned base = opcodes.empty + (typed ? run : 0);
    size_t size = count <= opcodes.shorts
                      ? put_opcode(out, base + (unsigned)count)
                      : put_opcode(out, base + run - 1) + put_unsigned(out + 1, count - (run - 1));
    return typed ? size + put_opcode(out + size, head->context) : size;
}

size_t m2m_bysant_put_object(uint8_t *out, uint32_t class_id) {
    if (class_id < SHORT_OBJECTS) {
        return put_opcode(out, OP_OBJECT + class_id);
    }
    return put_opcode(out, OP_LONG_OBJECT) + put_unsigned(out + 1, class_id - SHORT_OBJECTS);
}

size_t m2m_bysant_put_class(uint8_t *out, bool named, uint32_t class_id) {
    return put_opcode(out, named ? OP_NAMED_CLASS : OP_CLASS) + put_unsigned(out + 1, class_id);
}
