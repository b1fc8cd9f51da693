/*
 * A pager whose requests the test answers by hand, and threads that block on them.
 *
 * Ranges are in pages unless they are called `offset`.
 * A supplied page N is full of the byte 'a' + N.
 */
#ifndef TESTS_PAGER_RIG_H
#define TESTS_PAGER_RIG_H

#include "tests/pager/common.h"

#define KEY 7

struct rig {
    struct pager *pager;
    struct vmo *vmo;
    _Atomic uint64_t now; /* the pager's clock */
    _Atomic uint64_t released;
    uint64_t charged;
};

extern struct rig rig;

/* Makes the pager and its VMO. The teardown closes whatever is not NULL, and checks the charges. */
void rig_open(unsigned options, uint64_t pages);
void rig_open_with_cache(unsigned options, uint64_t pages, uint64_t cache_pages);
int rig_teardown(void **state);

#define RULE(test) cmocka_unit_test_teardown(test, rig_teardown)

struct pager_stats stats(void);
struct vmo *child_of(struct vmo *parent, enum vmo_child_kind kind, uint64_t first, uint64_t count);

/* ---- The user pager's side. Those that return nothing must succeed. ---- */

void expect(enum pager_command command, uint64_t first, uint64_t count);
void expect_no_request(void);

int try_supply(uint64_t first, uint64_t count);
void supply(uint64_t first, uint64_t count);
void supply_markers(uint64_t first, uint64_t count);
int try_grant(uint64_t first, uint64_t count);
void grant(uint64_t first, uint64_t count);
void refuse(uint64_t first, uint64_t count, int error);
void begin(uint64_t first, uint64_t count);
void end(uint64_t first, uint64_t count);
void evict(uint64_t first, uint64_t count);

/* ---- Accesses that do not block ---- */

void write_pages(struct vmo *vmo, char byte, uint64_t first, uint64_t count);
void zero_pages(uint64_t first, uint64_t count);
void assert_bytes(struct vmo *vmo, char byte, uint64_t offset, uint64_t length);

/* One character for each page, which must be full of it; '0' stands for zeros. */
void assert_pages(struct vmo *vmo, const char *expected);

/* One for each slot: '.' absent, 'm' marker, 'z' dirty zero, 'C', 'D' or 'A'. */
void assert_states(const char *expected);

/* The dirty ranges, as in "0+2 5+1z". */
void assert_dirty(const char *expected);

/* Reads and clears the flag. */
bool take_modified(void);

/* ---- Accesses on threads of their own ---- */

enum action {
    READ,
    WRITE,
    ZERO,
    COMMIT,
    PIN_FOR_WRITE,
    ALWAYS_NEED,
    PREFETCH,
    STREAM_WRITE,
    APPEND,
    SET_STREAM_SIZE, /* to `offset` */
    RESERVE,
};

struct job;

/* Writes store the byte 'W'. */
struct job *start(enum action action, uint64_t first, uint64_t count);
struct job *start_on(struct vmo *vmo, enum action action, uint64_t offset, uint64_t length);

void assert_blocked(struct job *job);
int64_t finish(struct job *job);

/* For a READ that succeeds, with `expected` as for assert_pages. */
void finish_reading(struct job *job, const char *expected);

#endif
