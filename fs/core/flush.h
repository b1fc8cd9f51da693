/*
 * The flusher: which files have changes to write back, and the thread that does so on a timer,
 * under pressure and after a close. Only the worker's lock is taken under its own. A pass over the
 * list holds `pass`, and takes each content's `writeback` lock in turn.
 */
#ifndef FS_CORE_FLUSH_H
#define FS_CORE_FLUSH_H

#include "fs/core/inode.h"
#include "util/worker.h"

struct flusher {
    pthread_mutex_t pass;
    int last_error; /* under `pass` */

    atomic_uint on_mapped; /* writebacks of directly mapped files that are under way */

    pthread_mutex_t closing; /* held from taking a file off `closed` until it is written back */

    pthread_mutex_t lock;
    TAILQ_HEAD(, content) dirty;   /* oldest first; each holds a reference to its inode */
    TAILQ_HEAD(, content) pressed; /* those of them that are wanted now */
    size_t count;
    size_t kept; /* how many of them a pass had to list again: another would gain nothing */
    uint64_t listings;
    uint64_t deadline;            /* of the next timed flush, or 0 */
    TAILQ_HEAD(, content) closed; /* oldest first; each holds a reference of its own */
    uint64_t closed_deadline;     /* when the thread next sees to them, or 0 */

    struct worker worker; /* the rest is its job's own */
    uint64_t not_before;  /* after an error, pressure waits until then, so retries do not spin */
    bool gave_up;         /* the journal has failed */
};

void flusher_init(struct flusher *flusher);
int flusher_start(struct fs *fs);
void flusher_stop(struct flusher *flusher);

/*
 * Names the file whose pages this thread is taking from the kernel's cache; NULL when it has done.
 * An munmap may be waiting for them with its address space locked, and the writeback of a directly
 * mapped file waits for that. So such a thread leaves those files to the flusher, and does not rely
 * on the flusher while that is busy with one.
 */
void flush_note_taking(struct content *content);

/* Sees to a commit within the flush interval. */
void flush_soon(struct fs *fs);

/* Sees to a writeback and a commit within the flush interval. */
void flush_list(struct content *content);

/*
 * Asks for a writeback now, or for a transaction's pages to be swapped. It does not wait, except
 * on a `manual` volume, where there is no other thread to do it.
 */
void flush_press(struct content *content);

/*
 * Notes that a range is written. What is written in sequence is seldom written again soon, so every
 * few MiB of that are pressed, and the disk works while the writer goes on.
 */
void flush_behind(struct content *content, uint64_t offset, uint64_t length);

/* Notes that a writer has closed the file, and has it written back shortly. It does not wait. */
void flush_on_close(struct content *content);

/*
 * Puts in the journal the data of every file that was closed before the call, transactions aside.
 * Whatever is asked for a commit calls this first, with no lock held.
 */
int flush_closed(struct fs *fs);

void flush_unlist(struct content *content);

/* Puts every change in the journal, except those of transactions. It does not commit. */
int flush_all(struct fs *fs);

/*
 * Puts an inode's dirty pages in the journal, so that they are durable no later than the next
 * update. Does nothing for a transactional file. The caller holds no lock.
 */
int flush_before_rename(struct inode *inode);

/* Counts, for the statistics, a flush that began at `start`. */
void flush_count(struct fs *fs, uint64_t start);

#endif
