#include "journal/lifecycle/open_tree.h"

#include "journal/archive/anchor.h"
#include "journal/archive/rebuild.h"
#include "util/clock.h"
#include "util/log.h"

#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#define NEWS_BYTES_MAX (16 * MIB) /* more would take too much memory as an overlay */

static int start_trail(struct journal *journal, struct trail *trail)
{
    struct superblock super = journal_superblock(journal);

    return trail_init(trail, &journal->volume.device, &super);
}

static void end_trail(struct journal *journal, struct trail *trail)
{
    counter_add(&journal->counters.read_bytes, trail->walk.read_bytes);
    trail_destroy(trail);
}

/* ---- Making it anew ---- */

static void announce(const struct journal *journal, const char *cause)
{
    log_line(LOG_WARNING, "%s; rebuilding it from the log%s", cause,
             journal->read_only ? ", in a temporary file" : "");
}

/* The tree's source, for damage that is found while it is in use. */
static int heal(void *context, const struct edition *edition,
                int (*start)(void *damaged, struct index **fresh), void *damaged)
{
    struct journal *journal = context;
    uint64_t began = clock_now();
    struct index *fresh = NULL;
    struct trail trail;
    int rc = start_trail(journal, &trail);

    if (rc == 0)
        rc = trail_find(&trail, edition, false);
    if (rc == 0) {
        announce(journal, "the index is damaged, or cannot be written");
        rc = start(damaged, &fresh);
    }
    if (rc == 0)
        rc = rebuild_tree(fresh, &trail, edition, NULL);
    end_trail(journal, &trail);
    if (rc == -EBADMSG)
        log_line(LOG_ERR, "the index and the log's copy of it are both damaged; run pagerfs fsck");
    else if (rc)
        log_line(LOG_ERR, "cannot rebuild the index: %s", strerror(-rc));
    else
        log_line(LOG_NOTICE, "rebuilt the index in %" PRIu64 " ms",
                 (clock_now() - began) / MILLISECOND);
    counter_add(&journal->counters.rebuilds, rc == 0);
    return rc;
}

static const char *index_place(const struct journal *journal)
{
    return journal->read_only ? NULL : journal->volume.index_path;
}

static int build_from(struct journal *journal, struct trail *trail,
                      const struct journal_options *options)
{
    struct archive *archive = &journal->archive;
    int rc = tree_create(index_place(journal), 0, &journal->rows.index);

    if (rc == 0)
        rc = rebuild_tree(journal->rows.index, trail, &archive->anchor.edition, options->progress);
    archive->ring = trail->ring;
    trail->ring = (struct ring){0};
    return rc;
}

/* `error` says why, and then what went wrong. */
static int build(struct journal *journal, const struct journal_options *options,
                 struct error *error)
{
    const struct edition *edition = &journal->archive.anchor.edition;
    struct error cause = *error;
    struct trail trail;
    int rc = start_trail(journal, &trail);

    if (rc == 0)
        rc = trail_find(&trail, edition, false);
    /* A new volume has no index yet, and no rows. */
    if (rc == 0 && edition->last.sequence) {
        announce(journal, cause.text);
        counter_add(&journal->counters.rebuilds, 1);
    }
    if (rc == 0)
        rc = build_from(journal, &trail, options);
    end_trail(journal, &trail);
    if (rc == -EBADMSG) {
        error_set(error, rc, "%s, and the log's copy of its rows is not whole", cause.text);
        return volume_damaged(error);
    }
    if (rc)
        return error_errno(error, rc, "%s; cannot rebuild it in %s", cause.text,
                           journal->read_only ? "$TMPDIR" : journal->volume.index_path);
    return 0;
}

/* ---- Using the one that is there ---- */

static int add_news(void *context, const struct journal_change *change, uint64_t done)
{
    struct entry *entry = entry_new(change);

    (void)done;
    if (!entry)
        return -ENOMEM;
    overlay_replace(context, entry);
    return 0;
}

/* Puts what the index lacks in the frozen overlay, and finds the archive's segments. */
static int find_news(struct journal *journal, const struct tree_head *head)
{
    struct archive *archive = &journal->archive;
    struct trail trail;
    int rc = start_trail(journal, &trail);

    if (rc == 0)
        rc = trail_find_news(&trail, &archive->anchor.edition, head);
    if (rc == 0)
        rc = trail.bytes <= NEWS_BYTES_MAX ? trail_merge(&trail, add_news, &journal->rows.frozen)
                                           : -ESTALE;
    if (rc == 0)
        rc = ring_decode(head->note, head->note_length, &archive->ring);
    for (size_t i = 0; rc == 0 && i < trail.ring.count; i++)
        rc = ring_add(&archive->ring, trail.ring.items[i].number, &trail.ring.items[i].opened);
    end_trail(journal, &trail);
    return rc;
}

static int reuse(struct journal *journal, struct error *error)
{
    struct tree_head head = {0};
    int rc = tree_open(journal->volume.index_path, journal->read_only, &journal->rows.index, &head,
                       error);

    journal->index_unusable = rc == -EBADMSG && access(journal->volume.index_path, F_OK) == 0;
    if (rc == 0 && head.salt != journal->volume.super.salt)
        rc = error_set(error, -ESTALE, "the index belongs to another log");
    else if (rc == 0 && (rc = find_news(journal, &head)) != 0)
        error_set(error, rc, "the index is from another time than the log");
    free(head.note);
    if (rc) {
        index_close(journal->rows.index);
        journal->rows.index = NULL;
        overlay_clear(&journal->rows.frozen);
        free(journal->archive.ring.items);
        journal->archive.ring = (struct ring){0};
    }
    return rc;
}

/* A read-only journal keeps the news where it is, above the index. */
static int store_news(struct journal *journal, struct error *error)
{
    struct archive *archive = &journal->archive;
    int rc = apply_edition(journal->rows.index, &journal->rows.frozen, &archive->anchor.edition,
                           journal->volume.super.salt, &archive->ring);

    overlay_clear(&journal->rows.frozen);
    if (rc != -EBADMSG)
        return rc ? error_errno(error, rc, "cannot write the index") : 0;
    error_set(error, rc, "neither the index nor the log's copy of its rows is whole");
    return volume_damaged(error);
}

int open_tree(struct journal *journal, const struct journal_options *options, struct error *error)
{
    struct tree_source source = {heal, journal, index_place(journal)};
    struct archive *archive = &journal->archive;
    int rc = anchor_read(&journal->volume, &archive->anchor);

    if (rc == -EBADMSG) {
        error_set(error, rc, "no anchor of the log is sound");
        return volume_damaged(error);
    }
    if (rc)
        return error_errno(error, rc, "cannot read the log's anchor");
    if (options->salvaged) {
        journal->rows.index = *options->salvaged;
        *options->salvaged = NULL;
        return 0;
    }
    if (reuse(journal, error) != 0)
        rc = build(journal, options, error);
    if (rc)
        return rc;
    tree_set_source(journal->rows.index, &source, &archive->anchor.edition);
    archive_resume(archive);
    return journal->read_only ? 0 : store_news(journal, error);
}
