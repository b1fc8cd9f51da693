/*
 * Charges: the user pager's promise that one version of one page can be written back. They come
 * from the pool or from OP_DIRTY (charge.c), and may be set aside for a slot ahead of time
 * (reserve.c). All calls but the first need the object's lock.
 */
#ifndef PAGER_CORE_CHARGE_H
#define PAGER_CORE_CHARGE_H

#include "pager/core/access.h"

/* Why a slot of `reservations` holds a charge. */
enum purpose {
    PURPOSE_NONE,
    PURPOSE_EARMARK, /* granted to a waiting access, which drops it if it does not use it */
    PURPOSE_PENDING, /* for a reservation that is not yet complete */
    PURPOSE_ONCE,
    PURPOSE_KEEP, /* stays where it is, and covers every version */
};

struct reservation {
    enum purpose purpose;
    enum charge charge;
    uint64_t end;
};

struct payment {
    enum charge charge;
    bool reserved; /* it used a reservation up */
};

void charge_release(struct pager *pager, enum charge charge, uint64_t count);

/*
 * A step: takes a charge for each of some pages from [first, end), out of their reservations or as
 * charge_obtain does.
 */
int64_t charge_take(struct access *access, uint64_t first, uint64_t end, uint64_t ask_end,
                    struct payment *payment);

/* A step: takes charges from the pool, or asks for all of [first, ask_end). */
int64_t charge_obtain(struct access *access, uint64_t first, uint64_t end, uint64_t ask_end,
                      enum charge *charge);

/* For a store that has already happened, and so cannot wait or be refused. */
enum charge charge_afterwards(struct object *object, uint64_t index);

struct reservation reservation_at(struct object *object, uint64_t index);
int reservation_set(struct object *object, uint64_t first, uint64_t end, enum purpose purpose,
                    enum charge charge);

/* Whether the whole range has PURPOSE_KEEP. */
bool reservations_kept(struct object *object, uint64_t first, uint64_t end);

/* vmo_reserve, inside an access. It drops the lock. */
int reservations_make(struct access *access, uint64_t first, uint64_t end, bool keep);

/* Ends all reservations. A dirty page that relied on one takes its charge. */
void reservations_end(struct object *object);

/* Releases all that is set aside from `first` on. */
void reservations_truncate(struct object *object, uint64_t first);

/* Releases every run of earmarks that touches the range. Their other waiters ask again. */
void earmarks_drop(struct object *object, uint64_t first, uint64_t end);

#endif
