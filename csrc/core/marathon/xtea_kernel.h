/* XTEA's rounds over many blocks at once. xtea.c includes this once for each path, with:
 *   KERNEL  the function's name and attributes
 *   LANES   uint32_t, or a vector of them
 *   GROUPS  how many of those to work on in turn, which hides the latency of a round */

/* Ciphers whole batches of blocks, and returns how many blocks that was. */
static size_t KERNEL(const uint32_t *keys, bool decrypt, uint8_t *out, const uint8_t *in,
                     size_t blocks) {
    enum { BATCH = GROUPS * sizeof(LANES) / 4 };
    size_t done = 0;
    for (; blocks - done >= BATCH; done += BATCH) {
        uint32_t words[2][BATCH];
        LANES left[GROUPS];
        LANES right[GROUPS];
        for (size_t i = 0; i < BATCH; i++) {
            words[0][i] = load_word(in + (done + i) * M2M_XTEA_BLOCK);
            words[1][i] = load_word(in + (done + i) * M2M_XTEA_BLOCK + 4);
        }
        memcpy(left, words[0], sizeof left);
        memcpy(right, words[1], sizeof right);
        for (int round = 0; !decrypt && round < M2M_XTEA_ROUNDS; round += 2) {
#pragma GCC unroll 8
            for (int i = 0; i < GROUPS; i++) {
                left[i] += MIX(right[i]) ^ keys[round];
                right[i] += MIX(left[i]) ^ keys[round + 1];
            }
        }
        for (int round = M2M_XTEA_ROUNDS - 2; decrypt && round >= 0; round -= 2) {
#pragma GCC unroll 8
            for (int i = 0; i < GROUPS; i++) {
                right[i] -= MIX(left[i]) ^ keys[round + 1];
                left[i] -= MIX(right[i]) ^ keys[round];
            }
        }
        memcpy(words[0], left, sizeof left);
        memcpy(words[1], right, sizeof right);
        for (size_t i = 0; i < BATCH; i++) {
            store_word(out + (done + i) * M2M_XTEA_BLOCK, words[0][i]);
            store_word(out + (done + i) * M2M_XTEA_BLOCK + 4, words[1][i]);
        }
    }
    return done;
}

#undef KERNEL
#undef LANES
#undef GROUPS
