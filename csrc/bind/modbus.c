/* core.modbus: frames, and a server's image of an area. */
#include "bind.h"
#include "core/modbus/image.h"
#include "fast_path.h"

#define IMAGE "m2m.modbus.image"

static uint8_t check_byte(lua_State *L, int index) {
    return (uint8_t)m2m_check_range(L, index, 0, UINT8_MAX);
}

static m2m_slice check_pdu(lua_State *L, int index) {
    m2m_slice pdu = m2m_check_slice(L, index);
    luaL_argcheck(L, pdu.size >= 1 && pdu.size <= M2M_MODBUS_MAX_PDU, index, "not a PDU");
    return pdu;
}

/* Takes the bytes, then how many of them to skip. */
static m2m_slice check_rest(lua_State *L, size_t *offset) {
    m2m_slice input = m2m_check_slice(L, 1);
    *offset = m2m_check_range(L, 2, 0, (lua_Integer)input.size);
    return (m2m_slice){input.bytes + *offset, input.size - *offset};
}

/* build_tcp(device, pdu, transaction) */
static int build_tcp(lua_State *L) {
    uint8_t out[M2M_MODBUS_MAX_FRAME];
    uint16_t transaction = (uint16_t)m2m_check_range(L, 3, 0, UINT16_MAX);
    m2m_slice pdu = check_pdu(L, 2);
    m2m_push_bytes(L, out, m2m_modbus_build_tcp(out, transaction, check_byte(L, 1), pdu));
    return 1;
}

/* build_rtu(device, pdu) */
static int build_rtu(lua_State *L) {
    uint8_t out[M2M_MODBUS_MAX_FRAME];
    m2m_slice pdu = check_pdu(L, 2);
    m2m_push_bytes(L, out, m2m_modbus_build_rtu(out, check_byte(L, 1), pdu));
    return 1;
}

static void push_frame(lua_State *L, const m2m_modbus_frame *frame, size_t offset) {
    lua_pushinteger(L, frame->device);
    m2m_push_slice(L, frame->pdu);
    lua_pushinteger(L, (lua_Integer)offset + (lua_Integer)frame->end);
}

/* scan_tcp(bytes, offset) returns the device, the PDU, the offset after it and the transaction. It
 * returns nothing if it needs more bytes, and nil and a message if they are no frame. */
static int scan_tcp(lua_State *L) {
    size_t offset;
    m2m_modbus_frame frame;
    m2m_fault fault;
    m2m_status status = m2m_modbus_scan_tcp(check_rest(L, &offset), &frame, &fault);
    if (status) {
        return status == M2M_SHORT ? 0 : m2m_push_fault(L, status, &fault, offset);
    }
    push_frame(L, &frame, offset);
    lua_pushinteger(L, frame.transaction);
    return 4;
}

/* find_rtu(bytes, offset, is_over) returns the device, the PDU, the offset after it and whether it
 * is an answer; or nothing. */
static int find_rtu(lua_State *L) {
    size_t offset;
    m2m_modbus_frame frame;
    if (!m2m_modbus_find_rtu(check_rest(L, &offset), lua_toboolean(L, 3), &frame)) {
        return 0;
    }
    push_frame(L, &frame, offset);
    lua_pushboolean(L, frame.is_answer);
    return 4;
}

/* find_rtu_answer(bytes, offset, is_over, device, function) returns the first three of those. */
static int find_rtu_answer(lua_State *L) {
    size_t offset;
    m2m_modbus_frame frame;
    m2m_slice input = check_rest(L, &offset);
    uint8_t device = check_byte(L, 4);
    if (!m2m_modbus_find_rtu_answer(input, lua_toboolean(L, 3), device, check_byte(L, 5), &frame)) {
        return 0;
    }
    push_frame(L, &frame, offset);
    return 3;
}

/* image:hold(address, count, registers); with no registers, reads of them are left to Lua. */
static int hold(lua_State *L) {
    m2m_modbus_image *image = luaL_checkudata(L, 1, IMAGE);
    lua_Integer end = (lua_Integer)image->first + (lua_Integer)image->count;
    size_t address = m2m_check_range(L, 2, (lua_Integer)image->first, end);
    size_t count = m2m_check_range(L, 3, 1, end - (lua_Integer)address);
    m2m_slice registers = {NULL, 2 * count};
    if (!lua_isnoneornil(L, 4)) {
        registers = m2m_check_slice(L, 4);
    }
    luaL_argcheck(L, registers.size == 2 * count, 4, "of the wrong size");
    m2m_modbus_hold(image, address, count, registers.bytes);
    return 0;
}

/* image:answer(pdu) returns a PDU, or nothing if the read includes what is not held. */
static int answer(lua_State *L) {
    uint8_t out[M2M_MODBUS_MAX_PDU];
    size_t size = m2m_modbus_answer_read(luaL_checkudata(L, 1, IMAGE), check_pdu(L, 2), out);
    if (!size) {
        return 0;
    }
    m2m_push_bytes(L, out, size);
    return 1;
}

enum { AREAS = 4 };

typedef struct {
    m2m_fast_path fast_path;
    uint8_t device;
    const m2m_modbus_image *images[AREAS]; /* by the function that reads each, less 1 */
} responder;

static size_t answer_fast(m2m_fast_path *self, m2m_slice input, uint8_t *out) {
    const responder *server = (responder *)self;
    uint8_t pdu[M2M_MODBUS_MAX_PDU];
    m2m_modbus_frame frame;
    m2m_fault fault;
    if (m2m_modbus_scan_tcp(input, &frame, &fault) || frame.end != input.size) {
        return 0;
    }
    unsigned area = frame.pdu.bytes[0] - 1U;
    if (area >= AREAS || (frame.device != server->device && frame.device != UINT8_MAX)) {
        return 0;
    }
    m2m_slice read = {pdu, m2m_modbus_answer_read(server->images[area], frame.pdu, pdu)};
    return read.size ? m2m_modbus_build_tcp(out, frame.transaction, frame.device, read) : 0;
}

/* responder(device, image, image, image, image) is a fast path for reads over TCP. */
static int new_responder(lua_State *L) {
    static const luaL_Reg methods[] = {{M2M_FAST_PATH_MARKER, NULL}, {NULL, NULL}};
    lua_settop(L, 1 + AREAS);
    responder *server = m2m_new_object(L, sizeof *server, AREAS, "m2m.modbus.responder", methods);
    server->device = check_byte(L, 1);
    for (int area = 0; area < AREAS; area++) {
        server->images[area] = luaL_checkudata(L, 2 + area, IMAGE);
        lua_pushvalue(L, 2 + area);
        lua_setiuservalue(L, -2, 1 + area);
    }
    server->fast_path.answer = answer_fast;
    return 1;
}

/* image(first, count) has nothing mapped. */
static int new_image(lua_State *L) {
    static const luaL_Reg methods[] = {{"hold", hold}, {"answer", answer}, {NULL, NULL}};
    size_t first = m2m_check_range(L, 1, 0, UINT16_MAX);
    size_t count = m2m_check_range(L, 2, 0, UINT16_MAX + 1);
    m2m_modbus_image *image = m2m_new_object(L, sizeof *image + 3 * count, 0, IMAGE, methods);
    uint8_t *states = (uint8_t *)(image + 1);
    *image = (m2m_modbus_image){first, count, states, states + count};
    return 1;
}

void m2m_open_modbus(lua_State *L) {
    static const luaL_Reg functions[] = {{"responder", new_responder},
                                         {"build_tcp", build_tcp},
                                         {"build_rtu", build_rtu},
                                         {"scan_tcp", scan_tcp},
                                         {"find_rtu", find_rtu},
                                         {"image", new_image},
                                         {"find_rtu_answer", find_rtu_answer},
                                         {"fields", m2m_new_fields},
                                         {NULL, NULL}};
    luaL_newlib(L, functions);
}
