/* What the files of fs/dax/ share. */
#ifndef FS_DAX_STATE_H
#define FS_DAX_STATE_H

#include "fs/dax/dax.h"
#include "util/worker.h"

#include <pthread.h>
#include <uthash.h>

#define ANNOUNCED_MAX 1024

enum dax_mode {
    MODE_IDLE,
    MODE_PAGE_CACHE,
    MODE_VMO,
};

/* Why an inode has its mode. */
enum dax_reason {
    REASON_NOT_DAX,
    REASON_DAX_NEVER,
    REASON_REGISTERED,
    REASON_WRITE_ONLY,
    REASON_PASSTHROUGH,
    REASON_PASSTHROUGH_OFF,
    REASON_ATOMIC,
    REASON_APPEND_ONLY,
    REASON_TOO_LARGE,
    REASON_TOO_MANY,
    REASON_NOT_LOADED,
};

/* A client's use of a file: a mapping, or a request that is being served. */
struct dax_use {
    struct dax_inode *inode;
    struct fs_file *file;
    bool writable;
    int socket; /* hangs up when the client is gone */
    LIST_ENTRY(dax_use) link;
};

/* An inode that is open or mapped. */
struct dax_inode {
    uint64_t ino;
    pthread_mutex_t lock; /* held across a change of mode, which may load the whole file */

    /* Under `lock`. */
    bool shared; /* its VMO has a memfd */
    int backing_id;
    bool storable; /* by passthrough mappings */
    bool warned;

    /* Changed under both `lock` and the lock of `struct dax`, so either is enough to read them. */
    enum dax_mode mode;
    enum dax_reason reason;
    LIST_HEAD(, dax_open) opens;
    unsigned storers;       /* those of them through which a mapping could store */
    struct fs_file *keeper; /* our own open, which keeps the VMO; set in MODE_VMO */
    struct fs_file *writer; /* our own open for writing; set with `passthrough` where possible */
    bool passthrough;

    /* Under the lock of `struct dax`. */
    unsigned references;
    LIST_HEAD(, dax_use) uses;
    bool drifting;
    bool refused_growth;
    bool has_secrets;
    struct pagerfs_token secrets[2]; /* of tickets; indexed by whether they are writable */
    bool lingering;                  /* only passthrough mappings may be left; holds a reference */
    uint64_t probe_at;
    uint64_t probe_interval;
    TAILQ_ENTRY(dax_inode) linger_link;
    UT_hash_handle hash;
};

struct dax {
    struct dax_config config;
    struct pagerfs_token name;
    _Atomic bool passthrough;
    _Atomic bool stopped;
    _Atomic unsigned drifting; /* inodes */

    pthread_mutex_t lock;
    pthread_cond_t use_ended;
    struct dax_inode *inodes;
    struct dax_stats stats; /* with the faults of ended sessions only */

    /* announce.c: threads, the oldest first */
    pid_t announced[ANNOUNCED_MAX];
    size_t announced_count;

    /* control.c */
    int listener;
    bool listening;
    pthread_t acceptor;
    LIST_HEAD(, connection) connections;
    pthread_cond_t connection_ended;

    /* session.c */
    LIST_HEAD(, session) sessions;

    /* linger.c */
    TAILQ_HEAD(linger_queue, dax_inode) lingering;
    struct worker prober;
};

/* Half of the descriptors are for memfds, and half for connections, which take four at most. */
static inline unsigned shared_files_limit(const struct dax *dax)
{
    return dax->config.descriptors / 2;
}

static inline unsigned connections_limit(const struct dax *dax)
{
    return dax->config.descriptors / 8;
}

static inline void dax_count(struct dax *dax, uint64_t *counter, int change)
{
    pthread_mutex_lock(&dax->lock);
    *counter += (uint64_t)(int64_t)change;
    pthread_mutex_unlock(&dax->lock);
}

#endif
