/* The catalogue in memory, and the end of an update, where it follows the rows. */
#include "fs/history/history.h"

#include "util/fair_lock.h"
#include "util/invariant.h"

#include <errno.h>

/* ---- Loading ---- */

static int load_row(void *context, const struct journal_row *row)
{
    struct history *history = context;

    if (row->key.length == 1)
        return lineage_decode(row, &history->lineage);

    const struct lineage *lineage = &history->lineage;
    struct snapshot *snapshot = ARRAY_ADD(&history->snapshots);
    int rc = snapshot ? snapshot_decode(row, snapshot) : -ENOMEM;

    if (rc || snapshot->serial >= lineage->next_serial) {
        history->snapshots.count -= snapshot != NULL;
        return rc ? rc : -EBADMSG;
    }
    if (lineage->rolling_back && snapshot->line == lineage->live_line &&
        snapshot->serial > lineage->rolling_back)
        snapshot->deleted = true;
    return 0;
}

int history_reload(struct history *history)
{
    const struct lineage *lineage = &history->lineage;
    struct journal_key first;
    int rc = 0;

    history->lineage = (struct lineage){.next_serial = 1};
    history->snapshots.count = 0;
    key_lineage(&first);
    if (journal_has_feature(history->journal, JOURNAL_FEATURE_SNAPSHOTS))
        rc = journal_scan(history->journal, &first, 1, load_row, history);
    history->live_keeper = history_keeper(history, lineage->live_line, UINT64_MAX);
    if (rc == 0 && lineage->rolling_back && history->live_keeper.serial != lineage->rolling_back)
        return -EBADMSG;
    return rc;
}

int history_load(struct history *history, struct journal *journal)
{
    *history = (struct history){.journal = journal, .scratch = malloc(JOURNAL_VALUE_MAX)};
    pthread_mutex_init(&history->turn, NULL);
    fair_rwlock_init(&history->lock);
    return history->scratch ? history_reload(history) : -ENOMEM;
}

void history_destroy(struct history *history)
{
    if (!history->journal)
        return;
    pthread_rwlock_destroy(&history->lock);
    pthread_mutex_destroy(&history->turn);
    free(history->snapshots.items);
    free(history->scratch);
    *history = (struct history){};
}

/* ---- Updates ---- */

struct keeper history_keeper(const struct history *history, uint32_t line, uint64_t before)
{
    for (size_t i = history->snapshots.count; i-- > 0;) {
        const struct snapshot *snapshot = &history->snapshots.items[i];

        if (snapshot->line == line && !snapshot->deleted && snapshot->serial < before)
            return (struct keeper){snapshot->serial, snapshot->next_ino};
    }
    return (struct keeper){};
}

void history_take_turn(struct history *history)
{
    if (pthread_mutex_trylock(&history->turn) == 0)
        return;
    history->waiting++;
    pthread_mutex_lock(&history->turn);
    history->waiting--;
}

/* A new entry has had its place made, so this cannot fail. */
static void install_entry(struct history *history)
{
    struct snapshot *items = history->snapshots.items;
    struct snapshot *place = ARRAY_FIND(&history->snapshots, history->entry.serial);

    if (history->entry_change == ENTRY_ADDED) {
        items[history->snapshots.count++] = history->entry;
        history->lineage.next_serial = history->entry.serial + 1;
    } else if (history->entry_change == ENTRY_DELETED) {
        place->deleted = true;
    } else {
        memmove(place, place + 1,
                (size_t)(items + --history->snapshots.count - place) * sizeof(*place));
    }
    history->live_keeper = history_keeper(history, history->lineage.live_line, UINT64_MAX);
}

static int make_place(struct history *history)
{
    if (!ARRAY_ADD(&history->snapshots))
        return -ENOMEM;
    history->snapshots.count--;
    return 0;
}

static int end_in_journal(struct journal_update *update, int rc)
{
    if (rc == 0)
        return journal_end(update);
    journal_abort(update);
    return rc;
}

int history_end(struct history *history, struct journal_update *update, int rc)
{
    if (!history->touched)
        return end_in_journal(update, rc);
    pthread_rwlock_wrlock(&history->lock);
    if (rc == 0 && history->entry_change == ENTRY_ADDED)
        rc = make_place(history);
    rc = end_in_journal(update, rc);
    if (rc == 0 && history->entry_change)
        install_entry(history);
    history->revision += history->moved || history->entry_change;
    pthread_rwlock_unlock(&history->lock);
    history->touched = history->moved = false;
    history->entry_change = ENTRY_UNCHANGED;
    return rc;
}

int history_update(struct history *history, enum journal_claim claim, history_work *work,
                   void *context)
{
    struct journal_update *update;
    int rc;

    do {
        history_take_turn(history);
        rc = journal_begin(history->journal, claim, &update);
        if (rc == 0)
            rc = history_end(history, update, work(update, context));
        pthread_mutex_unlock(&history->turn);
    } while (rc == JOURNAL_AGAIN);
    return rc;
}

static int store_entry(struct history *history, struct journal_update *update,
                       const struct snapshot *snapshot, enum entry_change change)
{
    uint8_t value[SNAPSHOT_ROW_MAX];
    struct journal_key key;

    INVARIANT(history->entry_change == ENTRY_UNCHANGED);
    history->touched = true;
    history->entry_change = change;
    history->entry = *snapshot;
    key_snapshot(&key, snapshot->serial);
    if (change == ENTRY_REMOVED)
        return journal_delete(update, &key);
    return journal_put(update, &key, value, snapshot_encode(snapshot, value));
}

int history_put_lineage(struct journal_update *update, const struct lineage *lineage)
{
    uint8_t value[LINEAGE_ROW_SIZE];
    struct journal_key key;

    key_lineage(&key);
    lineage_encode(lineage, value);
    return journal_put(update, &key, value, sizeof(value));
}

static bool is_number_free(const struct history *history, uint32_t number)
{
    for (size_t i = 0; i < history->snapshots.count; i++) {
        if (snapshot_number(history->snapshots.items[i].serial) == number)
            return false;
    }
    return number != 0 && number != SHELF_NUMBER;
}

int history_add(struct history *history, struct journal_update *update, struct snapshot *snapshot)
{
    struct lineage lineage = history->lineage;

    if (history_find_name(history, snapshot->name, &(struct snapshot){}) == 0)
        return -EEXIST;
    while (!is_number_free(history, snapshot_number(lineage.next_serial)))
        lineage.next_serial++;
    snapshot->serial = lineage.next_serial++;
    if (history->snapshots.count >= SNAPSHOTS_MAX || lineage.next_serial >= SERIAL_LIMIT)
        return -EMLINK;

    int rc = history_put_lineage(update, &lineage);

    return rc ? rc : store_entry(history, update, snapshot, ENTRY_ADDED);
}

int history_delete(struct history *history, struct journal_update *update, uint64_t serial)
{
    const struct snapshot *found = ARRAY_FIND(&history->snapshots, serial);

    if (!found || found->deleted)
        return -ENOENT;

    struct snapshot snapshot = *found;

    snapshot.deleted = true;
    return store_entry(history, update, &snapshot, ENTRY_DELETED);
}

int history_remove(struct history *history, struct journal_update *update, uint64_t serial)
{
    const struct snapshot *found = ARRAY_FIND(&history->snapshots, serial);

    return found ? store_entry(history, update, found, ENTRY_REMOVED) : -ENOENT;
}

/* ---- Reading the catalogue ---- */

typedef bool matcher(const struct snapshot *snapshot, const void *wanted);

static int find(struct history *history, matcher *matches, const void *wanted,
                struct snapshot *found)
{
    int rc = -ENOENT;

    pthread_rwlock_rdlock(&history->lock);
    for (size_t i = 0; rc && i < history->snapshots.count; i++) {
        if (matches(&history->snapshots.items[i], wanted)) {
            *found = history->snapshots.items[i];
            rc = 0;
        }
    }
    pthread_rwlock_unlock(&history->lock);
    return rc;
}

static bool has_name(const struct snapshot *snapshot, const void *name)
{
    return !snapshot->deleted && strcmp(snapshot->name, name) == 0;
}

static bool has_id(const struct snapshot *snapshot, const void *id)
{
    return !snapshot->deleted && memcmp(snapshot->id, id, SNAPSHOT_ID_SIZE) == 0;
}

static bool has_number(const struct snapshot *snapshot, const void *number)
{
    return !snapshot->deleted && snapshot_number(snapshot->serial) == *(const uint32_t *)number;
}

static bool is_after(const struct snapshot *snapshot, const void *serial)
{
    return !snapshot->deleted && snapshot->serial > *(const uint64_t *)serial;
}

static bool is_deleted(const struct snapshot *snapshot, [[maybe_unused]] const void *nothing)
{
    return snapshot->deleted;
}

static bool is_of_line(const struct snapshot *snapshot, const void *line)
{
    return snapshot->line == *(const uint32_t *)line;
}

int history_find_name(struct history *history, const char *name, struct snapshot *found)
{
    return find(history, has_name, name, found);
}

int history_find_id(struct history *history, const uint8_t *id, struct snapshot *found)
{
    return find(history, has_id, id, found);
}

int history_find_number(struct history *history, uint32_t number, struct snapshot *found)
{
    return find(history, has_number, &number, found);
}

int history_next(struct history *history, uint64_t after, struct snapshot *found)
{
    return find(history, is_after, &after, found);
}

int history_find_deleted(struct history *history, struct snapshot *found)
{
    return find(history, is_deleted, NULL, found);
}

bool history_has_line(struct history *history, uint32_t line)
{
    return line == history->lineage.live_line ||
           find(history, is_of_line, &line, &(struct snapshot){}) == 0;
}

bool history_sees(struct history *history, uint64_t ino)
{
    pthread_rwlock_rdlock(&history->lock);

    bool sees = ino < history->live_keeper.next_ino;

    pthread_rwlock_unlock(&history->lock);
    return sees;
}
