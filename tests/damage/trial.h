/*
 * Tries one flip at a time against a tree that cannot heal itself, since a rebuild takes too long
 * to do thousands. Each lookup and write that depends on the bit must be right, or give the error
 * that starts a rebuild; anything else fails the test. The file is then put back as it was.
 */
#ifndef TESTS_DAMAGE_TRIAL_H
#define TESTS_DAMAGE_TRIAL_H

#include "tests/damage/aim.h"

struct verdicts {
    unsigned flips;
    unsigned reported;    /* by the open, a lookup or a write */
    unsigned overwritten; /* a write went through, and its damage was reported afterwards */
};

/* Reads every row of the sound file at `path`, which `aim` describes. One set at a time. */
void trials_begin(const char *path, const struct aim *aim);

/* `while_open`: the bit flips after the file is opened. */
void trial_run(struct flip flip, bool while_open, uint64_t *random, struct verdicts *verdicts);

/* Returns the number of lookups that were made. */
uint64_t trials_end(void);

#endif
