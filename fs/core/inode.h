/*
 * Inodes in memory: a bounded cache of their rows, counted by reference.
 *
 * `row` is what the index holds. It changes only when an update ends (fs/core/update.h), under both
 * the history's `turn` and `lock`, so either is enough to read it. What a file has gained since,
 * its size and the time of its last write, lives beside the row until a flush.
 */
#ifndef FS_CORE_INODE_H
#define FS_CORE_INODE_H

#include "fs/history/scene.h"

#include <pthread.h>
#include <sys/queue.h>
#include <uthash.h>

/* The two directories that lead to the snapshots (fs/names/shelf.h). */
#define SHELF_TOP_INO ((uint64_t)SHELF_NUMBER << INO_BITS | 1)
#define SHELF_INO (SHELF_TOP_INO + 1)

struct content; /* fs/core/content.h */

struct inode {
    struct fs *fs;
    uint64_t ino;
    struct scene scene; /* where its rows are */

    pthread_mutex_t lock;
    struct inode_row row;
    struct timespec written; /* a later mtime and ctime than the row's, if `writes` is not 0 */
    uint64_t writes;
    bool orphan;    /* it has lost its last link, and the cache keeps it */
    bool forgotten; /* an orphan that nobody knows by number */
    bool due;       /* an orphan whose pages are about to be freed */
    char *name;     /* the last that it was known by, for the log; or NULL */

    /* Set once, under `lock`, and read without it. */
    _Atomic(struct content *) content; /* of a regular file that has been opened */
    _Atomic bool deleted;              /* its rows are going or gone */

    _Atomic bool names_fixed; /* while a command's transaction is on it */
    _Atomic bool is_view;     /* nobody may write it */

    /* Under the cache's lock. */
    _Atomic unsigned references; /* needs the lock only to become 0, or to leave it */
    UT_hash_handle hash;
    TAILQ_ENTRY(inode) idle_link;
};

struct inode_cache {
    pthread_mutex_t lock;
    struct inode *table;
    TAILQ_HEAD(, inode) idle; /* those with no reference, least recently used first */
    size_t idle_count;
};

/* Only these can change. */
static inline bool ino_is_live(uint64_t ino)
{
    return ino < INO_LIMIT;
}

/* Where the rows of any inode are. -ESTALE if its snapshot is gone. */
int inode_find_scene(struct fs *fs, uint64_t ino, struct scene *scene);

void inode_cache_init(struct inode_cache *cache);

/* Frees every inode, whatever its references. No other thread may be in the filesystem. */
void inode_cache_destroy(struct inode_cache *cache);

size_t inode_cache_count(struct inode_cache *cache);

/* Enters a number that no row has yet, with a reference. */
int inode_new(struct fs *fs, uint64_t ino, struct inode **inode);

/* Chooses the generation of a new inode. It is never 0. */
int inode_draw_generation(uint32_t *generation);

/* Takes a reference if the inode is in memory, even one that is being deleted; else NULL. */
struct inode *inode_find(struct fs *fs, uint64_t ino);

/* Takes a reference. -ESTALE if there is no such inode. May be called inside an update. */
int inode_get(struct fs *fs, uint64_t ino, struct inode **found);
struct inode *inode_ref(struct inode *inode);
void inode_put(struct inode *inode); /* accepts NULL */

bool inode_is_deleted(struct inode *inode);
bool inode_has_fixed_names(struct fs *fs, uint64_t ino);

/* Remembers a name of a regular file, while it is in memory. */
void inode_note_name(struct fs *fs, uint64_t ino, const char *name);

#define INODE_LABEL_SIZE (FS_NAME_MAX + 40)

/* How the log speaks of it: by number, and by name if one is known. Returns `label`. */
char *inode_label(struct inode *inode, char label[INODE_LABEL_SIZE]);

/* Copies the row as it stands. */
void inode_read(struct inode *inode, struct inode_row *row);

/* The same by number, as inode_get finds it. */
int inode_read_row(struct fs *fs, uint64_t ino, struct inode_row *row);

/* inode_read, with the last write's time folded in. Returns the count `writes` it covers. */
uint64_t inode_read_current(struct inode *inode, struct inode_row *row);

/* Moves mtime and ctime to now, in memory. The next update on the inode stores them. */
void inode_written(struct inode *inode);

/* Moves atime if the options call for it. Call it outside an update; a failure is ignored. */
void inode_accessed(struct inode *inode);

#endif
