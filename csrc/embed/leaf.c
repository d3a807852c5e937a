/* Turns a C leaf into a Lua one. Each handler does all that can raise before its callback or after
 * it, so no error ever passes through the host's frames. */
#include "host.h"

/* Leaves the field on the stack, which keeps a string alive. */
static m2m_value field_of(lua_State *L, int table, const char *name) {
    lua_getfield(L, table, name);
    return m2m_to_value(L, -1);
}

static const m2m_caller *to_caller(lua_State *L, int index, m2m_caller *caller) {
    if (lua_isnoneornil(L, index)) {
        return NULL;
    }
    const char *protocol = field_of(L, index, "protocol").string;
    const char *peer = field_of(L, index, "peer").string;
    *caller = (m2m_caller){protocol ? protocol : "", peer ? peer : "",
                           field_of(L, index, "authenticated").boolean};
    return caller;
}

static const m2m_leaf *begin_callback(lua_State *L) {
    m2m *agent = m2m_instance_of(L);
    if (agent->is_closed) {
        luaL_error(L, "the host has closed m2m");
    }
    agent->depth++;
    return lua_touserdata(L, lua_upvalueindex(2));
}

static int end_callback(lua_State *L, m2m_value value, const char *refusal) {
    m2m_instance_of(L)->depth--;
    m2m_push_value(L, refusal ? (m2m_value){.kind = M2M_NONE} : value);
    lua_pushstring(L, refusal);
    return 2;
}

/* get(caller) */
static int handle_get(lua_State *L) {
    m2m_caller storage;
    const m2m_caller *caller = to_caller(L, 1, &storage);
    m2m_value value = {.kind = M2M_NONE};
    const m2m_leaf *leaf = begin_callback(L);
    const char *refusal = leaf->get(leaf->context, &value, caller);
    return end_callback(L, value, refusal);
}

/* set(value, caller) */
static int handle_set(lua_State *L) {
    m2m_caller storage;
    const m2m_caller *caller = to_caller(L, 2, &storage);
    const m2m_leaf *leaf = begin_callback(L);
    return end_callback(L, m2m_bool(true), leaf->set(leaf->context, m2m_to_value(L, 1), caller));
}

/* command(list, caller), where the list has a name, or false, and a value for each argument. */
static int handle_command(lua_State *L) {
    luaL_checktype(L, 1, LUA_TTABLE);
    m2m_caller storage;
    const m2m_caller *caller = to_caller(L, 2, &storage);
    size_t count = (size_t)lua_rawlen(L, 1) / 2;
    m2m_arg *args = lua_newuserdatauv(L, count * sizeof *args, 0);
    for (size_t i = 0; i < count; i++) {
        lua_rawgeti(L, 1, 2 * (lua_Integer)i + 1);
        lua_rawgeti(L, 1, 2 * (lua_Integer)i + 2);
        args[i] = (m2m_arg){m2m_to_value(L, -2).string, m2m_to_value(L, -1)};
        lua_pop(L, 2);
    }
    m2m_value result = {.kind = M2M_NONE};
    const m2m_leaf *leaf = begin_callback(L);
    const char *refusal = leaf->command(leaf->context, args, count, &result, caller);
    return end_callback(L, result, refusal);
}

static void set_handlers(lua_State *L, m2m *agent, const m2m_leaf *leaf) {
    luaL_Reg handlers[4] = {{NULL, NULL}}, *next = handlers;
    if (leaf->get) {
        *next++ = (luaL_Reg){"get", handle_get};
    }
    if (leaf->set) {
        *next++ = (luaL_Reg){"set", handle_set};
    }
    if (leaf->command) {
        *next = (luaL_Reg){"command", handle_command};
    }
    lua_pushlightuserdata(L, agent);
    *(m2m_leaf *)lua_newuserdatauv(L, sizeof *leaf, 0) = *leaf;
    luaL_setfuncs(L, handlers, 2);
}

void m2m_push_leaf(lua_State *L, m2m *agent, const void *given) {
    const m2m_leaf *leaf = given;
    const m2m_value none = {.kind = M2M_NONE};
    m2m_value rights = leaf->authenticated ? m2m_string("authenticated") : m2m_bool(leaf->writable);
    const struct {
        const char *name;
        m2m_value value;
    } fields[] = {{"type", m2m_string(leaf->type)},
                  {"value", leaf->value},
                  {"min", leaf->min},
                  {"max", leaf->max},
                  {"unit", m2m_string(leaf->unit)},
                  {"doc", m2m_string(leaf->doc)},
                  {"writable", rights},
                  {"persist", leaf->persist ? m2m_bool(true) : none}};
    lua_newtable(L);
    for (size_t i = 0; i < sizeof fields / sizeof *fields; i++) {
        m2m_push_value(L, fields[i].value);
        lua_setfield(L, -2, fields[i].name);
    }
    set_handlers(L, agent, leaf);
}
