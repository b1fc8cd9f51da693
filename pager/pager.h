/*
 * The kernel half of Zircon's pager protocol, as a library.
 *
 * A VMO is a sparse array of pages whose contents come from a *user pager*: the caller. Accesses
 * raise requests (READ, DIRTY, ...), and the user pager answers with the calls below.
 *
 * Errors are negative errno values, and stand for Zircon's like this:
 *   EINVAL INVALID_ARGS   ERANGE OUT_OF_RANGE   ENOENT NOT_FOUND         EBADFD  BAD_STATE
 *   EPERM  UNAVAILABLE    ENOSPC NO_SPACE       EIO    IO                EBADMSG IO_DATA_INTEGRITY
 *   ENOMEM NO_MEMORY      EOPNOTSUPP NOT_SUPPORTED                       ENOBUFS BUFFER_TOO_SMALL
 *
 * Locking: every call is thread-safe. No lock of the library is held while the request handler
 * runs, so the handler may make any call. Calls marked "may wait" raise requests, or wait for a
 * writeback to free memory: make them with no lock that the handler or the flusher needs. No other
 * call waits for the user pager. Nothing here is durable: that is the user pager's job.
 */
#ifndef PAGERFS_PAGER_H
#define PAGERFS_PAGER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

#define PAGER_PAGE_SIZE UINT64_C(4096)
#define PAGER_MAX_SIZE (UINT64_C(1) << 63) /* of a VMO */
#define PAGER_BATCH_PAGES 256              /* the most that one READ, DIRTY or fill spans */
#define PAGER_MIN_CACHE (16 * PAGER_PAGE_SIZE)

struct pager;
struct vmo;

/* ---- Pagers and their requests ---- */

enum pager_command {
    PAGER_READ,       /* supply the range, or fail it */
    PAGER_DIRTY,      /* reserve space and call vmo_op_dirty, or fail it */
    PAGER_DIRTY_MODE, /* call vmo_set_dirty_mode, or fail it */
    PAGER_WRITEBACK,  /* advice: memory is short, and this range has been dirty longest */
    PAGER_NO_CLONES,  /* the last child has gone; recount before acting on it */
    PAGER_COMPLETE,   /* the last request for this VMO */
};

struct pager_request {
    enum pager_command command;
    uint64_t key; /* as given to vmo_create */
    uint64_t offset;
    uint64_t length;
};

struct pager_config {
    uint64_t cache_size; /* bytes: bounds the pages of all VMOs together */
    void *context;

    /*
     * Serves a request on the thread that raised it. It may answer at once or later, from any
     * thread. It must not wait when given WRITEBACK. If NULL, requests queue for pager_wait.
     */
    void (*handler)(void *context, const struct pager_request *request);

    /*
     * Optional. Gives back `pages` of the charges that vmo_op_dirty reported: each is returned
     * exactly once, when that version of its page is cleaned or dropped. It may be called with
     * locks of the library held, so it must neither wait nor call the library.
     */
    void (*release)(void *context, uint64_t pages);

    /* Optional. Monotonic nanoseconds, by which pages age. The same rules hold as for `release`. */
    uint64_t (*clock)(void *context);

    /*
     * Optional. Past this many bytes of Clean DONT_NEED pages, new pages take their memory even
     * while the cache has room: memory that is reused is many times faster to fill than fresh.
     */
    uint64_t recycle_size;
};

/* Returns -EINVAL for a cache under PAGER_MIN_CACHE. Memory is taken as pages come into use. */
int pager_create(const struct pager_config *config, struct pager **result);

/*
 * Fails every waiter and drops all pages. VMOs that are still open stay valid until closed. No
 * callback runs once it has returned, so the handler must not call it.
 */
void pager_destroy(struct pager *pager);

/*
 * Takes the next queued request. A negative timeout waits for ever. Returns 0 or -ETIMEDOUT, or
 * -EBADFD if the pager is destroyed during the wait.
 */
int pager_wait(struct pager *pager, int timeout_ms, struct pager_request *request);

/*
 * Sets how many POOLED pages may be dirtied with no request, and wakes the writers that now fit.
 * Once a write has met the limit, every write raises DIRTY until this is called again.
 */
void pager_set_dirty_limit(struct pager *pager, uint64_t pages);

/* Lowers the limit to the charges that the pool now holds, in one step, and returns it. */
uint64_t pager_trim_dirty_limit(struct pager *pager);

/* Says that the system is short of memory: frees what is idle, and raises WRITEBACK. */
void pager_relieve_pressure(struct pager *pager);

/*
 * Says that writeback cannot succeed for now (a negative errno), or can again (0). While it cannot,
 * an access that would wait for dirty pages to be cleaned fails with that error.
 */
void pager_set_writeback_error(struct pager *pager, int error);

struct pager_stats {
    uint64_t cache_pages;
    uint64_t clean_pages;
    uint64_t dirty_pages;
    uint64_t awaiting_clean_pages;
    uint64_t pool_limit;
    uint64_t pool_used;
    uint64_t granted; /* charges made by vmo_op_dirty and not yet released */
    uint64_t evictions;
    uint64_t requests[PAGER_COMPLETE + 1];
};

void pager_get_stats(struct pager *pager, struct pager_stats *stats);

/* ---- Tracing ---- */

struct pager_event {
    const char *name; /* static: "READ", "DIRTY", "SUPPLY", "OP_DIRTY", "WRITEBACK_BEGIN", ... */
    bool is_request;
    uint64_t key;
    uint64_t offset;
    uint64_t length;
    int status;
};

/* Called for each request and reply, perhaps under locks: it must not wait or call the library. */
typedef void pager_tracer(void *context, const struct pager_event *event);

/* NULL turns tracing off; the old tracer is not running once this returns. */
void pager_set_tracer(struct pager *pager, pager_tracer *tracer, void *context);

/* ---- VMOs ---- */

enum vmo_option {
    VMO_RESIZABLE = 1 << 0,
    VMO_TRAP_DIRTY = 1 << 1,
    VMO_UNBOUNDED = 1 << 2, /* as large as PAGER_MAX_SIZE: only its stream size moves */
};

/* `size` is the stream size; rounded up to a page, it is the size too, unless UNBOUNDED. */
int vmo_create(struct pager *pager, unsigned options, uint64_t key, uint64_t size,
               struct vmo **vmo);

enum vmo_child_kind {
    VMO_CHILD_CLONE,     /* copy-on-write */
    VMO_CHILD_SLICE,     /* a window on the parent's own pages */
    VMO_CHILD_REFERENCE, /* the whole parent, stream size included; offset and size must be 0 */
};

int vmo_create_child(struct vmo *parent, enum vmo_child_kind kind, uint64_t offset, uint64_t size,
                     struct vmo **result);
size_t vmo_child_count(struct vmo *vmo);

/*
 * Ends paging, and raises COMPLETE. Dirty pages stay, and can still be written back. If the handler
 * is serving this VMO on some thread, COMPLETE follows there, perhaps after this has returned.
 */
void vmo_detach(struct vmo *vmo);

/* Drops the caller's handle. A VMO lives on while it has children, and detaches when it goes. */
void vmo_close(struct vmo *vmo);

/* ---- Access. All of these may wait. ---- */

int vmo_read(struct vmo *vmo, void *buffer, uint64_t offset, size_t length);
int vmo_write(struct vmo *vmo, const void *buffer, uint64_t offset, size_t length);
int vmo_commit(struct vmo *vmo, uint64_t offset, uint64_t length);
int vmo_set_size(struct vmo *vmo, uint64_t size);

/* Whole pages are freed, with no request, unless pinned or untrapped. The rest is a write. */
int vmo_zero(struct vmo *vmo, uint64_t offset, uint64_t length);

/*
 * Streams stop at the stream size and return the bytes moved. A write raises the size in the same
 * step that stores the bytes, so a size read after WRITEBACK_BEGIN covers all that it marked.
 */
ssize_t vmo_stream_read(struct vmo *vmo, void *buffer, uint64_t offset, size_t length);
ssize_t vmo_stream_write(struct vmo *vmo, const void *buffer, uint64_t offset, size_t length);
ssize_t vmo_stream_append(struct vmo *vmo, const void *buffer, size_t length, uint64_t *offset);

/* Waits for stream writes under way, and to zero the part of a page past the smaller size. */
int vmo_set_stream_size(struct vmo *vmo, uint64_t size);

/*
 * Keeps pages resident, and dirty if `for_write`, until vmo_unpin is given the same arguments.
 * Pinned pages and the pages of clones may take 7/8 of the cache: past that, -ENOMEM.
 */
int vmo_pin(struct vmo *vmo, uint64_t offset, uint64_t length, bool for_write);
void vmo_unpin(struct vmo *vmo, uint64_t offset, uint64_t length, bool for_write);

enum vmo_hint {
    VMO_DONT_NEED, /* never waits */
    VMO_ALWAYS_NEED,
    VMO_PREFETCH,
};

int vmo_hint(struct vmo *vmo, enum vmo_hint hint, uint64_t offset, uint64_t length);

/* ---- The user pager's replies. Ranges are page-aligned. ---- */

/*
 * Fills absent slots from `data`, or with zero markers if it is NULL. Bytes past the stream size
 * must be zeros. May wait, for memory.
 */
int vmo_supply(struct vmo *vmo, uint64_t offset, uint64_t length, const void *data);

/*
 * A supply in two steps, which needs no copy and cannot be stale.
 *
 * vmo_fill_begin lends a page-aligned buffer for each absent slot of the range, and NULL for the
 * others. It may wait for memory, and may shorten the range, to no less than a page. The caller
 * then reads its store into the buffers, and sets `zero[i]` for a hole or `skip[i]` for a page that
 * it could not read. vmo_fill_end installs only the slots that stayed absent and were not discarded
 * in between. A request that still needs one of the others, and was not failed, is raised again.
 */
struct vmo_fill {
    uint64_t offset;
    size_t count;
    void *pages[PAGER_BATCH_PAGES];
    bool zero[PAGER_BATCH_PAGES];
    bool skip[PAGER_BATCH_PAGES];
};

int vmo_fill_begin(struct vmo *vmo, uint64_t offset, uint64_t length, struct vmo_fill **result);
void vmo_fill_end(struct vmo *vmo, struct vmo_fill *fill);

/*
 * OP_DIRTY. `charged` receives the number of pages that became Dirty, or were granted to a waiter
 * that needs no READ, even after an error: the caller keeps that much of its reservation until
 * `release` gives it back. May wait, for memory.
 */
int vmo_op_dirty(struct vmo *vmo, uint64_t offset, uint64_t length, uint64_t *charged);

/* OP_FAIL. `error` is -EIO, -EBADMSG, -EBADFD, -ENOSPC or -ENOBUFS. */
int vmo_op_fail(struct vmo *vmo, uint64_t offset, uint64_t length, int error);

enum vmo_dirty_mode {
    VMO_POOLED = 1,
    VMO_UNPOOLED,
};

/* Costs the same for any length, so a whole VMO's mode can be set when it is created. */
int vmo_set_dirty_mode(struct vmo *vmo, uint64_t offset, uint64_t length, enum vmo_dirty_mode mode);

/* ---- Writeback ---- */

struct vmo_range {
    uint64_t offset;
    uint64_t length;
    bool is_zero;
};

/*
 * Lists dirty ranges, at a cost that depends on them and not on the clean pages between. `avail`
 * may be NULL, which lets the search stop once `ranges` is full.
 */
int vmo_query_dirty(struct vmo *vmo, uint64_t offset, uint64_t length, struct vmo_range *ranges,
                    size_t capacity, size_t *actual, size_t *avail);

/*
 * Settles what mappings have done to a range; call it before a query. It finds the stores that
 * were not trapped, and cleans pages that were granted ahead and never changed. `sync` asks for
 * the thorough search that an acknowledged sync needs. Free for a VMO that was never mapped.
 */
int vmo_collect_stores(struct vmo *vmo, uint64_t offset, uint64_t length, bool sync);

int vmo_writeback_begin(struct vmo *vmo, uint64_t offset, uint64_t length, bool is_zero);

/* Copies pages out, with no request and no effect on their age. -ENOENT if one is absent. */
int vmo_writeback_copy(struct vmo *vmo, void *buffer, uint64_t offset, size_t length);

int vmo_writeback_end(struct vmo *vmo, uint64_t offset, uint64_t length);

/* ---- Changes that the backing store already has. They raise nothing and dirty nothing. ---- */

/* Makes every slot of a page-aligned range absent, dirty or not, in every mapping too. */
int vmo_discard(struct vmo *vmo, uint64_t offset, uint64_t length);

/* Marks every slot of a page-aligned range clean, and keeps its bytes. */
int vmo_forget_writes(struct vmo *vmo, uint64_t offset, uint64_t length);

/*
 * Sets the stream size. Slots past the smaller size become absent, and the rest of its last page
 * is zeroed where it is resident, in whatever state it has. Fills in flight there are dropped.
 */
int vmo_adopt_stream_size(struct vmo *vmo, uint64_t size);

/* ---- State ---- */

uint64_t vmo_size(struct vmo *vmo);
uint64_t vmo_stream_size(struct vmo *vmo);

struct vmo_stats {
    bool modified;
    uint64_t resident_pages;
    uint64_t dirty_pages; /* Dirty and AwaitingClean */
};

int vmo_query_stats(struct vmo *vmo, bool reset, struct vmo_stats *stats);

/* Reads and resets `modified` alone, and never waits. */
bool vmo_take_modified(struct vmo *vmo);

enum vmo_slot_state {
    VMO_SLOT_ABSENT,
    VMO_SLOT_MARKER,
    VMO_SLOT_CLEAN,
    VMO_SLOT_DIRTY,
    VMO_SLOT_AWAITING_CLEAN,
    VMO_SLOT_ZERO, /* in a dirty zero interval */
};

/* The state of the slot at `offset`, and in `length` the bytes from there that share it. */
enum vmo_slot_state vmo_slot_state(struct vmo *vmo, uint64_t offset, uint64_t *length);

#ifdef __cplusplus
}
#endif

#endif
