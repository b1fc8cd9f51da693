#include "fs/dax/control.h"

#include "fs/dax/request.h"
#include "fs/dax/session.h"
#include "fs/dax/token.h"
#include "util/packet.h"

#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#ifndef SO_PEERPIDFD
#define SO_PEERPIDFD 77
#endif

#define RETRY_MICROSECONDS 10000

struct connection {
    struct dax *dax;
    int socket;
    struct ucred peer;
    struct session *session;
    _Atomic bool registered;
    _Atomic bool only_announced;
    LIST_ENTRY(connection) link;
};

/* ---- Serving a connection ---- */

/* Returns false when the connection has ended. A packet of the wrong size ends it. */
static bool receive(int socket, struct pagerfs_control_request *request, int *fd)
{
    struct packet packet;
    ssize_t length;

    *request = (struct pagerfs_control_request){0};
    packet_to_receive(&packet, request, sizeof(*request));
    do
        length = recvmsg(socket, &packet.header, MSG_CMSG_CLOEXEC | MSG_TRUNC);
    while (length < 0 && errno == EINTR);
    *fd = length < 0 ? -1 : packet_descriptor(&packet);

    /* A later version may have longer requests, and is owed an answer. */
    return length == sizeof(*request) || (length > 0 && request->version > PAGERFS_CONTROL_VERSION);
}

/* A client that does not read its replies is dropped, not waited for. */
static bool send_reply(int socket, struct pagerfs_control_reply *reply, int fd)
{
    struct packet packet;

    packet_to_send(&packet, reply, sizeof(*reply), fd);
    return sendmsg(socket, &packet.header, MSG_DONTWAIT | MSG_NOSIGNAL) == sizeof(*reply);
}

static int start_session(struct connection *connection, int *uffd, struct pagerfs_token *name)
{
    int given = *uffd;

    if (given < 0)
        return -EINVAL;
    *uffd = -1;
    return session_create(connection->dax, given, connection->socket, connection->peer.pid,
                          &connection->session, name);
}

static int register_peer(struct connection *connection, uint32_t opens)
{
    if (opens > PAGERFS_OPENS_ANNOUNCED)
        return -EINVAL;
    connection->only_announced = opens == PAGERFS_OPENS_ANNOUNCED;
    connection->registered = true;
    return 0;
}

static bool answer(struct connection *connection, const struct pagerfs_control_request *request,
                   int *received)
{
    struct pagerfs_control_reply reply = {0};
    int memfd = -1;

    if (request->version == 0 || request->version > PAGERFS_CONTROL_VERSION)
        reply.status = -EPROTONOSUPPORT;
    else if (request->type == PAGERFS_REQUEST_REGISTER)
        reply.status = register_peer(connection, request->argument);
    else if (request->type == PAGERFS_REQUEST_SESSION)
        reply.status = start_session(connection, received, &reply.session);
    else
        reply.status = request_serve(connection->dax, connection->socket, request, &memfd);

    bool sent = send_reply(connection->socket, &reply, memfd);
    if (memfd >= 0)
        close(memfd);
    return sent;
}

static bool serve_one(struct connection *connection)
{
    struct pagerfs_control_request request;
    int received;

    bool going_on = receive(connection->socket, &request, &received) && !connection->session &&
                    answer(connection, &request, &received);
    if (received >= 0)
        close(received);
    return going_on;
}

static void end_connection(struct connection *connection)
{
    struct dax *dax = connection->dax;
    int socket = connection->socket;

    /* The client hears first, so that its stores stop before they go unwatched. */
    shutdown(socket, SHUT_RDWR);
    if (connection->session)
        session_close(connection->session);

    pthread_mutex_lock(&dax->lock);
    LIST_REMOVE(connection, link);
    free(connection);
    dax->stats.connections--;
    pthread_cond_broadcast(&dax->connection_ended);
    pthread_mutex_unlock(&dax->lock);
    close(socket);
}

static void *serve_connection(void *context)
{
    struct connection *connection = context;

    fs_act_for(connection->peer.pid);
    while (serve_one(connection))
        continue;
    end_connection(connection);
    return NULL;
}

/* ---- Accepting connections ---- */

/* Other users are admitted while half of the connections are free, and to a quarter each. */
static bool has_room_for(const struct dax *dax, uid_t user)
{
    const struct connection *connection;
    unsigned limit = connections_limit(dax);
    unsigned same = 0;

    if (user == 0 || user == geteuid())
        return dax->stats.connections < limit;
    LIST_FOREACH (connection, &dax->connections, link)
        same += connection->peer.uid == user;
    return dax->config.allow_other && dax->stats.connections < limit / 2 && same < limit / 4;
}

static bool enlist(struct dax *dax, struct connection *connection)
{
    socklen_t length = sizeof(connection->peer);

    if (getsockopt(connection->socket, SOL_SOCKET, SO_PEERCRED, &connection->peer, &length) != 0)
        return false;
    pthread_mutex_lock(&dax->lock);
    bool admitted = has_room_for(dax, connection->peer.uid);
    if (admitted) {
        LIST_INSERT_HEAD(&dax->connections, connection, link);
        dax->stats.connections++;
    }
    pthread_mutex_unlock(&dax->lock);
    return admitted;
}

static void admit(struct dax *dax, int socket)
{
    struct connection *connection = malloc(sizeof(*connection));
    pthread_t thread;

    if (connection)
        *connection = (struct connection){.dax = dax, .socket = socket};
    if (!connection || !enlist(dax, connection)) {
        free(connection);
        close(socket);
    } else if (pthread_create(&thread, NULL, serve_connection, connection) == 0) {
        pthread_detach(thread);
    } else {
        end_connection(connection);
    }
}

static void *accept_connections(void *argument)
{
    struct dax *dax = argument;

    while (!dax->stopped) {
        int socket = accept4(dax->listener, NULL, NULL, SOCK_CLOEXEC);

        if (socket >= 0)
            admit(dax, socket);
        else if (!dax->stopped && errno != EINTR)
            usleep(RETRY_MICROSECONDS);
    }
    return NULL;
}

int control_start(struct dax *dax)
{
    struct sockaddr_un address;

    int rc = token_make(&dax->name);
    if (rc)
        return rc;
    socklen_t length = pagerfs_control_address(&dax->name, &address);
    dax->listener = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
    if (dax->listener < 0)
        return -errno;

    if (bind(dax->listener, (struct sockaddr *)&address, length) != 0 ||
        listen(dax->listener, SOMAXCONN) != 0)
        rc = -errno;
    else
        rc = -pthread_create(&dax->acceptor, NULL, accept_connections, dax);
    if (rc)
        close(dax->listener);
    dax->listening = rc == 0;
    return rc;
}

void control_stop(struct dax *dax)
{
    const struct connection *connection;

    if (!dax->listening)
        return;
    dax->listening = false;
    shutdown(dax->listener, SHUT_RDWR);
    pthread_join(dax->acceptor, NULL);
    close(dax->listener);

    pthread_mutex_lock(&dax->lock);
    LIST_FOREACH (connection, &dax->connections, link)
        shutdown(connection->socket, SHUT_RDWR);
    while (!LIST_EMPTY(&dax->connections))
        pthread_cond_wait(&dax->connection_ended, &dax->lock);
    pthread_mutex_unlock(&dax->lock);
}

/* ---- Registration ---- */

/*
 * The process may have called exec a moment ago. Or it may have died, leaving its connection to a
 * child and its id to a stranger.
 */
static bool peer_is_present(int socket)
{
    struct pollfd signs[2] = {{.fd = socket}, {.events = POLLIN}};
    socklen_t length = sizeof(signs[1].fd);

    if (getsockopt(socket, SOL_SOCKET, SO_PEERPIDFD, &signs[1].fd, &length) != 0)
        return false;
    bool present = poll(signs, 2, 0) == 0;
    close(signs[1].fd);
    return present;
}

bool control_is_registered(struct dax *dax, const struct dax_open *open)
{
    const struct connection *connection;

    if (open->process <= 0)
        return false;
    pthread_mutex_lock(&dax->lock);
    LIST_FOREACH (connection, &dax->connections, link) {
        if (connection->registered && connection->peer.pid == open->process &&
            (open->announced || !connection->only_announced) && peer_is_present(connection->socket))
            break;
    }
    pthread_mutex_unlock(&dax->lock);
    return connection != NULL;
}
