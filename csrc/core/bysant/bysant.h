/* Bysant, one token at a time: a scalar, or the head of a collection, object or class. */
#ifndef M2M_BYSANT_H
#define M2M_BYSANT_H

#include "../shared/bytes.h"

typedef enum {
    M2M_BYSANT_GLOBAL,
    M2M_BYSANT_UIS,
    M2M_BYSANT_NUMBER,
    M2M_BYSANT_INT32,
    M2M_BYSANT_FLOAT32,
    M2M_BYSANT_FLOAT64,
    M2M_BYSANT_LISTMAP,
    M2M_BYSANT_CONTEXTS
} m2m_bysant_context;

typedef enum {
    M2M_BYSANT_NULL,
    M2M_BYSANT_BOOLEAN, /* in `integer` */
    M2M_BYSANT_INTEGER,
    M2M_BYSANT_REAL,
    M2M_BYSANT_STRING,
    M2M_BYSANT_CHUNKED, /* chunks follow, up to an empty one */
    M2M_BYSANT_LIST,    /* `integer` entries follow in `context` */
    M2M_BYSANT_MAP,
    M2M_BYSANT_OBJECT, /* the fields of class `integer` follow */
    M2M_BYSANT_CLASS   /* a definition follows, with names if `integer` is 1 */
} m2m_bysant_kind;

typedef struct {
    m2m_bysant_kind kind;
    m2m_bysant_context context;
    int64_t integer;
    double real;
    m2m_slice string;
} m2m_bysant_token;

enum {
    M2M_BYSANT_UNCOUNTED = -1, /* the count of a collection that a null ends */
    M2M_BYSANT_MAX_HEAD = 9,   /* the most that any writer below writes, strings apart */
    M2M_BYSANT_MAX_CLASSES = 1024,
    M2M_BYSANT_MAX_FIELDS = 1024,
    M2M_BYSANT_PREDEFINED_CLASSES = 5, /* those of M3DA */
    M2M_BYSANT_PREDEFINED_FIELDS = 3
};

typedef struct {
    size_t max_size; /* of one value in a stream, in bytes */
    size_t max_depth;
    size_t max_values;
} m2m_bysant_limits;

extern const uint8_t m2m_bysant_predefined[M2M_BYSANT_PREDEFINED_CLASSES]
                                          [M2M_BYSANT_PREDEFINED_FIELDS];

/* Each reader takes all of its item, or leaves the cursor where it was and records a fault. */
m2m_status m2m_bysant_read(m2m_cursor *in, m2m_bysant_context context, m2m_bysant_token *token);
m2m_status m2m_bysant_read_chunk(m2m_cursor *in, m2m_slice *chunk);
m2m_status m2m_bysant_read_context(m2m_cursor *in, m2m_bysant_context *context);
m2m_status m2m_bysant_read_unsigned(m2m_cursor *in, uint32_t *number);

/* Each writer returns how many bytes it wrote, or 0 if the context cannot carry the value. */
size_t m2m_bysant_put_null(uint8_t *out, m2m_bysant_context context);
size_t m2m_bysant_put_boolean(uint8_t *out, m2m_bysant_context context, bool value);
size_t m2m_bysant_put_integer(uint8_t *out, m2m_bysant_context context, int64_t value);
size_t m2m_bysant_put_real(uint8_t *out, m2m_bysant_context context, double value);
size_t m2m_bysant_put_string(uint8_t *out, m2m_bysant_context context, m2m_slice value);

/* These cannot fail. Objects and classes are for the global context, and collections for that or
 * listmap. `head` is a list's or a map's token, with a count from 0 to UINT32_MAX. Entries in the
 * global context make it untyped. */
size_t m2m_bysant_put_collection(uint8_t *out, m2m_bysant_context context,
                                 const m2m_bysant_token *head);
size_t m2m_bysant_put_object(uint8_t *out, uint32_t class_id);
/* Opens a class definition, up to and including its id. */
size_t m2m_bysant_put_class(uint8_t *out, bool named, uint32_t class_id);

/* The most that a string of this size takes, with the lengths of its chunks. */
static inline size_t m2m_bysant_string_room(size_t size) {
    return size + size / 32767 + M2M_BYSANT_MAX_HEAD;
}

#endif
