/* Changing a tip, and saving what its snapshots still need (H1). */
#include "fs/history/past.h"
#include "fs/history/scene.h"

#include <errno.h>

/* The serial that a past row of this key would get, or 0 if no snapshot can see it. */
static uint64_t serial_to_save_for(const struct scene *scene, const struct journal_key *key)
{
    const struct history *history = scene->history;
    struct keeper keeper = scene->line == history->lineage.live_line
                               ? history->live_keeper
                               : history_keeper(history, scene->line, TIP);

    if (scene->fleeting || key_own_ino(key) >= keeper.next_ino || !key_is_of_file(key))
        return 0;
    return keeper.serial;
}

/* A `value` of NULL stands for no row, here and below. */
static int store(struct journal_update *update, const struct journal_key *key, const void *value,
                 size_t length)
{
    return value ? journal_put(update, key, value, length) : journal_delete(update, key);
}

/* The first change for a snapshot. The row is stored straight after its read, to spare a lookup. */
static int save_and_store(struct history *history, struct journal_update *update, struct past *past,
                          const void *value, size_t length)
{
    struct journal_row old = {past->of, history->scratch, .capacity = JOURNAL_VALUE_MAX};
    int rc = journal_get(history->journal, update, &old);

    if (rc && rc != -ENOENT)
        return rc;
    past->existed = rc == 0;
    if (past->existed ? value && length == old.length && memcmp(value, old.value, length) == 0
                      : !value)
        return 0;
    rc = past->existed ? store(update, &past->of, value, length)
                       : journal_insert(update, &past->of, value, length);
    if (rc == 0 && past->existed)
        rc = row_reference(update, &past->of, &old, 1);
    return rc ? rc : past_insert(history, update, past, old.value, old.length);
}

static int change(const struct scene *scene, struct journal_update *update, struct journal_key key,
                  const void *value, size_t length)
{
    struct history *history = scene->history;
    struct past past;

    if (scene->serial != TIP)
        return -EROFS;
    key_set_top(&key, scene->line);

    uint64_t serial = serial_to_save_for(scene, &key);

    if (serial == 0)
        return store(update, &key, value, length);

    int rc = value ? past_exists(history, update, &key, serial)
                   : past_find(history, update, &key, serial, &past, NULL);

    if (rc == -ENOENT)
        return save_and_store(history, update, &(struct past){key, .serial = serial}, value,
                              length);
    if (rc == 0)
        rc = store(update, &key, value, length);
    return rc || value ? rc : past_drop_if_idle(history, update, &past);
}

int scene_put(const struct scene *scene, struct journal_update *update,
              const struct journal_key *key, const void *value, size_t length)
{
    return change(scene, update, *key, length ? value : "", length);
}

int scene_delete(const struct scene *scene, struct journal_update *update,
                 const struct journal_key *key)
{
    return change(scene, update, *key, NULL, 0);
}

int scene_is_shared(const struct scene *scene, const struct journal_key *key, bool *shared)
{
    struct journal_key stored = *key;

    key_set_top(&stored, scene->line);
    pthread_rwlock_rdlock(&scene->history->lock);

    uint64_t serial = serial_to_save_for(scene, &stored);
    int rc = serial ? past_exists(scene->history, NULL, &stored, serial) : 0;

    pthread_rwlock_unlock(&scene->history->lock);
    *shared = rc != 0;
    return rc == -ENOENT ? 0 : rc;
}
