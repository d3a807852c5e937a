/* The encoder's output: its room, strings and numbers, and the messages of errors. */
#include "core/shared/number.h"
#include "encoder.h"

enum {
    PIECE = 256, /* of a string, so that a long one never needs room for six times its size */
    MAX_SHOWN_LEVELS = 32
};

void m2m_json_grow(lua_State *L, m2m_json_array *array, size_t more) {
    size_t size = array->size;
    if (more > SIZE_MAX / 8 - size) {
        luaL_error(L, "not enough memory");
    }
    array->capacity = size + more + (size < 65536 ? 3 * size : size / 2);
    array->bytes = memcpy(lua_newuserdatauv(L, array->capacity, 0), array->bytes, size);
    lua_replace(L, array->slot);
}

static void put_hex(m2m_json_encoder *e, m2m_slice bytes) {
    static const uint8_t digits[] = "0123456789ABCDEF";
    m2m_json_put(e, M2M_LITERAL("{\"hex\":\""));
    uint8_t *out = m2m_json_room(e->L, &e->text, 2 * bytes.size);
    for (size_t i = 0; i < bytes.size; i++) {
        *out++ = digits[bytes.bytes[i] >> 4];
        *out++ = digits[bytes.bytes[i] & 0xF];
    }
    e->text.size += 2 * bytes.size;
    m2m_json_put(e, M2M_LITERAL("\"}"));
}

static bool is_utf8(m2m_slice bytes) {
    const uint8_t *at = bytes.bytes, *end = at + bytes.size;
    uint64_t seen = 0;
    for (size_t i = 0; i < bytes.size; i += 8) {
        seen |= m2m_load_word(at + i, end);
    }
    return !(seen & M2M_HIGH_BITS) || m2m_json_is_utf8(bytes);
}

void m2m_json_put_string(m2m_json_encoder *e, m2m_slice bytes) {
    if (!is_utf8(bytes)) {
        put_hex(e, bytes);
        return;
    }
    m2m_json_put(e, M2M_LITERAL("\""));
    for (size_t done = 0; done < bytes.size; done += PIECE) {
        size_t size = bytes.size - done < PIECE ? bytes.size - done : PIECE;
        uint8_t *out = m2m_json_room(e->L, &e->text, m2m_json_escape_room(size));
        e->text.size += (size_t)(m2m_json_escape(out, (m2m_slice){bytes.bytes + done, size}) - out);
    }
    m2m_json_put(e, M2M_LITERAL("\""));
}

void m2m_json_put_number(m2m_json_encoder *e, int index) {
    uint8_t *out = m2m_json_room(e->L, &e->text, M2M_NUMBER_MAX_TEXT);
    if (lua_isinteger(e->L, index)) {
        e->text.size += m2m_format_integer(out, lua_tointeger(e->L, index));
        return;
    }
    double value = lua_tonumber(e->L, index);
    size_t size = m2m_format_real(out, value, M2M_FLOAT64, M2M_NUMBER_LITERAL);
    if (size) {
        e->text.size += size;
    } else if (value > 0) {
        m2m_json_put(e, M2M_LITERAL("\"Infinity\""));
    } else if (value < 0) {
        m2m_json_put(e, M2M_LITERAL("\"-Infinity\""));
    } else {
        m2m_json_put(e, M2M_LITERAL("\"NaN\""));
    }
}

static void push_step(m2m_json_encoder *e, const m2m_json_level *level) {
    lua_State *L = e->L;
    if (!level->is_map) {
        lua_pushfstring(L, "[%I]", level->started);
        return;
    }
    m2m_json_push_key(e, level);
    if (lua_type(L, -1) == LUA_TSTRING) {
        lua_pushfstring(L, ".%s", lua_tostring(L, -1));
    } else {
        lua_pushfstring(L, "[%I]", lua_tointeger(L, -1));
    }
    lua_replace(L, -2);
}

bool m2m_json_error(m2m_json_encoder *e, const char *format, const char *detail) {
    lua_State *L = e->L;
    size_t depth = m2m_json_depth(e);
    m2m_json_need_slots(L, LUA_MINSTACK);
    lua_pushliteral(L, "value");
    for (size_t i = 0; i < depth && i < MAX_SHOWN_LEVELS; i++) {
        push_step(e, m2m_json_level_at(e, i));
        lua_concat(L, 2);
    }
    lua_pushstring(L, depth > MAX_SHOWN_LEVELS ? "...: " : ": ");
    lua_pushfstring(L, format, detail);
    lua_concat(L, 3);
    return false;
}
