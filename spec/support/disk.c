/* Preloaded into an agent, this stands in for its disk. $DISK names a folder:
 * - each file that is synced is copied to $DISK/synced, so that is what a power cut would leave;
 * - $DISK/syncs grows by a byte at each sync;
 * - $DISK/failing makes as many syncs fail as it has bytes. As on Linux, what they should have
 *   written is then zeros on the disk, until it is written again;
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

enum { MAX_FILES = 256, BLOCK = 4096, MAX_BLOCKS = 2048 };
enum { CLEAN, DIRTY, LOST };

static struct {
    ino_t inode;
    unsigned char blocks[MAX_BLOCKS];
} files[MAX_FILES];

static unsigned char *blocks_of(int fd) {
    struct stat file = {0};
    int i = 0;
    (void)fstat(fd, &file);
    while (i < MAX_FILES - 1 && files[i].inode && files[i].inode != file.st_ino) {
        i++;
    }
    files[i].inode = file.st_ino;
    return files[i].blocks;
}

static void settle_blocks(int fd, unsigned char outcome) {
    unsigned char *blocks = blocks_of(fd);
    for (int i = 0; i < MAX_BLOCKS; i++) {
        blocks[i] = blocks[i] == DIRTY ? outcome : blocks[i];
    }
}

static int takes_failure(void) {
    char path[PATH_MAX];
    struct stat file;
    return stat(in_disk(path, "failing", ""), &file) == 0 && file.st_size > 0 &&
           truncate(path, file.st_size - 1) == 0;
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
    static const char zeros[BLOCK];
    const unsigned char *blocks = blocks_of(fd);
    for (off_t i = 0; i < MAX_BLOCKS && i * BLOCK < size; i++) {
        if (blocks[i] == LOST) {
            (void)syscall(SYS_pwrite64, out, zeros, BLOCK, i * BLOCK);
        }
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
    if (takes_failure()) {
        settle_blocks(fd, LOST);
        errno = EIO;
        return -1;
    }
    settle_blocks(fd, CLEAN);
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
    unsigned char *blocks = blocks_of(fd);
    for (off64_t i = offset / BLOCK; i < MAX_BLOCKS && i * BLOCK < offset + (off64_t)n; i++) {
        blocks[i] = DIRTY;
    }
    return syscall(SYS_pwrite64, fd, buf, n, offset);
}
