/* Numbers as text: exact both ways, and blind to the locale. */
#ifndef M2M_NUMBER_H
#define M2M_NUMBER_H

#include "bytes.h"

enum { M2M_NUMBER_MAX_TEXT = 32 };

typedef enum { M2M_FLOAT32, M2M_FLOAT64 } m2m_precision;

typedef enum {
    M2M_NUMBER_TERSE,  /* the shorter of fixed and scientific: 60, 84.83, 8.936E+10 */
    M2M_NUMBER_LITERAL /* never taken for an integer by Lua or JSON: 60.0, 84.83, 1e+22 */
} m2m_number_style;

typedef struct {
    uint64_t digits;
    int exponent; /* of ten */
} m2m_decimal;

/* The fewest digits that read back to a finite value, less its sign. They do not end in 0. */
m2m_decimal m2m_shortest_decimal(double value, m2m_precision precision);

/* Each writes at most M2M_NUMBER_MAX_TEXT bytes, with no terminator, and returns how many. */
size_t m2m_format_integer(uint8_t *out, int64_t value);
/* The fewest digits that read back to the same value. Returns 0 unless it is finite at that
 * precision. */
size_t m2m_format_real(uint8_t *out, double value, m2m_precision precision, m2m_number_style style);

/* Each takes fixed or scientific notation, a point or a comma, a sign, and spaces around. A number
 * that is too large for the result gives M2M_LIMIT. */
m2m_status m2m_parse_integer(m2m_slice text, int64_t *value);
m2m_status m2m_parse_real(m2m_slice text, m2m_precision precision, double *value);

/* For a parser that has read the digits itself: the double nearest to digits * 10^tens. */
enum { M2M_NUMBER_MAX_TENS = 288 }; /* either way; within it, any result is finite */
double m2m_make_real(uint64_t digits, int tens);

/* The layout of a float, for the two halves of this module. */
typedef struct {
    int fraction_bits;
    int min_exponent; /* of the least significant bit of the smallest number */
    int max_biased;   /* the exponent field of infinity */
} m2m_float_layout;

static inline m2m_float_layout m2m_layout_of(m2m_precision precision) {
    return precision == M2M_FLOAT32 ? (m2m_float_layout){23, -149, 0xff}
                                    : (m2m_float_layout){52, -1074, 0x7ff};
}

#endif
