/*
 * Random transactions on two atomic files that together exceed the cache, against a model that
 * keeps each file twice: as committed, and as pending. TEST_SEED and TXN_STEPS vary it.
 */
#include "tests/support/volume.h"
#include "util/macros.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define PAGE FS_PAGE_SIZE
#define FILES 2
#define SIZE_LIMIT (3 * MIB)
#define SPANS_MAX 4

struct image {
    uint64_t size;
    uint8_t bytes[SIZE_LIMIT]; /* zeros past the size */
};

static struct file {
    uint64_t ino;
    struct fs_file *open;
    struct image committed;
    struct image pending;
    uint64_t cut; /* the least size since the last commit */
} files[FILES];

struct range {
    uint64_t start;
    uint64_t end;
};

static struct test_volume *volume;
static uint64_t seed;
static uint8_t buffer[SIZE_LIMIT];

/* Often at or beside the edge of a page. */
static uint64_t pick_offset(uint64_t bound)
{
    uint64_t offset = random_below(&seed, bound);

    if (random_below(&seed, 2))
        offset = align_down(offset, PAGE) + random_below(&seed, 4) / 3;
    return min_u64(offset, bound - 1);
}

/* Never empty; often long, so that the cache overflows. */
static struct range pick_range(void)
{
    static const uint64_t scales[] = {PAGE, 40 * PAGE, SIZE_LIMIT, SIZE_LIMIT};
    uint64_t start = pick_offset(random_below(&seed, 2) ? SIZE_LIMIT : SIZE_LIMIT / 8);
    uint64_t length = pick_offset(scales[random_below(&seed, ARRAY_COUNT(scales))]);

    return (struct range){start, min_u64(start + max_u64(length, 1), SIZE_LIMIT)};
}

static void resize(struct image *image, uint64_t size)
{
    if (size < image->size)
        memset(image->bytes + size, 0, image->size - size);
    image->size = size;
}

static void place(struct image *image, uint64_t offset, const uint8_t *bytes, uint64_t length)
{
    memcpy(image->bytes + offset, bytes, length);
    if (length > 0)
        image->size = max_u64(image->size, offset + length);
}

/* Copies the pages that a range touches, as far as `limit`. */
static void copy_pages(struct image *to, const struct image *from, struct range range,
                       uint64_t limit)
{
    uint64_t start = align_down(range.start, PAGE);
    uint64_t end = min_u64(align_up(range.end, PAGE), limit);

    if (start < end)
        memcpy(to->bytes + start, from->bytes + start, end - start);
}

static void roll_back(struct file *file)
{
    file->pending = file->committed;
    file->cut = UINT64_MAX;
}

static void open_file(struct file *file)
{
    assert_ok(fs_file_open(volume->fs, file->ino, O_RDWR, getpid(), &file->open));
    roll_back(file);
}

static void do_check(struct file *file)
{
    struct stat attr;

    assert_ok(fs_getattr(volume->fs, file->ino, &attr));
    assert_int_equal(attr.st_size, file->pending.size);
    assert_int_equal(fs_read(file->open, buffer, SIZE_LIMIT, 0), file->pending.size);
    if (memcmp(buffer, file->pending.bytes, file->pending.size) == 0)
        return;
    uint64_t offset = 0;
    while (buffer[offset] == file->pending.bytes[offset])
        offset++;
    fail_msg("byte %" PRIu64 " is %d, not %d", offset, buffer[offset], file->pending.bytes[offset]);
}

static void do_write(struct file *file)
{
    struct range range = pick_range();
    uint64_t length = range.end - range.start;

    random_fill(&seed, buffer, length);
    assert_int_equal(fs_write(file->open, buffer, length, range.start, 0), length);
    place(&file->pending, range.start, buffer, length);
}

static void do_truncate(struct file *file)
{
    uint64_t size = pick_offset(SIZE_LIMIT);

    assert_ok(fs_truncate(file->open, size));
    if (size <= file->pending.size)
        file->cut = min_u64(file->cut, size);
    resize(&file->pending, size);
}

static void do_fallocate(struct file *file)
{
    static const int modes[] = {FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, FALLOC_FL_ZERO_RANGE,
                                0};
    int mode = modes[random_below(&seed, ARRAY_COUNT(modes))];
    struct range range = pick_range();

    assert_ok(fs_fallocate(file->open, mode, range.start, range.end - range.start));
    if (mode != 0)
        memset(file->pending.bytes + range.start, 0, range.end - range.start);
    if (!(mode & FALLOC_FL_KEEP_SIZE))
        file->pending.size = max_u64(file->pending.size, range.end);
}

static void do_copy(struct file *file)
{
    struct file *from = &files[(file - files + 1) % FILES];
    struct range range = pick_range();
    uint64_t offset = random_below(&seed, 2) ? range.start : pick_offset(SIZE_LIMIT);
    uint64_t rest = from->pending.size - min_u64(offset, from->pending.size);
    uint64_t length = min_u64(range.end - range.start, rest);

    assert_int_equal(fs_copy(from->open, offset, file->open, range.start, range.end - range.start),
                     length);
    place(&file->pending, range.start, from->pending.bytes + offset, length);
}

static void do_commit(struct file *file)
{
    assert_ok(fs_fsync(file->open));
    file->committed = file->pending;
    file->cut = UINT64_MAX;
}

static void do_commit_ranges(struct file *file)
{
    struct fs_span spans[SPANS_MAX];
    size_t count = 1 + random_below(&seed, SPANS_MAX);

    for (size_t i = 0; i < count; i++, file = &files[random_below(&seed, FILES)]) {
        struct range range = pick_range();

        spans[i] = (struct fs_span){file->open, range.start, range.end - range.start};
        resize(&file->committed, min_u64(file->cut, file->committed.size));
        resize(&file->committed, file->pending.size);
        copy_pages(&file->committed, &file->pending, range, file->pending.size);
        file->cut = UINT64_MAX;
    }
    assert_ok(fs_sync_spans(spans, count));
}

static void do_discard(struct file *file)
{
    assert_ok(fs_discard(file->open, 0, UINT64_MAX));
    roll_back(file);
}

/* What a pending truncation has cut off stays cut off. */
static void do_discard_range(struct file *file)
{
    static const struct image zeros;
    struct range range = pick_range();

    assert_ok(fs_discard(file->open, range.start, range.end - range.start));
    copy_pages(&file->pending, &zeros, range, file->pending.size);
    copy_pages(&file->pending, &file->committed, range, min_u64(file->cut, file->pending.size));
}

static void do_close(struct file *file)
{
    fs_file_close(file->open);
    open_file(file);
}

static void do_sync_volume(struct file *file)
{
    (void)file;
    assert_ok(fs_sync(volume->fs));
}

static void do_crash(struct file *file)
{
    (void)file;
    test_volume_crash(volume);
    for (int i = 0; i < FILES; i++) {
        open_file(&files[i]);
        do_check(&files[i]);
    }
}

static const struct step {
    const char *name;
    void (*run)(struct file *file);
    unsigned weight; /* of 100 */
} steps[] = {
    {"write", do_write, 38},        {"truncate", do_truncate, 8},
    {"fallocate", do_fallocate, 8}, {"copy", do_copy, 6},
    {"commit", do_commit, 5},       {"commit ranges", do_commit_ranges, 6},
    {"discard", do_discard, 3},     {"discard range", do_discard_range, 8},
    {"close", do_close, 2},         {"sync volume", do_sync_volume, 2},
    {"crash", do_crash, 2},         {"check", do_check, 12},
};

static void take_step(bool verbose)
{
    uint64_t roll = random_below(&seed, 100);
    uint64_t index = random_below(&seed, FILES);
    const struct step *step = steps;

    for (; roll >= step->weight; step++)
        roll -= step->weight;
    if (verbose)
        fprintf(stderr, "%s, file %" PRIu64 "\n", step->name, index);
    step->run(&files[index]);
}

static void expect_no_space_left_in_use(void)
{
    struct journal_space space;

    for (int i = 0; i < FILES; i++) {
        assert_ok(fs_truncate(files[i].open, 0));
        assert_ok(fs_fsync(files[i].open));
    }
    assert_ok(fs_sync(volume->fs));
    journal_get_space(fs_journal(volume->fs), &space);
    assert_int_equal(space.live, 0);
    assert_int_equal(space.held, 0);
}

static void random_transactions_match_the_model(void **state)
{
    struct fs_options options = {.cache_size = FS_CACHE_MIN, .flush_ms = 20};

    (void)state;
    seed = test_setting("TEST_SEED", 1);
    options.no_pool = seed % 4 == 0;
    options.compress = seed % 5 == 0;
    volume = test_volume_make(64 * MIB, &options);
    for (int i = 0; i < FILES; i++) {
        files[i].ino = test_create(volume->fs, FS_ROOT_INO, i ? "b" : "a", S_IFREG | 0644);
        assert_ok(fs_set_flags(volume->fs, files[i].ino, FS_ATOMIC));
        open_file(&files[i]);
    }
    for (uint64_t left = test_setting("TXN_STEPS", 500); left > 0; left--)
        take_step(test_setting("TXN_VERBOSE", 0));
    do_crash(NULL);
    expect_no_space_left_in_use();
    test_volume_free(volume);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(random_transactions_match_the_model)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
