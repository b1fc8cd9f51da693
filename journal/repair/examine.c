/* Opening a damaged volume, without writing to it. */
#include "journal/repair/examine.h"

#include "journal/core/state.h"
#include "journal/host.h"
#include "journal/index/tree.h"
#include "journal/repair/salvage.h"
#include "journal/repair/salvage_tree.h"

#include <string.h>

#define LOCK_WAIT_MS 2000 /* for a daemon that is finishing after its unmount */

static void tell(const struct journal_examiner *examiner, bool lossy, const char *cause,
                 const char *outcome)
{
    struct error line;

    error_set(&line, 0, "%s; %s", cause, outcome);
    examiner->found(examiner->context, lossy, line.text);
}

static int refuse_lost_index(const struct diagnosis *diagnosis, struct error *error)
{
    return error_set(error, -EBADMSG,
                     "%s, and too little of it is left to repair; pagerfs extract salvages what "
                     "the log still holds",
                     diagnosis->fault.text);
}

int drop_advice(struct error *error, int rc)
{
    char *advice = rc && error ? strstr(error->text, "; run pagerfs fsck") : NULL;

    if (advice)
        *advice = '\0';
    return rc;
}

static void tell_of_log(const struct journal_examiner *examiner, struct journal_view *view)
{
    if (!view->journal->log_damage.text[0])
        return;
    view->stale |= !view->journal->was_clean;
    tell(examiner, true, view->journal->log_damage.text,
         view->journal->was_clean ? "any data that lay there is lost"
                                  : "later changes are lost, so any file may be an older version");
}

static int open_view(const char *path, struct index **copy, const struct journal_examiner *examiner,
                     struct journal_view *view, struct error *error)
{
    struct journal_options options = {.read_only = true,
                                      .repair = true,
                                      .salvaged = copy,
                                      .index_directory = examiner->index_directory};
    int rc = journal_open(path, &options, &view->journal, error);

    if (!rc)
        tell_of_log(examiner, view);
    return rc;
}

static int open_through_copy(const char *path, struct diagnosis *diagnosis,
                             enum journal_purpose purpose, struct journal_view *view,
                             struct error *error)
{
    struct rebuilt rebuilt = {0};
    int rc = rebuild_index(diagnosis, NULL, &rebuilt);
    const char *outcome = rebuilt.lossless ? "every row can be recovered" : "rows may be lost";

    if (rebuilt.stale)
        outcome = "rows may be lost, and any file may be an older version";
    if (rc == -EBADMSG && purpose == JOURNAL_TO_SALVAGE) {
        rc = salvage_index(diagnosis, NULL, &rebuilt);
        outcome = "salvaging what the log still holds";
    }
    if (rc == -EBADMSG)
        return refuse_lost_index(diagnosis, error);
    if (rc)
        return error_errno(error, rc, "%s; cannot make a new one in $TMPDIR",
                           diagnosis->fault.text);
    tell(diagnosis->examiner, !rebuilt.lossless, diagnosis->fault.text, outcome);
    view->stale = rebuilt.stale;
    rc = open_view(path, &rebuilt.index, diagnosis->examiner, view, error);
    index_close(rebuilt.index);
    return rc;
}

int open_audited(const char *path, const struct journal_examiner *examiner,
                 struct journal **journal, struct audit *audit, struct error *error)
{
    struct journal_options options = {
        .read_only = true, .repair = true, .index_directory = examiner->index_directory};
    int rc = journal_open(path, &options, journal, error);

    if (rc)
        return rc;
    rc = journal_audit(*journal, audit);
    audit->index_damaged = (*journal)->index_unusable || tree_rebuilds((*journal)->rows.index) > 0;
    if (!rc)
        return 0;
    journal_abandon(*journal);
    if (rc == -EBADMSG)
        return error_set(error, rc, "the index and the log's copy of its rows are both damaged");
    return error_errno(error, rc, "cannot read the rows");
}

static int open_salvaged(const char *path, const struct volume *volume,
                         const struct journal_examiner *examiner, struct journal_view *view,
                         struct error *error)
{
    struct index *tree = NULL;
    struct journal_options options = {.read_only = true,
                                      .repair = true,
                                      .salvaged = &tree,
                                      .index_directory = examiner->index_directory};
    struct error cause = *error;
    int rc = salvage_tree(volume, NULL, examiner, &tree);

    if (rc)
        return rc == -EBADMSG ? rc : error_errno(error, rc, "%s; cannot salvage them", cause.text);
    rc = journal_open(path, &options, &view->journal, error);
    index_close(tree);
    if (rc)
        return rc;
    view->stale = true;
    tell(examiner, true, cause.text, "rows may be lost, and any file may be an older version");
    return 0;
}

/* An index that is missing or from another time is no problem: any mount makes a new one. */
static int examine_archived(const char *path, const struct volume *volume,
                            const struct journal_examiner *examiner, struct journal_view *view,
                            struct error *error)
{
    struct audit audit = {0};
    int rc = drop_advice(error, open_audited(path, examiner, &view->journal, &audit, error));

    if (rc == -EBADMSG)
        rc = open_salvaged(path, volume, examiner, view, error);
    if (rc)
        return rc;
    if (audit.index_damaged)
        tell(examiner, false, "the index is damaged", "the log has every row");
    if (audit.archive_damaged)
        tell(examiner, false, "the log's copy of the rows is damaged", "the index has every row");
    tell_of_log(examiner, view);
    return 0;
}

static int examine_flat(const char *path, const struct volume *volume, enum journal_purpose purpose,
                        const struct journal_examiner *examiner, struct journal_view *view,
                        struct error *error)
{
    struct diagnosis diagnosis;
    int rc = diagnose_index(&diagnosis, volume, examiner);

    if (rc)
        error_errno(error, rc, "cannot read the index");
    else if (diagnosis.fault.text[0])
        rc = open_through_copy(path, &diagnosis, purpose, view, error);
    else
        rc = open_view(path, NULL, examiner, view, error);
    diagnosis_end(&diagnosis);
    return rc;
}

/* With neither copy of the rows, what is left is the records, as in format 1. */
static int examine_records(const char *path, const struct volume *volume,
                           enum journal_purpose purpose, const struct journal_examiner *examiner,
                           struct journal_view *view, struct error *error)
{
    struct diagnosis diagnosis = {
        .volume = volume, .examiner = examiner, .fault = *error, .fd = -1};
    unsigned copy;

    if (volume_read_seal(volume, &diagnosis.seal, &copy))
        diagnosis.seal = (struct seal){0};
    if (purpose != JOURNAL_TO_SALVAGE)
        return refuse_lost_index(&diagnosis, error);
    return open_through_copy(path, &diagnosis, purpose, view, error);
}

int journal_examine(const char *path, enum journal_purpose purpose,
                    const struct journal_examiner *examiner, struct journal_view *view,
                    struct error *error)
{
    struct journal_options options = {.read_only = true,
                                      .lock_wait_ms = LOCK_WAIT_MS,
                                      .index_directory = examiner->index_directory};
    struct volume volume;
    int rc = purpose == JOURNAL_TO_MEND ? volume_check_unused(path, LOCK_WAIT_MS, error) : 0;

    *view = (struct journal_view){0};
    if (!rc)
        rc = volume_open(&volume, path, &options, error);
    if (rc)
        return drop_advice(error, rc);
    if (volume.copy_damaged)
        tell(examiner, false, "one superblock is damaged", "the other is sound");
    if (!has_archive(&volume.super))
        rc = examine_flat(path, &volume, purpose, examiner, view, error);
    else if ((rc = examine_archived(path, &volume, examiner, view, error)) == -EBADMSG)
        rc = examine_records(path, &volume, purpose, examiner, view, error);
    volume_close(&volume);
    if (!rc)
        journal_claim_device(view->journal); /* that open had it, unless another reader does */
    return drop_advice(error, rc);
}
