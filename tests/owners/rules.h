/*
 * The oracle: docs/transactions.md as functions of the world. It makes no system call.
 *
 * Each expect_ function says which results the manual allows, and changes nothing. Each after_
 * function brings the world up to date with a result that came.
 */
#ifndef TESTS_OWNERS_RULES_H
#define TESTS_OWNERS_RULES_H

#include "tests/owners/world.h"

/* A set of results. */
#define GIVES_OK 0x01U
#define GIVES_EBUSY 0x02U
#define GIVES_EIO 0x04U
#define GIVES_EDEADLK 0x08U
#define GIVES_EINVAL 0x10U
#define GIVES_EBADF 0x20U

enum standing {
    STRANGER,
    OWNER, /* or there is none */
    KIN,   /* tied to the owner in a way that the daemon need not see: it may count as either */
};

enum standing standing_of(const struct handle *handle);

/* Everyone who has, or had, any tie to the transaction's opens. */
unsigned kin_of(const struct file *file);

/* The process that counts as the owner of page-cache stores beyond doubt, as a set. */
unsigned sure_locker_of(const struct file *file);

/* Whether the transaction has changes for certain. */
bool differs(const struct file *file);

uint32_t next_stamp(const struct file *file);

/* ---- Changes. Stamp 0 is a hole. ---- */

/* On a file without the flag: whether a transaction has ended under the handle's open. */
bool is_cut_off(const struct handle *handle);

/* For write, truncation, punching and a direct store, which waits where the others give EBUSY. */
unsigned expect_change(const struct handle *handle);
void after_write(const struct handle *handle, struct span span, uint32_t stamp);
void after_direct_store(const struct handle *handle, struct span span, uint32_t stamp);
void after_refused_write(const struct handle *handle, struct span span);
void after_truncate(const struct handle *handle, unsigned size);
void after_cached_store(const struct handle *handle, struct span span, uint32_t stamp);
void after_lock_change(struct file *file);

/* ---- Beginning and ending ---- */

/* GIVES_EBUSY stands for waiting too. */
unsigned expect_begin(const struct handle *handle);
void after_asking_to_begin(const struct handle *handle);
void after_begin(const struct handle *handle);

enum commit {
    BY_SYNC,
    BY_PARTIAL_SYNC, /* of a range: a whole commit, but of an ordinary file only that range */
    BY_CALL,         /* pagerfs_commit */
};

/* 0 if no result would tell what happened. */
unsigned expect_commit(const struct handle *handle, enum commit how);
void after_commit(const struct handle *handle, enum commit how);
void after_failed_commit(const struct handle *handle);
void after_ranged_commit(struct file *file, unsigned pages);

unsigned expect_discard(const struct handle *handle);
void after_discard(const struct handle *handle, int result);
void after_ranged_discard(const struct handle *handle, unsigned pages);

/* How changes come to be undone. */
struct undoing {
    unsigned askers;              /* who requested it, if anyone did */
    const struct open *asking;    /* and through which open */
    bool was_locked;              /* their writer held the file's lock */
    unsigned undoers;             /* who asked, or ended */
    const struct process *closer; /* whose close it was, if that process lives on */
    bool owner_stays;
};

void undo(struct file *file, struct undoing how);

/* Whether a power cut may leave this. */
bool may_survive(const struct file *file, const struct image *found);

#endif
