/* How Bysant's values look in Lua, for the encoder and the decoder.
 *
 * A table whose keys do not tell its shape has a metatable that does. An object is a table
 * {class = id, fields = {...}, definition = ...}, with no definition if its class is predefined.
 * A definition is {id = ..., contexts = {...}}, and also has `name` and `names` if it is named. */
#ifndef M2M_BIND_BYSANT_H
#define M2M_BIND_BYSANT_H

#include "bind.h"
#include "core/bysant/bysant_classes.h"

/* The upvalues of every function of core.bysant. */
#define M2M_NULL lua_upvalueindex(1)
#define M2M_SHAPES lua_upvalueindex(2) /* metatables, by m2m_shape_code */

/* For a step that is taken for each value, where a call would cost as much as the step. */
#define M2M_INLINE inline __attribute__((always_inline))

enum {
    M2M_BYSANT_UPVALUES = 2,
    M2M_DEFAULT_DEPTH = 64,
    M2M_GREATEST_DEPTH = 1000, /* bounds the C stack */
    M2M_DEFAULT_VALUES = 10000000
};

extern const char *const m2m_context_names[];

/* The same number stands in the metatable, at index 1. */
static inline lua_Integer m2m_shape_code(m2m_bysant_kind kind, m2m_bysant_context context) {
    return (lua_Integer)kind * M2M_BYSANT_CONTEXTS + context;
}

/* Fills in the kind, the entries' context and the count of keys, for the table at an absolute
 * index. Returns false for a table that is marked as a list and is not one. */
bool m2m_table_shape(lua_State *L, int table, m2m_bysant_token *shape);

/* Reads three optional arguments from `first` on: context, max_depth and max_values. */
m2m_bysant_context m2m_check_coding(lua_State *L, int first, m2m_bysant_limits *limits);

/* Decodes one value onto the stack. The stack slot `classes` starts as nil, and keeps the stream's
 * class definitions from one call to the next. `limits->max_values` is counted down. */
m2m_status m2m_decode_value(lua_State *L, m2m_cursor *in, m2m_bysant_context context,
                            m2m_bysant_limits *limits, int classes);

/* Marks the table on top of the stack. */
static inline void m2m_mark_shape(lua_State *L, m2m_bysant_kind kind, m2m_bysant_context context) {
    lua_rawgeti(L, M2M_SHAPES, m2m_shape_code(kind, context));
    lua_setmetatable(L, -2);
}

int m2m_bysant_encode(lua_State *L);
int m2m_bysant_column(lua_State *L);
int m2m_bysant_digest(lua_State *L);
/* Adds `decoder` to the table under the upvalues on the stack, which stay. */
void m2m_open_bysant_stream(lua_State *L);

#endif
