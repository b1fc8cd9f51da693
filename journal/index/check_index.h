/*
 * Decides whether an index still has exactly the rows that were stored. Row checksums cannot show a
 * row that is hidden, or an old page that is back; the count and the sum in the checkpoint do.
 * Nothing may write the file meanwhile.
 */
#ifndef JOURNAL_INDEX_CHECK_INDEX_H
#define JOURNAL_INDEX_CHECK_INDEX_H

#include "journal/check.h"
#include "journal/format/format.h"
#include "journal/index/check_lmdb.h"

/* What one walk found. */
struct survey {
    unsigned meta;
    enum lmdb_method method;
    bool has_checkpoint;
    struct checkpoint checkpoint;
    uint64_t rows; /* that are sound, the checkpoint aside */
    uint64_t sum;
    bool complete;      /* they are all there */
    struct error fault; /* the first thing that is wrong; empty if nothing is */
};

/* `examiner` is only ticked, and may be NULL. */
int index_survey(struct lmdb_reader *reader, unsigned meta, enum lmdb_method method,
                 const struct journal_examiner *examiner, struct survey *survey);

/* Returns 0, or -EBADMSG and the first fault, for the tree that LMDB would use. */
int index_verify(int fd, struct error *error);

/*
 * The same, before an index of any size is opened. It lets pass a value that fails its checksum,
 * which harms only its own reader, and leaves a missing file to the open.
 */
int index_verify_closed(const char *path, struct error *error);

#endif
