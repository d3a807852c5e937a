/* The encoder's walk over tables. */
#include "encoder.h"

typedef enum { UNMARKED, LIST, MAP, RECORD } shape;

/* For a record, it pushes the list of its keys. */
static shape shape_of(lua_State *L, int table) {
    if (!lua_getmetatable(L, table)) {
        return UNMARKED;
    }
    int type = lua_rawget(L, lua_upvalueindex(SHAPES));
    if (type == LUA_TTABLE) {
        return RECORD;
    }
    shape found = UNMARKED;
    if (type == LUA_TSTRING) {
        found = *lua_tostring(L, -1) == 'l' ? LIST : MAP;
    }
    lua_pop(L, 1);
    return found;
}

/* For the table on top of the stack. It counts only once it is entered. */
static inline m2m_json_level *new_level(m2m_json_encoder *e) {
    m2m_json_need_slots(e->L, 2 * M2M_JSON_STACKED_MEMBERS + LUA_MINSTACK);
    m2m_json_level *level = m2m_json_room(e->L, &e->levels, sizeof *level);
    *level =
        (m2m_json_level){lua_topointer(e->L, -1), lua_gettop(e->L), true, e->members.size, 0, 0};
    return level;
}

static inline void enter(m2m_json_encoder *e, const m2m_json_level *level) {
    e->levels.size += sizeof *level;
    m2m_json_put(e, level->is_map ? M2M_LITERAL("{") : M2M_LITERAL("["));
}

/* Finds what the level's table is, and gathers a map's members. */
static bool examine(m2m_json_encoder *e, m2m_json_level *level) {
    lua_State *L = e->L;
    shape marked = shape_of(L, level->table);
    if (marked == RECORD) {
        lua_replace(L, KEYS);
        return m2m_json_gather_named(e, level, KEYS);
    }
    lua_Unsigned length = lua_rawlen(L, level->table);
    if (marked == LIST || (marked == UNMARKED && length > 0)) {
        if (m2m_is_sequence(L, level->table, length)) {
            level->is_map = false;
            level->count = (lua_Integer)length;
            return true;
        }
        if (marked == LIST) {
            return m2m_json_error(e, "a list's keys must be 1 to n: fill a hole with null", NULL);
        }
    }
    bool is_gathered = m2m_json_gather_sorted(e, level);
    level->is_map = marked == MAP || level->count > 0;
    return is_gathered;
}

static bool open_table(m2m_json_encoder *e) {
    m2m_json_level *level = new_level(e);
    size_t depth = m2m_json_depth(e);
    for (size_t i = 0; i < depth; i++) {
        if (m2m_json_level_at(e, i)->address == level->address) {
            return m2m_json_error(e, "a table holds itself, in a cycle", NULL);
        }
    }
    if (!examine(e, level)) {
        return false;
    }
    if (depth + 1 == M2M_JSON_MAX_DEPTH && level->count > 0) {
        return m2m_json_error(e, "nesting is too deep", NULL);
    }
    enter(e, level);
    return true;
}

/* Writes the value in a slot, or opens it if it is a table. One at -1 is taken off the stack. */
static M2M_JSON_INLINE bool start_value(m2m_json_encoder *e, int index) {
    lua_State *L = e->L;
    int type = lua_type(L, index);
    if (type == LUA_TTABLE) {
        m2m_json_lift(L, index);
        return open_table(e);
    }
    if (type == LUA_TSTRING) {
        m2m_slice bytes = m2m_to_slice(L, index);
        if (!m2m_json_put_verbatim(e, bytes)) {
            m2m_json_put_string(e, bytes);
        }
    } else if (type == LUA_TNUMBER) {
        m2m_json_put_number(e, index);
    } else if (type == LUA_TBOOLEAN) {
        m2m_json_put(e, lua_toboolean(L, index) ? M2M_LITERAL("true") : M2M_LITERAL("false"));
    } else if (type == LUA_TNIL || lua_rawequal(L, index, lua_upvalueindex(NULL_VALUE))) {
        m2m_json_put(e, M2M_LITERAL("null"));
    } else {
        return m2m_json_error(e, "a %s cannot be encoded", lua_typename(L, type));
    }
    if (index == -1) {
        lua_pop(L, 1);
    }
    return true;
}

/* Any key that cannot be written just as it is gets its name from Lua. */
static void put_key(m2m_json_encoder *e, const m2m_json_level *map) {
    lua_State *L = e->L;
    m2m_slice name = m2m_json_current(e, map)->name;
    if (!name.bytes || !m2m_json_put_verbatim(e, name)) {
        lua_pushvalue(L, lua_upvalueindex(KEY_NAME));
        m2m_json_push_key(e, map);
        lua_pushvalue(L, map->table);
        lua_call(L, 2, 1);
        m2m_json_put_string(e, m2m_check_slice(L, -1));
        lua_pop(L, 1);
    }
    m2m_json_put(e, M2M_LITERAL(":"));
}

bool m2m_json_write_until(m2m_json_encoder *e, size_t stop) {
    while (e->levels.size && e->text.size <= stop) {
        m2m_json_level *level = (m2m_json_level *)(e->levels.bytes + e->levels.size) - 1;
        if (level->started == level->count) {
            m2m_json_put(e, level->is_map ? M2M_LITERAL("}") : M2M_LITERAL("]"));
            lua_settop(e->L, level->table - 1);
            e->members.size = level->members;
            e->levels.size -= sizeof *level;
            continue;
        }
        if (level->started++) {
            m2m_json_put(e, M2M_LITERAL(","));
        }
        int index = -1;
        if (level->is_map) {
            put_key(e, level);
            index = m2m_json_find(e, level, true);
        } else {
            lua_rawgeti(e->L, level->table, level->started);
        }
        if (!start_value(e, index)) {
            return false;
        }
    }
    return true;
}

bool m2m_json_start_top(m2m_json_encoder *e, bool has_keys) {
    lua_pushvalue(e->L, VALUE);
    if (!has_keys) {
        return start_value(e, -1);
    }
    luaL_checktype(e->L, KEYS, LUA_TTABLE);
    m2m_json_level *level = new_level(e);
    if (!m2m_json_gather_named(e, level, KEYS)) {
        return false;
    }
    enter(e, level);
    return true;
}
