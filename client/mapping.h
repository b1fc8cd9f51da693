/*
 * Operations on mappings, shared by libpagerfs and the shim. Each takes the client lock itself, and
 * returns 0 or a negative errno. A range may hold memory that is not in the table: unless it says
 * otherwise, a call does to that what the system call would.
 */
#ifndef CLIENT_MAPPING_H
#define CLIENT_MAPPING_H

#include "client/locate.h"
#include "client/table.h"

/* As pagerfs_register, with a path as for openat. */
int mapping_register(int directory, const char *path, bool accept_user_mode);

/*
 * Asks that this thread's next open, of `path`, be served as a registered process's is. If that
 * open then fails, withdraw the request at the place that this has found.
 */
int mapping_announce_open(int directory, const char *path, bool may_create, struct location *where);
void mapping_withdraw_open(const struct location *where);

/* The arguments of mmap. */
struct mapping_request {
    uintptr_t address; /* and then the result */
    size_t length;
    int protection;
    int flags;
    int fd;
    uint64_t offset;
};

/* Fills in what a mapping of `fd` would be. The kind is the best that the descriptor allows. */
void mapping_describe(int fd, struct region *file);

/*
 * Makes a shared mapping of a described file, and adds it to the table. If a direct one cannot be
 * had, and `direct_only` is false, it leaves the mapping to the kernel.
 */
int mapping_map(struct mapping_request *request, const struct region *file, bool direct_only);

/* Makes a mapping that does not go in the table, but may replace some that are there. */
int mapping_map_over(struct mapping_request *request);

/* Tries again a private mapping that the kernel has refused with ENODEV. */
int mapping_map_refused(struct mapping_request *request);

int mapping_unmap(uintptr_t start, size_t length);

/* As msync with MS_SYNC, on a range that is all mapped. */
int mapping_sync(uintptr_t start, uintptr_t end);

/* As pagerfs_reserve. */
int mapping_reserve(uintptr_t start, uintptr_t end);

/* Passes advice on for the direct regions of a range. */
int mapping_advise(uintptr_t start, uintptr_t end, enum pagerfs_advice advice);

/*
 * Calls `visit`, without the lock, on each piece of a range until one fails. A piece that is not in
 * the table is REGION_FOREIGN.
 */
typedef int piece_visitor(const struct region *piece, int argument);
int mapping_visit(uintptr_t start, uintptr_t end, piece_visitor *visit, int argument);

#endif
