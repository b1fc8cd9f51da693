/*
 * Seeded damage to the bytes of a volume, aimed at those that matter. Whatever it hits, no reader
 * may get wrong bytes or silently miss a file, and fsck -y must leave it clean or refuse it.
 * Format 2 has each row twice, so damage to the index alone, or to the archive alone, or to one
 * block of the anchors, must cost nothing at all.
 *
 * DAMAGE_VOLUMES sets how many, and DAMAGE_SEED the first seed. Each seed stands alone.
 */
#include "tests/damage/sample.h"

#include "fs/check/extract.h"
#include "journal/archive/trail.h"
#include "journal/core/state.h"
#include "journal/index/check_lmdb.h"
#include "util/macros.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#define SAMPLES 8 /* one for each combination of enum sample_flag */
#define LMDB_META_BYTES 152

enum target {
    TARGET_INDEX,
    TARGET_LOG,
    TARGET_ARCHIVE,
    TARGET_ANCHOR,
    TARGETS,
};

struct blow {
    struct sample *sample;
    bool archived; /* it has format 2 */
    unsigned strikes[TARGETS];
    uint64_t random;
    uint64_t index_pages; /* that LMDB has used */
    char log[512];        /* what was done, for a failure's sake */
};

static struct sample *samples[SAMPLES];
static struct transcript transcript;
static struct blow blow;

static struct outcomes {
    unsigned volumes;
    unsigned spared; /* of which one copy of everything was */
    unsigned harmless;
    unsigned lossless;
    unsigned lossy;
    unsigned refused;
    unsigned unmountable;
} by_format[2], *outcomes;

static uint64_t below(uint64_t bound)
{
    return random_below(&blow.random, bound);
}

static void note(const char *what, const char *file, uint64_t offset)
{
    size_t length = strlen(blow.log);

    snprintf(blow.log + length, sizeof(blow.log) - length, " %s %s at %" PRIu64 ";", what, file,
             offset);
}

static uint64_t file_size(const char *file)
{
    int fd = sample_open_file(blow.sample, file);
    off_t size = lseek(fd, 0, SEEK_END);

    close(fd);
    return (uint64_t)size;
}

static void flip(const char *file, uint64_t offset)
{
    note("flip", file, offset);
    if (offset < file_size(file))
        sample_flip(blow.sample, file, offset, (unsigned)below(8));
}

/* With zeros, with noise, or with its neighbours, as by a write that went astray. */
static void overwrite(const char *file, uint64_t block, uint64_t blocks)
{
    static uint8_t bytes[8 * BLOCK];
    size_t length = below(4) ? blocks * BLOCK : 512;
    int fd = sample_open_file(blow.sample, file);
    uint64_t way = below(3);

    memset(bytes, 0, length);
    if (way == 1)
        random_fill(&blow.random, bytes, length);
    if (way == 2)
        assert_true(pread(fd, bytes, length, (off_t)((block + 1 + below(8)) * BLOCK)) >= 0);
    assert_int_equal(pwrite(fd, bytes, length, (off_t)(block * BLOCK)), length);
    note("overwrite", file, block * BLOCK);
    close(fd);
}

static void cut(const char *file, uint64_t size)
{
    int fd = sample_open_file(blow.sample, file);

    assert_ok(ftruncate(fd, (off_t)min_u64(size, file_size(file))));
    note("cut", file, size);
    close(fd);
}

static uint64_t live_page(void)
{
    static const char *const paths[] = {"/large",  "/clone",  "/small",       "/sparse",
                                        "/packed", "/many/0", "/dir/sub/deep"};
    uint64_t offset = 0;

    /* A tiny file has no page. */
    while (offset == 0) {
        const char *path = paths[below(ARRAY_COUNT(paths))];

        offset = sample_locate(blow.sample, path, path == paths[0] ? below(100) : 0);
    }
    return offset;
}

/* A byte of one of the frames that the archive needs. */
static uint64_t archived_byte(void)
{
    struct journal_options options = {.read_only = true, .manual = true};
    struct journal *journal;
    struct trail trail;

    assert_ok(journal_open(blow.sample->master, &options, &journal, NULL));
    assert_ok(trail_init(&trail, &journal->volume.device, &journal->volume.super));
    assert_ok(trail_find(&trail, &journal->archive.anchor.edition, false));

    const struct step *step = &trail.steps.items[below(trail.steps.count)];
    uint64_t offset = step->link.address * BLOCK + below(FRAME_FIXED_SIZE + step->bytes);

    trail_destroy(&trail);
    journal_abandon(journal);
    return offset;
}

static void strike_index(void)
{
    uint64_t page = below(blow.index_pages);
    uint64_t kind = below(10);

    if (kind < 4)
        flip("index", page * BLOCK + BLOCK - 1 - below(below(2) ? BLOCK / 2 : 400));
    else if (kind < 6)
        flip("index", page * BLOCK + below(below(2) ? 16 : 80));
    else if (kind < 7)
        flip("index", below(LMDB_METAS) * BLOCK + below(LMDB_META_BYTES));
    else if (kind < 9 || blow.sample->unscreened)
        overwrite("index", page, 1 + below(3));
    else
        cut("index", page * BLOCK + below(2) * below(BLOCK));
}

static void strike_log(void)
{
    uint64_t fixed = below(2) ? superblock_address(below(2)) : seal_address(below(2));
    uint64_t kind = below(10);

    if (kind < 3)
        flip("log", live_page() + below(100));
    else if (kind < 5)
        overwrite("log", live_page() / BLOCK, 1 + below(8));
    else if (kind < 7)
        flip("log", sample_locate_commit(blow.sample, 1 + (unsigned)below(3)) + below(BLOCK));
    else if (kind < 8)
        flip("log", fixed * BLOCK + below(100));
    else if (kind < 9)
        overwrite("log", fixed, 1 + below(2));
    else
        cut("log", live_page() + below(2) * below(BLOCK));
}

static void strike_archive(void)
{
    if (below(2))
        flip("log", archived_byte());
    else
        overwrite("log", archived_byte() / BLOCK, 1);
}

/* Each of the two anchors has two copies. */
static void strike_anchor(void)
{
    uint64_t generation = below(2);
    unsigned first = (unsigned)below(2);
    unsigned copies = 1 + (unsigned)below(2);

    for (unsigned i = 0; i < copies; i++) {
        uint64_t address = anchor_address(generation, first ^ i);

        if (below(2))
            flip("log", address * BLOCK + below(130));
        else
            overwrite("log", address, 1);
    }
    blow.strikes[TARGET_ANCHOR] += copies - 1;
}

static void strike(void)
{
    static void (*const ways[TARGETS])(void) = {strike_index, strike_log, strike_archive,
                                                strike_anchor};
    enum target target = below(5) < 3 ? TARGET_INDEX : TARGET_LOG;

    if (blow.archived && below(5) < 2)
        target = below(3) ? TARGET_ARCHIVE : TARGET_ANCHOR;
    blow.strikes[target]++;
    ways[target]();
}

/* Whether a copy of everything was spared. */
static bool is_spared(void)
{
    const unsigned *strikes = blow.strikes;

    return blow.archived && !strikes[TARGET_LOG] && strikes[TARGET_ANCHOR] < 2 &&
           !(strikes[TARGET_INDEX] && strikes[TARGET_ARCHIVE]);
}

static void start_blow(uint64_t seed)
{
    struct lmdb_reader reader;

    blow = (struct blow){.sample = samples[seed % SAMPLES], .random = seed};
    blow.archived = !(seed % SAMPLES & SAMPLE_FORMAT_1);
    outcomes = &by_format[blow.archived];
    snprintf(blow.log, sizeof(blow.log), "seed %" PRIu64 ":", seed);
    sample_reset(blow.sample);

    int fd = sample_open_file(blow.sample, "index");
    assert_ok(lmdb_reader_init(&reader, fd));
    blow.index_pages = (reader.metas[reader.newest].last_page + 1) * reader.page_size / BLOCK;
    close(fd);
}

/* Returns whether all of it was there. */
static bool read_before_repair(bool read_only)
{
    struct verdict verdict;
    bool whole = sample_read(blow.sample, read_only, &verdict) == 0 && verdict.refused == 0;

    assert_int_equal(verdict.absent + verdict.stripped, 0);
    assert_true(whole || !is_spared());
    return whole;
}

static void try_extract(void)
{
    struct extract_summary summary;
    struct error error = {""};
    char *directory = temp_dir_make();

    if (extract_volume(blow.sample->path, NULL, directory, &(struct check_options){0}, &summary,
                       &error)) {
        assert_true(error.text[0] && !is_spared());
    } else {
        struct verdict verdict = sample_read_extracted(blow.sample, directory);

        assert_true((summary.problems && !is_spared()) || verdict.absent == 0);
    }
    temp_dir_remove(directory);
}

static void repair(bool readable)
{
    struct verdict verdict;

    if (sample_check(blow.sample, CHECK_REPAIR, &transcript)) {
        assert_true(strstr(transcript.error.text, "superblock") ||
                    strstr(transcript.error.text, "pagerfs extract"));
        assert_false(is_spared());
        outcomes->refused++;
        return;
    }
    assert_int_equal(transcript.summary.remaining, 0);
    assert_true(readable || transcript.summary.found);
    blow.sample->rolled_back = strstr(transcript.text, "may be an older version");
    blow.sample->salvaged = blow.archived && strstr(transcript.text, "rows may be lost");
    assert_ok(sample_read(blow.sample, false, &verdict));
    assert_int_equal(verdict.refused, 0);

    bool lossy = verdict.absent || verdict.stripped || blow.sample->rolled_back;
    assert_true(!lossy || (transcript.summary.found && !is_spared()));
    ++*(lossy                      ? &outcomes->lossy
        : transcript.summary.found ? &outcomes->lossless
                                   : &outcomes->harmless);
    assert_ok(sample_check(blow.sample, CHECK_ONLY, &transcript));
    assert_string_equal(transcript.text, "");
}

static void damage_one(uint64_t seed)
{
    start_blow(seed);
    for (uint64_t blows = below(2) ? 1 : 2 + below(3); blows > 0; blows--)
        strike();
    outcomes->volumes++;
    outcomes->spared += is_spared();

    uint64_t fingerprint = sample_fingerprint(blow.sample);
    bool readable = read_before_repair(true);

    outcomes->unmountable += !readable;
    sample_inspect(blow.sample);
    sample_check(blow.sample, CHECK_ONLY, &transcript);
    try_extract();
    assert_int_equal(sample_fingerprint(blow.sample), fingerprint);
    if (below(3) == 0)
        readable = read_before_repair(false); /* a mount that writes must not make it worse */
    repair(readable);
}

static void test_damaged_volumes(void **state)
{
    uint64_t first = test_setting("DAMAGE_SEED", 1);
    uint64_t count = test_setting("DAMAGE_VOLUMES", 32);

    (void)state;
    for (uint64_t seed = first; seed < first + count; seed++)
        damage_one(seed);
    blow.log[0] = '\0';
    for (unsigned i = 0; i < ARRAY_COUNT(by_format); i++) {
        outcomes = &by_format[i];
        print_message("format %u, %u volumes: %u had a copy of everything spared, and %u refused a "
                      "mount or a read. After fsck -y: %u were not damaged, %u lost nothing, %u "
                      "lost files or commits, %u were refused\n",
                      i + 1, outcomes->volumes, outcomes->spared, outcomes->unmountable,
                      outcomes->harmless, outcomes->lossless, outcomes->lossy, outcomes->refused);
        assert_true(count < 32 || outcomes->harmless < outcomes->volumes * 2 / 3);
    }
    assert_true(count < 32 || by_format[1].spared > 0);
}

/* LMDB itself meets damage that arrives after the open. In format 1 it may hide a file. */
static void test_unscreened_index(void **state)
{
    uint64_t first = test_setting("DAMAGE_SEED", 1);
    uint64_t count = test_setting("DAMAGE_VOLUMES", 32);
    unsigned hiding = 0;
    struct verdict verdict;

    (void)state;
    journal_catch_faults();
    for (uint64_t seed = first; seed < first + count; seed++) {
        start_blow(seed);
        blow.sample->unscreened = true;
        strike_index();

        int rc = sample_read(blow.sample, true, &verdict);

        hiding += verdict.absent || verdict.stripped;
        if (blow.archived) {
            assert_ok(rc);
            assert_int_equal(verdict.refused, 0);
            assert_int_equal(verdict.absent + verdict.stripped, 0);
        }
        sample_inspect(blow.sample);
        blow.sample->unscreened = false;
    }
    blow.log[0] = '\0';
    print_message("%" PRIu64 " unscreened indexes: %u hid a file\n", count, hiding);
}

static int explain_failure(void **state)
{
    (void)state;
    if (blow.log[0])
        fprintf(stderr, "%s\n%s%s\n", blow.log, transcript.text, transcript.error.text);
    transcript.text[0] = transcript.error.text[0] = '\0';
    return 0;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(test_damaged_volumes, explain_failure),
        cmocka_unit_test_teardown(test_unscreened_index, explain_failure),
    };

    for (unsigned flags = 0; flags < SAMPLES; flags++)
        samples[flags] = sample_make(flags % SAMPLE_FORMAT_1, flags);

    int failed = cmocka_run_group_tests(tests, NULL, NULL);
    for (unsigned flags = 0; flags < SAMPLES; flags++)
        sample_free(samples[flags]);
    return failed;
}
