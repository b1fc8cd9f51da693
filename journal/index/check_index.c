#include "journal/index/check_index.h"

#include "util/bytes.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

struct surveyor {
    struct survey *survey;
    const struct journal_examiner *examiner;
    uint64_t expected;
    bool skip_values;
};

static void take_checkpoint(struct survey *survey, struct lmdb_bytes value)
{
    struct journal_row row = {.value = (void *)value.data,
                              .length = value.length - ROW_TRAILER_SIZE};
    struct checkpoint checkpoint;

    if (!survey->has_checkpoint && checkpoint_decode(&row, &checkpoint) == 0) {
        survey->checkpoint = checkpoint;
        survey->has_checkpoint = true;
    }
}

static int survey_row(void *context, struct lmdb_bytes key, struct lmdb_bytes value)
{
    const struct surveyor *surveyor = context;
    const struct journal_examiner *examiner = surveyor->examiner;
    struct survey *survey = surveyor->survey;
    bool checkpoint = key.length == 1 && key.data[0] == OWN_CHECKPOINT;
    bool key_only = surveyor->skip_values && !checkpoint;
    bool sound = key_only ? row_key_is_sound(key.data, key.length, value.data, value.length)
                          : row_is_sound(key.data, key.length, value.data, value.length);

    if (!sound)
        return -EBADMSG;
    if (checkpoint) {
        take_checkpoint(survey, value);
        return 0;
    }
    survey->rows++;
    survey->sum += get_le64(value.data + value.length - ROW_TRAILER_SIZE);
    return examiner ? examiner->tick(examiner->context, survey->rows, surveyor->expected) : 0;
}

static void describe_fault(const struct lmdb_reader *reader, struct survey *survey)
{
    if (reader->pages < LMDB_METAS)
        error_set(&survey->fault, 0, "the index is truncated");
    else if (reader->bad_metas)
        error_set(&survey->fault, 0, "in the index, %s", reader->bad_metas);
    else if (reader->metas[survey->meta].last_page >= reader->pages)
        error_set(&survey->fault, 0, "the index is shorter than it says");
    else if (reader->faults)
        error_set(&survey->fault, 0, "in the index, %s", reader->first_fault.text);
    else if (!survey->has_checkpoint)
        error_set(&survey->fault, 0, "the index has no sound checkpoint");
    else if (!survey->complete)
        error_set(&survey->fault, 0, "the index's rows are not those that were stored");
}

static int run_survey(struct lmdb_reader *reader, struct surveyor *surveyor)
{
    struct survey *survey = surveyor->survey;
    const struct lmdb_meta *meta = &reader->metas[survey->meta];

    surveyor->expected = meta->main.entries;

    int rc = lmdb_walk(reader, survey->meta, survey->method, survey_row, surveyor);
    survey->complete = survey->has_checkpoint && survey->rows == survey->checkpoint.rows &&
                       survey->sum == survey->checkpoint.sum;
    describe_fault(reader, survey);
    return rc;
}

int index_survey(struct lmdb_reader *reader, unsigned meta, enum lmdb_method method,
                 const struct journal_examiner *examiner, struct survey *survey)
{
    *survey = (struct survey){.meta = meta, .method = method};
    return run_survey(reader, &(struct surveyor){.survey = survey, .examiner = examiner});
}

static int verify(int fd, bool skip_values, struct error *error)
{
    struct lmdb_reader reader;
    struct survey survey = {.method = LMDB_TREE};
    int rc = lmdb_reader_init(&reader, fd);

    survey.meta = reader.newest;
    if (!rc)
        rc = run_survey(&reader, &(struct surveyor){.survey = &survey, .skip_values = skip_values});
    if (rc)
        return error_errno(error, rc, "cannot read the index");
    return survey.fault.text[0] ? error_set(error, -EBADMSG, "%s", survey.fault.text) : 0;
}

int index_verify(int fd, struct error *error)
{
    return verify(fd, false, error);
}

int index_verify_closed(const char *path, struct error *error)
{
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);

    if (fd < 0)
        return 0;

    int rc = verify(fd, true, error);
    close(fd);
    return rc;
}
