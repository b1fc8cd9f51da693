/*
 * One thread's use of an object: getting pages into the state that it needs (access.c), by asking
 * the user pager and waiting (request.c).
 *
 * The work is done in steps, each called with the object's lock. A step returns how much it has
 * done, and then it has held the lock throughout; or an error; or 0, and then it has dropped the
 * lock to wait, so the caller must check again all that it knew.
 */
#ifndef PAGER_CORE_ACCESS_H
#define PAGER_CORE_ACCESS_H

#include "pager/base/state.h"

/* A request that an access waits on. Accesses that share one each hold a copy. */
struct request {
    LIST_ENTRY(request) by_pager;
    LIST_ENTRY(request) by_object;
    bool linked;
    enum pager_command command;
    uint64_t first;
    uint64_t end;
    uint64_t answered[PAGER_BATCH_PAGES / 64];
    bool retired;  /* no answer is to be expected: ask again */
    bool pooled;   /* room in the pool would answer it */
    uint64_t need; /* the page whose answer ends the wait */
    int error;
    pthread_cond_t changed;
};

struct access {
    struct object *object;
    struct request request;
    uint64_t credit;
    bool paced; /* it has been slowed for the run that it is about to dirty */

    /* Pages that the caller will overwrite whole, before it drops the lock. They need no READ. */
    uint64_t whole_first;
    uint64_t whole_end;

    bool ahead;              /* it dirties pages on a guess */
    bool wants_earmarks;     /* OP_DIRTY must hand it charges, and leave the pages alone */
    uint64_t earmarks_first; /* where it may have been handed some */
    uint64_t earmarks_end;
};

static inline bool overwrites_whole(const struct access *access, uint64_t index)
{
    return index >= access->whole_first && index < access->whole_end;
}

/* These take and drop the object's lock. */
void access_begin(struct access *access, struct object *object);
void access_end(struct access *access);

/* Gives back the credit and drops the lock, in order to wait (I8). */
void access_unlock(struct access *access);

/* Waits for the object's `turn`. */
void access_await_turn(struct access *access);

/* ---- Steps. They count pages, from `first`. ---- */

/* Gets credit for at most `count` pages. */
int64_t access_credit(struct access *access, uint64_t count);

/* Makes slots readable: anything but absent. */
int64_t access_load(struct access *access, uint64_t first, uint64_t end);

/* Makes slots pages, with no change of state. */
int64_t access_make_resident(struct access *access, uint64_t first, uint64_t end);

/* Makes slots Dirty pages. */
int64_t access_make_dirty(struct access *access, uint64_t first, uint64_t end);

/* Gets credit for the slots of a range that have no page. It counts all slots that this covers. */
int64_t access_credit_slots(struct access *access, uint64_t first, uint64_t end);

/* ---- Steps that count bytes, from `offset`. A NULL source is zeros. ---- */

int64_t access_read(struct access *access, void *to, uint64_t offset, uint64_t length);
int64_t access_write(struct access *access, const void *from, uint64_t offset, uint64_t length);

/* Makes the pages for access_store Dirty. The two together are access_write. */
int64_t access_prepare_store(struct access *access, uint64_t offset, uint64_t length);
int access_store(struct access *access, const void *from, uint64_t offset, uint64_t length);

/* Uses credit to make Dirty pages of slots that are not absent. On failure it keeps no charge. */
int access_dirty_slots(struct access *access, uint64_t first, uint64_t end, enum charge charge);

/* ---- Requests. All need the object's lock. ---- */

/* Raises or shares a request, and waits until `first` is answered. Returns 0 or an error. */
int request_ask(struct access *access, enum pager_command command, uint64_t first, uint64_t end);

/* Withdraws the access's request, if it has one. */
void request_leave(struct access *access);

void requests_answer(struct object *object, enum pager_command command, uint64_t first,
                     uint64_t end);
void requests_fail(struct object *object, uint64_t first, uint64_t end, int error);

/* Makes every access whose request touches the range look again. */
void requests_retire(struct object *object, uint64_t first, uint64_t end);
void requests_retire_reads(struct object *object, uint64_t first, uint64_t end);

/* The same for all that the pool could answer. It needs the pager's lock instead. */
void requests_retire_pooled(struct pager *pager);

/* Whether OP_DIRTY should hand a waiter a charge for the slot, rather than dirty it. */
bool requests_want_earmark(struct object *object, uint64_t index, bool absent);

#endif
