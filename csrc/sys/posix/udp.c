/* UDP sockets that read and write datagrams in batches. */
#include "posix.h"

#include <stdlib.h>

enum {
    BATCH = 32,
    /* Batches in one call, so that a flood leaves time for timers and other sockets. */
    MAX_ROUNDS = 8,
    /* Any datagram fits. The excess keeps the slots from sharing a set of the cache. */
    SLOT = 65536 + 192
};

/* One for all the sockets of a Lua state. Only the pages that datagrams reach become resident. */
typedef struct {
    struct mmsghdr received[BATCH], answers[BATCH];
    struct iovec slots[BATCH], answer_bytes[BATCH];
    m2m_peer peers[BATCH];
    uint8_t out[BATCH * M2M_FAST_PATH_ROOM];
    uint8_t in[BATCH][SLOT];
} arena;

typedef struct {
    arena *buffers;
} arena_owner;

static bool enable(int fd, int level, int option) {
    int on = 1;
    return setsockopt(fd, level, option, &on, sizeof on) == 0;
}

/* A socket on every address has to learn which of them each datagram was sent to. */
static bool track_destination(int fd, const m2m_peer *local) {
    if (local->address.any.sa_family == AF_INET) {
        return local->address.v4.sin_addr.s_addr != htonl(INADDR_ANY) ||
               enable(fd, IPPROTO_IP, IP_PKTINFO);
    }
    return !IN6_IS_ADDR_UNSPECIFIED(&local->address.v6.sin6_addr) ||
           (enable(fd, IPPROTO_IPV6, IPV6_RECVPKTINFO) && enable(fd, IPPROTO_IP, IP_PKTINFO));
}

/* udp_open(own_address, use) gives a descriptor. The use is "serve", "ask" or "broadcast". */
int m2m_udp_open(lua_State *L) {
    enum { SERVE, ASK, BROADCAST };
    static const char *const uses[] = {"serve", "ask", "broadcast", NULL};
    m2m_peer own = {0};
    struct msghdr header;
    m2m_check_peer(L, 1, &own, &header);
    int use = luaL_checkoption(L, 2, NULL, uses);
    m2m_descriptor *udp = m2m_new_descriptor(L);
    udp->fd = socket(own.address.any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    bool ready = udp->fd >= 0 && (use != SERVE || track_destination(udp->fd, &own)) &&
                 (use != BROADCAST || enable(udp->fd, SOL_SOCKET, SO_BROADCAST)) &&
                 bind(udp->fd, &own.address.any, header.msg_namelen) == 0;
    return ready ? 1 : m2m_abandon_descriptor(L, udp);
}

/* udp_name(descriptor) gives its own address, as a peer. */
int m2m_udp_name(lua_State *L) {
    m2m_peer own;
    socklen_t size = sizeof own.address;
    if (getsockname(m2m_check_descriptor(L, 1), &own.address.any, &size) != 0) {
        return m2m_push_errno(L);
    }
    lua_pushlstring(L, (const char *)&own.address, size);
    return 1;
}

/* A datagram that cannot leave is dropped, as the network might have done. Returns the last errno.
 */
static int send_all(int fd, struct mmsghdr *datagrams, unsigned count) {
    int failure = 0;
    for (unsigned done = 0; done < count;) {
        int sent = sendmmsg(fd, datagrams + done, count - done, MSG_NOSIGNAL);
        if (sent > 0) {
            done += (unsigned)sent;
        } else if (errno != EINTR) {
            failure = errno;
            done++;
        }
    }
    return failure;
}

static void prepare_slot(arena *buffers, int i) {
    m2m_peer *peer = &buffers->peers[i];
    buffers->slots[i] = (struct iovec){buffers->in[i], SLOT};
    buffers->received[i].msg_hdr = (struct msghdr){.msg_name = &peer->address,
                                                   .msg_namelen = sizeof peer->address,
                                                   .msg_iov = &buffers->slots[i],
                                                   .msg_iovlen = 1,
                                                   .msg_control = peer->control,
                                                   .msg_controllen = sizeof peer->control};
}

static int free_arena(lua_State *L) {
    arena_owner *owner = luaL_checkudata(L, 1, "m2m.udp.arena");
    free(owner->buffers);
    owner->buffers = NULL;
    return 0;
}

/* Outside Lua's heap, where its mostly untouched size would mislead the collector. */
static arena *shared_arena(lua_State *L) {
    static const luaL_Reg methods[] = {{"__gc", free_arena}, {NULL, NULL}};
    arena_owner *owner = lua_touserdata(L, lua_upvalueindex(1));
    if (!owner) {
        owner = m2m_new_object(L, sizeof *owner, 0, "m2m.udp.arena", methods);
        lua_replace(L, lua_upvalueindex(1));
    }
    if (!owner->buffers) {
        owner->buffers = malloc(sizeof(arena));
    }
    return owner->buffers;
}

/* Marks each datagram that it answers with a NULL slot. */
static void answer_batch(int fd, arena *buffers, int count, m2m_fast_path *fast_path) {
    uint8_t *out = buffers->out;
    unsigned answered = 0;
    for (int i = 0; i < count; i++) {
        struct mmsghdr *request = &buffers->received[i];
        m2m_turn_around(&request->msg_hdr);
        m2m_slice datagram = {buffers->in[i], request->msg_len};
        size_t size = fast_path ? fast_path->answer(fast_path, datagram, out) : 0;
        if (size) {
            buffers->slots[i].iov_base = NULL;
            buffers->answer_bytes[answered] = (struct iovec){out, size};
            buffers->answers[answered] = *request;
            buffers->answers[answered].msg_hdr.msg_iov = &buffers->answer_bytes[answered];
            answered++;
            out += size;
        }
    }
    send_all(fd, buffers->answers, answered);
}

static lua_Integer hand_over(lua_State *L, arena *buffers, int count) {
    lua_Integer size = 0;
    for (int i = 0; i < count; i++) {
        if (buffers->slots[i].iov_base) {
            m2m_push_bytes(L, buffers->in[i], buffers->received[i].msg_len);
            lua_rawseti(L, 2, ++size);
            m2m_push_peer(L, &buffers->received[i].msg_hdr);
            lua_rawseti(L, 2, ++size);
        }
    }
    return size;
}

m2m_fast_path *m2m_check_fast_path(lua_State *L, int index) {
    if (lua_isnoneornil(L, index)) {
        return NULL;
    }
    bool marked = lua_type(L, index) == LUA_TUSERDATA &&
                  luaL_getmetafield(L, index, M2M_FAST_PATH_MARKER) != LUA_TNIL;
    luaL_argexpected(L, marked, index, "fast path");
    return lua_touserdata(L, index);
}

/* udp_receive(descriptor, list, fast_path) fills the list with the bytes and the peer of each
 * datagram that the fast path leaves, and gives how many entries that is. */
int m2m_udp_receive(lua_State *L) {
    int fd = m2m_check_descriptor(L, 1);
    luaL_checktype(L, 2, LUA_TTABLE);
    m2m_fast_path *fast_path = m2m_check_fast_path(L, 3);
    arena *buffers = shared_arena(L);
    if (!buffers) {
        return luaL_error(L, "not enough memory");
    }
    lua_Integer size = 0;
    for (int round = 0; round < MAX_ROUNDS && !size; round++) {
        for (int i = 0; i < BATCH; i++) {
            prepare_slot(buffers, i);
        }
        int count = recvmmsg(fd, buffers->received, BATCH, 0, NULL);
        if (count < 0 && errno != EAGAIN && errno != EINTR) {
            return m2m_push_errno(L);
        }
        if (count <= 0) {
            break;
        }
        answer_batch(fd, buffers, count, fast_path);
        size = hand_over(L, buffers, count);
    }
    lua_pushinteger(L, size);
    return 1;
}

/* udp_send(descriptor, list, size) sends a list of bytes and peers in turn, and gives true if all
 * left. */
int m2m_udp_send(lua_State *L) {
    int fd = m2m_check_descriptor(L, 1);
    luaL_checktype(L, 2, LUA_TTABLE);
    lua_Integer size = luaL_checkinteger(L, 3);
    struct mmsghdr datagrams[BATCH];
    struct iovec bytes[BATCH];
    m2m_peer peers[BATCH];
    int failure = 0;
    for (lua_Integer at = 1; at < size;) {
        unsigned count = 0;
        for (; count < BATCH && at < size; count++, at += 2) {
            struct msghdr *header = &datagrams[count].msg_hdr;
            *header = (struct msghdr){.msg_iov = &bytes[count], .msg_iovlen = 1};
            luaL_argcheck(L, lua_rawgeti(L, 2, at) == LUA_TSTRING, 2,
                          "a datagram must be a string");
            bytes[count].iov_base = (void *)lua_tolstring(L, -1, &bytes[count].iov_len);
            lua_rawgeti(L, 2, at + 1);
            m2m_check_peer(L, -1, &peers[count], header);
            lua_pop(L, 2);
        }
        int error = send_all(fd, datagrams, count);
        failure = error ? error : failure;
    }
    errno = failure;
    lua_pushboolean(L, true);
    return failure ? m2m_push_errno(L) : 1;
}
