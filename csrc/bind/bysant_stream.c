/* core.bysant.decoder: values from a stream that comes in pieces. The scanner finds each value's
 * end and holds it to the limits, so that nothing is built before all of it has come. */
#include "bysant.h"
#include "core/bysant/bysant_scan.h"

#define STREAM "m2m.bysant.decoder"

/* Its user value keeps the stream's classes. */
typedef struct {
    m2m_bysant_scanner scanner;
    m2m_inbox inbox;
    bool envelopes_only;
    m2m_status failure; /* once set, the stream is lost */
    m2m_fault fault;
} stream;

static int report_failure(lua_State *L, const stream *s) {
    return m2m_push_fault(L, s->failure, &s->fault, s->inbox.position);
}

static int feed(lua_State *L) {
    stream *s = luaL_checkudata(L, 1, STREAM);
    luaL_checktype(L, 2, LUA_TSTRING);
    if (!s->failure) {
        m2m_inbox_feed(L, &s->inbox, m2m_to_slice(L, 2));
    }
    return 0;
}

static m2m_status push_scanned(lua_State *L, stream *s, size_t size) {
    m2m_cursor in = m2m_cursor_at((m2m_slice){m2m_inbox_view(&s->inbox).bytes, size}, 0);
    m2m_bysant_limits limits = s->scanner.limits;
    lua_settop(L, 1);
    lua_getiuservalue(L, 1, 1);
    m2m_status status = m2m_decode_value(L, &in, s->scanner.context, &limits, 2);
    s->fault = in.fault;
    lua_pushvalue(L, 2);
    lua_setiuservalue(L, 1, 1);
    return status;
}

/* next() gives a value; or nil when more bytes are needed; or nil, a message and a code. */
static int next(lua_State *L) {
    stream *s = luaL_checkudata(L, 1, STREAM);
    if (s->failure) {
        return report_failure(L, s);
    }
    size_t size = 0;
    m2m_status status = (s->envelopes_only ? m2m_m3da_scan : m2m_bysant_scan)(
        &s->scanner, m2m_inbox_view(&s->inbox), &size, &s->fault);
    if (status == M2M_SHORT) {
        luaL_pushfail(L);
        return 1;
    }
    s->failure = status ? status : push_scanned(L, s, size);
    if (s->failure) {
        m2m_inbox_free(L, &s->inbox);
        return report_failure(L, s);
    }
    m2m_inbox_drop(L, &s->inbox, size);
    return 1;
}

/* finish() gives true if `next` has left nothing, and otherwise nil, a message and a code. */
static int finish(lua_State *L) {
    const stream *s = luaL_checkudata(L, 1, STREAM);
    m2m_fault cut = {"input is cut short", m2m_inbox_view(&s->inbox).size};
    if (s->failure) {
        return report_failure(L, s);
    }
    if (cut.offset) {
        return m2m_push_fault(L, M2M_SHORT, &cut, s->inbox.position);
    }
    lua_pushboolean(L, true);
    return 1;
}

static int collect(lua_State *L) {
    stream *s = luaL_checkudata(L, 1, STREAM);
    s->failure = m2m_fail(&s->fault, M2M_MALFORMED, "decoder is closed", 0);
    m2m_bysant_scanner_free(&s->scanner);
    m2m_inbox_free(L, &s->inbox);
    return 0;
}

/* decoder(max_size, envelopes_only, context, max_depth, max_values) */
static int new_stream(lua_State *L) {
    m2m_bysant_limits limits;
    m2m_bysant_context context = m2m_check_coding(L, 3, &limits);
    limits.max_size = m2m_check_range(L, 1, 1, INT32_MAX);
    bool envelopes_only = lua_toboolean(L, 2);
    stream *s = m2m_new_object(L, sizeof *s, 1, STREAM, NULL);
    s->scanner.allocator = m2m_allocator_of(L);
    s->scanner.context = context;
    s->scanner.limits = limits;
    s->envelopes_only = envelopes_only;
    return 1;
}

void m2m_open_bysant_stream(lua_State *L) {
    static const luaL_Reg methods[] = {
        {"feed", feed}, {"finish", finish}, {"__gc", collect}, {NULL, NULL}};
    m2m_push_class(L, STREAM, methods);
    lua_pushvalue(L, -3);
    lua_pushvalue(L, -3);
    lua_pushcclosure(L, next, M2M_BYSANT_UPVALUES);
    lua_setfield(L, -2, "next");
    lua_pop(L, 1);
    lua_pushcfunction(L, new_stream);
    lua_setfield(L, -2 - M2M_BYSANT_UPVALUES, "decoder");
}
