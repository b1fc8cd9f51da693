/*
 * The sample volume with snapshots, and the means to edit its rows. Any error fails the test.
 *
 *   one     the sample, and an unlinked file that is still open
 *   two     page 40 of /large is overwritten, /dir/sub/deep is gone, and /new is made
 *   three   /large is renamed /big, and /new has an xattr
 *   copy    received on top of `one`, so on a line of its own; /empty has another mode
 *   live    page 70 of /big is overwritten, and /held is gone
 */
#ifndef TESTS_DAMAGE_ALBUM_H
#define TESTS_DAMAGE_ALBUM_H

#include "fs/snapshot/arrival.h"
#include "tests/damage/sample.h"

enum view {
    ONE,
    TWO,
    THREE,
    COPY,
    LIVE,
    VIEWS,
};

extern const char *const view_names[LIVE];

struct sample *album_make(void);

struct fs *album_open(const char *path);

/* Begins to receive `name` on top of `base`, and gives /empty that mode. */
void album_receive(const struct sample *sample, struct fs *fs, const char *base, const char *name,
                   mode_t mode, struct arrival *arrival);

/* The copy's rows, in one update. */
struct rows {
    struct journal *journal;
    struct history history;
    struct journal_update *update;
};

void rows_open(const struct sample *sample, struct rows *rows);
void rows_close(struct rows *rows);
struct snapshot rows_snapshot(struct rows *rows, enum view view);
struct scene rows_scene(struct rows *rows, enum view view);

/* A hash of the rows that each view of the copy shows, or 0 if it is gone. */
void album_hash(const struct sample *sample, uint64_t hashes[VIEWS]);

#endif
