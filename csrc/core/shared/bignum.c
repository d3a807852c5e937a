/* Exact scaling by powers of 2 and 5. */
#include "bignum.h"

#include <string.h>

enum { FIVES_PER_LIMB = 13 };

static uint32_t power_of_five(int exponent) {
    static const uint32_t powers[FIVES_PER_LIMB + 1] = {
        1,     5,      25,      125,     625,      3125,      15625,
        78125, 390625, 1953125, 9765625, 48828125, 244140625, 1220703125};
    return powers[exponent < FIVES_PER_LIMB ? exponent : FIVES_PER_LIMB];
}

static uint64_t limb_at(const m2m_bignum *number, int place) {
    return place >= 0 && place < number->size ? number->limbs[place] : 0;
}

void m2m_bignum_set(m2m_bignum *number, uint64_t value) {
    number->limbs[0] = (uint32_t)value;
    number->limbs[1] = (uint32_t)(value >> 32);
    number->size = value >> 32 ? 2 : value != 0;
}

void m2m_bignum_multiply_add(m2m_bignum *number, uint32_t factor, uint32_t addend) {
    uint64_t carry = addend;
    for (int i = 0; i < number->size; i++) {
        carry += (uint64_t)number->limbs[i] * factor;
        number->limbs[i] = (uint32_t)carry;
        carry >>= 32;
    }
    if (carry) {
        number->limbs[number->size++] = (uint32_t)carry;
    }
}

int m2m_bignum_bits(const m2m_bignum *number) {
    int top = number->size - 1;
    return top < 0 ? 0 : 32 * top + m2m_bit_length(number->limbs[top]);
}

/* Returns whether there was a remainder. */
static bool divide(m2m_bignum *number, uint32_t divisor) {
    uint64_t rest = 0;
    for (int i = number->size - 1; i >= 0; i--) {
        rest = rest << 32 | number->limbs[i];
        number->limbs[i] = (uint32_t)(rest / divisor);
        rest %= divisor;
    }
    if (number->size && !number->limbs[number->size - 1]) {
        number->size--;
    }
    return rest != 0;
}

static void shift_left(m2m_bignum *number, int bits) {
    int limbs = bits / 32;
    m2m_bignum_multiply_add(number, UINT32_C(1) << bits % 32, 0);
    memmove(number->limbs + limbs, number->limbs, (size_t)number->size * sizeof(uint32_t));
    memset(number->limbs, 0, (size_t)limbs * sizeof(uint32_t));
    number->size += limbs;
}

/* The 64 bits from bit `from` up, made odd if any lower bit is set. */
static uint64_t bits_from(const m2m_bignum *number, int from) {
    int place = from / 32;
    int shift = from % 32;
    uint64_t lost = limb_at(number, place) & ((UINT64_C(1) << shift) - 1);
    for (int i = 0; i < place; i++) {
        lost |= limb_at(number, i);
    }
    uint64_t upper = limb_at(number, place + 2) << 32 | limb_at(number, place + 1);
    return upper << (32 - shift) | limb_at(number, place) >> shift | (lost != 0);
}

uint64_t m2m_bignum_scale(m2m_bignum *number, int twos, int fives) {
    bool inexact = false;
    for (int left = fives; left > 0; left -= FIVES_PER_LIMB) {
        m2m_bignum_multiply_add(number, power_of_five(left), 0);
    }
    if (twos > 0) {
        shift_left(number, twos);
    }
    for (int left = -fives; left > 0; left -= FIVES_PER_LIMB) {
        inexact |= divide(number, power_of_five(left));
    }
    return bits_from(number, twos < 0 ? -twos : 0) | inexact;
}

#ifdef __SIZEOF_INT128__
__extension__ typedef unsigned __int128 uint128;

enum { FIVES_PER_WORD = 2 * FIVES_PER_LIMB };

static uint64_t word_of_fives(int exponent) {
    return (uint64_t)power_of_five(exponent / 2) * power_of_five(exponent - exponent / 2);
}

static uint64_t multiply_word(uint64_t value, int twos, uint64_t factor) {
    uint128 product = (uint128)value * factor;
    if (twos >= 0) {
        return (uint64_t)product << twos;
    }
    return (uint64_t)(product >> -twos) | (product << (128 + twos) != 0);
}

static uint64_t divide_word(uint64_t value, int twos, uint64_t divisor) {
    uint128 dividend = (uint128)value << twos;
    uint64_t quotient = (uint64_t)(dividend / divisor);
    return quotient | (quotient * divisor != (uint64_t)dividend);
}
#endif

uint64_t m2m_scale(uint64_t value, int twos, int fives) {
#ifdef __SIZEOF_INT128__
    if (fives >= 0 && fives <= FIVES_PER_WORD && twos > -128 && twos < 64) {
        return multiply_word(value, twos, word_of_fives(fives));
    }
    if (fives < 0 && fives >= -FIVES_PER_WORD && twos >= 0 && twos < 128) {
        return divide_word(value, twos, word_of_fives(-fives));
    }
#endif
    m2m_bignum number;
    m2m_bignum_set(&number, value);
    return m2m_bignum_scale(&number, twos, fives);
}
