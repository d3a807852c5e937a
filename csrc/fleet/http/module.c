/* The private Lua module m2m.fleet.sys.http. Lua knows a connection by its id, and a call for one
 * that has closed does nothing. */
#include <stdlib.h>

#include "bind/support.h"
#include "http.h"

#define SERVER "m2m.http"

static http_server *check_server(lua_State *L) {
    http_server *server = luaL_checkudata(L, 1, SERVER);
    luaL_argcheck(L, server->daemon, 1, "closed");
    return server;
}

static http_peer *find_peer(lua_State *L) {
    return http_find(luaL_checkudata(L, 1, SERVER), luaL_checkinteger(L, 2));
}

static int server_fileno(lua_State *L) {
    lua_pushinteger(L, check_server(L)->poller);
    return 1;
}

/* adopt(descriptor) gives the connection's id, or nothing. The descriptor stays the caller's. */
static int server_adopt(lua_State *L) {
    http_peer *peer = http_adopt(check_server(L), (int)m2m_check_range(L, 2, 0, INT32_MAX));
    lua_pushinteger(L, peer ? peer->id : 0);
    return peer != NULL;
}

/* run() tells whether to run again without waiting. */
static int server_run(lua_State *L) {
    lua_pushboolean(L, http_run(check_server(L)));
    return 1;
}

static int push_event(lua_State *L, http_request *request, http_event event) {
    switch (event) {
    case HTTP_HEAD:
        lua_pushliteral(L, "head");
        lua_pushstring(L, request->method);
        lua_pushstring(L, request->target);
        lua_pushboolean(L, request->has_body);
        return 4;
    case HTTP_BODY:
        lua_pushliteral(L, "body");
        if (request->excess) {
            lua_pushnil(L);
        } else {
            lua_pushlstring(L, request->body.bytes, request->body.size);
        }
        request->body.size = 0;
        lua_pushboolean(L, request->stage == HTTP_RECEIVING);
        return 3;
    default:
        lua_pushstring(L, event == HTTP_DONE     ? "done"
                          : event == HTTP_CLOSED ? "closed"
                                                 : "drained");
        return 1;
    }
}

/* event() gives nothing, or an id and one of: "head", method, target, has_body; "body", its
 * bytes unless they were too many, and whether more will come; "drained"; "done"; "closed". */
static int server_event(lua_State *L) {
    http_peer **link = &((http_server *)luaL_checkudata(L, 1, SERVER))->peers;
    while (*link && !(*link)->events) {
        link = &(*link)->next;
    }
    http_peer *peer = *link;
    if (!peer) {
        return 0;
    }
    http_event first = (http_event)(peer->events & -peer->events);
    lua_pushinteger(L, peer->id);
    int count = push_event(L, &peer->request, first);
    peer->events &= ~(unsigned)first;
    if (first == HTTP_CLOSED) {
        *link = peer->next;
        free(peer);
    }
    return 1 + count;
}

/* header(id, name) gives the first header of that name, or nil. */
static int server_header(lua_State *L) {
    const char *name = luaL_checkstring(L, 3);
    http_peer *peer = find_peer(L);
    bool known = peer && peer->request.stage != HTTP_IDLE;
    lua_pushstring(L, known ? MHD_lookup_connection_value(peer->connection, MHD_HEADER_KIND, name)
                            : NULL);
    return 1;
}

/* receive(id, limit, piece_size). After a piece of the body, it lets the next come. */
static int server_receive(lua_State *L) {
    size_t limit = m2m_check_range(L, 3, 0, INT32_MAX);
    size_t piece_size = lua_isnoneornil(L, 4) ? 0 : m2m_check_range(L, 4, 1, INT32_MAX);
    http_peer *peer = find_peer(L);
    if (peer && peer->request.stage == HTTP_ASKING && peer->request.has_body) {
        http_receive(peer, limit, piece_size);
    } else if (peer && peer->request.stage == HTTP_RECEIVING) {
        http_resume(peer);
    }
    return 0;
}

/* respond(id, status, headers, body). With no body, `write` gives it in pieces. */
static int server_respond(lua_State *L) {
    size_t size;
    unsigned status = (unsigned)m2m_check_range(L, 3, 200, 599);
    luaL_checktype(L, 4, LUA_TTABLE);
    const char *body = luaL_optlstring(L, 5, NULL, &size);
    http_peer *peer = find_peer(L);
    if (!peer || peer->request.stage != HTTP_ASKING) {
        return 0;
    }
    bool made = http_respond(peer, status, body, size);
    lua_pushnil(L);
    while (made && lua_next(L, 4)) {
        made = lua_type(L, -2) == LUA_TSTRING && lua_type(L, -1) == LUA_TSTRING &&
               MHD_add_response_header(peer->request.response, lua_tostring(L, -2),
                                       lua_tostring(L, -1)) == MHD_YES;
        lua_pop(L, 1);
    }
    if (!made) {
        http_drop(peer);
        return luaL_error(L, "a bad header, or not enough memory");
    }
    return 0;
}

/* write(id, bytes) adds to a streamed body, and write(id) ends it. */
static int server_write(lua_State *L) {
    size_t size;
    const char *bytes = luaL_optlstring(L, 3, NULL, &size);
    http_peer *peer = find_peer(L);
    if (peer && peer->request.streaming) {
        peer->request.finished = !bytes;
        if (!http_write(peer, bytes, size)) {
            http_drop(peer);
        }
    }
    return 0;
}

static int server_watch(lua_State *L) {
    http_peer *peer = find_peer(L);
    if (peer) {
        http_watch(check_server(L), peer);
    }
    return 0;
}

static int server_drop(lua_State *L) {
    http_peer *peer = find_peer(L);
    if (peer) {
        http_drop(peer);
    }
    return 0;
}

static int server_close(lua_State *L) {
    http_stop(luaL_checkudata(L, 1, SERVER));
    return 0;
}

/* start(header_memory, certificate, key) gives a server, or nil and the cause. */
static int start(lua_State *L) {
    static const luaL_Reg methods[] = {{"fileno", server_fileno},
                                       {"adopt", server_adopt},
                                       {"run", server_run},
                                       {"event", server_event},
                                       {"header", server_header},
                                       {"receive", server_receive},
                                       {"respond", server_respond},
                                       {"write", server_write},
                                       {"watch", server_watch},
                                       {"drop", server_drop},
                                       {"close", server_close},
                                       {"__gc", server_close},
                                       {NULL, NULL}};
    size_t header_memory = m2m_check_range(L, 1, 4096, INT32_MAX);
    const char *certificate = luaL_optstring(L, 2, NULL);
    const char *key = certificate ? luaL_checkstring(L, 3) : NULL;
    lua_settop(L, 3);
    http_server *server = m2m_new_object(L, sizeof(http_server), 2, SERVER, methods);
    /* The library keeps pointers to both. */
    for (int i = 1; i <= 2; i++) {
        lua_pushvalue(L, 1 + i);
        lua_setiuservalue(L, -2, i);
    }
    if (http_start(server, header_memory, certificate, key)) {
        return 1;
    }
    luaL_pushfail(L);
    lua_pushstring(L, server->complaint);
    return 2;
}

M2M_EXPORT int luaopen_m2m_fleet_sys_http(lua_State *L) {
    static const luaL_Reg functions[] = {{"start", start}, {NULL, NULL}};
    luaL_newlib(L, functions);
    return 1;
}
