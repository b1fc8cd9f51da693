/* The contents of files, without a mount: random operations against a model, and the edge cases. */
#include "fs/check/check.h"
#include "fs/format/format.h"
#include "tests/support/volume.h"
#include "util/log.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define PAGE FS_PAGE_SIZE
#define FILES 3
#define FILE_MAX (3 * MIB) /* together they exceed the cache */
#define PUNCH (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)

static const struct fs_options SMALL_CACHE = {.cache_size = FS_CACHE_MIN};

struct image {
    uint64_t size;
    uint8_t bytes[FILE_MAX]; /* zero past `size` */
};

/* A file, with what it must hold now and after a crash. */
struct subject {
    uint64_t ino;
    bool atomic;
    struct fs_file *file;
    struct image now;
    struct image committed; /* of an atomic file */
};

struct run {
    struct test_volume *volume;
    uint64_t random;
    struct subject subjects[FILES];
    uint8_t buffer[FILE_MAX];
};

static struct fs_file *open_file(struct fs *fs, uint64_t ino)
{
    struct fs_file *file;

    assert_ok(fs_file_open(fs, ino, O_RDWR, 1, &file));
    return file;
}

static struct fs_file *new_file(struct fs *fs, const char *name)
{
    return open_file(fs, test_create(fs, FS_ROOT_INO, name, S_IFREG | 0644));
}

static void assert_consistent(struct fs *fs)
{
    struct check_options options = {.data = true};
    struct check_summary summary;
    struct error error;

    assert_ok(check_journal(fs_journal(fs), &options, &summary, &error));
    assert_string_equal(summary.first.text, "");
}

static void assert_checks_clean(struct test_volume *volume)
{
    volume->options.journal.read_only = true;
    test_volume_reopen(volume);
    assert_consistent(volume->fs);
    volume->options.journal.read_only = false;
    test_volume_reopen(volume);
}

static void pick_range(struct run *run, uint64_t *offset, uint64_t *length)
{
    static const uint64_t scales[] = {100, 3 * PAGE, 40 * PAGE, FILE_MAX};

    *offset = random_below(&run->random, FILE_MAX - PAGE);
    *length = 1 + random_below(&run->random, scales[random_below(&run->random, 4)]);
    if (random_below(&run->random, 2))
        *offset = align_down(*offset, PAGE);
    *length = min_u64(*length, FILE_MAX - *offset);
}

static void verify(struct run *run, struct subject *subject, uint64_t offset, uint64_t length)
{
    uint64_t size = subject->now.size;
    uint64_t expected = offset < size ? min_u64(length, size - offset) : 0;
    struct stat attr;

    assert_ok(fs_getattr(run->volume->fs, subject->ino, &attr));
    assert_int_equal(attr.st_size, size);
    assert_int_equal(fs_read(subject->file, run->buffer, length, offset), expected);
    if (memcmp(run->buffer, subject->now.bytes + offset, expected) != 0)
        fail_msg("inode %d differs in %d bytes from %d", (int)subject->ino, (int)expected,
                 (int)offset);
}

static void do_write(struct run *run, struct subject *subject, uint64_t offset, uint64_t length)
{
    uint8_t *bytes = subject->now.bytes + offset;

    if (random_below(&run->random, 2))
        memset(bytes, (int)(1 + offset % 255), length);
    else
        random_fill(&run->random, bytes, length);
    assert_int_equal(fs_write(subject->file, bytes, length, offset, 0), length);
    subject->now.size = max_u64(subject->now.size, offset + length);
}

static void do_truncate(struct run *run, struct subject *subject, uint64_t offset, uint64_t length)
{
    (void)run;
    (void)length;
    assert_ok(fs_truncate(subject->file, offset));
    if (offset < subject->now.size)
        memset(subject->now.bytes + offset, 0, subject->now.size - offset);
    subject->now.size = offset;
}

static void do_fallocate(struct run *run, struct subject *subject, uint64_t offset, uint64_t length)
{
    static const int modes[] = {0, FALLOC_FL_KEEP_SIZE, PUNCH, PUNCH, FALLOC_FL_ZERO_RANGE};
    int mode = modes[random_below(&run->random, ARRAY_COUNT(modes))];

    assert_ok(fs_fallocate(subject->file, mode, offset, length));
    if (mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        memset(subject->now.bytes + offset, 0, length);
    if (!(mode & FALLOC_FL_KEEP_SIZE))
        subject->now.size = max_u64(subject->now.size, offset + length);
}

static void do_copy(struct run *run, struct subject *to, uint64_t offset, uint64_t length)
{
    struct subject *from = &run->subjects[random_below(&run->random, FILES)];
    uint64_t source = random_below(&run->random, from->now.size + 1);

    if (random_below(&run->random, 4))
        source = align_down(source, PAGE) + offset % PAGE;
    length = source < from->now.size ? min_u64(length, from->now.size - source) : 0;
    if (length == 0 || (from == to && source < offset + length && offset < source + length))
        return;
    assert_int_equal(fs_copy(from->file, source, to->file, offset, length), length);
    memcpy(to->now.bytes + offset, from->now.bytes + source, length);
    to->now.size = max_u64(to->now.size, offset + length);
}

static void do_seek(struct run *run, struct subject *subject, uint64_t offset, uint64_t length)
{
    int64_t data = fs_seek(subject->file, offset, SEEK_DATA);
    uint64_t end = data == -ENXIO ? subject->now.size : (uint64_t)data;

    (void)length;
    assert_true(data >= 0 || data == -ENXIO);
    if (offset >= end)
        return;
    memset(run->buffer, 0, end - offset);
    assert_true(memcmp(subject->now.bytes + offset, run->buffer, end - offset) == 0);
}

static void do_fsync(struct run *run, struct subject *subject, uint64_t offset, uint64_t length)
{
    (void)run;
    (void)offset;
    (void)length;
    assert_ok(fs_fsync(subject->file));
    subject->committed = subject->now;
}

static void do_discard(struct run *run, struct subject *subject, uint64_t offset, uint64_t length)
{
    (void)offset;
    if (!subject->atomic)
        return;
    if (length % 2) {
        assert_ok(fs_discard(subject->file, 0, UINT64_MAX));
    } else {
        fs_file_close(subject->file);
        subject->file = open_file(run->volume->fs, subject->ino);
    }
    subject->now = subject->committed;
}

static void crash(struct run *run)
{
    assert_ok(fs_sync(run->volume->fs));
    test_volume_crash(run->volume);
    assert_checks_clean(run->volume);
    for (struct subject *subject = run->subjects; subject < run->subjects + FILES; subject++) {
        subject->file = open_file(run->volume->fs, subject->ino);
        if (subject->atomic)
            subject->now = subject->committed;
        verify(run, subject, 0, FILE_MAX);
    }
}

static void step(struct run *run)
{
    static void (*const operations[])(struct run *, struct subject *, uint64_t, uint64_t) = {
        do_write, do_write, do_write, do_write, do_truncate, do_fallocate, do_fallocate, do_copy,
        do_copy,  do_seek,  verify,   verify,   verify,      do_fsync,     do_discard,
    };
    struct subject *subject = &run->subjects[random_below(&run->random, FILES)];
    uint64_t offset;
    uint64_t length;

    pick_range(run, &offset, &length);
    operations[random_below(&run->random, ARRAY_COUNT(operations))](run, subject, offset, length);
}

static void run_model(const struct fs_options *options, uint64_t seed)
{
    static const unsigned flags[FILES] = {0, FS_COMPRESS, FS_ATOMIC};
    static const char *const names[FILES] = {"plain", "compressed", "atomic"};
    uint64_t steps = test_setting("STEPS", 1000);
    struct run *run = calloc(1, sizeof(*run));

    assert_non_null(run);
    run->volume = test_volume_make(64 * MIB, options);
    run->random = test_setting("SEED", 1) * 16 + seed;
    for (size_t i = 0; i < FILES; i++) {
        run->subjects[i].file = new_file(run->volume->fs, names[i]);
        run->subjects[i].ino = fs_file_ino(run->subjects[i].file);
        run->subjects[i].atomic = flags[i] == FS_ATOMIC;
        assert_ok(fs_set_flags(run->volume->fs, run->subjects[i].ino, flags[i]));
    }
    for (uint64_t done = 1; done <= steps; done++) {
        step(run);
        if (done % 250 == 0)
            crash(run);
    }
    test_volume_free(run->volume);
    free(run);
}

static void random_operations_match_a_model(void **state)
{
    (void)state;
    run_model(&SMALL_CACHE, 0);
}

static void so_they_do_without_the_pool_or_threads(void **state)
{
    struct fs_options options = {
        .cache_size = FS_CACHE_MIN, .no_pool = true, .journal.manual = true};

    (void)state;
    run_model(&options, 1);
}

/* ---- Many threads on one file ---- */

#define THREADS 6
#define LANE (2 * MIB)

struct lane {
    pthread_t thread;
    struct fs_file *file;
    uint64_t base;
    uint64_t random;
    uint8_t expected[LANE];
    uint8_t found[LANE];
    bool failed;
};

static bool lane_step(struct lane *lane)
{
    uint64_t at = random_below(&lane->random, LANE);
    uint64_t length = min_u64(1 + random_below(&lane->random, 64 * PAGE), LANE - at);

    switch (random_below(&lane->random, 8)) {
    case 0:
        return fs_fsync(lane->file) == 0;
    case 1:
        memset(lane->expected + at, 0, length);
        return fs_fallocate(lane->file, PUNCH, lane->base + at, length) == 0;
    case 2:
    case 3:
    case 4:
        return fs_read(lane->file, lane->found, length, lane->base + at) == (ssize_t)length &&
               memcmp(lane->found, lane->expected + at, length) == 0;
    default:
        random_fill(&lane->random, lane->expected + at, length);
        return fs_write(lane->file, lane->expected + at, length, lane->base + at, 0) ==
               (ssize_t)length;
    }
}

static void *lane_main(void *context)
{
    struct lane *lane = context;

    for (uint64_t left = test_setting("STEPS", 1000) / 3; left && !lane->failed; left--)
        lane->failed = !lane_step(lane);
    return NULL;
}

static void threads_share_a_file_larger_than_the_cache(void **state)
{
    struct test_volume *volume = test_volume_make(32 * MIB, &SMALL_CACHE);
    struct fs_file *file = new_file(volume->fs, "shared");
    struct lane *lanes = calloc(THREADS, sizeof(*lanes));

    (void)state;
    assert_non_null(lanes);
    assert_ok(fs_truncate(file, THREADS * LANE));
    for (uint64_t i = 0; i < THREADS; i++) {
        lanes[i].file = file;
        lanes[i].base = i * LANE;
        lanes[i].random = test_setting("SEED", 1) * 16 + i;
        assert_ok(pthread_create(&lanes[i].thread, NULL, lane_main, &lanes[i]));
    }
    for (size_t i = 0; i < THREADS; i++)
        pthread_join(lanes[i].thread, NULL);
    for (size_t i = 0; i < THREADS; i++)
        assert_false(lanes[i].failed);
    free(lanes);
    assert_checks_clean(volume);
    test_volume_free(volume);
}

/* ---- Edge cases ---- */

static void fragment(struct fs_file *file, uint64_t extents)
{
    for (uint64_t page = 0; page < extents; page += 2)
        assert_int_equal(fs_write(file, "x", 1, page * PAGE, 0), 1);
    assert_ok(fs_fsync(file));
}

static uint64_t live_pages(struct fs *fs)
{
    struct journal_space space;

    journal_get_space(fs_journal(fs), &space);
    return space.live;
}

static void a_file_of_many_extents_is_cut_and_deleted_whole(void **state)
{
    struct test_volume *volume = *state;
    struct fs_file *file = new_file(volume->fs, "ragged");
    uint64_t ino = fs_file_ino(file);

    fragment(file, 4000);
    assert_ok(fs_truncate(file, 2000 * PAGE));
    assert_int_equal(live_pages(volume->fs), 1000);
    fs_file_close(file);
    assert_checks_clean(volume);
    assert_ok(fs_unlink(volume->fs, FS_ROOT_INO, "ragged"));
    fs_forget(volume->fs, ino);
    assert_int_equal(live_pages(volume->fs), 0);
    assert_checks_clean(volume);
}

static void an_orphan_lasts_until_it_is_closed_or_a_crash(void **state)
{
    struct test_volume *volume = *state;
    struct fs_file *file = new_file(volume->fs, "doomed");
    char byte;

    fragment(file, 10);
    assert_ok(fs_unlink(volume->fs, FS_ROOT_INO, "doomed"));
    fs_forget(volume->fs, fs_file_ino(file));
    assert_int_equal(fs_read(file, &byte, 1, 0), 1);
    assert_ok(fs_sync(volume->fs));
    assert_int_equal(live_pages(volume->fs), 5);
    test_volume_crash(volume);
    assert_int_equal(live_pages(volume->fs), 0);
}

static unsigned errors_logged;

static void count_errors(int priority, const char *line)
{
    print_message("%s\n", line);
    errors_logged += priority == LOG_ERR;
}

static void a_lost_extent_row_is_an_error_and_not_a_hole(void **state)
{
    struct test_volume *volume = *state;
    struct fs_file *file = new_file(volume->fs, "file");
    uint64_t ino = fs_file_ino(file);
    struct journal_update *txn;
    struct journal_key key;
    char byte;

    fragment(file, 6);
    key_numbered(&key, ino, ROW_EXTENT, 3);
    assert_ok(journal_begin(fs_journal(volume->fs), JOURNAL_REPLACE, &txn));
    assert_ok(journal_delete(txn, &key));
    assert_ok(journal_end(txn));
    test_volume_reopen(volume);
    file = open_file(volume->fs, ino);
    errors_logged = 0;
    for (int tries = 0; tries < 3; tries++)
        assert_int_equal(fs_read(file, &byte, 1, 2 * PAGE), -EBADMSG);
    assert_int_equal(errors_logged, 1);
    assert_int_equal(fs_read(file, &byte, 1, 4 * PAGE), 1);
}

static void the_largest_file_can_be_written_to_its_last_byte(void **state)
{
    struct test_volume *volume = *state;
    struct fs_file *file = new_file(volume->fs, "vast");
    uint64_t ino = fs_file_ino(file);
    char byte;

    assert_int_equal(fs_write(file, "yz", 2, FS_SIZE_MAX - 1, 0), 1);
    assert_int_equal(fs_write(file, "z", 1, FS_SIZE_MAX, 0), -EFBIG);
    assert_checks_clean(volume);
    file = open_file(volume->fs, ino);
    assert_int_equal(fs_read(file, &byte, 1, FS_SIZE_MAX - 1), 1);
    assert_int_equal(byte, 'y');
    assert_int_equal(fs_seek(file, 0, SEEK_DATA), align_down(FS_SIZE_MAX, PAGE));
}

/* A pin stands in for a lack of memory: either keeps the target's pages from being dropped. */
static void a_clone_that_the_cache_cannot_follow_is_not_counted(void **state)
{
    struct test_volume *volume = *state;
    struct fs_file *from = new_file(volume->fs, "from");
    struct fs_file *to = new_file(volume->fs, "to");
    char byte;

    assert_int_equal(fs_write(from, "n", 1, PAGE - 1, 0), 1);
    assert_int_equal(fs_write(to, "o", 1, PAGE - 1, 0), 1);
    assert_ok(vmo_pin(fs_file_vmo(to), 0, PAGE, false));
    assert_true(fs_copy(from, 0, to, 0, PAGE) < 0);
    vmo_unpin(fs_file_vmo(to), 0, PAGE, false);
    assert_int_equal(fs_copy(from, 0, to, 0, PAGE), PAGE);
    assert_int_equal(fs_read(to, &byte, 1, PAGE - 1), 1);
    assert_int_equal(byte, 'n');
}

/* Stands in for a kernel with two dirty pages, which are clean once it has written them back. */
struct dirty_pages {
    struct fs_file *file;
    bool written;
};

static int write_back_stale_pages(void *context, uint64_t ino, uint64_t offset, uint64_t end)
{
    struct dirty_pages *dirty = context;
    uint8_t pages[2 * PAGE];

    (void)ino;
    (void)offset;
    (void)end;
    if (dirty->written)
        return 0;
    dirty->written = true;
    memset(pages, 's', sizeof(pages));
    return fs_write(dirty->file, pages, sizeof(pages), 0, FS_WRITEPAGE) == sizeof(pages) ? 0 : -EIO;
}

static void a_discard_ignores_the_writebacks_that_it_provokes(void **state)
{
    struct test_volume *volume = *state;
    struct fs_file *file = new_file(volume->fs, "atomic");
    struct dirty_pages dirty = {file, .written = false};
    char bytes[2];

    assert_ok(fs_truncate(file, 2 * PAGE));
    assert_ok(fs_set_flags(volume->fs, fs_file_ino(file), FS_ATOMIC));
    assert_int_equal(fs_write(file, "n", 1, PAGE - 1, 0), 1);
    fs_set_kernel(volume->fs, &(struct fs_kernel){&dirty, .drop = write_back_stale_pages});
    assert_ok(fs_discard(file, 0, PAGE));
    fs_set_kernel(volume->fs, NULL);
    assert_int_equal(fs_read(file, bytes, 2, PAGE - 1), 2);
    assert_memory_equal(bytes, "\0s", 2);
}

static void a_reader_may_commit_an_ordinary_file_that_is_mapped(void **state)
{
    struct test_volume *volume = *state;
    struct fs_file *writer = new_file(volume->fs, "mapped");
    struct fs_span span = {.length = UINT64_MAX};

    assert_ok(fs_file_map_writable(writer));
    assert_ok(fs_file_open(volume->fs, fs_file_ino(writer), O_RDONLY, 2, &span.file));
    assert_ok(fs_sync_spans(&span, 1));
}

/* ---- A full volume ---- */

#define LONG_WRITE (3 * MIB) /* more than the standing pool, and too little to press the cache */

static const struct fs_options ROOMY_CACHE = {.cache_size = 32 * MIB, .journal.manual = true};
static uint8_t long_write[LONG_WRITE];

static struct fs_file *fill_volume(struct fs *fs)
{
    struct fs_file *file = new_file(fs, "filler");
    ssize_t put;

    do
        put = fs_write(file, long_write, LONG_WRITE, 0, FS_APPEND);
    while (put > 0);
    assert_int_equal(put, -ENOSPC);
    assert_ok(fs_sync(fs));
    return file;
}

static void an_overwrite_may_be_longer_than_the_standing_pool(void **state)
{
    struct test_volume *volume = test_volume_make(16 * MIB, &ROOMY_CACHE);
    struct fs_file *filler = fill_volume(volume->fs);

    (void)state;
    assert_int_equal(fs_write(filler, long_write, LONG_WRITE, 0, FS_WRITEPAGE), LONG_WRITE);
    test_volume_free(volume);
}

static void punching_shared_pages_leaves_room_for_overwrites(void **state)
{
    struct test_volume *volume = test_volume_make(18 * MIB, &ROOMY_CACHE);
    struct fs_file *original = new_file(volume->fs, "original");
    struct fs_file *clone = new_file(volume->fs, "clone");
    struct fs_file *filler;
    int rc = 0;

    (void)state;
    memset(long_write, 'x', LONG_WRITE);
    assert_int_equal(fs_write(original, long_write, LONG_WRITE, 0, 0), LONG_WRITE);
    assert_int_equal(fs_copy(original, 0, clone, 0, LONG_WRITE), LONG_WRITE);
    filler = fill_volume(volume->fs);
    for (uint64_t offset = 0; rc == 0 && offset < LONG_WRITE; offset += PAGE)
        rc = fs_fallocate(clone, PUNCH, offset, 1);
    assert_int_equal(rc, -ENOSPC);
    assert_int_equal(fs_write(filler, long_write, LONG_WRITE, 0, 0), LONG_WRITE);
    assert_ok(fs_fallocate(filler, PUNCH, 0, 1));
    test_volume_free(volume);
}

/* The pool is filled with pages that each need rows of their own, when no other room is left. */
static void the_rows_of_pooled_pages_fit_the_volume(void **state)
{
    struct fs_options options = {.cache_size = 64 * MIB, .journal.manual = true};
    struct test_volume *volume = test_volume_make(64 * MIB, &options);
    struct fs_file *file = new_file(volume->fs, "file");
    struct journal_space room;
    struct pager_stats stats;
    uint64_t taken;

    (void)state;
    assert_ok(fs_truncate(file, GIB));
    journal_get_space(fs_journal(volume->fs), &room);
    pager_get_stats(fs_pager(volume->fs), &stats);
    assert_true(stats.pool_limit > 0);
    taken = room.available - 1;
    assert_ok(journal_reserve(fs_journal(volume->fs), JOURNAL_NEW, taken));
    for (uint64_t page = 0; page < stats.pool_limit; page++)
        assert_int_equal(fs_write(file, "x", 1, 2 * page * PAGE, 0), 1);
    assert_ok(fs_sync(volume->fs));
    journal_get_space(fs_journal(volume->fs), &room);
    assert_in_range(taken + room.live + room.metadata, 0, room.capacity);
    journal_release(fs_journal(volume->fs), taken);
    test_volume_free(volume);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(random_operations_match_a_model),
        cmocka_unit_test(so_they_do_without_the_pool_or_threads),
        cmocka_unit_test(threads_share_a_file_larger_than_the_cache),
        volume_test(a_file_of_many_extents_is_cut_and_deleted_whole),
        volume_test(an_orphan_lasts_until_it_is_closed_or_a_crash),
        volume_test(a_lost_extent_row_is_an_error_and_not_a_hole),
        volume_test(the_largest_file_can_be_written_to_its_last_byte),
        volume_test(a_clone_that_the_cache_cannot_follow_is_not_counted),
        volume_test(a_discard_ignores_the_writebacks_that_it_provokes),
        volume_test(a_reader_may_commit_an_ordinary_file_that_is_mapped),
        cmocka_unit_test(an_overwrite_may_be_longer_than_the_standing_pool),
        cmocka_unit_test(punching_shared_pages_leaves_room_for_overwrites),
        cmocka_unit_test(the_rows_of_pooled_pages_fit_the_volume),
    };

    log_set_sink(count_errors);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
