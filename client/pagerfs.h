/*
 * libpagerfs: direct mappings and transactions for the files of a pagerfs mount.
 *
 *     pagerfs_register("/mnt/data", 0);
 *     int fd = open("/mnt/data/table", O_RDWR);
 *     pagerfs_map(fd, 0, length, PAGERFS_MAP_WRITE, &address);
 *     pagerfs_reserve(address, length);
 *     ... stores ...
 *     pagerfs_sync(address, length);
 *
 * Unless it says otherwise, a call returns 0 or a negative errno value. Every call is thread-safe.
 * See libpagerfs(3).
 */
#ifndef PAGERFS_H
#define PAGERFS_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define PAGERFS_API __attribute__((visibility("default")))

/* Rises when something is added. Nothing is ever taken away, or changes its meaning. */
#define PAGERFS_API_VERSION 2

/* The PAGERFS_API_VERSION of the library that is loaded. */
PAGERFS_API int pagerfs_api_version(void);

/* ---- Mappings ---- */

/*
 * Accept a userfaultfd that serves user mode only, if this process may have no other. A system call
 * then fails with EFAULT on a part of a direct mapping that was not given to pagerfs_reserve.
 */
#define PAGERFS_REGISTER_USER_MODE 0x1U

/*
 * Tells the mount that holds `path` that this process maps files directly. The daemon decides how a
 * file is cached when it is opened, so call this first. `path` may name a file that is yet to be
 * made. A forked child stays registered; exec ends the registration.
 *
 * -ENOTTY      it is not on pagerfs
 * -EPERM       this process has no right to a userfaultfd
 * -EOPNOTSUPP  the kernel is older than Linux 6.6
 * -EACCES      the daemon runs as neither root nor this user, so it is not trusted
 * -ENOTCONN    the daemon cannot be reached
 *
 * After a failure everything below still works, without direct mappings.
 */
PAGERFS_API int pagerfs_register(const char *path, unsigned flags);

#define PAGERFS_MAP_WRITE 0x1U
#define PAGERFS_MAP_DIRECT 0x2U /* fail with -ENODEV rather than map in another way */

/*
 * Makes a shared mapping of any file, and a direct one where it can. As with mmap, `offset` is a
 * multiple of the page size, the mapping may reach past the end of the file, it outlives `fd`, and
 * a forked child has it too. Do not give it to munmap, mremap, mprotect, msync or madvise.
 */
PAGERFS_API int pagerfs_map(int fd, uint64_t offset, size_t length, unsigned flags, void **address);

/* Unmaps all or part of mappings made by pagerfs_map. Their stores are written back later. */
PAGERFS_API int pagerfs_unmap(void *address, size_t length);

/*
 * Makes the stores to a range durable, whichever way pagerfs_map mapped it; -ENOMEM for any other
 * memory. The range need not be aligned. In a transaction this commits the whole file.
 */
PAGERFS_API int pagerfs_sync(void *address, size_t length);

/*
 * Sets space aside, so that no store to a range is refused while it stays mapped; in a
 * transaction, until the next commit. Returns -ENOSPC where a store would have met SIGBUS, and
 * -EFAULT if the range passes the end of the file. With a user-mode userfaultfd it also keeps the
 * range in the cache, and so makes it safe to pass to system calls.
 */
PAGERFS_API int pagerfs_reserve(void *address, size_t length);

enum pagerfs_way {
    PAGERFS_WAY_PAGE_CACHE = 1,
    PAGERFS_WAY_DIRECT = 2,
    PAGERFS_WAY_DIRECT_USER_MODE = 3,
    PAGERFS_WAY_PASSTHROUGH = 4,
};

/* Returns the way that `address` is mapped, -ENOMEM if it is not, or -EIO if its daemon is gone. */
PAGERFS_API int pagerfs_mapping_way(const void *address);

/* Under `pagerfs run`, madvise takes this too: keep the range in the cache ahead of all else. */
#define PAGERFS_MADV_ALWAYS_NEED 0x70660001

/* ---- Transactions ---- */

/*
 * These calls take descriptors, and work whether a file is written with write, through the page
 * cache or through a direct mapping. They need no registration. A descriptor that is not on pagerfs
 * gives -ENOTTY. A range is cut at the end of the file, and a length of 0 is an empty range.
 */
#define PAGERFS_TO_END UINT64_MAX /* a length */

#define PAGERFS_FILE_DAX 0x1U
#define PAGERFS_FILE_ATOMIC 0x2U
#define PAGERFS_FILE_COMPRESS 0x4U

PAGERFS_API int pagerfs_get_flags(int fd, unsigned *flags);

/*
 * Sets some flags of a file or directory and clears others; -EPERM for all but its owner and root.
 * Setting PAGERFS_FILE_ATOMIC commits the file first. Changing it is -EBUSY in mid-transaction, and
 * while the file is mapped by passthrough, or directly for writing.
 */
PAGERFS_API int pagerfs_change_flags(int fd, unsigned set, unsigned clear);

#define PAGERFS_NOWAIT 0x1U

/*
 * Begins a transaction on any regular file, when those who asked earlier have had their turn and a
 * dead owner's changes are undone. fsync, msync or pagerfs_commit saves its changes as one, and
 * ends it. pagerfs_discard, the end of this open or the end of this process undoes them.
 *
 * -EBUSY       with PAGERFS_NOWAIT, it would have to wait
 * -EDEADLK     the owner is this thread, or is waiting for a file that this process owns
 * -EINTR       a signal came while it waited
 * -EAGAIN      too many are waiting
 * -EOPNOTSUPP  the file is on passthrough, or it or this open syncs every write
 * -EPERM       the file is immutable
 * -EBADF       `fd` is not open for writing
 */
PAGERFS_API int pagerfs_begin(int fd, unsigned flags);

/*
 * Returns a new read-only, close-on-exec descriptor that shows the file as it was at its last
 * commit, for as long as it or a mapping of it lasts. It copies no data, and holds up no writer.
 * -EBADF unless `fd` is open for reading, and -ENOENT if this process can reach no directory
 * of the mount.
 */
PAGERFS_API int pagerfs_open_committed(int fd);

struct pagerfs_range {
    int fd;
    uint64_t offset;
    uint64_t length;
};

#define PAGERFS_MAX_FILES 16   /* descriptors in one commit */
#define PAGERFS_MAX_RANGES 256 /* in one commit */

/*
 * Makes the pages of the ranges, and the sizes of their files, durable as one: a crash leaves all
 * of them or, in transactions, none. Changes outside the ranges stay pending, and a transaction
 * goes on unless a range covers its whole file.
 *
 * -EXDEV  the files are not on one mount
 * -E2BIG  too many ranges or descriptors
 * -EBUSY  the transaction is another's; on an atomic file that nobody began, a descriptor that is
 *         open for writing may commit it all the same
 * After any other error, such as the -ENOSPC or -EIO of a store that was lost, discard each file.
 */
PAGERFS_API int pagerfs_commit(const struct pagerfs_range *ranges, size_t count);

/*
 * Returns the pages of a range to the last commit, in every mapping too. Only the whole file (0 and
 * PAGERFS_TO_END) returns in size as well, gets back what was truncated, and ends the transaction.
 * -EINVAL if the file is neither atomic nor in a transaction, -EBUSY if it is not atomic and the
 * transaction is another's, and -EBADF unless `fd` is open for writing.
 */
PAGERFS_API int pagerfs_discard(int fd, uint64_t offset, uint64_t length);

/*
 * Says that the whole pages of a range hold their committed bytes again, so that they need not be
 * written. If they do not, or another thread stores to them meanwhile, those changes may vanish at
 * any time. -EBADF unless `fd` is open for writing.
 */
PAGERFS_API int pagerfs_forget_writes(int fd, uint64_t offset, uint64_t length);

enum pagerfs_hint {
    PAGERFS_HINT_WILL_NEED = 1,   /* start loading it, and return */
    PAGERFS_HINT_DONT_NEED = 2,   /* evict it first; unsaved changes are kept */
    PAGERFS_HINT_ALWAYS_NEED = 3, /* load it, and evict it last */
};

PAGERFS_API int pagerfs_hint(int fd, enum pagerfs_hint hint, uint64_t offset, uint64_t length);

/*
 * Copies at any byte offsets, and shares whole pages where the offsets are equal modulo 4096.
 * Unsaved changes of the source are included. Like a write, the copy is durable once it is synced,
 * and is part of the target's transaction. Returns the bytes copied, which are fewer only at
 * the end of the source. After an error a part may have been copied. -EINVAL if the ranges overlap.
 */
PAGERFS_API int64_t pagerfs_copy(int from, uint64_t from_offset, int to, uint64_t to_offset,
                                 uint64_t length);

/* ---- Asynchronous requests ---- */

/* Runs the calls above on threads of its own. It is of no use in a forked child. */
struct pagerfs_queue;

#define PAGERFS_MAX_REQUESTS 1024 /* submitted to one queue, and not yet collected */

enum pagerfs_operation {
    PAGERFS_OP_COMMIT = 1,        /* all the ranges, as one */
    PAGERFS_OP_DISCARD = 2,       /* each range */
    PAGERFS_OP_FORGET_WRITES = 3, /* each range */
    PAGERFS_OP_PREFETCH = 4,      /* each range */
    PAGERFS_OP_COPY = 5,          /* the first range, to the descriptor and offset of the second */
};

/*
 * Requests may run in any order, and at once, except that two with barriers keep their order. One
 * that must follow a failed request is not run, and ends with -ECANCELED, unless that failure had
 * been collected when it was submitted.
 */
#define PAGERFS_RELEASE 0x1U /* starts after every earlier request has ended */
#define PAGERFS_ACQUIRE 0x2U /* ends before any later request starts */

struct pagerfs_request {
    enum pagerfs_operation operation;
    unsigned barriers;
    const struct pagerfs_range *ranges;
    size_t count;
    void *context; /* comes back in the completion */
};

struct pagerfs_completion {
    void *context;
    int64_t result; /* what the call would have returned */
};

PAGERFS_API int pagerfs_queue_create(struct pagerfs_queue **queue);

/* Waits for every request to end, and drops the completions. No other thread may use the queue. */
PAGERFS_API void pagerfs_queue_destroy(struct pagerfs_queue *queue);

/*
 * Copies the request and its ranges. The descriptors must stay open until it ends. It acts on the
 * files as they are when it runs, not as they are now. -EAGAIN if the queue is full.
 */
PAGERFS_API int pagerfs_queue_submit(struct pagerfs_queue *queue,
                                     const struct pagerfs_request *request);

/*
 * Takes the completion of the oldest request that has ended. A negative timeout waits for ever.
 * -ETIMEDOUT if none ended in time, and -ENOENT at once if none is outstanding.
 */
PAGERFS_API int pagerfs_queue_collect(struct pagerfs_queue *queue, int timeout_ms,
                                      struct pagerfs_completion *completion);

#ifdef __cplusplus
}
#endif

#endif
