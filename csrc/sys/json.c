/* The private Lua module m2m.sys.json: json-c's documents, built a node at a time or parsed. */
#include <errno.h>
#include <json-c/json.h>

#include "bind/support.h"

#define NODE "m2m.json"

typedef struct {
    json_object *value;
} node;

static json_object *check_node(lua_State *L, int index) {
    return ((node *)luaL_checkudata(L, index, NODE))->value;
}

/* Takes a reference to the value at `index`, where nil is null. */
static json_object *new_member(lua_State *L, int index) {
    json_object *member;
    if (lua_isnil(L, index)) {
        return NULL;
    }
    if (lua_isboolean(L, index)) {
        member = json_object_new_boolean(lua_toboolean(L, index));
    } else if (lua_isinteger(L, index)) {
        member = json_object_new_int64(lua_tointeger(L, index));
    } else if (lua_type(L, index) == LUA_TSTRING) {
        m2m_slice text = m2m_to_slice(L, index);
        luaL_argcheck(L, text.size <= INT32_MAX, index, "too long");
        member = json_object_new_string_len((const char *)text.bytes, (int)text.size);
    } else {
        member = json_object_get(check_node(L, index));
    }
    if (!member) {
        luaL_error(L, "not enough memory");
    }
    return member;
}

/* add(value) for an array, and add(value, key) for an object. A key must hold no NUL. */
static int add(lua_State *L) {
    json_object *parent = check_node(L, 1);
    const char *key = luaL_optstring(L, 3, NULL);
    luaL_argcheck(L, json_object_is_type(parent, key ? json_type_object : json_type_array), 3,
                  "an object needs a key, and an array takes none");
    json_object *member = new_member(L, 2);
    if (key ? json_object_object_add(parent, key, member) : json_object_array_add(parent, member)) {
        json_object_put(member);
        return luaL_error(L, "not enough memory");
    }
    return 0;
}

static int to_text(lua_State *L) {
    size_t size;
    int flags = JSON_C_TO_STRING_PLAIN | JSON_C_TO_STRING_NOSLASHESCAPE;
    json_object *value = check_node(L, 1);
    errno = 0; /* json-c leaves out what it has no memory for, and does not say so */
    const char *text = json_object_to_json_string_length(value, flags, &size);
    if (!text || errno == ENOMEM) {
        return luaL_error(L, "not enough memory");
    }
    lua_pushlstring(L, text, size);
    return 1;
}

static int release(lua_State *L) {
    node *released = luaL_checkudata(L, 1, NODE);
    json_object_put(released->value);
    released->value = NULL;
    return 0;
}

static node *push_node(lua_State *L) {
    static const luaL_Reg methods[] = {
        {"add", add}, {"text", to_text}, {"__close", release}, {"__gc", release}, {NULL, NULL}};
    return m2m_new_object(L, sizeof(node), 0, NODE, methods);
}

static int fill_node(lua_State *L, node *pushed, json_object *value) {
    pushed->value = value;
    return value ? 1 : luaL_error(L, "not enough memory");
}

static int new_object(lua_State *L) {
    node *pushed = push_node(L);
    return fill_node(L, pushed, json_object_new_object());
}

static int new_array(lua_State *L) {
    node *pushed = push_node(L);
    return fill_node(L, pushed, json_object_new_array());
}

/* float(value, text) is written as the text, where json-c's own would have 17 digits. */
static int new_float(lua_State *L) {
    double value = luaL_checknumber(L, 1);
    const char *text = luaL_checkstring(L, 2);
    node *pushed = push_node(L);
    return fill_node(L, pushed, json_object_new_double_s(value, text));
}

/* Where `parse` has its arguments. */
enum { TEXT = 1, MAX_DEPTH, NULL_VALUE, LIST_SHAPE, MAP_SHAPE };

static void push_value(lua_State *L, json_object *value);

static void push_list(lua_State *L, json_object *array) {
    lua_newtable(L);
    for (size_t i = 0; i < json_object_array_length(array); i++) {
        push_value(L, json_object_array_get_idx(array, i));
        lua_rawseti(L, -2, (lua_Integer)i + 1);
    }
    lua_pushvalue(L, LIST_SHAPE);
    lua_setmetatable(L, -2);
}

static void push_map(lua_State *L, json_object *object) {
    struct json_object_iterator member = json_object_iter_begin(object);
    struct json_object_iterator end = json_object_iter_end(object);
    lua_newtable(L);
    for (; !json_object_iter_equal(&member, &end); json_object_iter_next(&member)) {
        push_value(L, json_object_iter_peek_value(&member));
        lua_setfield(L, -2, json_object_iter_peek_name(&member));
    }
    lua_pushvalue(L, MAP_SHAPE);
    lua_setmetatable(L, -2);
}

static void push_value(lua_State *L, json_object *value) {
    luaL_checkstack(L, 3, NULL);
    switch (json_object_get_type(value)) {
    case json_type_boolean:
        lua_pushboolean(L, json_object_get_boolean(value));
        break;
    case json_type_int:
        lua_pushinteger(L, json_object_get_int64(value));
        break;
    case json_type_double:
        lua_pushnumber(L, json_object_get_double(value));
        break;
    case json_type_string:
        lua_pushlstring(L, json_object_get_string(value),
                        (size_t)json_object_get_string_len(value));
        break;
    case json_type_array:
        push_list(L, value);
        break;
    case json_type_object:
        push_map(L, value);
        break;
    default:
        lua_pushvalue(L, NULL_VALUE);
    }
}

/* parse(text, max_depth, null, list_metatable, map_metatable) gives a value, or nil, the cause and
 * its offset. It is not strict, since json-c 0.18 then takes each byte above 127 for a control
 * character wherever char is signed. The caller checks tokens and trailing commas. */
static int parse(lua_State *L) {
    m2m_slice text = m2m_check_slice(L, TEXT);
    luaL_argcheck(L, text.size < INT32_MAX, TEXT, "too long");
    int max_depth = (int)m2m_check_range(L, MAX_DEPTH, 1, 1000);
    luaL_checktype(L, LIST_SHAPE, LUA_TTABLE);
    luaL_checktype(L, MAP_SHAPE, LUA_TTABLE);
    node *root = push_node(L);
    lua_toclose(L, -1);
    json_tokener *tokener = json_tokener_new_ex(max_depth);
    if (!tokener) {
        return luaL_error(L, "not enough memory");
    }
    /* The terminator tells json-c that nothing more will come. */
    root->value = json_tokener_parse_ex(tokener, (const char *)text.bytes, (int)text.size + 1);
    enum json_tokener_error error = json_tokener_get_error(tokener);
    size_t offset = json_tokener_get_parse_end(tokener);
    json_tokener_free(tokener);
    if (error == json_tokener_success && offset < text.size) {
        error = json_tokener_error_parse_unexpected;
    }
    if (error == json_tokener_success) {
        push_value(L, root->value);
        return 1;
    }
    luaL_pushfail(L);
    lua_pushstring(L, json_tokener_error_desc(error));
    lua_pushinteger(L, (lua_Integer)(offset < text.size ? offset : text.size));
    return 3;
}

M2M_EXPORT int luaopen_m2m_sys_json(lua_State *L) {
    static const luaL_Reg functions[] = {{"object", new_object},
                                         {"array", new_array},
                                         {"float", new_float},
                                         {"parse", parse},
                                         {NULL, NULL}};
    luaL_newlib(L, functions);
    return 1;
}
