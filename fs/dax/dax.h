/*
 * DAX: decides whether each open file lives in the kernel's page cache or on its VMO, and serves
 * the control socket through which programs map VMOs. It knows no FUSE: the front end does what is
 * needed of the kernel, through `struct dax_kernel`.
 *
 *   D1  An inode is in the page cache or on its VMO, never both, until its last open and
 *       mapping end.
 *   D2  Once one open of an inode is passthrough, every later one is, until the inode is idle.
 *   D3  A ticket gives no more than the open that it came from.
 *   D4  No lock that another client needs is held while waiting for a client.
 *
 * Every call is thread-safe. Locks are taken in this order: a session's, an inode's, those of fs/
 * and the pager. The lock of `struct dax` is a leaf.
 */
#ifndef FS_DAX_DAX_H
#define FS_DAX_DAX_H

#include "client/protocol.h"
#include "fs/fs.h"

#include <sys/queue.h>

struct dax;

enum dax_policy {
    DAX_BY_FLAG,
    DAX_ALWAYS,
    DAX_NEVER,
};

struct dax_kernel {
    void *context;

    /* Makes a memfd known to the kernel for passthrough. Returns a positive id, or an error. */
    int (*open_backing)(void *context, int memfd);
    void (*close_backing)(void *context, int id);

    /* Makes the kernel forget an inode's attributes and, with `contents`, its cached pages. */
    void (*invalidate)(void *context, uint64_t ino, bool contents);

    /* Returns once fs_file_closing has been called for every close so far. `ino` is in use. */
    void (*hear_closes)(void *context, uint64_t ino);
};

struct dax_config {
    struct fs *fs;
    enum dax_policy policy;
    bool allow_other;     /* users other than root and the daemon's may connect */
    unsigned descriptors; /* the most that clients and mapped files may take together */
    struct dax_kernel kernel;
};

int dax_create(const struct dax_config *config, struct dax **dax);

/* Passthrough is off until this says that the kernel can do it. Call it before any open. */
void dax_enable_passthrough(struct dax *dax);

/*
 * Ends every client's mappings, and makes no more calls to the kernel. Opens may still be closed.
 */
void dax_stop(struct dax *dax);

/* After dax_stop and the last dax_close. Stores to passthrough mappings are collected first. */
void dax_destroy(struct dax *dax);

/* The value of PAGERFS_CONTROL_XATTR. */
const struct pagerfs_token *dax_control_name(const struct dax *dax);

/* ---- Opens ---- */

/* Part of the front end's record of an open. */
struct dax_open {
    /* Set by the caller. */
    struct fs_file *file;
    int flags;     /* as given to open */
    pid_t process; /* of the opener, and its thread; 0 if they are not known */
    pid_t thread;

    /* Set by dax_open. */
    uint64_t serial;
    bool on_vmo;    /* it must not use the page cache */
    int backing_id; /* positive if it must be passthrough */

    /* Private. */
    struct dax_inode *inode;
    _Atomic bool replied;
    _Atomic bool settled;
    bool withdrawn;
    bool announced;
    LIST_ENTRY(dax_open) link;
};

/* Says that a thread's next open comes through the shim or, without `coming`, takes that back. */
void dax_announce_open(struct dax *dax, pid_t thread, bool coming);

/*
 * Call it before an open or a stat. It waits briefly until the mappings of dead clients have let go
 * of the inode, so that the opener meets neither their mode nor their uncommitted stores.
 */
void dax_reap(struct dax *dax, uint64_t ino);

/*
 * Chooses how an open is served. Passthrough loads the file, and is -ENOSPC if it cannot reserve.
 */
int dax_open(struct dax *dax, struct dax_open *open);

/* Says that the kernel has been told of an open that is on its VMO. It may have ended since. */
void dax_replied(struct dax *dax, uint64_t ino, uint64_t serial);

/* Says that a write-only open will move no data, so that the next opener chooses the way. */
void dax_withdraw(struct dax *dax, struct dax_open *open);

/* Closes `file`, also if dax_open failed or was never called. */
void dax_close(struct dax *dax, struct dax_open *open);

/* Answers PAGERFS_IOC_GET_TICKET. */
int dax_get_ticket(struct dax *dax, struct dax_open *open, struct pagerfs_open_info *info);

/* True while stores may move an inode's times, so that the kernel must not cache them. */
bool dax_attributes_drift(struct dax *dax, uint64_t ino);

/*
 * True while the kernel's cache may hold stores that it has not sent. They may have filled holes,
 * so the attributes of a sparse file must not be cached meanwhile.
 */
bool dax_kernel_may_store(struct dax *dax, uint64_t ino);

/* Call it before a stat. If the last passthrough mapping has gone, its stores are collected now. */
void dax_catch_up(struct dax *dax, uint64_t ino);

/* Call it when a change to a file meets ENOSPC. It logs if the cause may be the cache. */
void dax_explain_no_space(struct dax *dax, uint64_t ino);

/* True if there may be a direct mapping that does not keep the mount busy in the kernel. */
bool dax_has_hidden_mappings(struct dax *dax);

/* ---- Looking inside ---- */

/* Gives static strings: how the file is mapped or, if it is idle, would be; and why. */
void dax_describe(struct dax *dax, uint64_t ino, const char **way, const char **why);

struct dax_stats {
    /* Now. */
    uint64_t connections;
    uint64_t direct_mappings;
    uint64_t shared_files; /* each has a memfd */
    uint64_t passthrough_files;
    uint64_t backing_ids;

    /* Since the mount. */
    uint64_t page_cache_opens;
    uint64_t direct_opens;
    uint64_t passthrough_opens;
    uint64_t unmappable_opens; /* among direct_opens: by a program whose shared mmap must fail */
    uint64_t direct_maps;
    uint64_t syncs; /* through the control socket */
    uint64_t read_faults;
    uint64_t write_faults;
    uint64_t refused_faults;
};

void dax_get_stats(struct dax *dax, struct dax_stats *stats);

#endif
