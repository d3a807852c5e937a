/* The bits of IEEE 754 numbers. */
#ifndef M2M_IEEE_H
#define M2M_IEEE_H

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

static inline uint64_t m2m_double_bits(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

static inline uint32_t m2m_float_bits(float value) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

static inline double m2m_bits_double(uint64_t bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static inline float m2m_bits_float(uint32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* Tests the bits, so that it holds under any floating-point flags. */
static inline bool m2m_is_finite(double value) {
    return (m2m_double_bits(value) >> 52 & 0x7ff) != 0x7ff;
}

/* Whether a finite double would become an infinity as a float. */
static inline bool m2m_overflows_float(double value) {
    return m2m_is_finite(value) && !m2m_is_finite((float)value);
}

#endif
