/*
 * Applies the records of a stream to an arrival's tip, in updates of moderate size.
 *
 * Whatever the records say, every row decodes and every extent has its references, so the arrival
 * can be taken back. That the rows make a tree is for the caller to check at the end.
 */
#ifndef FS_TRANSFER_APPLIER_H
#define FS_TRANSFER_APPLIER_H

#include "fs/snapshot/arrival.h"
#include "fs/transfer/record.h"

/* Start it as zeros but for `arrival`. */
struct applier {
    struct arrival *arrival;
    uint64_t ino;  /* of the last INODE or REMOVE */
    uint32_t type; /* its S_IFMT bits; 0 after a REMOVE */

    const char *objection; /* static: why a record gave -EBADMSG; NULL if the volume is at fault */
    uint64_t pages_written;
    uint64_t pages_shared;
};

static inline int applier_object(struct applier *applier, const char *objection)
{
    applier->objection = objection;
    return -EBADMSG;
}

/* ---- apply_rows.c ---- */

/* Any record but a BEGIN or an END. */
int apply_record(struct applier *applier, const struct record *record);

/* ---- apply_pages.c ---- */

/* A WRITE, SHARE, HOLE or HOLD, for a regular file. */
int apply_pages(struct applier *applier, const struct record *record);

#endif
