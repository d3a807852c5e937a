/* What the targets in C share. An input is a byte of options, a byte that says where to cut a
 * stream, and the bytes to parse. */
#ifndef FUZZ_H
#define FUZZ_H

#include <stdio.h>
#include <stdlib.h>

#include "core/shared/buffer.h"

#define CHECK(condition) check(condition, #condition, __FILE__, __LINE__)

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static inline void check(bool holds, const char *code, const char *file, int line) {
    if (!holds) {
        (void)fprintf(stderr, "%s:%d: this does not hold: %s\n", file, line, code);
        abort();
    }
}

typedef struct {
    unsigned options, cuts;
    m2m_slice bytes;
} fuzz_input;

static inline fuzz_input read_input(const uint8_t *data, size_t size) {
    return size < 2 ? (fuzz_input){0, 1, {data, 0}}
                    : (fuzz_input){data[0], data[1] + 1U, {data + 2, size - 2}};
}

static inline void *resize_block(void *context, void *block, size_t old_size, size_t size) {
    (void)context, (void)old_size;
    if (size) {
        return realloc(block, size);
    }
    free(block);
    return NULL;
}

static const m2m_allocator HEAP = {resize_block, NULL};

/* Bytes as a parser of streams gets them. With `cuts` at 0, they all come at once. */
typedef struct {
    m2m_slice whole;
    unsigned cuts;
    size_t used, arrived;
    uint8_t *copy;
} fuzz_stream;

/* Lets the next piece arrive, if there is one. */
static inline bool stream_advance(fuzz_stream *stream) {
    size_t left = stream->whole.size - stream->arrived;
    size_t piece = stream->cuts ? 1 + (stream->arrived * 7 + 3) % stream->cuts : left;
    piece += stream->arrived / 64; /* so that a long input takes few pieces */
    stream->arrived += piece < left ? piece : left;
    free(stream->copy);
    stream->copy = NULL;
    return left > 0;
}

/* What has arrived and is not used, in a new block of just that size, for the sanitizer to guard.
 */
static inline m2m_slice stream_view(fuzz_stream *stream) {
    size_t size = stream->arrived - stream->used;
    free(stream->copy);
    stream->copy = malloc(size + !size);
    CHECK(stream->copy);
    return (m2m_slice){memcpy(stream->copy, stream->whole.bytes + stream->used, size), size};
}

/* Adds a number to a digest of all that a parser has reported. */
static inline void note(uint64_t *digest, uint64_t number) {
    *digest = (*digest + number + 1) * UINT64_C(0x9e3779b97f4a7c15);
}

#endif
