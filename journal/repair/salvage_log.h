/* Every frame that a log still holds, found without the index, in the order they were written. */
#ifndef JOURNAL_REPAIR_SALVAGE_LOG_H
#define JOURNAL_REPAIR_SALVAGE_LOG_H

#include "journal/check.h"
#include "journal/disk/volume.h"
#include "journal/log/walk.h"
#include "util/array.h"

struct found_frame {
    uint64_t sequence;
    uint64_t address;
    bool cold;
    bool follows; /* nothing is lost between the chain's frame before and the end of this one */
};

/* For one thread. */
struct log_survey {
    struct walk walk;
    const struct journal_examiner *examiner;
    ARRAY(struct found_frame) frames;
    bool has_gaps; /* some record is lost that is newer than one which is not */
};

/*
 * Reads the segments that were ever written, and the first block of any other that is not a hole in
 * the host's file. `durable` is the seal's. Destroy the survey whatever this returns.
 */
int log_survey_take(struct log_survey *survey, const struct volume *volume, uint64_t durable,
                    const struct journal_examiner *examiner);
void log_survey_destroy(struct log_survey *survey);

/* Frames `first` up to but not including `end`. */
struct frame_range {
    size_t first;
    size_t end;
};

/* The frames before `sequence`. */
struct frame_range log_survey_before(const struct log_survey *survey, uint64_t sequence);

/*
 * The unbroken run of one chain that ends just before `sequence`; it may be empty. Each row that it
 * changes was, at `sequence`, as its last change left it.
 */
struct frame_range log_survey_run(const struct log_survey *survey, uint64_t sequence);

/*
 * Whether the frames before a run that ends at `sequence` look damaged. If not, the run starts a
 * chain or a segment, and they may simply have been overwritten.
 */
bool log_survey_broken_before(const struct log_survey *survey, struct frame_range run,
                              uint64_t sequence);

typedef int change_visitor(void *context, const struct journal_change *change);

/*
 * Visits the changes of the whole records in a range. With `descriptors`, each chunk but those of
 * swap is visited as a change to its row as well. If `after` is not NULL and there is a record, it
 * gets the place in the chain that follows the last.
 */
int log_survey_replay(struct log_survey *survey, struct frame_range range, bool descriptors,
                      change_visitor *visit, void *context, struct position *after);

#endif
