/*
 * Finds the writes that the kernel's cache may have lost.
 *
 * Linux copies a write into its cache, unlocks the pages, and only then sends the WRITE. If the
 * daemon has them dropped just then, a READ can overtake the WRITE and *refill* them with the old
 * bytes, which would stay. A file has one such write at a time. So from the start of a drop until
 * the end of the next WRITE, the file's READs are noted. The writer's own cannot overtake it.
 *
 * Thread-safe. `handles_lock` guards it all.
 */
#ifndef FS_FUSE_CHANNEL_REFILLS_H
#define FS_FUSE_CHANNEL_REFILLS_H

#include <stdint.h>
#include <sys/queue.h>

struct server;

/* All zeros is an empty one. It is empty again once every handle is closed. */
struct refills {
    LIST_HEAD(, refill) files;
    _Atomic unsigned count;
};

/* These go round a drop. After -ENOMEM the second is not called. */
int refills_begin_drop(struct server *server, uint64_t ino);
void refills_end_drop(struct server *server, uint64_t ino);

/* Before a READ fetches its bytes. */
void refills_note_read(struct server *server, uint64_t ino, uint64_t offset, uint64_t end);

/* After a WRITE through the cache has stored its bytes: whether they must be dropped again. */
bool refills_may_hide(struct server *server, uint64_t ino, uint64_t offset, uint64_t end);

/* Before the reply to such a WRITE. Not after it, or the next may have begun. */
void refills_end_write(struct server *server, uint64_t ino);

/* After a handle has left the list. */
void refills_note_close(struct server *server, uint64_t ino);

#endif
