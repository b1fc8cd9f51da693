/* A whole user pager, with an inline handler, over files that are arrays in memory. */
#ifndef TESTS_PAGER_BACKING_H
#define TESTS_PAGER_BACKING_H

#include "tests/pager/common.h"

#include <pthread.h>

#define BACKING_FILES 20
#define NO_PAGE UINT64_MAX

struct backing_file {
    struct vmo *vmo;
    char *bytes;
    uint64_t pages;
    pthread_mutex_t lock; /* of `bytes` */
    pthread_mutex_t flushing;
    _Atomic uint64_t bad_page;
    _Atomic uint64_t pages_written;
    atomic_bool full; /* DIRTY is refused */
};

struct backing {
    struct pager *pager;
    struct backing_file files[BACKING_FILES];
    size_t count;
    _Atomic uint64_t now;
    _Atomic int64_t charges;

    /* WRITEBACK is served by a thread, or else inline. */
    bool has_flusher;
    pthread_t flusher;
    pthread_mutex_t lock;
    pthread_cond_t wake;
    bool pressed[BACKING_FILES];
    bool stopping;
};

extern struct backing backing;

/* Called before a call that ran out of memory is repeated. */
extern void (*backing_on_no_memory)(void);

/* Returns true if the call should be repeated. Any error but -ENOMEM ends the program. */
bool must_retry(int64_t result, const char *call);
#define RETRY(call)                                                                                \
    while (must_retry((call), #call))                                                              \
    continue

/* cmocka's assertions may be used on the main thread only. */
#define REQUIRE(condition) ((condition) ? (void)0 : backing_abort(#condition, __FILE__, __LINE__))
[[noreturn]] void backing_abort(const char *what, const char *file, int line);

void backing_open(uint64_t cache_pages, bool has_flusher);

/* Also checks that every page and every charge has been returned. */
void backing_close(void);

/* A file of zeros that can grow to `pages`. Add them all before any is used. */
struct backing_file *backing_add(uint64_t size, uint64_t pages);

void backing_flush(struct backing_file *file, bool sync);

#endif
