/* How both ends address the control socket of protocol.h, and pass a descriptor over it. */
#ifndef CLIENT_PACKET_H
#define CLIENT_PACKET_H

#include "client/protocol.h"

#include <stddef.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>

/* Returns the length of the address. */
static inline socklen_t pagerfs_control_address(const struct pagerfs_token *name,
                                                struct sockaddr_un *address)
{
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    char *end = stpcpy(address->sun_path + 1, PAGERFS_CONTROL_PREFIX);
    for (size_t i = 0; i < sizeof(name->bytes); i++) {
        *end++ = "0123456789abcdef"[name->bytes[i] >> 4];
        *end++ = "0123456789abcdef"[name->bytes[i] & 15];
    }
    return (socklen_t)(end - (char *)address);
}

/* It points into itself, so it cannot be copied. */
struct pagerfs_packet {
    struct msghdr header;
    struct iovec body;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
};

/* There is room for exactly one descriptor: the kernel closes any others. */
static inline void pagerfs_packet_to_receive(struct pagerfs_packet *packet, void *body, size_t size)
{
    *packet = (struct pagerfs_packet){.body = {body, size}};
    packet->header.msg_iov = &packet->body;
    packet->header.msg_iovlen = 1;
    packet->header.msg_control = packet->control;
    packet->header.msg_controllen = CMSG_LEN(sizeof(int));
}

/* `fd` is negative if there is none to send. */
static inline void pagerfs_packet_to_send(struct pagerfs_packet *packet, void *body, size_t size,
                                          int fd)
{
    struct cmsghdr rights = {
        .cmsg_len = CMSG_LEN(sizeof(fd)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};

    pagerfs_packet_to_receive(packet, body, size);
    memcpy(packet->control, &rights, sizeof(rights));
    memcpy(packet->control + CMSG_LEN(0), &fd, sizeof(fd));
    if (fd < 0)
        packet->header.msg_controllen = 0;
}

/* The descriptor that a received packet carried, or -1. */
static inline int pagerfs_packet_descriptor(const struct pagerfs_packet *packet)
{
    const struct cmsghdr *rights = CMSG_FIRSTHDR(&packet->header);
    int fd = -1;

    if (rights && rights->cmsg_level == SOL_SOCKET && rights->cmsg_type == SCM_RIGHTS &&
        rights->cmsg_len == CMSG_LEN(sizeof(fd)))
        memcpy(&fd, packet->control + CMSG_LEN(0), sizeof(fd));
    return fd;
}

#endif
