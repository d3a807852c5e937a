/* The part of libcurl's ABI that we use, which libcurl.so.4 has never changed. With it, m2m builds
 * where libcurl is not installed. spec/http/library_spec.lua holds it against libcurl's header. */
#ifndef M2M_LIBCURL_H
#define M2M_LIBCURL_H

#include <stdbool.h>
#include <stddef.h>

enum {
    CURLOPT_ACCEPT_ENCODING = 10102,
    CURLOPT_CAINFO = 10065,
    CURLOPT_CAPATH = 10097,
    CURLOPT_CA_CACHE_TIMEOUT = 321,
    CURLOPT_CLOSESOCKETDATA = 10209,
    CURLOPT_CLOSESOCKETFUNCTION = 20208,
    CURLOPT_CONNECTTIMEOUT_MS = 156,
    CURLOPT_CONNECT_TO = 10243,
    CURLOPT_CUSTOMREQUEST = 10036,
    CURLOPT_ERRORBUFFER = 10010,
    CURLOPT_FRESH_CONNECT = 74,
    CURLOPT_HEADERDATA = 10029,
    CURLOPT_HEADERFUNCTION = 20079,
    CURLOPT_HTTPHEADER = 10023,
    CURLOPT_MAXFILESIZE = 114,
    CURLOPT_NOBODY = 44,
    CURLOPT_NOPROXY = 10177,
    CURLOPT_NOSIGNAL = 99,
    CURLOPT_OPENSOCKETDATA = 10164,
    CURLOPT_OPENSOCKETFUNCTION = 20163,
    CURLOPT_PASSWORD = 10174,
    CURLOPT_POSTFIELDS = 10015,
    CURLOPT_POSTFIELDSIZE_LARGE = 30120,
    CURLOPT_PREREQDATA = 10313,
    CURLOPT_PREREQFUNCTION = 20312,
    CURLOPT_PRIVATE = 10103,
    CURLOPT_PROTOCOLS = 181,
    CURLOPT_PROXY = 10004,
    CURLOPT_PROXYPASSWORD = 10176,
    CURLOPT_PROXYUSERNAME = 10175,
    CURLOPT_RESOLVE = 10203,
    CURLOPT_RESOLVER_START_DATA = 10273,
    CURLOPT_RESOLVER_START_FUNCTION = 20272,
    CURLOPT_SHARE = 10100,
    CURLOPT_SSLCERT = 10025,
    CURLOPT_SSLKEY = 10087,
    CURLOPT_SSLVERSION = 32,
    CURLOPT_SUPPRESS_CONNECT_HEADERS = 265,
    CURLOPT_URL = 10002,
    CURLOPT_USERNAME = 10173,
    CURLOPT_WRITEDATA = 10001,
    CURLOPT_WRITEFUNCTION = 20011,

    CURLINFO_CAPATH = 0x10003e,
    CURLINFO_HTTP_CONNECTCODE = 0x200016,
    CURLINFO_OS_ERRNO = 0x200019,
    CURLINFO_PRIVATE = 0x100015,
    CURLINFO_RESPONSE_CODE = 0x200002,

    CURLMOPT_MAXCONNECTS = 6,
    CURLMOPT_SOCKETDATA = 10002,
    CURLMOPT_SOCKETFUNCTION = 20001,
    CURLMOPT_TIMERDATA = 10005,
    CURLMOPT_TIMERFUNCTION = 20004,

    CURLE_NOT_BUILT_IN = 4,
    CURLE_OUT_OF_MEMORY = 27,
    CURLE_UNKNOWN_OPTION = 48,
    CURLE_FILESIZE_EXCEEDED = 63,

    CURLPROTO_HTTP = 1,
    CURLPROTO_HTTPS = 2,
    CURLSHOPT_SHARE = 1,
    CURLVERSION_FIRST = 0,
    CURL_CSELECT_IN = 1,
    CURL_CSELECT_OUT = 2,
    CURL_CSELECT_ERR = 4,
    CURL_GLOBAL_DEFAULT = 3,
    CURL_LOCK_DATA_SSL_SESSION = 4,
    CURL_POLL_IN = 1,
    CURL_POLL_OUT = 2,
    CURL_POLL_REMOVE = 4,
    CURL_PREREQFUNC_OK = 0,
    CURL_PREREQFUNC_ABORT = 1,
    CURL_SOCKET_TIMEOUT = -1,
    CURL_SSLVERSION_TLSv1_2 = 6,
    CURL_ERROR_SIZE = 256,
};

/* Each is the start of one of libcurl's structures. */
typedef struct {
    int msg;
    void *easy_handle;
    union {
        void *whatever;
        int result;
    } data;
} m2m_curl_message;

typedef struct {
    int age;
    const char *version;
    unsigned version_num;
    const char *host;
    int features;
    const char *ssl_version;
} m2m_curl_version;

typedef struct {
    int family, socktype, protocol;
} m2m_curl_address;

/* Each is the function whose name is the same with "curl_" before it. */
typedef struct {
    int (*global_init)(long flags);
    const m2m_curl_version *(*version_info)(int age);
    void *(*easy_init)(void);
    int (*easy_setopt)(void *easy, int option, ...);
    int (*easy_getinfo)(void *easy, int info, ...);
    const char *(*easy_strerror)(int result);
    void (*easy_cleanup)(void *easy);
    void *(*multi_init)(void);
    int (*multi_setopt)(void *multi, int option, ...);
    int (*multi_add_handle)(void *multi, void *easy);
    int (*multi_remove_handle)(void *multi, void *easy);
    int (*multi_socket_action)(void *multi, int socket, int events, int *running);
    const m2m_curl_message *(*multi_info_read)(void *multi, int *left);
    int (*multi_cleanup)(void *multi);
    void *(*share_init)(void);
    int (*share_setopt)(void *share, int option, ...);
    int (*share_cleanup)(void *share);
    void *(*slist_append)(void *list, const char *text);
    void (*slist_free_all)(void *list);
} m2m_curl_functions;

extern m2m_curl_functions m2m_curl;

/* Fills in m2m_curl, for the rest of the process. On failure, it writes why. Any thread may call.
 */
bool m2m_curl_load(char *problem, size_t size);

#endif
