/*
 * Runs operations on a rig's live volume and on the model, and explores the crashes of each.
 * Whatever goes wrong fails the test, with a message that says how to get there again.
 */
#ifndef TESTS_CRASH_WORKLOAD_H
#define TESTS_CRASH_WORKLOAD_H

#include "tests/crash/operation.h"
#include "tests/crash/rig.h"

struct workload {
    struct rig *rig;
    struct model model;
    unsigned format; /* of the next rig; 0 for the newest */
    char title[128]; /* for messages */
    unsigned steps;
    uint64_t refusals; /* for lack of space */
};

/* A fixture whose state is a struct workload, on a volume of the smallest size. */
int workload_setup(void **state);
int workload_teardown(void **state);

#define workload_test(function)                                                                    \
    cmocka_unit_test_setup_teardown(function, workload_setup, workload_teardown)

/* Takes a new rig in place of one that has settled or lost power. The counts of states carry on. */
void workload_renew(struct workload *workload);

/* Starts afresh, with an empty volume that is mounted. */
void workload_begin(struct workload *workload, uint64_t seed);

/* Fails the test if `rc` is negative, with the rig's message. */
void workload_require(const struct workload *workload, int rc, const char *doing);

/* Follows an operation that was performed, and that gave `result`, with the model and the rig. */
int workload_follow(struct workload *workload, const struct operation *operation, int64_t result);

/* Skips an operation that does not apply. One that takes space may be refused for lack of it. */
void workload_run(struct workload *workload, const struct operation *operation);

/* Ends the mount in one of three ways. */
void workload_unmount(struct workload *workload);
void workload_kill(struct workload *workload);
void workload_cut_power(struct workload *workload);

/* Upgrades the volume, which is not mounted. */
struct journal_upgraded workload_upgrade(struct workload *workload);

/* Rolls back the volume, which is not mounted. It may fail only after fault_enter, which it ends.
 */
int workload_roll_back(struct workload *workload, unsigned slot);

/* Mounts again, and goes on from whatever survived. */
void workload_recover(struct workload *workload);

#endif
