/* The peer of the MarathonTP benchmark: it sends each datagram back, in batches, and does nothing
 * else. Prints its port. */
#define _GNU_SOURCE /* NOLINT: the name is the C library's */

#include <netinet/in.h>
#include <stdio.h>
#include <sys/socket.h>

enum { BATCH = 32, SLOT = 2048 };

int main(void) {
    static char bytes[BATCH][SLOT];
    struct sockaddr_in own = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof own;
    int fd = socket(AF_INET, SOCK_DGRAM, 0);
    if (bind(fd, (struct sockaddr *)&own, size) ||
        getsockname(fd, (struct sockaddr *)&own, &size)) {
        perror("udp_echo");
        return 1;
    }
    printf("udp://127.0.0.1:%d\n", ntohs(own.sin_port));
    (void)fflush(stdout);
    for (;;) {
        struct mmsghdr datagrams[BATCH];
        struct iovec slots[BATCH];
        struct sockaddr_in peers[BATCH];
        for (int i = 0; i < BATCH; i++) {
            slots[i] = (struct iovec){bytes[i], SLOT};
            datagrams[i].msg_hdr =
                (struct msghdr){&peers[i], sizeof *peers, &slots[i], 1, NULL, 0, 0};
        }
        int count = recvmmsg(fd, datagrams, BATCH, MSG_WAITFORONE, NULL);
        for (int i = 0; i < count; i++) {
            slots[i].iov_len = datagrams[i].msg_len;
        }
        if (count < 0 || sendmmsg(fd, datagrams, (unsigned)count, 0) != count) {
            perror("udp_echo");
            return 1;
        }
    }
}
