/* Checks UTF-8 with a state machine that has no branch, since real text mixes lengths at random.
 * It refuses overlong forms, surrogates, and all above U+10FFFF. */
#include "json.h"

/* A state is the position of its 6 bits in a row, and those hold the next state. */
enum {
    FAILED = 0,
    WHOLE = 6,
    NEEDS_1 = 12,
    NEEDS_2 = 18,
    NEEDS_3 = 24,
    AFTER_E0 = 30,
    AFTER_ED = 36,
    AFTER_F0 = 42,
    AFTER_F4 = 48,
    STATE_MASK = 63
};

#define GO(from, to) ((uint64_t)(to) << (from))
#define TAIL (GO(NEEDS_1, WHOLE) | GO(NEEDS_2, NEEDS_1) | GO(NEEDS_3, NEEDS_2))

/* clang-format off */
static const uint64_t ROWS[] = {
    GO(WHOLE, WHOLE),                                     /* 0: ASCII */
    TAIL | GO(AFTER_ED, NEEDS_1) | GO(AFTER_F4, NEEDS_2), /* 1: 80 to 8F */
    TAIL | GO(AFTER_ED, NEEDS_1) | GO(AFTER_F0, NEEDS_2), /* 2: 90 to 9F */
    TAIL | GO(AFTER_E0, NEEDS_1) | GO(AFTER_F0, NEEDS_2), /* 3: A0 to BF */
    FAILED,                                               /* 4: in no character */
    GO(WHOLE, NEEDS_1),                                   /* 5: C2 to DF */
    GO(WHOLE, AFTER_E0), GO(WHOLE, NEEDS_2), GO(WHOLE, AFTER_ED), /* 6 to 8: E0 to EF */
    GO(WHOLE, AFTER_F0), GO(WHOLE, NEEDS_3), GO(WHOLE, AFTER_F4), /* 9 to 11: F0 to F4 */
};

static const uint8_t ROW_OF_BYTE[256] = {
    [0x80] = 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1,
    [0x90] = 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2,
    [0xA0] = 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3,
    [0xB0] = 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3,
    [0xC0] = 4, 4, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5,
    [0xD0] = 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5,
    [0xE0] = 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 7,
    [0xF0] = 9, 10, 10, 10, 11, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4,
};
/* clang-format on */

/* Only the low 6 bits of the result count. */
static inline uint64_t step(uint64_t state, uint8_t byte) {
    return ROWS[ROW_OF_BYTE[byte]] >> (state & STATE_MASK);
}

bool m2m_json_is_utf8(m2m_slice text) {
    uint64_t state = WHOLE;
    for (size_t i = 0; i < text.size; i++) {
        state = step(state, text.bytes[i]);
    }
    return (state & STATE_MASK) == WHOLE;
}

m2m_status m2m_json_fail_utf8(m2m_cursor *in) {
    const uint8_t *start = in->at, *at = in->at;
    for (uint64_t state = WHOLE; at < in->end; at++) {
        start = state == WHOLE ? at : start;
        state = step(state, *at) & STATE_MASK;
        if (state == FAILED) {
            break;
        }
    }
    return m2m_json_fail(in, start, at, "bytes that are not UTF-8");
}
