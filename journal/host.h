/* A volume and the machine that it is on: telling what a path holds, and a log's block device. */
#ifndef JOURNAL_HOST_H
#define JOURNAL_HOST_H

#include "journal/journal.h"

/* Where a volume that is a block device keeps its index, unless it is told otherwise. */
#define JOURNAL_INDEX_DIRECTORY "/var/cache/pagerfs"

struct journal_identity {
    unsigned format;
    uint8_t uuid[16];
    char label[JOURNAL_LABEL_MAX + 1];
};

/*
 * Reads the superblock of a volume, in use or not, and takes no lock. -EPROTONOSUPPORT if it is one
 * of a newer format, and -EMEDIUMTYPE if it is none.
 */
int journal_identify(const char *path, struct journal_identity *identity, struct error *error);

/*
 * An open claims the log's block device with O_EXCL, and only one can hold that claim. So it must
 * be given up just before a mount of the device takes it, and taken again when the mount is gone.
 * Other opens of the volume stay out meanwhile. Both give -EBUSY if something else has the claim,
 * and do nothing for a log that is a file. Call them from one thread at a time.
 */
int journal_yield_device(struct journal *journal);
int journal_claim_device(struct journal *journal);

/*
 * Discards each run of free segments that lies within `length` bytes of the log from `start`, and
 * that has at least `least` bytes. Gives their sum. Writers go on meanwhile. -EINVAL if the range
 * starts past the log or is less than a block. -EOPNOTSUPP if the device cannot discard, or the log
 * is a file: its allocation is what makes the volume's space sure.
 */
int journal_trim(struct journal *journal, uint64_t start, uint64_t length, uint64_t least,
                 uint64_t *trimmed);

#endif
