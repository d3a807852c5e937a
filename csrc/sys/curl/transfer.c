/* One transfer of a multi: it gathers the response, within limits, until Lua asks for it. */
#define _GNU_SOURCE /* NOLINT: the name is the C library's */

#include "binding.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

static void *resize(void *context, void *block, size_t old_size, size_t size) {
    (void)context, (void)old_size;
    if (size) {
        return realloc(block, size);
    }
    free(block);
    return NULL;
}

static const m2m_allocator allocator = {resize, NULL};

/* A body comes here after it is decompressed. Taking less than all ends the transfer. */
static size_t on_bytes(char *bytes, size_t one, size_t size, void *context) {
    m2m_part *part = context;
    (void)one;
    if (size > part->limit - part->buffer.size) {
        part->is_over = true;
        return 0;
    }
    if (!m2m_buffer_append(&part->buffer, &allocator, (m2m_slice){(uint8_t *)bytes, size})) {
        part->lacks_memory = true;
        return 0;
    }
    return size;
}

/* libcurl starts over when a reused connection ends with no answer, though the server may have
 * acted. After an answer, such as 417, it is the server that has asked for that. */
bool m2m_transfer_stops_resend(m2m_transfer *transfer) {
    transfer->was_not_resent = transfer->was_sent && transfer->head.buffer.size == 0;
    return transfer->was_not_resent;
}

/* libcurl's own sockets would stay open in child processes. */
static int on_open(void *context, int purpose, const m2m_curl_address *address) {
    if (m2m_transfer_stops_resend(context)) {
        return -1;
    }
    int opened = socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);
    (void)purpose;
    ((m2m_transfer *)context)->socket_errno = opened < 0 ? errno : 0;
    return opened;
}

/* If a host's child has a copy of the socket, closing ours does not take it out of an epoll. */
static int on_close(void *context, int socket) {
    epoll_ctl(((const m2m_multi *)context)->idle, EPOLL_CTL_DEL, socket, NULL);
    return close(socket);
}

void m2m_transfer_close(m2m_transfer *transfer) {
    if (!transfer->multi) {
        return;
    }
    m2m_curl.multi_remove_handle(transfer->multi->handle, transfer->easy);
    m2m_curl.easy_cleanup(transfer->easy);
    for (size_t i = 0; i < M2M_CURL_LISTS; i++) {
        m2m_curl.slist_free_all(transfer->lists[i]);
    }
    m2m_buffer_free(&transfer->head.buffer, &allocator);
    m2m_buffer_free(&transfer->body.buffer, &allocator);
    *transfer->link = transfer->next;
    if (transfer->next) {
        transfer->next->link = transfer->link;
    }
    transfer->multi = NULL;
}

static int transfer_close(lua_State *L) {
    m2m_transfer_close(luaL_checkudata(L, 1, M2M_CURL_TRANSFER));
    return 0;
}

static int transfer_is_done(lua_State *L) {
    const m2m_transfer *transfer = luaL_checkudata(L, 1, M2M_CURL_TRANSFER);
    lua_pushboolean(L, transfer->is_done);
    return 1;
}

static long info_of(const m2m_transfer *transfer, int info) {
    long value = 0;
    m2m_curl.easy_getinfo(transfer->easy, info, &value);
    return value;
}

static void set_integer(lua_State *L, const char *name, long value) {
    lua_pushinteger(L, value);
    lua_setfield(L, -2, name);
}

static void set_flag(lua_State *L, const char *name, bool value) {
    lua_pushboolean(L, value);
    lua_setfield(L, -2, name);
}

static void set_part(lua_State *L, const char *name, const m2m_part *part) {
    m2m_push_bytes(L, part->buffer.bytes, part->buffer.size);
    lua_setfield(L, -2, name);
}

static void describe_failure(lua_State *L, const m2m_transfer *transfer) {
    int cause = transfer->socket_errno;
    set_integer(L, "errno", cause ? cause : info_of(transfer, CURLINFO_OS_ERRNO));
    set_integer(L, "proxy_status", info_of(transfer, CURLINFO_HTTP_CONNECTCODE));
    set_flag(L, "wants_addresses", transfer->wants_addresses);
    set_flag(L, "was_not_resent", transfer->was_not_resent);
    set_flag(L, "is_head_over", transfer->head.is_over);
    set_flag(L, "is_body_over",
             transfer->body.is_over || transfer->result == CURLE_FILESIZE_EXCEEDED);
    set_flag(L, "lacks_memory", transfer->head.lacks_memory || transfer->body.lacks_memory);
    lua_pushstring(L,
                   *transfer->error ? transfer->error : m2m_curl.easy_strerror(transfer->result));
    lua_setfield(L, -2, "error");
}

/* transfer:outcome() returns the table that lua/m2m/http/multi.lua describes. */
static int transfer_outcome(lua_State *L) {
    const m2m_transfer *transfer = luaL_checkudata(L, 1, M2M_CURL_TRANSFER);
    luaL_argcheck(L, transfer->multi && transfer->is_done, 1, "it is running, or closed");
    lua_newtable(L);
    set_integer(L, "result", transfer->result);
    if (transfer->result == 0) {
        set_integer(L, "status", info_of(transfer, CURLINFO_RESPONSE_CODE));
        set_part(L, "head", &transfer->head);
        set_part(L, "body", &transfer->body);
    } else {
        describe_failure(L, transfer);
    }
    return 1;
}

static void set_callbacks(lua_State *L, m2m_transfer *transfer) {
    void *easy = transfer->easy;
    m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_NOSIGNAL, 1L));
    m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_PRIVATE, transfer));
    m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_ERRORBUFFER, transfer->error));
    m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_HEADERFUNCTION, on_bytes));
    m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_HEADERDATA, &transfer->head));
    m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_WRITEFUNCTION, on_bytes));
    m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_WRITEDATA, &transfer->body));
    m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_OPENSOCKETFUNCTION, on_open));
    m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_OPENSOCKETDATA, transfer));
    m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_CLOSESOCKETFUNCTION, on_close));
    m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_CLOSESOCKETDATA, transfer->multi));
}

static void join(m2m_transfer *transfer, m2m_multi *multi) {
    transfer->multi = multi;
    transfer->link = &multi->transfers;
    transfer->next = multi->transfers;
    if (transfer->next) {
        transfer->next->link = &transfer->next;
    }
    multi->transfers = transfer;
}

/* multi:start(options) returns a transfer. Nothing is sent before the next `run`. */
int m2m_transfer_start(lua_State *L) {
    static const luaL_Reg methods[] = {{"is_done", transfer_is_done},
                                       {"outcome", transfer_outcome},
                                       {"close", transfer_close},
                                       {"__gc", transfer_close},
                                       {NULL, NULL}};
    luaL_checktype(L, 2, LUA_TTABLE);
    m2m_transfer *transfer = m2m_new_object(L, sizeof *transfer, 1, M2M_CURL_TRANSFER, methods);
    m2m_multi *multi = m2m_check_multi(L);
    transfer->easy = m2m_curl.easy_init();
    if (!transfer->easy) {
        return m2m_curl_no_memory(L);
    }
    join(transfer, multi);
    set_callbacks(L, transfer);
    m2m_transfer_configure(L, transfer, 2);
    m2m_multi_end_stale(multi);
    if (m2m_curl.multi_add_handle(multi->handle, transfer->easy) != 0) {
        return m2m_curl_no_memory(L);
    }
    return 1;
}
