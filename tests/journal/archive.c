/* Format 2's two copies of every row: each makes the other anew, and both fit the space promised.
 */
#include "journal/check.h"
#include "journal/core/checkpoint.h"
#include "journal/core/state.h"
#include "tests/journal/fixture.h"
#include "util/bytes.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define SLOTS 20000

/* What each row should be. A length of 0 is no row. */
struct expected {
    uint64_t random;
    unsigned key_bytes;
    uint64_t seeds[SLOTS];
    size_t lengths[SLOTS];
};

static struct journal_key slot_key(const struct expected *expected, uint64_t slot)
{
    struct journal_key key = row_key(slot);
    size_t more = expected->key_bytes ? slot * 7 % expected->key_bytes : 0;

    random_fill(&slot, key.bytes + key.length, more);
    key.length += more;
    return key;
}

/* Half of the values have runs of zeros, so that they are packed. */
static void slot_value(uint64_t seed, uint8_t *value, size_t length)
{
    bool sparse = seed % 2;

    random_fill(&seed, value, length);
    for (size_t i = 0; sparse && i < length; i++)
        value[i] = value[i] % 3 ? 0 : value[i];
}

/* Changes `count` slots from `first` in one update, to values of up to `longest` bytes. */
static int change(struct fixture *fixture, struct expected *expected, enum journal_claim claim,
                  uint64_t first, uint64_t count, size_t longest)
{
    static uint8_t value[JOURNAL_VALUE_MAX];
    uint64_t seed = random_next(&expected->random);
    size_t length = longest ? 1 + random_below(&expected->random, longest) : 0;
    uint64_t end = min_u64(first + count, SLOTS);
    struct journal_update *update;
    int rc;

    do {
        rc = journal_begin(fixture->journal, claim, &update);
        for (uint64_t slot = first; rc == 0 && slot < end; slot++) {
            struct journal_key key = slot_key(expected, slot);

            slot_value(seed + slot, value, length);
            assert_ok(length ? journal_put(update, &key, value, length)
                             : journal_delete(update, &key));
        }
        if (rc == 0)
            rc = journal_end(update);
    } while (rc == JOURNAL_AGAIN);
    for (uint64_t slot = first; rc == 0 && slot < end; slot++) {
        expected->seeds[slot] = seed + slot;
        expected->lengths[slot] = length;
    }
    return rc;
}

struct comparison {
    const struct expected *expected;
    uint64_t slot;
};

static void pass_empty_slots(struct comparison *comparison)
{
    while (comparison->slot < SLOTS && comparison->expected->lengths[comparison->slot] == 0)
        comparison->slot++;
}

static int compare_row(void *context, const struct journal_row *row)
{
    static uint8_t value[JOURNAL_VALUE_MAX];
    struct comparison *comparison = context;
    const struct expected *expected = comparison->expected;
    struct journal_key key;

    pass_empty_slots(comparison);
    assert_true(comparison->slot < SLOTS);
    key = slot_key(expected, comparison->slot);
    assert_int_equal(row->key.length, key.length);
    assert_true(memcmp(row->key.bytes, key.bytes, key.length) == 0);
    assert_int_equal(row->length, expected->lengths[comparison->slot]);
    slot_value(expected->seeds[comparison->slot++], value, row->length);
    assert_true(memcmp(row->value, value, row->length) == 0);
    return 0;
}

static void assert_rows(struct fixture *fixture, const struct expected *expected)
{
    struct journal_key first = {.length = 1, .bytes = {JOURNAL_FIRST_USER_KEY}};
    struct comparison comparison = {expected, 0};

    assert_ok(journal_scan(fixture->journal, &first, 0, compare_row, &comparison));
    pass_empty_slots(&comparison);
    assert_int_equal(comparison.slot, SLOTS);
    for (uint64_t slot = 0; slot < SLOTS; slot += 37) {
        struct journal_row row = {.key = slot_key(expected, slot)};

        assert_int_equal(journal_get(fixture->journal, NULL, &row),
                         expected->lengths[slot] ? 0 : -ENOENT);
    }
}

static void count_problem(void *context, bool lossy, const char *text)
{
    (void)lossy;
    (void)text;
    ++*(unsigned *)context;
}

static int ignore_tick(void *context, uint64_t done, uint64_t total)
{
    (void)context;
    (void)done;
    (void)total;
    return 0;
}

static void assert_totals(struct fixture *fixture)
{
    unsigned problems = 0;
    struct journal_examiner examiner = {
        .found = count_problem, .tick = ignore_tick, .context = &problems};

    assert_ok(journal_check(fixture->journal, &examiner));
    assert_int_equal(problems, 0);
}

static void open_rebuilding(struct fixture *fixture, uint64_t rebuilds)
{
    if (try_open(fixture))
        fail_msg("%s", fixture->error.text);
    assert_int_equal(counters_of(fixture).rebuilds, rebuilds);
}

static void crash_and_lose_index(struct fixture *fixture)
{
    assert_ok(journal_commit(fixture->journal));
    kill_volume(fixture);
    assert_ok(unlink(file_path(fixture, "index")));
    assert_ok(try_open(fixture));
}

static struct expected *expect_nothing(uint64_t seed, unsigned key_bytes)
{
    static struct expected expected;

    expected = (struct expected){test_setting("SEED", 1) * 100 + seed, key_bytes, {0}, {0}};
    return &expected;
}

/* Enough rows for an archive of several segments, whose sweep is under way. */
static struct expected *populate(struct fixture *fixture)
{
    struct expected *expected = expect_nothing(0, 20);

    for (uint64_t slot = 0; slot < SLOTS; slot += 50)
        assert_ok(change(fixture, expected, JOURNAL_NEW, slot, 50, 200));
    assert_ok(journal_checkpoint(fixture->journal));
    return expected;
}

static uint64_t archive_segments(struct fixture *fixture, uint64_t *first_address)
{
    struct journal_segment segment;
    uint64_t count = 0;

    for (uint64_t i = 0; journal_get_segment(fixture->journal, i, &segment) == 0; i++) {
        if (segment.state == JOURNAL_SEGMENT_ARCHIVE && first_address)
            first_address[count] = segment.address;
        count += segment.state == JOURNAL_SEGMENT_ARCHIVE;
    }
    return count;
}

/* The volume is kept full, so each shape of row tries the price that it is charged. */
static void churn(struct fixture *fixture, unsigned key_bytes, size_t longest, uint64_t most)
{
    struct expected *expected = expect_nothing(key_bytes + longest, key_bytes);
    uint64_t steps = test_setting("STEPS", 750);
    uint64_t refused = 0;

    reformat(fixture, JOURNAL_MIN_SIZE);
    for (uint64_t step = 1; step <= steps; step++) {
        uint64_t first = random_below(&expected->random, SLOTS);
        uint64_t count = 1 + random_below(&expected->random, most);
        int rc = change(fixture, expected, JOURNAL_NEW, first, count, longest);

        refused += rc == -ENOSPC;
        if (rc == -ENOSPC)
            rc = change(fixture, expected, JOURNAL_REPLACE, random_below(&expected->random, SLOTS),
                        100, 0);
        assert_ok(rc);
        if (step % (steps / 3) == 0) {
            crash_and_lose_index(fixture);
            assert_rows(fixture, expected);
        }
    }
    assert_true(refused > 0);
    assert_totals(fixture);
    assert_true(counters_of(fixture).rebuilds > 0);
    for (uint64_t slot = 0; slot < SLOTS; slot += 100)
        assert_ok(change(fixture, expected, JOURNAL_REPLACE, slot, 100, 0));
    assert_int_equal(space_of(fixture).available, space_of(fixture).capacity);
    crash_and_lose_index(fixture);
    assert_rows(fixture, expected);
}

static void a_volume_full_of_rows_goes_on_changing_and_rebuilds_whole(void **state)
{
    static const struct {
        unsigned key_bytes;
        size_t longest;
        uint64_t most;
    } shapes[] = {{0, 1000, 100}, {290, 400, 100}, {10, JOURNAL_VALUE_MAX, 2}};
    struct fixture *fixture = *state;

    fixture->options.manual = false;
    churn(fixture, 30, 5000, 20);
    fixture->options.manual = true;
    for (uint64_t i = 0; i < ARRAY_COUNT(shapes) && i < test_setting("ARCHIVE_SHAPES", 3); i++)
        churn(fixture, shapes[i].key_bytes, shapes[i].longest, shapes[i].most);
}

static void space_that_rows_gave_back_can_be_filled_with_pages(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = expect_nothing(0, 0);
    uint64_t pages = 0;

    reformat(fixture, 40 * MIB);
    for (uint64_t slot = 0; change(fixture, expected, JOURNAL_NEW, slot, 10, 8000) == 0; slot += 10)
        assert_true(slot < SLOTS);
    for (uint64_t slot = 0; slot < SLOTS; slot += 100)
        assert_ok(change(fixture, expected, JOURNAL_REPLACE, slot, 100, 0));
    for (; space_of(fixture).available > 40; pages += 32)
        store_chunk(fixture, pages, 32, 0);
    assert_true(pages > space_of(fixture).capacity * 97 / 100);
    assert_true(archive_segments(fixture, NULL) <= 2);
}

static void an_update_too_large_for_the_free_segments_is_made_again(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = expect_nothing(0, 0);
    struct journal_update *update;

    /* One page keeps each segment in use. */
    while (info_of(fixture).free_segments > 4) {
        uint64_t id = store_chunk(fixture, 1, 32, 0);

        drop_pages(fixture, id, 1, 31);
    }
    assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
    for (uint64_t number = 0; number < 2500; number++)
        assert_ok(put_row(update, number, number, 800));
    assert_int_equal(journal_end(update), JOURNAL_AGAIN);
    assert_rows(fixture, expected);

    assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
    for (uint64_t number = 0; number < 2500; number++)
        assert_ok(put_row(update, number, number, 800));
    assert_ok(journal_end(update));
    crash_and_lose_index(fixture);
    assert_row(fixture, 2499, 2499, 800);
}

static void values_that_pack_less_well_must_have_room(void **state)
{
    static const uint8_t zeros[60000];
    struct fixture *fixture = *state;
    struct journal_update *update;
    int rc = 0;

    for (uint64_t number = 0; rc == 0; number++) {
        struct journal_key key = row_key(number);

        assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
        assert_ok(journal_put(update, &key, zeros, sizeof(zeros)));
        rc = journal_end(update);
    }
    assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
    assert_ok(put_row(update, 0, 1, sizeof(zeros)));
    assert_int_equal(journal_end(update), -ENOSPC);
}

/* Rows lie thick where the sweep is going, so it takes segments long before it frees any. */
static void the_sweep_leaves_the_cleaner_its_room(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = expect_nothing(0, 0);
    static uint64_t chunks[SLOTS];
    uint64_t count = 0;

    reformat(fixture, 40 * MIB);
    for (uint64_t slot = 0; slot < 5000; slot += 10)
        assert_ok(change(fixture, expected, JOURNAL_NEW, slot, 10, 1000));
    while (space_of(fixture).available > 2)
        chunks[count++] = store_chunk(fixture, 1, 1, 0);
    for (uint64_t step = 0; step < 3000; step++) {
        uint64_t *chunk = &chunks[random_below(&expected->random, count)];

        assert_ok(journal_reserve(fixture->journal, JOURNAL_REPLACE, 1));
        drop_pages(fixture, *chunk, 0, 1);
        *chunk = adopt_chunk(fixture, append_chunk(fixture, step, 1, 0));
        journal_release(fixture->journal, 1);
        if (step % 500 == 0)
            assert_ok(checkpoint_renew_archive(fixture->journal));
    }
    crash_and_lose_index(fixture);
    assert_rows(fixture, expected);
    assert_totals(fixture);
}

static int cancel(void *context, uint64_t done, uint64_t total)
{
    (void)context;
    (void)done;
    (void)total;
    return -ECANCELED;
}

static void a_repair_that_is_cancelled_trusts_no_count(void **state)
{
    struct fixture *fixture = *state;
    struct journal_examiner examiner = {.tick = cancel};
    struct journal_update *update;
    uint64_t id = store_chunk(fixture, 1, 32, 0);
    uint64_t address = chunk_of(fixture, id).address;

    while (info_of(fixture).free_segments > 27)
        journal_chunk_put(fixture->journal, append_chunk(fixture, 0, 32, 0));
    assert_ok(journal_checkpoint(fixture->journal));
    assert_ok(journal_begin(fixture->journal, JOURNAL_REPLACE, &update));
    assert_ok(update_account(update, address, -32));
    for (uint64_t number = 0; number < 12; number++)
        assert_ok(put_row(update, number, number, 60000));
    assert_ok(journal_end(update));
    segments_pin(&fixture->journal->segments, segment_of(&fixture->journal->volume, address), 0);
    assert_ok(commit_now(fixture->journal));
    kill_volume(fixture);

    assert_int_equal(journal_mend(fixture->path, &examiner, &fixture->error), -ECANCELED);
    fixture->options.read_only = true;
    assert_ok(try_open(fixture));
    assert_ok(read_page(fixture, id, 5, 6, 0));
}

static void copy_file(const char *from, const char *to)
{
    int source = open(from, O_RDONLY);
    int target = open(to, O_WRONLY | O_CREAT | O_TRUNC, 0600);

    assert_true(source >= 0 && target >= 0);
    while (copy_file_range(source, NULL, target, NULL, GIB, 0) > 0)
        continue;
    close(source);
    close(target);
}

static void copy_within(struct fixture *fixture, const char *from, const char *to)
{
    char *source = strdup(file_path(fixture, from));

    copy_file(source, file_path(fixture, to));
    free(source);
}

static void the_log_decides_whatever_time_the_index_is_from(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);
    static struct expected before;

    before = *expected;
    close_volume(fixture);
    copy_within(fixture, "log", "old log");
    copy_within(fixture, "index", "old index");

    /* A little behind, as after a crash: it catches up. */
    open_rebuilding(fixture, 0);
    assert_ok(change(fixture, expected, JOURNAL_REPLACE, 100, 500, 0));
    close_volume(fixture);
    copy_within(fixture, "old index", "index");
    fixture->options.read_only = true;
    open_rebuilding(fixture, 0);
    assert_rows(fixture, expected);
    close_volume(fixture);
    fixture->options.read_only = false;
    open_rebuilding(fixture, 0);
    assert_rows(fixture, expected);

    /* So far behind that the changes since are gone from the log. */
    for (uint64_t slot = 0; slot < 4 * SLOTS; slot += 50)
        assert_ok(change(fixture, expected, JOURNAL_NEW, slot % SLOTS, 50, 200));
    close_volume(fixture);
    copy_within(fixture, "old index", "index");
    open_rebuilding(fixture, 1);
    assert_rows(fixture, expected);

    /* Ahead. */
    close_volume(fixture);
    copy_within(fixture, "old log", "log");
    open_rebuilding(fixture, 1);
    assert_rows(fixture, &before);

    /* Just as far, but by another way. */
    assert_ok(change(fixture, expected, JOURNAL_NEW, 0, 1, 10));
    close_volume(fixture);
    copy_within(fixture, "old log", "log");
    copy_within(fixture, "index", "other index");
    open_rebuilding(fixture, 1);
    assert_ok(change(fixture, &before, JOURNAL_NEW, 1, 1, 10));
    close_volume(fixture);
    copy_within(fixture, "other index", "index");
    open_rebuilding(fixture, 1);
    assert_rows(fixture, &before);
}

static void a_read_only_open_rebuilds_elsewhere(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);
    unsigned writes;

    close_volume(fixture);
    assert_ok(unlink(file_path(fixture, "index")));
    writes = fixture->requests[DEVICE_WRITE];
    fixture->options.read_only = true;
    open_rebuilding(fixture, 1);
    assert_rows(fixture, expected);
    close_volume(fixture);
    assert_int_equal(fixture->requests[DEVICE_WRITE], writes);
    assert_int_equal(access(file_path(fixture, "index"), F_OK), -1);
}

static void a_rebuild_writes_through_no_link(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);
    char *other = strdup(file_path(fixture, "other"));
    struct stat status;

    for (int hard = 0; hard < 2; hard++) {
        close_volume(fixture);
        assert_ok(unlink(file_path(fixture, "index")));
        copy_file("/proc/self/exe", other);
        assert_ok(truncate(other, 12345));
        assert_ok((hard ? link : symlink)(other, file_path(fixture, "index")));
        open_rebuilding(fixture, 1);
        assert_rows(fixture, expected);
        assert_ok(stat(other, &status));
        assert_int_equal(status.st_size, 12345);
    }
    free(other);
}

static void wreck_index(struct fixture *fixture)
{
    for (uint64_t offset = 2 * PAGE + 3000; offset < info_of(fixture).index_used; offset += PAGE)
        flip_byte(fixture, "index", offset);
}

static void damage_to_an_open_index_is_healed_for_readers_and_for_checkpoints(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);

    wreck_index(fixture);
    assert_rows(fixture, expected);
    assert_int_equal(counters_of(fixture).rebuilds, 1);

    for (uint64_t slot = 0; slot < SLOTS; slot += 100)
        assert_ok(change(fixture, expected, JOURNAL_NEW, slot, 1, 200));
    wreck_index(fixture);
    assert_ok(journal_checkpoint(fixture->journal));
    assert_int_equal(counters_of(fixture).rebuilds, 2);
    assert_rows(fixture, expected);

    journal_catch_faults(); /* here, since cmocka sets its own handlers for each test */
    assert_ok(truncate(file_path(fixture, "index"), 0));
    assert_rows(fixture, expected);
    close_volume(fixture);
    open_rebuilding(fixture, 0);
    assert_rows(fixture, expected);
}

static void wreck_archive(struct fixture *fixture)
{
    uint64_t addresses[32];
    uint64_t count = archive_segments(fixture, addresses);

    assert_true(count > 2);
    for (uint64_t i = 0; i < count; i++)
        flip_byte(fixture, "log", addresses[i] * PAGE + 500);
}

static void damage_to_the_archive_is_healed_from_the_index(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);
    unsigned problems = 0;
    struct journal_examiner examiner = {
        .found = count_problem, .tick = ignore_tick, .context = &problems};
    struct journal_view view;

    wreck_archive(fixture);
    assert_ok(journal_verify(fixture->journal, &fixture->error));
    crash_and_lose_index(fixture);
    assert_rows(fixture, expected);

    wreck_archive(fixture);
    close_volume(fixture);
    assert_ok(journal_examine(fixture->path, JOURNAL_TO_CHECK, &examiner, &view, &fixture->error));
    journal_abandon(view.journal);
    assert_int_equal(problems, 1);
    assert_false(view.stale);
    assert_ok(journal_mend(fixture->path, &examiner, &fixture->error));
    assert_ok(unlink(file_path(fixture, "index")));
    open_rebuilding(fixture, 1);
    assert_rows(fixture, expected);
}

static void with_both_copies_damaged_the_index_is_kept_and_answers_what_it_can(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);
    unsigned problems = 0;
    struct journal_examiner examiner = {
        .found = count_problem, .tick = ignore_tick, .context = &problems};
    struct journal_view view;
    uint64_t failed = 0;
    uint64_t found = 0;

    wreck_archive(fixture);
    for (uint64_t page = 200; page < 400; page += 10)
        flip_byte(fixture, "index", page * PAGE + 3500);
    for (uint64_t slot = 0; slot < SLOTS; slot++) {
        struct journal_row row = {.key = slot_key(expected, slot)};
        int rc = journal_get(fixture->journal, NULL, &row);

        assert_true(rc == 0 || rc == -EBADMSG);
        failed += rc != 0;
    }
    assert_in_range(failed, 1, SLOTS / 4);
    assert_int_equal(journal_verify(fixture->journal, &fixture->error), -EBADMSG);
    kill_volume(fixture);

    assert_ok(journal_examine(fixture->path, JOURNAL_TO_CHECK, &examiner, &view, &fixture->error));
    journal_abandon(view.journal);
    assert_true(view.stale);
    assert_ok(journal_mend(fixture->path, &examiner, &fixture->error));
    assert_ok(unlink(file_path(fixture, "index")));
    open_rebuilding(fixture, 1);
    assert_totals(fixture);
    for (uint64_t slot = 0; slot < SLOTS; slot++)
        found += journal_get(fixture->journal, NULL,
                             &(struct journal_row){.key = slot_key(expected, slot)}) == 0;
    assert_true(found > SLOTS - failed);
}

static void one_copy_of_an_anchor_is_enough(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);

    for (unsigned copy = 0; copy < 2; copy++) {
        reopen(fixture);
        reopen(fixture);
        close_volume(fixture);
        flip_byte(fixture, "log", anchor_address(0, copy) * PAGE + 20);
        flip_byte(fixture, "log", anchor_address(1, copy) * PAGE + 20);
        open_rebuilding(fixture, 0);
        assert_rows(fixture, expected);
    }
}

static int fill_tiny(void *context, void *buffer)
{
    memcpy(buffer, context, PAGE);
    return 0;
}

static void a_tiny_chunk_takes_no_block_unless_the_hint_is_wrong(void **state)
{
    struct fixture *fixture = *state;
    struct journal_chunk_spec spec = {.owner = 7, .pages = 1, .tiny_bytes = JOURNAL_TINY_MAX};
    uint8_t page[PAGE] __attribute__((aligned(PAGE))) = {0};
    uint8_t copy[PAGE] __attribute__((aligned(PAGE)));
    struct journal_update *update;
    struct journal_chunk *chunk;

    memset(page, 'x', JOURNAL_TINY_MAX);
    for (uint64_t live = 0; live < 2; live++) {
        page[PAGE - 1] = (uint8_t)live;
        assert_ok(journal_append(fixture->journal, &spec, fill_tiny, page, &chunk));

        uint64_t id = adopt_chunk(fixture, chunk);
        struct journal_read read = {.chunk = id, .count = 1, .pages = (void *[]){copy}};

        assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
        assert_ok(journal_reference(update, id, 0, 1, 1));
        assert_ok(journal_end(update));
        drop_pages(fixture, id, 0, 1);
        crash_and_lose_index(fixture);
        assert_int_equal(space_of(fixture).live, live);
        assert_ok(journal_read(fixture->journal, &read, 1));
        assert_memory_equal(copy, page, PAGE);
        assert_totals(fixture);
        drop_pages(fixture, id, 0, 1);
        assert_int_equal(space_of(fixture).metadata, 0);
    }
}

static struct journal_upgraded upgrade(struct fixture *fixture)
{
    struct journal_upgraded result;

    if (journal_upgrade(fixture->path, &fixture->options, &result, &fixture->error))
        fail_msg("%s", fixture->error.text);
    assert_ok(unlink(file_path(fixture, "index")));
    open_rebuilding(fixture, 1);
    assert_int_equal(info_of(fixture).version, 2);
    assert_totals(fixture);
    return result;
}

static void an_upgrade_keeps_every_row_and_grows_only_a_full_volume(void **state)
{
    struct fixture *fixture = *state;
    struct expected *expected = populate(fixture);

    assert_ok(change(fixture, expected, JOURNAL_REPLACE, 10, 10, 0));
    assert_ok(journal_commit(fixture->journal));
    kill_volume(fixture);
    assert_int_equal(upgrade(fixture).added, 0);
    assert_rows(fixture, expected);
    close_volume(fixture);
    assert_int_equal(upgrade(fixture).from, 2);

    reformat(fixture, JOURNAL_MIN_SIZE);
    expected = expect_nothing(0, 0);
    for (uint64_t slot = 0; change(fixture, expected, JOURNAL_NEW, slot, 10, 3000) == 0; slot += 10)
        assert_true(slot < SLOTS);
    close_volume(fixture);
    assert_true(upgrade(fixture).added > 0);
    assert_rows(fixture, expected);
    assert_ok(journal_reserve(fixture->journal, JOURNAL_REPLACE, space_of(fixture).standing));
}

/* As a crash between the two superblocks leaves it: the second and the index are of format 1. */
static void half_upgrade(struct fixture *fixture)
{
    off_t second = (off_t)(superblock_address(1) * PAGE);
    uint8_t block[PAGE];
    int fd = open(file_path(fixture, "log"), O_RDWR);

    close_volume(fixture);
    copy_within(fixture, "index", "flat index");
    assert_int_equal(pread(fd, block, PAGE, second), PAGE);
    upgrade(fixture);
    close_volume(fixture);
    assert_int_equal(pwrite(fd, block, PAGE, second), PAGE);
    copy_within(fixture, "flat index", "index");
    close(fd);
}

static void an_open_levels_the_superblocks_before_it_replaces_a_flat_index(void **state)
{
    struct fixture *fixture = *state;
    struct index *flat;

    store_row(fixture, 1, 1, 10);
    half_upgrade(fixture);
    fixture->failing[DEVICE_FLUSH] = true;
    assert_int_equal(try_open(fixture), -EIO);
    fixture->failing[DEVICE_FLUSH] = false;
    assert_ok(index_open(file_path(fixture, "index"), true, &flat, NULL));
    index_close(flat);

    /* Its one write went to the older copy. */
    flip_byte(fixture, "log", 20);
    open_rebuilding(fixture, 1);
    assert_int_equal(info_of(fixture).version, 2);
    assert_row(fixture, 1, 1, 10);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        JOURNAL_TEST(a_volume_full_of_rows_goes_on_changing_and_rebuilds_whole),
        JOURNAL_TEST(space_that_rows_gave_back_can_be_filled_with_pages),
        JOURNAL_TEST(an_update_too_large_for_the_free_segments_is_made_again),
        JOURNAL_TEST(values_that_pack_less_well_must_have_room),
        JOURNAL_TEST(the_sweep_leaves_the_cleaner_its_room),
        JOURNAL_TEST(a_repair_that_is_cancelled_trusts_no_count),
        JOURNAL_TEST(the_log_decides_whatever_time_the_index_is_from),
        JOURNAL_TEST(a_read_only_open_rebuilds_elsewhere),
        JOURNAL_TEST(a_rebuild_writes_through_no_link),
        JOURNAL_TEST(damage_to_an_open_index_is_healed_for_readers_and_for_checkpoints),
        JOURNAL_TEST(damage_to_the_archive_is_healed_from_the_index),
        JOURNAL_TEST(with_both_copies_damaged_the_index_is_kept_and_answers_what_it_can),
        JOURNAL_TEST(one_copy_of_an_anchor_is_enough),
        JOURNAL_TEST(a_tiny_chunk_takes_no_block_unless_the_hint_is_wrong),
        FORMAT_1_TEST(an_upgrade_keeps_every_row_and_grows_only_a_full_volume),
        FORMAT_1_TEST(an_open_levels_the_superblocks_before_it_replaces_a_flat_index),
    };

#ifdef __SANITIZE_THREAD__
    cmocka_set_test_filter("a_volume_full_*"); /* no other starts a thread, and they take minutes */
#endif
    return cmocka_run_group_tests(tests, NULL, NULL);
}
