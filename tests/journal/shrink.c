/* Making the log smaller. */
#include "tests/journal/fixture.h"

#include "journal/core/state.h"
#include "journal/log/walk.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define LARGE (32 * MIB)
#define SMALL (16 * MIB)
#define PAGES JOURNAL_CHUNK_PAGES
#define ROWS 300
#define ROW_LENGTH 2000

/* Chunk i has the seed i * PAGES, and is gone if its id is 0. */
struct chunks {
    uint64_t ids[2 * LARGE / PAGE / PAGES];
    unsigned count;
};

static void fill(struct fixture *fixture, struct chunks *chunks)
{
    while (journal_reserve(fixture->journal, JOURNAL_NEW, PAGES) == 0) {
        chunks->ids[chunks->count] =
            adopt_chunk(fixture, append_chunk(fixture, (uint64_t)chunks->count * PAGES, PAGES, 0));
        chunks->count++;
        journal_release(fixture->journal, PAGES);
    }
}

static void thin_out(struct fixture *fixture, struct chunks *chunks, unsigned keep_one_in)
{
    for (unsigned i = 0; i < chunks->count; i++) {
        if (i % keep_one_in && chunks->ids[i]) {
            drop_pages(fixture, chunks->ids[i], 0, PAGES);
            chunks->ids[i] = 0;
        }
    }
}

static uint64_t count_above(struct fixture *fixture, enum journal_segment_state state)
{
    struct journal_segment segment;
    uint64_t count = 0;

    for (uint64_t i = 0; journal_get_segment(fixture->journal, i, &segment) == 0; i++)
        count += segment.state == state && segment.address >= SMALL / PAGE;
    return count;
}

/* Leaves a few chunks in each segment, and the head and the archive past SMALL. */
static void scatter(struct fixture *fixture, struct chunks *chunks)
{
    fixture->flush_delay_us = 1;
    reformat(fixture, LARGE);
    assert_ok(journal_reserve(fixture->journal, JOURNAL_NEW, 2 * ROWS));
    fill(fixture, chunks);
    journal_release(fixture->journal, 2 * ROWS);
    for (unsigned row = 0; row < ROWS; row++)
        store_row(fixture, row, row, ROW_LENGTH);
    assert_ok(journal_checkpoint(fixture->journal));
    thin_out(fixture, chunks, 7);
    assert_int_equal(count_above(fixture, JOURNAL_SEGMENT_HEAD), 1);
    assert_true(count_above(fixture, JOURNAL_SEGMENT_USED) > 0);
    assert_true(fixture->format == 1 || count_above(fixture, JOURNAL_SEGMENT_ARCHIVE) > 0);
}

static void verify(struct fixture *fixture, const struct chunks *chunks)
{
    for (unsigned i = 0; i < chunks->count; i++)
        for (unsigned page = 0; chunks->ids[i] && page < PAGES; page++)
            assert_ok(read_page(fixture, chunks->ids[i], page, (uint64_t)i * PAGES + page, 0));
    for (unsigned row = 0; row < ROWS; row++)
        assert_row(fixture, row, row, ROW_LENGTH);
    assert_counts(fixture);
}

static void assert_size(struct fixture *fixture, uint64_t size)
{
    struct stat status;

    assert_int_equal(info_of(fixture).size, size);
    assert_return_code(stat(file_path(fixture, "log"), &status), errno);
    assert_int_equal(status.st_size, size);
}

static void shrink(struct fixture *fixture, uint64_t size)
{
    if (journal_shrink(fixture->journal, size, &fixture->error))
        fail_msg("%s", fixture->error.text);
    assert_size(fixture, size);
}

static void everything_moves_below_the_new_end(void **state)
{
    struct fixture *fixture = *state;
    uint64_t capacity = space_of(fixture).capacity;
    struct chunks chunks = {0};

    scatter(fixture, &chunks);
    shrink(fixture, SMALL);
    assert_int_equal(space_of(fixture).capacity, capacity);
    verify(fixture, &chunks);
    kill_volume(fixture);
    if (fixture->format != 1)
        assert_return_code(unlink(file_path(fixture, "index")), errno);
    assert_ok(try_open(fixture));
    fill(fixture, &chunks);
    verify(fixture, &chunks);
}

static void the_least_size_is_accepted_and_no_less(void **state)
{
    struct fixture *fixture = *state;
    struct chunks chunks = {0};
    uint64_t capacity;
    uint64_t least;
    char text[32];

    scatter(fixture, &chunks);
    assert_int_equal(journal_least_size(fixture->journal), SMALL);
    assert_int_equal(journal_shrink(fixture->journal, SMALL - PAGE, NULL), -EINVAL);
    assert_int_equal(journal_shrink(fixture->journal, LARGE + PAGE, NULL), -EINVAL);
    assert_ok(journal_reserve(fixture->journal, JOURNAL_NEW, 1500));
    capacity = space_of(fixture).capacity;
    least = journal_least_size(fixture->journal);
    assert_in_range(least, SMALL + MIB, LARGE - MIB);
    assert_int_equal(journal_shrink(fixture->journal, least - MIB, &fixture->error), -ENOSPC);
    snprintf(text, sizeof(text), "shrink to %u MiB", (unsigned)(least / MIB));
    assert_non_null(strstr(fixture->error.text, text));
    assert_int_equal(space_of(fixture).capacity, capacity);
    shrink(fixture, least);
    journal_release(fixture->journal, 1500);
    assert_true(space_of(fixture).available >= 1500);
    fill(fixture, &chunks);
    verify(fixture, &chunks);
}

/* Every segment is in use, and the smaller volume is as full as it may be. */
static void a_full_volume_shrinks_by_what_was_deleted(void **state)
{
    struct fixture *fixture = *state;
    struct chunks chunks = {0};

    fixture->flush_delay_us = 1;
    reformat(fixture, LARGE);
    for (unsigned row = 0; row < ROWS; row++)
        store_row(fixture, row, row, ROW_LENGTH);
    fill(fixture, &chunks);
    assert_int_equal(journal_least_size(fixture->journal), LARGE);
    for (unsigned i = 0; i < chunks.count; i += 4) {
        drop_pages(fixture, chunks.ids[i], 0, PAGES);
        chunks.ids[i] = 0;
    }
    assert_true(journal_least_size(fixture->journal) < LARGE - 2 * MIB);
    shrink(fixture, journal_least_size(fixture->journal));
    crash(fixture);
    verify(fixture, &chunks);
}

static void a_chunk_that_is_not_adopted_yet_moves_too(void **state)
{
    struct fixture *fixture = *state;
    struct chunks chunks = {0};
    struct journal_chunk *chunk;

    scatter(fixture, &chunks);
    chunk = append_chunk(fixture, 7, 1, 0);
    shrink(fixture, SMALL);
    assert_ok(read_page(fixture, adopt_chunk(fixture, chunk), 0, 7, 0));
}

static uint64_t last_chunk_address(struct fixture *fixture, const struct chunks *chunks)
{
    unsigned last = chunks->count - 1;

    while (!chunks->ids[last])
        last--;
    return chunk_of(fixture, chunks->ids[last]).address;
}

static void a_failure_gives_the_capacity_back(void **state)
{
    struct fixture *fixture = *state;
    struct chunks chunks = {0};
    uint64_t available;

    scatter(fixture, &chunks);
    available = space_of(fixture).available;
    fixture->bad_block = last_chunk_address(fixture, &chunks);
    assert_int_equal(journal_shrink(fixture->journal, SMALL, &fixture->error), -EBUSY);
    assert_non_null(strstr(fixture->error.text, "cannot be moved"));
    fixture->bad_block = 0;
    assert_size(fixture, LARGE);
    assert_in_range(space_of(fixture).available, available - 1, available + 1);
    assert_int_equal(fixture->journal->segments.fenced, 0);
    verify(fixture, &chunks);
    thin_out(fixture, &chunks, UINT32_MAX);
    chunks.count = 1;
    fill(fixture, &chunks);
    verify(fixture, &chunks);
}

static void a_reader_keeps_its_segment_and_a_late_one_looks_again(void **state)
{
    struct fixture *fixture = *state;
    struct chunks chunks = {0};
    struct segments *segments;
    uint64_t number;
    uint32_t frees;

    scatter(fixture, &chunks);
    segments = &fixture->journal->segments;
    number = segment_of(&fixture->journal->volume, last_chunk_address(fixture, &chunks));
    frees = segments->frees;
    assert_ok(segments_pin_since(segments, number, frees));
    assert_int_equal(journal_shrink(fixture->journal, SMALL, NULL), -EBUSY);
    assert_size(fixture, LARGE);
    segments_unpin(segments, number, 0);
    shrink(fixture, SMALL);
    assert_int_equal(segments_pin_since(segments, number, frees), -EAGAIN);
    assert_int_equal(segments_pin_since(segments, number, segments->frees), -ENOENT);
    assert_ok(journal_grow(fixture->journal, LARGE, NULL));
    assert_int_equal(segments_pin_since(segments, number, frees), -EAGAIN);
}

static void the_older_anchor_needs_nothing_that_was_cut_off(void **state)
{
    struct fixture *fixture = *state;
    struct chunks chunks = {0};
    uint64_t generation;

    scatter(fixture, &chunks);
    shrink(fixture, SMALL);
    generation = fixture->journal->archive.anchor.generation;
    kill_volume(fixture);
    for (unsigned copy = 0; copy < 2; copy++)
        flip_byte(fixture, "log", anchor_address(generation, copy) * PAGE + 20);
    assert_ok(try_open(fixture));
    verify(fixture, &chunks);
}

static void a_frame_that_leads_past_the_end_is_read_but_not_followed(void **state)
{
    struct fixture *fixture = *state;
    const struct volume *volume = &fixture->journal->volume;
    struct position position = {.address = segment_start(volume, 20), .sequence = 5};
    struct frame frame = {.address = position.address, .sequence = 5, .next = LARGE / PAGE};
    alignas(PAGE) uint8_t block[PAGE] = {0};
    struct walk walk;

    frame_encode(&frame, volume->super.salt, block);
    assert_ok(device_write(&volume->device, frame.address, block, 1));
    assert_ok(walk_init(&walk, &volume->device, &volume->super));
    assert_int_equal(walk_frame(&walk, frame.address), 1);
    assert_int_equal(walk_next(&walk).address, 0);
    assert_int_equal(walk_chained_frame(&walk, &position), 0);
    walk_destroy(&walk);
}

/* As a device does, or a file after a crash, the log keeps the frames past its end. */
static void frames_left_past_the_end_do_no_harm(void **state)
{
    struct fixture *fixture = *state;
    void *tail = device_buffer((LARGE - SMALL) / PAGE);
    struct chunks chunks = {0};
    const struct device *device;

    scatter(fixture, &chunks);
    assert_ok(journal_commit(fixture->journal));
    device = &fixture->journal->volume.device;
    assert_non_null(tail);
    assert_ok(device_read(device, SMALL / PAGE, tail, (LARGE - SMALL) / PAGE));
    shrink(fixture, SMALL);
    assert_ok(device_write(device, SMALL / PAGE, tail, (LARGE - SMALL) / PAGE));
    free(tail);
    crash(fixture);
    assert_int_equal(info_of(fixture).size, SMALL);
    assert_ok(journal_grow(fixture->journal, LARGE, NULL));
    fill(fixture, &chunks);
    assert_ok(journal_commit(fixture->journal));
    crash(fixture);
    verify(fixture, &chunks);
}

static void a_file_that_was_left_long_is_cut(void **state)
{
    struct fixture *fixture = *state;

    assert_return_code(truncate(file_path(fixture, "log"), LARGE), errno);
    shrink(fixture, SMALL);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        BOTH_FORMATS_TEST(everything_moves_below_the_new_end),
        BOTH_FORMATS_TEST(the_least_size_is_accepted_and_no_less),
        BOTH_FORMATS_TEST(a_full_volume_shrinks_by_what_was_deleted),
        JOURNAL_TEST(a_chunk_that_is_not_adopted_yet_moves_too),
        JOURNAL_TEST(a_failure_gives_the_capacity_back),
        JOURNAL_TEST(a_reader_keeps_its_segment_and_a_late_one_looks_again),
        JOURNAL_TEST(the_older_anchor_needs_nothing_that_was_cut_off),
        JOURNAL_TEST(a_frame_that_leads_past_the_end_is_read_but_not_followed),
        BOTH_FORMATS_TEST(frames_left_past_the_end_do_no_harm),
        JOURNAL_TEST(a_file_that_was_left_long_is_cut),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
