/* CRC-16/ARC: reflected polynomial 0xA001, starting from 0. */
#include "crc16.h"

/* For this polynomial, a byte's remainder follows from two shifts and its parity. */
#define PARITY(x) (0x6996 >> (((x) ^ (x) >> 4) & 15) & 1)
#define ENTRY(x) ((x) << 6 ^ (x) << 7 ^ PARITY(x) * 0xc001)
/* The remainder of a byte with a zero after it. */
#define EARLIER(x) (ENTRY(x) >> 8 ^ ENTRY(ENTRY(x) & 0xff))
#define FOUR(F, x) F(x), F((x) + 1), F((x) + 2), F((x) + 3)
#define SIXTEEN(F, x) FOUR(F, x), FOUR(F, (x) + 4), FOUR(F, (x) + 8), FOUR(F, (x) + 12)
#define QUARTER(F, x)                                                                              \
    SIXTEEN(F, x), SIXTEEN(F, (x) + 16), SIXTEEN(F, (x) + 32), SIXTEEN(F, (x) + 48)
#define TABLE(F) QUARTER(F, 0), QUARTER(F, 64), QUARTER(F, 128), QUARTER(F, 192)

static const uint16_t last[256] = {TABLE(ENTRY)};
static const uint16_t earlier[256] = {TABLE(EARLIER)};

/* Two bytes at a time, since each lookup has to wait for the one before. */
uint16_t m2m_crc16(uint16_t crc, m2m_slice input) {
    size_t i = 0;
    for (; i + 1 < input.size; i += 2) {
        crc = earlier[(crc ^ input.bytes[i]) & 0xff] ^ last[crc >> 8 ^ input.bytes[i + 1]];
    }
    return i < input.size ? (uint16_t)(crc >> 8 ^ last[(crc ^ input.bytes[i]) & 0xff]) : crc;
}
