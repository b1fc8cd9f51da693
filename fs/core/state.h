/* An open volume: the state that the files of fs/ share. Each part's header gives its locking. */
#ifndef FS_CORE_STATE_H
#define FS_CORE_STATE_H

#include "fs/core/flush.h"
#include "fs/core/inode.h"
#include "fs/core/orphan.h"
#include "fs/core/prefetch.h"
#include "fs/core/pressure.h"
#include "fs/core/space.h"

#include <stdatomic.h>

struct counters {
    _Atomic uint64_t bytes_read;
    _Atomic uint64_t bytes_written;
    _Atomic uint64_t pages_flushed;
    _Atomic uint64_t pages_swapped;
    _Atomic uint64_t flushes;
    _Atomic uint64_t flush_ns;
    _Atomic uint64_t longest_flush_ns;
    _Atomic uint64_t read_errors;
};

/* fs/snapshot/ keeps this. */
struct pruning_state {
    pthread_mutex_t lock;   /* one delete or prune at a time */
    uint32_t arriving_line; /* or NO_LINE */
    uint64_t arrival_base;  /* a serial, or 0 */
};

struct fs {
    struct fs_options options; /* with the defaults filled in */
    struct journal *journal;
    struct pager *pager;
    struct hub *hub; /* of transactions */

    struct history history;
    struct scene live; /* fixed once the volume is open */
    uint64_t next_ino; /* under the history's turn */
    struct pruning_state pruning;

    pthread_mutex_t files_lock;
    LIST_HEAD(, fs_file) files; /* the open ones */
    size_t file_count;

    struct inode_cache inodes;
    struct orphans orphans;
    struct pool pool;
    struct flusher flusher;
    struct prefetcher prefetcher;
    struct pressure_monitor pressure;
    struct counters counters;
};

/* 0, or -EROFS if the volume was opened read-only or has failed. */
int volume_writable(struct fs *fs);

#endif
