/* Opening a journal, which recovers it, and closing it. */
#include "journal/core/checkpoint.h"
#include "journal/core/cleaner.h"
#include "journal/core/state.h"
#include "journal/index/check_index.h"
#include "journal/lifecycle/open_tree.h"
#include "journal/lifecycle/replay.h"
#include "util/macros.h"

#include <inttypes.h>
#include <stdlib.h>

static void for_each_lock(struct journal *journal, int (*action)(pthread_mutex_t *))
{
    pthread_mutex_t *locks[] = {
        &journal->update.lock,  &journal->space.lock, &journal->checkpoint_lock,
        &journal->handles_lock, &journal->clean_lock, &journal->grow_lock,
        &journal->super_lock,   &journal->trim_lock,
    };

    for (size_t i = 0; i < ARRAY_COUNT(locks); i++)
        action(locks[i]);
}

static int init_lock(pthread_mutex_t *lock)
{
    return pthread_mutex_init(lock, NULL);
}

static void init_log(struct journal *journal)
{
    struct log_owner owner = {
        .volume = &journal->volume,
        .segments = &journal->segments,
        .counters = &journal->counters,
        .failure = &journal->failure,
        .writer = &journal->writer,
        .segment_taken = cleaner_nudge,
        .context = journal,
    };

    log_init(&journal->log, &owner);
}

static struct journal *journal_new(const struct journal_options *options)
{
    struct journal *journal = calloc(1, sizeof(*journal));

    if (!journal)
        return NULL;
    journal->read_only = options->read_only;
    journal->manual = options->manual || options->repair;
    journal->repair = options->repair;
    journal->update.journal = journal;
    journal->cold_segment = NO_SEGMENT;
    TAILQ_INIT(&journal->handles);
    for_each_lock(journal, init_lock);
    rows_init(&journal->rows);
    segments_init(&journal->segments);
    init_log(journal);
    commits_init(&journal->commits);
    archive_init(&journal->archive, &journal->volume, &journal->segments, &journal->counters);
    return journal;
}

static void stop_workers(struct journal *journal)
{
    worker_stop(&journal->cleaner);
    worker_stop(&journal->checkpointer);
    worker_stop(&journal->writer);
    worker_stop(&journal->sealer);
}

static void journal_free(struct journal *journal)
{
    struct journal_chunk *next;

    stop_workers(journal);
    for (struct journal_chunk *chunk = TAILQ_FIRST(&journal->handles); chunk; chunk = next) {
        next = TAILQ_NEXT(chunk, link);
        free(chunk);
    }
    archive_destroy(&journal->archive);
    commits_destroy(&journal->commits);
    log_destroy(&journal->log);
    segments_destroy(&journal->segments);
    rows_destroy(&journal->rows);
    volume_close(&journal->volume);
    for_each_lock(journal, pthread_mutex_destroy);
    free(journal);
}

static int check_log_size(struct journal *journal, struct error *error)
{
    const struct device *device = &journal->volume.device;
    uint64_t wanted = journal->volume.super.blocks * BLOCK;
    uint64_t size = 0;
    int rc = device_size(device, &size);

    if (rc)
        return error_errno(error, rc, "cannot measure the log");
    if (size < wanted) {
        error_set(error, 0, "the log is truncated: it has %" PRIu64 " of %" PRIu64 " bytes", size,
                  wanted);
        if (!journal->repair)
            return volume_damaged(error);
        journal->log_damage = *error;
    }
    rc = journal->read_only || size >= wanted ? 0 : device_allocate(device, wanted);
    return rc ? error_errno(error, rc, "cannot give the log its length again") : 0;
}

static int open_flat(struct journal *journal, struct index **salvaged, struct error *error)
{
    const char *path = journal->volume.index_path;
    int rc;

    if (salvaged) {
        journal->rows.index = *salvaged;
        *salvaged = NULL;
        return 0;
    }
    /* A repair has been through the index already. */
    rc = journal->repair ? 0 : index_verify_closed(path, error);
    if (rc == 0)
        rc = index_open(path, journal->read_only, &journal->rows.index, error);
    return rc == -EBADMSG ? volume_damaged(error) : rc;
}

/*
 * Before the index is touched. A crash in an upgrade can leave one copy of each format, and the
 * flat index must stay for as long as the older one could still come to count.
 */
static int level_superblocks(struct journal *journal, struct error *error)
{
    struct volume *volume = &journal->volume;
    int rc = 0;

    if (volume->copies_differ && !journal->read_only)
        rc = volume_write_superblocks(&volume->device, &volume->super);
    return rc ? error_errno(error, rc, "cannot write the superblock") : 0;
}

static int open_index(struct journal *journal, const struct journal_options *options,
                      struct error *error)
{
    const struct superblock *super = &journal->volume.super;
    uint64_t unknown = super->read_only_compatible & ~KNOWN_READ_ONLY_COMPATIBLE;
    int rc;

    if (unknown && !journal->read_only)
        return error_set(error, -EPROTONOSUPPORT,
                         "the volume uses features (0x%" PRIx64
                         ") that need a newer pagerfs, unless it is opened read-only",
                         unknown);
    rc = level_superblocks(journal, error);
    if (rc)
        return rc;
    journal->archived = options->salvaged ? index_is_tree(*options->salvaged) : has_archive(super);
    return journal->archived ? open_tree(journal, options, error)
                             : open_flat(journal, options->salvaged, error);
}

static int size_tables(struct journal *journal, struct error *error)
{
    const struct superblock *super = &journal->volume.super;

    if (segments_prepare(&journal->segments, segment_count(super)))
        return error_errno(error, -ENOMEM, "cannot open the volume");
    segments_extend(&journal->segments, segment_count(super));
    space_resize(&journal->space, super);
    return 0;
}

/*
 * A repair leaves the log with no head, since it cannot know that the rest of one is unused. If it
 * left no segment free either, growing is the way out, and goes on as the repair did.
 */
static int place_head(struct journal *journal, bool to_grow, struct error *error)
{
    struct log *log = &journal->log;
    uint64_t segment;

    if (to_grow && !log->head.address && journal->segments.free == 0)
        journal->repair = journal->manual = true;
    if (journal->repair) {
        log->head.address = 0;
    } else if (log->head.address) {
        segment = segment_of(&journal->volume, log->head.address);
        segments_resume(&journal->segments, segment, &log->head_fresh);
    } else if (!journal->read_only) {
        if (!segments_promise(&journal->segments, 1, FLOOR_CLEANER))
            return error_set(error, -ENOSPC, "the log has no free segment; run pagerfs grow");
        segment = segments_take(&journal->segments, JOURNAL_SEGMENT_HEAD, &log->head_fresh);
        log->head.address = segment_start(&journal->volume, segment);
    }
    return 0;
}

/*
 * What was replayed may only be in the host's cache, so it is made durable before it is built on.
 */
static int start_writing(struct journal *journal, uint64_t known_durable, struct error *error)
{
    int rc;

    space_provide(journal);
    rc = checkpoint_recovered(journal, known_durable);
    if (rc == -EBADMSG) {
        error_set(error, rc, "the index cannot be updated");
        return volume_damaged(error);
    }
    return rc ? error_errno(error, rc, "cannot write to the volume") : 0;
}

static int start_workers(struct journal *journal, struct error *error)
{
    int rc = worker_start(&journal->sealer, "pagerfs-seal", commit_seal_behind, journal);

    if (rc == 0)
        rc = worker_start(&journal->writer, "pagerfs-log", commit_write_behind, journal);
    if (rc == 0)
        rc = worker_start(&journal->checkpointer, "pagerfs-index", checkpoint_behind, journal);
    if (rc == 0)
        rc = worker_start(&journal->cleaner, "pagerfs-clean", cleaner_behind, journal);
    return rc ? error_errno(error, rc, "cannot start a thread") : 0;
}

static int load(struct journal *journal, const char *path, const struct journal_options *options,
                struct error *error)
{
    uint64_t known_durable = 0;
    int rc = volume_open(&journal->volume, path, options, error);

    if (rc == 0)
        rc = check_log_size(journal, error);
    if (rc == 0 && !journal->read_only)
        rc = volume_secure_space(&journal->volume, options, error);
    if (rc == 0)
        rc = size_tables(journal, error);
    if (rc == 0)
        rc = open_index(journal, options, error);
    if (rc == 0 && !journal->read_only)
        rc = volume_lock_index(&journal->volume, options, error);
    if (rc == 0)
        rc = replay_log(journal, &known_durable, error);
    if (rc == 0)
        rc = replay_counters(journal, error);
    if (rc == 0)
        rc = place_head(journal, options->to_grow, error);
    if (rc || journal->read_only)
        return rc;
    rc = start_writing(journal, known_durable, error);
    return rc || journal->manual ? rc : start_workers(journal, error);
}

int journal_open(const char *path, const struct journal_options *options, struct journal **result,
                 struct error *error)
{
    struct journal *journal = journal_new(options);
    struct error message = {{0}};
    int rc;

    if (!journal)
        return error_errno(error, -ENOMEM, "cannot open the volume");
    rc = load(journal, path, options, &message);
    if (rc) {
        journal_free(journal);
        return error_set(error, rc, "%s", message.text);
    }
    *result = journal;
    return 0;
}

int journal_close(struct journal *journal)
{
    int rc = 0;

    stop_workers(journal);
    if (!journal->read_only) {
        rc = checkpoint_now(journal);
        if (rc == 0)
            rc = commit_seal(journal, true);
    }
    journal_free(journal);
    return rc;
}

void journal_abandon(struct journal *journal)
{
    journal->failure = -ECANCELED;
    journal_free(journal);
}
