/*
 * The contents of a regular file: its VMO, and the locks that keep the VMO and the extents in step.
 *
 * A content is made at the first open and lives as long as its inode stays cached. Every open holds
 * a child of the VMO, so the pager's NO_CLONES tells when the last one ends.
 *
 *   C1  An absent page is what the extents say: the swap inode's where it has DATA, and otherwise
 *       the file's own, as far as `cut`.
 *   C2  Extents change only under both `writeback` and `map`, so either is enough to walk them.
 *   C3  With `writeback` or `map` held, nothing waits for the pager: the flusher needs both.
 *   C4  A content with unflushed changes is open or on the flusher's list, so it is never evicted.
 */
#ifndef FS_CORE_CONTENT_H
#define FS_CORE_CONTENT_H

#include "fs/core/inode.h"
#include "fs/history/extent.h"

#include <stdatomic.h>

#define NO_CUT UINT64_MAX

/* Extents that a truncation, or a transaction's punches and swapped pages, have yet to remove. */
enum drops {
    DROPS_NONE,
    DROPS_UNCOVERED, /* a new snapshot would save more of them than `splits` has room for */
    DROPS_COVERED,
};

struct content {
    struct inode *inode;
    struct vmo *vmo;

    pthread_rwlock_t change;   /* shared by writes; exclusive for what must see none in flight */
    pthread_mutex_t writeback; /* one writer of extents at a time */
    pthread_rwlock_t map;      /* shared by page-ins; exclusive while extents change */

    /* Changed as extents are. */
    uint64_t cut;       /* the least size since the extents last agreed with it, or NO_CUT */
    struct inode *swap; /* where a transaction's pages go under pressure, or NULL */

    _Atomic bool zeroing;         /* a hole is being punched, so DIRTY may borrow more freely */
    _Atomic uint64_t splits;      /* pages reserved for the rows of punches and cuts */
    _Atomic enum drops drops;     /* leaves DROPS_UNCOVERED under the inode's lock */
    _Atomic uint64_t copies;      /* pages reserved by snapshots, for its mappings */
    _Atomic unsigned mappers;     /* opens that may store through a mapping */
    _Atomic uint64_t unflushed;   /* bytes written in sequence since the last writeback began */
    _Atomic uint64_t stream_end;  /* where the last write ended */
    _Atomic uint64_t quiet_until; /* no failed page-in or store is logged before then */

    uint64_t swap_saves; /* rows that `splits` covers for the swap's commit; under `writeback` */
    struct extent last_read; /* of a file in a snapshot; under the inode's lock */

    /* fs/transaction/ keeps these. */
    _Atomic bool transactional; /* only a commit saves it; changes under `change` and `writeback` */
    _Atomic bool changed;       /* it has been, since that commit */
    _Atomic bool size_doubtful; /* the kernel may have the size from before an abort */
    struct transaction *transaction;

    /* Under the flusher's lock. */
    TAILQ_ENTRY(content) dirty_link;
    TAILQ_ENTRY(content) pressed_link;
    TAILQ_ENTRY(content) closed_link;
    uint64_t closed_at; /* the first close whose data may not be in the journal, or 0 */
    uint64_t listed;    /* its place in the order of listings, or 0 */
    bool relisted;      /* since its writeback after a close began */
    bool pressed;       /* to be written back without waiting for the timer */
};

/* Gives the inode a content if it has none, and returns a child of its VMO. */
int content_open(struct inode *inode, struct vmo **child);

struct content *content_of(struct inode *inode); /* or NULL */
void content_free(struct content *content);

/* Whether it is transactional, and may differ from its last commit. */
bool content_is_uncommitted(struct content *content);

/*
 * Drops pages whose extents have just changed. Call vmo_untrapped_reload once the locks are off.
 * It lacks memory only for a range inside one run of dirty zeros, which then stays as it is.
 */
int content_drop_pages(struct content *content, uint64_t first, uint64_t end);

/* Moves mtime if a mapping has stored since the last call. */
void content_notice_stores(struct content *content);

/* For a walk outside an update (C2): `map` reads through `row`, which receives a copy. */
void content_read_extents(struct inode *inode, struct inode_row *row, struct extent_map *map);

/* Applies to the extents a truncation that they still lack. The caller holds `writeback`. */
int content_apply_cut(struct content *content);

/* Takes `writeback`, and applies the cut unless it is transactional. Locks even if that fails. */
int content_lock_writeback(struct content *content);

#endif
