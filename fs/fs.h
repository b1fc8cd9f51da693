/*
 * The filesystem, callable without a mount: inodes by number, names in directories, open files.
 *
 * Permissions are the caller's to check, as the kernel does for a mount. Errors are negative errno
 * values. Damage is -EBADMSG, which a front end shows as EIO; an inode that is gone is -ESTALE.
 *
 * Durability: a change is visible on return, and durable after fs_fsync of its file, after fs_sync,
 * or within the flush interval. Changes to names become durable in the order they were made. Every
 * sync also saves the files that were closed before it.
 *
 * Locking: every call is thread-safe. docs/architecture.md gives the lock order.
 */
#ifndef FS_FS_H
#define FS_FS_H

#include "journal/journal.h"
#include "pager/pager.h"
#include "util/error.h"

#include <stdint.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#define FS_ROOT_INO 1
#define FS_PAGE_SIZE PAGER_PAGE_SIZE
#define FS_NAME_MAX 255
#define FS_SYMLINK_MAX 4095
#define FS_LINK_MAX UINT32_C(0x7fffffff)
#define FS_SIZE_MAX ((uint64_t)INT64_MAX)
#define FS_CACHE_MIN (UINT64_C(4) << 20)
#define FS_SYNC_FILES_MAX 16 /* in one commit */
#define FS_WAITERS_MAX 512   /* for transactions, on one volume */

struct fs;
struct fs_file;

enum fs_flag {
    FS_DAX = 1 << 0,      /* inherited from the directory */
    FS_ATOMIC = 1 << 1,   /* regular files only; never inherited */
    FS_COMPRESS = 1 << 2, /* inherited from the directory */

    /* As chattr's +i, +a, +d, +A, +S and +D. The last four are inherited from the directory. */
    FS_IMMUTABLE = 1 << 3,
    FS_APPEND_ONLY = 1 << 4,
    FS_NO_DUMP = 1 << 5,
    FS_NO_ATIME = 1 << 6,
    FS_SYNC = 1 << 7,
    FS_DIRSYNC = 1 << 8, /* directories only */
};

/* ---- Volumes ---- */

/* Makes a durable volume whose empty root belongs to the calling user. */
int fs_format(const char *path, const struct journal_layout *layout, struct error *error);

struct fs_options {
    struct journal_options journal; /* `manual` also stops the timed flush and read-ahead */
    uint64_t cache_size;            /* bytes; 0 for the default */
    unsigned flush_ms;              /* 0 for the default, five seconds */
    bool compress;                  /* every file, whatever its flag */
    bool no_pool;                   /* raise DIRTY for every write, as TRAP_DIRTY v1 does */
    bool no_atime;                  /* atime never moves */
    bool strict_atime;              /* otherwise, it moves at every read and not as with relatime */
};

/* Recovers the volume and, unless it is read-only, reclaims its orphans. */
int fs_open(const char *path, const struct fs_options *options, struct fs **opened,
            struct error *error);

/* Closes files left open, makes all but transactions durable, and frees `fs` even on an error. */
int fs_close(struct fs *fs);

/* Frees `fs` and writes nothing more, as if the process had been killed. */
void fs_abandon(struct fs *fs);

/* Makes everything durable, except open transactions. */
int fs_sync(struct fs *fs);

/* Makes every earlier change of names durable, and the data of the files that have been closed. */
int fs_sync_names(struct fs *fs);

/*
 * Does a little of the flusher's work, for a thread that has just replied and holds no lock. What
 * fails is left to the flusher.
 */
void fs_use_pause(struct fs *fs);

int fs_statfs(struct fs *fs, struct statvfs *space);

/* As journal_shrink and journal_least_size, once dirty pages and deleted files are dealt with. */
int fs_shrink(struct fs *fs, uint64_t size, struct error *error);
uint64_t fs_least_size(struct fs *fs);

struct journal *fs_journal(struct fs *fs);
struct pager *fs_pager(struct fs *fs); /* a VMO's key is its inode number */

struct fs_stats {
    uint64_t bytes_read;
    uint64_t bytes_written;
    uint64_t pages_flushed;
    uint64_t pages_swapped;
    uint64_t flushes; /* syncs and background flushes */
    uint64_t flush_ns;
    uint64_t longest_flush_ns;
    uint64_t read_errors;
    uint64_t open_files;
    uint64_t cached_inodes;
};

void fs_get_stats(struct fs *fs, struct fs_stats *stats);

/* ---- Attributes ---- */

int fs_getattr(struct fs *fs, uint64_t ino, struct stat *attr);

/* What never changes. */
struct fs_birth {
    struct timespec time;
    uint32_t generation; /* tells it from an inode of the same number that a crash has lost */
};

int fs_get_birth(struct fs *fs, uint64_t ino, struct fs_birth *birth);

static inline bool fs_looks_sparse(const struct stat *attr)
{
    return S_ISREG(attr->st_mode) &&
           attr->st_blocks < attr->st_size / 512 + (attr->st_size % 512 > 0);
}

/*
 * Finds the untrapped stores to a file's holes, for st_blocks to count. It reads all those pages.
 */
int fs_search_holes(struct fs *fs, uint64_t ino);

enum fs_set {
    FS_SET_MODE = 1 << 0,
    FS_SET_UID = 1 << 1,
    FS_SET_GID = 1 << 2,
    FS_SET_ATIME = 1 << 3, /* a time may be UTIME_NOW */
    FS_SET_MTIME = 1 << 4,
};

/*
 * Sets the fields of `attr` that `which` names, and ctime; then fills `attr` as fs_getattr does. No
 * earlier store to the file's VMO replaces an mtime that is set.
 */
int fs_setattr(struct fs *fs, uint64_t ino, unsigned which, struct stat *attr);

int fs_get_flags(struct fs *fs, uint64_t ino, unsigned *flags);
bool fs_has_flag(struct fs *fs, uint64_t ino, enum fs_flag flag); /* false on an error */

/*
 * Sets some flags of a file or directory, and clears others.
 *
 * A change of FS_ATOMIC is durable on return, with the file's contents. It is -EBUSY while the file
 * has a transaction, or a mapping of its VMO that may store. Setting FS_IMMUTABLE, FS_APPEND_ONLY
 * or FS_SYNC is -EBUSY during a transaction; the first two also while stores are not trapped.
 * Whatever those two forbid is then -EPERM, through any open.
 */
int fs_change_flags(struct fs *fs, uint64_t ino, unsigned set, unsigned clear);
int fs_set_flags(struct fs *fs, uint64_t ino, unsigned flags); /* and clears all others */

#define FS_XATTR_DROP_SETGID 0x100 /* a flag: an access ACL clears the setgid bit */

/* `flags` are XATTR_CREATE and XATTR_REPLACE. A `size` of 0 asks a read for the length alone. */
int fs_setxattr(struct fs *fs, uint64_t ino, const char *name, const void *value, size_t size,
                int flags);
ssize_t fs_getxattr(struct fs *fs, uint64_t ino, const char *name, void *value, size_t size);
ssize_t fs_listxattr(struct fs *fs, uint64_t ino, char *list, size_t size);
int fs_removexattr(struct fs *fs, uint64_t ino, const char *name);

/* ---- Names ---- */

struct fs_new_inode {
    mode_t mode; /* type and permissions */
    mode_t umask;
    uid_t uid;
    gid_t gid;
    dev_t rdev;
    const char *target; /* of a symlink */
};

int fs_lookup(struct fs *fs, uint64_t dir, const char *name, struct stat *attr);

/*
 * Makes a file, directory, symlink or special file. A regular file may have a NULL name, as with
 * O_TMPFILE. It is then an orphan, which fs_link may name at any time before fs_forget.
 */
int fs_create(struct fs *fs, uint64_t dir, const char *name, const struct fs_new_inode *spec,
              struct stat *attr);
int fs_link(struct fs *fs, uint64_t ino, uint64_t dir, const char *name, struct stat *attr);

/* An inode that loses its last name stays, as an orphan, until fs_forget and its last close. */
int fs_unlink(struct fs *fs, uint64_t dir, const char *name);
int fs_rmdir(struct fs *fs, uint64_t dir, const char *name);

/* `flags` are RENAME_NOREPLACE and RENAME_EXCHANGE. */
int fs_rename(struct fs *fs, uint64_t from_dir, const char *from, uint64_t to_dir, const char *to,
              unsigned flags);

/*
 * Renames and, in the same update, leaves a whiteout under the old name: a character device
 * numbered 0, with no permissions, that belongs to the given user and group. `flags`
 * may be RENAME_NOREPLACE.
 */
int fs_rename_whiteout(struct fs *fs, uint64_t from_dir, const char *from, uint64_t to_dir,
                       const char *to, unsigned flags, uid_t uid, gid_t gid);

/* Says that the caller no longer knows the inode by number. It matters only to an orphan. */
void fs_forget(struct fs *fs, uint64_t ino);

/* Stores a string of at most FS_SYMLINK_MAX bytes. */
int fs_readlink(struct fs *fs, uint64_t ino, char target[FS_SYMLINK_MAX + 1]);

struct fs_entry {
    const char *name;
    uint64_t ino;
    mode_t type;
    uint64_t offset; /* resumes a listing after this entry, however the directory changes */
};

/* Returns 0 to go on, a positive number to stop, or an error. It may call the filesystem. */
typedef int fs_entry_visitor(void *context, const struct fs_entry *entry);

/* Lists the entries after `offset`; 0 starts with "." and "..". Returns 0 or an error. */
int fs_readdir(struct fs *fs, uint64_t dir, uint64_t offset, fs_entry_visitor *visit,
               void *context);

/* ---- Contents of regular files ---- */

/* -EPERM if the file's flags forbid a program an open with these. fs_file_open does not ask. */
int fs_check_open(struct fs *fs, uint64_t ino, int flags);

/* `flags` are those of open; O_ACCMODE and O_NOATIME count. `opener` is a process id, or 0. */
int fs_file_open(struct fs *fs, uint64_t ino, int flags, pid_t opener, struct fs_file **opened);

/* Says that the open is being closed: the file's data is in the next commit. It never waits. */
void fs_file_closing(struct fs_file *file);

/* Another reference to the same open, for a mapping: the open ends with its last reference. */
struct fs_file *fs_file_ref(struct fs_file *file);

/* Drops a reference. The last one does fs_file_end too. */
void fs_file_close(struct fs_file *file);

enum fs_open_trait {
    FS_OPEN_CACHED = 1 << 0, /* it may store through the kernel's page cache */
    FS_OPEN_SILENT = 1 << 1, /* fs_file_flush will not be called for it */
};

/* Says how the kernel serves an open, before the program has it. */
void fs_file_set_traits(struct fs_file *file, unsigned traits);

/* Says that the caller is closing a descriptor, perhaps as it ends. Its stores have all arrived. */
void fs_file_flush(struct fs_file *file);

/* Says that programs have no more use of the open. A transaction that depends on it is aborted. */
void fs_file_end(struct fs_file *file);

uint64_t fs_file_ino(const struct fs_file *file);
bool fs_file_writable(const struct fs_file *file);

/* Moves atime as fs_read does, for reads that will not come through it. */
void fs_file_accessed(struct fs_file *file);

/* The root VMO that caches the file, valid while the file is open. */
struct vmo *fs_file_vmo(const struct fs_file *file);

ssize_t fs_read(struct fs_file *file, void *buffer, size_t length, uint64_t offset);

enum fs_write_flag {
    FS_APPEND = 1 << 0,    /* at the end, whatever `offset` says */
    FS_WRITEPAGE = 1 << 1, /* a kernel writeback: a short count is an error, and none extends */
    FS_AT_END = 1 << 2,    /* the kernel takes `offset` for the end, and may have an old size */
    FS_COPIED = 1 << 3,    /* the kernel has put the bytes in its cache already */
};

/* Space is reserved on return, so the bytes can always be written back. */
ssize_t fs_write(struct fs_file *file, const void *buffer, size_t length, uint64_t offset,
                 unsigned flags);

/* Sets the size, mtime and ctime. Only growth under an untrapped mapping can lack space. */
int fs_truncate(struct fs_file *file, uint64_t size);

/* The same with no open. -EPERM if that would begin a transaction, which nothing could commit. */
int fs_truncate_by_name(struct fs *fs, uint64_t ino, pid_t process, uint64_t size);

/* `mode` is 0 or KEEP_SIZE, PUNCH_HOLE and ZERO_RANGE, combined as for fallocate. */
int fs_fallocate(struct fs_file *file, int mode, uint64_t offset, uint64_t length);

/* SEEK_DATA and SEEK_HOLE. Returns the offset found. */
int64_t fs_seek(struct fs_file *file, uint64_t offset, int whence);

/* Copies, sharing whole pages where the offsets line up. Returns the bytes copied. */
int64_t fs_copy(struct fs_file *from, uint64_t from_offset, struct fs_file *to, uint64_t to_offset,
                uint64_t length);

/* Makes the file's data and attributes, and every earlier change of names, durable. */
int fs_fsync(struct fs_file *file);

/* The same for a range, but in a transaction it is fs_fsync. */
int fs_sync_range(struct fs_file *file, uint64_t offset, uint64_t length);

/* The same by number, but it leaves a transaction alone, and never waits for the kernel. */
int fs_sync_if_ordinary(struct fs *fs, uint64_t ino);

struct fs_span {
    struct fs_file *file;
    uint64_t offset;
    uint64_t length; /* rounded out to pages, and cut at the end of the file */
};

/*
 * Makes the spans, and the sizes of their files, durable as one. A file may have many spans. If the
 * log cannot be written, the commit may still follow, whole, and no discard takes it back. It takes
 * nothing from the kernel's cache, and may commit a flagged file for another process.
 */
int fs_sync_spans(const struct fs_span *spans, size_t count);

/* Marks the whole pages of a range unmodified, without writing or reloading them. */
int fs_forget_writes(struct fs_file *file, uint64_t offset, uint64_t length);

/* PREFETCH returns at once and loads in the background. The range is cut at the end of the file. */
int fs_hint(struct fs_file *file, enum vmo_hint hint, uint64_t offset, uint64_t length);

/*
 * Says that this open is about to store, or has stored, to the file's VMO through a mapping. The
 * file is then searched for stores by every flush until the open ends, and they move mtime. -EACCES
 * if the file is immutable or append-only.
 */
int fs_file_map_writable(struct fs_file *file);

/* Says that some of those stores will not be trapped. -EPERM if the file's flags forbid them. */
int fs_file_expect_untrapped(struct fs_file *file);

/*
 * Admits a trapped store by `process`, and keeps commits away until fs_leave_store. -EAGAIN if it
 * must wait for another's transaction: it keeps its turn while it goes on asking. Other errors
 * refuse it.
 */
int fs_enter_store(struct fs_file *file, pid_t process);
void fs_leave_store(struct fs_file *file);

/* ---- Transactions. docs/transactions.md has the rules. ---- */

#define FS_OPENER ((pid_t) - 1)

/*
 * Names the thread on whose behalf this one makes its calls from now on: 0 for one that cannot be
 * seen. At first it is FS_OPENER, which stands for whoever opened each file.
 */
void fs_act_for(pid_t thread);

enum fs_begin_flag {
    FS_BEGIN_NOWAIT = 1 << 0,
    FS_BEGIN_COMMAND = 1 << 1, /* for the caller and its descendants; see PAGERFS_BEGIN_COMMAND */
    FS_BEGIN_AGAIN = 1 << 2,   /* no error if the thread has begun it already */
};

/* Asked now and then during a wait. Returns whether to give up, with -EINTR. */
typedef bool fs_canceller(void *context);

/* The errors are those of pagerfs_begin. `cancelled` may be NULL. */
int fs_begin(struct fs_file *file, unsigned flags, fs_canceller *cancelled, void *context);

/*
 * Returns a range to the last commit. The whole file (0 and UINT64_MAX) returns in size too, and
 * that ends the transaction. On a flagged file it may be another's.
 */
int fs_discard(struct fs_file *file, uint64_t offset, uint64_t length);

/* Discards the caller's own transaction, if it has one. -EBUSY if there is another's. */
int fs_abort(struct fs_file *file);

/* Whether the file is flagged or in a transaction. False on an error. */
bool fs_is_transactional(struct fs *fs, uint64_t ino);
bool fs_file_is_transactional(const struct fs_file *file);

/*
 * Waits until the aborts that earlier closes cause have been done; with `cache_too`, those of
 * deaths too, and in the kernel's cache as well.
 */
void fs_settle(struct fs *fs, uint64_t ino, bool cache_too);

/* Makes the kernel drop what aborts have undone. Call it after each reply, with no lock held. */
void fs_purge(struct fs *fs);

/* Makes a read-only orphan that is the file at its last commit. It lasts until fs_forget. */
int fs_make_view(struct fs_file *file, uint64_t *ino);
bool fs_file_is_view(const struct fs_file *file);

/* What transactions need of a kernel that caches the files. Each is called with no lock held. */
struct fs_kernel {
    void *context;
    dev_t device;           /* by which it knows the volume */
    bool awaits_writebacks; /* a process ends only when its stores have come to fs_write */

    /* Says that this thread is about to wait, perhaps for another request. */
    void (*step_aside)(void *context);

    /* Returns once fs_file_end has been called for every open that has ended. */
    void (*await_closes)(void *context, uint64_t ino);

    /* Returns once its dirty pages have come to fs_write. */
    void (*pull)(void *context, uint64_t ino);

    /*
     * Whether it is sure to have dirty pages of the file. It waits for none. But if it has a wrong
     * size it may put that right, and then waits for the page that a running write has locked.
     */
    bool (*has_stores)(void *context, uint64_t ino);

    /* Drops bytes from its cache. Those that are dirty come to fs_write first. */
    int (*drop)(void *context, uint64_t ino, uint64_t offset, uint64_t end);

    /* Returns whether it has taken the file's size. */
    bool (*refresh_size)(void *context, uint64_t ino);

    /* False only if it is sure that no process holds a lock on the file. */
    bool (*may_be_locked)(void *context, uint64_t ino);
};

/* Any call may be NULL, and so may `kernel`. No other thread may be using a file. */
void fs_set_kernel(struct fs *fs, const struct fs_kernel *kernel);

struct fs_transaction_stats {
    uint64_t begun;
    uint64_t committed;
    uint64_t discarded;        /* by their owners */
    uint64_t dropped_at_close; /* these two count only those that had changes */
    uint64_t aborted;          /* or spoiled, by anything else */
    uint64_t refused_commits;
    uint64_t waiting; /* now */
};

void fs_get_transaction_stats(struct fs *fs, struct fs_transaction_stats *stats);

struct fs_transaction_info {
    const char *state; /* static; NULL if there is no transaction, and then only waiters follow */
    const char *begun_by;
    pid_t owner; /* 0 if it is no one process, or cannot be seen */
    char owner_name[17];
    uint64_t age_ns;
    uint64_t size; /* bytes of changed pages that the daemon has received */

    size_t waiter_count;
    struct fs_waiter {
        pid_t process;
        uint64_t waited_ns;
    } waiters[FS_WAITERS_MAX]; /* in turn */
};

void fs_describe_transaction(struct fs *fs, uint64_t ino, struct fs_transaction_info *info);

#endif
