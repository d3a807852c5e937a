/* core.bysant: its null, the shapes of tables, and decoding from a whole string. */
#include "bysant.h"

#define IN_FULL lua_upvalueindex(M2M_BYSANT_UPVALUES + 1) /* only the shortcuts have it */

const char *const m2m_context_names[] = {"global", "uis",    "number",  "int32",
                                         "float",  "double", "listmap", NULL};

static bool marked_shape(lua_State *L, int table, m2m_bysant_token *shape) {
    if (!lua_getmetatable(L, table)) {
        return false;
    }
    lua_Integer code = lua_rawgeti(L, -1, 1) == LUA_TNUMBER ? lua_tointeger(L, -1) : 0;
    lua_rawgeti(L, M2M_SHAPES, code);
    bool ours = lua_rawequal(L, -1, -3);
    lua_pop(L, 3);
    if (ours) {
        shape->kind = (m2m_bysant_kind)(code / M2M_BYSANT_CONTEXTS);
        shape->context = (m2m_bysant_context)(code % M2M_BYSANT_CONTEXTS);
    }
    return ours;
}

bool m2m_table_shape(lua_State *L, int table, m2m_bysant_token *shape) {
    shape->context = M2M_BYSANT_GLOBAL;
    bool marked = marked_shape(L, table, shape);
    if (marked && shape->kind != M2M_BYSANT_LIST) {
        return true;
    }
    lua_Unsigned length = lua_rawlen(L, table);
    bool sequence = m2m_is_sequence(L, table, length);
    shape->kind = sequence || marked ? M2M_BYSANT_LIST : M2M_BYSANT_MAP;
    shape->integer = (int64_t)length;
    return sequence || !marked;
}

m2m_bysant_context m2m_check_coding(lua_State *L, int first, m2m_bysant_limits *limits) {
    *limits = (m2m_bysant_limits){SIZE_MAX, M2M_DEFAULT_DEPTH, M2M_DEFAULT_VALUES};
    if (lua_gettop(L) < first) {
        return M2M_BYSANT_GLOBAL;
    }
    if (!lua_isnoneornil(L, first + 1)) {
        limits->max_depth = m2m_check_range(L, first + 1, 0, M2M_GREATEST_DEPTH);
    }
    if (!lua_isnoneornil(L, first + 2)) {
        limits->max_values = m2m_check_range(L, first + 2, 0, INT32_MAX);
    }
    return (m2m_bysant_context)luaL_checkoption(L, first, "global", m2m_context_names);
}

static inline int decode_at(lua_State *L, m2m_cursor in) {
    m2m_bysant_limits limits;
    m2m_bysant_context context = m2m_check_coding(L, 3, &limits);
    lua_pushnil(L);
    m2m_status status = m2m_decode_value(L, &in, context, &limits, lua_gettop(L));
    if (status) {
        return m2m_push_fault(L, status, &in.fault, 0);
    }
    lua_pushinteger(L, (lua_Integer)m2m_cursor_offset(&in) + 1);
    return 2;
}

/* decode(bytes, position, context, max_depth, max_values) gives a value and the next position. */
static int decode(lua_State *L) {
    m2m_slice input = m2m_check_slice(L, 1);
    size_t position = m2m_check_range(L, 2, 1, (lua_Integer)input.size + 1);
    return decode_at(L, m2m_cursor_at(input, position - 1));
}

static int decode_plainly(lua_State *L) {
    if (lua_gettop(L) == 1 && lua_type(L, 1) == LUA_TSTRING) {
        return decode_at(L, m2m_cursor_at(m2m_to_slice(L, 1), 0));
    }
    return m2m_pass_on(L, IN_FULL);
}

static int encode_plainly(lua_State *L) {
    if (lua_gettop(L) == 1) {
        if (m2m_bysant_encode(L) == 1) {
            return 1;
        }
        lua_settop(L, 1);
    }
    return m2m_pass_on(L, IN_FULL);
}

/* shortcuts(encode, decode) gives two functions that do as those do. They leave to them only calls
 * with options and misuse, since a Lua call is a tenth of the cost of a small message. */
static int shortcuts(lua_State *L) {
    static const lua_CFunction plain[] = {encode_plainly, decode_plainly};
    for (int i = 0; i < 2; i++) {
        lua_pushvalue(L, M2M_NULL);
        lua_pushvalue(L, M2M_SHAPES);
        lua_pushvalue(L, i + 1);
        lua_pushcclosure(L, plain[i], M2M_BYSANT_UPVALUES + 1);
    }
    return 2;
}

/* decode_all(bytes, context, max_depth, max_values) gives a list of every value in the bytes, and
 * what is left of max_values, which they share. */
static int decode_all(lua_State *L) {
    m2m_cursor in = m2m_cursor_at(m2m_check_slice(L, 1), 0);
    m2m_bysant_limits limits;
    m2m_bysant_context context = m2m_check_coding(L, 2, &limits);
    lua_pushnil(L);
    int classes = lua_gettop(L);
    lua_newtable(L);
    for (lua_Integer count = 1; m2m_cursor_left(&in); count++) {
        m2m_status status = m2m_decode_value(L, &in, context, &limits, classes);
        if (status) {
            return m2m_push_fault(L, status, &in.fault, 0);
        }
        lua_rawseti(L, -2, count);
    }
    lua_pushinteger(L, (lua_Integer)limits.max_values);
    return 2;
}

/* token(bytes, position, context) gives the next position, what kind of token stands there, its
 * count or class, and its entries' context. */
static int token(lua_State *L) {
    static const char *const kinds[] = {"null",   "scalar", "scalar", "scalar", "scalar",
                                        "scalar", "list",   "map",    "object", "class"};
    m2m_slice input = m2m_check_slice(L, 1);
    m2m_cursor in = m2m_cursor_at(input, m2m_check_range(L, 2, 1, (lua_Integer)input.size + 1) - 1);
    m2m_bysant_context context =
        (m2m_bysant_context)luaL_checkoption(L, 3, NULL, m2m_context_names);
    m2m_bysant_token found = {0};
    m2m_status status = m2m_bysant_read(&in, context, &found);
    if (status) {
        return m2m_push_fault(L, status, &in.fault, 0);
    }
    lua_pushinteger(L, (lua_Integer)m2m_cursor_offset(&in) + 1);
    lua_pushstring(L, kinds[found.kind]);
    lua_pushinteger(L, found.integer);
    lua_pushstring(L, m2m_context_names[found.context]);
    return 4;
}

static m2m_bysant_kind check_table_kind(lua_State *L, int index) {
    static const char *const names[] = {"list", "map", "object", NULL};
    return (m2m_bysant_kind)(M2M_BYSANT_LIST + luaL_checkoption(L, index, NULL, names));
}

/* shape(kind, context) gives the metatable that marks a table so. */
static int shape(lua_State *L) {
    m2m_bysant_kind kind = check_table_kind(L, 1);
    int context = luaL_checkoption(L, 2, "global", m2m_context_names);
    lua_rawgeti(L, M2M_SHAPES, m2m_shape_code(kind, (m2m_bysant_context)context));
    return 1;
}

/* kind(table) gives "list", "map" or "object". */
static int kind(lua_State *L) {
    m2m_bysant_token found;
    luaL_checktype(L, 1, LUA_TTABLE);
    m2m_table_shape(L, 1, &found);
    lua_pushstring(L, found.kind == M2M_BYSANT_LIST  ? "list"
                      : found.kind == M2M_BYSANT_MAP ? "map"
                                                     : "object");
    return 1;
}

static int name_null(lua_State *L) {
    lua_pushliteral(L, "null");
    return 1;
}

static void push_shapes(lua_State *L) {
    lua_newtable(L);
    lua_Integer last = m2m_shape_code(M2M_BYSANT_OBJECT, M2M_BYSANT_GLOBAL);
    for (lua_Integer code = m2m_shape_code(M2M_BYSANT_LIST, M2M_BYSANT_GLOBAL); code <= last;
         code++) {
        lua_createtable(L, 1, 0);
        lua_pushinteger(L, code);
        lua_rawseti(L, -2, 1);
        lua_rawseti(L, -2, code);
    }
}

void m2m_open_bysant(lua_State *L) {
    static const luaL_Reg null_methods[] = {{"__tostring", name_null}, {NULL, NULL}};
    static const luaL_Reg functions[] = {{"encode", m2m_bysant_encode},
                                         {"column", m2m_bysant_column},
                                         {"digest", m2m_bysant_digest},
                                         {"token", token},
                                         {"decode", decode},
                                         {"decode_all", decode_all},
                                         {"shortcuts", shortcuts},
                                         {"shape", shape},
                                         {"kind", kind},
                                         {NULL, NULL}};
    lua_newtable(L);
    m2m_new_object(L, 0, 0, "m2m.null", null_methods);
    lua_pushvalue(L, -1);
    lua_setfield(L, -3, "null");
    push_shapes(L);
    m2m_open_bysant_stream(L);
    luaL_setfuncs(L, functions, M2M_BYSANT_UPVALUES);
}
