/*
 * What the model test knows: files, their opens, and the processes that hold those. It is the plain
 * truth, which includes much that a daemon cannot see, such as who stored through the page cache.
 * rules.h says how it changes.
 *
 * A file is a row of cells, each filled with one stamp. A set of pages or of processes is a mask.
 */
#ifndef TESTS_OWNERS_WORLD_H
#define TESTS_OWNERS_WORLD_H

#include "tests/owners/cast.h"
#include "util/macros.h"

#define PAGE 4096U
#define CELL 1024U
#define PAGE_CELLS (PAGE / CELL)
#define PAGES_MAX 6U
#define CELLS_MAX (PAGES_MAX * PAGE_CELLS)
#define MAP_SIZE (PAGES_MAX * PAGE)

#define FILES 4
#define PROCESSES_MAX 5
#define HANDLES_MAX 4 /* in each process */
#define OPENS_MAX (PROCESSES_MAX * HANDLES_MAX)

/* Stamps rise. One with this bit was written in a transaction. */
#define STAMP_IN_TRANSACTION 1U

struct image {
    unsigned size;             /* in cells, as are all places and lengths */
    uint32_t cells[CELLS_MAX]; /* zeros past the size */
};

struct span {
    unsigned first;
    unsigned count;
};

enum phase {
    IDLE,
    UNOWNED,  /* a flagged file has page-cache stores, and no other change */
    IMPLICIT, /* a flagged file was changed in another way */
    BEGUN,    /* by pagerfs_begin, or START */
};

struct transaction {
    enum phase phase;
    struct open *open;     /* that began it */
    struct process *owner; /* NULL if it has ended */
    unsigned changed;      /* pages, even those that are as they were again */
    unsigned cut;          /* the least size that it has had */
    bool stored;           /* anyone has, through the page cache */
    bool is_spoiled;       /* its commit may fail, and a refused write may show */
    bool is_doomed;        /* changes were undone, and the owner is still there */
    unsigned lockers;      /* who has held the file's lock since the first store */
    bool lock_has_moved;   /* since the first store */
};

enum lock {
    UNLOCKED,
    BY_FLOCK, /* of `locking_open` */
    BY_LOCKF, /* of `locking_process` */
};

struct file {
    const char *name;
    bool is_flagged;
    bool is_dax;
    struct image now;       /* what a plain open sees */
    struct image committed; /* what a view shows, and an abort returns to */
    struct image durable;   /* as of the last sync */
    uint32_t unsynced;      /* the first stamp of the ordinary changes since then, or 0 */
    bool has_unsynced_zeros;
    unsigned unsynced_stores; /* pages, of an ordinary file */
    struct transaction transaction;
    enum lock lock;
    struct open *locking_open;
    struct process *locking_process;
    bool has_regrown;  /* by the last abort */
    bool is_unsettled; /* the kernel's cache may still have what was abandoned or refused */
};

/* The manual's causes for a commit to fail with EIO. */
#define CAUSE_UNDONE 0x1U        /* the transaction was undone under the open */
#define CAUSE_STORES 0x2U        /* page-cache stores that it could have made were undone */
#define CAUSE_LOCKED_STORES 0x4U /* the same, but their writer held the file's lock */
#define CAUSE_LOCK 0x8U          /* it may have read abandoned changes under a lock */
#define CAUSE_MAYBE_LOCKED 0x10U /* CAUSE_STORES or CAUSE_LOCKED_STORES, as the daemon saw it */

struct doubt {
    unsigned causes;    /* a commit may fail */
    bool has_lost;      /* it must: changes were in truth undone, and it did not ask */
    unsigned unexcused; /* the processes that the file's lock does not spare from that */
};

#define NO_EXCUSE (1U << PROCESSES_MAX) /* in `unexcused`: it spares nobody */

struct open {
    struct file *file; /* NULL if this place is free */
    int flags;
    struct process *opener; /* NULL if it has ended */
    pid_t opener_pid;       /* even then */
    unsigned orphans;       /* forks of the opener that a death has cut off from it */
    bool wrote;             /* in the transaction, and not through the page cache */
    unsigned stored;        /* pages of the transaction that have its page-cache stores */
    struct doubt doubt;
};

enum mapping {
    UNMAPPED,
    SHARED, /* writable, through the page cache */
    DIRECT, /* writable */
    READ_ONLY,
    PRIVATE,
};

/* A descriptor, a mapping, or one of each. */
struct handle {
    struct process *process;
    struct open *open; /* NULL if this place is free */
    int fd;            /* or -1 */
    enum mapping mapping;
    uint64_t address;
    unsigned refused; /* pages of a direct mapping, which go on giving SIGBUS for a while */
};

struct process {
    bool is_alive;
    struct actor actor;
    unsigned ancestors; /* that are alive, up to the first that is not */
    struct handle handles[HANDLES_MAX];
    struct part {
        bool wrote; /* these two are as in an open */
        unsigned stored;
        bool stored_directly;
        bool has_begun;   /* it has called begin, at some time */
        bool takes_turns; /* and it has had the file open ever since */
    } parts[FILES];
};

extern struct world {
    struct file files[FILES];
    struct open opens[OPENS_MAX];
    struct process processes[PROCESSES_MAX];
    uint32_t stamp; /* the last one used */
} world;

#define FOR_EACH_IN(name, array)                                                                   \
    for (typeof (&(array)[0])(name) = (array); (name) < (array) + ARRAY_COUNT(array); (name)++)

unsigned bit_of_file(const struct file *file);
unsigned bit_of_process(const struct process *process); /* 0 for NULL */
struct part *part_of(struct process *process, const struct file *file);
unsigned pages_of(struct span span);

bool can_read(const struct open *open);
bool can_write(const struct open *open);
bool can_store(const struct open *open); /* through the page cache */

bool has_mapping(const struct process *process, const struct file *file, enum mapping mapping);
bool has_descriptor(const struct process *process, const struct file *file); /* that can write */

/* Sets of processes. */
unsigned holders_of(const struct open *open);
unsigned storers_of(const struct file *file); /* who has an open that can store */
unsigned lockers_of(const struct file *file);

bool images_equal(const struct image *a, const struct image *b);
void image_resize(struct image *image, unsigned size);
void image_fill(struct image *image, struct span span, uint32_t stamp);      /* within its size */
void image_copy(struct image *to, const struct image *from, unsigned pages); /* likewise */
void file_restart(struct file *file, const struct image *image); /* as a new mount has it */
void file_trace(const struct file *file);
void image_trace(const char *label, const struct image *image);

#endif
