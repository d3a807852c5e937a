/* Writes numbers as text. */
#include "bignum.h"
#include "ieee.h"
#include "number.h"

/* The reals that round to one float, in quarters of a power of ten. */
typedef struct {
    uint64_t low, value, high;
} interval;

static size_t put_unsigned(uint8_t *out, uint64_t value) {
    uint8_t digits[20];
    size_t start = sizeof digits;
    do {
        digits[--start] = (uint8_t)('0' + value % 10);
        value /= 10;
    } while (value);
    memcpy(out, digits + start, sizeof digits - start);
    return sizeof digits - start;
}

size_t m2m_format_integer(uint8_t *out, int64_t value) {
    if (value >= 0) {
        return put_unsigned(out, (uint64_t)value);
    }
    *out = '-';
    return 1 + put_unsigned(out + 1, 0 - (uint64_t)value);
}

/* floor(log10(2^twos)), or of three quarters of that power. The bias keeps the sum positive. */
static int decimal_exponent(int twos, bool three_quarters) {
    const int64_t log10_of_2 = 1292913986; /* times 2^32 */
    const int64_t log10_of_4_thirds = 536607788;
    const int64_t bias = 400;
    int64_t scaled = twos * log10_of_2 - (three_quarters ? log10_of_4_thirds : 0);
    return (int)(((scaled + (bias << 32)) >> 32) - bias);
}

static uint64_t rescale(uint64_t value, int twos, int tens) {
    return m2m_scale(value, twos - tens, -tens);
}

/* If just one of the two multiples of `unit` around the value is in the interval, gives it. */
static bool lone_multiple(const interval *around, uint64_t unit, uint64_t *digits) {
    uint64_t below = around->value / (4 * unit) * unit;
    bool below_fits = around->low <= 4 * below;
    bool above_fits = 4 * (below + unit) <= around->high;
    *digits = below_fits ? below : below + unit;
    return below_fits != above_fits;
}

/* Giulietti's Schubfach method, in exact arithmetic. The power of ten is chosen so that the
 * interval holds at least one integer, and at most one multiple of ten. */
static m2m_decimal shortest(uint64_t significand, int twos, bool lower_is_closer) {
    int tens = decimal_exponent(twos, lower_is_closer);
    uint64_t ends_excluded = significand & 1; /* a tie rounds to the even neighbour */
    interval around = {
        rescale(4 * significand - 2 + lower_is_closer, twos, tens) + ends_excluded,
        rescale(4 * significand, twos, tens),
        rescale(4 * significand + 2, twos, tens) - ends_excluded,
    };
    m2m_decimal result = {0, tens};
    if (!(around.value >= 40 && lone_multiple(&around, 10, &result.digits)) &&
        !lone_multiple(&around, 1, &result.digits)) {
        uint64_t below = around.value / 4;
        result.digits = below + (around.value % 4 + (below & 1) > 2);
    }
    for (; result.digits % 10 == 0; result.digits /= 10) {
        result.exponent++;
    }
    return result;
}

m2m_decimal m2m_shortest_decimal(double value, m2m_precision precision) {
    m2m_float_layout layout = m2m_layout_of(precision);
    uint64_t bits =
        precision == M2M_FLOAT32 ? m2m_float_bits((float)value) : m2m_double_bits(value);
    uint64_t hidden_bit = UINT64_C(1) << layout.fraction_bits;
    uint64_t fraction = bits & (hidden_bit - 1);
    int biased = (int)(bits >> layout.fraction_bits) & layout.max_biased;
    if (biased == 0) {
        return fraction ? shortest(fraction, layout.min_exponent, false) : (m2m_decimal){0, 0};
    }
    return shortest(hidden_bit | fraction, layout.min_exponent + biased - 1,
                    fraction == 0 && biased > 1);
}

/* Writes the digits with the decimal point after `point` of them, adding zeros to reach it. */
static uint8_t *put_fixed(uint8_t *out, const uint8_t *digits, int count, int point) {
    for (int i = point > 0 ? 0 : point - 1; i < count || i < point; i++) {
        if (i == point) {
            *out++ = '.';
        }
        *out++ = i >= 0 && i < count ? digits[i] : '0';
    }
    return out;
}

static uint8_t *put_exponent(uint8_t *out, int exponent, m2m_number_style style) {
    int magnitude = exponent < 0 ? -exponent : exponent;
    *out++ = style == M2M_NUMBER_TERSE ? 'E' : 'e';
    *out++ = exponent < 0 ? '-' : '+';
    if (magnitude < 10) {
        *out++ = '0';
    }
    return out + put_unsigned(out, (uint64_t)magnitude);
}

static bool prefers_fixed(int count, int point, m2m_number_style style) {
    if (style == M2M_NUMBER_LITERAL) {
        return point > -4 && point <= 16;
    }
    int scientific_size = count + (count > 1) + 4;
    return (point > 0 ? point : count + 2 - point) <= scientific_size;
}

size_t m2m_format_real(uint8_t *out, double value, m2m_precision precision,
                       m2m_number_style style) {
    if (!m2m_is_finite(value) || (precision == M2M_FLOAT32 && m2m_overflows_float(value))) {
        return 0;
    }
    m2m_decimal number = m2m_shortest_decimal(value, precision);
    uint8_t digits[20];
    int count = (int)put_unsigned(digits, number.digits);
    int point = count + number.exponent;
    uint8_t *at = out;
    if (m2m_double_bits(value) >> 63) {
        *at++ = '-';
    }
    if (!prefers_fixed(count, point, style)) {
        return (size_t)(put_exponent(put_fixed(at, digits, count, 1), point - 1, style) - out);
    }
    at = put_fixed(at, digits, count, point);
    if (style == M2M_NUMBER_LITERAL && point >= count) {
        at = m2m_put_slice(at, M2M_LITERAL(".0"));
    }
    return (size_t)(at - out);
}
