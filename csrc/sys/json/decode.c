/* From JSON's tokens straight to Lua values.
 *
 * For each open list or map, Lua's stack has the length so far of the one around it, then its
 * table, then the key that awaits a value. */
#include "module.h"

enum { NULL_VALUE = 1, LIST_SHAPE, MAP_SHAPE, RULES }; /* upvalues */
enum { TEXT = 1, PAUSE, STATE };                       /* stack slots */
enum { SLOTS_PER_LEVEL = 8 };

typedef struct {
    m2m_json_reader reader;
    lua_Integer length; /* of the innermost list */
} decoder;

static void open_table(lua_State *L, decoder *d, bool is_map) {
    m2m_json_need_slots(L, SLOTS_PER_LEVEL);
    lua_pushinteger(L, d->length);
    d->length = 0;
    lua_newtable(L);
    lua_pushvalue(L, lua_upvalueindex(is_map ? MAP_SHAPE : LIST_SHAPE));
    lua_setmetatable(L, -2);
}

static void push_token(lua_State *L, decoder *d, const m2m_json_token *token) {
    switch (token->kind) {
    case M2M_JSON_STRING:
    case M2M_JSON_KEY:
        m2m_push_slice(L, token->text);
        break;
    case M2M_JSON_INTEGER:
        lua_pushinteger(L, token->integer);
        break;
    case M2M_JSON_REAL:
        lua_pushnumber(L, token->real);
        break;
    case M2M_JSON_LIST:
    case M2M_JSON_MAP:
        open_table(L, d, token->kind == M2M_JSON_MAP);
        break;
    case M2M_JSON_END:
        d->length = lua_tointeger(L, -2);
        lua_replace(L, -2);
        break;
    case M2M_JSON_NULL:
        lua_pushvalue(L, lua_upvalueindex(NULL_VALUE));
        break;
    default:
        lua_pushboolean(L, token->kind == M2M_JSON_TRUE);
    }
}

/* Reads until the value is whole, or the cursor has passed `stop`. */
static m2m_status read_until(lua_State *L, decoder *d, const uint8_t *stop) {
    m2m_json_reader *reader = &d->reader;
    do {
        m2m_json_token token;
        m2m_status status = m2m_json_read(reader, &token);
        if (status) {
            return status;
        }
        push_token(L, d, &token);
        if (!reader->depth) {
            return m2m_json_finish(reader);
        }
        if (reader->place != M2M_JSON_AFTER_VALUE) {
            continue;
        }
        if (reader->in_map) {
            lua_rawset(L, -3);
        } else {
            lua_rawseti(L, -2, ++d->length);
        }
    } while (reader->in.at <= stop);
    return M2M_OK;
}

static int push_failure(lua_State *L, const m2m_json_reader *reader, m2m_status status) {
    m2m_json_need_slots(L, SLOTS_PER_LEVEL);
    const char *reason = reader->in.fault.reason;
    if (status == M2M_LIMIT && reader->tokens > reader->rules.max_tokens) {
        reason = lua_pushfstring(L, "more than %I tokens", (lua_Integer)reader->rules.max_tokens);
    }
    luaL_pushfail(L);
    lua_pushfstring(L, "bad JSON: %s at offset %I", reason, (lua_Integer)reader->in.fault.offset);
    lua_pushstring(L, status == M2M_SHORT   ? "truncated"
                      : status == M2M_LIMIT ? "limit"
                                            : "malformed");
    return 3;
}

static int decode_with_pauses(lua_State *L, int resumed, lua_KContext context) {
    (void)resumed;
    decoder *d = lua_touserdata(L, STATE);
    const m2m_cursor *in = &d->reader.in;
    for (;;) {
        bool is_last = m2m_cursor_left(in) < M2M_JSON_PAUSE_BYTES;
        m2m_status status = read_until(L, d, is_last ? in->end : in->at + M2M_JSON_PAUSE_BYTES);
        if (status) {
            return push_failure(L, &d->reader, status);
        }
        if (!d->reader.depth) {
            return 1;
        }
        lua_pushvalue(L, PAUSE);
        lua_callk(L, 0, 0, context, decode_with_pauses);
    }
}

/* Scratch that does not fit in `spare` bytes is pushed as a userdata. */
static void start(lua_State *L, decoder *d, uint8_t *scratch, size_t spare) {
    m2m_slice text = m2m_check_slice(L, TEXT);
    size_t size = m2m_json_scratch_size(text);
    if (size > spare) {
        scratch = lua_newuserdatauv(L, size, 0);
    }
    m2m_json_start(&d->reader, text, lua_touserdata(L, lua_upvalueindex(RULES)), scratch);
    d->length = 0;
}

/* decode(text, pause) gives a value, or nil, a message and a code. */
static int decode(lua_State *L) {
    if (!lua_isnoneornil(L, PAUSE)) {
        lua_settop(L, PAUSE);
        start(L, lua_newuserdatauv(L, sizeof(decoder), 0), NULL, 0);
        return decode_with_pauses(L, LUA_OK, 0);
    }
    decoder d;
    uint8_t scratch[1024];
    start(L, &d, scratch, sizeof scratch);
    m2m_status status = read_until(L, &d, d.reader.in.end);
    return status ? push_failure(L, &d.reader, status) : 1;
}

/* decoder(null, list_metatable, map_metatable, max_depth, max_tokens, refuses_nul_in_keys) gives
 * `decode`. The last three are optional. */
int m2m_json_new_decoder(lua_State *L) {
    enum { MAX_DEPTH = RULES, MAX_TOKENS, REFUSES_NUL };
    m2m_json_rules given = {M2M_JSON_MAX_DEPTH, SIZE_MAX, lua_toboolean(L, REFUSES_NUL)};
    luaL_checktype(L, LIST_SHAPE, LUA_TTABLE);
    luaL_checktype(L, MAP_SHAPE, LUA_TTABLE);
    if (!lua_isnoneornil(L, MAX_DEPTH)) {
        given.max_depth = m2m_check_range(L, MAX_DEPTH, 1, M2M_JSON_MAX_DEPTH);
    }
    if (!lua_isnoneornil(L, MAX_TOKENS)) {
        given.max_tokens = m2m_check_range(L, MAX_TOKENS, 1, INT32_MAX);
    }
    lua_settop(L, MAP_SHAPE);
    *(m2m_json_rules *)lua_newuserdatauv(L, sizeof given, 0) = given;
    lua_pushcclosure(L, decode, RULES);
    return 1;
}
