/* Encodes objects, each after the definition of its class if the stream lacks it. */
#include "bysant_encoder.h"

/* An object's parts, as stack slots. */
typedef struct {
    uint32_t id;
    int fields;
    int definition; /* nil for a predefined class */
    int contexts;   /* likewise */
    lua_Integer count;
} object;

static int push_member(lua_State *L, int table, const char *name) {
    if (!lua_istable(L, table)) {
        lua_pushnil(L);
        return LUA_TNIL;
    }
    lua_pushstring(L, name);
    return lua_rawget(L, table);
}

/* Returns M2M_BYSANT_CONTEXTS for a name that is not a context's. */
static m2m_bysant_context context_of(lua_State *L, const object *o, lua_Integer position) {
    if (lua_isnil(L, o->definition)) {
        return (m2m_bysant_context)m2m_bysant_predefined[o->id][position - 1];
    }
    const char *name =
        lua_rawgeti(L, o->contexts, position) == LUA_TSTRING ? lua_tostring(L, -1) : "";
    int context = 0;
    while (m2m_context_names[context] && strcmp(m2m_context_names[context], name) != 0) {
        context++;
    }
    lua_pop(L, 1);
    return (m2m_bysant_context)context;
}

/* A field that is left out is null. One that is under another key must not pass for that. */
static const char *check_fields(lua_State *L, const object *o) {
    lua_Integer length = (lua_Integer)lua_rawlen(L, o->fields);
    if (length && length >= o->count) {
        return length > o->count ? "an object has too many fields" : NULL;
    }
    for (lua_pushnil(L); lua_next(L, o->fields); lua_pop(L, 1)) {
        lua_Integer position = lua_isinteger(L, -2) ? lua_tointeger(L, -2) : 0;
        if (position < 1 || position > o->count) {
            return "an object's fields must be a list, in the order of its class";
        }
    }
    return NULL;
}

static const char *open_object(lua_State *L, int table, object *o) {
    push_member(L, table, "class");
    lua_Integer id = lua_isinteger(L, -1) ? lua_tointeger(L, -1) : -1;
    lua_pop(L, 1);
    *o = (object){(uint32_t)id, table + 1, table + 2, table + 3, M2M_BYSANT_PREDEFINED_FIELDS};
    bool has_fields = push_member(L, table, "fields") == LUA_TTABLE;
    bool has_definition = push_member(L, table, "definition") != LUA_TNIL;
    bool has_contexts = push_member(L, o->definition, "contexts") == LUA_TTABLE;
    if (id < 0 || id > UINT32_MAX || !has_fields) {
        return "an object needs a class and a list of fields";
    }
    if (has_definition ? !has_contexts : id >= M2M_BYSANT_PREDEFINED_CLASSES) {
        return "an object's class needs a definition";
    }
    o->count = has_definition ? (lua_Integer)lua_rawlen(L, o->contexts) : o->count;
    for (lua_Integer i = 1; has_definition && i <= o->count; i++) {
        if (context_of(L, o, i) == M2M_BYSANT_CONTEXTS) {
            return "a class names an unknown context";
        }
    }
    return check_fields(L, o);
}

/* Notes that the object's definition is in force from here, and tells whether it was already. */
static bool swap_definition(m2m_encoder *e, const object *o) {
    lua_State *L = e->L;
    if (lua_isnil(L, e->defined)) {
        if (lua_isnil(L, o->definition)) {
            return true;
        }
        lua_newtable(L);
        lua_replace(L, e->defined);
    }
    lua_rawgeti(L, e->defined, o->id);
    bool in_force = lua_rawequal(L, -1, o->definition);
    lua_pop(L, 1);
    lua_pushvalue(L, o->definition);
    lua_rawseti(L, e->defined, o->id);
    return in_force;
}

static bool encode_name(m2m_encoder *e, int type, const m2m_trail *trail) {
    return type == LUA_TSTRING ? m2m_encode_value(e, type, M2M_BYSANT_UIS, trail)
                               : m2m_encode_error(e, trail, "a name in a class must be a string");
}

static bool encode_definition(m2m_encoder *e, const object *o, const m2m_trail *trail) {
    lua_State *L = e->L;
    bool named = push_member(L, o->definition, "names") == LUA_TTABLE;
    int names = lua_gettop(L);
    e->size += m2m_bysant_put_class(m2m_encoder_room(e, M2M_BYSANT_MAX_HEAD), named, o->id);
    if (named && !encode_name(e, push_member(L, o->definition, "name"), trail)) {
        return false;
    }
    uint8_t *out = m2m_encoder_room(e, M2M_BYSANT_MAX_HEAD);
    e->size += m2m_bysant_put_integer(out, M2M_BYSANT_UIS, o->count);
    for (lua_Integer i = 1; i <= o->count; i++) {
        if (named && !encode_name(e, lua_rawgeti(L, names, i), trail)) {
            return false;
        }
        *m2m_encoder_room(e, 1) = (uint8_t)context_of(L, o, i);
        e->size++;
    }
    return true;
}

bool m2m_encode_object(m2m_encoder *e, int table, const m2m_trail *trail) {
    lua_State *L = e->L;
    object o;
    const char *problem = open_object(L, table, &o);
    if (problem) {
        return m2m_encode_error(e, trail, "%s", problem);
    }
    if (!swap_definition(e, &o) && !encode_definition(e, &o, trail)) {
        return false;
    }
    e->size += m2m_bysant_put_object(m2m_encoder_room(e, M2M_BYSANT_MAX_HEAD), o.id);
    for (m2m_trail step = {trail, table, 0, 1}; step.position <= o.count; step.position++) {
        m2m_bysant_context context = context_of(L, &o, step.position);
        if (!m2m_encode_value(e, lua_rawgeti(L, o.fields, step.position), context, &step)) {
            return false;
        }
    }
    lua_settop(L, table);
    return true;
}
