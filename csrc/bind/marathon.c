/* core.marathon: single frames, and frames in a stream. */
#include "marathon.h"

#include "core/marathon/marathon_scan.h"
#include "core/shared/crc16.h"

#define FRAMER "m2m.marathon.framer"

typedef struct {
    m2m_marathon_scanner scanner;
    m2m_inbox inbox;
} framer;

const m2m_xtea *m2m_check_password(lua_State *L, int index, m2m_xtea *cipher) {
    if (lua_isnoneornil(L, index)) {
        return NULL;
    }
    m2m_slice password = m2m_check_slice(L, index);
    luaL_argcheck(L, password.size >= 1 && password.size <= M2M_XTEA_KEY, index, "1 to 16 bytes");
    m2m_marathon_init_cipher(cipher, password);
    return cipher;
}

/* encode(minor_version, kind, tns, command, fields, crc, password) gives bytes, or nil if they
 * would be too many. No field may hold a brace or a colon. */
static int encode(lua_State *L) {
    uint8_t out[M2M_MARATHON_MAX_FRAME];
    m2m_xtea cipher;
    m2m_marathon_head head = {(uint8_t)m2m_check_range(L, 1, 0, 1), m2m_check_slice(L, 2).bytes[0],
                              (uint16_t)m2m_check_range(L, 3, 0, UINT16_MAX),
                              (uint8_t)m2m_check_range(L, 4, 0, UINT8_MAX), lua_toboolean(L, 6)};
    luaL_checktype(L, 5, LUA_TTABLE);
    m2m_marathon_builder builder =
        m2m_marathon_begin(out, &head, m2m_check_password(L, 7, &cipher));
    for (lua_Integer i = 1; lua_rawgeti(L, 5, i) == LUA_TSTRING; i++) {
        m2m_slice field = m2m_to_slice(L, -1);
        if (m2m_marathon_size_with(&builder, 1 + field.size) > sizeof out) {
            luaL_pushfail(L);
            return 1;
        }
        m2m_marathon_add(&builder, field);
        lua_pop(L, 1);
    }
    m2m_push_bytes(L, out, m2m_marathon_finish(&builder));
    return 1;
}

static void push_frame(lua_State *L, m2m_marathon_frame *frame) {
    lua_createtable(L, 0, 5);
    lua_pushstring(L, frame->head.minor_version ? "1.1" : "1.0");
    lua_setfield(L, -2, "version");
    m2m_push_bytes(L, &frame->head.kind, 1);
    lua_setfield(L, -2, "kind");
    lua_pushinteger(L, frame->head.tns);
    lua_setfield(L, -2, "tns");
    lua_pushinteger(L, frame->head.command);
    lua_setfield(L, -2, "command");
    lua_newtable(L);
    m2m_slice field;
    for (lua_Integer i = 1; m2m_marathon_next_field(&frame->payload, &field); i++) {
        m2m_push_slice(L, field);
        lua_rawseti(L, -2, i);
    }
    lua_setfield(L, -2, "fields");
}

/* decode(bytes, password) gives a frame, and whether it had a CRC. */
static int decode(lua_State *L) {
    uint8_t scratch[M2M_MARATHON_MAX_FRAME];
    m2m_xtea cipher;
    m2m_marathon_frame frame;
    m2m_fault fault;
    m2m_slice input = m2m_check_slice(L, 1);
    m2m_status status =
        m2m_marathon_parse(input, m2m_check_password(L, 2, &cipher), scratch, &frame, &fault);
    if (status) {
        return m2m_push_fault(L, status, &fault, 0);
    }
    push_frame(L, &frame);
    lua_pushboolean(L, frame.head.crc);
    return 2;
}

static int crc16(lua_State *L) {
    lua_pushinteger(L, m2m_crc16(0, m2m_check_slice(L, 1)));
    return 1;
}

static int feed(lua_State *L) {
    framer *f = luaL_checkudata(L, 1, FRAMER);
    m2m_inbox_feed(L, &f->inbox, m2m_check_slice(L, 2));
    return 0;
}

/* next(idle) gives a frame's bytes or nil, and how many bytes of noise it skipped. */
static int next(lua_State *L) {
    framer *f = luaL_checkudata(L, 1, FRAMER);
    m2m_slice input = m2m_inbox_view(&f->inbox);
    size_t noise;
    size_t size = m2m_marathon_scan(&f->scanner, input, lua_toboolean(L, 2), &noise);
    if (size) {
        m2m_push_bytes(L, input.bytes + noise, size);
    } else {
        luaL_pushfail(L);
    }
    m2m_inbox_drop(L, &f->inbox, noise + size);
    lua_pushinteger(L, (lua_Integer)noise);
    return 2;
}

static int collect(lua_State *L) {
    framer *f = luaL_checkudata(L, 1, FRAMER);
    f->scanner = (m2m_marathon_scanner){0};
    m2m_inbox_free(L, &f->inbox);
    return 0;
}

/* framer(encrypted) */
static int new_framer(lua_State *L) {
    static const luaL_Reg methods[] = {
        {"feed", feed}, {"next", next}, {"__gc", collect}, {NULL, NULL}};
    bool encrypted = lua_toboolean(L, 1);
    framer *f = m2m_new_object(L, sizeof *f, 0, FRAMER, methods);
    f->scanner.encrypted = encrypted;
    return 1;
}

void m2m_open_marathon(lua_State *L) {
    static const luaL_Reg functions[] = {{"encode", encode},
                                         {"decode", decode},
                                         {"crc16", crc16},
                                         {"framer", new_framer},
                                         {"responder", m2m_new_responder},
                                         {NULL, NULL}};
    luaL_newlib(L, functions);
}
