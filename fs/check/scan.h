/* The state of the scan through one inode's rows, which inodes.c and extents.c share. */
#ifndef FS_CHECK_SCAN_H
#define FS_CHECK_SCAN_H

#include "fs/check/checker.h"

#define LOST_LIST_MAX 2048 /* bytes */

/* Pages of a file that are lost for one reason, and not yet reported. */
struct loss {
    uint64_t start;
    uint64_t end;
    const char *reason;
};

struct inode_scan {
    uint64_t ino;
    struct inode_row row; /* zero, unless `has_row` */
    bool has_row;
    bool orphan;
    unsigned kinds; /* a bit for each enum row_type that it has */

    uint32_t xattrs;
    size_t target_length;
    uint64_t entries;
    uint64_t last_cookie;
    uint64_t balance; /* the hashes of its NAME rows, less those of its ORDER rows */

    uint64_t covered;  /* the end of the last extent */
    uint64_t used_end; /* and of the last that is no hole */
    uint64_t data_end; /* in bytes, of the last DATA extent */
    uint64_t pages;
    struct loss loss;
    bool mending;       /* its extents will change, so its counts say nothing yet */
    bool damaged;       /* a reader would get other bytes than were written */
    size_t lost_length; /* of the text in `lost` */

    /* "OFFSET+LENGTH" for each lost range that fits. It stays last, since it is never cleared. */
    char lost[LOST_LIST_MAX];
};

/* An orphan with no links, which the next mount deletes. */
static inline bool scan_is_dead(const struct inode_scan *scan)
{
    return scan->has_row && scan->orphan && scan->row.links == 0;
}

/* Takes the inode's next extent. */
void extents_add(struct checker *checker, struct inode_scan *scan, const struct extent *extent);

/* Compares them all with the inode. Returns an error that ends the check, or 0. */
int extents_finish(struct checker *checker, struct inode_scan *scan);

#endif
