/*
 * A *scene* is the FILE rows as one snapshot, or the tip of one line, has them. These calls stand
 * in for the journal's, for every FILE key.
 *
 * The top 3 bytes of the inode number in a caller's key are ignored, and keys that come back have
 * the same ones. A scene is a plain value. Once its snapshot is deleted, it gives -ESTALE.
 * As thread-safe as the journal.
 */
#ifndef FS_HISTORY_SCENE_H
#define FS_HISTORY_SCENE_H

#include "fs/history/history.h"

#define TIP UINT64_MAX /* as a serial */

struct scene {
    struct history *history;
    uint32_t line;
    uint64_t serial;
    uint64_t next_ino; /* it has no inode from this one on */
    bool fleeting;     /* for a swap inode, of which no snapshot needs anything: nothing is saved */
};

static inline struct scene scene_of_tip(struct history *history, uint32_t line)
{
    return (struct scene){history, line, TIP, .next_ino = INO_LIMIT};
}

static inline struct scene scene_of_snapshot(struct history *history,
                                             const struct snapshot *snapshot)
{
    return (struct scene){history, snapshot->line, snapshot->serial,
                          .next_ino = snapshot->next_ino};
}

/* The live tip; or, while a rollback is unfinished, the snapshot that it will equal. */
struct scene scene_of_live(struct history *history);

bool scene_is_deleted(const struct scene *scene);
bool scene_is_deleted_locked(const struct scene *scene); /* under the history's lock */

/* ---- Reading. `update` may be NULL. A `prefix` is from 1 to KEY_TYPE_PREFIX. ---- */

int scene_get(const struct scene *scene, struct journal_update *update, struct journal_row *row);

/* With a prefix of 1 it goes on through all the inodes of the scene. */
int scene_seek(const struct scene *scene, struct journal_update *update, size_t prefix,
               struct journal_row *row);
int scene_scan(const struct scene *scene, const struct journal_key *from, size_t prefix,
               journal_visitor *visit, void *context);

/* Either row is NULL if that scene lacks it. Returns 0 to go on; anything else is the result. */
typedef int scene_difference(void *context, const struct journal_key *key,
                             const struct journal_row *old, const struct journal_row *new);

/*
 * Visits, in order of key and with no lock held, the rows in which two scenes differ. `old` may be
 * NULL, for an empty one. Within one line it costs what changed, and otherwise what exists.
 */
int scene_compare(const struct scene *old, const struct scene *new, scene_difference *visit,
                  void *context);

/*
 * ---- Changing a tip. -EROFS for a snapshot. ----
 *
 * They save what a snapshot needs of the old row. A saved extent takes references of its own, so
 * change its row before dropping those of the tip. The references of the tip are the caller's.
 */

int scene_put(const struct scene *scene, struct journal_update *update,
              const struct journal_key *key, const void *value, size_t length);
int scene_delete(const struct scene *scene, struct journal_update *update,
                 const struct journal_key *key);

/* Whether a snapshot still sees this row of a tip, so that its next change will save it. */
int scene_is_shared(const struct scene *scene, const struct journal_key *key, bool *shared);

#endif
