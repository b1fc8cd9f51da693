/*
 * What the files of the FUSE front end share. Nothing outside fs/fuse/ includes it.
 *
 * A handler unpacks a request, calls fs/, and replies exactly once, on the thread that received the
 * request. It may block: another thread then takes over the listening (loop.c). A node id is an
 * inode number. The kernel has checked permissions, except for ioctls. A request has a uid and a
 * gid only if it makes an inode (caller.h). An OPEN, GETATTR or FSYNC, or a READ of a
 * transactional file, is not handled until every earlier RELEASE of its inode has been.
 */
#ifndef FS_FUSE_CHANNEL_FRONT_H
#define FS_FUSE_CHANNEL_FRONT_H

#define FUSE_USE_VERSION 314

#include "fs/dax/dax.h"
#include "fs/fuse/channel/mount_flags.h"
#include "fs/fuse/channel/order.h"
#include "fs/fuse/channel/own.h"
#include "fs/fuse/channel/refills.h"
#include "fs/fuse/server.h"

#include <fuse_lowlevel.h>
#include <linux/fuse.h>
#include <pthread.h>
#include <sys/queue.h>

#define FRONT_IO_MAX (UINT32_C(1) << 20) /* bytes in one READ or WRITE */

/* Every change passes through the kernel or is announced to it, so its caches need not expire. */
#define FRONT_CACHE_SECONDS 86400

/* One open of a regular file. Directories have none, and nor have the daemon's own (own.h). */
struct handle {
    struct fs_file *file;
    uint64_t ino;
    int flags;               /* as given to open */
    uint32_t reply_flags;    /* the FOPEN_ bits that the kernel is told */
    _Atomic bool opened;     /* `reply_flags` and the way of mapping are set, for good */
    _Atomic bool flushed;    /* a descriptor of it has been closed */
    _Atomic int close_error; /* for the next FLUSH to report */
    _Atomic int refusal;     /* for the next stores_pull_all to report */
    _Atomic bool refusal_logged;
    struct dax_open dax;
    LIST_ENTRY(handle) link;

    /* commit.c keeps these, under `handles_lock`. They start as zeros. */
    uint64_t voucher;
    pid_t *handovers; /* the threads whose next FSYNC commits nothing; freed with the handle */
    size_t handover_count;
};

struct server {
    struct fs *fs;
    struct dax *dax;
    struct mount_options options;
    char *volume;    /* absolute */
    char *directory; /* absolute */
    struct fuse_session *session;
    struct admin *admin;
    struct transfers *transfers;
    int (*sync_all)(struct server *server); /* for SYNCFS, which libfuse does not hand on */
    int device;                             /* the session's descriptor of /dev/fuse */
    int stop_event;                         /* an eventfd */
    dev_t mounted_as;
    int mount_namespace;         /* held by a blkdev mount; or -1 */
    struct unmounter *unmounter; /* or NULL */

    /* INIT flags as the kernel numbers them, `flags2` in the high half. Fixed once INIT is done. */
    uint64_t offered;
    uint64_t wanted; /* added to libfuse's reply, as far as they were offered */
    uint32_t max_stack_depth;

    struct order order;
    struct own_files own;
    struct mount_flags mount_flags;
    struct copies *copies;
    struct stalls *stalls;
    _Atomic unsigned silent_writers; /* opens for writing whose close sends no FLUSH */
    _Atomic uint64_t origins[1021];  /* of origins.c: a table of hashes, so its size is a prime */

    pthread_mutex_t handles_lock; /* a leaf */
    LIST_HEAD(, handle) handles;
    LIST_HEAD(, view_name) view_names;
    struct refills refills;
};

static inline struct server *server_of(fuse_req_t req)
{
    return fuse_req_userdata(req);
}

static inline struct fs *fs_of(fuse_req_t req)
{
    return server_of(req)->fs;
}

static inline struct handle *handle_of(const struct fuse_file_info *info)
{
    return (struct handle *)(uintptr_t)info->fh; /* NOLINT(performance-no-int-to-ptr) */
}

/* ---- reply.c. `rc` is 0 or a negative errno; on an error the other arguments are unread. ---- */

void reply_status(fuse_req_t req, int rc); /* damage is shown as EIO */
void reply_entry(fuse_req_t req, int rc, const struct stat *attr);
void reply_attr(fuse_req_t req, int rc, const struct stat *attr);
uint32_t generation_of(struct fs *fs, uint64_t ino); /* with the number, a file handle */
struct fuse_entry_param entry_of(fuse_req_t req, const struct stat *attr);

/* Makes the kernel ask again for an inode's attributes. Never blocks. */
void notify_attributes(struct server *server, uint64_t ino);

/*
 * Does the same, and drops a range from the kernel's page cache; a `length` of 0 runs to the end.
 * It waits while dirty pages are written back: hold no lock that a READ or a WRITE needs.
 */
int notify_contents(struct server *server, uint64_t ino, uint64_t offset, uint64_t length);

#endif
