/* Many callers at once, beside the journal's own threads. Most telling under ThreadSanitizer. */
#include "tests/journal/fixture.h"

#include <pthread.h>
#include <unistd.h>

#define THREADS 8
#define SLOTS 50 /* of 4 pages, for each thread: together, most of the volume */

struct writer {
    struct fixture *fixture;
    pthread_t thread;
    uint64_t number;
    uint64_t chunks[SLOTS];
    uint64_t seeds[SLOTS];
};

static void run_writers(struct fixture *fixture, struct writer *writers, void *(*work)(void *))
{
    fixture->options.manual = false;
    reopen(fixture);
    for (uint64_t i = 0; i < THREADS; i++) {
        writers[i] = (struct writer){.fixture = fixture, .number = i};
        assert_ok(pthread_create(&writers[i].thread, NULL, work, &writers[i]));
    }
    for (int i = 0; i < THREADS; i++)
        assert_ok(pthread_join(writers[i].thread, NULL));
}

static void check_slot(struct writer *writer, uint64_t slot)
{
    if (!writer->chunks[slot])
        return;
    assert_ok(read_page(writer->fixture, writer->chunks[slot], 3, writer->seeds[slot] + 3, 0));
    assert_row(writer->fixture, writer->number * SLOTS + slot, writer->seeds[slot], 100);
}

static void rewrite_slot(struct writer *writer, uint64_t slot, uint64_t seed)
{
    struct fixture *fixture = writer->fixture;
    struct journal_chunk *chunk;
    struct journal_update *update;

    assert_ok(journal_reserve(fixture->journal, JOURNAL_REPLACE, 4));
    chunk = append_chunk(fixture, seed, 4, 0);
    assert_ok(journal_begin(fixture->journal, JOURNAL_REPLACE, &update));
    assert_ok(journal_adopt(update, chunk));
    if (writer->chunks[slot])
        assert_ok(journal_reference(update, writer->chunks[slot], 0, 4, -1));
    assert_ok(put_row(update, writer->number * SLOTS + slot, seed, 100));
    assert_ok(journal_end(update));
    writer->chunks[slot] = journal_chunk_id(chunk);
    writer->seeds[slot] = seed;
    journal_chunk_put(fixture->journal, chunk);
    journal_release(fixture->journal, 4);
}

static int ignore_chunk(void *context, const struct journal_chunk_info *chunk)
{
    (void)context;
    (void)chunk;
    return 0;
}

static int ignore_record(void *context, const struct journal_record *record)
{
    (void)context;
    (void)record;
    return 0;
}

static void do_something_rare(struct fixture *fixture, uint64_t choice)
{
    if (choice == 0)
        assert_ok(journal_checkpoint(fixture->journal));
    else if (choice == 1)
        assert_true(journal_clean(fixture->journal) >= 0);
    else if (choice == 2)
        assert_ok(journal_scan_chunks(fixture->journal, 0, ignore_chunk, NULL));
    else if (choice == 3)
        assert_ok(journal_scan_records(fixture->journal, 2, ignore_record, NULL));
    else if (choice == 4)
        assert_true(space_of(fixture).live <= info_of(fixture).size / PAGE);
    else if (choice < 40)
        assert_ok(journal_commit(fixture->journal));
}

static void *churn(void *context)
{
    struct writer *writer = context;
    uint64_t random = test_setting("SEED", 1) * THREADS + writer->number;

    for (uint64_t left = test_setting("STEPS", 600); left > 0; left--) {
        rewrite_slot(writer, random_below(&random, SLOTS), random_next(&random));
        check_slot(writer, random_below(&random, SLOTS));
        do_something_rare(writer->fixture, random_below(&random, 300));
        if (writer->number == 0 && left == 100)
            assert_ok(journal_grow(writer->fixture->journal, 17 * MIB, NULL));
    }
    assert_ok(journal_commit(writer->fixture->journal));
    return NULL;
}

static void writers_readers_and_the_cleaner(void **state)
{
    struct fixture *fixture = *state;
    struct writer writers[THREADS];

    run_writers(fixture, writers, churn);
    assert_true(counters_of(fixture).segments_cleaned > 0);
    fixture->options.manual = true;
    crash(fixture);
    for (int i = 0; i < THREADS; i++)
        for (uint64_t slot = 0; slot < SLOTS; slot++)
            check_slot(&writers[i], slot);
    assert_counts(fixture);
}

static void *commit_each_slot(void *context)
{
    struct writer *writer = context;

    for (uint64_t slot = 0; slot < SLOTS / 2; slot++) {
        rewrite_slot(writer, slot, slot);
        assert_ok(journal_commit(writer->fixture->journal));
    }
    return NULL;
}

static void commits_share_flushes(void **state)
{
    struct fixture *fixture = *state;
    struct writer writers[THREADS];

    fixture->flush_delay_us = 5000;
    run_writers(fixture, writers, commit_each_slot);
    assert_in_range(counters_of(fixture).flushes, SLOTS / 2, THREADS * (SLOTS / 2) * 2 / 3);
    crash(fixture);
    for (int i = 0; i < THREADS; i++)
        check_slot(&writers[i], SLOTS / 2 - 1);
}

static int fill_with_ones(void *context, void *buffer)
{
    (void)context;
    memset(buffer, 1, (size_t)JOURNAL_CHUNK_PAGES * PAGE);
    return 0;
}

/* The host reports a failed flush only once, and here it is to the writer thread. */
static void a_failed_flush_behind_a_stream_fails_the_next_commit(void **state)
{
    struct fixture *fixture = *state;
    struct journal_chunk_spec spec = {.pages = JOURNAL_CHUNK_PAGES};
    struct journal_chunk *chunk;

    fixture->options.manual = false;
    reformat(fixture, 64 * MIB);
    store_row(fixture, 1, 1, 8);
    fixture->failing[DEVICE_FLUSH] = true;
    for (unsigned i = 0; i < 12 * MIB / PAGE / JOURNAL_CHUNK_PAGES; i++) {
        if (journal_append(fixture->journal, &spec, fill_with_ones, NULL, &chunk) == 0)
            journal_chunk_put(fixture->journal, chunk);
    }
    for (int waits = 0; waits < 10000 && !journal_failure(fixture->journal); waits++)
        usleep(1000);
    fixture->failing[DEVICE_FLUSH] = false;
    assert_int_equal(journal_commit(fixture->journal), -EIO);
    crash(fixture);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        JOURNAL_TEST(writers_readers_and_the_cleaner),
        JOURNAL_TEST(commits_share_flushes),
        JOURNAL_TEST(a_failed_flush_behind_a_stream_fails_the_next_commit),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
