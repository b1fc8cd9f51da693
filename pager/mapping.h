/*
 * Mapping a VMO's own pages into other processes.
 *
 * A *shared* VMO keeps its pages in a memfd whose size follows the stream size, so the kernel
 * itself gives SIGBUS past the end, and stops once the VMO has grown. The memfd can be mapped in
 * two ways, and in both at once:
 *
 *   trapped    through an address space. A userfaultfd reports each first touch and first store,
 *              which raise READ and DIRTY. Pages come and go under the mapping.
 *   untrapped  by anyone who holds the memfd. The whole VMO stays resident, and
 *              vmo_collect_stores finds stores by their fingerprints.
 *
 * Every call takes a root VMO or a reference to one, and is thread-safe. "May wait" means what it
 * does in pager.h. While a VMO is mapped for writing, call vmo_collect_stores at each periodic
 * flush even if nothing is known to be dirty, and copy pages out with vmo_writeback_copy.
 */
#ifndef PAGERFS_MAPPING_H
#define PAGERFS_MAPPING_H

#include "pager.h"

#ifdef __cplusplus
extern "C" {
#endif

/* ---- The memfd ---- */

/* Moves the pages to a memfd, in whatever states they have. Does nothing if they are there. */
int vmo_share(struct vmo *vmo);

/*
 * Moves them back, and empties the memfd, so that a stray mapping gets SIGBUS. Returns -EBUSY while
 * the VMO is mapped in an address space or untrapped. It may find stores, and so dirty pages.
 */
int vmo_unshare(struct vmo *vmo);

/*
 * Returns a new close-on-exec descriptor of the memfd, or -EBADFD if the VMO is not shared. The
 * memfd's mode keeps a read-only one from being reopened for writing by another user.
 */
int vmo_open_memfd(struct vmo *vmo, bool writable);

/* 1 while a descriptor from vmo_open_memfd, or a mapping of one, exists in any process; else 0. */
int vmo_memfd_in_use(struct vmo *vmo);

/*
 * Write-protects a page-aligned range in every trapped mapping, all before it returns. While no
 * fault is served, the pages then hold still.
 */
void vmo_protect(struct vmo *vmo, uint64_t offset, uint64_t length);

/* ---- Reservations ---- */

/*
 * Takes a charge for each page of a range (rounded outward), from the pool or by DIRTY requests, so
 * that no write or store there is refused. It loads nothing, and the range may exceed the cache.
 * With `keep`, the charge covers every later version of its page, which is sound only if writing a
 * page back frees its old version; without, the next version alone. What is left is released when
 * the VMO's last writable mapping ends. A failure takes nothing. May wait.
 */
int vmo_reserve(struct vmo *vmo, uint64_t offset, uint64_t length, bool keep);

/* ---- Untrapped mappings ---- */

/*
 * Shares and loads the whole VMO, and keeps it resident until vmo_untrapped_end is given the same
 * arguments. Calls nest. While anyone may store to it, trapped or not, it is also reserved whole.
 * Returns -EFBIG if it does not fit (pages that cannot be evicted may take 7/8 of the cache), or
 * the error of a refused READ or DIRTY. From then on, growth that does not fit is
 * -ENOSPC. May wait.
 */
int vmo_untrapped_begin(struct vmo *vmo, bool writable);

/* Call it once the mappings are gone. It looks for stores one last time, and may dirty pages. */
void vmo_untrapped_end(struct vmo *vmo, bool writable);

/*
 * vmo_adopt_stream_size and vmo_discard cannot wait, so an untrapped VMO needs these two around
 * them. Both may wait, and do nothing for any other VMO. The first makes room for a larger stream
 * size, or returns -ENOSPC. The second loads what was discarded: until then mappings see the old
 * bytes, and their stores to those pages are lost. So if it fails, vmo_collect_stores answers a
 * sync with -EIO until it has succeeded, and once more after that.
 */
int vmo_untrapped_prepare(struct vmo *vmo, uint64_t size);
int vmo_untrapped_reload(struct vmo *vmo);

/* ---- Trapped mappings ---- */

/* Calls on one address space take turns with its faults, so the handler must not make them. */
struct address_space;

/*
 * Starts a thread that serves one process's userfaultfd, so the request handler runs there too. It
 * takes over `uffd`, even on failure, and returns -EINVAL if that is not a userfaultfd. The client
 * has done UFFDIO_API, with MISSING_SHMEM, MINOR_SHMEM, WP_HUGETLBFS_SHMEM and POISON and no
 * events. Nothing that the client does, or fails to do, is trusted. Pages are trapped one by one,
 * so it returns -EOPNOTSUPP on a machine whose own pages are larger than PAGER_PAGE_SIZE.
 */
int address_space_create(int uffd, struct address_space **result);

/* Unmaps everything, and stops the thread. May wait, for the fault that is being served. */
void address_space_destroy(struct address_space *space);

/*
 * Returns how many bytes the client has pinned for a long time, anywhere: VmPin, in its /proc
 * status. It runs on any thread, with a VMO locked, and must not call the pager.
 */
typedef uint64_t pin_probe(void *context);

/*
 * A store through such a pin is never trapped. With a probe, the pages that may be pinned stay
 * resident and every vmo_collect_stores compares them. If they do not fit the cache, or are
 * discarded, a sync gets -EIO until the pins are gone, and once more. Call it before any mapping.
 */
void address_space_watch_pins(struct address_space *space, pin_probe *probe, void *context);

/* What is known of the pins that I/O takes, which VmPin leaves out. By the pager's clock. */
struct io_horizon {
    uint64_t ended;  /* every one that was taken before this time has ended */
    uint64_t likely; /* the same, but for those of which there is no sign */
};

/* What an address had when the horizon was found. `likely` leaves these pins out. */
enum io_pin {
    IO_PIN_NONE,
    IO_PIN_POSSIBLE,  /* a read is under way there, which may pin a part at a time */
    IO_PIN_IN_FLIGHT, /* one that does pin */
    IO_PIN_LASTING,
};

/* All run on any thread, with a VMO locked, and must not call the pager. Only the last may wait. */
struct io_probe {
    /* The last that is known. With `look_again`, a later one is wanted soon. */
    struct io_horizon (*horizon)(void *context, bool look_again);
    enum io_pin (*pin_at)(void *context, uint64_t address); /* or NULL */
    void *context;

    /*
     * How many bytes of a range of addresses have lasting pins that the pin_probe may leave out.
     * If `since` is 0, the last that is known. If not, the answer has every pin that was taken
     * before that time, and none that has ended; finding that out may take a limited time. It may
     * be NULL.
     */
    uint64_t (*uncounted)(void *context, uint64_t start, uint64_t end, uint64_t since);
};

/*
 * Every sync compares each page that was writable after `ended`. One that was writable after
 * `likely`, or has a pin, is evicted last. If it must be, the next sync gets -EIO, unless the pin
 * was only possible. Without a probe, `ended` is never and `likely` is now. The probe is copied.
 * Call it before any mapping.
 */
void address_space_watch_io(struct address_space *space, const struct io_probe *probe);

#define ADDRESS_SPACE_MAX_MAPPINGS 65536

/*
 * Serves faults in a page-aligned range from a shared VMO, in place of whatever was mapped there.
 * The range may reach past the stream size. The client has made a fresh mapping of the memfd and
 * has registered it: for MISSING, MINOR and WP if `writable` (MAP_SHARED, whatever its protection
 * is for now), or else for MISSING and MINOR (MAP_PRIVATE). A fault that came early is served now.
 * The mapping keeps the VMO alive. Returns -ENOMEM past the limit above. May wait.
 */
int address_space_map(struct address_space *space, uint64_t address, uint64_t length,
                      struct vmo *vmo, uint64_t offset, bool writable);

/* Decides on each trapped store to a mapping, on the thread that serves the faults. */
struct store_gate {
    /*
     * Returns 0 to admit it; `leave` follows once it has been served. With -EAGAIN the thread that
     * stored goes on waiting, others are served, and it is asked about again within milliseconds.
     * Any other error refuses the store. It may wait.
     */
    int (*enter)(void *context, void *tag);
    void (*leave)(void *context, void *tag);
    void *context;
    void *tag;
};

/* address_space_map with a gate, which is copied. It is not called once its range is unmapped. */
int address_space_map_gated(struct address_space *space, uint64_t address, uint64_t length,
                            struct vmo *vmo, uint64_t offset, bool writable,
                            const struct store_gate *gate);

/*
 * Forgets any part of any mappings, before or after the client's munmap. Granted stores stay. To
 * move a mapping and keep its reservations, map the new range first. May wait.
 */
int address_space_unmap(struct address_space *space, uint64_t address, uint64_t length);

/*
 * For a client whose userfaultfd serves user mode only: makes a range (rounded outward) safe to
 * pass to system calls. Its pages are loaded, mapped, and kept from eviction until they are
 * unmapped or discarded. In a writable mapping they are also reserved, as by
 * vmo_reserve with `keep`, and left writable. Returns -EFAULT if part of it is not mapped or is
 * past the stream size, and -ENOSPC if it does not fit the cache or is refused. May wait.
 */
int address_space_hold(struct address_space *space, uint64_t address, uint64_t length);

/*
 * A refused fault poisons its page, which gives SIGBUS, or EFAULT in a system call. The poison is
 * lifted some milliseconds later if the page can then be read. This tries again now, for every page
 * that is still poisoned: call it before answering a client's sync or reservation. May wait.
 */
void address_space_heal(struct address_space *space);

struct address_space_stats {
    uint64_t mappings;
    uint64_t read_faults;
    uint64_t write_faults;
    uint64_t refusals;
};

void address_space_get_stats(struct address_space *space, struct address_space_stats *stats);

/* ---- Copies kept elsewhere ---- */

/* Drops the copies of a range. It may wait, but must not call an address space. */
typedef void vmo_recaller(void *context, uint64_t key, uint64_t offset, uint64_t length);

/*
 * Call it before reading a range into another cache. From then on, `recall` runs before a trapped
 * store can outdate the copy. Returns 1 if stores may be untrapped, which nothing can announce, and
 * otherwise 0. `context` must last as long as the VMO can be mapped.
 */
int vmo_lend(struct vmo *vmo, uint64_t offset, uint64_t length, vmo_recaller *recall,
             void *context);

/* Recalls all that was lent, if a mapping could have stored with no trap. May wait. */
void vmo_recall(struct vmo *vmo);

/* Whether a call would have to wait for another thread just now. This one never does. */
bool vmo_is_locked(struct vmo *vmo);

/* ---- State ---- */

/* Whether a client may still store to the VMO through a lasting pin. It asks them all afresh. */
bool vmo_has_client_pins(struct vmo *vmo);

struct vmo_mapping_stats {
    bool shared;
    bool pinned; /* a client that can store may have pinned pages, as vmo_collect_stores last saw */
    uint64_t trapped; /* mappings in address spaces */
    uint64_t trapped_writable;
    uint64_t untrapped; /* vmo_untrapped_begin calls not yet ended */
    uint64_t untrapped_writable;
    uint64_t reserved_pages;
};

int vmo_get_mapping_stats(struct vmo *vmo, struct vmo_mapping_stats *stats);

#ifdef __cplusplus
}
#endif

#endif
