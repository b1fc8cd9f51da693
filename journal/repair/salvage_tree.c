#include "journal/repair/salvage_tree.h"

#include "journal/archive/anchor.h"
#include "journal/archive/rebuild.h"

struct salvage {
    const struct journal_examiner *examiner;
    struct index *old; /* or NULL, if it is of no use */
    struct trail news; /* the changes that it lacks */
    struct filling filling;
    struct journal_row row;
    uint64_t total;
};

static int open_if_recent(struct salvage *salvage, const struct volume *volume,
                          const struct edition *edition)
{
    struct tree_head head;
    struct index *index;
    int rc = tree_open(volume->index_path, true, &index, &head, NULL);

    if (rc)
        return 0;
    free(head.note);
    rc =
        head.salt == volume->super.salt ? trail_find_news(&salvage->news, edition, &head) : -ESTALE;
    if (rc == 0)
        salvage->old = index;
    else
        index_close(index);
    return rc == -ESTALE ? 0 : rc;
}

static int add_news(void *context, const struct journal_change *change, uint64_t done)
{
    (void)done;
    return filling_add(context, change);
}

static int add_if_unknown(void *context, const struct journal_change *change, uint64_t done)
{
    struct salvage *salvage = context;
    struct journal_key *key = &salvage->row.key;
    int rc = salvage->examiner->tick(salvage->examiner->context, done, salvage->total);

    key->length = change->key_length;
    memcpy(key->bytes, change->key, key->length);
    if (rc || (salvage->old && index_get(salvage->old, &salvage->row) != -EBADMSG))
        return rc;
    return filling_add(&salvage->filling, change);
}

static int add_sound_rows(struct salvage *salvage)
{
    struct journal_row *row = &salvage->row;
    struct query query = {0};
    int rc = 0;

    while (rc == 0) {
        rc = index_seek(salvage->old, &query, row);
        query.after = rc == 0;
        if (rc == 0) {
            query.from = row->key;
            rc = filling_add(
                &salvage->filling,
                &(struct journal_change){row->key.bytes, row->key.length, row->value, row->length});
        } else if (rc == -EBADMSG) {
            rc = tree_pass_damage(salvage->old, &query.from);
        }
    }
    return rc == -ENOENT ? 0 : rc;
}

/* The totals say how much there was. If they are lost too, so is the start of the keys. */
static int check_most_is_left(struct salvage *salvage, const struct superblock *super)
{
    struct journal_row *row = &salvage->row;
    struct totals totals = {.row_bytes = UINT64_MAX};
    struct query query = {.after = true};
    uint64_t found = 0;
    uint64_t rows = 0;
    int rc;

    for (; (rc = index_seek(salvage->filling.tree, &query, row)) == 0; query.from = row->key) {
        if (row->key.bytes[0] == OWN_TOTALS && totals_decode(row, &totals))
            return -EBADMSG;
        found += row_price(super, row);
        rows++;
    }
    if (rc != -ENOENT)
        return rc;
    if (totals.row_bytes == UINT64_MAX)
        return rows && found >= salvage->total / 2 ? 0 : -EBADMSG;
    return found >= totals.row_bytes / 2 ? 0 : -EBADMSG;
}

static int fill(struct salvage *salvage, struct trail *trail, const struct edition *edition)
{
    int rc;

    salvage->total = trail->bytes;
    rc = trail_merge(trail, add_if_unknown, salvage);
    if (rc == 0 && salvage->old)
        rc = add_sound_rows(salvage);
    if (rc == 0 && salvage->old)
        rc = trail_merge(&salvage->news, add_news, &salvage->filling);
    if (rc == 0)
        rc = filling_finish(&salvage->filling, trail, edition);
    return rc ? rc : check_most_is_left(salvage, &trail->walk.super);
}

int salvage_tree(const struct volume *volume, const char *path,
                 const struct journal_examiner *examiner, struct index **result)
{
    struct salvage salvage = {.examiner = examiner, .row.capacity = JOURNAL_VALUE_MAX};
    struct anchor anchor;
    struct trail trail;
    int rc = trail_init(&trail, &volume->device, &volume->super);

    salvage.row.value = malloc(salvage.row.capacity);
    if (rc == 0)
        rc = salvage.row.value ? anchor_read(volume, &anchor) : -ENOMEM;
    if (rc == 0)
        rc = trail_find(&trail, &anchor.edition, true);
    if (rc == 0)
        rc = tree_create(path, 0, &salvage.filling.tree);
    if (rc == 0)
        rc = trail_init(&salvage.news, &volume->device, &volume->super);
    if (rc == 0)
        rc = open_if_recent(&salvage, volume, &anchor.edition);
    if (rc == 0)
        rc = fill(&salvage, &trail, &anchor.edition);
    if (rc)
        index_close(salvage.filling.tree);
    else
        *result = salvage.filling.tree;
    overlay_clear(&salvage.filling.batch);
    index_close(salvage.old);
    free(salvage.row.value);
    trail_destroy(&salvage.news);
    trail_destroy(&trail);
    return rc;
}
