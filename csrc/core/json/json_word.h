/* Looks at the bytes of a string 8 at a time, in a word whose lowest byte is the first. */
#ifndef M2M_JSON_WORD_H
#define M2M_JSON_WORD_H

#include "../shared/bignum.h"
#include "json.h"

#define M2M_EACH_BYTE(byte) (UINT64_MAX / 0xFF * (byte))
#define M2M_HIGH_BITS M2M_EACH_BYTE(0x80)

static inline uint64_t m2m_load_half(const uint8_t *at) {
    return at[0] | (uint32_t)at[1] << 8 | (uint32_t)at[2] << 16 | (uint32_t)at[3] << 24;
}

/* Reads nothing past `end`, where it has zeros. Short loads overlap, so that they need no loop. */
static inline uint64_t m2m_load_word(const uint8_t *at, const uint8_t *end) {
    size_t left = (size_t)(end - at);
    if (left >= 8) {
        return m2m_load_half(at) | m2m_load_half(at + 4) << 32;
    }
    if (left >= 4) {
        return m2m_load_half(at) | m2m_load_half(end - 4) << 8 * (left - 4);
    }
    if (!left) {
        return 0;
    }
    return at[0] | (uint32_t)at[left / 2] << 8 * (left / 2) | (uint32_t)end[-1] << 8 * (left - 1);
}

static inline void m2m_store_word(uint8_t *out, uint64_t word) {
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    memcpy(out, &word, sizeof word);
}

/* Marks each quote, backslash and control character with its high bit. */
static inline uint64_t m2m_find_special(uint64_t word) {
    uint64_t low = word & M2M_EACH_BYTE(0x7F);
    uint64_t not_control = low + M2M_EACH_BYTE(0x80 - ' ');
    uint64_t not_quote = (low ^ M2M_EACH_BYTE('"')) + M2M_EACH_BYTE(0x7F);
    uint64_t not_backslash = (low ^ M2M_EACH_BYTE('\\')) + M2M_EACH_BYTE(0x7F);
    return ~(word | (not_control & not_quote & not_backslash)) & M2M_HIGH_BITS;
}

/* The bits up to the first mark, which there must be. */
static inline uint64_t m2m_up_to_mark(uint64_t marks) {
    return marks ^ (marks - 1);
}

static inline size_t m2m_bytes_before_mark(uint64_t marks) {
    return (size_t)m2m_bit_length(m2m_up_to_mark(marks) | 1) / 8 - 1;
}

/* Copies bytes up to the first special one or the end, and returns how many. It may write 8 bytes
 * past them. `*seen` gathers the bits of the words that it read. */
static inline size_t m2m_copy_plain(uint8_t *out, const uint8_t *at, const uint8_t *end,
                                    uint64_t *seen) {
    for (size_t size = 0;; size += 8) {
        uint64_t word = m2m_load_word(at + size, end);
        uint64_t special = m2m_find_special(word);
        m2m_store_word(out + size, word);
        *seen |= word;
        if (special) {
            return size + m2m_bytes_before_mark(special);
        }
    }
}

#endif
