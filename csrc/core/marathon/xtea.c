/* XTEA: the key schedule, and the choice among the widths of xtea_kernel.h. */
#include "xtea.h"

#include <string.h>

#if defined(__SSE2__) || defined(__ARM_NEON)
#define HAS_VECTORS 1
#else
#define HAS_VECTORS 0
#endif

#if defined(__x86_64__)
#define MAY_HAVE_AVX2 1
#else
#define MAY_HAVE_AVX2 0
#endif

#define MIX(word) (((word) << 4 ^ (word) >> 5) + (word))

static inline uint32_t little_endian(uint32_t word) {
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    return __builtin_bswap32(word);
#else
    return word;
#endif
}

static inline uint32_t load_word(const uint8_t *in) {
    uint32_t word;
    memcpy(&word, in, sizeof word);
    return little_endian(word);
}

static inline void store_word(uint8_t *out, uint32_t word) {
    word = little_endian(word);
    memcpy(out, &word, sizeof word);
}

#define KERNEL run_single
#define LANES uint32_t
#define GROUPS 1
#include "xtea_kernel.h"

#define KERNEL run_pairs
#define LANES uint32_t
#define GROUPS 2
#include "xtea_kernel.h"

/* A short frame has a few blocks, and three take no longer than one. */
#define KERNEL run_triples
#define LANES uint32_t
#define GROUPS 3
#include "xtea_kernel.h"

#if HAS_VECTORS
typedef uint32_t four_lanes __attribute__((vector_size(16)));
#define KERNEL run_vector
#define LANES four_lanes
#define GROUPS 4
#include "xtea_kernel.h"
#endif

#if MAY_HAVE_AVX2
typedef uint32_t eight_lanes __attribute__((vector_size(32)));
#define KERNEL __attribute__((target("avx2"))) run_avx2
#define LANES eight_lanes
#define GROUPS 6
#include "xtea_kernel.h"
#endif

bool m2m_xtea_has_path(m2m_xtea_path path) {
#if MAY_HAVE_AVX2
    if (path == M2M_XTEA_AVX2) {
        return __builtin_cpu_supports("avx2");
    }
#endif
    return path == M2M_XTEA_PORTABLE || (HAS_VECTORS && path == M2M_XTEA_VECTOR);
}

void m2m_xtea_init(m2m_xtea *cipher, const uint8_t key[M2M_XTEA_KEY]) {
    uint32_t sum = 0;
    for (int round = 0; round < M2M_XTEA_ROUNDS; round += 2) {
        cipher->round_keys[round] = sum + load_word(key + (size_t)4 * (sum & 3));
        sum += UINT32_C(0x9e3779b9);
        cipher->round_keys[round + 1] = sum + load_word(key + (size_t)4 * (sum >> 11 & 3));
    }
    cipher->path = M2M_XTEA_PATHS - 1;
    while (!m2m_xtea_has_path(cipher->path)) {
        cipher->path--;
    }
}

/* Each kernel leaves what does not fill its batch to a narrower one. */
static void run(const m2m_xtea *cipher, bool decrypt, uint8_t *out, const uint8_t *in,
                size_t blocks) {
    static const struct {
        m2m_xtea_path path;
        size_t (*run)(const uint32_t *, bool, uint8_t *, const uint8_t *, size_t);
    } kernels[] = {
#if MAY_HAVE_AVX2
        {M2M_XTEA_AVX2, run_avx2},
#endif
#if HAS_VECTORS
        {M2M_XTEA_VECTOR, run_vector},
#endif
        {M2M_XTEA_PORTABLE, run_triples},
        {M2M_XTEA_PORTABLE, run_pairs},
        {M2M_XTEA_PORTABLE, run_single},
    };
    size_t done = 0;
    for (size_t i = 0; done < blocks; i++) {
        if (kernels[i].path <= cipher->path) {
            size_t offset = done * M2M_XTEA_BLOCK;
            done += kernels[i].run(cipher->round_keys, decrypt, out + offset, in + offset,
                                   blocks - done);
        }
    }
}

void m2m_xtea_encrypt(const m2m_xtea *cipher, uint8_t *out, const uint8_t *in, size_t blocks) {
    run(cipher, false, out, in, blocks);
}

void m2m_xtea_decrypt(const m2m_xtea *cipher, uint8_t *out, const uint8_t *in, size_t blocks) {
    run(cipher, true, out, in, blocks);
}
