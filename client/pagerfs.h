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
#define PAGERFS_API_VERSION 1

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
 * -EBUSY if the file is atomic and another process is its writer.
 */
PAGERFS_API int pagerfs_map(int fd, uint64_t offset, size_t length, unsigned flags, void **address);

/* Unmaps all or part of mappings made by pagerfs_map. Their stores are written back later. */
PAGERFS_API int pagerfs_unmap(void *address, size_t length);

/*
 * Makes the stores to a range durable, whichever way it is mapped. The range need not be aligned,
 * but must be mapped: -ENOMEM if not. For an atomic file this commits the whole file.
 */
PAGERFS_API int pagerfs_sync(void *address, size_t length);

/*
 * Sets space aside, so that no store to a range is refused while it stays mapped; in an atomic
 * file, until the next commit. Returns -ENOSPC where a store would have met SIGBUS, and -EFAULT if
 * the range passes the end of the file. With a user-mode userfaultfd it also keeps the range in the
 * cache, and so makes it safe to pass to system calls.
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

#ifdef __cplusplus
}
#endif

#endif
