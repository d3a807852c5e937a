/* core.modbus.fields: a map's entries, compiled, so that a block of registers is decoded in one
 * call. */
#include "bind.h"
#include "core/modbus/field.h"
#include "core/shared/ieee.h"

#define FIELDS "m2m.modbus.fields"

enum { MAX_REGISTERS = 125 };

typedef enum { NUMBER, COIL, FLAG, TEXT } shape;

typedef struct {
    m2m_modbus_field field;
    shape shape;
    uint64_t flag_bits; /* any of which makes a FLAG true */
    size_t address, count;
} entry;

typedef struct {
    size_t count;
    entry entries[];
} fields;

static const struct {
    const char *name;
    shape shape;
    m2m_modbus_kind kind;
    uint8_t words;
} types[] = {{"u16", NUMBER, M2M_MODBUS_UNSIGNED, 1}, {"i16", NUMBER, M2M_MODBUS_SIGNED, 1},
             {"u32", NUMBER, M2M_MODBUS_UNSIGNED, 2}, {"i32", NUMBER, M2M_MODBUS_SIGNED, 2},
             {"u64", NUMBER, M2M_MODBUS_UNSIGNED, 4}, {"i64", NUMBER, M2M_MODBUS_SIGNED, 4},
             {"f32", NUMBER, M2M_MODBUS_FLOAT, 2},    {"f64", NUMBER, M2M_MODBUS_FLOAT, 4},
             {"bool", FLAG, M2M_MODBUS_UNSIGNED, 1},  {"string", TEXT, M2M_MODBUS_UNSIGNED, 1}};

static const entry *check_entry(lua_State *L, int index) {
    const fields *all = luaL_checkudata(L, 1, FIELDS);
    return &all->entries[m2m_check_range(L, index, 1, (lua_Integer)all->count) - 1];
}

/* Text keeps the order of its registers, whatever that of a number's words is. */
static void copy_text(const entry *source, const uint8_t *from, uint8_t *to) {
    size_t swap = source->field.order & M2M_MODBUS_SWAP_BYTES ? 1 : 0;
    for (size_t i = 0; i < 2 * source->count; i++) {
        to[i] = from[i ^ swap];
    }
}

/* Devices pad text with NULs or with spaces. */
static void push_text(lua_State *L, const entry *source, const uint8_t *registers) {
    uint8_t text[2 * MAX_REGISTERS] = {0};
    size_t size = 0;
    copy_text(source, registers, text);
    while (size < 2 * source->count && text[size]) {
        size++;
    }
    while (size > 0 && text[size - 1] == ' ') {
        size--;
    }
    m2m_push_bytes(L, text, size);
}

static void push_value(lua_State *L, const entry *source, const uint8_t *registers) {
    if (source->shape == TEXT) {
        push_text(L, source, registers);
        return;
    }
    uint64_t bits = m2m_modbus_get_bits(&source->field, registers);
    m2m_modbus_number value = {0};
    if (source->shape == FLAG) {
        lua_pushboolean(L, (bits & source->flag_bits) != 0);
    } else if (!m2m_modbus_decode(&source->field, bits, &value)) {
        lua_pushnil(L);
    } else if (value.is_integer) {
        lua_pushinteger(L, value.integer);
    } else {
        lua_pushnumber(L, value.real);
    }
}

/* fields:decode(first, last, address, data, values) sets values[1] and on to those entries, from
 * the registers or packed bits that start at the address. An integer past 2^63 - 1 is nil. */
static int decode(lua_State *L) {
    const entry *last = check_entry(L, 3);
    size_t address = m2m_check_range(L, 4, 0, UINT16_MAX);
    m2m_slice data = m2m_check_slice(L, 5);
    luaL_checktype(L, 6, LUA_TTABLE);
    lua_Integer index = 1;
    for (const entry *source = check_entry(L, 2); source <= last; source++) {
        size_t at = source->address - address;
        size_t room = source->shape == COIL ? 8 * data.size : data.size / 2;
        luaL_argcheck(L, source->address >= address && at + source->count <= room, 5, "too short");
        if (source->shape == COIL) {
            lua_pushboolean(L, data.bytes[at / 8] >> at % 8 & 1);
        } else {
            push_value(L, source, data.bytes + 2 * at);
        }
        lua_rawseti(L, 6, index++);
    }
    return 0;
}

static bool encode_text(const entry *target, m2m_slice value, uint8_t *registers) {
    uint8_t text[2 * MAX_REGISTERS] = {0};
    if (value.size > 2 * target->count) {
        return false;
    }
    m2m_put_slice(text, value);
    copy_text(target, text, registers);
    return true;
}

static bool encode_bits(lua_State *L, const entry *target, uint64_t *bits) {
    if (target->shape != NUMBER) {
        uint64_t lowest = target->flag_bits & (0 - target->flag_bits);
        *bits = lua_toboolean(L, 3) ? lowest : 0;
        return true;
    }
    m2m_modbus_number value = {lua_isinteger(L, 3), lua_tointeger(L, 3), luaL_checknumber(L, 3)};
    return m2m_modbus_encode(&target->field, value, bits);
}

/* fields:encode(index, value) returns the entry's registers, or nothing if they cannot hold it. A
 * coil is one register of 0 or 1. A `bit` leaves the others 0. */
static int encode(lua_State *L) {
    const entry *target = check_entry(L, 2);
    uint8_t registers[2 * MAX_REGISTERS];
    uint64_t bits = 0;
    if (target->shape == TEXT ? !encode_text(target, m2m_check_slice(L, 3), registers)
                              : !encode_bits(L, target, &bits)) {
        return 0;
    }
    if (target->shape != TEXT) {
        m2m_modbus_put_bits(&target->field, bits, registers);
    }
    m2m_push_bytes(L, registers, 2 * target->count);
    return 1;
}

/* fields:is_whole(index) says whether a number's values are integers. */
static int is_whole(lua_State *L) {
    lua_pushboolean(L, m2m_modbus_is_whole(&check_entry(L, 2)->field));
    return 1;
}

/* The members of a map's entry, as they lie on the stack above it. */
enum { ENTRY = 3, AREA, ADDRESS, COUNT, TYPE, ORDER, BIT, SCALE, OFFSET };

static void compile_type(lua_State *L, entry *compiled) {
    const char *name = luaL_checkstring(L, TYPE);
    size_t i = 0;
    while (i + 1 < sizeof types / sizeof *types && strcmp(types[i].name, name) != 0) {
        i++;
    }
    luaL_argcheck(L, strcmp(types[i].name, name) == 0, 1, "an unknown type");
    compiled->shape = types[i].shape;
    compiled->field.kind = types[i].kind;
    compiled->field.words = types[i].words;
    compiled->count =
        compiled->shape == TEXT ? m2m_check_range(L, COUNT, 1, MAX_REGISTERS) : types[i].words;
}

static void compile(lua_State *L, entry *compiled) {
    static const char *const areas[] = {"coil", "discrete", "holding", "input", NULL};
    static const char *const orders[] = {"abcd", "cdab", "badc", "dcba", NULL};
    compile_type(L, compiled);
    compiled->address = m2m_check_range(L, ADDRESS, 0, UINT16_MAX);
    compiled->flag_bits = UINT64_MAX;
    if (luaL_checkoption(L, AREA, NULL, areas) < 2) {
        luaL_argcheck(L, compiled->shape == FLAG, 1, "a coil that is no boolean");
        compiled->shape = COIL;
        return;
    }
    compiled->field.order = (uint8_t)luaL_checkoption(L, ORDER, NULL, orders);
    if (!lua_isnil(L, BIT) && compiled->shape != TEXT) {
        compiled->shape = FLAG;
        compiled->flag_bits = UINT64_C(1) << m2m_check_range(L, BIT, 0, 63);
    }
    double scale = luaL_optnumber(L, SCALE, 1);
    double offset = luaL_optnumber(L, OFFSET, 0);
    luaL_argcheck(L, m2m_is_finite(scale) && scale != 0 && m2m_is_finite(offset), 1, "a bad scale");
    m2m_modbus_set_scale(&compiled->field, scale, offset);
}

/* fields(entries) */
int m2m_new_fields(lua_State *L) {
    static const luaL_Reg methods[] = {
        {"decode", decode}, {"encode", encode}, {"is_whole", is_whole}, {NULL, NULL}};
    static const char *const members[] = {"area",  "address", "count", "type",
                                          "order", "bit",     "scale", "offset"};
    luaL_checktype(L, 1, LUA_TTABLE);
    lua_settop(L, 1);
    size_t count = (size_t)lua_rawlen(L, 1);
    luaL_argcheck(L, count < SIZE_MAX / 2 / sizeof(entry), 1, "too many entries");
    fields *all = m2m_new_object(L, sizeof *all + count * sizeof(entry), 0, FIELDS, methods);
    for (; all->count < count; all->count++) {
        lua_rawgeti(L, 1, (lua_Integer)all->count + 1);
        for (size_t i = 0; i < sizeof members / sizeof *members; i++) {
            lua_getfield(L, ENTRY, members[i]);
        }
        compile(L, &all->entries[all->count]);
        lua_settop(L, ENTRY - 1);
    }
    return 1;
}
