/* core.mmp: single packets, and checked packets from a stream. */
#include "core/mmp/mmp.h"

#include "bind.h"

#define FRAMER "m2m.mmp.framer"

enum { IDENTITY_PAYLOADS = 3 };

typedef struct {
    m2m_mmp_scanner scanner;
    m2m_inbox inbox;
    m2m_mmp_direction direction;
    int version;
} framer;

static int push_built(lua_State *L, m2m_mmp_builder *builder) {
    size_t size = m2m_mmp_finish(builder);
    if (size > builder->capacity) {
        luaL_pushfail(L);
        lua_pushliteral(L, "too_large");
        lua_pushinteger(L, (lua_Integer)size);
        return 3;
    }
    m2m_push_bytes(L, builder->out, size);
    return 1;
}

/* encode(type, argument, payload...) gives bytes; or nil, "too_large" and the size; or nil,
 * "unsendable" and which payload is. */
static int encode(lua_State *L) {
    uint8_t out[M2M_MMP_MAX_PACKET];
    m2m_mmp_builder builder =
        m2m_mmp_begin(out, sizeof out, (unsigned)m2m_check_range(L, 1, 0, 0xfd),
                      (unsigned)m2m_check_range(L, 2, 0, 0xfdfd));
    for (int i = 3, last = lua_gettop(L); i <= last; i++) {
        m2m_slice payload = m2m_check_slice(L, i);
        if (!m2m_mmp_can_carry(payload)) {
            luaL_pushfail(L);
            lua_pushliteral(L, "unsendable");
            lua_pushinteger(L, i - 2);
            return 3;
        }
        m2m_mmp_add(&builder, payload);
    }
    return push_built(L, &builder);
}

/* forward(argument, id, identity, message) gives a SEND from the runs that a broker's framer
 * gives, or fails as `encode` does. */
static int forward(lua_State *L) {
    uint8_t out[M2M_MMP_MAX_PACKET];
    m2m_mmp_builder builder =
        m2m_mmp_begin(out, sizeof out, M2M_MMP_SEND, (unsigned)m2m_check_range(L, 1, 1, 2));
    m2m_mmp_add(&builder, m2m_check_slice(L, 2));
    m2m_mmp_add_run(&builder, m2m_check_slice(L, 3));
    m2m_mmp_add_run(&builder, m2m_check_slice(L, 4));
    return push_built(L, &builder);
}

static int push_payloads(lua_State *L, m2m_slice payloads) {
    int count = 0;
    for (m2m_slice payload; m2m_mmp_next_payload(&payloads, &payload); count++) {
        luaL_checkstack(L, 1, NULL);
        m2m_push_slice(L, payload);
    }
    return count;
}

/* A broker never looks inside a message, so it gets the id and two runs: target and message. */
static int push_for_routing(lua_State *L, m2m_slice payloads) {
    m2m_slice payload = M2M_LITERAL("");
    m2m_mmp_next_payload(&payloads, &payload);
    m2m_push_slice(L, payload);
    const uint8_t *target = payloads.bytes;
    for (int i = 0; i < IDENTITY_PAYLOADS; i++) {
        m2m_mmp_next_payload(&payloads, &payload);
    }
    m2m_push_bytes(L, target, (size_t)(payloads.bytes - target));
    m2m_push_slice(L, payloads);
    return 3;
}

/* split(run) gives each of its payloads. */
static int split(lua_State *L) {
    return push_payloads(L, m2m_check_slice(L, 1));
}

/* decode(bytes) gives the next position, the type, the argument and each payload. */
static int decode(lua_State *L) {
    m2m_slice input = m2m_check_slice(L, 1);
    m2m_mmp_scanner scanner = {.max_packet = M2M_MMP_MAX_PACKET};
    m2m_slice bytes;
    m2m_mmp_packet packet;
    size_t size;
    m2m_status status = m2m_mmp_scan(&scanner, input, &bytes, &size);
    m2m_fault fault = status == M2M_SHORT ? (m2m_fault){"packet is cut short", input.size}
                                          : (m2m_fault){"packet is too long", M2M_MMP_MAX_PACKET};
    if (status || m2m_mmp_parse(bytes, &packet, &fault)) {
        return m2m_push_fault(L, status ? status : M2M_MALFORMED, &fault, 0);
    }
    lua_pushinteger(L, (lua_Integer)size + 1);
    lua_pushinteger(L, packet.type);
    lua_pushinteger(L, packet.argument);
    return 3 + push_payloads(L, packet.payloads);
}

static int feed(lua_State *L) {
    framer *f = luaL_checkudata(L, 1, FRAMER);
    m2m_inbox_feed(L, &f->inbox, m2m_check_slice(L, 2));
    return 0;
}

static int push_flaw(lua_State *L, m2m_mmp_flaw flaw, unsigned type) {
    lua_pushboolean(L, false);
    lua_pushinteger(L, flaw);
    lua_pushinteger(L, type);
    return 3;
}

static int push_checked(lua_State *L, m2m_slice bytes, const framer *f) {
    m2m_mmp_packet packet;
    m2m_fault fault;
    m2m_mmp_flaw flaw = m2m_mmp_parse(bytes, &packet, &fault);
    flaw = flaw ? flaw : m2m_mmp_check(&packet, f->direction, f->version);
    if (flaw) {
        return push_flaw(L, flaw, packet.type);
    }
    lua_pushinteger(L, packet.type);
    lua_pushinteger(L, packet.argument);
    bool routed = packet.type == M2M_MMP_SEND && f->direction == M2M_MMP_TO_BROKER;
    return 2 + (routed ? push_for_routing : push_payloads)(L, packet.payloads);
}

/* next() gives nothing when more bytes are needed; or false, the argument for INVALID and the
 * packet's type; or the type, the argument and each payload. */
static int next(lua_State *L) {
    framer *f = luaL_checkudata(L, 1, FRAMER);
    m2m_slice bytes;
    size_t size;
    m2m_status status = m2m_mmp_scan(&f->scanner, m2m_inbox_view(&f->inbox), &bytes, &size);
    int results = status == M2M_OK      ? push_checked(L, bytes, f)
                  : status == M2M_LIMIT ? push_flaw(L, M2M_MMP_BAD_LENGTH, 0)
                                        : 0;
    m2m_inbox_drop(L, &f->inbox, size);
    return results;
}

static int collect(lua_State *L) {
    framer *f = luaL_checkudata(L, 1, FRAMER);
    f->scanner.scanned = 0;
    m2m_inbox_free(L, &f->inbox);
    return 0;
}

/* framer(reader, version), where the reader is "broker" or "client". */
static int new_framer(lua_State *L) {
    static const luaL_Reg methods[] = {
        {"feed", feed}, {"next", next}, {"__gc", collect}, {NULL, NULL}};
    static const char *const readers[] = {"broker", "client", NULL};
    bool is_client = luaL_checkoption(L, 1, NULL, readers);
    int version = luaL_optinteger(L, 2, 2) == 1 ? 1 : 2;
    framer *f = m2m_new_object(L, sizeof *f, 0, FRAMER, methods);
    f->direction = is_client ? M2M_MMP_TO_CLIENT : M2M_MMP_TO_BROKER;
    f->version = version;
    f->scanner.max_packet = version == 1 ? M2M_MMP_MAX_PACKET_V1 : M2M_MMP_MAX_PACKET;
    return 1;
}

void m2m_open_mmp(lua_State *L) {
    static const luaL_Reg functions[] = {{"encode", encode},     {"decode", decode},
                                         {"forward", forward},   {"split", split},
                                         {"framer", new_framer}, {NULL, NULL}};
    luaL_newlib(L, functions);
}
