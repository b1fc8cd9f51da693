/* Makes copies of single inodes on the host's filesystem, for extract.c, which walks the tree. */
#ifndef FS_CHECK_COPY_H
#define FS_CHECK_COPY_H

#include "fs/check/checker.h"
#include "fs/check/extract.h"

struct copier {
    struct checker checker; /* after its pass */
    struct extract_summary *summary;
    void *buffer; /* for one chunk */
};

/*
 * Reports that the host refused a step. Returns `rc` if the next file would fare no better, as when
 * the disk is full, and otherwise 0.
 */
int copy_refused(struct copier *copier, uint64_t ino, const char *step, int rc);

/*
 * Makes `name` in the directory `at`, for an inode that is no directory. Sets NODE_EXTRACTED if the
 * name was made, and NODE_DAMAGED if a page was lost. Returns an error that should end the copy.
 */
int copy_inode(struct copier *copier, struct node *node, int at, const char *name);

/* Adds pages that no extent names to the file "#OWNER.pages" in `at`, at their old offsets. */
int copy_loose_pages(struct copier *copier, const struct journal_chunk_info *chunk, uint32_t pages,
                     int at);

/* Sets the owner, xattrs, mode and times of the copy that is open as `fd`, which may be O_PATH. */
int copy_attributes(struct copier *copier, const struct node *node, int fd);

/*
 * Gives a copy the flags of chattr, as far as the host lets it. It comes last, since a copy that is
 * immutable or append-only can neither gain nor lose a name.
 */
void copy_flags(struct copier *copier, const struct node *node, int at, const char *name);

#endif
