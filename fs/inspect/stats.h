/* Every counter of a mounted filesystem, and the table that names them. */
#ifndef FS_INSPECT_STATS_H
#define FS_INSPECT_STATS_H

#include "fs/dax/dax.h"
#include "fs/fs.h"
#include "journal/inspect.h"

struct stats {
    struct pager_stats pager;
    struct fs_stats fs;
    struct fs_transaction_stats transactions;
    struct journal_space space;
    struct journal_counters journal;
    struct journal_info volume;
    struct dax_stats dax; /* filled by the front end */
    uint64_t failed;      /* 1 once a flush has failed */
};

#define STAT_AT(member) offsetof(struct stats, member)

enum stat_unit {
    STAT_COUNT,
    STAT_PAGES,
    STAT_BYTES,
    STAT_NANOSECONDS,
};

struct stat_field {
    const char *name; /* "group.key"; it never changes. The rows of a group stand together. */
    size_t offset;    /* of a uint64_t in struct stats */
    enum stat_unit unit;
};

extern const struct stat_field stat_fields[]; /* ended by an entry with no name */

/* Thread-safe. The parts are read one after another, so they need not add up exactly. */
void stats_gather(struct fs *fs, struct stats *stats);

/* Bytes written to the log for each byte of file data; 0 before there is any. */
double stats_write_amplification(const struct stats *stats);

static inline uint64_t *stat_value(struct stats *stats, const struct stat_field *field)
{
    return (uint64_t *)((char *)stats + field->offset);
}

#endif
