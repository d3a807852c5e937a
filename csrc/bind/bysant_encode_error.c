/* The encoder's error messages, which name the path to the value at fault. */
#include <stdarg.h>

#include "bysant_encoder.h"

static void add_path(luaL_Buffer *text, const m2m_trail *step) {
    lua_State *L = text->L;
    if (!step) {
        luaL_addstring(text, "value");
        return;
    }
    add_path(text, step->parent);
    if (!step->key) {
        lua_pushfstring(L, "[%I]", step->position);
    } else if (lua_type(L, step->key) == LUA_TSTRING) {
        lua_pushfstring(L, ".%s", lua_tostring(L, step->key));
    } else {
        lua_pushfstring(L, "[%s]", luaL_tolstring(L, step->key, NULL));
        lua_remove(L, -2);
    }
    luaL_addvalue(text);
}

bool m2m_encode_error(m2m_encoder *e, const m2m_trail *trail, const char *format, ...) {
    luaL_Buffer text;
    luaL_checkstack(e->L, LUA_MINSTACK, NULL);
    luaL_buffinit(e->L, &text);
    add_path(&text, trail);
    luaL_addstring(&text, ": ");
    va_list values;
    va_start(values, format);
    lua_pushvfstring(e->L, format, values);
    va_end(values);
    luaL_addvalue(&text);
    luaL_pushresult(&text);
    return false;
}

static bool lies_within(lua_State *L, int table, const m2m_trail *step) {
    while (step && !lua_rawequal(L, table, step->table)) {
        step = step->parent;
    }
    return step != NULL;
}

/* A cycle always ends at the depth limit, so only then is one looked for. */
bool m2m_encode_depth_error(m2m_encoder *e, const m2m_trail *trail) {
    const m2m_trail *cycle = NULL;
    int table = lua_gettop(e->L);
    for (const m2m_trail *step = trail; step; table = step->table, step = step->parent) {
        cycle = lies_within(e->L, table, step) ? step : cycle;
    }
    return cycle ? m2m_encode_error(e, cycle, "a table holds itself, in a cycle")
                 : m2m_encode_error(e, trail, "nesting is too deep");
}
