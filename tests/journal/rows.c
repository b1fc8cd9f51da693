/* Rows, updates and chunks, as journal.h promises them. */
#include "tests/journal/fixture.h"

#include "util/bytes.h"

#include <stdlib.h>

static void delete_rows(struct fixture *fixture, uint64_t first, uint64_t end)
{
    struct journal_update *update;

    assert_ok(journal_begin(fixture->journal, JOURNAL_REPLACE, &update));
    for (uint64_t number = first; number < end; number++) {
        struct journal_key key = row_key(number);

        assert_ok(journal_delete(update, &key));
    }
    assert_ok(journal_end(update));
}

/* The number of the first row at or after `from`, or -1. */
static int64_t seek(struct fixture *fixture, struct journal_update *update, uint64_t from)
{
    struct journal_row row = {.key = row_key(from)};
    int rc = journal_seek(fixture->journal, update, 1, &row);

    assert_true(rc == 0 || rc == -ENOENT);
    return rc ? -1 : (int64_t)get_be64(row.key.bytes + 1);
}

static void seek_merges_every_layer(void **state)
{
    struct fixture *fixture = *state;
    struct journal_key key = row_key(40);
    struct journal_update *update;

    for (uint64_t number = 10; number <= 50; number += 10)
        store_row(fixture, number, number, 8);
    assert_ok(journal_checkpoint(fixture->journal));
    delete_rows(fixture, 20, 31);
    store_row(fixture, 15, 15, 8);
    assert_int_equal(seek(fixture, NULL, 0), 10);
    assert_int_equal(seek(fixture, NULL, 11), 15);
    assert_int_equal(seek(fixture, NULL, 16), 40);

    assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
    assert_ok(journal_delete(update, &key));
    assert_ok(put_row(update, 60, 60, 0));
    assert_int_equal(seek(fixture, update, 16), 50);
    assert_int_equal(seek(fixture, update, 51), 60);
    assert_int_equal(seek(fixture, NULL, 16), 40);
    journal_abort(update);
    assert_int_equal(seek(fixture, NULL, 51), -1);
}

static void seek_stays_in_its_prefix(void **state)
{
    struct fixture *fixture = *state;

    store_row(fixture, 0x200, 1, 8);
    for (int pass = 0; pass < 2; pass++) {
        struct journal_row row = {.key = row_key(0x100)};

        assert_int_equal(journal_seek(fixture->journal, NULL, 8, &row), -ENOENT);
        assert_ok(journal_seek(fixture->journal, NULL, 7, &row));
        assert_int_equal(row.length, 8);
        assert_ok(journal_checkpoint(fixture->journal));
    }
}

static void limits_of_keys_and_values(void **state)
{
    struct fixture *fixture = *state;
    struct journal_key key = {JOURNAL_KEY_MAX, {0xff}};
    uint8_t cut[4] = {0};
    struct journal_row row = {.key = key, .value = cut, .capacity = 3};
    struct journal_update *update;

    assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
    assert_ok(journal_put(update, &key, "abcdef", 6));
    assert_ok(put_row(update, 1, 1, JOURNAL_VALUE_MAX));
    assert_int_equal(journal_put(update, &key, cut, JOURNAL_VALUE_MAX + 1), -EINVAL);
    key.bytes[0] = JOURNAL_FIRST_USER_KEY - 1;
    assert_int_equal(journal_put(update, &key, "", 0), -EINVAL);
    assert_ok(journal_end(update));
    reopen(fixture);
    assert_row(fixture, 1, 1, JOURNAL_VALUE_MAX);
    assert_ok(journal_get(fixture->journal, NULL, &row));
    assert_int_equal(row.length, 6);
    assert_string_equal((char *)cut, "abc");
}

static void a_logged_row_stays_deleted(void **state)
{
    struct fixture *fixture = *state;

    store_row(fixture, 1, 1, 8);
    store_row(fixture, 2, 2, 8);
    assert_ok(journal_commit(fixture->journal));
    delete_rows(fixture, 1, 3);
    store_row(fixture, 2, 3, 16);
    assert_ok(journal_commit(fixture->journal));
    crash(fixture);
    assert_int_equal(find_row(fixture, 1), -ENOENT);
    assert_row(fixture, 2, 3, 16);
}

static void a_small_commit_is_one_write_and_one_flush(void **state)
{
    struct fixture *fixture = *state;

    fixture->requests[DEVICE_WRITE] = fixture->requests[DEVICE_FLUSH] = 0;
    store_chunk(fixture, 1, 1, 0);
    store_row(fixture, 1, 1, 120);
    assert_ok(journal_commit(fixture->journal));
    assert_ok(journal_commit(fixture->journal));
    assert_int_equal(fixture->requests[DEVICE_WRITE], 1);
    assert_int_equal(fixture->requests[DEVICE_FLUSH], 1);
    assert_int_equal(counters_of(fixture).record_bytes, PAGE);
}

static void tiny_chunks_share_headers(void **state)
{
    struct fixture *fixture = *state;

    for (uint64_t seed = 0; seed < 1000; seed++)
        store_chunk(fixture, seed, 1, 0);
    assert_ok(journal_commit(fixture->journal));
    assert_in_range(counters_of(fixture).record_bytes / PAGE, 1, 60);
}

static void neighbours_are_one_read(void **state)
{
    struct fixture *fixture = *state;
    uint8_t *bytes = device_buffer(16);
    struct journal_read reads[2];
    uint8_t expected[PAGE];
    void *pages[16];

    for (size_t i = 0; i < 16; i++)
        pages[i] = bytes + (15 - i) * PAGE;
    for (size_t i = 0; i < 2; i++)
        reads[i] = (struct journal_read){store_chunk(fixture, 8 * i, 8, 0), 0, 8, pages + 8 * i, 0};
    fixture->requests[DEVICE_READ] = 0;
    for (unsigned written = 0; written < 2; written++) {
        assert_ok(journal_read(fixture->journal, reads, 2));
        assert_int_equal(fixture->requests[DEVICE_READ], written);
        for (size_t i = 0; i < 16; i++) {
            make_page(i, 0, expected);
            assert_memory_equal(pages[i], expected, PAGE);
        }
        assert_ok(journal_commit(fixture->journal));
    }
    free(bytes);
}

static void pages_are_freed_with_their_last_reference(void **state)
{
    struct fixture *fixture = *state;
    uint64_t id = store_chunk(fixture, 1, 4, 0);
    struct journal_chunk_info chunk;
    struct journal_update *update;
    uint32_t mask;

    assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
    assert_ok(journal_reference(update, id, 1, 2, 1));
    assert_ok(journal_end(update));
    assert_ok(journal_chunk_exclusive(fixture->journal, id, &mask));
    assert_int_equal(mask, 0x9);
    drop_pages(fixture, id, 0, 4);
    assert_int_equal(space_of(fixture).live, 2);
    assert_int_equal(read_page(fixture, id, 0, 1, 0), -EBADMSG);
    assert_ok(read_page(fixture, id, 2, 3, 0));

    assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
    assert_int_equal(journal_reference(update, id, 0, 1, 1), -EBADMSG);
    assert_int_equal(journal_reference(update, id, 2, 3, 1), -EBADMSG);
    journal_abort(update);
    drop_pages(fixture, id, 1, 2);
    assert_int_equal(journal_get_chunk(fixture->journal, id, &chunk), -ENOENT);
    assert_int_equal(space_of(fixture).live + space_of(fixture).metadata, 0);
}

static int fill_with_noise(void *context, void *buffer)
{
    random_fill(context, buffer, 16 * PAGE);
    return 0;
}

static void compression_is_used_where_it_pays(void **state)
{
    struct fixture *fixture = *state;
    struct journal_chunk_spec spec = {.pages = 16, .flags = JOURNAL_COMPRESS};
    uint64_t id = store_chunk(fixture, 1, 16, JOURNAL_COMPRESS);
    uint64_t live = space_of(fixture).live;
    struct journal_chunk *chunk;
    uint64_t seed = 1;
    uint32_t mask;

    assert_in_range(live, 1, 4);
    assert_ok(journal_chunk_exclusive(fixture->journal, id, &mask));
    assert_int_equal(mask, 0);
    drop_pages(fixture, id, 0, 15);
    assert_int_equal(space_of(fixture).live, live);
    reopen(fixture);
    assert_ok(read_page(fixture, id, 15, 16, JOURNAL_COMPRESS));

    assert_ok(journal_append(fixture->journal, &spec, fill_with_noise, &seed, &chunk));
    assert_int_equal(chunk_of(fixture, adopt_chunk(fixture, chunk)).flags, 0);
    assert_int_equal(space_of(fixture).live, live + 16);
}

static void unswap_names_the_owner(void **state)
{
    struct fixture *fixture = *state;
    uint64_t id = store_chunk(fixture, 7, 2, JOURNAL_SWAP);
    struct journal_update *update;

    assert_int_equal(chunk_of(fixture, id).flags, JOURNAL_SWAP);
    assert_ok(journal_begin(fixture->journal, JOURNAL_REPLACE, &update));
    assert_ok(journal_unswap(update, id, 99));
    assert_ok(journal_end(update));
    assert_int_equal(chunk_of(fixture, id).flags, 0);
    assert_int_equal(chunk_of(fixture, id).owner, 99);
}

static void chunk_ids_are_not_reused_after_a_crash(void **state)
{
    struct fixture *fixture = *state;
    uint64_t lost = store_chunk(fixture, 1, 1, 0);

    crash(fixture);
    assert_true(store_chunk(fixture, 2, 1, 0) > lost);
}

static int note_record(void *context, const struct journal_record *record)
{
    struct journal_change change;
    uint64_t *next = context;

    for (size_t at = 0; journal_next_change(record->changes, record->length, &at, &change) > 0;)
        if (!journal_key_kind(change.key, change.key_length))
            assert_int_equal(get_be64(change.key + 1), (*next)++);
    return 0;
}

static void old_records_can_be_listed(void **state)
{
    struct fixture *fixture = *state;
    uint64_t next = 0;

    reformat(fixture, GIB); /* so that no checkpoint gives their segments up */
    for (uint64_t number = 0; number < 100; number++) {
        store_row(fixture, number, number, 9000);
        assert_ok(journal_commit(fixture->journal));
    }
    reopen(fixture);
    assert_ok(journal_scan_records(fixture->journal, 0, note_record, &next));
    assert_int_equal(next, 100);
    next = 40;
    assert_ok(journal_scan_records(fixture->journal, 60, note_record, &next));
    assert_int_equal(next, 100);
}

static void memory_is_bounded_by_checkpoints(void **state)
{
    struct fixture *fixture = *state;

    reformat(fixture, 64 * MIB);
    for (uint64_t number = 0; number < 5000; number++) {
        store_row(fixture, number * 7919 % 5000, number, 4000);
        assert_in_range(info_of(fixture).overlay_bytes, 1, 7 * MIB);
    }
    assert_ok(journal_commit(fixture->journal));
    crash(fixture);
    for (uint64_t number = 0; number < 5000; number++)
        assert_row(fixture, number * 7919 % 5000, number, 4000);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        BOTH_FORMATS_TEST(seek_merges_every_layer),
        BOTH_FORMATS_TEST(seek_stays_in_its_prefix),
        BOTH_FORMATS_TEST(limits_of_keys_and_values),
        BOTH_FORMATS_TEST(a_logged_row_stays_deleted),
        BOTH_FORMATS_TEST(a_small_commit_is_one_write_and_one_flush),
        BOTH_FORMATS_TEST(tiny_chunks_share_headers),
        BOTH_FORMATS_TEST(neighbours_are_one_read),
        BOTH_FORMATS_TEST(pages_are_freed_with_their_last_reference),
        BOTH_FORMATS_TEST(compression_is_used_where_it_pays),
        BOTH_FORMATS_TEST(unswap_names_the_owner),
        BOTH_FORMATS_TEST(chunk_ids_are_not_reused_after_a_crash),
        BOTH_FORMATS_TEST(old_records_can_be_listed),
        BOTH_FORMATS_TEST(memory_is_bounded_by_checkpoints),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
