/* Reading a scene. */
#include "fs/history/scene.h"

#include "fs/history/past.h"

#include <errno.h>

struct scene scene_of_live(struct history *history)
{
    const struct lineage *lineage = &history->lineage;

    if (!lineage->rolling_back)
        return scene_of_tip(history, lineage->live_line);
    return (struct scene){history, lineage->live_line, .serial = lineage->rolling_back,
                          .next_ino = history->live_keeper.next_ino};
}

bool scene_is_deleted_locked(const struct scene *scene)
{
    if (scene->serial == TIP)
        return false;

    const struct snapshot *snapshot = ARRAY_FIND(&scene->history->snapshots, scene->serial);

    return !snapshot || snapshot->deleted;
}

bool scene_is_deleted(const struct scene *scene)
{
    if (scene->serial == TIP)
        return false;
    pthread_rwlock_rdlock(&scene->history->lock);

    bool deleted = scene_is_deleted_locked(scene);

    pthread_rwlock_unlock(&scene->history->lock);
    return deleted;
}

/* ---- In a snapshot. Keys are as stored, and the lock is held. ---- */

/* H1 */
static int get_locked(const struct scene *scene, struct journal_update *update,
                      struct journal_row *row)
{
    struct journal_key key = row->key;
    struct past past;

    if (key_own_ino(&key) >= scene->next_ino || !key_is_of_file(&key))
        return -ENOENT;

    int rc = past_find(scene->history, update, &key, scene->serial, &past, row);

    row->key = key;
    if (rc == -ENOENT)
        return journal_get(scene->history->journal, update, row);
    return rc == 0 && !past.existed ? -ENOENT : rc;
}

/* The first key at or after `from` that has past rows. */
static int next_with_past(const struct scene *scene, struct journal_update *update,
                          const struct journal_key *from, size_t prefix, struct journal_key *found)
{
    struct journal_row row = {.key = *from};
    struct past past;

    for (;;) {
        row.key.bytes[0] = TABLE_PAST;

        int rc = journal_seek(scene->history->journal, update, prefix, &row);

        if (rc || (rc = past_decode(&row.key, &past)) != 0)
            return rc;
        if (key_order(&past.of, from) >= 0)
            break;
        row.key = past.of; /* `from` is this key and more */
        file_key_skip(&row.key);
    }
    *found = past.of;
    return 0;
}

/* Tries the first key that the tip or any past row has. -EAGAIN if the snapshot lacks that one. */
static int try_next_locked(const struct scene *scene, struct journal_update *update, size_t prefix,
                           struct journal_row *row)
{
    struct journal_key changed;
    int in_past = next_with_past(scene, update, &row->key, prefix, &changed);

    if (in_past && in_past != -ENOENT)
        return in_past;

    int rc = journal_seek(scene->history->journal, update, prefix, row);

    if (rc && (rc != -ENOENT || in_past))
        return rc;
    if (rc == 0 && (in_past || key_order(&row->key, &changed) < 0))
        return row->key.length < KEY_INODE_PREFIX || key_own_ino(&row->key) < scene->next_ino
                   ? 0
                   : -ENOENT;
    row->key = changed;
    if (key_own_ino(&changed) >= scene->next_ino)
        return -ENOENT;
    rc = get_locked(scene, update, row);
    return rc == -ENOENT ? -EAGAIN : rc;
}

/* The lock is let go between keys, since there may be many to pass over. */
static int seek_snapshot(const struct scene *scene, struct journal_update *update, size_t prefix,
                         struct journal_row *row)
{
    for (;; file_key_skip(&row->key)) {
        pthread_rwlock_rdlock(&scene->history->lock);

        int rc =
            scene_is_deleted_locked(scene) ? -ESTALE : try_next_locked(scene, update, prefix, row);

        pthread_rwlock_unlock(&scene->history->lock);
        if (rc != -EAGAIN)
            return rc;
    }
}

/* ---- In any scene ---- */

int scene_get(const struct scene *scene, struct journal_update *update, struct journal_row *row)
{
    uint32_t top = key_top(&row->key);
    int rc;

    key_set_top(&row->key, scene->line);
    if (scene->serial == TIP) {
        rc = journal_get(scene->history->journal, update, row);
    } else {
        pthread_rwlock_rdlock(&scene->history->lock);
        rc = scene_is_deleted_locked(scene) ? -ESTALE : get_locked(scene, update, row);
        pthread_rwlock_unlock(&scene->history->lock);
    }
    key_set_top(&row->key, top);
    return rc;
}

int scene_seek(const struct scene *scene, struct journal_update *update, size_t prefix,
               struct journal_row *row)
{
    uint32_t top = key_top(&row->key);

    prefix = max_u64(prefix, KEY_LINE_PREFIX);
    key_set_top(&row->key, scene->line);

    int rc = scene->serial == TIP ? journal_seek(scene->history->journal, update, prefix, row)
                                  : seek_snapshot(scene, update, prefix, row);

    if (row->key.length >= KEY_INODE_PREFIX)
        key_set_top(&row->key, top);
    return rc;
}

struct visit {
    journal_visitor *visit;
    void *context;
    uint32_t top;
};

static int visit_with_top(void *context, const struct journal_row *row)
{
    const struct visit *visit = context;
    struct journal_row shown = *row;

    if (shown.key.length >= KEY_INODE_PREFIX)
        key_set_top(&shown.key, visit->top);
    return visit->visit(visit->context, &shown);
}

static int scan_snapshot(const struct scene *scene, const struct journal_key *from, size_t prefix,
                         struct visit *visit)
{
    struct journal_row row = {*from, malloc(JOURNAL_VALUE_MAX), .capacity = JOURNAL_VALUE_MAX};
    int rc = row.value ? 0 : -ENOMEM;

    for (; rc == 0; file_key_skip(&row.key)) {
        int found = seek_snapshot(scene, NULL, prefix, &row);

        if (found == -ENOENT)
            break;
        rc = found ? found : visit_with_top(visit, &row);
    }
    free(row.value);
    return rc;
}

int scene_scan(const struct scene *scene, const struct journal_key *from, size_t prefix,
               journal_visitor *visit, void *context)
{
    struct visit wrapped = {visit, context, key_top(from)};
    struct journal_key stored = *from;

    prefix = max_u64(prefix, KEY_LINE_PREFIX);
    key_set_top(&stored, scene->line);
    if (scene->serial != TIP)
        return scan_snapshot(scene, &stored, prefix, &wrapped);
    if (wrapped.top == scene->line)
        return journal_scan(scene->history->journal, &stored, prefix, visit, context);
    return journal_scan(scene->history->journal, &stored, prefix, visit_with_top, &wrapped);
}
