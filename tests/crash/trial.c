#include "tests/crash/trial.h"

#include "fs/check/check.h"
#include "journal/format/format.h"
#include "journal/inspect.h"
#include "tests/support/test.h"

#include <errno.h>
#include <xxhash.h>

#define SECOND_CUT_ONE_IN 6
#define UPGRADE_AGAIN_ONE_IN 3

/* What a cut in the rig's trace leaves; or a cut in the mount that followed it. */
struct state {
    const struct cut *first;
    const struct trace *mount; /* or NULL */
    bool mount_was_bare;
    struct cut second;
};

/* One mount of a state. */
struct outcome {
    bool judged;     /* by the checker and the test's verifier */
    bool read_first; /* by a read-only mount */
    bool unmounts;   /* or else it is killed */
    struct trace trace;
    unsigned format;
    uint64_t digest; /* of every row */
    uint64_t rebuilds;
};

static void build(struct rig *rig, struct disk *disk, const struct state *state)
{
    disk_restore(disk, &rig->base);
    disk_cut(disk, &rig->trace, state->first);
    if (state->mount_was_bare)
        disk_empty_index(disk);
    if (state->mount)
        disk_cut(disk, state->mount, &state->second);
}

/* ---- One mount ---- */

static int judge_check(int rc, const struct check_summary *summary, struct error *error)
{
    if (rc < 0)
        return error_wrap(error, rc, "fsck");
    return summary->found ? error_set(error, -EBADMSG, "fsck: %s", summary->first.text) : 0;
}

/* Only a cut while the index is being made anew may leave it unusable. */
static bool may_lack_index(const struct rig *rig, const struct state *state)
{
    return state->mount_was_bare || rig->activity == IN_REBUILD || rig->activity == IN_UPGRADE ||
           rig->index_fails;
}

/* What `fsck -n --data` would say before the first mount. */
static int check_unrecovered(struct rig *rig, const struct state *state)
{
    struct check_options options = {.data = true};
    struct check_summary summary;

    /* That is true damage, which fsck must report and a mount must mend. */
    if (rig->trial.superblock_spoiled || rig->archive_damaged)
        return 0;
    int rc = check_volume(rig->trial.path, &options, &summary, &rig->error);
    if (rc == 0 && summary.found == 1 && may_lack_index(rig, state) &&
        strstr(summary.first.text, "the log has every row"))
        return 0;
    return judge_check(rc, &summary, &rig->error);
}

static int check_recovered(struct rig *rig, struct fs *fs)
{
    struct check_summary summary;
    int rc = check_journal(fs_journal(fs), &(struct check_options){0}, &summary, &rig->error);

    rc = judge_check(rc, &summary, &rig->error);
    if (rc == 0 && summary.orphans > 0)
        return error_set(&rig->error, -EPROTO, "recovery left an orphan");
    return rc < 0 ? rc : rig->verify(rig->context, fs, &rig->error);
}

/* What a read-only mount shows, before any other has recovered the volume. */
static int check_read_only(struct rig *rig, struct disk *disk)
{
    struct fs_options options = rig->options;
    struct trace trace = {0};
    struct watch watch;
    struct fs *fs;

    options.journal.manual = options.journal.read_only = true;
    watch_start(&watch, disk);
    int rc = fs_open(disk->path, &options, &fs, &rig->error);
    if (rc == 0) {
        rc = rig->verify(rig->context, fs, &rig->error);
        if (fs_close(fs) < 0 && rc == 0)
            rc = error_set(&rig->error, -EPROTO, "the unmount failed");
    }
    watch_stop(&watch, &trace);
    if (rc == 0 && trace.count > 0)
        rc = error_set(&rig->error, -EPROTO, "it changed the volume");
    trace_clear(&trace);
    return rc < 0 ? error_wrap(&rig->error, rc, "read-only") : 0;
}

static int digest_row(void *context, const struct journal_row *row)
{
    uint64_t *digest = context;

    *digest = XXH3_64bits_withSeed(row->key.bytes, row->key.length, *digest);
    *digest = XXH3_64bits_withSeed(row->value, row->length, *digest);
    return 0;
}

/* The rows of chunks have the address and the checksum of each page, so they stand for the data. */
static int take_digest(struct rig *rig, struct journal *journal, struct outcome *outcome)
{
    struct journal_counters counters;
    struct journal_info info;
    struct journal_key first;
    int rc = 0;

    journal_get_info(journal, &info);
    outcome->format = info.version;
    own_key(&first, OWN_TOTALS);
    if (outcome->format > 1)
        rc = journal_scan(journal, &first, 0, digest_row, &outcome->digest);
    journal_get_counters(journal, &counters);
    outcome->rebuilds = counters.rebuilds;
    return rc < 0 ? error_errno(&rig->error, rc, "reading the rows") : 0;
}

static int recover(struct rig *rig, struct disk *disk, struct outcome *outcome)
{
    struct fs_options options = rig->options;
    struct watch watch;
    struct fs *fs;
    int rc = outcome->read_first ? check_read_only(rig, disk) : 0;

    if (rc < 0)
        return rc;
    options.journal.manual = true;
    watch_start(&watch, disk);
    rc = fs_open(disk->path, &options, &fs, &rig->error);
    if (rc == 0) {
        rc = take_digest(rig, fs_journal(fs), outcome);
        if (rc == 0 && outcome->judged)
            rc = check_recovered(rig, fs);
        if (rc == 0 && outcome->judged && !outcome->unmounts && rig->dismantle)
            rc = rig->dismantle(rig->context, fs, &rig->error);
        if (rc < 0 || !outcome->unmounts)
            fs_abandon(fs);
        else if ((rc = fs_close(fs)) < 0)
            error_errno(&rig->error, rc, "unmount");
    }
    watch_stop(&watch, &outcome->trace);
    disk_touch(disk, &outcome->trace);
    return rc;
}

/* ---- One state ---- */

static int recover_bare(struct rig *rig, const struct state *state, const struct outcome *whole,
                        struct outcome *bare)
{
    build(rig, &rig->bare, state);
    int rc = recover(rig, &rig->bare, bare);
    if (rc == -EBADMSG && bare->format == 0 && rig->archive_damaged)
        return 0;
    if (rc == 0 && bare->rebuilds != 1)
        rc = error_set(&rig->error, -EPROTO, "it was not rebuilt just once");
    if (rc == 0 && bare->digest != whole->digest)
        rc = error_set(&rig->error, -EPROTO, "the rows differ");
    rig->bare_states += rc == 0;
    return rc < 0 ? error_wrap(&rig->error, rc, "without the index") : 0;
}

static int judge_state(struct rig *rig, const struct state *state, enum activity activity,
                       struct outcome *whole, struct outcome *bare)
{
    int rc;

    rig->states++;
    rig->states_in[activity]++;
    whole->judged = true;
    bare->judged = random_one_in(&rig->random, rig->fsck_one_in);
    whole->read_first = bare->read_first = bare->judged && rig->reads_first;
    build(rig, &rig->trial, state);
    rc = random_one_in(&rig->random, rig->fsck_one_in) ? check_unrecovered(rig, state) : 0;
    if (rc == 0)
        rc = recover(rig, &rig->trial, whole);
    if (rc == 0 && whole->rebuilds && !may_lack_index(rig, state))
        rc = error_set(&rig->error, -EPROTO, "the index had to be rebuilt");
    return rc == 0 && whole->format > 1 ? recover_bare(rig, state, whole, bare) : rc;
}

static int judge_later_state(struct rig *rig, const struct state *state, enum activity activity)
{
    struct outcome whole = {0};
    struct outcome bare = {0};
    int rc = judge_state(rig, state, activity, &whole, &bare);

    trace_clear(&whole.trace);
    trace_clear(&bare.trace);
    return rc < 0 ? error_wrap(&rig->error, rc, "second cut at event %zu", state->second.count) : 0;
}

/* Cuts the power within a barrier of the mount that followed the cut `first`. */
static int cut_again(struct rig *rig, const struct cut *first, const struct trace *mount,
                     enum activity activity)
{
    struct state state = {.first = first,
                          .mount = mount,
                          .mount_was_bare = activity == IN_REBUILD,
                          .second = {.within = true, .seed = random_next(&rig->random)}};
    uint64_t barriers = 0;

    for (size_t i = 0; i < mount->count; i++) {
        if (event_is_barrier(&mount->events[i]) && random_one_in(&rig->random, ++barriers))
            state.second.count = i + 1;
    }
    return barriers ? judge_later_state(rig, &state, activity) : 0;
}

/* An upgrade must finish on whatever a cut in another has left, and may itself be cut. */
static int upgrade_again(struct rig *rig, const struct state *state)
{
    struct journal_upgraded result;
    struct trace trace = {0};
    struct watch watch;

    build(rig, &rig->trial, state);
    watch_start(&watch, &rig->trial);
    int rc = journal_upgrade(rig->trial.path, &rig->options.journal, &result, &rig->error);
    watch_stop(&watch, &trace);
    disk_touch(&rig->trial, &trace);
    if (rc == 0)
        rc = cut_again(rig, state->first, &trace, IN_UPGRADE);
    if (rc == 0)
        rc = judge_later_state(
            rig, &(struct state){state->first, &trace, .second.count = trace.count}, IN_UPGRADE);
    trace_clear(&trace);
    return rc < 0 ? error_wrap(&rig->error, rc, "second upgrade") : 0;
}

int trial_run(struct rig *rig, const struct cut *cut)
{
    const struct state state = {.first = cut};
    struct outcome whole = {.unmounts = random_one_in(&rig->random, SECOND_CUT_ONE_IN)};
    struct outcome bare = {.unmounts = random_one_in(&rig->random, SECOND_CUT_ONE_IN)};
    int rc = judge_state(rig, &state, rig->activity, &whole, &bare);

    if (rc == 0 && whole.unmounts)
        rc = cut_again(rig, cut, &whole.trace, IN_RECOVERY);
    if (rc == 0 && bare.unmounts && bare.format)
        rc = cut_again(rig, cut, &bare.trace, IN_REBUILD);
    if (rc == 0 && rig->activity == IN_UPGRADE && random_one_in(&rig->random, UPGRADE_AGAIN_ONE_IN))
        rc = upgrade_again(rig, &state);
    trace_clear(&whole.trace);
    trace_clear(&bare.trace);
    return rc;
}
