/* A message on a Unix socket, with at most one descriptor. Nothing here makes a system call. */
#ifndef UTIL_PACKET_H
#define UTIL_PACKET_H

#include <stddef.h>
#include <string.h>
#include <sys/socket.h>

/* It points into itself, so it cannot be copied. */
struct packet {
    struct msghdr header;
    struct iovec body;
    alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
};

/* There is room for exactly one descriptor: the kernel closes any others. */
static inline void packet_to_receive(struct packet *packet, void *body, size_t size)
{
    *packet = (struct packet){.body = {body, size}};
    packet->header.msg_iov = &packet->body;
    packet->header.msg_iovlen = 1;
    packet->header.msg_control = packet->control;
    packet->header.msg_controllen = CMSG_LEN(sizeof(int));
}

/* `fd` is negative if there is none to send. */
static inline void packet_to_send(struct packet *packet, void *body, size_t size, int fd)
{
    struct cmsghdr rights = {
        .cmsg_len = CMSG_LEN(sizeof(fd)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};

    packet_to_receive(packet, body, size);
    memcpy(packet->control, &rights, sizeof(rights));
    memcpy(packet->control + CMSG_LEN(0), &fd, sizeof(fd));
    if (fd < 0)
        packet->header.msg_controllen = 0;
}

/* The descriptor that a received packet carried, or -1. */
static inline int packet_descriptor(const struct packet *packet)
{
    const struct cmsghdr *rights = CMSG_FIRSTHDR(&packet->header);
    int fd = -1;

    if (rights && rights->cmsg_level == SOL_SOCKET && rights->cmsg_type == SCM_RIGHTS &&
        rights->cmsg_len == CMSG_LEN(sizeof(fd)))
        memcpy(&fd, packet->control + CMSG_LEN(0), sizeof(fd));
    return fd;
}

#endif
