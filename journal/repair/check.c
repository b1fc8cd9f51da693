/* Opens a damaged volume, and mends what keeps it from opening. */
#include "journal/check.h"

#include "journal/core/state.h"
#include "journal/disk/host_file.h"
#include "journal/host.h"
#include "journal/index/index_private.h"
#include "journal/repair/check_rows.h"
#include "journal/repair/salvage.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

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

/* The advice that other commands give would send the user round in a circle. */
static int drop_advice(struct error *error, int rc)
{
    char *advice = rc && error ? strstr(error->text, "; run pagerfs fsck") : NULL;

    if (advice)
        *advice = '\0';
    return rc;
}

/* ---- Examining ---- */

static int open_view(const char *path, const char *index_path,
                     const struct journal_examiner *examiner, struct journal_view *view,
                     struct error *error)
{
    struct journal_options options = {.read_only = true,
                                      .repair = true,
                                      .index_path = index_path,
                                      .index_directory = examiner->index_directory};
    int rc = journal_open(path, &options, &view->journal, error);

    if (rc || !view->journal->log_damage.text[0])
        return rc;
    view->stale |= !view->journal->was_clean;
    tell(examiner, true, view->journal->log_damage.text,
         view->journal->was_clean ? "any data that lay there is lost"
                                  : "later changes are lost, so any file may be an older version");
    return 0;
}

static int make_copy(struct diagnosis *diagnosis, enum journal_purpose purpose, const char *copy,
                     struct journal_view *view, struct error *error)
{
    struct rebuilt rebuilt = {0};
    int rc = rebuild_index(diagnosis, copy, &rebuilt);
    const char *outcome = rebuilt.lossless ? "every row can be recovered" : "rows may be lost";

    if (rebuilt.stale)
        outcome = "rows may be lost, and any file may be an older version";
    if (rc == -EBADMSG && purpose == JOURNAL_TO_SALVAGE) {
        rc = salvage_index(diagnosis, copy, &rebuilt);
        outcome = "salvaging what the log still holds";
    }
    if (rc == -EBADMSG)
        return refuse_lost_index(diagnosis, error);
    if (rc)
        return error_errno(error, rc, "%s; cannot make %s", diagnosis->fault.text, copy);
    tell(diagnosis->examiner, !rebuilt.lossless, diagnosis->fault.text, outcome);
    view->stale = rebuilt.stale;
    return 0;
}

static int open_through_copy(const char *path, struct diagnosis *diagnosis,
                             enum journal_purpose purpose, struct journal_view *view,
                             struct error *error)
{
    const char *parent = secure_getenv("TMPDIR");
    char directory[PATH_MAX];

    snprintf(directory, sizeof(directory), "%s/pagerfs-XXXXXX",
             parent && *parent ? parent : "/var/tmp");
    if (!mkdtemp(directory))
        return error_errno(error, -errno, "%s; cannot make %s (set TMPDIR)", diagnosis->fault.text,
                           directory);

    char copy[sizeof(directory) + sizeof("/" INDEX_NAME)];
    snprintf(copy, sizeof(copy), "%s/" INDEX_NAME, directory);

    int rc = make_copy(diagnosis, purpose, copy, view, error);
    if (!rc)
        rc = open_view(path, copy, diagnosis->examiner, view, error);
    unlink(copy);
    rmdir(directory);
    return rc;
}

int journal_examine(const char *path, enum journal_purpose purpose,
                    const struct journal_examiner *examiner, struct journal_view *view,
                    struct error *error)
{
    struct journal_options options = {.read_only = true,
                                      .lock_wait_ms = LOCK_WAIT_MS,
                                      .index_directory = examiner->index_directory};
    struct diagnosis diagnosis;
    struct volume volume;
    int rc = purpose == JOURNAL_TO_MEND ? volume_check_unused(path, LOCK_WAIT_MS, error) : 0;

    *view = (struct journal_view){0};
    if (!rc)
        rc = volume_open(&volume, path, &options, error);
    if (rc)
        return drop_advice(error, rc);
    if (volume.copy_damaged)
        tell(examiner, false, "one superblock is damaged", "the other is sound");
    rc = diagnose_index(&diagnosis, &volume, examiner);
    if (rc)
        error_errno(error, rc, "cannot read the index");
    else if (diagnosis.fault.text[0])
        rc = open_through_copy(path, &diagnosis, purpose, view, error);
    else
        rc = open_view(path, NULL, examiner, view, error);
    diagnosis_end(&diagnosis);
    volume_close(&volume);
    if (!rc)
        journal_claim_device(view->journal); /* that open had it, unless another reader does */
    return drop_advice(error, rc);
}

/* ---- Mending ---- */

/* Root may be repairing another user's volume, which that user must still be able to mount. */
static int install_index(const struct diagnosis *diagnosis, const char *new_path)
{
    const char *path = diagnosis->volume->index_path;
    int fd = open(new_path, O_RDONLY | O_NOFOLLOW | O_CLOEXEC);
    struct stat old;
    bool failed = fd < 0 || fstat(diagnosis->fd, &old) ||
                  (fchown(fd, old.st_uid, old.st_gid) && errno != EPERM) ||
                  fchmod(fd, old.st_mode & ACCESSPERMS) || fsync(fd) || rename(new_path, path);
    int rc = failed ? -errno : file_sync_name(path);

    if (fd >= 0)
        close(fd);
    return rc;
}

static int replace_index(struct diagnosis *diagnosis, struct error *error)
{
    struct rebuilt rebuilt;
    char *new_path;

    if (asprintf(&new_path, "%s.new", diagnosis->volume->index_path) < 0)
        return error_errno(error, -ENOMEM, "cannot rebuild the index");

    int rc = rebuild_index(diagnosis, new_path, &rebuilt);
    if (!rc)
        rc = install_index(diagnosis, new_path);
    if (rc)
        unlink(new_path);
    free(new_path);
    return rc ? error_errno(error, rc, "cannot rebuild the index") : 0;
}

static int mend_index(const char *path, const struct journal_examiner *examiner,
                      struct error *error)
{
    struct journal_options options = {.index_directory = examiner->index_directory};
    struct diagnosis diagnosis;
    struct volume volume;
    int rc = volume_open(&volume, path, &options, error);

    if (rc)
        return rc;
    rc = diagnose_index(&diagnosis, &volume, examiner);
    if (rc)
        error_errno(error, rc, "cannot read the index");
    else if (diagnosis.fault.text[0])
        rc = replace_index(&diagnosis, error);
    diagnosis_end(&diagnosis);
    volume_close(&volume);
    return rc;
}

/* The open itself mends the superblocks, the log's length and its tail. */
int journal_mend(const char *path, const struct journal_examiner *examiner, struct error *error)
{
    struct journal_options options = {.repair = true, .index_directory = examiner->index_directory};
    struct journal *journal;
    int rc = mend_index(path, examiner, error);

    if (!rc)
        rc = journal_open(path, &options, &journal, error);
    if (rc)
        return drop_advice(error, rc);
    rc = journal_recount(journal, examiner);

    int closed = journal_close(journal);
    return rc || closed ? error_errno(error, rc ? rc : closed, "cannot store the new counts") : 0;
}

/* ---- A journal in use ---- */

static int verify_superblocks(struct journal *journal, struct error *error)
{
    uint8_t *block = device_buffer(1);
    struct superblock super;
    int rc = block ? 0 : error_errno(error, -ENOMEM, "cannot read the superblocks");

    pthread_mutex_lock(&journal->grow_lock);
    for (unsigned copy = 0; copy < 2 && !rc; copy++) {
        if (device_read(&journal->volume.device, superblock_address(copy), block, 1) ||
            superblock_decode(block, &super))
            rc = error_set(error, -EBADMSG, "superblock %u is damaged", copy);
    }
    pthread_mutex_unlock(&journal->grow_lock);
    free(block);
    return rc;
}

int journal_verify(struct journal *journal, struct error *error)
{
    struct index *index = journal->rows.index;

    pthread_mutex_lock(&index->write_lock);
    int rc = index_verify(index->fd, error);
    pthread_mutex_unlock(&index->write_lock);
    return rc ? rc : verify_superblocks(journal, error);
}
