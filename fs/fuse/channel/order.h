/*
 * Waiting for requests that the kernel sends without waiting for them: READ, the WRITE of a
 * writeback, and RELEASE. A program's next request can overtake these, and the kernel holds a
 * RELEASE back until the other two kinds have been answered for its open.
 *
 * Thread-safe; the lock is a leaf. A thread that waits with no deadline serves none of the three.
 */
#ifndef FS_FUSE_CHANNEL_ORDER_H
#define FS_FUSE_CHANNEL_ORDER_H

#include <pthread.h>
#include <stdint.h>
#include <sys/queue.h>

struct server;
struct wire_buffer;

/* One such request, from when it is read until it has been answered. */
struct flight {
    uint64_t ino;
    uint64_t serial;
    bool is_release;
    LIST_ENTRY(flight) link;
};

struct order {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    LIST_HEAD(, flight) flights;
    uint64_t serials;
    uint64_t echoes_sent;
    uint64_t echoes_seen;
    unsigned waiters;
    bool ended;
};

void order_init(struct order *order);
void order_destroy(struct order *order);

/* No more requests will be read, so nobody waits for one. */
void order_end(struct order *order);
bool order_has_ended(struct order *order);

/*
 * The listener calls it for every request, before it reads the next. Returns whether the request is
 * a flight, which order_leave then ends.
 */
bool order_enter(struct order *order, const struct wire_buffer *buffer, struct flight *flight);
void order_leave(struct order *order, struct flight *flight);

/* Takes a request that is only an echo that order_await_queue asked for. Returns whether it was. */
bool order_take_echo(struct order *order, const struct wire_buffer *buffer);

/* Waits for the inode's RELEASEs that have been read. */
void order_await_releases(struct order *order, uint64_t ino, uint64_t deadline);

/* The rest need another thread to be listening. */

/* Waits until every request that the kernel has queued has been read, if it knows the file. */
void order_await_queue(struct server *server, uint64_t ino);

/* Waits for the RELEASE of each of the inode's opens that had ended before the present request. */
void order_await_closes(struct server *server, uint64_t ino);

/* Waits for the inode's writebacks that the kernel has started, and its READs. */
void order_await_writebacks(struct server *server, uint64_t ino);

#endif
