/* Torn tails, damage, and failed I/O. */
#include "tests/journal/fixture.h"
#include "util/log.h"

#include "journal/core/state.h"

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

/* Commits row `number` with a chunk of one page. Returns the address of their frame. */
static uint64_t commit_row(struct fixture *fixture, uint64_t number, size_t length)
{
    uint64_t address = chunk_of(fixture, store_chunk(fixture, number, 1, 0)).address - 1;

    store_row(fixture, number, number, length);
    assert_ok(journal_commit(fixture->journal));
    return address;
}

static void flip_block(struct fixture *fixture, uint64_t address)
{
    flip_byte(fixture, "log", address * PAGE + 100);
}

static void assert_refused(struct fixture *fixture)
{
    assert_int_equal(try_open(fixture), -EBADMSG);
    assert_non_null(strstr(fixture->error.text, "fsck"));
}

static unsigned tails_reported;

static void count_tails(int priority, const char *line)
{
    tails_reported += priority == LOG_WARNING && strstr(line, "last writes are incomplete");
}

static void a_torn_tail_rolls_back(void **state)
{
    struct fixture *fixture = *state;

    tails_reported = 0;
    log_set_sink(count_tails);

    /* Its header, its page, and the end of its record. With no header, nothing shows. */
    for (uint64_t block = 0; block < 3; block++) {
        uint64_t address;

        commit_row(fixture, 2 * block, 8);
        address = commit_row(fixture, 2 * block + 1, 6000);
        kill_volume(fixture);
        flip_block(fixture, address + block);
        assert_ok(try_open(fixture));
        assert_row(fixture, 2 * block, 2 * block, 8);
        assert_int_equal(find_row(fixture, 2 * block + 1), -ENOENT);
        assert_int_equal(tails_reported, block);
        assert_counts(fixture);
    }
}

static void what_was_rolled_back_never_returns(void **state)
{
    struct fixture *fixture = *state;
    uint64_t address = commit_row(fixture, 1, 8);

    kill_volume(fixture);
    flip_block(fixture, address + 1);
    assert_ok(try_open(fixture));
    kill_volume(fixture);
    flip_block(fixture, address + 1);
    assert_ok(try_open(fixture));
    assert_int_equal(find_row(fixture, 1), -ENOENT);
}

static void damage_before_a_later_commit_is_refused(void **state)
{
    struct fixture *fixture = *state;
    uint64_t address;

    commit_row(fixture, 0, 8);
    address = commit_row(fixture, 1, 6000);
    commit_row(fixture, 2, 8);
    kill_volume(fixture);
    for (uint64_t block = 0; block <= 2; block += 2) {
        flip_block(fixture, address + block);
        assert_refused(fixture);
        flip_block(fixture, address + block);
    }
    flip_block(fixture, address);
    fixture->options.repair = true;
    assert_ok(try_open(fixture));
    fixture->options.repair = false;
    reopen(fixture);
    assert_row(fixture, 0, 0, 8);
    assert_int_equal(find_row(fixture, 2), -ENOENT);
    commit_row(fixture, 3, 8);
    crash(fixture);
    assert_row(fixture, 3, 3, 8);
}

static void damage_at_the_end_of_a_segment_is_refused(void **state)
{
    struct fixture *fixture = *state;
    uint64_t end = FIRST_SEGMENT + info_of(fixture).segment_size / PAGE;

    for (uint64_t number = 0; commit_row(fixture, number, 8) < end; number++)
        continue;
    kill_volume(fixture);
    for (uint64_t address = end - 4; address < end; address++)
        flip_block(fixture, address);
    assert_refused(fixture);
}

static void a_bad_page_of_a_durable_commit_is_only_a_bad_page(void **state)
{
    struct fixture *fixture = *state;
    uint64_t id = store_chunk(fixture, 1, 3, 0);
    uint64_t address = chunk_of(fixture, id).address;

    commit_row(fixture, 1, 8);
    commit_row(fixture, 2, 8);
    kill_volume(fixture);
    flip_block(fixture, address + 1);
    assert_ok(try_open(fixture));
    assert_row(fixture, 2, 2, 8);
    assert_ok(read_page(fixture, id, 0, 1, 0));
    assert_int_equal(read_page(fixture, id, 1, 2, 0), -EBADMSG);
    fixture->bad_block = address + 2;
    assert_int_equal(read_page(fixture, id, 2, 3, 0), -EIO);
}

static void an_idle_journal_seals_its_last_commit_with_no_flush(void **state)
{
    struct fixture *fixture = *state;
    uint64_t address;
    uint64_t written;

    fixture->options.manual = false;
    reopen(fixture);
    written = counters_of(fixture).written_bytes;
    fixture->requests[DEVICE_FLUSH] = 0;
    address = commit_row(fixture, 1, 8);
    for (int i = 0; i < 3000 && counters_of(fixture).written_bytes < written + 3 * PAGE; i++)
        usleep(10000);
    assert_int_equal(fixture->requests[DEVICE_FLUSH], 1);
    kill_volume(fixture);
    flip_block(fixture, address);
    assert_refused(fixture);
}

/* The test stands in for the sealer's thread, so as not to wait for its delay. */
static void run_sealer(struct journal *journal)
{
    assert_int_not_equal(journal->sealer.due, 0);
    journal->sealer.due = 0;
    commit_seal_behind(journal);
}

static void a_failed_seal_is_tried_again(void **state)
{
    struct fixture *fixture = *state;
    uint64_t address;

    fixture->options.manual = false;
    reopen(fixture);
    worker_stop(&fixture->journal->sealer);
    address = commit_row(fixture, 1, 8);
    fixture->failing[DEVICE_WRITE] = true;
    run_sealer(fixture->journal);
    fixture->failing[DEVICE_WRITE] = false;
    run_sealer(fixture->journal);

    /* A seal that says nothing new may still tear the one that did. */
    fixture->failing[DEVICE_WRITE] = true;
    assert_int_equal(commit_seal(fixture->journal, false), -EIO);
    fixture->failing[DEVICE_WRITE] = false;
    flip_block(fixture, seal_address(fixture->journal->commits.seal_copy));
    run_sealer(fixture->journal);
    assert_int_equal(fixture->journal->sealer.due, 0);

    kill_volume(fixture);
    flip_block(fixture, address);
    assert_refused(fixture);
}

static void put_large_rows(struct fixture *fixture, uint64_t count, uint64_t seed)
{
    struct journal_update *update;

    assert_ok(journal_begin(fixture->journal, JOURNAL_REPLACE, &update));
    for (uint64_t number = 0; number < count; number++)
        assert_ok(put_row(update, number, seed + number, 60000));
    assert_ok(journal_end(update));
    assert_ok(journal_commit(fixture->journal));
}

static void a_record_of_many_segments_is_all_or_nothing(void **state)
{
    struct fixture *fixture = *state;
    uint64_t third_segment = FIRST_SEGMENT + 2 * info_of(fixture).segment_size / PAGE;
    uint8_t seals[FIRST_SEGMENT * PAGE];
    int fd = open(file_path(fixture, "log"), O_RDWR);

    /* The power fails before the flush, and so before the seal that follows it. */
    assert_int_equal(pread(fd, seals, sizeof(seals), 0), sizeof(seals));
    put_large_rows(fixture, 40, 1);
    kill_volume(fixture);
    assert_int_equal(pwrite(fd, seals, sizeof(seals), 0), sizeof(seals));
    close(fd);

    fixture->options.read_only = true;
    assert_ok(try_open(fixture));
    assert_row(fixture, 39, 40, 60000);
    flip_block(fixture, third_segment + 5);
    crash(fixture);
    assert_int_equal(find_row(fixture, 0), -ENOENT);
}

static void a_record_larger_than_the_log_commits(void **state)
{
    struct fixture *fixture = *state;

    put_large_rows(fixture, 300, 1);
    store_row(fixture, 0, 2, 8);
    assert_ok(journal_commit(fixture->journal));
    crash(fixture);
    assert_row(fixture, 0, 2, 8);
    assert_row(fixture, 299, 300, 60000);
}

static void a_failed_write_is_tried_again(void **state)
{
    struct fixture *fixture = *state;
    uint64_t id = store_chunk(fixture, 1, 2, 0);

    fixture->failing[DEVICE_WRITE] = true;
    assert_int_equal(journal_commit(fixture->journal), -EIO);
    assert_int_equal(journal_commit(fixture->journal), -EIO);
    assert_int_equal(journal_checkpoint(fixture->journal), -EIO);
    assert_ok(journal_failure(fixture->journal));
    assert_ok(read_page(fixture, id, 1, 2, 0));
    fixture->failing[DEVICE_WRITE] = false;
    assert_ok(journal_commit(fixture->journal));
    crash(fixture);
    assert_ok(read_page(fixture, id, 1, 2, 0));
}

static void a_failed_flush_is_final(void **state)
{
    struct fixture *fixture = *state;
    struct journal *journal = fixture->journal;
    struct journal_update *update;

    store_row(fixture, 1, 1, 8);
    fixture->failing[DEVICE_FLUSH] = true;
    assert_int_equal(journal_commit(journal), -EIO);
    fixture->failing[DEVICE_FLUSH] = false;
    assert_int_equal(journal_commit(journal), -EIO);
    assert_int_equal(journal_failure(journal), -EIO);
    assert_int_equal(journal_begin(journal, JOURNAL_REPLACE, &update), -EROFS);
    assert_int_equal(journal_reserve(journal, JOURNAL_NEW, 1), -EROFS);
    assert_row(fixture, 1, 1, 8);
    fixture->journal = NULL;
    assert_int_equal(journal_close(journal), -EIO);
}

static int fail_flush_for_memory(void *context, const struct device_request *request)
{
    (void)context;
    return request->operation == DEVICE_FLUSH ? -ENOMEM : device_perform(request);
}

static void a_failed_flush_in_a_grow_is_final(void **state)
{
    struct fixture *fixture = *state;
    struct device *device = &fixture->journal->volume.device;

    store_row(fixture, 1, 1, 8);
    device->filter.intercept = fail_flush_for_memory;
    assert_int_equal(journal_grow(fixture->journal, 32 * MIB, NULL), -ENOMEM);
    device->filter = fixture->filter;
    assert_int_equal(journal_commit(fixture->journal), -EIO);
}

static void a_read_error_is_not_a_torn_tail(void **state)
{
    struct fixture *fixture = *state;

    fixture->bad_block = commit_row(fixture, 1, 8);
    kill_volume(fixture);
    assert_int_equal(try_open(fixture), -EIO);
    fixture->bad_block = 0;
    assert_ok(try_open(fixture));
    assert_row(fixture, 1, 1, 8);
}

static void a_repair_gets_past_an_unreadable_block(void **state)
{
    struct fixture *fixture = *state;

    /* Its header, its page, and the end of its record. */
    for (uint64_t block = 0; block < 3; block++) {
        commit_row(fixture, 2 * block, 8);
        fixture->bad_block = commit_row(fixture, 2 * block + 1, 6000) + block;
        kill_volume(fixture);
        assert_int_equal(try_open(fixture), -EIO);
        fixture->options.repair = true;
        assert_ok(try_open(fixture));
        assert_non_null(strstr(fixture->journal->log_damage.text, "breaks off"));
        fixture->options.repair = false;
        fixture->bad_block = 0;
        reopen(fixture);
        assert_row(fixture, 2 * block, 2 * block, 8);
        assert_int_equal(find_row(fixture, 2 * block + 1), -ENOENT);
    }
}

static void a_read_only_open_replays_and_writes_nothing(void **state)
{
    struct fixture *fixture = *state;
    struct journal_update *update;

    commit_row(fixture, 1, 8);
    fixture->requests[DEVICE_WRITE] = fixture->requests[DEVICE_FLUSH] = 0;
    fixture->options.read_only = true;
    crash(fixture);
    reopen(fixture);
    assert_int_equal(info_of(fixture).replayed, 1);
    assert_false(info_of(fixture).was_clean);
    assert_row(fixture, 1, 1, 8);
    assert_int_equal(journal_begin(fixture->journal, JOURNAL_NEW, &update), -EROFS);
    assert_int_equal(fixture->requests[DEVICE_WRITE] + fixture->requests[DEVICE_FLUSH], 0);
}

static void one_superblock_and_one_seal_are_enough(void **state)
{
    struct fixture *fixture = *state;

    store_row(fixture, 1, 1, 8);
    for (unsigned copy = 0; copy < 2; copy++) {
        close_volume(fixture);
        flip_block(fixture, superblock_address(copy));
        flip_block(fixture, seal_address(copy));
        assert_ok(try_open(fixture));
        assert_row(fixture, 1, 1, 8);
    }
    close_volume(fixture);
    flip_block(fixture, seal_address(0));
    flip_block(fixture, seal_address(1));
    assert_refused(fixture);
    flip_block(fixture, superblock_address(0));
    flip_block(fixture, superblock_address(1));
    assert_refused(fixture);
}

static size_t read_index(struct fixture *fixture, uint8_t **bytes)
{
    int fd = open(file_path(fixture, "index"), O_RDONLY);
    assert_return_code(fd, 0);
    size_t size = (size_t)lseek(fd, 0, SEEK_END);

    *bytes = malloc(size);
    assert_int_equal(pread(fd, *bytes, size, 0), size);
    close(fd);
    return size;
}

static void write_index(struct fixture *fixture, uint8_t *bytes, size_t size)
{
    int fd = open(file_path(fixture, "index"), O_WRONLY | O_TRUNC);

    assert_int_equal(write(fd, bytes, size), size);
    close(fd);
}

/* A damaged meta page makes LMDB fall back in the same way. */
static void an_old_index_is_caught_up_or_refused(void **state)
{
    struct fixture *fixture = *state;
    uint8_t *old;
    size_t size = read_index(fixture, &old);

    commit_row(fixture, 1, 8);
    assert_ok(journal_checkpoint(fixture->journal));
    kill_volume(fixture);
    write_index(fixture, old, size);
    assert_ok(try_open(fixture));
    assert_row(fixture, 1, 1, 8);
    free(old);

    size = read_index(fixture, &old);
    for (uint64_t seed = 0; seed < 200; seed++)
        drop_pages(fixture, store_chunk(fixture, seed, 32, 0), 0, 32);
    kill_volume(fixture);
    write_index(fixture, old, size);
    assert_refused(fixture);
    free(old);
}

static void a_short_or_missing_file_is_refused(void **state)
{
    struct fixture *fixture = *state;

    put_large_rows(fixture, 10, 1);
    close_volume(fixture);
    for (off_t size = 256 * KIB; size >= 8; size /= 8) {
        assert_ok(truncate(file_path(fixture, "index"), size - 8));
        assert_refused(fixture);
    }
    assert_ok(unlink(file_path(fixture, "index")));
    assert_refused(fixture);

    reformat(fixture, JOURNAL_MIN_SIZE);
    close_volume(fixture);
    assert_ok(truncate(file_path(fixture, "log"), JOURNAL_MIN_SIZE - 1));
    assert_refused(fixture);
}

static int ignore_row(void *context, const struct journal_row *row)
{
    (void)context;
    (void)row;
    return 0;
}

static void a_damaged_key_hides_no_row(void **state)
{
    struct fixture *fixture = *state;
    struct journal_key key = row_key(0x5234);
    struct journal_key first = row_key(0);
    uint8_t *bytes;
    size_t size;

    for (uint64_t number = 0x5200; number < 0x5260; number++)
        store_row(fixture, number, number, 8);
    /* It stays open: a small index is checked whole when it is opened. */
    assert_ok(journal_checkpoint(fixture->journal));
    size = read_index(fixture, &bytes);
    for (uint8_t *at = bytes; (at = memmem(at, size - (size_t)(at - bytes), key.bytes, 9)); at++)
        flip_byte(fixture, "index", (uint64_t)(at - bytes) + 7);
    free(bytes);

    assert_int_equal(find_row(fixture, 0x5234), -EBADMSG);
    for (uint64_t number = 0x5200; number < 0x5260; number++)
        assert_int_not_equal(find_row(fixture, number), -ENOENT);
    assert_int_equal(journal_scan(fixture->journal, &first, 1, ignore_row, NULL), -EBADMSG);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        BOTH_FORMATS_TEST(a_torn_tail_rolls_back),
        BOTH_FORMATS_TEST(what_was_rolled_back_never_returns),
        BOTH_FORMATS_TEST(damage_before_a_later_commit_is_refused),
        BOTH_FORMATS_TEST(damage_at_the_end_of_a_segment_is_refused),
        BOTH_FORMATS_TEST(a_bad_page_of_a_durable_commit_is_only_a_bad_page),
        BOTH_FORMATS_TEST(an_idle_journal_seals_its_last_commit_with_no_flush),
        BOTH_FORMATS_TEST(a_failed_seal_is_tried_again),
        BOTH_FORMATS_TEST(a_record_of_many_segments_is_all_or_nothing),
        FORMAT_1_TEST(a_record_larger_than_the_log_commits),
        BOTH_FORMATS_TEST(a_failed_write_is_tried_again),
        BOTH_FORMATS_TEST(a_failed_flush_is_final),
        BOTH_FORMATS_TEST(a_failed_flush_in_a_grow_is_final),
        BOTH_FORMATS_TEST(a_read_error_is_not_a_torn_tail),
        BOTH_FORMATS_TEST(a_repair_gets_past_an_unreadable_block),
        BOTH_FORMATS_TEST(a_read_only_open_replays_and_writes_nothing),
        BOTH_FORMATS_TEST(one_superblock_and_one_seal_are_enough),
        FORMAT_1_TEST(an_old_index_is_caught_up_or_refused),
        FORMAT_1_TEST(a_short_or_missing_file_is_refused),
        FORMAT_1_TEST(a_damaged_key_hides_no_row),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
