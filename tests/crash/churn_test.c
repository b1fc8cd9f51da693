/*
 * Power cuts in what format 2 adds. Random workloads of tiny files, names and attributes change so
 * many rows that the archive's sweep goes round, and its segments are freed and taken again. On the
 * way the volume is upgraded and shrunk, its index is lost or damaged, and its archive is damaged
 * and renewed.
 *
 * The files are small, so a state is cheap, and this is the soak that tries the most. Workloads run
 * from CRASH_SEED upwards, until CRASH_STATES states have been mounted both ways.
 */
#include "journal/check.h"
#include "journal/core/state.h"
#include "tests/crash/verify.h"
#include "tests/crash/workload.h"
#include "tests/support/volume.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#define PAGE FS_PAGE_SIZE
#define SLOTS 8
#define BALLAST ".ballast" /* the verifier passes over such a name; the checker reads it */
#define STEPS 1500
#define SEGMENTS 64 /* as many as the volume has when it has grown */

struct churn {
    struct workload *workload;
    uint64_t random;
    unsigned one_in;     /* of the moments that are nothing special */
    uint64_t in_archive; /* a bit for each segment */
    uint64_t once_in_archive;
    uint64_t freed;       /* segments that the archive gave up */
    uint64_t reused;      /* and that were taken again */
    uint64_t tiny_chunks; /* that a mount found */
};

static const unsigned weights[OPERATION_KINDS] = {
    [OP_CREATE] = 12,       [OP_MKDIR] = 1,       [OP_LINK] = 2,
    [OP_REMOVE] = 3,        [OP_REMOVE_OPEN] = 1, [OP_RENAME] = 3,
    [OP_EXCHANGE] = 1,      [OP_TAG] = 40,        [OP_WRITE] = 25,
    [OP_TRUNCATE] = 8,      [OP_PUNCH] = 2,       [OP_ZERO] = 1,
    [OP_FALLOCATE] = 1,     [OP_CLONE] = 8,       [OP_TOGGLE_COMPRESS] = 1,
    [OP_TOGGLE_ATOMIC] = 2, [OP_DISCARD] = 2,     [OP_CLOSE] = 2,
    [OP_FSYNC] = 10,        [OP_SYNC_RANGE] = 2,  [OP_SYNC] = 2,
    [OP_COMMIT] = 2,        [OP_CHECKPOINT] = 5,  [OP_CLEAN] = 2,
};

/* Most leave a file tiny, and some take it just past that, or to a few pages. */
static struct operation pick_operation(struct churn *churn)
{
    static const uint64_t ends[] = {
        16, 300, JOURNAL_TINY_MAX, JOURNAL_TINY_MAX, JOURNAL_TINY_MAX, 1100, 3 * PAGE};
    uint64_t *random = &churn->random;
    struct operation operation = {.kind = operation_pick(random, weights)};
    uint64_t end = ends[random_below(random, ARRAY_COUNT(ends))];

    operation.slot = (unsigned)random_below(random, SLOTS);
    operation.other = (unsigned)random_below(random, SLOTS);
    operation.offset = random_one_in(random, 2) ? 0 : random_below(random, end);
    operation.length = end - operation.offset;
    if (!random_one_in(random, 4))
        operation.length = 1 + random_below(random, operation.length);
    operation.source = operation.offset;
    operation.compressible = random_one_in(random, 3);
    if (operation.kind == OP_CLONE && operation.offset == 0)
        operation.length = PAGE;
    /* The first slots take the large ones, so the rows change a lot and yet stay few. */
    if (operation.kind == OP_TAG && operation.slot < SLOTS / 2)
        operation.length = random_below(random, TAG_SIZE_MAX);
    return operation;
}

static struct journal *journal_of(const struct churn *churn)
{
    return fs_journal(churn->workload->rig->fs);
}

/* ---- What the workloads must reach ---- */

static void watch_segments(struct churn *churn)
{
    struct journal_segment segment;

    for (uint64_t i = 0; i < SEGMENTS && !journal_get_segment(journal_of(churn), i, &segment);
         i++) {
        uint64_t bit = UINT64_C(1) << i;
        bool archive = segment.state == JOURNAL_SEGMENT_ARCHIVE;

        if (!archive && (churn->in_archive & bit)) {
            churn->freed++;
            churn->once_in_archive |= bit;
        } else if ((archive || segment.state == JOURNAL_SEGMENT_HEAD) &&
                   (churn->once_in_archive & bit)) {
            churn->reused++;
            churn->once_in_archive &= ~bit;
        }
        churn->in_archive = (churn->in_archive & ~bit) | (archive ? bit : 0);
    }
}

static int count_tiny(void *context, const struct journal_chunk_info *chunk)
{
    *(uint64_t *)context += chunk->tiny_bytes > 0;
    return 0;
}

static void run_steps(struct churn *churn, unsigned steps)
{
    for (unsigned step = 0; step < steps; step++) {
        struct operation operation = pick_operation(churn);

        workload_run(churn->workload, &operation);
        watch_segments(churn);
    }
}

/* ---- Events ---- */

static void flip_durably(struct rig *rig, enum volume_file file, uint64_t offset)
{
    uint8_t byte;

    assert_int_equal(pread(rig->live.fd[file], &byte, 1, (off_t)offset), 1);
    byte ^= 1;
    assert_int_equal(pwrite(rig->live.fd[file], &byte, 1, (off_t)offset), 1);
    assert_ok(fdatasync(rig->live.fd[file]));
    rig_skip(rig);
}

/* Explores each moment of what has happened, and not just a share of them. */
static void explore_all(struct churn *churn, enum activity activity, const char *doing)
{
    struct rig *rig = churn->workload->rig;

    rig->activity = activity;
    rig->one_in = 1;
    workload_require(churn->workload, rig_explore(rig), doing);
    rig->activity = IN_USE;
    rig->one_in = churn->one_in;
}

static void scrub(struct churn *churn)
{
    struct rig *rig = churn->workload->rig;

    workload_require(churn->workload, journal_verify(journal_of(churn), &rig->error), "scrub");
}

static void renew_archive(struct churn *churn)
{
    struct workload *workload = churn->workload;
    struct rig *rig = workload->rig;

    workload_run(workload, &(struct operation){.kind = OP_CHECKPOINT});
    flip_durably(rig, LOG_FILE,
                 journal_of(churn)->archive.anchor.edition.last.address * BLOCK + 20);
    rig->archive_damaged = true;
    scrub(churn);
    explore_all(churn, IN_RENEWAL, "renewal");
    rig->archive_damaged = false;
    workload_require(workload, rig_explore_now(rig), "after the renewal");
}

/* The index is made anew in its own file, so a cut can leave old pages among the new. */
static void heal_index(struct churn *churn)
{
    struct rig *rig = churn->workload->rig;
    struct journal_counters before;
    struct journal_counters after;

    journal_get_counters(journal_of(churn), &before);
    flip_durably(rig, INDEX_FILE, 16); /* LMDB's magic number */
    scrub(churn);
    journal_get_counters(journal_of(churn), &after);
    assert_int_equal(after.rebuilds, before.rebuilds + 1);
    explore_all(churn, IN_REBUILD, "healing");
}

/* Returns 0, or the error that stopped it. */
static int write_ballast(struct fs *fs, uint64_t size)
{
    static uint8_t data[8 * PAGE];
    struct fs_file *file;
    ssize_t length = 0;

    assert_ok(fs_file_open(fs, test_create(fs, FS_ROOT_INO, BALLAST, S_IFREG), O_RDWR, 0, &file));
    memset(data, 1, sizeof(data));
    for (uint64_t offset = 0; length >= 0 && offset < size; offset += (uint64_t)length)
        length = fs_write(file, data, sizeof(data), offset, 0);
    fs_file_close(file);
    return length < 0 ? (int)length : 0;
}

/* The ballast takes the first segments, so what follows it lies in the part that is cut off. */
static void shrink(struct churn *churn)
{
    struct workload *workload = churn->workload;
    struct rig *rig = workload->rig;
    unsigned tries = rig->tries;
    struct stat ballast;

    workload_run(workload, &(struct operation){.kind = OP_GROW, .offset = 2 * JOURNAL_MIN_SIZE});
    rig->tries = 0;
    assert_ok(write_ballast(rig->fs, JOURNAL_MIN_SIZE - MIB));
    workload_run(workload, &(struct operation){.kind = OP_SYNC});
    run_steps(churn, 200);
    assert_ok(fs_lookup(rig->fs, FS_ROOT_INO, BALLAST, &ballast));
    assert_ok(fs_unlink(rig->fs, FS_ROOT_INO, BALLAST));
    fs_forget(rig->fs, ballast.st_ino);
    rig->tries = tries;
    rig->one_in = 1;
    workload_run(workload, &(struct operation){.kind = OP_SHRINK});
    rig->one_in = churn->one_in;
    assert_int_equal(lseek(rig->live.fd[LOG_FILE], 0, SEEK_END), JOURNAL_MIN_SIZE);
}

static void end_mount(struct churn *churn)
{
    static void (*const endings[])(struct workload *) = {workload_unmount, workload_kill,
                                                         workload_cut_power};
    struct workload *workload = churn->workload;
    struct rig *rig = workload->rig;

    workload_require(workload, verify_visible(&workload->model, rig->fs, &rig->error), "reading");
    endings[random_below(&churn->random, ARRAY_COUNT(endings))](workload);
}

static void restart(struct churn *churn)
{
    struct rig *rig = churn->workload->rig;
    bool loses_index = random_one_in(&churn->random, 3);

    end_mount(churn);
    if (loses_index)
        disk_empty_index(&rig->live);
    rig->activity = loses_index ? IN_REBUILD : IN_RECOVERY;
    workload_recover(churn->workload);
    rig->activity = IN_USE;
    assert_ok(journal_scan_chunks(journal_of(churn), 0, count_tiny, &churn->tiny_chunks));
}

static void upgrade(struct churn *churn)
{
    end_mount(churn);
    churn->workload->rig->one_in = 1;
    assert_int_equal(workload_upgrade(churn->workload).from, 1);
    churn->workload->rig->one_in = churn->one_in;
    workload_recover(churn->workload);
}

/* ---- Workloads ---- */

static void begin(struct churn *churn, unsigned format, uint64_t seed)
{
    struct workload *workload = churn->workload;

    snprintf(workload->title, sizeof(workload->title), "CRASH_SEED=%" PRIu64, seed);
    workload->format = format;
    workload_renew(workload);
    workload->rig->settles = true;
    workload->rig->tries = 0;
    workload_begin(workload, seed);
    churn->random = ~seed;
    churn->in_archive = churn->once_in_archive = 0;
}

static void run_seeded(struct churn *churn, uint64_t seed)
{
    static void (*const events[])(struct churn *) = {restart, shrink,        restart, heal_index,
                                                     restart, renew_archive, restart};
    struct workload *workload = churn->workload;
    bool upgrades = seed % 2;
    uint64_t turn = seed;

    begin(churn, upgrades ? 1 : 0, seed);
    if (upgrades)
        run_steps(churn, (unsigned)random_below(&churn->random, 200));
    workload->rig->tries = (unsigned)test_setting("CRASH_TRIES", 1);
    workload->rig->one_in = churn->one_in;
    if (upgrades)
        upgrade(churn);
    for (unsigned done = 0, steps; done < STEPS; done += steps) {
        steps = (unsigned)random_below(&churn->random, STEPS / ARRAY_COUNT(events));
        run_steps(churn, steps);
        events[turn++ % ARRAY_COUNT(events)](churn);
    }
    workload_unmount(workload);
    workload_require(workload, rig_audit(workload->rig), "audit");
}

static void churning_rows_survive(void **state)
{
    struct churn churn = {*state, .one_in = (unsigned)test_setting("CRASH_ONE_IN", 4)};
    uint64_t first = test_setting("CRASH_SEED", 1);
    uint64_t seed = first;

    while (churn.workload->rig->bare_states < test_setting("CRASH_STATES", 1))
        run_seeded(&churn, seed++);
    print_message("seeds %" PRIu64 " to %" PRIu64 ": the archive freed %" PRIu64
                  " segments, of which %" PRIu64 " were taken again\n",
                  first, seed - 1, churn.freed, churn.reused);
    rig_print_counts(churn.workload->rig);
    assert_true(churn.reused > 0 && churn.tiny_chunks > 0);
    assert_true(churn.workload->rig->states_in[IN_RENEWAL] > 0);
    assert_true(churn.workload->rig->states_in[IN_SHRINK] > 0);
}

/*
 * The chain runs through segments in which nothing is live any more, and the checkpoint that ends
 * its replay takes a new one for the archive. A cut there must find the chain still whole.
 */
static void recovery_spares_the_chain_that_it_replays(void **state)
{
    static const struct operation changes[] = {
        {.kind = OP_WRITE, .length = MODEL_FILE_SIZE},
        {.kind = OP_FSYNC},
        {.kind = OP_TRUNCATE},
        {.kind = OP_TAG, .slot = 0, .length = TAG_SIZE_MAX},
        {.kind = OP_TAG, .slot = 1, .length = TAG_SIZE_MAX},
        {.kind = OP_TAG, .slot = 2, .length = TAG_SIZE_MAX},
        {.kind = OP_SYNC},
    };
    struct workload *workload = *state;
    struct churn churn = {.workload = workload};
    uint64_t before = 0;

    begin(&churn, 0, test_setting("CRASH_SEED", 1));
    for (unsigned slot = 0; slot < 3; slot++)
        workload_run(workload, &(struct operation){.kind = OP_CREATE, .slot = slot});
    for (unsigned round = 0; churn.in_archive == before; round++) {
        assert_true(round < 20);
        workload->rig->tries = 0;
        for (size_t i = 0; i < ARRAY_COUNT(changes); i++)
            workload_run(workload, &changes[i]);
        watch_segments(&churn);
        before = churn.in_archive;
        workload_kill(workload);
        workload->rig->tries = 2;
        workload_recover(workload);
        watch_segments(&churn);
    }
}

static void cut_upgrade(struct workload *workload, void (*ending)(struct workload *), bool full)
{
    struct churn churn = {.workload = workload};

    begin(&churn, 1, test_setting("CRASH_SEED", 1));
    run_steps(&churn, 100);
    if (full)
        assert_int_equal(write_ballast(workload->rig->fs, UINT64_MAX), -ENOSPC);
    ending(workload);
    workload->rig->tries = (unsigned)test_setting("CRASH_TRIES", 1);
    workload->rig->fsck_one_in = 4;
    assert_int_equal(workload_upgrade(workload).added > 0, full);
    rig_print_counts(workload->rig);
    assert_in_range(workload->rig->bare_states, 1, workload->rig->states - 1);
    workload_require(workload, rig_audit(workload->rig), "audit");
}

static void a_clean_volume_survives_its_upgrade(void **state)
{
    cut_upgrade(*state, workload_unmount, false);
}

static void a_crashed_volume_survives_its_upgrade(void **state)
{
    cut_upgrade(*state, workload_cut_power, false);
}

static void a_full_volume_survives_its_upgrade(void **state)
{
    cut_upgrade(*state, workload_unmount, true);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        workload_test(a_clean_volume_survives_its_upgrade),
        workload_test(a_crashed_volume_survives_its_upgrade),
        workload_test(a_full_volume_survives_its_upgrade),
        workload_test(recovery_spares_the_chain_that_it_replays),
        workload_test(churning_rows_survive),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
