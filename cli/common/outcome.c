#include "cli/common/outcome.h"

#include <errno.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

/* A device number alone will not do: it is given out again while the old daemon still flushes. */
static int open_socket(const struct mount_entry *mount, struct sockaddr_un *address)
{
    struct stat directory;
    int fd;

    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    if (stat(mount->volume, &directory) != 0)
        return -errno;
    snprintf(address->sun_path + 1, sizeof(address->sun_path) - 1, "pagerfs/outcome/%jx/%jx/%jx",
             (uintmax_t)directory.st_dev, (uintmax_t)directory.st_ino, (uintmax_t)mount->device);
    fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    return fd < 0 ? -errno : fd;
}

static int close_with(int fd, int code)
{
    close(fd);
    return code;
}

int outcome_listen(const struct mount_entry *mount)
{
    struct sockaddr_un address;
    int fd = open_socket(mount, &address);

    if (fd < 0)
        return fd;
    if (bind(fd, (struct sockaddr *)&address, sizeof(address)) != 0 || listen(fd, SOMAXCONN) != 0)
        return close_with(fd, -errno);
    return fd;
}

void outcome_announce(int listener, int result)
{
    if (listener < 0)
        return;
    for (int i = 0; i <= SOMAXCONN; i++) {
        int caller = accept4(listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK);

        if (caller < 0)
            break;
        send(caller, &result, sizeof(result), MSG_NOSIGNAL);
        close(caller);
    }
    close(listener);
}

int outcome_connect(const struct mount_entry *mount)
{
    struct sockaddr_un address;
    struct ucred peer;
    socklen_t length = sizeof(peer);
    int fd = open_socket(mount, &address);

    if (fd < 0)
        return fd;
    if (connect(fd, (struct sockaddr *)&address, sizeof(address)) != 0 ||
        getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &length) != 0)
        return close_with(fd, -errno);
    return peer.uid == mount->owner ? fd : close_with(fd, -EPERM);
}

int outcome_receive(int connection, int timeout_ms, int *result)
{
    struct pollfd wait = {.fd = connection, .events = POLLIN};

    if (TEMP_FAILURE_RETRY(poll(&wait, 1, timeout_ms)) == 0)
        return -ETIMEDOUT;
    return recv(connection, result, sizeof(*result), 0) == sizeof(*result) ? 0 : -EPIPE;
}
