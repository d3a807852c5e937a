/* What the files of the private Lua module m2m.sys.curl share. No callback of libcurl's touches
 * Lua, so no error can unwind through libcurl. */
#ifndef M2M_CURL_BINDING_H
#define M2M_CURL_BINDING_H

#include "bind/support.h"
#include "core/shared/buffer.h"
#include "libcurl.h"

#define M2M_CURL_MULTI "m2m.curl.multi"
#define M2M_CURL_TRANSFER "m2m.curl.transfer"

typedef struct m2m_transfer m2m_transfer;

typedef struct {
    void *handle;
    void *tls_sessions;
    int epoll, timer;
    int idle;                /* an epoll of the sockets that no transfer uses */
    m2m_transfer *transfers; /* those that are open; closing the multi closes them */
} m2m_multi;

/* The head or the body of a response. */
typedef struct {
    m2m_buffer buffer;
    size_t limit;
    bool is_over, lacks_memory;
} m2m_part;

enum { M2M_CURL_LISTS = 3 };

struct m2m_transfer {
    m2m_multi *multi; /* NULL once closed */
    m2m_transfer *next, **link;
    void *easy;
    void *lists[M2M_CURL_LISTS]; /* libcurl does not copy these */
    m2m_part head, body;
    bool is_done, wants_addresses;
    bool was_sent, was_not_resent; /* only for a request that must not be repeated */
    int result, socket_errno;
    char error[CURL_ERROR_SIZE];
};

int m2m_curl_no_memory(lua_State *L);

m2m_multi *m2m_check_multi(lua_State *L);

/* Call it before a transfer is added, so that this gets no connection that its server has ended. */
void m2m_multi_end_stale(const m2m_multi *multi);

/* multi:start(options) */
int m2m_transfer_start(lua_State *L);

void m2m_transfer_close(m2m_transfer *transfer);

/* Call it before libcurl connects or sends. If it returns true, make that step fail. */
bool m2m_transfer_stops_resend(m2m_transfer *transfer);

/* Raises if libcurl has not taken an option. */
void m2m_curl_check(lua_State *L, int result);

/* Applies the table at `options`. The transfer's object is on top of the stack. */
void m2m_transfer_configure(lua_State *L, m2m_transfer *transfer, int options);

#endif
