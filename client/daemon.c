#include "client/daemon.h"

#include "client/kernel.h"
#include "client/lock.h"
#include "client/userfault.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <time.h>

/* Programs expect the low numbers to be theirs, and select stops at 1024. */
#define HIGH_DESCRIPTOR 700

static struct daemon daemons[DAEMONS_MAX];

#define FOR_EACH_DAEMON(daemon)                                                                    \
    for (struct daemon * (daemon) = daemons; (daemon) < daemons + DAEMONS_MAX; (daemon)++)

/* ---- Channels ---- */

static uint64_t socket_inode(int fd)
{
    struct statx attr;

    int rc = KERNEL(statx, fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_INO, &attr);
    return rc == 0 && S_ISSOCK(attr.stx_mode) ? attr.stx_ino : 0;
}

static bool channel_is_ours(const struct channel *channel)
{
    return channel->inode != 0 && socket_inode(channel->fd) == channel->inode;
}

static bool channel_is_alive(const struct channel *channel)
{
    char byte;

    return channel_is_ours(channel) && KERNEL(recvfrom, channel->fd, &byte, sizeof(byte),
                                              MSG_PEEK | MSG_DONTWAIT, NULL, NULL) == -EAGAIN;
}

static void channel_close(struct channel *channel)
{
    if (channel_is_ours(channel))
        KERNEL(close, channel->fd);
    *channel = (struct channel){0};
}

static int channel_connect(struct channel *channel, const struct pagerfs_token *name)
{
    channel_close(channel);
    int fd = wire_connect(name);
    if (fd < 0)
        return fd;

    int high = KERNEL(fcntl, fd, F_DUPFD_CLOEXEC, (long)HIGH_DESCRIPTOR);
    if (high >= 0)
        KERNEL(close, fd);
    channel->fd = high >= 0 ? high : fd;
    channel->inode = socket_inode(channel->fd);
    return 0;
}

static void close_channels(struct daemon *daemon)
{
    for (size_t i = 0; i < CHANNELS_MAX; i++)
        channel_close(&daemon->channels[i]);
}

static int connect_first_channel(struct daemon *daemon)
{
    struct channel *channel = &daemon->channels[0];
    struct exchange exchange = {
        .request = {.type = PAGERFS_REQUEST_REGISTER, .argument = daemon->opens}};

    int rc = channel_connect(channel, &daemon->name);
    if (!rc && daemon->registered)
        rc = wire_exchange(channel->fd, &exchange);
    if (rc)
        channel_close(channel);
    return rc;
}

/* ---- Daemons ---- */

static bool is_needed(const struct daemon *daemon)
{
    for (size_t i = 0; i < CHANNELS_MAX; i++)
        if (daemon->channels[i].busy)
            return true;
    return daemon->in_session || (daemon->registered && channel_is_alive(&daemon->channels[0]));
}

struct daemon *daemon_named(const struct pagerfs_token *name)
{
    FOR_EACH_DAEMON (daemon) {
        if (daemon->known && same_token(&daemon->name, name))
            return daemon;
    }
    FOR_EACH_DAEMON (daemon) {
        if (daemon->known && is_needed(daemon))
            continue;
        close_channels(daemon);
        *daemon = (struct daemon){.known = true, .name = *name};
        return daemon;
    }
    return NULL;
}

bool daemon_has_us(dev_t device)
{
    FOR_EACH_DAEMON (daemon) {
        if (daemon->registered && daemon->device == device && daemon->registered_as == geteuid() &&
            channel_is_alive(&daemon->channels[0]))
            return true;
    }
    return false;
}

int daemon_register(struct daemon *daemon, dev_t device, enum pagerfs_opens opens,
                    bool accept_user_mode)
{
    int rc = daemon->in_session ? 0 : userfault_probe(accept_user_mode);
    if (rc) {
        /* If it has lost a right that it had, its opens must go back to the page cache. */
        daemon->registered = false;
        channel_close(&daemon->channels[0]);
        return rc;
    }

    bool connected = daemon->registered && channel_is_alive(&daemon->channels[0]);
    daemon->registered = true;
    daemon->device = device;
    daemon->registered_as = geteuid();
    daemon->opens = opens;
    daemon->accepts_user_mode = accept_user_mode;
    return connected ? 0 : connect_first_channel(daemon);
}

int daemon_call(struct daemon *daemon, struct exchange *exchange)
{
    struct channel *channel = &daemon->channels[0];

    int rc = channel_is_ours(channel) ? 0 : connect_first_channel(daemon);
    if (rc)
        return rc;
    exchange->request.session = daemon->session;
    rc = wire_exchange(channel->fd, exchange);
    if (rc == -ENOTCONN)
        channel_close(channel);
    return rc;
}

/* NULL if the daemon has lost its place in the table meanwhile. */
static struct channel *wait_for_channel(struct daemon *daemon)
{
    struct pagerfs_token name = daemon->name;

    while (same_token(&daemon->name, &name)) {
        for (size_t i = 1; i < CHANNELS_MAX; i++)
            if (!daemon->channels[i].busy)
                return &daemon->channels[i];
        client_unlock();
        nanosleep(&(struct timespec){.tv_nsec = 200000}, NULL);
        client_lock();
    }
    return NULL;
}

int daemon_call_unlocked(struct daemon *daemon, struct exchange *exchange)
{
    struct channel *channel = wait_for_channel(daemon);
    if (!channel)
        return -ENOTCONN;
    int rc = channel_is_ours(channel) ? 0 : channel_connect(channel, &daemon->name);
    if (rc)
        return rc;

    int fd = channel->fd;
    exchange->request.session = daemon->session;
    channel->busy = true;
    client_unlock();
    rc = wire_exchange(fd, exchange);
    client_lock();
    channel->busy = false;
    if (rc == -ENOTCONN)
        channel_close(channel);
    return rc;
}

void daemons_restart(void)
{
    FOR_EACH_DAEMON (daemon) {
        if (!daemon->known)
            continue;
        close_channels(daemon);
        daemon->in_session = false;
        daemon->session = (struct pagerfs_token){0};
        if (daemon->registered)
            daemon_register(daemon, daemon->device, daemon->opens, daemon->accepts_user_mode);
    }
}
