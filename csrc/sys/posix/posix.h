/* What the parts of the Lua module m2m.sys.posix share. Include this first. */
#ifndef M2M_POSIX_H
#define M2M_POSIX_H

#define _GNU_SOURCE /* NOLINT: the name is the C library's */

#include <errno.h>
#include <netinet/in.h>
#include <sys/socket.h>

#include "bind/fast_path.h"
#include "bind/support.h"

/* Returns nil and errno, which Lua puts into words. */
static inline int m2m_push_errno(lua_State *L) {
    int number = errno;
    luaL_pushfail(L);
    lua_pushinteger(L, number);
    return 2;
}

/* A descriptor that is closed by `close`, or when it is collected. Every one has `fileno`, and
 * `disown`, which leaves the closing to someone else. */
typedef struct {
    int fd;
} m2m_descriptor;

m2m_descriptor *m2m_new_descriptor(lua_State *L);
/* Raises if it is closed. */
int m2m_check_descriptor(lua_State *L, int index);
/* For a failure while the descriptor is being set up: closes it, and returns nil and errno. */
int m2m_abandon_descriptor(lua_State *L, m2m_descriptor *descriptor);

/* The other end of a datagram, and which of our addresses it was sent to. In Lua it is a string,
 * so it can be a key. */
typedef struct {
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } address;
    _Alignas(struct cmsghdr) uint8_t
        control[CMSG_SPACE(sizeof(struct in_pktinfo)) + CMSG_SPACE(sizeof(struct in6_pktinfo))];
} m2m_peer;

/* Rewrites the header of a received datagram into that of its answer. */
void m2m_turn_around(struct msghdr *header);
/* For a header that has been turned around. */
void m2m_push_peer(lua_State *L, const struct msghdr *header);
/* Sets the header's name and control from the string at `index`, keeping them in `peer`. */
void m2m_check_peer(lua_State *L, int index, m2m_peer *peer, struct msghdr *header);

/* Returns NULL for nil, and raises for any other value that is none. */
m2m_fast_path *m2m_check_fast_path(lua_State *L, int index);

int m2m_flush_transit(lua_State *L);
int m2m_peer_of(lua_State *L);
int m2m_peer_name(lua_State *L);
int m2m_readable(lua_State *L);
int m2m_serial_bauds(lua_State *L);
int m2m_serial_open(lua_State *L);
int m2m_serial_discard(lua_State *L);
int m2m_serial_rs485(lua_State *L);
int m2m_spawn(lua_State *L);
int m2m_stream_answer(lua_State *L);
int m2m_udp_open(lua_State *L);
int m2m_udp_name(lua_State *L);
int m2m_udp_receive(lua_State *L);
int m2m_udp_send(lua_State *L);
int m2m_unix_bind(lua_State *L);
int m2m_unix_connect(lua_State *L);
int m2m_unix_send(lua_State *L);
int m2m_unix_user(lua_State *L);

#endif
