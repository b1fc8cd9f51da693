/* Mending what keeps a volume from opening. */
#include "journal/check.h"

#include "journal/core/state.h"
#include "journal/disk/host_file.h"
#include "journal/repair/check_rows.h"
#include "journal/repair/examine.h"
#include "journal/repair/salvage.h"
#include "journal/repair/salvage_tree.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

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

    if (asprintf(&new_path, "%s" PASSING_SUFFIX, diagnosis->volume->index_path) < 0)
        return error_errno(error, -ENOMEM, "cannot rebuild the index");

    int rc = rebuild_index(diagnosis, new_path, &rebuilt);
    if (!rc)
        rc = install_index(diagnosis, new_path);
    if (rc)
        unlink(new_path);
    free(new_path);
    return rc ? error_errno(error, rc, "cannot rebuild the index") : 0;
}

/* The salvage reads the old file, so it is made beside that. */
static int replace_tree(const struct volume *volume, const struct journal_examiner *examiner,
                        struct error *error)
{
    struct index *tree;
    char *new_path;

    if (asprintf(&new_path, "%s" PASSING_SUFFIX, volume->index_path) < 0)
        return error_errno(error, -ENOMEM, "cannot rebuild the index");

    int rc = salvage_tree(volume, new_path, examiner, &tree);
    if (!rc) {
        index_close(tree);
        rc = rename(new_path, volume->index_path) ? -errno : file_sync_name(volume->index_path);
    }
    if (rc)
        unlink(new_path);
    free(new_path);
    return rc ? error_errno(error, rc, "cannot rebuild the index") : 0;
}

/* Returns 1 if the volume has format 2, and neither copy of its rows is whole. */
static int needs_salvage(const char *path, const struct journal_examiner *examiner, bool *archived,
                         struct error *error)
{
    struct journal *journal;
    struct volume volume;
    struct audit audit;
    struct journal_options options = {.read_only = true,
                                      .index_directory = examiner->index_directory};
    int rc = volume_open(&volume, path, &options, error);

    if (rc)
        return rc;
    *archived = has_archive(&volume.super);
    volume_close(&volume);
    rc = *archived ? open_audited(path, examiner, &journal, &audit, error) : 0;
    if (*archived && !rc) {
        journal_abandon(journal);
        return audit.index_stuck;
    }
    return rc == -EBADMSG ? 1 : rc;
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
    if (has_archive(&volume.super)) {
        rc = replace_tree(&volume, examiner, error);
        volume_close(&volume);
        return rc;
    }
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
static int mend_counts(const char *path, const struct journal_examiner *examiner,
                       struct error *error)
{
    struct journal_options options = {.repair = true, .index_directory = examiner->index_directory};
    struct journal *journal;
    int rc = journal_open(path, &options, &journal, error);

    if (rc)
        return rc;
    rc = journal_recount(journal, examiner);
    /* A close writes to segments that the counts call free, so it needs the new ones. */
    if (rc)
        journal_abandon(journal);
    else
        rc = journal_close(journal);
    return rc ? error_errno(error, rc, "cannot store the new counts") : 0;
}

/* It comes last, since writing the archive anew needs free segments, and so the counts. */
static int mend_copies(const char *path, const struct journal_examiner *examiner,
                       struct error *error)
{
    struct journal_options options = {.manual = true, .index_directory = examiner->index_directory};
    struct journal *journal;
    struct audit audit;
    int rc = journal_open(path, &options, &journal, error);

    if (rc)
        return rc;
    rc = journal_audit(journal, &audit);

    int closed = journal_close(journal);
    return rc || closed ? error_errno(error, rc ? rc : closed, "cannot copy the rows") : 0;
}

int journal_mend(const char *path, const struct journal_examiner *examiner, struct error *error)
{
    bool archived = false;
    int rc = needs_salvage(path, examiner, &archived, error);

    if (rc > 0 || (!rc && !archived))
        rc = mend_index(path, examiner, error);
    if (!rc)
        rc = mend_counts(path, examiner, error);
    if (!rc && archived)
        rc = mend_copies(path, examiner, error);
    return drop_advice(error, rc);
}
