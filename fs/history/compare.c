/*
 * The rows in which two scenes differ. Within a line, a row of an inode that both can see differs
 * only if a snapshot from the older up to the newer has a past row of it (H1). So those are found
 * by merging the snapshots' CHANGED rows, and only the newer inodes are walked.
 */
#include "fs/history/scene.h"

#include <errno.h>

struct side {
    const struct scene *scene; /* or NULL */
    struct journal_row row;
    bool has_row;
};

/* The next key of one snapshot's CHANGED rows. */
struct cursor {
    uint64_t serial;
    struct journal_key key;
};

struct comparison {
    struct side old;
    struct side new;
    scene_difference *visit;
    void *context;

    const struct scene *older; /* of the two, if they are of one line */
    const struct scene *newer;
    ARRAY(struct cursor) cursors;
    bool has_cursors;
    uint64_t revision; /* of the history, when they were made */
};

static int report(const struct comparison *comparison, bool in_old, bool in_new)
{
    const struct journal_row *old = in_old ? &comparison->old.row : NULL;
    const struct journal_row *new = in_new ? &comparison->new.row : NULL;

    if (!old && !new)
        return 0;
    if (old && new && old->length == new->length &&
        memcmp(old->value, new->value, old->length) == 0)
        return 0;
    return comparison->visit(comparison->context, old ? &old->key : &new->key, old, new);
}

static int note_result(struct side *side, int rc)
{
    side->has_row = rc == 0;
    return rc == -ENOENT ? 0 : rc;
}

/* ---- Walking both ---- */

static int seek(struct side *side)
{
    return note_result(side, side->scene ? scene_seek(side->scene, NULL, 1, &side->row) : -ENOENT);
}

static int advance(struct side *side)
{
    file_key_skip(&side->row.key);
    return seek(side);
}

static int compare_from(struct comparison *comparison, uint64_t ino)
{
    struct side *old = &comparison->old;
    struct side *new = &comparison->new;

    if (ino >= INO_LIMIT)
        return 0;
    key_file(&old->row.key, ino, ROW_INODE);
    new->row.key = old->row.key;

    int rc = seek(old);

    if (rc == 0)
        rc = seek(new);
    while (rc == 0 && (old->has_row || new->has_row)) {
        int order = old->has_row && new->has_row ? key_order(&old->row.key, &new->row.key)
                                                 : new->has_row - old->has_row;

        rc = report(comparison, order <= 0, order >= 0);
        if (rc == 0 && order <= 0)
            rc = advance(old);
        if (rc == 0 && order >= 0)
            rc = advance(new);
    }
    return rc;
}

/* ---- Following the CHANGED rows ---- */

/* An empty key is before all others, so the next search moves each cursor. */
static int make_cursors_locked(struct comparison *comparison)
{
    const struct history *history = comparison->older->history;

    comparison->cursors.count = 0;
    for (size_t i = 0; i < history->snapshots.count; i++) {
        const struct snapshot *snapshot = &history->snapshots.items[i];

        if (snapshot->line != comparison->older->line ||
            snapshot->serial < comparison->older->serial ||
            snapshot->serial >= comparison->newer->serial)
            continue;

        struct cursor *cursor = ARRAY_ADD(&comparison->cursors);

        if (!cursor)
            return -ENOMEM;
        cursor->serial = snapshot->serial;
    }
    comparison->has_cursors = true;
    comparison->revision = history->revision;
    return 0;
}

static int move_cursor(struct journal *journal, struct cursor *cursor,
                       const struct journal_key *from)
{
    struct journal_row row = {};

    if (key_order(&cursor->key, from) >= 0)
        return 0;
    key_changed(&row.key, cursor->serial, from);

    int rc = journal_seek(journal, NULL, KEY_SERIAL_PREFIX, &row);

    return rc ? rc : changed_decode(&row.key, &cursor->serial, &cursor->key);
}

/* A delete moves past rows to an older snapshot, whose cursor may be beyond them by now. */
static int next_changed_locked(struct comparison *comparison, struct journal_key *key)
{
    const struct history *history = comparison->older->history;
    const struct cursor *least = NULL;
    int rc = 0;

    if (scene_is_deleted_locked(comparison->older) || scene_is_deleted_locked(comparison->newer))
        return -ESTALE;
    if (!comparison->has_cursors || comparison->revision != history->revision)
        rc = make_cursors_locked(comparison);
    for (size_t i = 0; rc == 0 && i < comparison->cursors.count;) {
        struct cursor *cursor = &comparison->cursors.items[i];

        rc = move_cursor(history->journal, cursor, key);
        if (rc == -ENOENT) {
            *cursor = comparison->cursors.items[--comparison->cursors.count];
            rc = 0;
            continue;
        }
        if (!least || key_order(&cursor->key, &least->key) < 0)
            least = cursor;
        i++;
    }
    if (rc || !least)
        return rc ? rc : -ENOENT;
    *key = least->key;
    return 0;
}

static int get(struct side *side, const struct journal_key *key)
{
    side->row.key = *key;
    key_set_top(&side->row.key, 0);
    return note_result(side, scene_get(side->scene, NULL, &side->row));
}

static int compare_changed(struct comparison *comparison)
{
    struct history *history = comparison->older->history;
    struct journal_key key;

    key_file(&key, 0, ROW_INODE);
    key_set_top(&key, comparison->older->line);
    for (;; file_key_skip(&key)) {
        pthread_rwlock_rdlock(&history->lock);

        int rc = next_changed_locked(comparison, &key);

        pthread_rwlock_unlock(&history->lock);
        if (rc == -ENOENT || (rc == 0 && key_own_ino(&key) >= comparison->older->next_ino))
            return 0;
        if (rc == 0)
            rc = get(&comparison->old, &key);
        if (rc == 0)
            rc = get(&comparison->new, &key);
        if (rc == 0)
            rc = report(comparison, comparison->old.has_row, comparison->new.has_row);
        if (rc)
            return rc;
    }
}

static int compare(struct comparison *comparison)
{
    const struct scene *old = comparison->old.scene;
    const struct scene *new = comparison->new.scene;

    if (!old || old->line != new->line)
        return compare_from(comparison, 0);
    comparison->older = old->serial < new->serial ? old : new;
    comparison->newer = old->serial < new->serial ? new : old;

    int rc = compare_changed(comparison);

    return rc ? rc : compare_from(comparison, comparison->older->next_ino);
}

int scene_compare(const struct scene *old, const struct scene *new, scene_difference *visit,
                  void *context)
{
    uint8_t *values = malloc(2 * JOURNAL_VALUE_MAX);

    if (!values)
        return -ENOMEM;

    struct comparison comparison = {
        .old = {old, .row = {.value = values, .capacity = JOURNAL_VALUE_MAX}},
        .new = {new, .row = {.value = values + JOURNAL_VALUE_MAX, .capacity = JOURNAL_VALUE_MAX}},
        .visit = visit,
        .context = context,
    };
    int rc = compare(&comparison);

    free(comparison.cursors.items);
    free(values);
    return rc;
}
