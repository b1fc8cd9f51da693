/*
 * Reads a filesystem's rows straight from a scene, for the tools that must get by on a damaged
 * volume: no cache, and no trust that one row agrees with another. Errors are those of scene_get,
 * and -EBADMSG for a row that does not decode. As thread-safe as the journal.
 */
#ifndef FS_CHECK_ROWS_H
#define FS_CHECK_ROWS_H

#include "fs/history/scene.h"

int read_inode(const struct scene *scene, uint64_t ino, struct inode_row *inode);
int read_entry_named(const struct scene *scene, uint64_t dir, const char *name,
                     struct entry_row *entry);
int read_entry_at(const struct scene *scene, uint64_t dir, uint64_t cookie,
                  struct entry_row *entry);

/* Visits an inode's rows of one type. */
int scan_rows(const struct scene *scene, uint64_t ino, enum row_type type, journal_visitor *visit,
              void *context);

/* Copies out the target of a SYMLINK row, or the name of an XATTR row. */
int symlink_decode(const struct journal_row *row, char target[FS_SYMLINK_MAX + 1]);
int xattr_name_decode(const struct journal_row *row, char name[FS_NAME_MAX + 1]);

/* Whether a FILE row has a key and a value that the filesystem could have written. */
bool row_decodes(const struct journal_row *row);

/* Whether a FILE row is a DATA extent, which it then decodes. */
bool row_is_data(const struct journal_row *row, struct extent *extent);

/* The inode that a FILE or ORPHAN key is about; 0 if the key is too short to name one. */
uint64_t key_ino(const struct journal_key *key);

/* Makes a key the least one that sorts after it. */
void key_advance(struct journal_key *key);

/* The byte of the file at which a DATA extent's bytes end. */
uint64_t extent_data_end(const struct extent *extent);

/* A bit for each page of its chunk that a DATA extent names. */
uint32_t extent_page_mask(const struct extent *extent);

/*
 * Reads the `wanted` pages of a chunk to their places in `buffer`, which is aligned and has room
 * for a whole chunk. A page that cannot be read or verified is no error: it gets a bit in `bad`.
 */
int read_pages(struct journal *journal, uint64_t chunk, uint32_t wanted, void *buffer,
               uint32_t *bad);

/* The end of the run of equal bits in `mask` that starts at `first`; at most `limit`. */
unsigned run_end(uint32_t mask, unsigned first, unsigned limit);

#endif
