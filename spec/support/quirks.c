/* Preloaded into an agent, this gives it a system with faults:
 * - each name lookup adds a byte to $RESOLVER/asked, blocks until $RESOLVER/go exists, and gives
 *   loopback;
 * - with $NO_SHARED_MAPS, no file can be mapped for writing, as on JFFS2. */
#define _GNU_SOURCE /* NOLINT: the name is the C library's */

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

int getaddrinfo(const char *name, const char *service, const struct addrinfo *req,
                struct addrinfo **pai) {
    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    const char *path = getenv("RESOLVER");
    int folder = open(path ? path : "", O_PATH);
    int tally = openat(folder, "asked", O_WRONLY | O_CREAT | O_APPEND, 0600);
    (void)name;
    if (write(tally, ".", 1) != 1) {
        abort();
    }
    close(tally);
    while (faccessat(folder, "go", F_OK, 0) != 0) {
        usleep(1000);
    }
    close(folder);
    return real("127.0.0.1", service, req, pai);
}

void *mmap64(void *addr, size_t len, int prot, int flags, int fd, off64_t offset) {
    __typeof__(mmap64) *real = dlsym(RTLD_NEXT, "mmap64");
    if (getenv("NO_SHARED_MAPS") && flags & MAP_SHARED && prot & PROT_WRITE) {
        errno = EINVAL;
        return MAP_FAILED; /* NOLINT: the cast is the C library's */
    }
    return real(addr, len, prot, flags, fd, offset);
}

void *mmap(void *addr, size_t len, int prot, int flags, int fd, off_t offset) {
    return mmap64(addr, len, prot, flags, fd, offset);
}
