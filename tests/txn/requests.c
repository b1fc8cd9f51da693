/*
 * Twizzler's requests, as the filesystem serves them: sync, swap, discard, forget, copy, prefetch.
 */
#include "tests/support/volume.h"
#include "util/clock.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define PAGE FS_PAGE_SIZE
#define CACHE_PAGES (FS_CACHE_MIN / PAGE)
#define SMALL 8                 /* pages */
#define LARGE (3 * CACHE_PAGES) /* pages */

static struct test_volume *volume;

static struct fs_file *open_file(const char *name)
{
    struct fs_file *file;
    struct stat attr;

    assert_ok(fs_lookup(volume->fs, FS_ROOT_INO, name, &attr));
    assert_ok(fs_file_open(volume->fs, attr.st_ino, O_RDWR, getpid(), &file));
    return file;
}

static void put(struct fs_file *file, uint64_t first, uint64_t count, int byte)
{
    char page[PAGE];

    memset(page, byte, PAGE);
    for (uint64_t i = first; i < first + count; i++)
        assert_int_equal(fs_write(file, page, PAGE, i * PAGE, 0), PAGE);
}

static void expect(struct fs_file *file, uint64_t first, uint64_t count, int byte)
{
    char expected[PAGE];
    char page[PAGE];

    memset(expected, byte, PAGE);
    for (uint64_t i = first; i < first + count; i++) {
        assert_int_equal(fs_read(file, page, PAGE, i * PAGE), PAGE);
        assert_memory_equal(page, expected, PAGE);
    }
}

/* The file has one page for each letter, full of it. */
static void expect_pages(struct fs_file *file, const char *letters)
{
    struct stat attr;

    assert_ok(fs_getattr(volume->fs, fs_file_ino(file), &attr));
    assert_int_equal(attr.st_size, strlen(letters) * PAGE);
    for (size_t i = 0; letters[i]; i++)
        expect(file, i, 1, letters[i]);
}

/* A durable file whose pages are full of 'o', for old. */
static struct fs_file *make_file(const char *name, unsigned flags, uint64_t pages)
{
    uint64_t ino = test_create(volume->fs, FS_ROOT_INO, name, S_IFREG | 0644);

    assert_ok(fs_set_flags(volume->fs, ino, flags));
    struct fs_file *file = open_file(name);
    put(file, 0, pages, 'o');
    assert_ok(fs_fsync(file));
    return file;
}

static struct fs_file *after_crash(const char *name)
{
    test_volume_crash(volume);
    return open_file(name);
}

static struct fs_stats file_stats(void)
{
    struct fs_stats stats;

    fs_get_stats(volume->fs, &stats);
    return stats;
}

static uint64_t read_requests(void)
{
    struct pager_stats stats;

    pager_get_stats(fs_pager(volume->fs), &stats);
    return stats.requests[PAGER_READ];
}

static struct journal_space space(void)
{
    struct journal_space space;

    journal_get_space(fs_journal(volume->fs), &space);
    return space;
}

static void p89_sync_makes_the_listed_ranges_durable_and_no_others(void **state)
{
    struct fs_file *a = make_file("a", FS_ATOMIC, SMALL);
    struct fs_file *b = make_file("b", FS_ATOMIC, SMALL);
    struct fs_span spans[] = {{a, PAGE, 2 * PAGE}, {b, 0, 1}, {a, 6 * PAGE - 1, 2}};

    (void)state;
    put(a, 0, SMALL, 'N');
    put(b, 0, SMALL, 'N');
    assert_ok(fs_sync_spans(spans, ARRAY_COUNT(spans)));
    expect_pages(a, "NNNNNNNN");
    expect_pages(after_crash("a"), "oNNooNNo");
    expect_pages(open_file("b"), "Nooooooo");
}

static void p89_a_modified_page_is_never_persisted_unasked(void **state)
{
    struct fs_file *file = make_file("a", FS_ATOMIC, SMALL);
    struct fs_file *other = make_file("other", 0, 1);

    (void)state;
    assert_ok(fs_truncate(file, PAGE));
    put(file, 0, 2 * SMALL, 'N');
    put(other, 0, 1, 'N');
    assert_ok(fs_fsync(other));
    assert_ok(fs_rename(volume->fs, FS_ROOT_INO, "a", FS_ROOT_INO, "other", 0));
    assert_ok(fs_sync(volume->fs));
    assert_ok(journal_checkpoint(fs_journal(volume->fs)));
    test_volume_reopen(volume);
    expect_pages(open_file("other"), "oooooooo");
}

static void p90_an_evicted_dirty_page_goes_to_swap(void **state)
{
    struct fs_file *file = make_file("a", FS_ATOMIC, LARGE);
    uint64_t swapped = file_stats().pages_swapped;

    (void)state;
    put(file, 0, LARGE, 'N');
    assert_true(file_stats().pages_swapped - swapped >= LARGE - CACHE_PAGES);
    expect(file, 0, LARGE, 'N');
    assert_ok(fs_sync(volume->fs));
    expect(after_crash("a"), 0, LARGE, 'o');
    assert_ok(fs_sync(volume->fs));
    assert_int_equal(space().live, LARGE); /* recovery has freed the swap */
}

struct racer {
    struct fs_file *file;
    uint64_t counts[SMALL];
    atomic_bool stop;
    bool lost;
};

/* Counts in each of the first pages, and checks that a count is still there before raising it. */
static void *count_in_pages(void *argument)
{
    struct racer *racer = argument;

    for (uint64_t turn = 0; !racer->stop && !racer->lost; turn++) {
        uint64_t page = turn % SMALL;
        uint64_t count;

        racer->lost = fs_read(racer->file, &count, sizeof(count), page * PAGE) != sizeof(count) ||
                      count != racer->counts[page];
        count = ++racer->counts[page];
        racer->lost |= fs_write(racer->file, &count, sizeof(count), page * PAGE, 0) < 0;
        fs_hint(racer->file, VMO_DONT_NEED, page * PAGE, PAGE); /* first in line for eviction */
    }
    return NULL;
}

static void p91_a_write_that_races_with_eviction_survives(void **state)
{
    struct racer racer = {.file = make_file("a", FS_ATOMIC, 0)};
    pthread_t thread;
    uint64_t count;

    (void)state;
    put(racer.file, 0, SMALL, 0);
    assert_ok(pthread_create(&thread, NULL, count_in_pages, &racer));
    for (uint64_t round = 0; round < test_setting("TXN_ROUNDS", 3); round++)
        put(racer.file, SMALL, LARGE, 'N');
    racer.stop = true;
    pthread_join(thread, NULL);
    assert_false(racer.lost);
    assert_true(file_stats().pages_swapped > LARGE);
    assert_ok(fs_fsync(racer.file));

    struct fs_file *file = after_crash("a");
    for (uint64_t page = 0; page < SMALL; page++) {
        assert_int_equal(fs_read(file, &count, sizeof(count), page * PAGE), sizeof(count));
        assert_int_equal(count, racer.counts[page]);
    }
}

static void p94_discard_drops_a_ranges_changes(void **state)
{
    struct fs_file *file = make_file("a", FS_ATOMIC, SMALL);

    (void)state;
    put(file, 0, SMALL + 1, 'N');
    assert_ok(fs_discard(file, 2 * PAGE, 3 * PAGE));
    expect_pages(file, "NNoooNNNN");
    assert_ok(fs_discard(file, 0, UINT64_MAX));
    expect_pages(file, "oooooooo");
    assert_int_equal(fs_discard(make_file("plain", 0, 1), 0, UINT64_MAX), -EINVAL);
}

static void p94_discard_drops_swapped_changes_too(void **state)
{
    struct fs_file *file = make_file("a", FS_ATOMIC, LARGE);

    (void)state;
    put(file, 0, LARGE, 'N');
    assert_ok(fs_discard(file, 0, SMALL * PAGE));
    expect(file, 0, SMALL, 'o');
    assert_ok(fs_fsync(file));
    file = after_crash("a");
    expect(file, 0, SMALL, 'o');
    expect(file, SMALL, LARGE - SMALL, 'N');
}

static void p95_forget_writes_neither_writes_nor_reloads(void **state)
{
    struct fs_file *file = make_file("a", FS_ATOMIC, SMALL);

    (void)state;
    put(file, 0, SMALL, 'N');
    uint64_t flushed = file_stats().pages_flushed;
    uint64_t reads = read_requests();
    assert_ok(fs_forget_writes(file, PAGE - 1, 3 * PAGE + 2)); /* only its whole pages */
    expect_pages(file, "NNNNNNNN");
    assert_int_equal(read_requests(), reads);
    assert_ok(fs_fsync(file));
    assert_int_equal(file_stats().pages_flushed - flushed, SMALL - 3);
    expect_pages(after_crash("a"), "NoooNNNN");
}

static void p96_a_copy_takes_any_byte_range_and_persists(void **state)
{
    static const uint64_t ranges[][3] = {{0, 0, 9000},       {5, 4101, 20000}, {1, 2, 3},
                                         {4097, 777, 12288}, {8192, 4096, 1},  {100, 40000, 9000}};
    static char source[SMALL * PAGE], expected[2 * SMALL * PAGE], found[sizeof(expected)];
    struct fs_file *from = make_file("from", 0, 0);
    struct fs_file *to = make_file("to", 0, 0);
    uint64_t seed = 96;

    (void)state;
    assert_ok(fs_truncate(to, sizeof(expected)));
    for (size_t i = 0; i < ARRAY_COUNT(ranges); i++) {
        random_fill(&seed, source, sizeof(source)); /* dirty each time */
        assert_int_equal(fs_write(from, source, sizeof(source), 0, 0), sizeof(source));
        assert_int_equal(fs_copy(from, ranges[i][0], to, ranges[i][1], ranges[i][2]), ranges[i][2]);
        memcpy(expected + ranges[i][1], source + ranges[i][0], ranges[i][2]);
    }
    assert_ok(fs_fsync(to));
    assert_int_equal(fs_read(after_crash("to"), found, sizeof(found), 0), sizeof(found));
    assert_memory_equal(found, expected, sizeof(found));
}

static void p96_a_copy_shares_pages_until_they_are_written(void **state)
{
    struct fs_file *from = make_file("from", 0, LARGE);
    struct fs_file *to = make_file("to", 0, 0);

    (void)state;
    assert_int_equal(fs_copy(from, 0, to, 0, UINT64_MAX), LARGE * PAGE);
    assert_ok(fs_fsync(to));
    assert_int_equal(space().live, LARGE);
    for (uint64_t page = 0; page < LARGE; page += 2) { /* leaves every segment half dead */
        put(from, page, 1, 'F');
        put(to, page, 1, 'T');
    }
    assert_ok(fs_sync(volume->fs));
    assert_ok(journal_checkpoint(fs_journal(volume->fs)));
    int cleaned = 0;
    while (cleaned < 8 && journal_clean(fs_journal(volume->fs)) == 1)
        cleaned++;
    assert_true(cleaned > 0);

    from = after_crash("from");
    to = open_file("to");
    assert_int_equal(space().live, LARGE + LARGE / 2);
    for (uint64_t page = 0; page < LARGE; page++) {
        expect(from, page, 1, page % 2 ? 'o' : 'F');
        expect(to, page, 1, page % 2 ? 'o' : 'T');
    }
}

static void p97_prefetch_is_advice(void **state)
{
    struct vmo_stats stats = {0};
    uint64_t deadline = clock_now() + 20 * SECOND;

    (void)state;
    make_file("a", 0, LARGE);
    struct fs_file *file = after_crash("a");
    assert_ok(fs_hint(file, VMO_PREFETCH, 0, SMALL * PAGE));
    while (stats.resident_pages < SMALL && clock_now() < deadline && usleep(1000) == 0)
        assert_ok(vmo_query_stats(fs_file_vmo(file), false, &stats));
    uint64_t reads = read_requests();
    expect(file, 0, SMALL, 'o');
    assert_int_equal(read_requests(), reads);

    /* What cannot be followed is ignored: more than the cache holds, or than the file has. */
    assert_ok(fs_hint(file, VMO_PREFETCH, 0, UINT64_MAX));
    assert_ok(fs_hint(file, VMO_PREFETCH, UINT64_MAX - 1, UINT64_MAX));
    expect(file, 0, LARGE, 'o');
    assert_ok(vmo_query_stats(fs_file_vmo(file), false, &stats));
    assert_true(stats.resident_pages <= CACHE_PAGES);
}

static int setup(void **state)
{
    struct fs_options options = {.cache_size = FS_CACHE_MIN, .flush_ms = 600000};

    (void)state;
    volume = test_volume_make(128 * MIB, &options);
    return 0;
}

static int teardown(void **state)
{
    (void)state;
    test_volume_free(volume);
    return 0;
}

#define request_test(function) cmocka_unit_test_setup_teardown(function, setup, teardown)

int main(void)
{
    const struct CMUnitTest tests[] = {
        request_test(p89_sync_makes_the_listed_ranges_durable_and_no_others),
        request_test(p89_a_modified_page_is_never_persisted_unasked),
        request_test(p90_an_evicted_dirty_page_goes_to_swap),
        request_test(p91_a_write_that_races_with_eviction_survives),
        request_test(p94_discard_drops_a_ranges_changes),
        request_test(p94_discard_drops_swapped_changes_too),
        request_test(p95_forget_writes_neither_writes_nor_reloads),
        request_test(p96_a_copy_takes_any_byte_range_and_persists),
        request_test(p96_a_copy_shares_pages_until_they_are_written),
        request_test(p97_prefetch_is_advice),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
