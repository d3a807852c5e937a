/* XTEA as MarathonTP uses it: 32 cycles, little-endian words, each block on its own. */
#ifndef M2M_XTEA_H
#define M2M_XTEA_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { M2M_XTEA_BLOCK = 8, M2M_XTEA_KEY = 16, M2M_XTEA_ROUNDS = 64 };

typedef enum {
    M2M_XTEA_PORTABLE,
    M2M_XTEA_VECTOR, /* the 128-bit vectors that the target always has: SSE2 or NEON */
    M2M_XTEA_AVX2,
    M2M_XTEA_PATHS
} m2m_xtea_path;

typedef struct {
    uint32_t round_keys[M2M_XTEA_ROUNDS];
    m2m_xtea_path path;
} m2m_xtea;

/* Chooses the fastest path that this processor has. Any other that it has may be set after. */
void m2m_xtea_init(m2m_xtea *cipher, const uint8_t key[M2M_XTEA_KEY]);
bool m2m_xtea_has_path(m2m_xtea_path path);

/* `out` may be `in`. */
void m2m_xtea_encrypt(const m2m_xtea *cipher, uint8_t *out, const uint8_t *in, size_t blocks);
void m2m_xtea_decrypt(const m2m_xtea *cipher, uint8_t *out, const uint8_t *in, size_t blocks);

#endif
