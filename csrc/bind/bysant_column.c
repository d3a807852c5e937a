/* core.bysant.column: a list of numbers, in the form that takes the fewest bytes. */
#include "bysant.h"
#include "core/bysant/column.h"

static void push_number(lua_State *L, m2m_number number) {
    if (number.is_real) {
        lua_pushnumber(L, number.real);
    } else {
        lua_pushinteger(L, number.integer);
    }
}

static void wrap_in_vector(lua_State *L, const m2m_column_plan *plan) {
    lua_createtable(L, 0, 2);
    lua_pushinteger(L, plan->form);
    lua_setfield(L, -2, "class");
    lua_createtable(L, M2M_BYSANT_PREDEFINED_FIELDS, 0);
    push_number(L, plan->step);
    lua_rawseti(L, -2, 1);
    push_number(L, plan->start);
    lua_rawseti(L, -2, 2);
    lua_pushvalue(L, -3);
    lua_rawseti(L, -2, 3);
    lua_setfield(L, -2, "fields");
    m2m_mark_shape(L, M2M_BYSANT_OBJECT, M2M_BYSANT_GLOBAL);
}

/* column(list, compact) gives a list or a vector, or nothing unless it is two or more numbers. */
int m2m_bysant_column(lua_State *L) {
    luaL_checktype(L, 1, LUA_TTABLE);
    bool compact = lua_toboolean(L, 2);
    size_t count = (size_t)lua_rawlen(L, 1);
    if (count < 2 || count > INT32_MAX / 3 / sizeof(m2m_number)) {
        return 0;
    }
    m2m_number *values = lua_newuserdatauv(L, 3 * count * sizeof *values, 0);
    m2m_number *entries = values + count;
    for (size_t i = 0; i < count; i++) {
        if (lua_rawgeti(L, 1, (lua_Integer)i + 1) != LUA_TNUMBER) {
            return 0;
        }
        values[i] = lua_isinteger(L, -1) ? (m2m_number){false, lua_tointeger(L, -1), 0}
                                         : (m2m_number){true, 0, lua_tonumber(L, -1)};
        lua_pop(L, 1);
    }
    m2m_column_plan plan = m2m_column_choose(values, count, compact, entries);
    lua_createtable(L, (int)plan.count, 0);
    for (size_t i = 0; i < plan.count; i++) {
        push_number(L, entries[i]);
        lua_rawseti(L, -2, (lua_Integer)i + 1);
    }
    m2m_mark_shape(L, M2M_BYSANT_LIST, plan.context);
    if (plan.form) {
        wrap_in_vector(L, &plan);
    }
    return 1;
}
