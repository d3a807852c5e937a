/* Views of bytes that someone else owns, and one bounded cursor to read them with. */
#ifndef M2M_BYTES_H
#define M2M_BYTES_H

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "status.h"

typedef struct {
    const uint8_t *bytes;
    size_t size;
} m2m_slice;

#define M2M_LITERAL(text) ((m2m_slice){(const uint8_t *)(text), sizeof(text) - 1})

typedef struct {
    const uint8_t *start, *at, *end;
    m2m_fault fault;
} m2m_cursor;

static inline bool m2m_slice_equals(m2m_slice a, m2m_slice b) {
    return a.size == b.size && memcmp(a.bytes, b.bytes, a.size) == 0;
}

/* Copies the slice to `out`, and returns the position after it. */
static inline uint8_t *m2m_put_slice(uint8_t *out, m2m_slice slice) {
    memcpy(out, slice.bytes, slice.size);
    return out + slice.size;
}

static inline m2m_cursor m2m_cursor_at(m2m_slice input, size_t offset) {
    return (m2m_cursor){input.bytes, input.bytes + offset, input.bytes + input.size, {NULL, 0}};
}

static inline size_t m2m_cursor_offset(const m2m_cursor *cursor) {
    return (size_t)(cursor->at - cursor->start);
}

static inline size_t m2m_cursor_left(const m2m_cursor *cursor) {
    return (size_t)(cursor->end - cursor->at);
}

/* Records a fault at the cursor's position. */
static inline m2m_status m2m_cursor_fail(m2m_cursor *cursor, m2m_status status,
                                         const char *reason) {
    return m2m_fail(&cursor->fault, status, reason, m2m_cursor_offset(cursor));
}

/* Takes `size` bytes, or none. */
static inline m2m_status m2m_cursor_take(m2m_cursor *cursor, size_t size, m2m_slice *taken) {
    if (m2m_cursor_left(cursor) < size) {
        return m2m_fail(&cursor->fault, M2M_SHORT, "input is cut short",
                        (size_t)(cursor->end - cursor->start));
    }
    *taken = (m2m_slice){cursor->at, size};
    cursor->at += size;
    return M2M_OK;
}

/* Takes a big-endian number of up to 8 bytes, or nothing. */
static inline m2m_status m2m_cursor_number(m2m_cursor *cursor, size_t size, uint64_t *number) {
    m2m_slice taken = {NULL, 0};
    m2m_status status = m2m_cursor_take(cursor, size, &taken);
    uint64_t sum = 0;
#pragma GCC unroll 8
    for (size_t i = 0; i < taken.size; i++) {
        sum = sum << 8 | taken.bytes[i];
    }
    *number = sum;
    return status;
}

/* Writes the low `size` bytes of a number, big-endian, and returns `size`. */
static inline size_t m2m_put_number(uint8_t *out, size_t size, uint64_t number) {
#pragma GCC unroll 8
    for (size_t i = size; i > 0; i--) {
        out[i - 1] = (uint8_t)number;
        number >>= 8;
    }
    return size;
}

#endif
