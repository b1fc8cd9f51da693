#include "journal/repair/salvage.h"

#include "journal/index/index.h"
#include "journal/repair/salvage_log.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#define BATCH_BYTES (8 * MIB)

/* ---- Which tree to believe ---- */

/* Whether replay gets from a checkpoint to the seal. Returns 1, 0 or -ENOMEM. */
static int log_carries(const struct diagnosis *diagnosis, const struct checkpoint *checkpoint)
{
    const struct volume *volume = diagnosis->volume;
    uint64_t durable = max_u64(diagnosis->seal.durable, checkpoint->reach);
    struct position at = checkpoint->start;
    struct walk walk;

    if (at.sequence > durable)
        return 1;
    if (walk_init(&walk, &volume->device, &volume->super))
        return -ENOMEM;
    while (at.sequence <= durable && at.address >= FIRST_SEGMENT &&
           walk_chained_frame(&walk, &at) > 0 && walk_gather_record(&walk) >= 0)
        at = walk_next(&walk);
    walk_destroy(&walk);
    return at.sequence > durable;
}

/* `survey` has been taken by LMDB_TREE. */
static int try_other_methods(struct diagnosis *diagnosis, struct survey *survey)
{
    int rc = 0;

    for (enum lmdb_method method = LMDB_NOT_FREE;
         method <= LMDB_CAUTIOUS && !rc && !survey->complete; method++)
        rc = index_survey(&diagnosis->reader, survey->meta, method, diagnosis->examiner, survey);
    return rc;
}

/* The checkpoints are surer than LMDB's own numbers, which have no checksum. */
static bool is_newer(const struct lmdb_reader *reader, const struct survey *other,
                     const struct survey *chosen)
{
    const struct checkpoint *a = &other->checkpoint;
    const struct checkpoint *b = &chosen->checkpoint;

    if (!other->has_checkpoint || !chosen->has_checkpoint)
        return other->has_checkpoint && reader->bad_metas;
    return a->start.sequence != b->start.sequence ? a->start.sequence > b->start.sequence
                                                  : a->reach > b->reach;
}

static int choose_tree(struct diagnosis *diagnosis)
{
    struct lmdb_reader *reader = &diagnosis->reader;
    struct survey *best = &diagnosis->best;
    struct survey other;
    int rc = try_other_methods(diagnosis, best);

    if (!rc)
        rc = index_survey(reader, !reader->newest, LMDB_TREE, diagnosis->examiner, &other);
    if (!rc)
        rc = try_other_methods(diagnosis, &other);
    if (rc)
        return rc;
    if (is_newer(reader, &other, best)) {
        struct survey older = *best;

        *best = other;
        other = older;
        if (!diagnosis->fault.text[0])
            error_set(&diagnosis->fault, 0, "the index has gone back to an older checkpoint");
    }
    rc = other.complete && !best->complete ? log_carries(diagnosis, &other.checkpoint) : 0;
    if (rc > 0)
        *best = other;
    diagnosis->usable = best->has_checkpoint
                            ? best->checkpoint.salt == diagnosis->volume->super.salt
                            : !reader->bad_metas && diagnosis->seal.durable;
    return rc < 0 ? rc : 0;
}

static int diagnose_file(struct diagnosis *diagnosis)
{
    struct lmdb_reader *reader = &diagnosis->reader;
    struct survey *best = &diagnosis->best;
    int rc = lmdb_reader_init(reader, diagnosis->fd);

    if (!rc)
        rc = index_survey(reader, reader->newest, LMDB_TREE, diagnosis->examiner, best);
    if (rc)
        return rc;
    diagnosis->fault = best->fault;
    if (!best->fault.text[0] && best->checkpoint.salt != diagnosis->volume->super.salt)
        error_set(&diagnosis->fault, 0, "the index belongs to another log");
    rc = diagnosis->fault.text[0] ? 0 : log_carries(diagnosis, &best->checkpoint);
    if (rc)
        return rc < 0 ? rc : 0;
    return choose_tree(diagnosis);
}

int diagnose_index(struct diagnosis *diagnosis, const struct volume *volume,
                   const struct journal_examiner *examiner)
{
    unsigned copy;

    *diagnosis = (struct diagnosis){.volume = volume, .examiner = examiner};
    if (volume_read_seal(volume, &diagnosis->seal, &copy))
        diagnosis->seal = (struct seal){0};
    diagnosis->fd = open(volume->index_path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    if (diagnosis->fd >= 0)
        return diagnose_file(diagnosis);
    return errno == ENOENT ? error_set(&diagnosis->fault, 0, "the index is missing") : -errno;
}

void diagnosis_end(struct diagnosis *diagnosis)
{
    if (diagnosis->fd >= 0)
        close(diagnosis->fd);
}

/* ---- Filling a new index ---- */

struct builder {
    struct diagnosis *diagnosis;
    const char *path;
    struct log_survey log;
    struct checkpoint checkpoint;
    struct index *index;
    struct overlay batch;
    bool stale;
};

static int flush_batch(struct builder *builder)
{
    int rc = index_apply(builder->index, &builder->batch, &builder->checkpoint, true);

    overlay_clear(&builder->batch);
    return rc == -EBADMSG ? -EIO : rc;
}

static int add_change(void *context, const struct journal_change *change)
{
    struct builder *builder = context;

    if (change->key[0] == OWN_CHECKPOINT && change->key_length == 1)
        return 0;

    struct entry *entry = entry_new(change);
    if (!entry)
        return -ENOMEM;
    overlay_replace(&builder->batch, entry);
    return builder->batch.bytes >= BATCH_BYTES ? flush_batch(builder) : 0;
}

static int add_stored_row(void *context, struct lmdb_bytes key, struct lmdb_bytes value)
{
    const struct journal_examiner *examiner = ((struct builder *)context)->diagnosis->examiner;

    if (!row_is_sound(key.data, key.length, value.data, value.length))
        return -EBADMSG;

    int rc = add_change(context, &(struct journal_change){key.data, key.length, value.data,
                                                          value.length - ROW_TRAILER_SIZE});
    return rc ? rc : examiner->tick(examiner->context, 0, 0);
}

static int add_stored_rows(struct builder *builder)
{
    struct diagnosis *diagnosis = builder->diagnosis;

    return lmdb_walk(&diagnosis->reader, diagnosis->best.meta, diagnosis->best.method,
                     add_stored_row, builder);
}

static int add_records(struct builder *builder, struct frame_range range)
{
    return log_survey_replay(&builder->log, range, false, add_change, builder, NULL);
}

static int create_index(struct builder *builder)
{
    index_close(builder->index);
    builder->index = NULL;
    if (!builder->path)
        return index_create_nameless(&builder->checkpoint, &builder->index);

    int rc = unlink(builder->path) && errno != ENOENT ? -errno : 0;

    if (!rc)
        rc = index_create(builder->path, &builder->checkpoint, NULL);
    return rc ? rc : index_open(builder->path, false, &builder->index, NULL);
}

/* Hands over an index with no name, which cannot be opened again. */
static int finish(struct builder *builder, struct rebuilt *rebuilt, int rc)
{
    if (rc || builder->path)
        index_close(builder->index);
    else
        rebuilt->index = builder->index;
    return rc;
}

/* Makes the index anew, and gives its count and sum of rows in the builder's checkpoint. */
static int build(struct builder *builder, int (*fill)(struct builder *builder))
{
    int rc = create_index(builder);

    if (rc)
        return rc;
    rc = fill(builder);
    /* Twice, so that neither of LMDB's meta pages leads to a part of it. */
    for (unsigned i = 0; i < LMDB_METAS && !rc; i++)
        rc = flush_batch(builder);
    builder->checkpoint = index_checkpoint(builder->index);
    overlay_clear(&builder->batch);
    return rc;
}

/* A guess, since the log may have lost a row's last change. The checkpoint's sum is its test. */
static int fill_from_history(struct builder *builder)
{
    int rc =
        add_records(builder, log_survey_before(&builder->log, builder->checkpoint.start.sequence));

    return rc ? rc : add_stored_rows(builder);
}

/* Where the chain goes on after the seal, if it does. */
static struct position find_start(struct builder *builder, struct frame_range run)
{
    struct position start = builder->checkpoint.start;
    struct walk *walk = &builder->log.walk;

    for (size_t i = run.first; i < builder->log.frames.count; i++) {
        const struct found_frame *found = &builder->log.frames.items[i];

        if (!found->cold && found->sequence <= start.sequence &&
            walk_frame(walk, found->address) > 0)
            return (struct position){found->address, found->sequence, walk->frame.previous};
    }
    return start;
}

/*
 * No frame since the checkpoint is ever overwritten. So if the checkpoint is lost, the run that
 * leads to the seal has all that the index lacks, and replay can start where that ends. That
 * fails if damage has cut the run short: later changes would be mixed with rows that missed some.
 */
static int fill_with_certainty(struct builder *builder)
{
    struct position *start = &builder->checkpoint.start;
    struct frame_range run = log_survey_run(&builder->log, start->sequence);
    int rc = add_stored_rows(builder);

    if (rc || builder->diagnosis->best.has_checkpoint)
        return rc ? rc : add_records(builder, run);
    if (!builder->diagnosis->seal.clean) {
        if (log_survey_broken_before(&builder->log, run, start->sequence))
            return -EBADMSG;
        builder->stale = builder->log.has_gaps;
    }
    *start = find_start(builder, run);
    return log_survey_replay(&builder->log, run, false, add_change, builder, start);
}

static int fill_with_everything(struct builder *builder)
{
    struct frame_range all = log_survey_before(&builder->log, UINT64_MAX);
    int rc = builder->diagnosis->usable ? add_stored_rows(builder) : 0;

    return rc ? rc : log_survey_replay(&builder->log, all, true, add_change, builder, NULL);
}

/* One that has no log to replay. */
static struct checkpoint blank_checkpoint(const struct diagnosis *diagnosis)
{
    return (struct checkpoint){
        .salt = diagnosis->volume->super.salt,
        .start.sequence = diagnosis->seal.durable + 1,
        .next_chunk = diagnosis->seal.durable + 1,
        .fresh = segment_count(&diagnosis->volume->super),
    };
}

static int survey_log(struct builder *builder)
{
    const struct diagnosis *diagnosis = builder->diagnosis;

    return log_survey_take(&builder->log, diagnosis->volume, diagnosis->seal.durable,
                           diagnosis->examiner);
}

static bool has_every_row(const struct builder *builder)
{
    const struct survey *best = &builder->diagnosis->best;

    return best->has_checkpoint && builder->checkpoint.rows == best->checkpoint.rows &&
           builder->checkpoint.sum == best->checkpoint.sum;
}

static int rebuild_with_log(struct builder *builder)
{
    const struct diagnosis *diagnosis = builder->diagnosis;
    const struct survey *best = &diagnosis->best;
    uint64_t expected = best->has_checkpoint ? best->checkpoint.rows
                                             : diagnosis->reader.metas[best->meta].main.entries;
    int rc = survey_log(builder);

    if (!rc && best->has_checkpoint)
        rc = build(builder, fill_from_history);
    if (!rc && !has_every_row(builder))
        rc = build(builder, fill_with_certainty);
    log_survey_destroy(&builder->log);
    return !rc && builder->checkpoint.rows < expected / 2 ? -EBADMSG : rc;
}

int rebuild_index(struct diagnosis *diagnosis, const char *path, struct rebuilt *rebuilt)
{
    const struct survey *best = &diagnosis->best;
    struct builder builder = {
        .diagnosis = diagnosis,
        .path = path,
        .checkpoint = best->has_checkpoint ? best->checkpoint : blank_checkpoint(diagnosis),
    };

    if (!diagnosis->usable)
        return -EBADMSG;

    int rc = best->complete ? build(&builder, add_stored_rows) : rebuild_with_log(&builder);
    *rebuilt = (struct rebuilt){.lossless = has_every_row(&builder), .stale = builder.stale};
    return finish(&builder, rebuilt, rc);
}

int salvage_index(struct diagnosis *diagnosis, const char *path, struct rebuilt *rebuilt)
{
    struct builder builder = {
        .diagnosis = diagnosis, .path = path, .checkpoint = blank_checkpoint(diagnosis)};
    int rc = survey_log(&builder);

    if (!rc)
        rc = build(&builder, fill_with_everything);
    *rebuilt = (struct rebuilt){.stale = builder.log.has_gaps};
    log_survey_destroy(&builder.log);
    return finish(&builder, rebuilt, rc);
}
