/* How a protocol in m2m.core answers requests for the sockets of m2m.sys.posix, with no Lua in
 * between. A userdata offers this by starting with an m2m_fast_path and having the marker in its
 * metatable. */
#ifndef M2M_FAST_PATH_H
#define M2M_FAST_PATH_H

#include "core/shared/bytes.h"

#define M2M_FAST_PATH_MARKER "__fast_path"

enum { M2M_FAST_PATH_ROOM = 8192 };

typedef struct m2m_fast_path {
    /* Writes an answer of up to M2M_FAST_PATH_ROOM bytes, or returns 0 to leave it to Lua. */
    size_t (*answer)(struct m2m_fast_path *self, m2m_slice datagram, uint8_t *out);
} m2m_fast_path;

#endif
