/* Giving the orders of a move, and checking and counting their results. */
#ifndef TESTS_OWNERS_RESULTS_H
#define TESTS_OWNERS_RESULTS_H

#include "tests/owners/world.h"

#define ORDER(handle, ...) actor_order(&(handle)->process->actor, __VA_ARGS__)
#define CALL(handle, ...) actor_call(&(handle)->process->actor, __VA_ARGS__)

/* How often each thing that matters has come about, so that a run can show that it is not idle. */
extern struct tally {
    uint64_t commits;        /* that saved changes */
    uint64_t forced_commits; /* of those, where no other result was allowed */
    uint64_t failed_commits; /* with EIO */
    uint64_t refusals;       /* with EBUSY */
    uint64_t aborts;
    uint64_t undecided; /* ends at which the manual let a transaction be kept or undone */
    uint64_t waits;
    uint64_t snapshots_in_transactions; /* that had changes */
} tally;

/* A bit for each file whose committed state is due to be checked. */
extern unsigned files_to_check;

/* Returns the result as one of a set, and requires that it be one of `allowed`. */
unsigned expect(int64_t result, unsigned allowed);
int64_t succeed(int64_t result);
void require_equal(int64_t found, int64_t right);

/* One of these comes before the first order of every move. Each returns the file. */
struct file *concern(const struct handle *handle);
struct file *concern_file(struct file *file);

#endif
