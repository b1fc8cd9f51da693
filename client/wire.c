#include "client/wire.h"

#include "client/kernel.h"
#include "util/packet.h"

/* A daemon is given a userfaultfd, and with it power over all of this process's memory. */
static int check_listener(int fd)
{
    struct ucred peer;
    socklen_t length = sizeof(peer);

    int rc = KERNEL(getsockopt, fd, SOL_SOCKET, SO_PEERCRED, &peer, &length);
    if (rc)
        return rc;
    return peer.uid == 0 || peer.uid == geteuid() ? 0 : -EACCES;
}

int wire_connect(const struct pagerfs_token *name)
{
    struct sockaddr_un address;
    socklen_t length = pagerfs_control_address(name, &address);

    int fd = KERNEL(socket, AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return fd;

    int rc;
    do
        rc = KERNEL(connect, fd, &address, length);
    while (rc == -EINTR);
    rc = rc ? -ENOTCONN : check_listener(fd);
    if (rc)
        KERNEL(close, fd);
    return rc ? rc : fd;
}

static int send_request(int socket, struct exchange *exchange)
{
    struct packet packet;

    exchange->request.version = PAGERFS_CONTROL_VERSION;
    packet_to_send(&packet, &exchange->request, sizeof(exchange->request),
                   exchange->sent ? *exchange->sent : -1);
    int rc;
    do
        rc = KERNEL(sendmsg, socket, &packet.header, MSG_NOSIGNAL);
    while (rc == -EINTR);
    return rc == (int)sizeof(exchange->request) ? 0 : -ENOTCONN;
}

static int receive_reply(int socket, struct exchange *exchange, int *fd)
{
    struct packet packet;

    packet_to_receive(&packet, &exchange->reply, sizeof(exchange->reply));
    int rc;
    do
        rc = KERNEL(recvmsg, socket, &packet.header, MSG_CMSG_CLOEXEC);
    while (rc == -EINTR);
    if (rc > 0)
        *fd = packet_descriptor(&packet);
    return rc == (int)sizeof(exchange->reply) ? exchange->reply.status : -ENOTCONN;
}

int wire_exchange(int socket, struct exchange *exchange)
{
    int fd = -1;

    int rc = send_request(socket, exchange);
    if (!rc)
        rc = receive_reply(socket, exchange, &fd);
    if (!rc && exchange->received) {
        *exchange->received = fd;
        return fd < 0 ? -EMFILE : 0;
    }
    if (fd >= 0)
        KERNEL(close, fd);
    return rc;
}
