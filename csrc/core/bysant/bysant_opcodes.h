/* Bysant's opcodes, as tables that the reader and the writer share. */
#ifndef M2M_BYSANT_OPCODES_H
#define M2M_BYSANT_OPCODES_H

#include "bysant.h"

enum {
    OP_NULL = 0x00,
    OP_TRUE = 0x01,
    OP_FALSE = 0x02,
    OP_GLOBAL_CHUNKED = 0x29,
    OP_UIS_CHUNKED = 0x3a,
    OP_OBJECT = 0x60,
    OP_LONG_OBJECT = 0x70,
    OP_NAMED_CLASS = 0x71,
    OP_CLASS = 0x72,
    OP_INT32 = 0xfc,
    OP_INT64 = 0xfd,
    OP_FLOAT32 = 0xfe,
    OP_FLOAT64 = 0xff,
    OP_UINT32 = 0xff,
    SHORT_OBJECTS = OP_LONG_OBJECT - OP_OBJECT,
    MAX_CHUNK = 0xffff
};

/* A run of opcodes that stands for `first + direction * n`. The high bits of n are the opcode's
 * place in the run, and the low bits are the `extra` bytes after it. */
typedef struct {
    uint8_t opcode, opcodes, extra;
    int8_t direction;
    int32_t first;
} band;

#define BANDS(table) (table), sizeof(table) / sizeof(band)

static const band global_integers[] = {
    {0x80, 96, 0, 1, -31},     {0xe0, 8, 1, 1, 65},     {0xe8, 8, 1, -1, -32},
    {0xf0, 4, 2, 1, 2113},     {0xf4, 4, 2, -1, -2080}, {0xf8, 2, 3, 1, 264257},
    {0xfa, 2, 3, -1, -264224},
};
static const band number_integers[] = {
    {0x01, 195, 0, 1, -97},    {0xc4, 16, 1, 1, 98},    {0xd4, 16, 1, -1, -98},
    {0xe4, 8, 2, 1, 4194},     {0xec, 8, 2, -1, -4194}, {0xf4, 4, 3, 1, 528482},
    {0xf8, 4, 3, -1, -528482},
};
static const band uis_integers[] = {
    {0x3b, 140, 0, 1, 0}, {0xc7, 32, 1, 1, 140}, {0xe7, 16, 2, 1, 8332}, {0xf7, 8, 3, 1, 1056908}};
static const band global_lengths[] = {
    {0x03, 33, 0, 1, 0}, {0x24, 4, 1, 1, 33}, {0x28, 1, 2, 1, 1057}};
static const band uis_lengths[] = {{0x01, 48, 0, 1, 0}, {0x31, 8, 1, 1, 48}, {0x39, 1, 2, 1, 2096}};

/* A kind of collection has the opcode `empty`, then two runs, untyped and typed. Each run has
 * `shorts` opcodes for small counts, one for a larger count, and one for no count. */
typedef struct {
    uint8_t empty, shorts;
} collection_opcodes;

static inline collection_opcodes opcodes_of(m2m_bysant_context context, m2m_bysant_kind kind) {
    if (context == M2M_BYSANT_GLOBAL) {
        return (collection_opcodes){kind == M2M_BYSANT_LIST ? 0x2a : 0x41, 9};
    }
    return (collection_opcodes){kind == M2M_BYSANT_LIST ? 0x01 : 0x83, 60};
}

/* The fixed-width contexts have no opcodes. One pattern is an escape: a 0 after it means null,
 * and a 1 the pattern itself. */
static inline size_t fixed_width(m2m_bysant_context context) {
    return context == M2M_BYSANT_FLOAT64 ? 8 : 4;
}

static inline uint64_t fixed_escape(m2m_bysant_context context) {
    if (context == M2M_BYSANT_INT32) {
        return UINT64_C(0x80000000);
    }
    return context == M2M_BYSANT_FLOAT32 ? UINT32_MAX : UINT64_MAX;
}

static inline bool is_fixed(m2m_bysant_context context) {
    return context >= M2M_BYSANT_INT32 && context <= M2M_BYSANT_FLOAT64;
}

#endif
