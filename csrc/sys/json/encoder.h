/* What the files of the JSON encoder share.
 *
 * Each open table has a level, and is on Lua's stack. A map's keys and values are gathered above it
 * before any is written. So they can be sorted, and they stay alive whatever a pause or a finalizer
 * does to the table. A function that returns false has left an error message on top of the stack.
 */
#ifndef M2M_JSON_ENCODER_H
#define M2M_JSON_ENCODER_H

#include "core/json/json_word.h"
#include "module.h"

enum { NULL_VALUE = 1, SHAPES, KEY_NAME, REFUSE };                   /* upvalues */
enum { VALUE = 1, KEYS, PAUSE, TEXT, LEVELS, MEMBERS, SAVED_STATE }; /* stack slots */

/* For a step that is taken for each value, where a call would cost as much as the step. */
#define M2M_JSON_INLINE inline __attribute__((always_inline))

/* A map has so many members on the stack. The rest go in a table, since the stack is bounded. */
enum { M2M_JSON_STACKED_MEMBERS = 32 };

/* An array that starts on the C stack, and moves to a userdata in `slot` when it outgrows that. */
typedef struct {
    uint8_t *bytes;
    size_t size, capacity; /* in bytes */
    int slot;
} m2m_json_array;

typedef struct {
    uint64_t rank;      /* a high bit for a string, then the key's first 63 bits */
    m2m_slice name;     /* for an integer, no bytes, and its last bit as the size */
    lua_Integer number; /* in the order of gathering, from 0 */
} m2m_json_member;

typedef struct {
    const void *address;
    int table; /* its stack slot */
    bool is_map;
    size_t members; /* where a map's start, in bytes */
    lua_Integer count, started;
} m2m_json_level;

typedef struct {
    lua_State *L;
    m2m_json_array text, levels, members;
} m2m_json_encoder;

void m2m_json_grow(lua_State *L, m2m_json_array *array, size_t more);

static inline void *m2m_json_room(lua_State *L, m2m_json_array *array, size_t more) {
    if (more > array->capacity - array->size) {
        m2m_json_grow(L, array, more);
    }
    return array->bytes + array->size;
}

static inline size_t m2m_json_depth(const m2m_json_encoder *e) {
    return e->levels.size / sizeof(m2m_json_level);
}

static inline m2m_json_level *m2m_json_level_at(const m2m_json_encoder *e, size_t depth) {
    return (m2m_json_level *)e->levels.bytes + depth;
}

/* The member of a map that was started last. */
static inline const m2m_json_member *m2m_json_current(const m2m_json_encoder *e,
                                                      const m2m_json_level *map) {
    return (m2m_json_member *)(e->members.bytes + map->members) + map->started - 1;
}

/* Returns the stack slot of that member's key or value. One that is not stacked is pushed. */
static inline int m2m_json_find(const m2m_json_encoder *e, const m2m_json_level *map,
                                bool wants_value) {
    lua_Integer number = m2m_json_current(e, map)->number;
    if (number < M2M_JSON_STACKED_MEMBERS) {
        return map->table + 2 + 2 * (int)number + wants_value;
    }
    lua_rawgeti(e->L, map->table + 1, 2 * (number - M2M_JSON_STACKED_MEMBERS) + 1 + wants_value);
    return -1;
}

/* Brings the value in a slot to the top of the stack, unless it is there already as -1. */
static inline void m2m_json_lift(lua_State *L, int index) {
    if (index != -1) {
        lua_pushvalue(L, index);
    }
}

static inline void m2m_json_push_key(const m2m_json_encoder *e, const m2m_json_level *map) {
    m2m_json_lift(e->L, m2m_json_find(e, map, false));
}

/* Writes the value in the slot VALUE, or opens it. */
bool m2m_json_start_top(m2m_json_encoder *e, bool has_keys);
/* Writes until every level is closed, or the text has passed `stop` bytes. */
bool m2m_json_write_until(m2m_json_encoder *e, size_t stop);

/* Each gathers the members of the map on top of the stack: all of them in the order of their keys,
 * or those that the list at `keys` names, in its order. */
bool m2m_json_gather_sorted(m2m_json_encoder *e, m2m_json_level *map);
bool m2m_json_gather_named(m2m_json_encoder *e, m2m_json_level *map, int keys);

static inline void m2m_json_put(m2m_json_encoder *e, m2m_slice text) {
    m2m_put_slice(m2m_json_room(e->L, &e->text, text.size), text);
    e->text.size += text.size;
}

/* Writes a string in quotes if it is UTF-8 with nothing to escape, as most are. */
static M2M_JSON_INLINE bool m2m_json_put_verbatim(m2m_json_encoder *e, m2m_slice text) {
    uint8_t *out = m2m_json_room(e->L, &e->text, text.size + M2M_JSON_SLACK + 2);
    uint64_t seen = 0;
    if (m2m_copy_plain(out + 1, text.bytes, text.bytes + text.size, &seen) < text.size ||
        (seen & M2M_HIGH_BITS && !m2m_json_is_utf8(text))) {
        return false;
    }
    out[0] = out[text.size + 1] = '"';
    e->text.size += text.size + 2;
    return true;
}

/* Writes any string: in quotes if it is UTF-8, and else as {"hex": ...}. */
void m2m_json_put_string(m2m_json_encoder *e, m2m_slice bytes);
void m2m_json_put_number(m2m_json_encoder *e, int index);

/* Names the path to the value being written. `detail` fills a %s in the format. Returns false. */
bool m2m_json_error(m2m_json_encoder *e, const char *format, const char *detail);

#endif
