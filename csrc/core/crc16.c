/* CRC-16/ARC: reflected polynomial 0xA001, starting from 0. */
#include "crc16.h"

/* For this polynomial, a byte's remainder follows from two shifts and its parity. */
#define PARITY(x) (0x6996 >> (((x) ^ (x) >> 4) & 15) & 1)
#define ENTRY(x) ((x) << 6 ^ (x) << 7 ^ PARITY(x) * 0xc001)
#define ENTRIES_4(x) ENTRY(x), ENTRY((x) + 1), ENTRY((x) + 2), ENTRY((x) + 3)
#define ENTRIES_16(x) ENTRIES_4(x), ENTRIES_4((x) + 4), ENTRIES_4((x) + 8), ENTRIES_4((x) + 12)
#define ENTRIES_64(x)                                                                              \
    ENTRIES_16(x), ENTRIES_16((x) + 16), ENTRIES_16((x) + 32), ENTRIES_16((x) + 48)

static const uint16_t remainders[256] = {ENTRIES_64(0), ENTRIES_64(64), ENTRIES_64(128),
                                         ENTRIES_64(192)};

uint16_t m2m_crc16(uint16_t crc, m2m_slice input) {
    for (size_t i = 0; i < input.size; i++) {
        crc = (uint16_t)(crc >> 8 ^ remainders[(crc ^ input.bytes[i]) & 0xff]);
    }
    return crc;
}
