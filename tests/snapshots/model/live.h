/* A volume's live tree, and random changes that are made to it and to its model. */
#ifndef TESTS_SNAPSHOTS_MODEL_LIVE_H
#define TESTS_SNAPSHOTS_MODEL_LIVE_H

#include "tests/snapshots/model/tree.h"
#include "tests/support/volume.h"

struct live {
    struct test_volume *volume;
    struct tree tree;
    uint64_t last_ino; /* no new inode may have this number, or a lower one */
    struct opening {
        struct fs_file *file; /* or NULL */
        bool in_transaction;
        struct contents pending; /* what it then reads as */
    } openings[NODES];
};

/* The model's one source of random numbers. */
extern uint64_t model_random;
uint64_t below(uint64_t bound);

/* Prints a step, with SNAPSHOT_VERBOSE=1. */
[[gnu::format(printf, 1, 2)]] void tell(const char *format, ...);

void live_start(struct live *live, struct test_volume *volume);
void live_change(struct live *live);
void live_check(const struct live *live);

/* Copies a random part of `source`, which holds `contents`, into some file. */
void live_copy_from(struct live *live, struct fs_file *source, const struct contents *contents);

/* Says that the mount has ended, and with it the transactions and the files with no name. */
void live_forget_opens(struct live *live);

#endif
