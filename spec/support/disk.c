/* Preloaded into an agent, this stands in for its disk. $DISK names a folder:
 * - each file that is synced is copied to $DISK/synced, so that is what a power cut would leave;
 * - $DISK/syncs grows by a byte at each sync;
 * - while $DISK/full exists, every write to a database fails, as on a full copy-on-write disk. */
#define _GNU_SOURCE /* NOLINT: the name is the C library's */

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static const char *in_disk(char path[PATH_MAX], const char *name, const char *rest) {
    return snprintf(path, PATH_MAX, "%s/%s%s", getenv("DISK"), name, rest) < PATH_MAX ? path : "";
}

static void keep_copy(int fd, off_t size) {
    char link[PATH_MAX];
    char source[PATH_MAX] = {0};
    char draft[PATH_MAX];
    char copy[PATH_MAX];
    (void)snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    int out = open(in_disk(draft, "draft", ""), O_WRONLY | O_CREAT | O_TRUNC, 0600);
    for (off_t offset = 0; offset < size && sendfile(out, fd, &offset, (size_t)size) > 0;) {
    }
    close(out);
    if (readlink(link, source, sizeof source - 1) > 0) {
        (void)rename(draft, in_disk(copy, "synced", strrchr(source, '/')));
    }
}

int fsync(int fd) {
    char path[PATH_MAX];
    struct stat file;
    if (fstat(fd, &file) != 0 || !S_ISREG(file.st_mode)) {
        return 0;
    }
    keep_copy(fd, file.st_size);
    int tally = open(in_disk(path, "syncs", ""), O_WRONLY | O_CREAT | O_APPEND, 0600);
    int result = write(tally, ".", 1) == 1 ? 0 : -1;
    close(tally);
    return result;
}

int fdatasync(int fildes) {
    return fsync(fildes);
}

ssize_t pwrite64(int fd, const void *buf, size_t n, off64_t offset) {
    char path[PATH_MAX];
    if (access(in_disk(path, "full", ""), F_OK) == 0) {
        errno = ENOSPC;
        return -1;
    }
    return syscall(SYS_pwrite64, fd, buf, n, offset);
}
