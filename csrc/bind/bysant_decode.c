/* From Bysant's bytes straight to Lua values. On a failure, what is on the stack is abandoned. */
#include "bysant.h"

#define CLASSES "m2m.bysant.classes"

enum {
    /* A count is only a claim, so a table starts no larger than this and grows as entries come. */
    MAX_PRESIZE = 1024,
    SLOTS_PER_LEVEL = 12
};

typedef struct {
    lua_State *L;
    m2m_cursor *in;
    m2m_bysant_limits *limits;
    size_t depth;
    int classes; /* the stack slot of a userdata; its user value has the definitions by id */
} decoder;

static M2M_INLINE m2m_status push_value(decoder *d, m2m_bysant_context context, bool *is_end);

static m2m_status fail_at(decoder *d, const uint8_t *at, m2m_status status, const char *reason) {
    d->in->at = at;
    return m2m_cursor_fail(d->in, status, reason);
}

/* They are measured first: a buffer that grew by itself could take twice their size. */
static m2m_status push_chunks(decoder *d) {
    m2m_cursor again = *d->in;
    m2m_slice chunk;
    size_t size = 0;
    do {
        m2m_status status = m2m_bysant_read_chunk(d->in, &chunk);
        if (status) {
            return status;
        }
        size += chunk.size;
    } while (chunk.size);
    luaL_Buffer joined;
    luaL_buffinitsize(d->L, &joined, size);
    while (!m2m_bysant_read_chunk(&again, &chunk) && chunk.size) {
        luaL_addlstring(&joined, (const char *)chunk.bytes, chunk.size);
    }
    luaL_pushresult(&joined);
    return M2M_OK;
}

static inline m2m_status push_scalar(decoder *d, const m2m_bysant_token *token) {
    switch (token->kind) {
    case M2M_BYSANT_BOOLEAN:
        lua_pushboolean(d->L, token->integer != 0);
        return M2M_OK;
    case M2M_BYSANT_INTEGER:
        lua_pushinteger(d->L, token->integer);
        return M2M_OK;
    case M2M_BYSANT_REAL:
        lua_pushnumber(d->L, token->real);
        return M2M_OK;
    case M2M_BYSANT_STRING:
        m2m_push_slice(d->L, token->string);
        return M2M_OK;
    case M2M_BYSANT_CHUNKED:
        return push_chunks(d);
    default:
        lua_pushvalue(d->L, M2M_NULL);
        return M2M_OK;
    }
}

static int presize(const decoder *d, int64_t count) {
    size_t left = m2m_cursor_left(d->in);
    int64_t most = left < MAX_PRESIZE ? (int64_t)left : MAX_PRESIZE;
    return (int)(count < 0 ? 0 : count < most ? count : most);
}

static m2m_status push_list(decoder *d, const m2m_bysant_token *head) {
    bool ended = false;
    bool *is_end = head->integer == M2M_BYSANT_UNCOUNTED ? &ended : NULL;
    lua_createtable(d->L, presize(d, head->integer), 0);
    for (int64_t done = 0; done != head->integer; done++) {
        m2m_status status = push_value(d, head->context, is_end);
        if (status || ended) {
            return status;
        }
        lua_rawseti(d->L, -2, done + 1);
    }
    return M2M_OK;
}

static m2m_status push_map(decoder *d, const m2m_bysant_token *head) {
    bool has_string_key = false;
    lua_createtable(d->L, 0, presize(d, head->integer));
    for (int64_t done = 0; done != head->integer; done++) {
        const uint8_t *start = d->in->at;
        m2m_bysant_token key;
        m2m_status status = m2m_bysant_read(d->in, M2M_BYSANT_UIS, &key);
        if (!status && key.kind == M2M_BYSANT_NULL) {
            if (head->integer == M2M_BYSANT_UNCOUNTED) {
                break;
            }
            return fail_at(d, start, M2M_MALFORMED, "null as a key");
        }
        status = status ? status : push_scalar(d, &key);
        status = status ? status : push_value(d, head->context, NULL);
        if (status) {
            return status;
        }
        has_string_key |= key.kind != M2M_BYSANT_INTEGER;
        lua_rawset(d->L, -3);
    }
    if (!has_string_key) {
        m2m_mark_shape(d->L, M2M_BYSANT_MAP, M2M_BYSANT_GLOBAL);
    }
    return M2M_OK;
}

static void describe_object(decoder *d, uint32_t id) {
    lua_State *L = d->L;
    lua_pushinteger(L, id);
    lua_setfield(L, -2, "class");
    if (!lua_isnil(L, d->classes)) {
        lua_getiuservalue(L, d->classes, 1);
        lua_rawgeti(L, -1, id);
        lua_setfield(L, -3, "definition");
        lua_pop(L, 1);
    }
    m2m_mark_shape(d->L, M2M_BYSANT_OBJECT, M2M_BYSANT_GLOBAL);
}

/* A field may bring the stream's first definition, so this is looked up at each use. */
static const m2m_bysant_classes *known_classes(const decoder *d) {
    static const m2m_bysant_classes predefined_only;
    const m2m_bysant_classes *classes = lua_touserdata(d->L, d->classes);
    return classes ? classes : &predefined_only;
}

static m2m_status push_object(decoder *d, const m2m_bysant_class *class) {
    lua_createtable(d->L, 0, 2);
    describe_object(d, class->id);
    lua_createtable(d->L, presize(d, class->fields), 0);
    for (uint32_t i = 0; i < class->fields; i++) {
        m2m_bysant_context context = m2m_bysant_field_context(known_classes(d), class->first + i);
        m2m_status status = push_value(d, context, NULL);
        if (status) {
            return status;
        }
        lua_rawseti(d->L, -2, (lua_Integer)i + 1);
    }
    lua_setfield(d->L, -2, "fields");
    return M2M_OK;
}

static int free_classes(lua_State *L) {
    m2m_allocator allocator = m2m_allocator_of(L);
    m2m_bysant_classes_free(luaL_checkudata(L, 1, CLASSES), &allocator);
    return 0;
}

static m2m_bysant_classes *own_classes(decoder *d) {
    static const luaL_Reg methods[] = {{"__gc", free_classes}, {NULL, NULL}};
    if (lua_isnil(d->L, d->classes)) {
        m2m_new_object(d->L, sizeof(m2m_bysant_classes), 1, CLASSES, methods);
        lua_newtable(d->L);
        lua_setiuservalue(d->L, -2, 1);
        lua_replace(d->L, d->classes);
    }
    return lua_touserdata(d->L, d->classes);
}

/* Pops a value onto the end of a list in the definition under it. */
static void append_to(lua_State *L, const char *list) {
    lua_getfield(L, -2, list);
    lua_insert(L, -2);
    lua_rawseti(L, -2, (lua_Integer)lua_rawlen(L, -2) + 1);
    lua_pop(L, 1);
}

static void push_definition_table(lua_State *L, bool named) {
    lua_newtable(L);
    lua_newtable(L);
    lua_setfield(L, -2, "contexts");
    if (named) {
        lua_newtable(L);
        lua_setfield(L, -2, "names");
    }
}

/* Takes one step of a definition, and copies what it read into the table on the stack. */
static m2m_status define_step(decoder *d, m2m_bysant_definition *definition) {
    m2m_allocator allocator = m2m_allocator_of(d->L);
    m2m_bysant_step step = definition->step;
    m2m_bysant_token name;
    m2m_status status = m2m_bysant_define(own_classes(d), &allocator, definition, d->in, &name);
    if (!status && name.kind != M2M_BYSANT_NULL) {
        status = push_scalar(d, &name);
    }
    if (status) {
        return status;
    }
    if (step == M2M_BYSANT_AT_NAME) {
        lua_setfield(d->L, -2, "name");
    } else if (step == M2M_BYSANT_AT_FIELD_NAME) {
        append_to(d->L, "names");
    } else if (step == M2M_BYSANT_AT_FIELD_CONTEXT) {
        lua_pushstring(d->L, m2m_context_names[d->in->at[-1]]);
        append_to(d->L, "contexts");
    }
    return M2M_OK;
}

static m2m_status define_class(decoder *d, bool named) {
    lua_State *L = d->L;
    m2m_bysant_definition definition = {M2M_BYSANT_AT_ID, named, {0}};
    push_definition_table(L, named);
    while (definition.step) {
        m2m_status status = define_step(d, &definition);
        if (status) {
            return status;
        }
    }
    lua_pushinteger(L, definition.class.id);
    lua_setfield(L, -2, "id");
    lua_getiuservalue(L, d->classes, 1);
    lua_insert(L, -2);
    lua_rawseti(L, -2, definition.class.id);
    lua_pop(L, 1);
    return M2M_OK;
}

static m2m_status push_nested(decoder *d, const m2m_bysant_token *head, const uint8_t *start) {
    m2m_bysant_class class = {0};
    bool is_object = head->kind == M2M_BYSANT_OBJECT;
    if (is_object && !m2m_bysant_find_class(known_classes(d), head->integer, &class)) {
        return fail_at(d, start, M2M_MALFORMED, "object of an undefined class");
    }
    if (d->depth == d->limits->max_depth) {
        return fail_at(d, start, M2M_LIMIT, "nesting is too deep");
    }
    if ((is_object ? class.fields : head->integer) > (int64_t)d->limits->max_values) {
        return fail_at(d, start, M2M_LIMIT, "too many values");
    }
    /* Lua gives a C function room enough for the first level. */
    if (d->depth++ && !lua_checkstack(d->L, SLOTS_PER_LEVEL)) {
        return fail_at(d, start, M2M_NO_MEMORY, "out of memory");
    }
    m2m_status status = is_object                       ? push_object(d, &class)
                        : head->kind == M2M_BYSANT_LIST ? push_list(d, head)
                                                        : push_map(d, head);
    d->depth--;
    return status;
}

/* With `is_end`, a null sets that and pushes nothing. */
static M2M_INLINE m2m_status push_value(decoder *d, m2m_bysant_context context, bool *is_end) {
    m2m_bysant_token token;
    const uint8_t *start = d->in->at;
    m2m_status status = m2m_bysant_read(d->in, context, &token);
    while (!status && token.kind == M2M_BYSANT_CLASS) {
        status = define_class(d, token.integer == 1);
        start = d->in->at;
        status = status ? status : m2m_bysant_read(d->in, context, &token);
    }
    if (status) {
        return status;
    }
    if (is_end && token.kind == M2M_BYSANT_NULL) {
        *is_end = true;
        return M2M_OK;
    }
    if (!d->limits->max_values--) {
        return fail_at(d, start, M2M_LIMIT, "too many values");
    }
    return token.kind < M2M_BYSANT_LIST ? push_scalar(d, &token) : push_nested(d, &token, start);
}

m2m_status m2m_decode_value(lua_State *L, m2m_cursor *in, m2m_bysant_context context,
                            m2m_bysant_limits *limits, int classes) {
    decoder d = {L, in, limits, 0, classes};
    return push_value(&d, context, NULL);
}
