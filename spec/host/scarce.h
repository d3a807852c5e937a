/* A malloc for the whole process, libraries included, that counts its blocks and can refuse. */
#ifndef SCARCE_H
#define SCARCE_H

#include "cases.h"

#include <dlfcn.h>

#ifdef __SANITIZE_ADDRESS__
#define REAL(name) __interceptor_##name
#else
#define REAL(name) __libc_##name
#endif

/* These are called before the sanitizer has started. */
#define EARLY __attribute__((no_sanitize("address", "undefined")))

/* NOLINTBEGIN: the names are the C library's */
void *REAL(malloc)(size_t size);
void *REAL(calloc)(size_t count, size_t size);
void *REAL(realloc)(void *block, size_t size);
void REAL(free)(void *block);

/* Gives `left` more blocks, then refuses `refusals` times. */
static struct {
    long left, refusals, blocks;
    bool has_refused;
    bool spares_libraries; /* only Lua and our modules are refused */
} heap;

static bool is_library(const void *code) {
    Dl_info found;
    return dladdr(code, &found) && !strstr(found.dli_fname, "/m2m/") &&
           !strstr(found.dli_fname, "/liblua");
}

EARLY static bool refuses(const void *caller) {
    if (!heap.refusals || (heap.spares_libraries && is_library(caller)) || heap.left-- > 0) {
        return false;
    }
    heap.refusals--;
    heap.has_refused = true;
    errno = ENOMEM;
    return true;
}

EARLY static void *counted(void *block) {
    heap.blocks += block != NULL;
    return block;
}

#define UNLESS_REFUSED(block) (refuses(__builtin_return_address(0)) ? NULL : (block))

EARLY void *malloc(size_t size) {
    return UNLESS_REFUSED(counted(REAL(malloc)(size)));
}

EARLY void *calloc(size_t count, size_t size) {
    return UNLESS_REFUSED(counted(REAL(calloc)(count, size)));
}

EARLY void *realloc(void *block, size_t size) {
    return UNLESS_REFUSED(block ? REAL(realloc)(block, size) : counted(REAL(malloc)(size)));
}

EARLY char *strdup(const char *text) {
    size_t size = strlen(text) + 1;
    char *copy = UNLESS_REFUSED(counted(REAL(malloc)(size)));
    return copy ? memcpy(copy, text, size) : NULL;
}

EARLY void free(void *block) {
    heap.blocks -= block != NULL;
    REAL(free)(block);
}
/* NOLINTEND */

#endif
