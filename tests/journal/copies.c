/* A format-1 log and index from different times; and the crashes that look like that. */
#include "tests/journal/fixture.h"

#include "journal/format/format.h"

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#define SEGMENT_CHUNKS 4 /* of the largest size: more than a segment holds */

struct copy {
    const char *file;
    uint8_t *bytes;
    size_t length;
};

static struct copy take_copy(struct fixture *fixture, const char *file)
{
    int fd = open(file_path(fixture, file), O_RDONLY | O_CLOEXEC);
    assert_return_code(fd, 0);
    struct copy copy = {.file = file, .length = (size_t)lseek(fd, 0, SEEK_END)};

    copy.bytes = malloc(copy.length);
    assert_int_equal(pread(fd, copy.bytes, copy.length, 0), copy.length);
    close(fd);
    return copy;
}

static void put_back_blocks(struct fixture *fixture, const struct copy *copy, uint64_t first,
                            uint64_t count)
{
    int fd = open(file_path(fixture, copy->file), O_WRONLY | O_CLOEXEC);

    assert_int_equal(pwrite(fd, copy->bytes + first * BLOCK, count * BLOCK, (off_t)(first * BLOCK)),
                     count * BLOCK);
    close(fd);
}

static void put_back(struct fixture *fixture, struct copy copy)
{
    kill_volume(fixture);
    put_back_blocks(fixture, &copy, 0, copy.length / BLOCK);
    free(copy.bytes);
}

/* As if the power had failed before any seal since the copy reached the disk. */
static void lose_seals(struct fixture *fixture, const struct copy *log)
{
    kill_volume(fixture);
    put_back_blocks(fixture, log, 0, FIRST_SEGMENT);
}

static uint64_t commit_chunks(struct fixture *fixture, unsigned count, unsigned pages)
{
    uint64_t id = 0;

    for (unsigned i = 0; i < count; i++) {
        id = store_chunk(fixture, i, pages, 0);
        assert_ok(journal_commit(fixture->journal));
    }
    return id;
}

static void assert_refused(struct fixture *fixture, const char *cause)
{
    for (int read_only = 0; read_only < 2; read_only++) {
        fixture->options.read_only = read_only;
        assert_int_equal(try_open(fixture), -EBADMSG);
        assert_non_null(strstr(fixture->error.text, cause));
    }
    fixture->options.read_only = false;
}

static void an_older_log_is_refused(void **state)
{
    struct fixture *fixture = *state;

    for (unsigned way = 0; way < 12; way++) {
        reformat(fixture, JOURNAL_MIN_SIZE);
        commit_chunks(fixture, 3, 1);

        struct copy log = take_copy(fixture, "log");
        if (way & 1)
            reopen(fixture);
        commit_chunks(fixture, way & 2 ? 3 * SEGMENT_CHUNKS : 1, JOURNAL_CHUNK_PAGES);
        assert_ok(journal_checkpoint(fixture->journal));
        for (unsigned opens = way / 4; opens > 0; opens--)
            reopen(fixture);
        put_back(fixture, log);
        assert_refused(fixture, "index is newer than its log");
    }
}

/* Frames of one block leave an old one just before every place where a checkpoint can start. */
static void an_old_frame_in_the_right_place_is_not_believed(void **state)
{
    struct fixture *fixture = *state;

    for (unsigned i = 0; i < 400; i++) {
        store_row(fixture, 0, i, 8);
        assert_ok(journal_commit(fixture->journal));
    }
    reopen(fixture);

    struct copy log = take_copy(fixture, "log");
    commit_chunks(fixture, SEGMENT_CHUNKS + 1, JOURNAL_CHUNK_PAGES);
    reopen(fixture);
    reopen(fixture);
    put_back(fixture, log);
    assert_refused(fixture, "index is newer than its log");
}

/* The copy had passed the seals and one segment when the writer got there. */
static void a_log_copied_under_a_writer_is_refused(void **state)
{
    struct fixture *fixture = *state;
    struct copy log = take_copy(fixture, "log");
    uint64_t blocks = info_of(fixture).segment_size / BLOCK;

    commit_chunks(fixture, 4 * SEGMENT_CHUNKS, JOURNAL_CHUNK_PAGES);
    assert_ok(journal_checkpoint(fixture->journal));
    lose_seals(fixture, &log);
    put_back_blocks(fixture, &log, FIRST_SEGMENT + blocks, blocks);
    free(log.bytes);
    assert_refused(fixture, "index is newer than its log");
}

static void an_older_index_is_refused(void **state)
{
    struct fixture *fixture = *state;
    struct copy index = take_copy(fixture, "index");

    reopen(fixture);
    commit_chunks(fixture, 1, 1);
    close_volume(fixture);
    put_back(fixture, index);
    assert_refused(fixture, "index is older than its log");
}

static void crashes_before_the_seal_are_recovered(void **state)
{
    static const unsigned counts[] = {0, 1, SEGMENT_CHUNKS, 4 * SEGMENT_CHUNKS};
    struct fixture *fixture = *state;

    for (unsigned way = 0; way < 2 * ARRAY_COUNT(counts); way++) {
        unsigned count = counts[way / 2];
        struct copy log = take_copy(fixture, "log");
        uint64_t id = commit_chunks(fixture, count, JOURNAL_CHUNK_PAGES);

        if (way & 1)
            assert_ok(journal_checkpoint(fixture->journal));
        for (unsigned crashes = 0; crashes < 4; crashes++) {
            lose_seals(fixture, &log);
            assert_ok(try_open(fixture));
            if (count)
                assert_ok(read_page(fixture, id, 0, count - 1, 0));
        }
        free(log.bytes);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        FORMAT_1_TEST(an_older_log_is_refused),
        FORMAT_1_TEST(an_old_frame_in_the_right_place_is_not_believed),
        FORMAT_1_TEST(a_log_copied_under_a_writer_is_refused),
        FORMAT_1_TEST(an_older_index_is_refused),
        FORMAT_1_TEST(crashes_before_the_seal_are_recovered),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
