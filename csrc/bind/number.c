/* core.number: numbers as text. */
#include "core/shared/number.h"

#include "bind.h"

enum { MAX_PREFIX = 16 };

static m2m_precision check_precision(lua_State *L, int index) {
    return luaL_optinteger(L, index, 64) == 32 ? M2M_FLOAT32 : M2M_FLOAT64;
}

static int format(lua_State *L, m2m_number_style style) {
    uint8_t text[MAX_PREFIX + M2M_NUMBER_MAX_TEXT];
    m2m_slice prefix = lua_gettop(L) < 3 ? M2M_LITERAL("") : m2m_check_slice(L, 3);
    luaL_argcheck(L, prefix.size <= MAX_PREFIX, 3, "too long");
    uint8_t *at = m2m_put_slice(text, prefix);
    size_t size = 0;
    if (lua_isinteger(L, 1)) {
        size = m2m_format_integer(at, lua_tointeger(L, 1));
    } else if (lua_type(L, 1) == LUA_TNUMBER) {
        size = m2m_format_real(at, lua_tonumber(L, 1), check_precision(L, 2), style);
    }
    if (size) {
        m2m_push_bytes(L, text, prefix.size + size);
    } else {
        luaL_pushfail(L);
    }
    return 1;
}

/* terse(value, bits, prefix) and literal(...) give text, or nil unless it is a finite number. */
static int format_terse(lua_State *L) {
    return format(L, M2M_NUMBER_TERSE);
}

static int format_literal(lua_State *L) {
    return format(L, M2M_NUMBER_LITERAL);
}

static int parse_failure(lua_State *L, m2m_status status) {
    luaL_pushfail(L);
    lua_pushstring(L, status == M2M_LIMIT ? "range" : "type");
    return 2;
}

/* parse_integer(text) and parse_float(text, bits) give a number, or nil and "type" or "range". */
static int parse_integer(lua_State *L) {
    int64_t value;
    m2m_status status = m2m_parse_integer(m2m_check_slice(L, 1), &value);
    if (status) {
        return parse_failure(L, status);
    }
    lua_pushinteger(L, value);
    return 1;
}

static int parse_float(lua_State *L) {
    double value;
    m2m_status status = m2m_parse_real(m2m_check_slice(L, 1), check_precision(L, 2), &value);
    if (status) {
        return parse_failure(L, status);
    }
    lua_pushnumber(L, value);
    return 1;
}

void m2m_open_number(lua_State *L) {
    static const luaL_Reg functions[] = {{"terse", format_terse},
                                         {"literal", format_literal},
                                         {"parse_integer", parse_integer},
                                         {"parse_float", parse_float},
                                         {NULL, NULL}};
    luaL_newlib(L, functions);
}
