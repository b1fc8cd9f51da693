/*
 * A writer stamps a number on every page of its atomic files, and commits, again and again. After
 * any power cut all their pages hold one number: the last acknowledged, or the one in flight. The
 * size changes with the number, and so must be the right one too.
 *
 * CRASH_STATES is the number of crash states for each case.
 */
#include "tests/crash/rig.h"
#include "tests/support/volume.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>

#define PAGE FS_PAGE_SIZE
#define PAGE_WORDS (PAGE / sizeof(uint64_t))
#define BATCH 32 /* pages in a read or a write */
#define FILES_MAX 2

struct writer {
    unsigned file_count;
    uint64_t pages; /* of each file, at least */
    uint64_t volume_size;
    unsigned tries;
    uint64_t usual_states;

    struct rig *rig;
    uint64_t inos[FILES_MAX];
    struct fs_file *files[FILES_MAX];
    uint64_t acknowledged;
    uint64_t in_flight; /* the same, when no commit is */
};

static uint64_t batch[BATCH][PAGE_WORDS];

static uint64_t pages_at(const struct writer *writer, uint64_t stamp)
{
    return writer->pages + stamp % 3;
}

/* The rest of a page is the checksums' business. */
static void stamp_page(uint64_t *words, uint64_t stamp, uint64_t page)
{
    words[0] = words[PAGE_WORDS - 1] = stamp;
    words[1] = page;
}

/* `stamp` is 0 until the first page says what it is. */
static int verify_pages(const struct writer *writer, struct fs_file *file, uint64_t *stamp,
                        struct error *error)
{
    uint64_t page = 0;
    ssize_t length;

    while ((length = fs_read(file, batch, sizeof(batch), page * PAGE)) > 0) {
        for (uint64_t i = 0; i < divide_up((uint64_t)length, PAGE); i++, page++) {
            *stamp = *stamp ? *stamp : batch[i][0];
            if (batch[i][0] != *stamp || batch[i][PAGE_WORDS - 1] != *stamp || batch[i][1] != page)
                return error_set(error, -EPROTO, "page %" PRIu64 " holds %" PRIu64 ", not %" PRIu64,
                                 page, batch[i][0], *stamp);
        }
    }
    if (length < 0)
        return error_errno(error, (int)length, "read");
    if (page != pages_at(writer, *stamp))
        return error_set(error, -EPROTO, "%" PRIu64 " pages hold %" PRIu64, page, *stamp);
    return 0;
}

static int verify_stamps(void *context, struct fs *fs, struct error *error)
{
    const struct writer *writer = context;
    uint64_t stamp = 0;

    for (unsigned i = 0; i < writer->file_count; i++) {
        struct fs_file *file;
        int rc = fs_file_open(fs, writer->inos[i], O_RDONLY, 0, &file);

        if (rc < 0)
            return error_errno(error, rc, "open");
        rc = verify_pages(writer, file, &stamp, error);
        fs_file_close(file);
        if (rc < 0)
            return error_wrap(error, rc, "file %u", i);
    }
    if (stamp != writer->acknowledged && stamp != writer->in_flight)
        return error_set(error, -EPROTO, "the pages hold %" PRIu64, stamp);
    return 0;
}

static void require(const struct writer *writer, int rc)
{
    if (rc < 0)
        fail_msg("with %" PRIu64 " acknowledged: %s", writer->acknowledged,
                 writer->rig->error.text);
}

/* Everything that makes other files durable, and must not commit these. */
static void disturb(struct writer *writer)
{
    struct rig *rig = writer->rig;
    uint64_t choice = random_below(&rig->random, 3);

    assert_ok(fs_setattr(rig->fs, writer->inos[0], FS_SET_MODE, &(struct stat){.st_mode = 0600}));
    assert_ok(fs_sync(rig->fs));
    if (choice == 0)
        assert_ok(journal_checkpoint(fs_journal(rig->fs)));
    else if (choice == 1)
        assert_true(journal_clean(fs_journal(rig->fs)) >= 0);
}

static void stamp_file(struct writer *writer, struct fs_file *file, uint64_t stamp)
{
    uint64_t pages = pages_at(writer, stamp);

    assert_ok(fs_truncate(file, pages * PAGE));
    for (uint64_t page = 0; page < pages; page += BATCH) {
        uint64_t count = min_u64(BATCH, pages - page);

        for (uint64_t i = 0; i < count; i++)
            stamp_page(batch[i], stamp, page + i);
        assert_int_equal(fs_write(file, batch, count * PAGE, page * PAGE, 0), count * PAGE);
        if (random_one_in(&writer->rig->random, 1 + pages / BATCH))
            disturb(writer);
    }
}

static void commit_stamp(struct writer *writer)
{
    struct rig *rig = writer->rig;
    struct fs_span spans[FILES_MAX];
    uint64_t stamp = writer->acknowledged + 1;

    for (unsigned i = 0; i < writer->file_count; i++) {
        stamp_file(writer, writer->files[i], stamp);
        spans[i] = (struct fs_span){writer->files[i], 0, FS_SIZE_MAX};
    }
    require(writer, rig_explore(rig));
    writer->in_flight = stamp;
    assert_ok(writer->file_count == 1 ? fs_fsync(writer->files[0])
                                      : fs_sync_spans(spans, writer->file_count));
    require(writer, rig_explore(rig));
    writer->acknowledged = stamp;
    require(writer, rig_explore_now(rig));
}

static void create_files(struct writer *writer)
{
    struct fs *fs = writer->rig->fs;

    for (unsigned i = 0; i < writer->file_count; i++) {
        writer->inos[i] = test_create(fs, FS_ROOT_INO, i ? "second" : "first", S_IFREG | 0644);
        assert_ok(fs_set_flags(fs, writer->inos[i], FS_ATOMIC));
        assert_ok(fs_file_open(fs, writer->inos[i], O_RDWR, 0, &writer->files[i]));
    }
}

static void stamps_survive(void **state)
{
    struct writer *writer = *state;
    struct rig *rig = writer->rig = rig_create(writer->volume_size);
    struct fs_stats stats;

    rig->verify = verify_stamps;
    rig->context = writer;
    rig->random = test_setting("CRASH_SEED", 1);
    rig->settles = true;
    rig->tries = 0;
    require(writer, rig_mount(rig));
    create_files(writer);
    commit_stamp(writer);
    rig->tries = (unsigned)test_setting("CRASH_TRIES", writer->tries);
    while (rig->states < test_setting("CRASH_STATES", writer->usual_states))
        commit_stamp(writer);
    fs_get_stats(rig->fs, &stats);
    print_message("%" PRIu64 " commits, %" PRIu64 " crash states, %" PRIu64 " pages swapped\n",
                  writer->acknowledged, rig->states, stats.pages_swapped);
    assert_true(stats.pages_swapped > 0 || writer->pages * PAGE < rig->options.cache_size);
    require(writer, rig_unmount(rig));
    require(writer, rig_audit(rig));
}

static int destroy_rig(void **state)
{
    const struct writer *writer = *state;

    rig_destroy(writer->rig);
    return 0;
}

int main(void)
{
    struct writer one = {
        .file_count = 1, .pages = 40, .volume_size = 16 * MIB, .tries = 4, .usual_states = 170};
    struct writer two = {
        .file_count = 2, .pages = 40, .volume_size = 16 * MIB, .tries = 4, .usual_states = 170};
    struct writer large = {.file_count = 1,
                           .pages = 4 * FS_CACHE_MIN / PAGE,
                           .volume_size = 64 * MIB,
                           .tries = 2,
                           .usual_states = 8};
    const struct CMUnitTest tests[] = {
        {"one_file", stamps_survive, NULL, destroy_rig, &one},
        {"two_files_in_one_commit", stamps_survive, NULL, destroy_rig, &two},
        {"a_file_four_times_the_cache", stamps_survive, NULL, destroy_rig, &large},
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
