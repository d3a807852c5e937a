/* Unix sockets, where libuv falls short: modes, long paths, peers' identities and datagrams. */
#include "posix.h"

#include <fcntl.h>
#include <stddef.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

typedef int (*socket_action)(int fd, const struct sockaddr_un *address);

static bool set_path(struct sockaddr_un *address, const char *folder, const char *name) {
    int size = snprintf(address->sun_path, sizeof address->sun_path, "%s/%s", folder, name);
    errno = ENAMETOOLONG;
    return (size_t)size < sizeof address->sun_path;
}

/* A folder whose path does not fit in an address is named by a descriptor of it. */
static int act_in_folder(int fd, const char *folder, const char *name, socket_action action) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (set_path(&address, folder, name)) {
        return action(fd, &address);
    }
    int anchor = open(folder, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (anchor < 0) {
        return -1;
    }
    char alias[sizeof "/proc/self/fd/-2147483648"];
    (void)snprintf(alias, sizeof alias, "/proc/self/fd/%d", anchor);
    int result = set_path(&address, alias, name) ? action(fd, &address) : -1;
    int cause = errno;
    close(anchor);
    errno = cause;
    return result;
}

static int open_stream(lua_State *L, socket_action action) {
    const char *folder = luaL_checkstring(L, 1);
    const char *name = luaL_checkstring(L, 2);
    m2m_descriptor *stream = m2m_new_descriptor(L);
    stream->fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (stream->fd < 0 || act_in_folder(stream->fd, folder, name, action) != 0) {
        return m2m_abandon_descriptor(L, stream);
    }
    return 1;
}

/* Linux gives the file the socket's own mode, less the umask, which chmod then puts back. */
static int bind_privately(int fd, const struct sockaddr_un *address) {
    const mode_t mode = S_IRUSR | S_IWUSR;
    if (fchmod(fd, mode) != 0 || bind(fd, (const struct sockaddr *)address, sizeof *address) != 0) {
        return -1;
    }
    return chmod(address->sun_path, mode);
}

static int connect_to(int fd, const struct sockaddr_un *address) {
    return connect(fd, (const struct sockaddr *)address, sizeof *address);
}

/* unix_bind(folder, name) gives the descriptor of a socket that only its owner can open. */
int m2m_unix_bind(lua_State *L) {
    return open_stream(L, bind_privately);
}

/* unix_connect(folder, name) gives a connected descriptor, without waiting. */
int m2m_unix_connect(lua_State *L) {
    return open_stream(L, connect_to);
}

/* unix_user(fileno) gives the uid at the other end, and whether that is our own. */
int m2m_unix_user(lua_State *L) {
    struct ucred peer;
    socklen_t size = sizeof peer;
    int fd = (int)m2m_check_range(L, 1, 0, INT_MAX);
    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) {
        return m2m_push_errno(L);
    }
    lua_pushinteger(L, (lua_Integer)peer.uid);
    lua_pushboolean(L, peer.uid == geteuid());
    return 2;
}

/* unix_send(name, bytes) sends one datagram, without waiting, and gives true. A name that starts
 * with @ is abstract. */
int m2m_unix_send(lua_State *L) {
    m2m_slice name = m2m_check_slice(L, 1);
    m2m_slice message = m2m_check_slice(L, 2);
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (name.size > sizeof address.sun_path) {
        errno = ENAMETOOLONG;
        return m2m_push_errno(L);
    }
    memcpy(address.sun_path, name.bytes, name.size);
    if (address.sun_path[0] == '@') {
        address.sun_path[0] = '\0';
    }
    socklen_t size = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + name.size);
    m2m_descriptor *sender = m2m_new_descriptor(L);
    sender->fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (sender->fd < 0 || sendto(sender->fd, message.bytes, message.size, MSG_NOSIGNAL,
                                 (const struct sockaddr *)&address, size) < 0) {
        return m2m_abandon_descriptor(L, sender);
    }
    close(sender->fd);
    sender->fd = -1;
    lua_pushboolean(L, true);
    return 1;
}
