/* A fast path on a connected socket. */
#include "posix.h"

/* Past this many, the other connections get their turn. */
enum { MAX_ROUNDS = 16 };

/* stream_answer(fd, fast_path, bytes) answers those bytes, and then any that have come meanwhile.
 * It gives bytes that it has left unanswered, or else nil and the unsent part of an answer. The end
 * of the stream, and any error, are left for the next read or write to find. */
int m2m_stream_answer(lua_State *L) {
    uint8_t in[M2M_FAST_PATH_ROOM];
    uint8_t out[M2M_FAST_PATH_ROOM];
    int fd = (int)m2m_check_range(L, 1, 0, INT32_MAX);
    m2m_fast_path *fast_path = m2m_check_fast_path(L, 2);
    m2m_slice request = m2m_check_slice(L, 3);
    luaL_argexpected(L, fast_path, 2, "a fast path");
    for (int round = 1;; round++) {
        size_t size = fast_path->answer(fast_path, request, out);
        if (!size) {
            m2m_push_slice(L, request);
            return 1;
        }
        ssize_t result = send(fd, out, size, MSG_DONTWAIT | MSG_NOSIGNAL);
        size_t sent = result < 0 ? 0 : (size_t)result;
        if (sent < size) {
            lua_pushnil(L);
            m2m_push_bytes(L, out + sent, size - sent);
            return 2;
        }
        result = round < MAX_ROUNDS ? recv(fd, in, sizeof in, MSG_DONTWAIT) : 0;
        if (result <= 0) {
            return 0;
        }
        request = (m2m_slice){in, (size_t)result};
    }
}
