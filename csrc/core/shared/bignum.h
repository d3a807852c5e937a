/* Exact scaling by powers of 2 and 5, which is all that converting floats to and from decimal
 * needs. Everyday numbers take a few limbs, so there is no approximate path. */
#ifndef M2M_BIGNUM_H
#define M2M_BIGNUM_H

#include <stdbool.h>
#include <stdint.h>

/* Room for 770 decimal digits, or for 64 bits times 5^1100. */
enum { M2M_BIGNUM_LIMBS = 88 };

typedef struct {
    int size; /* limbs in use, least significant first; the last is not 0 */
    uint32_t limbs[M2M_BIGNUM_LIMBS];
} m2m_bignum;

void m2m_bignum_set(m2m_bignum *number, uint64_t value);
void m2m_bignum_multiply_add(m2m_bignum *number, uint32_t factor, uint32_t addend);
int m2m_bignum_bits(const m2m_bignum *number);

/* Returns number * 2^twos * 5^fives, which must be under 2^64, rounded down and then made odd if
 * anything was lost. So it compares with any even integer as the exact result would. The number
 * is used up. */
uint64_t m2m_bignum_scale(m2m_bignum *number, int twos, int fives);
/* The same for a number of 64 bits. Where the processor has 128-bit products, an everyday power
 * takes one multiplication or division. */
uint64_t m2m_scale(uint64_t value, int twos, int fives);

/* How many bits a value has, without its leading zeros. */
static inline int m2m_bit_length(uint64_t value) {
    return value ? 64 - __builtin_clzll(value) : 0;
}

#endif
