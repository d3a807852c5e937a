/* Finds the system's libcurl at run time. */
#include "libcurl.h"

#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>

/* 7.75 is the first in which the addresses that we give it can expire. */
enum { OLDEST_VERSION = 0x074b00 };

#define FUNCTION(name)                                                                             \
    { "curl_" #name, offsetof(m2m_curl_functions, name) }

static const struct {
    const char *name;
    size_t offset;
} functions[] = {
    FUNCTION(global_init),      FUNCTION(version_info),        FUNCTION(easy_init),
    FUNCTION(easy_setopt),      FUNCTION(easy_getinfo),        FUNCTION(easy_strerror),
    FUNCTION(easy_cleanup),     FUNCTION(multi_init),          FUNCTION(multi_setopt),
    FUNCTION(multi_add_handle), FUNCTION(multi_remove_handle), FUNCTION(multi_socket_action),
    FUNCTION(multi_info_read),  FUNCTION(multi_cleanup),       FUNCTION(share_init),
    FUNCTION(share_setopt),     FUNCTION(share_cleanup),       FUNCTION(slist_append),
    FUNCTION(slist_free_all),
};

m2m_curl_functions m2m_curl;

/* It stays loaded, since its TLS library leaves handlers that run at exit. */
static void *open_library(char *problem, size_t size) {
    int flags = RTLD_NOW | RTLD_LOCAL | RTLD_NODELETE;
    void *library = dlopen("libcurl.so.4", flags);
    if (library) {
        return library;
    }
    (void)snprintf(problem, size, "%s: install the package libcurl4", dlerror());
    return dlopen("libcurl-gnutls.so.4", flags);
}

static bool load(char *problem, size_t size) {
    void *library = open_library(problem, size);
    if (!library) {
        return false;
    }
    for (size_t i = 0; i < sizeof functions / sizeof *functions; i++) {
        void *function = dlsym(library, functions[i].name);
        if (!function) {
            (void)snprintf(problem, size, "%s: install the package libcurl4", dlerror());
            return false;
        }
        memcpy((char *)&m2m_curl + functions[i].offset, &function, sizeof function);
    }
    const m2m_curl_version *found = m2m_curl.version_info(CURLVERSION_FIRST);
    if (found->version_num < OLDEST_VERSION) {
        (void)snprintf(problem, size, "m2m needs libcurl 7.75 or later, and this system has %s",
                       found->version);
        return false;
    }
    (void)snprintf(problem, size, "libcurl cannot start");
    return m2m_curl.global_init(CURL_GLOBAL_DEFAULT) == 0;
}

bool m2m_curl_load(char *problem, size_t size) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    static bool is_loaded;
    pthread_mutex_lock(&lock);
    is_loaded = is_loaded || load(problem, size);
    bool result = is_loaded;
    pthread_mutex_unlock(&lock);
    return result;
}
