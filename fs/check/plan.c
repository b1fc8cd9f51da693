/* The edits that a pass proposes, and their application. */
#include "fs/check/checker.h"

#include "fs/check/rows.h"
#include "fs/history/past.h"
#include "fs/history/rollback.h"
#include "util/bytes.h"

#include <errno.h>

#define BATCH_EDITS 256      /* an update ends here, at the next change of inode */
#define BATCH_EDITS_MAX 4096 /* and here regardless, to fit the log of a full volume */
#define ROWS_PER_SAVE 4 /* an edit that a snapshot sees adds a past, a CHANGED and a chunk row */

enum edit_kind {
    EDIT_PUT,
    EDIT_DELETE,
    EDIT_FORGET,
    EDIT_REFERENCES,
    EDIT_HOLD,
    EDIT_NOTE,
};

struct edit {
    STAILQ_ENTRY(edit) link;
    enum edit_kind kind;
    uint64_t number; /* the inode, the chunk, or the pages to hold */
    uint64_t serial; /* of the scene that a row is in; 0 if its key is as stored */
    size_t key_length;
    size_t length;
    uint8_t *bytes; /* the key, then the value; they follow the struct */
};

void plan_clear(struct checker *checker)
{
    struct edit *next;

    for (struct edit *edit = STAILQ_FIRST(&checker->plan); edit; edit = next) {
        next = STAILQ_NEXT(edit, link);
        free(edit);
    }
    STAILQ_INIT(&checker->plan);
    checker->stage = STAGE_NONE;
}

static void add(struct checker *checker, enum stage stage, struct edit head, const void *key,
                const void *value)
{
    if (checker->options->mode == CHECK_ONLY || stage > checker->stage)
        return;
    if (head.serial && head.serial == checker->history.lineage.rolling_back)
        return; /* STAGE_ROLLBACK comes first */
    if (stage < checker->stage)
        plan_clear(checker);
    checker->stage = stage;

    struct edit *edit = malloc(sizeof(*edit) + head.key_length + head.length);
    if (!edit) {
        checker->failure = -ENOMEM;
        return;
    }
    *edit = head;
    edit->bytes = (uint8_t *)(edit + 1);
    if (key)
        memcpy(edit->bytes, key, head.key_length);
    if (value)
        memcpy(edit->bytes + head.key_length, value, head.length);
    STAILQ_INSERT_TAIL(&checker->plan, edit, link);
}

static struct edit row_edit(const struct checker *checker, enum edit_kind kind,
                            const struct journal_key *key, size_t length)
{
    bool of_scene = key->bytes[0] == TABLE_FILE && key->length >= KEY_INODE_PREFIX;

    return (struct edit){
        .kind = kind,
        .number = key_ino(key),
        .serial = of_scene ? checker->scene.serial : 0,
        .key_length = key->length,
        .length = length,
    };
}

void plan_put(struct checker *checker, enum stage stage, const struct journal_key *key,
              const void *value, size_t length)
{
    add(checker, stage, row_edit(checker, EDIT_PUT, key, length), key->bytes, value);
}

void plan_delete(struct checker *checker, enum stage stage, const struct journal_key *key)
{
    add(checker, stage, row_edit(checker, EDIT_DELETE, key, 0), key->bytes, NULL);
}

void plan_erase(struct checker *checker, enum stage stage, const struct journal_key *key)
{
    add(checker, stage, (struct edit){.kind = EDIT_DELETE, .key_length = key->length}, key->bytes,
        NULL);
}

void plan_forget(struct checker *checker, const struct journal_key *key)
{
    add(checker, STAGE_PAST, row_edit(checker, EDIT_FORGET, key, 0), key->bytes, NULL);
}

void plan_inode(struct checker *checker, enum stage stage, uint64_t ino,
                const struct inode_row *row)
{
    uint8_t value[INODE_ROW_SIZE];
    struct journal_key key;

    key_file(&key, ino, ROW_INODE);
    inode_row_encode(row, value);
    plan_put(checker, stage, &key, value, sizeof(value));
}

void plan_link(struct checker *checker, enum stage stage, uint64_t dir,
               const struct entry_row *entry)
{
    uint8_t value[ENTRY_ROW_MAX];
    struct journal_key key;

    key_named(&key, dir, ROW_NAME, entry->name);
    plan_put(checker, stage, &key, value, entry_row_encode(entry, ROW_NAME, value));
    key_numbered(&key, dir, ROW_ORDER, entry->cookie);
    plan_put(checker, stage, &key, value, entry_row_encode(entry, ROW_ORDER, value));
}

void plan_unlink(struct checker *checker, enum stage stage, uint64_t dir,
                 const struct entry_row *entry)
{
    struct journal_key key;

    key_named(&key, dir, ROW_NAME, entry->name);
    plan_delete(checker, stage, &key);
    key_numbered(&key, dir, ROW_ORDER, entry->cookie);
    plan_delete(checker, stage, &key);
}

void plan_counter(struct checker *checker, enum stage stage, uint64_t next_ino)
{
    uint8_t value[sizeof(next_ino)];
    struct journal_key key;

    key_counter(&key);
    put_le64(value, next_ino);
    plan_put(checker, stage, &key, value, sizeof(value));
}

void plan_references(struct checker *checker, uint64_t chunk,
                     const uint32_t counts[JOURNAL_CHUNK_PAGES])
{
    struct edit head = {
        .kind = EDIT_REFERENCES, .number = chunk, .length = JOURNAL_CHUNK_PAGES * sizeof(*counts)};

    add(checker, STAGE_REFERENCES, head, NULL, counts);
}

void plan_hold(struct checker *checker, int64_t pages)
{
    add(checker, STAGE_REFERENCES, (struct edit){.kind = EDIT_HOLD, .number = (uint64_t)pages},
        NULL, NULL);
}

void plan_rollback(struct checker *checker)
{
    plan_note(checker, STAGE_ROLLBACK, 0, "finished the rollback that was under way");
}

void plan_note(struct checker *checker, enum stage stage, uint64_t ino, const char *text)
{
    add(checker, stage, (struct edit){.kind = EDIT_NOTE, .number = ino, .length = strlen(text) + 1},
        NULL, text);
}

/* ---- Rows. `value` is NULL to delete one. ---- */

/* Pages that are gone can take no references, so the snapshots get a gap in that extent's place. */
static int leave_gap(struct checker *checker, struct journal_update *update,
                     const struct journal_key *key)
{
    uint8_t value[EXTENT_ROW_SIZE];
    struct journal_row old = {*key, value, .capacity = sizeof(value)};
    struct past past = {*key, .serial = checker->history.live_keeper.serial};
    struct extent extent;

    if (key_own_ino(key) >= checker->history.live_keeper.next_ino)
        return 0;
    key_set_top(&past.of, checker->scene.line);

    int rc = scene_get(&checker->scene, update, &old);

    if (rc || !row_is_data(&old, &extent) || !missing_pages(checker, &extent))
        return rc == -ENOENT ? 0 : rc;
    rc = past_find(&checker->history, update, &past.of, past.serial, &(struct past){}, NULL);
    return rc == -ENOENT ? past_put(&checker->history, update, &past, NULL, 0) : rc;
}

static int change_tip(struct checker *checker, struct journal_update *update,
                      const struct journal_key *key, const void *value, size_t length)
{
    int rc = leave_gap(checker, update, key);

    if (rc)
        return rc;
    return value ? scene_put(&checker->scene, update, key, value, length)
                 : scene_delete(&checker->scene, update, key);
}

/* Gives the snapshot before `past` a past row of its own, unless it has one. */
static int shield_older(struct history *history, struct journal_update *update,
                        const struct past *past)
{
    struct keeper older = history_keeper(history, key_top(&past->of), past->serial);
    struct journal_row row = {.value = history->scratch, .capacity = JOURNAL_VALUE_MAX};
    struct past seen;

    if (key_own_ino(&past->of) >= older.next_ino)
        return 0;

    int rc = past_find(history, update, &past->of, older.serial, &seen, &row);

    if (rc == 0 && seen.serial < past->serial)
        return 0;
    if (rc == -ENOENT) {
        row.key = seen.of = past->of;
        rc = journal_get(history->journal, update, &row);
        seen.existed = rc == 0;
    }
    seen.serial = older.serial;
    return rc && rc != -ENOENT ? rc : past_put(history, update, &seen, row.value, row.length);
}

static int replace_past(struct history *history, struct journal_update *update,
                        const struct past *past, const void *value, size_t length)
{
    int rc = past_delete(history, update, &(struct past){past->of, past->serial, !past->existed});

    return rc ? rc : past_put(history, update, past, value, length);
}

/* What is recomputed is never a DATA extent, so no references change. */
static int change_snapshot(struct history *history, struct journal_update *update, uint64_t serial,
                           const struct journal_key *key, const void *value, size_t length)
{
    const struct snapshot *snapshot = ARRAY_FIND(&history->snapshots, serial);
    struct past past = {*key, serial, value != NULL};

    key_set_top(&past.of, snapshot->line);

    int rc = shield_older(history, update, &past);

    return rc ? rc : replace_past(history, update, &past, value, length);
}

static int change_row(struct checker *checker, struct journal_update *update, uint64_t serial,
                      const struct journal_key *key, const void *value, size_t length)
{
    if (serial == TIP)
        return change_tip(checker, update, key, value, length);
    if (serial)
        return change_snapshot(&checker->history, update, serial, key, value, length);
    return value ? journal_put(update, key, value, length) : journal_delete(update, key);
}

static int forget(struct history *history, struct journal_update *update,
                  const struct journal_key *key)
{
    struct past past;
    int rc = past_decode(key, &past);

    past.existed = false;
    return rc ? rc : replace_past(history, update, &past, NULL, 0);
}

/* ---- Updates ---- */

static int apply_edit(struct checker *checker, struct journal_update *update,
                      const struct edit *edit)
{
    struct journal_key key = {.length = edit->key_length};
    uint32_t counts[JOURNAL_CHUNK_PAGES];

    memcpy(key.bytes, edit->bytes, key.length);
    switch (edit->kind) {
    case EDIT_PUT:
        return change_row(checker, update, edit->serial, &key, edit->bytes + key.length,
                          edit->length);
    case EDIT_DELETE:
        return change_row(checker, update, edit->serial, &key, NULL, 0);
    case EDIT_FORGET:
        return forget(&checker->history, update, &key);
    case EDIT_REFERENCES:
        memcpy(counts, edit->bytes, sizeof(counts));
        return journal_set_references(update, edit->number, counts);
    case EDIT_HOLD:
        return journal_hold(update, (int64_t)edit->number);
    default:
        problem(checker, CHECK_NOTE, edit->number, "%s", (const char *)edit->bytes);
        return 0;
    }
}

struct batch {
    struct checker *checker;
    const struct edit *first;
    const struct edit *next; /* the first that it left */
};

static int apply_batch(struct journal_update *update, void *context)
{
    struct batch *batch = context;
    unsigned limit =
        BATCH_EDITS_MAX / (batch->checker->history.snapshots.count ? ROWS_PER_SAVE : 1);
    uint64_t number = batch->first->number;
    int rc = 0;

    batch->next = batch->first;
    for (unsigned count = 0; batch->next && !rc && count < limit; count++) {
        if (count >= BATCH_EDITS && batch->next->number != number)
            break;
        number = batch->next->number;
        rc = apply_edit(batch->checker, update, batch->next);
        batch->next = STAILQ_NEXT(batch->next, link);
    }
    return rc;
}

int plan_apply(struct checker *checker)
{
    struct batch batch = {checker, .first = STAILQ_FIRST(&checker->plan)};
    int rc = checker->stage == STAGE_ROLLBACK ? rollback_finish(&checker->history) : 0;

    for (; batch.first && !rc; batch.first = batch.next) {
        rc = history_update(&checker->history, JOURNAL_REPLACE, apply_batch, &batch);
        flush_findings(checker);
        checker->ticks = 0;
        if (!rc)
            rc = tick(checker, 0, 0);
    }
    return rc ? rc : journal_commit(checker->journal);
}
