/*
 * The pager's own structures. A root VMO and its children share one `object`, which holds the
 * pages. Ranges inside the library are page numbers, [first, end), unless they are called `offset`.
 *
 * Invariants
 *   I1  Pages, buffers lent to fills and credit together never exceed the cache's capacity.
 *   I2  Only a Clean page is evicted, and never one that is pinned, untrapped or `client_pinned`.
 *   I3  A slot with no page is a dirty zero, a marker, past the stream size (all three read as
 *       zeros), or absent. A Clean page may lie over a zero or a marker, and then holds zeros. A
 *       Dirty or AwaitingClean page never does.
 *   I4  A charge is in exactly one place: a page's `charge` or `flush_charge`, or one slot of
 *       `reservations`. It leaves them only through charge_release.
 *   I5  A fill installs a slot only if nothing was put there, or dropped, since the fill began.
 *   I6  A mapping can store to a page without a trap only if the page is `exposed` or `untrapped`.
 *       An exposed page is Dirty or untrapped.
 *   I7  Where a shared object has no page, its memfd holds zeros, unless it has `residue`. The
 *       memfd's size is the stream size. The library never maps it: a client could truncate it.
 *   I8  Nobody waits for the user pager, or for memory, while holding an object's lock, the pager's
 *       lock or credit.
 *   I9  COMPLETE is delivered once no other request for its object is being delivered.
 *
 * Locks, outermost first: address space, object, pager, tracer. Nobody holds two objects' locks.
 */
#ifndef PAGER_BASE_STATE_H
#define PAGER_BASE_STATE_H

#include "pager/base/intervals.h"
#include "pager/pager.h"
#include "util/macros.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/queue.h>

#define NO_END UINT64_MAX

enum page_state {
    PAGE_CLEAN,
    PAGE_DIRTY,
    PAGE_AWAITING_CLEAN,
    PAGE_FORKED, /* a copy-on-write child's own */
    PAGE_STATES,
};

enum charge {
    CHARGE_NONE,
    CHARGE_POOL,
    CHARGE_GRANT, /* from vmo_op_dirty */
};

/* Each queue has its oldest page first. */
enum page_queue {
    QUEUE_INACTIVE,
    QUEUE_ACTIVE, /* the four aging queues, end to end: `epoch` says which one a page is in */
    QUEUE_NEEDED,
    QUEUE_DIRTY,
    QUEUE_FLUSHING,
    QUEUE_UNEVICTABLE, /* neither eviction nor WRITEBACK can free these */
    QUEUES,
};

struct fingerprint {
    uint64_t low;
    uint64_t high;
};

struct page {
    /* Under the pager's lock. */
    TAILQ_ENTRY(page) link;
    uint32_t epoch;
    uint8_t queue;

    /* Under the object's lock. `object` and `state` change under both. */
    uint8_t state;
    uint8_t charge;       /* of the Dirty version */
    uint8_t flush_charge; /* of the version that is being written back */
    struct object *object;
    uint64_t index;
    RB_ENTRY(page) by_index;
    union {
        RB_ENTRY(page) by_dirty;        /* Dirty or AwaitingClean */
        TAILQ_ENTRY(page) by_suspicion; /* Clean and `watched` */
    };
    struct fingerprint print; /* of the bytes that the user pager has, where stores.c needs it */
    uint64_t protected_at;    /* no earlier than it last ceased to be exposed */
    uint32_t pins;
    uint32_t write_pins;
    uint32_t suspected_epoch; /* when it joined `suspects` */
    bool in_memfd : 1;
    bool unallocated : 1; /* zeros, for which the memfd may have no memory yet */
    bool unfilled : 1;    /* has no contents until the write that made it has stored them */
    bool always_need : 1;
    bool dont_need : 1;
    bool exposed : 1;       /* writable in some trapped mapping (I6) */
    bool untrapped : 1;     /* kept resident; only its fingerprint may show a store */
    bool watched : 1;       /* was exposed lately, so I/O that pinned it may still store to it */
    bool checked : 1;       /* watched, but unchanged at a sync after its I/O had ended */
    bool spared : 1;        /* from eviction, for now: see client_io.h */
    bool client_pinned : 1; /* see client_pins.h */
    bool copied : 1;        /* since WRITEBACK_BEGIN */
    bool ahead : 1;         /* Dirty on a guess, and perhaps unchanged */
    bool was_zero : 1;      /* before the guess, it lay over a dirty zero */
    bool was_reserved : 1;  /* the guess used a reservation up */
};

TAILQ_HEAD(page_list, page);
RB_HEAD(page_tree, page);
RB_HEAD(dirty_tree, page);

/* Each page struct has a buffer of its own, which takes memory only while it is warm or in use. */
struct arena {
    struct page *pages;
    char *buffers;
    bool *wanted;   /* for each buffer: it is warm or in use */
    uint64_t group; /* how many buffers share a host page */
    uint64_t count; /* a multiple of `group` */
    uint64_t low;   /* [low, high) was never used */
    uint64_t high;
    uint64_t split_low; /* huge pages are allowed only in [split_low, split_high) */
    uint64_t split_high;
    struct page_list warm;
    struct page_list cold;
};

struct packet {
    STAILQ_ENTRY(packet) link;
    struct pager_request request;
};

struct pager {
    struct pager_config config;
    uint64_t capacity;
    uint64_t batch; /* the most pages that one step may take */
    atomic_uint epoch;

    pthread_mutex_t lock;
    bool destroyed;
    size_t references; /* the handle, each object, and each thread in pager_wait */
    LIST_HEAD(, object) objects;

    LIST_HEAD(, request) requests;
    STAILQ_HEAD(, packet) port;
    pthread_cond_t port_changed;
    size_t queued_writebacks;
    size_t delivering;
    uint64_t request_counts[PAGER_COMPLETE + 1];

    struct arena arena;
    uint64_t used;       /* pages, and `in_transit` */
    uint64_t in_transit; /* credit, and buffers lent to fills */
    struct page_list queues[QUEUES];
    uint64_t queue_lengths[QUEUES];
    uint64_t state_counts[PAGE_STATES];
    uint64_t evictions;
    pthread_cond_t room_changed;
    size_t room_waiters;

    int writeback_error;
    uint64_t writeback_time;
    bool cleaned_since_writeback;
    uint64_t unpaced_pages;

    uint64_t pool_limit;
    uint64_t pool_used;
    bool pool_exhausted;
    uint64_t granted;

    pthread_mutex_t tracer_lock;
    _Atomic(pager_tracer *) tracer;
    void *tracer_context;
};

/* A handle. Its variable fields are under the object's lock. */
struct vmo {
    struct object *object;
    struct vmo *parent;
    size_t children;
    size_t users; /* the handle, children and mappings */
    bool whole;   /* the root or a reference to it, whose size is the object's */

    /*
     * It shows `pages` pages of `target`, which is the root or a copy-on-write child,
     * from `base` on.
     */
    struct vmo *target;
    uint64_t base;
    uint64_t pages;

    /*
     * A copy-on-write child sees `visible` pages of `origin` from `origin_base` on, but for its
     * forks and zeros.
     */
    struct vmo *origin;
    uint64_t origin_base;
    uint64_t visible;
    struct page_tree forks;
    struct intervals zeros;
    LIST_ENTRY(vmo) cow_child_link;

    struct packet *farewell; /* kept for NO_CLONES, so that closing cannot fail */
};

enum zero_state {
    ZERO_DIRTY = 1,
    ZERO_AWAITING_CLEAN,
};

struct object {
    struct vmo root;
    struct pager *pager;
    uint64_t key;
    unsigned options;

    /* Under the pager's lock. */
    LIST_ENTRY(object) link;
    size_t references;

    /* Under the pager's lock: its requests (request.c, port.c). */
    struct {
        LIST_HEAD(, request) requests; /* changed under both locks */
        size_t delivering;
        bool complete_due;
        bool complete;           /* no further request may be raised */
        struct packet *farewell; /* kept for COMPLETE */
    } delivery;

    /* Guards all that follows. */
    pthread_mutex_t lock;
    atomic_uint contenders;
    uint64_t pages; /* the size */
    uint64_t stream_size;
    bool detached;
    atomic_bool modified;
    bool written_past_end; /* vmo_write may have left bytes past the stream size */

    LIST_HEAD(, fill) fills;
    LIST_HEAD(, vmo) cow_children;

    void (*recall)(void *, uint64_t, uint64_t, uint64_t); /* set once pages have been lent */
    void *recall_context;
    LIST_HEAD(, mapping) mappings;
    size_t writers; /* writable mappings of both kinds */

    /* Calls that must not overlap, though they drop the lock (stream.c, reserve.c). */
    struct {
        pthread_cond_t changed; /* for `stream_writers`, `resizing` and `reserving` */
        bool resizing;
        bool reserving;
        size_t stream_writers;
    } turns;

    /* What each slot has (page.c). */
    struct {
        struct page_tree tree;
        struct dirty_tree dirty;
        struct page *finger; /* the page last found */
        uint64_t resident_pages;
        uint64_t dirty_pages;
        uint64_t pins;
        struct intervals zeros;   /* an enum zero_state */
        struct intervals markers; /* holes that the user pager has supplied */
    } slots;

    /* How each slot pays for being dirtied (charge.c, reserve.c). */
    struct {
        struct intervals modes;        /* an enum vmo_dirty_mode */
        struct intervals reservations; /* see reservation_at */
    } charges;

    /* The memfd (memfd.c). */
    struct {
        int memfd;      /* or -1 */
        int error;      /* a dirty page was lost */
        bool residue;   /* see I7 */
        uint64_t drops; /* counts punches */
    } shared;

    /* Pages that stay resident and writable (untrapped.c). */
    struct {
        size_t count; /* vmo_untrapped_begin calls not yet ended */
        size_t writers;
        uint64_t pages;
        uint64_t ready;           /* every page before it is untrapped */
        struct intervals scanned; /* covers the untrapped pages */
        bool unloaded;            /* the last reload failed to bring back what was discarded */
    } untrapped;

    /* Pages that may change with no trap (stores.c, client_io.c, client_pins.c). */
    struct {
        struct page_list suspects[2]; /* by `checked` */
        uint64_t fresh;               /* the length of the first */
        uint64_t unasked;     /* times that a later horizon was wanted, since the last look */
        bool checks_outdated; /* every `checked` suspect is due to be fresh again */
        bool stores_lost;     /* perhaps, and no sync has said so yet */
        bool
            evicted_in_doubt; /* a page was, before its clients could be asked; see `stores_lost` */
        bool client_pins;     /* a process that can store to it had some, when last asked */
        bool client_pins_left;    /* some may have outlasted their mapping */
        bool client_pins_lost;    /* some may lie on pages that were not kept */
        uint64_t client_pins_cut; /* the end of the first such page that a shrink took, or 0 */
    } doubts;
};

static inline uint64_t to_bytes(uint64_t pages)
{
    return pages * PAGER_PAGE_SIZE;
}

static inline uint64_t pages_down(uint64_t bytes)
{
    return bytes / PAGER_PAGE_SIZE;
}

static inline uint64_t pages_up(uint64_t bytes)
{
    return divide_up(bytes, PAGER_PAGE_SIZE);
}

/* The first page that lies wholly past the stream size. */
static inline uint64_t stream_end(const struct object *object)
{
    return pages_up(object->stream_size);
}

static inline bool is_shared(const struct object *object)
{
    return object->shared.memfd >= 0;
}

/* As of the last cache_tick. */
static inline unsigned current_epoch(struct pager *pager)
{
    return atomic_load_explicit(&pager->epoch, memory_order_relaxed);
}

static inline void object_lock(struct object *object)
{
    if (pthread_mutex_trylock(&object->lock) == 0)
        return;
    object->contenders++;
    pthread_mutex_lock(&object->lock);
    object->contenders--;
}

static inline void object_unlock(struct object *object)
{
    pthread_mutex_unlock(&object->lock);
}

static inline void pager_lock(struct pager *pager)
{
    pthread_mutex_lock(&pager->lock);
}

static inline void pager_unlock(struct pager *pager)
{
    pthread_mutex_unlock(&pager->lock);
}

#endif
