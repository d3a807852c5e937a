/* The checksums of what an agent stores: ours for a row, and SQLite's for a frame of its log. */
#ifndef M2M_SYS_CHECKSUM_H
#define M2M_SYS_CHECKSUM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* CRC-32 as in zlib. Begin with 0, and pass each result on. */
static inline uint32_t m2m_crc32(uint32_t crc, const uint8_t *bytes, size_t size) {
    static const uint32_t nibbles[16] = {0x00000000, 0x1db71064, 0x3b6e20c8, 0x26d930ac,
                                         0x76dc4190, 0x6b6b51f4, 0x4db26158, 0x5005713c,
                                         0xedb88320, 0xf00f9344, 0xd6d6a3e8, 0xcb61b38c,
                                         0x9b64c2b0, 0x86d3d2d4, 0xa00ae278, 0xbdbdf21c};
    crc = ~crc;
    for (size_t i = 0; i < size; i++) {
        crc ^= bytes[i];
        crc = crc >> 4 ^ nibbles[crc & 15];
        crc = crc >> 4 ^ nibbles[crc & 15];
    }
    return ~crc;
}

static inline uint32_t m2m_wal_word(const uint8_t *bytes, bool is_big_endian) {
    uint32_t word = 0;
    for (int i = 0; i < 4; i++) {
        word = word << 8 | bytes[is_big_endian ? i : 3 - i];
    }
    return word;
}

/* Adds each whole pair of words to the two sums, as section 4.2 of SQLite's file format has it. */
static inline void m2m_wal_sum(uint32_t sums[2], const uint8_t *bytes, size_t size,
                               bool is_big_endian) {
    for (size_t i = 0; i + 8 <= size; i += 8) {
        sums[0] += m2m_wal_word(bytes + i, is_big_endian) + sums[1];
        sums[1] += m2m_wal_word(bytes + i + 4, is_big_endian) + sums[0];
    }
}

#endif
