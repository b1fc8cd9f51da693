/* The edits that a pass proposes, and their application. */
#include "fs/check/checker.h"

#include "fs/check/rows.h"
#include "util/bytes.h"

#include <errno.h>

#define BATCH_EDITS 256      /* an update ends here, at the next change of inode */
#define BATCH_EDITS_MAX 4096 /* and here regardless, to fit the log of a full volume */

enum edit_kind {
    EDIT_PUT,
    EDIT_DELETE,
    EDIT_REFERENCES,
    EDIT_HOLD,
    EDIT_NOTE,
};

struct edit {
    STAILQ_ENTRY(edit) link;
    enum edit_kind kind;
    uint64_t number; /* the inode, the chunk, or the pages to hold */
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

static struct edit row_edit(enum edit_kind kind, const struct journal_key *key, size_t length)
{
    return (struct edit){
        .kind = kind,
        .number = key_ino(key),
        .key_length = key->length,
        .length = length,
    };
}

void plan_put(struct checker *checker, enum stage stage, const struct journal_key *key,
              const void *value, size_t length)
{
    add(checker, stage, row_edit(EDIT_PUT, key, length), key->bytes, value);
}

void plan_delete(struct checker *checker, enum stage stage, const struct journal_key *key)
{
    add(checker, stage, row_edit(EDIT_DELETE, key, 0), key->bytes, NULL);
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

void plan_note(struct checker *checker, enum stage stage, uint64_t ino, const char *text)
{
    add(checker, stage, (struct edit){.kind = EDIT_NOTE, .number = ino, .length = strlen(text) + 1},
        NULL, text);
}

static int apply_edit(struct checker *checker, struct journal_update *update,
                      const struct edit *edit)
{
    struct journal_key key = {.length = edit->key_length};
    uint32_t counts[JOURNAL_CHUNK_PAGES];

    memcpy(key.bytes, edit->bytes, key.length);
    switch (edit->kind) {
    case EDIT_PUT:
        return journal_put(update, &key, edit->bytes + key.length, edit->length);
    case EDIT_DELETE:
        return journal_delete(update, &key);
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

/* Applies one update's worth from `*next` on, and moves it past them. */
static int apply_batch(struct checker *checker, const struct edit **next)
{
    struct journal_update *update;
    uint64_t number = (*next)->number;
    int rc = journal_begin(checker->journal, JOURNAL_REPLACE, &update);

    if (rc)
        return rc;
    for (unsigned count = 0; *next && !rc && count < BATCH_EDITS_MAX; count++) {
        if (count >= BATCH_EDITS && (*next)->number != number)
            break;
        number = (*next)->number;
        rc = apply_edit(checker, update, *next);
        *next = STAILQ_NEXT(*next, link);
    }
    if (!rc)
        return journal_end(update);
    journal_abort(update);
    return rc;
}

int plan_apply(struct checker *checker)
{
    const struct edit *next = STAILQ_FIRST(&checker->plan);
    int rc = 0;

    while (next && !rc) {
        const struct edit *first = next;

        while ((rc = apply_batch(checker, &next)) == JOURNAL_AGAIN)
            next = first;
        flush_findings(checker);
        checker->ticks = 0;
        if (!rc)
            rc = tick(checker, 0, 0);
    }
    return rc ? rc : journal_commit(checker->journal);
}
