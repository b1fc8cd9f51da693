/*
 * From format 1 to format 2. The archive and its anchors go where format 1 keeps nothing, so up to
 * the write of the superblock the volume is as it was, and from then on it has a whole archive. Its
 * index is then merely out of date, and the next open makes it anew.
 */
#include "journal/archive/anchor.h"
#include "journal/archive/trail.h"
#include "journal/core/checkpoint.h"
#include "journal/core/cleaner.h"
#include "journal/core/state.h"
#include "util/macros.h"

#include <inttypes.h>

static int add_price(void *context, const struct journal_row *row)
{
    uint64_t *price = context;

    if (row->key.bytes[0] >= OWN_CHUNK)
        *price += run_price(row->key.length, packed_length(row->value, row->length));
    return 0;
}

/* The totals as format 2 counts them. It also shows that every row can be read. */
static int count_totals(struct journal *journal, struct totals *totals)
{
    *totals = space_totals(&journal->space);
    totals->row_bytes = 0;
    return journal_scan(journal, &(struct journal_key){.length = 1}, 0, add_price,
                        &totals->row_bytes);
}

/* What was accepted must still be writable, so a volume that is full grows by what it must. */
static int make_fit(struct journal *journal, const struct totals *totals,
                    struct journal_upgraded *result, struct error *error)
{
    struct superblock super = journal->volume.super;
    uint64_t before = super.blocks;
    int rc;

    super.version = FORMAT_VERSION;
    while (!space_holds(&super, totals))
        super.blocks += super.segment_blocks;
    if (super.blocks == before)
        return 0;
    result->added = (super.blocks - before) * BLOCK;
    rc = journal_grow(journal, super.blocks * BLOCK, error);
    if (rc)
        return error_wrap(error, rc,
                          "the volume is too full for format 2; delete %" PRIu64
                          " MiB of files, or let it grow by that",
                          divide_up(result->added, MIB));
    return 0;
}

static int make_room(struct journal *journal, struct journal_upgraded *result, struct error *error)
{
    struct totals totals;
    int rc = count_totals(journal, &totals);
    uint64_t segments;

    if (rc == -EBADMSG) {
        error_set(error, rc, "a row of its index is not sound");
        return volume_damaged(error);
    }
    if (rc)
        return error_errno(error, rc, "cannot read the index");
    rc = make_fit(journal, &totals, result, error);
    if (rc)
        return rc;
    segments = divide_up(archive_blocks(totals.row_bytes), journal->volume.super.segment_blocks);
    rc = cleaner_free(journal, segments + FLOOR_CHUNKS + 2);
    if (rc == 0)
        rc = checkpoint_now(journal);
    return rc ? error_errno(error, rc, "cannot free segments for the rows") : 0;
}

static int copy_rows(struct journal *journal)
{
    struct archive *archive = &journal->archive;
    const struct overlay nothing = {0};
    int rc = 0;

    archive_renew(archive);
    while (rc == 0 && archive->renewing) {
        uint64_t sequence = archive->anchor.edition.last.sequence;

        rc = archive_append(archive, journal->rows.index, &nothing);
        if (rc == 0 && archive->renewing && sequence == archive->anchor.edition.last.sequence)
            rc = -ENOSPC;
    }
    return rc;
}

static int correct_totals(struct journal *journal)
{
    uint8_t key = OWN_TOTALS;
    uint8_t value[TOTALS_ROW_SIZE];
    struct overlay changes = {0};
    struct totals totals;
    struct entry *entry;
    int rc = count_totals(journal, &totals);

    if (rc)
        return rc;
    totals_encode(&totals, value);
    entry = entry_new(&(struct journal_change){&key, 1, value, sizeof(value)});
    if (!entry)
        return -ENOMEM;
    overlay_replace(&changes, entry);
    rc = archive_charge(&journal->archive, changes.price, CHARGE_FOR_CLEANER)
             ? archive_append(&journal->archive, NULL, &changes)
             : -ENOSPC;
    overlay_clear(&changes);
    return rc;
}

/* Both places, since an upgrade that was killed may have left an anchor in either. */
static int write_anchors(struct journal *journal)
{
    struct anchor *anchor = &journal->archive.anchor;
    int rc = 0;

    anchor->checkpoint = index_checkpoint(journal->rows.index);
    anchor->checkpoint.fresh = segments_fresh(&journal->segments, 0);
    for (anchor->generation = 0; rc == 0 && anchor->generation < 2; anchor->generation++)
        rc = anchor_write(&journal->volume, anchor);
    return rc;
}

/* After the superblock the flat index is never read again, so the copy had better be there. */
static int read_back(struct journal *journal)
{
    struct anchor anchor;
    struct trail trail;
    int rc = trail_init(&trail, &journal->volume.device, &journal->volume.super);

    if (rc == 0)
        rc = anchor_read(&journal->volume, &anchor);
    if (rc == 0 && !link_equal(&anchor.edition.last, &journal->archive.anchor.edition.last))
        rc = -EBADMSG;
    if (rc == 0)
        rc = trail_find(&trail, &anchor.edition, false);
    trail_destroy(&trail);
    return rc == -EBADMSG ? -EIO : rc;
}

static int convert(struct journal *journal, struct error *error)
{
    struct superblock super = journal->volume.super;
    int rc = copy_rows(journal);

    if (rc == 0)
        rc = correct_totals(journal);
    if (rc == 0)
        rc = write_anchors(journal);
    if (rc == 0)
        rc = commit_seal(journal, true); /* it flushes all of the above */
    if (rc == 0)
        rc = read_back(journal);
    if (rc)
        return error_errno(error, rc, "cannot copy the rows to the log");
    super.version = FORMAT_VERSION;
    super.generation++;
    rc = volume_write_superblocks(&journal->volume.device, &super);
    return rc ? error_errno(error, rc, "cannot write the superblock") : 0;
}

int journal_upgrade(const char *path, const struct journal_options *options,
                    struct journal_upgraded *result, struct error *error)
{
    struct journal_options alone = *options;
    struct journal *journal;
    int rc;

    alone.manual = true;
    rc = journal_open(path, &alone, &journal, error);
    if (rc)
        return rc;
    *result = (struct journal_upgraded){journal->volume.super.version, FORMAT_VERSION, 0};
    if (result->from < result->to) {
        rc = make_room(journal, result, error);
        if (rc) {
            journal_close(journal);
            return rc;
        }
        rc = convert(journal, error);
        journal_abandon(journal);
        if (rc == 0)
            rc = journal_open(path, &alone, &journal, error);
        if (rc)
            return rc;
    }
    rc = journal_close(journal);
    return rc ? error_errno(error, rc, "cannot close the volume") : 0;
}
