/* Usage: bindings SCRIPT CASE. Fails each allocation of that case in turn, each time in a new Lua
 * state. The script is bindings.lua, which says what a case is. */
#include "scarce.h"

#include <arpa/inet.h>
#include <lauxlib.h>
#include <limits.h>
#include <lualib.h>
#include <netinet/tcp.h>
#include <unistd.h>

enum { CASE_TABLE = 1 };

/* The other end of a case's connection. */
static int listener, near_end = -1, far_end = -1;

static char round_name[80] = "with no refusal";

/* It exits in the usual way, so that the sanitizer can tell where a leak is from. */
static void demand(bool holds, const char *problem) {
    if (!holds) {
        (void)fprintf(stderr, "%s: %s\n", round_name, problem);
        exit(1);
    }
}

static int listen_on_loopback(void) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof address;
    listener = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    CHECK(listener >= 0 && bind(listener, (struct sockaddr *)&address, size) == 0);
    CHECK(listen(listener, 8) == 0);
    CHECK(getsockname(listener, (struct sockaddr *)&address, &size) == 0);
    return ntohs(address.sin_port);
}

static int peer_accept(lua_State *L) {
    (void)L;
    CHECK(poll(&(struct pollfd){listener, POLLIN, 0}, 1, 10000) == 1);
    far_end = accept(listener, NULL, NULL);
    CHECK(setsockopt(far_end, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)) == 0);
    return 0;
}

static int peer_pair(lua_State *L) {
    int ends[2];
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    near_end = ends[0];
    far_end = ends[1];
    lua_pushinteger(L, near_end);
    return 1;
}

static int peer_send(lua_State *L) {
    size_t size;
    const char *bytes = luaL_checklstring(L, 1, &size);
    lua_pushboolean(L, send(far_end, bytes, size, MSG_NOSIGNAL) == (ssize_t)size);
    return 1;
}

static int peer_receive(lua_State *L) {
    char bytes[4096];
    ssize_t size = recv(far_end, bytes, sizeof bytes, MSG_DONTWAIT);
    lua_pushlstring(L, bytes, size > 0 ? (size_t)size : 0);
    return 1;
}

static void hang_up(void) {
    close(near_end);
    do {
        close(far_end);
    } while ((far_end = accept(listener, NULL, NULL)) >= 0);
    near_end = -1;
}

static lua_State *open_case(char **arguments, int port) {
    static const luaL_Reg peer[] = {{"accept", peer_accept},
                                    {"pair", peer_pair},
                                    {"send", peer_send},
                                    {"receive", peer_receive},
                                    {NULL, NULL}};
    lua_State *L = luaL_newstate();
    lua_gc(L, LUA_GCSTOP); /* Lua skips a finalizer that it has no memory to call */
    luaL_openlibs(L);
    check(luaL_loadfile(L, arguments[1]) == LUA_OK, "load", lua_tostring(L, -1), __LINE__);
    lua_pushstring(L, arguments[2]);
    luaL_newlib(L, peer);
    lua_pushinteger(L, port);
    lua_setfield(L, -2, "port");
    lua_call(L, 2, 1);
    return L;
}

static long field_of(lua_State *L, const char *name) {
    lua_getfield(L, CASE_TABLE, name);
    long value = lua_isboolean(L, -1) ? lua_toboolean(L, -1) : (long)lua_tointeger(L, -1);
    lua_pop(L, 1);
    return value;
}

/* Tells whether anything was refused. Only then may the case fail, and only for want of memory. */
static bool run_case(lua_State *L, long left, long refusals) {
    lua_getfield(L, CASE_TABLE, "run");
    heap.left = left;
    heap.refusals = refusals;
    heap.has_refused = false;
    int status = lua_pcall(L, 0, 0, 0);
    heap.refusals = 0;
    const char *message = status == LUA_OK ? "" : lua_tostring(L, -1);
    demand(status == LUA_OK || (heap.has_refused && strstr(message, "memory")), message);
    lua_settop(L, CASE_TABLE);
    lua_gc(L, LUA_GCCOLLECT);
    hang_up();
    return heap.has_refused;
}

/* Returns the number of rounds. */
static long sweep(char **arguments, int port, long refusals, long thinning) {
    long blocks = heap.blocks, rounds = 0;
    int descriptors = count_descriptors();
    bool was_refused = true;
    for (long left = 0; was_refused; left += 1 + (thinning ? left / thinning : 0), rounds++) {
        (void)snprintf(round_name, sizeof round_name, "%ld refusals after %ld blocks", refusals,
                       left);
        lua_State *L = open_case(arguments, port);
        was_refused = run_case(L, left, refusals);
        run_case(L, 0, 0); /* nothing was left half made */
        lua_close(L);
        demand(heap.blocks == blocks, "memory has leaked");
        demand(count_descriptors() == descriptors, "a descriptor has leaked");
    }
    return rounds;
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    int port = listen_on_loopback();
    /* This state keeps the libraries loaded, with all that they allocate once. */
    static lua_State *keeper;
    keeper = open_case(argv, port);
    run_case(keeper, 0, 0);
    heap.spares_libraries = field_of(keeper, "spares_libraries");
    long thinning = field_of(keeper, "thinning");
    /* After one refusal, Lua collects its garbage and asks again. */
    long rounds = sweep(argv, port, 1, thinning) + sweep(argv, port, 2, thinning) +
                  sweep(argv, port, LONG_MAX, thinning);
    printf("%ld rounds\n", rounds);
    return 0;
}
