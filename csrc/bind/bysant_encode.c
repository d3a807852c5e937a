/* From Lua values straight to Bysant's bytes. */
#include "bysant_encoder.h"

enum { FIRST_CAPACITY = 1024, SLOTS_PER_LEVEL = 12 };

void m2m_encoder_grow(m2m_encoder *e, size_t more) {
    if (more > SIZE_MAX / 8 - e->size) {
        luaL_error(e->L, "not enough memory");
    }
    size_t capacity = e->size + more + (e->size < 65536 ? 3 * e->size : e->size / 2);
    e->bytes = memcpy(lua_newuserdatauv(e->L, capacity, 0), e->bytes, e->size);
    e->capacity = capacity;
    lua_replace(e->L, e->storage);
}

/* Returns 0 if the context cannot carry the value at `index`. */
static M2M_INLINE size_t put_scalar(m2m_encoder *e, int index, int type,
                                    m2m_bysant_context context) {
    lua_State *L = e->L;
    if (type == LUA_TSTRING) {
        m2m_slice text = m2m_to_slice(L, index);
        uint8_t *out = m2m_encoder_room(e, m2m_bysant_string_room(text.size));
        return m2m_bysant_put_string(out, context, text);
    }
    uint8_t *out = m2m_encoder_room(e, M2M_BYSANT_MAX_HEAD);
    if (type == LUA_TNUMBER) {
        return lua_isinteger(L, index)
                   ? m2m_bysant_put_integer(out, context, lua_tointeger(L, index))
                   : m2m_bysant_put_real(out, context, lua_tonumber(L, index));
    }
    if (type == LUA_TBOOLEAN) {
        return m2m_bysant_put_boolean(out, context, lua_toboolean(L, index));
    }
    bool is_null = type == LUA_TNIL || lua_rawequal(L, index, M2M_NULL);
    return is_null ? m2m_bysant_put_null(out, context) : 0;
}

static bool cannot_carry(m2m_encoder *e, m2m_bysant_context context, const m2m_trail *trail) {
    int type = lua_type(e->L, -1);
    if (type == LUA_TFUNCTION || type == LUA_TTHREAD || lua_isuserdata(e->L, -1)) {
        return m2m_encode_error(e, trail, "a %s cannot be encoded", lua_typename(e->L, type));
    }
    return m2m_encode_error(e, trail, "the %s context cannot carry this %s",
                            m2m_context_names[context], lua_typename(e->L, type));
}

static bool encode_list(m2m_encoder *e, m2m_bysant_context context, const m2m_bysant_token *head,
                        m2m_trail *step) {
    e->size += m2m_bysant_put_collection(m2m_encoder_room(e, M2M_BYSANT_MAX_HEAD), context, head);
    for (step->position = 1; step->position <= head->integer; step->position++) {
        int type = lua_rawgeti(e->L, step->table, step->position);
        if (!m2m_encode_value(e, type, head->context, step)) {
            return false;
        }
    }
    return true;
}

/* A map's count is known only after its entries, which were written after one byte of room. */
static void put_head_before(m2m_encoder *e, size_t offset, m2m_bysant_context context,
                            const m2m_bysant_token *head) {
    uint8_t bytes[M2M_BYSANT_MAX_HEAD];
    size_t size = m2m_bysant_put_collection(bytes, context, head);
    if (size > 1) {
        m2m_encoder_room(e, size);
        memmove(e->bytes + offset + size, e->bytes + offset + 1, e->size - offset - 1);
        memcpy(e->bytes + offset + 1, bytes + 1, size - 1);
        e->size += size - 1;
    }
    e->bytes[offset] = bytes[0];
}

static bool encode_map(m2m_encoder *e, m2m_bysant_context context, m2m_bysant_token *head,
                       m2m_trail *step) {
    lua_State *L = e->L;
    m2m_encoder_room(e, 1);
    size_t offset = e->size++;
    step->key = step->table + 1;
    lua_pushnil(L);
    for (head->integer = 0; lua_next(L, step->table); head->integer++) {
        int type = lua_type(L, -2);
        size_t size = type == LUA_TUSERDATA ? 0 : put_scalar(e, -2, type, M2M_BYSANT_UIS);
        if (!size) {
            return m2m_encode_error(e, step, "a key must be a string or a 32-bit unsigned integer");
        }
        e->size += size;
        if (!m2m_encode_value(e, lua_type(L, -1), head->context, step)) {
            return false;
        }
    }
    put_head_before(e, offset, context, head);
    return true;
}

static bool encode_table(m2m_encoder *e, m2m_bysant_context context, const m2m_trail *trail) {
    m2m_trail step = {trail, lua_gettop(e->L), 0, 0};
    m2m_bysant_token head;
    if (trail) {
        luaL_checkstack(e->L, SLOTS_PER_LEVEL, NULL);
    }
    if (!m2m_table_shape(e->L, step.table, &head)) {
        return m2m_encode_error(e, trail, "a list's keys must be 1 to n: fill a hole with null");
    }
    bool is_object = head.kind == M2M_BYSANT_OBJECT;
    if (context != M2M_BYSANT_GLOBAL && (is_object || context != M2M_BYSANT_LISTMAP)) {
        return cannot_carry(e, context, trail);
    }
    if (!e->depth_left--) {
        return m2m_encode_depth_error(e, trail);
    }
    bool done = is_object                      ? m2m_encode_object(e, step.table, trail)
                : head.kind == M2M_BYSANT_LIST ? encode_list(e, context, &head, &step)
                                               : encode_map(e, context, &head, &step);
    e->depth_left++;
    return done;
}

inline bool m2m_encode_value(m2m_encoder *e, int type, m2m_bysant_context context,
                             const m2m_trail *trail) {
    if (type == LUA_TTABLE) {
        if (!encode_table(e, context, trail)) {
            return false;
        }
    } else {
        size_t size = put_scalar(e, -1, type, context);
        if (!size) {
            return cannot_carry(e, context, trail);
        }
        e->size += size;
    }
    lua_pop(e->L, 1);
    return true;
}

/* encode(value, context, max_depth) gives bytes, or nil and a message. */
int m2m_bysant_encode(lua_State *L) {
    enum { ARGUMENTS = 3 };
    uint8_t first_bytes[FIRST_CAPACITY];
    m2m_bysant_limits limits;
    m2m_bysant_context context = m2m_check_coding(L, 2, &limits);
    m2m_encoder e = {
        L, first_bytes, 0, FIRST_CAPACITY, limits.max_depth, ARGUMENTS + 1, ARGUMENTS + 2};
    luaL_argcheck(L, lua_gettop(L) <= ARGUMENTS, ARGUMENTS + 1, "too many arguments");
    lua_settop(L, e.defined);
    lua_pushvalue(L, 1);
    if (!m2m_encode_value(&e, lua_type(L, 1), context, NULL)) {
        luaL_pushfail(L);
        lua_insert(L, -2);
        return 2;
    }
    m2m_push_bytes(L, e.bytes, e.size);
    return 1;
}
