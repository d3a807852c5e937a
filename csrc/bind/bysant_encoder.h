/* What the files of the Bysant encoder share. A function that returns false has left an error
 * message on top of the stack, and abandoned the rest. */
#ifndef M2M_BYSANT_ENCODER_H
#define M2M_BYSANT_ENCODER_H

#include "bysant.h"

/* The way from the root to a value, kept on the C stack for the sake of error messages. */
typedef struct m2m_trail {
    const struct m2m_trail *parent;
    int table;            /* the stack slot of the table that holds the value */
    int key;              /* the stack slot of the value's key, or 0 */
    lua_Integer position; /* its position, where there is no key */
} m2m_trail;

typedef struct {
    lua_State *L;
    uint8_t *bytes;
    size_t size, capacity;
    size_t depth_left;
    int storage; /* the stack slot that owns `bytes`, once they outgrow the C stack */
    int defined; /* the stack slot of the definitions written so far, by id; nil at first */
} m2m_encoder;

void m2m_encoder_grow(m2m_encoder *e, size_t more);

static inline uint8_t *m2m_encoder_room(m2m_encoder *e, size_t more) {
    if (more > e->capacity - e->size) {
        m2m_encoder_grow(e, more);
    }
    return e->bytes + e->size;
}

/* Encodes the value on top of the stack, which has this Lua type, and pops it. */
bool m2m_encode_value(m2m_encoder *e, int type, m2m_bysant_context context, const m2m_trail *trail);
bool m2m_encode_object(m2m_encoder *e, int table, const m2m_trail *trail);

/* Each returns false. The first takes a format for lua_pushfstring. */
bool m2m_encode_error(m2m_encoder *e, const m2m_trail *trail, const char *format, ...);
bool m2m_encode_depth_error(m2m_encoder *e, const m2m_trail *trail);

#endif
