/* Reads numbers from text. */
#include "bignum.h"
#include "ieee.h"
#include "number.h"

enum {
    /* No boundary between two doubles has more digits. Later ones only break a tie. */
    MAX_DIGITS = 768,
    /* Outside these powers of ten, any float is infinite or zero. */
    MAX_MAGNITUDE = 310,
    MIN_MAGNITUDE = -326,
    MAX_EXPONENT = 100000000
};

/* A number's text, taken apart. Its value is 0.DIGITS times 10^magnitude. */
typedef struct {
    bool negative;
    const uint8_t *first; /* the first digit that is not 0; a separator may stand among the rest */
    int64_t count;        /* digits up to the last that is not 0 */
    int64_t magnitude;
} numeral;

static bool is_digit(uint8_t byte) {
    return byte >= '0' && byte <= '9';
}

static bool accept(m2m_cursor *in, uint8_t one, uint8_t other) {
    bool found = in->at < in->end && (*in->at == one || *in->at == other);
    in->at += found;
    return found;
}

static void skip_spaces(m2m_cursor *in) {
    while (accept(in, ' ', ' ')) {
    }
}

static bool accept_sign(m2m_cursor *in) {
    return accept(in, '+', '-') && in->at[-1] == '-';
}

/* Returns how many digits there were. `*seen` counts from the first that is not 0. */
static int64_t scan_digits(m2m_cursor *in, numeral *number, int64_t *seen) {
    const uint8_t *start = in->at;
    for (; in->at < in->end && is_digit(*in->at); in->at++) {
        if (!number->first && *in->at != '0') {
            number->first = in->at;
        }
        *seen += number->first != NULL;
        number->count = *in->at == '0' ? number->count : *seen;
    }
    return in->at - start;
}

static bool scan_exponent(m2m_cursor *in, numeral *number) {
    bool negative = accept_sign(in);
    const uint8_t *start = in->at;
    int64_t exponent = 0;
    for (; in->at < in->end && is_digit(*in->at); in->at++) {
        exponent = exponent < MAX_EXPONENT ? exponent * 10 + (*in->at - '0') : exponent;
    }
    number->magnitude += negative ? -exponent : exponent;
    return in->at > start;
}

static bool scan(m2m_slice text, numeral *number) {
    m2m_cursor in = m2m_cursor_at(text, 0);
    int64_t seen = 0;
    skip_spaces(&in);
    *number = (numeral){accept_sign(&in), NULL, 0, 0};
    skip_spaces(&in); /* MarathonTP's specification writes "- 3,4028235E+38" */
    int64_t whole = scan_digits(&in, number, &seen);
    int64_t fraction = accept(&in, '.', ',') ? scan_digits(&in, number, &seen) : 0;
    number->magnitude = seen - fraction;
    if (whole + fraction == 0 || (accept(&in, 'e', 'E') && !scan_exponent(&in, number))) {
        return false;
    }
    skip_spaces(&in);
    return in.at == in.end;
}

static uint32_t next_digit(const uint8_t **at) {
    *at += !is_digit(**at);
    return (uint32_t)(*(*at)++ - '0');
}

m2m_status m2m_parse_integer(m2m_slice text, int64_t *value) {
    numeral number;
    if (!scan(text, &number) || (number.count && number.count > number.magnitude)) {
        return M2M_MALFORMED;
    }
    if (number.count && number.magnitude > 19) {
        return M2M_LIMIT;
    }
    uint64_t sum = 0;
    for (int64_t i = 0; number.count && i < number.magnitude; i++) {
        sum = sum * 10 + (i < number.count ? next_digit(&number.first) : 0);
    }
    if (sum > (uint64_t)INT64_MAX + number.negative) {
        return M2M_LIMIT;
    }
    *value = (int64_t)(number.negative ? 0 - sum : sum);
    return M2M_OK;
}

/* The power of two that brings a number of so many bits, times 5^fives, to 60 to 62 bits. */
static int normalizing_shift(int bits, int fives) {
    return 61 - bits - fives * 23219 / 10000; /* log2(5), to within about a bit */
}

/* Gives the number as 60 to 62 bits, odd if inexact, times 2^*twos. */
static uint64_t to_binary(numeral *number, int *twos) {
    int count = number->count > MAX_DIGITS ? MAX_DIGITS + 1 : (int)number->count;
    m2m_bignum digits;
    m2m_bignum_set(&digits, 0);
    for (int i = 0; i < count; i++) {
        m2m_bignum_multiply_add(&digits, 10, i < MAX_DIGITS ? next_digit(&number->first) : 1);
    }
    int tens = (int)number->magnitude - count;
    int shift = normalizing_shift(m2m_bignum_bits(&digits), tens);
    *twos = tens - shift;
    return m2m_bignum_scale(&digits, shift, tens);
}

/* Rounds to nearest, ties to even. Returns the float's bits, without its sign. */
static uint64_t round_to_float(uint64_t binary, int twos, m2m_float_layout layout) {
    int dropped = m2m_bit_length(binary) - (layout.fraction_bits + 1);
    if (twos + dropped < layout.min_exponent) {
        dropped = layout.min_exponent - twos;
    }
    if (dropped < 1 || dropped > 63) {
        return 0;
    }
    uint64_t half = UINT64_C(1) << (dropped - 1);
    uint64_t significand = (binary + half - 1 + (binary >> dropped & 1)) >> dropped;
    /* The hidden bit, and any carry from rounding, add themselves to the exponent field. */
    return ((uint64_t)(twos + dropped - layout.min_exponent) << layout.fraction_bits) + significand;
}

double m2m_make_real(uint64_t digits, int tens) {
    if (!digits) {
        return 0;
    }
    int shift = normalizing_shift(m2m_bit_length(digits), tens);
    uint64_t binary = m2m_scale(digits, shift, tens);
    return m2m_bits_double(round_to_float(binary, tens - shift, m2m_layout_of(M2M_FLOAT64)));
}

m2m_status m2m_parse_real(m2m_slice text, m2m_precision precision, double *value) {
    m2m_float_layout layout = m2m_layout_of(precision);
    numeral number;
    uint64_t bits = 0;
    if (!scan(text, &number)) {
        return M2M_MALFORMED;
    }
    if (number.count && number.magnitude > MAX_MAGNITUDE) {
        return M2M_LIMIT;
    }
    if (number.count && number.magnitude >= MIN_MAGNITUDE) {
        int twos;
        uint64_t binary = to_binary(&number, &twos);
        bits = round_to_float(binary, twos, layout);
    }
    if (bits >> layout.fraction_bits >= (uint64_t)layout.max_biased) {
        return M2M_LIMIT;
    }
    double size = precision == M2M_FLOAT32 ? m2m_bits_float((uint32_t)bits) : m2m_bits_double(bits);
    *value = number.negative ? -size : size;
    return M2M_OK;
}
