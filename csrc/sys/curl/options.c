/* Gives a transfer's options to libcurl. lua/m2m/http/multi.lua describes them. */
#include "binding.h"

#define COUNT(array) (sizeof(array) / sizeof *(array))

typedef struct {
    const char *name;
    int option;
} named_option;

static const named_option texts[] = {
    {"url", CURLOPT_URL},
    {"method", CURLOPT_CUSTOMREQUEST},
    {"user", CURLOPT_USERNAME},
    {"password", CURLOPT_PASSWORD},
    {"proxy", CURLOPT_PROXY},
    {"proxy_user", CURLOPT_PROXYUSERNAME},
    {"proxy_password", CURLOPT_PROXYPASSWORD},
    {"accept_encoding", CURLOPT_ACCEPT_ENCODING},
    {"cert", CURLOPT_SSLCERT},
    {"key", CURLOPT_SSLKEY},
};

static const named_option lists[M2M_CURL_LISTS] = {
    {"headers", CURLOPT_HTTPHEADER},
    {"resolve", CURLOPT_RESOLVE},
    {"connect_to", CURLOPT_CONNECT_TO},
};

void m2m_curl_check(lua_State *L, int result) {
    if (result == CURLE_OUT_OF_MEMORY) {
        m2m_curl_no_memory(L);
    } else if (result != 0) {
        luaL_error(L, "libcurl: %s", m2m_curl.easy_strerror(result));
    }
}

/* For an option that only some versions or TLS libraries have, and that the others do not need. */
static void check_if_known(lua_State *L, int result) {
    if (result != CURLE_UNKNOWN_OPTION && result != CURLE_NOT_BUILT_IN) {
        m2m_curl_check(L, result);
    }
}

/* Pops a string that a table still holds. */
static const char *pop_text(lua_State *L) {
    size_t size = 0;
    const char *text = lua_type(L, -1) == LUA_TSTRING ? lua_tolstring(L, -1, &size) : NULL;
    if (text ? strlen(text) != size : !lua_isnil(L, -1)) {
        luaL_error(L, "an option of libcurl must be a string with no zero byte");
    }
    lua_pop(L, 1);
    return text;
}

static const char *text_of(lua_State *L, int options, const char *name) {
    lua_getfield(L, options, name);
    return pop_text(L);
}

static long count_of(lua_State *L, int options, const char *name) {
    lua_getfield(L, options, name);
    long count = (long)m2m_check_range(L, -1, 1, INT32_MAX);
    lua_pop(L, 1);
    return count;
}

static bool flag_of(lua_State *L, int options, const char *name) {
    lua_getfield(L, options, name);
    bool flag = lua_toboolean(L, -1);
    lua_pop(L, 1);
    return flag;
}

static void set_list(lua_State *L, m2m_transfer *transfer, int options, size_t which) {
    bool is_given = lua_getfield(L, options, lists[which].name) == LUA_TTABLE;
    for (lua_Integer i = 1, count = is_given ? luaL_len(L, -1) : 0; i <= count; i++) {
        lua_geti(L, -1, i);
        void *longer = m2m_curl.slist_append(transfer->lists[which], pop_text(L));
        if (!longer) {
            m2m_curl_no_memory(L);
        }
        transfer->lists[which] = longer;
    }
    lua_pop(L, 1);
    m2m_curl_check(
        L, m2m_curl.easy_setopt(transfer->easy, lists[which].option, transfer->lists[which]));
}

/* libcurl sends from the string itself, which the transfer's object therefore holds. */
static void set_body(lua_State *L, void *easy, int options) {
    if (lua_getfield(L, options, "body") == LUA_TSTRING) {
        m2m_slice body = m2m_to_slice(L, -1);
        m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_POSTFIELDS, body.bytes));
        m2m_curl_check(L,
                       m2m_curl.easy_setopt(easy, CURLOPT_POSTFIELDSIZE_LARGE, (int64_t)body.size));
    }
    lua_setiuservalue(L, -2, 1);
}

static void set_tls(lua_State *L, const m2m_transfer *transfer, int options) {
    void *easy = transfer->easy;
    const char *ca = text_of(L, options, "ca");
    check_if_known(L,
                   m2m_curl.easy_setopt(easy, CURLOPT_SSLVERSION, (long)CURL_SSLVERSION_TLSv1_2));
    if (ca) {
        m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_CAINFO, ca));
        /* The system's authorities are then not trusted, and a file that is replaced is read. */
        check_if_known(L, m2m_curl.easy_setopt(easy, CURLOPT_CAPATH, (char *)NULL));
        check_if_known(L, m2m_curl.easy_setopt(easy, CURLOPT_CA_CACHE_TIMEOUT, 0L));
    } else if (flag_of(L, options, "skips_ca_bundle")) {
        m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_CAINFO, (char *)NULL));
    }
    /* A resumed session would go on showing a certificate that has since been renewed. */
    if (!text_of(L, options, "cert")) {
        m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_SHARE, transfer->multi->tls_sessions));
    }
}

static void set_limits(lua_State *L, m2m_transfer *transfer, int options) {
    long max_body = count_of(L, options, "max_body");
    long milliseconds = count_of(L, options, "connect_timeout_ms");
    transfer->body.limit = (size_t)max_body;
    transfer->head.limit = (size_t)count_of(L, options, "max_head");
    m2m_curl_check(L,
                   m2m_curl.easy_setopt(transfer->easy, CURLOPT_CONNECTTIMEOUT_MS, milliseconds));
    if (flag_of(L, options, "no_body")) {
        m2m_curl_check(L, m2m_curl.easy_setopt(transfer->easy, CURLOPT_NOBODY, 1L));
    } else {
        m2m_curl_check(L, m2m_curl.easy_setopt(transfer->easy, CURLOPT_MAXFILESIZE, max_body));
    }
}

/* libcurl waits for its own lookups whenever a transfer is removed, so it may start none. */
static int on_lookup(void *resolver, void *reserved, void *context) {
    (void)resolver, (void)reserved;
    ((m2m_transfer *)context)->wants_addresses = !m2m_transfer_stops_resend(context);
    return 1;
}

static int on_request(void *context, const char *peer, const char *own, int peer_port,
                      int own_port) {
    m2m_transfer *transfer = context;
    (void)peer, (void)own, (void)peer_port, (void)own_port;
    if (m2m_transfer_stops_resend(transfer)) {
        return CURL_PREREQFUNC_ABORT;
    }
    transfer->was_sent = true;
    return CURL_PREREQFUNC_OK;
}

/* Before 7.80, libcurl does not tell when it sends. But it repeats nothing on a new connection. */
static void send_once(lua_State *L, m2m_transfer *transfer) {
    void *easy = transfer->easy;
    if (m2m_curl.easy_setopt(easy, CURLOPT_PREREQFUNCTION, on_request) == 0) {
        m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_PREREQDATA, transfer));
    } else {
        m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_FRESH_CONNECT, 1L));
    }
}

void m2m_transfer_configure(lua_State *L, m2m_transfer *transfer, int options) {
    void *easy = transfer->easy;
    for (size_t i = 0; i < COUNT(texts); i++) {
        const char *text = text_of(L, options, texts[i].name);
        if (text) {
            m2m_curl_check(L, m2m_curl.easy_setopt(easy, texts[i].option, text));
        }
    }
    for (size_t i = 0; i < COUNT(lists); i++) {
        set_list(L, transfer, options, i);
    }
    if (!flag_of(L, options, "is_numeric")) {
        m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_RESOLVER_START_FUNCTION, on_lookup));
        m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_RESOLVER_START_DATA, transfer));
    }
    if (!flag_of(L, options, "is_idempotent")) {
        send_once(L, transfer);
    }
    long protocols = CURLPROTO_HTTP | CURLPROTO_HTTPS;
    m2m_curl_check(L, m2m_curl.easy_setopt(easy, CURLOPT_PROTOCOLS, protocols));
    check_if_known(L, m2m_curl.easy_setopt(easy, CURLOPT_NOPROXY, ""));
    check_if_known(L, m2m_curl.easy_setopt(easy, CURLOPT_SUPPRESS_CONNECT_HEADERS, 1L));
    set_body(L, easy, options);
    set_tls(L, transfer, options);
    set_limits(L, transfer, options);
}
