/* Reservations, a full volume, and the cleaner. */
#include "tests/journal/fixture.h"

#include "journal/core/state.h"

#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>

struct page {
    uint64_t chunk;
    uint64_t seed;
    unsigned number; /* in the chunk */
};

struct file {
    struct page *pages;
    uint64_t count;
};

/* Takes all that JOURNAL_NEW offers, in chunks of `size` pages. */
static struct file fill(struct fixture *fixture, unsigned size)
{
    struct file file = {calloc(space_of(fixture).capacity, sizeof(*file.pages)), 0};

    while (size > 0) {
        uint64_t id;

        if (journal_reserve(fixture->journal, JOURNAL_NEW, size) == -ENOSPC) {
            size /= 2;
            continue;
        }
        id = adopt_chunk(fixture, append_chunk(fixture, file.count, size, 0));
        journal_release(fixture->journal, size);
        for (unsigned number = 0; number < size; number++, file.count++)
            file.pages[file.count] = (struct page){id, file.count, number};
    }
    return file;
}

static void overwrite(struct fixture *fixture, struct page *pages, unsigned count, uint64_t seed)
{
    uint64_t id = store_chunk(fixture, seed, count, 0);

    for (unsigned number = 0; number < count; number++) {
        drop_pages(fixture, pages[number].chunk, pages[number].number, 1);
        pages[number] = (struct page){id, seed + number, number};
    }
}

static void verify(struct fixture *fixture, const struct file *file)
{
    for (const struct page *page = file->pages; page < file->pages + file->count; page++)
        assert_ok(read_page(fixture, page->chunk, page->number, page->seed, 0));
}

static void delete_file(struct fixture *fixture, struct file *file)
{
    struct journal_update *update;

    assert_ok(journal_begin(fixture->journal, JOURNAL_REPLACE, &update));
    for (uint64_t i = 0; i < file->count; i++)
        assert_ok(journal_reference(update, file->pages[i].chunk, file->pages[i].number, 1, -1));
    assert_ok(journal_end(update));
    free(file->pages);
}

static void available_is_exactly_what_is_granted(void **state)
{
    struct fixture *fixture = *state;
    struct journal *journal = fixture->journal;
    struct journal_space space;
    struct journal_update *update;
    uint64_t row_pages = fixture->format == 1 ? 5 : 10;

    store_row(fixture, 1, 1, 20000);
    store_chunk(fixture, 1, 10, 0);
    space = space_of(fixture);
    assert_int_equal(space.available, space.capacity - 10 - row_pages);
    assert_int_equal(journal_reserve(journal, JOURNAL_NEW, space.available + 1), -ENOSPC);
    assert_int_equal(journal_reserve(journal, JOURNAL_REPLACE, UINT64_MAX), -ENOSPC);
    assert_ok(journal_reserve(journal, JOURNAL_NEW, space.available));

    assert_ok(journal_begin(journal, JOURNAL_NEW, &update));
    assert_ok(put_row(update, 2, 2, PAGE));
    assert_int_equal(journal_end(update), -ENOSPC);
    assert_int_equal(find_row(fixture, 2), -ENOENT);
    store_row(fixture, 1, 2, 19000);

    assert_ok(journal_reserve(journal, JOURNAL_REPLACE, space.standing + row_pages));
    assert_int_equal(journal_reserve(journal, JOURNAL_REPLACE, 1), -ENOSPC);
}

static void held_pages_last_across_a_reopen(void **state)
{
    struct fixture *fixture = *state;
    uint64_t capacity = space_of(fixture).capacity;
    struct journal_update *update;

    for (int expected = 0; expected >= -ENOSPC; expected -= ENOSPC) {
        assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
        assert_ok(journal_hold(update, (int64_t)capacity - 5));
        assert_int_equal(journal_end(update), expected);
        reopen(fixture);
        assert_int_equal(space_of(fixture).available, 5);
    }
}

static void filling_and_deleting_loses_nothing(void **state)
{
    struct fixture *fixture = *state;
    uint64_t capacity = space_of(fixture).capacity;

    for (int round = 0; round < 6; round++) {
        struct file file = fill(fixture, round % 2 ? 1 : JOURNAL_CHUNK_PAGES);

        assert_in_range(file.count, capacity * 97 / 100, capacity);
        reopen(fixture);
        delete_file(fixture, &file);
        assert_int_equal(space_of(fixture).available, capacity);
    }
}

/* With the standing pool taken too, but for the one overwrite in progress. */
static void churn_when_full(struct fixture *fixture, unsigned size, unsigned most)
{
    struct file file = fill(fixture, size);
    struct journal_space space = space_of(fixture);
    uint64_t extra = space.capacity + space.standing - space.live - most;
    uint64_t random = test_setting("SEED", 1);

    file.pages = reallocarray(file.pages, file.count + extra, sizeof(*file.pages));
    for (; extra > 0; extra--, file.count++)
        file.pages[file.count] = (struct page){store_chunk(fixture, extra, 1, 0), extra, 0};
    for (uint64_t left = test_setting("ROUNDS", 2) * file.count; left > most;) {
        unsigned count = 1 + (unsigned)random_below(&random, most);

        overwrite(fixture, file.pages + random_below(&random, file.count - count), count, left);
        if (random_one_in(&random, 10))
            assert_ok(journal_commit(fixture->journal));
        left -= count;
    }
    assert_true(counters_of(fixture).segments_cleaned > 0);
    print_message("wrote %" PRIu64 " MiB for %" PRIu64 "\n",
                  counters_of(fixture).written_bytes / MIB, counters_of(fixture).user_bytes / MIB);
    assert_ok(journal_commit(fixture->journal));
    fixture->options.manual = true;
    crash(fixture);
    verify(fixture, &file);
    assert_counts(fixture);
    delete_file(fixture, &file);
    assert_ok(journal_commit(fixture->journal));
}

static void single_pages_can_be_overwritten_when_full(void **state)
{
    reformat(*state, test_setting("MIB", 16) * MIB);
    churn_when_full(*state, JOURNAL_CHUNK_PAGES, 1);
}

static void runs_can_be_overwritten_when_full(void **state)
{
    struct fixture *fixture = *state;

    fixture->options.manual = false;
    reformat(fixture, test_setting("MIB", 16) * MIB);
    churn_when_full(fixture, 1, JOURNAL_CHUNK_PAGES);
}

static void rows_can_change_for_ever_when_full(void **state)
{
    struct fixture *fixture = *state;
    struct file file;

    for (uint64_t number = 0; number < 10; number++)
        store_row(fixture, number, 0, 50000);
    file = fill(fixture, 1);
    for (uint64_t seed = 1; seed <= 800; seed++) {
        store_row(fixture, seed % 10, seed, 50000);
        if (seed < 400 || seed % 100 == 0)
            assert_ok(journal_commit(fixture->journal));
    }
    assert_true(counters_of(fixture).record_bytes > 2 * JOURNAL_MIN_SIZE);
    crash(fixture);
    assert_row(fixture, 0, 800, 50000);
    verify(fixture, &file);
    free(file.pages);
}

static void unadopted_chunks_in_every_segment_stop_nothing(void **state)
{
    struct fixture *fixture = *state;
    struct journal_chunk *chunks[100];

    for (size_t i = 0; i < ARRAY_COUNT(chunks); i++) {
        chunks[i] = append_chunk(fixture, i, 1, 0);
        for (int filler = 0; filler < 2; filler++)
            drop_pages(fixture, store_chunk(fixture, 0, 32, 0), 0, 32);
    }
    for (size_t i = 0; i < ARRAY_COUNT(chunks); i++)
        assert_ok(read_page(fixture, adopt_chunk(fixture, chunks[i]), 0, i, 0));
    assert_counts(fixture);
}

/* Leaves pages 1 and 2 of one chunk as all that lives in a closed segment. */
static uint64_t strand_chunk(struct fixture *fixture)
{
    uint64_t id = store_chunk(fixture, 10, 4, 0);

    drop_pages(fixture, id, 0, 1);
    drop_pages(fixture, id, 3, 1);
    for (int filler = 0; filler < 4; filler++)
        drop_pages(fixture, store_chunk(fixture, 0, 32, 0), 0, 32);
    assert_ok(journal_checkpoint(fixture->journal));
    return id;
}

static void the_cleaner_drops_dead_pages_and_keeps_bad_ones_bad(void **state)
{
    struct fixture *fixture = *state;
    uint64_t id = strand_chunk(fixture);
    uint64_t address = chunk_of(fixture, id).address;
    struct journal_segment segment;

    flip_byte(fixture, "log", (address - 1) * PAGE + 100); /* the frame's header too */
    flip_byte(fixture, "log", (address + 1) * PAGE);
    assert_int_equal(journal_clean(fixture->journal), 1);
    assert_int_equal(journal_clean(fixture->journal), 0);
    assert_ok(journal_get_segment(fixture->journal, 0, &segment));
    assert_int_equal(segment.state, JOURNAL_SEGMENT_FREE);
    crash(fixture);
    assert_int_not_equal(chunk_of(fixture, id).address, address);
    assert_int_equal(chunk_of(fixture, id).stored, 0x6);
    assert_int_equal(read_page(fixture, id, 1, 11, 0), -EBADMSG);
    assert_ok(read_page(fixture, id, 2, 12, 0));
}

static void the_cleaner_leaves_what_it_cannot_read(void **state)
{
    struct fixture *fixture = *state;
    uint64_t id = strand_chunk(fixture);

    fixture->bad_block = chunk_of(fixture, id).address + 1;
    assert_int_equal(journal_clean(fixture->journal), 1);
    assert_int_equal(journal_clean(fixture->journal), 0);
    for (uint64_t seed = 0; seed < 200; seed++)
        drop_pages(fixture, store_chunk(fixture, seed, 32, 0), 0, 32);
    fixture->bad_block = 0;
    assert_ok(read_page(fixture, id, 1, 11, 0));
}

/* As when readers still pin the segments that it has just emptied. */
static void the_cleaner_comes_back_to_what_it_had_no_room_for(void **state)
{
    struct fixture *fixture = *state;
    struct segments *segments = &fixture->journal->segments;
    uint64_t id = strand_chunk(fixture);
    uint64_t address = chunk_of(fixture, id).address;
    uint64_t taken = segments->free;

    assert_true(segments_promise(segments, taken, FLOOR_CLEANER));
    assert_int_equal(journal_clean(fixture->journal), 0);
    segments_give_back(segments, taken);
    assert_int_equal(journal_clean(fixture->journal), 1);
    assert_int_not_equal(chunk_of(fixture, id).address, address);
    assert_ok(read_page(fixture, id, 1, 11, 0));
}

static void a_segment_is_not_reused_before_its_deletes_are_durable(void **state)
{
    struct fixture *fixture = *state;
    uint64_t id = strand_chunk(fixture);

    drop_pages(fixture, id, 1, 2);
    for (int filler = 0; filler < 20; filler++)
        journal_chunk_put(fixture->journal, append_chunk(fixture, 0, 32, 0));
    crash(fixture);
    assert_ok(read_page(fixture, id, 1, 11, 0));
}

/* A limit on the size of files stops the index as a full host does; the log has its blocks. */
static void a_full_host_refuses_only_new_rows(void **state)
{
    struct fixture *fixture = *state;
    struct journal_update *update;
    struct rlimit before;
    uint64_t count = 0;
    int rc = 0;

    reformat(fixture, 32 * MIB);
    assert_ok(journal_reserve(fixture->journal, JOURNAL_NEW, 1000));
    signal(SIGXFSZ, SIG_IGN);
    assert_ok(getrlimit(RLIMIT_FSIZE, &before));
    assert_ok(setrlimit(RLIMIT_FSIZE, &(struct rlimit){32 * MIB, before.rlim_max}));
    for (; rc == 0; count++) {
        assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
        assert_ok(put_row(update, count * 7919 % 100003, count, 1400));
        rc = journal_end(update);
    }
    assert_int_equal(rc, -ENOSPC);
    assert_true(space_of(fixture).metadata < space_of(fixture).capacity / 2);
    for (uint64_t seed = 0; seed < 1000; seed++)
        adopt_chunk(fixture, append_chunk(fixture, seed, 1, 0));
    journal_release(fixture->journal, 1000);
    store_chunk(fixture, 0, 32, 0);
    reopen(fixture);

    assert_ok(journal_begin(fixture->journal, JOURNAL_REPLACE, &update));
    for (uint64_t i = 0; i < count; i++) {
        struct journal_key key = row_key(i * 7919 % 100003);

        assert_ok(journal_delete(update, &key));
    }
    assert_ok(journal_end(update));
    reopen(fixture);
    store_row(fixture, 1, 1, 1400);
    assert_ok(setrlimit(RLIMIT_FSIZE, &before));
}

static void growing_adds_room(void **state)
{
    struct fixture *fixture = *state;
    struct file first = fill(fixture, 32);
    struct file second;

    assert_int_equal(journal_grow(fixture->journal, 15 * MIB, NULL), -EINVAL);
    assert_int_equal(journal_grow(fixture->journal, UINT64_MAX, NULL), -EFBIG);
    assert_ok(journal_grow(fixture->journal, 32 * MIB, NULL));
    second = fill(fixture, 32);
    assert_true(second.count > first.count);
    assert_ok(journal_commit(fixture->journal));
    crash(fixture);
    assert_int_equal(info_of(fixture).size, 32 * MIB);
    verify(fixture, &first);
    verify(fixture, &second);
    free(first.pages);
    free(second.pages);
}

/* Salvage can bring back deleted chunks, and so find live pages in every segment. */
static void a_repaired_volume_with_no_free_segment_can_grow(void **state)
{
    struct fixture *fixture = *state;
    struct journal_update *update;

    fixture->options.repair = true;
    reopen(fixture);
    assert_ok(journal_begin(fixture->journal, JOURNAL_REPLACE, &update));
    for (uint64_t number = 0; number < fixture->journal->segments.count; number++)
        assert_ok(update_account(update, segment_start(&fixture->journal->volume, number), 1));
    assert_ok(journal_end(update));
    close_volume(fixture);
    fixture->options.repair = false;
    assert_int_equal(try_open(fixture), -ENOSPC);
    assert_non_null(strstr(fixture->error.text, "grow"));

    fixture->options.to_grow = true;
    assert_ok(try_open(fixture));
    assert_ok(journal_grow(fixture->journal, 32 * MIB, NULL));
    fixture->options.to_grow = false;
    reopen(fixture);
    assert_ok(read_page(fixture, store_chunk(fixture, 1, 1, 0), 0, 1, 0));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        BOTH_FORMATS_TEST(available_is_exactly_what_is_granted),
        BOTH_FORMATS_TEST(held_pages_last_across_a_reopen),
        BOTH_FORMATS_TEST(filling_and_deleting_loses_nothing),
        BOTH_FORMATS_TEST(single_pages_can_be_overwritten_when_full),
        BOTH_FORMATS_TEST(runs_can_be_overwritten_when_full),
        BOTH_FORMATS_TEST(rows_can_change_for_ever_when_full),
        BOTH_FORMATS_TEST(unadopted_chunks_in_every_segment_stop_nothing),
        BOTH_FORMATS_TEST(the_cleaner_drops_dead_pages_and_keeps_bad_ones_bad),
        BOTH_FORMATS_TEST(the_cleaner_leaves_what_it_cannot_read),
        BOTH_FORMATS_TEST(the_cleaner_comes_back_to_what_it_had_no_room_for),
        BOTH_FORMATS_TEST(a_segment_is_not_reused_before_its_deletes_are_durable),
        BOTH_FORMATS_TEST(growing_adds_room),
        FORMAT_1_TEST(a_repaired_volume_with_no_free_segment_can_grow),
        FORMAT_1_TEST(a_full_host_refuses_only_new_rows),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
