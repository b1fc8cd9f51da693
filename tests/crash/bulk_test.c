/*
 * Changes too large for one step: records that span frames, checkpoints that take several LMDB
 * transactions, and truncations and deletions that recovery must finish.
 *
 * CRASH_TRIES is the number of crash states for each moment, and CRASH_ONE_IN samples the moments.
 */
#include "tests/crash/rig.h"
#include "tests/support/volume.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define PAGE FS_PAGE_SIZE
#define VALUE_SIZE 60000
#define ATTRIBUTES 120 /* enough to outgrow the overlay */
#define SCATTERED_PAGES 2000
#define KEPT_SIZE (10 * PAGE + 100)

/* Steps are numbered from 1, and a crash must leave what one of these two, or one between, did. */
struct progress {
    struct rig *rig;
    unsigned acknowledged;
    unsigned begun;
};

static uint8_t expected[VALUE_SIZE];
static uint8_t found[VALUE_SIZE];

static void make_expected(uint64_t seed, size_t length)
{
    random_fill(&seed, expected, length);
}

static void require(const struct progress *progress, int rc)
{
    if (rc < 0)
        fail_msg("at step %u: %s", progress->begun, progress->rig->error.text);
}

static void sync_and_explore(struct progress *progress)
{
    assert_ok(fs_sync(progress->rig->fs));
    require(progress, rig_explore(progress->rig));
    progress->acknowledged = progress->begun;
    require(progress, rig_explore_now(progress->rig));
}

static int judge_step(const struct progress *progress, unsigned step, struct error *error)
{
    if (step < progress->acknowledged || step > progress->begun)
        return error_set(error, -EPROTO, "the volume is as step %u left it", step);
    return 0;
}

/* ---- Step N gives attribute N to the root, and step ATTRIBUTES + N takes it away ---- */

static const char *attribute_name(unsigned number)
{
    static char name[32];

    snprintf(name, sizeof(name), "user.%u", number);
    return name;
}

static int verify_attributes(void *context, struct fs *fs, struct error *error)
{
    unsigned first = 0;
    unsigned last = 0;

    for (unsigned number = 1; number <= ATTRIBUTES; number++) {
        ssize_t length = fs_getxattr(fs, FS_ROOT_INO, attribute_name(number), found, VALUE_SIZE);

        if (length == -ENODATA)
            continue;
        make_expected(number, VALUE_SIZE);
        if (length != VALUE_SIZE || memcmp(found, expected, VALUE_SIZE) != 0)
            return error_set(error, -EPROTO, "attribute %u is wrong", number);
        if (last && last != number - 1)
            return error_set(error, -EPROTO, "attribute %u is missing", last + 1);
        first = first ? first : number;
        last = number;
    }
    if (first > 1 && last < ATTRIBUTES)
        return error_set(error, -EPROTO, "attributes are missing at both ends");
    return judge_step(context, first > 1 ? ATTRIBUTES + first - 1 : last, error);
}

static void long_records_and_checkpoints_keep_their_order(void **state)
{
    struct progress *progress = *state;
    struct rig *rig = progress->rig;

    rig->verify = verify_attributes;
    rig->one_in = (unsigned)test_setting("CRASH_ONE_IN", 16);
    while (progress->begun < 2 * ATTRIBUTES - 1) {
        unsigned number = progress->begun++ % ATTRIBUTES + 1;
        const char *name = attribute_name(number);

        make_expected(number, VALUE_SIZE);
        assert_ok(progress->begun <= ATTRIBUTES
                      ? fs_setxattr(rig->fs, FS_ROOT_INO, name, expected, VALUE_SIZE, 0)
                      : fs_removexattr(rig->fs, FS_ROOT_INO, name));
        require(progress, rig_explore(rig));
        if (progress->begun % 50 == 0)
            sync_and_explore(progress);
    }
    require(progress, rig_unmount(rig));
    require(progress, rig_explore_now(rig));
}

/* ---- A file of many extents is written, truncated and deleted ---- */

enum {
    WRITTEN = 1,
    TRUNCATED,
    DELETED
};

static int verify_scattered_pages(struct fs_file *file, uint64_t size, struct error *error)
{
    for (uint64_t page = 0; page * PAGE < size; page++) {
        size_t length = min_u64(PAGE, size - page * PAGE);

        memset(expected, 0, PAGE);
        make_expected(page, page % 2 ? length : 0);
        if (fs_read(file, found, PAGE, page * PAGE) != (ssize_t)length ||
            memcmp(found, expected, length) != 0)
            return error_set(error, -EPROTO, "page %" PRIu64 " is wrong", page);
    }
    return 0;
}

static int verify_scattered(void *context, struct fs *fs, struct error *error)
{
    struct fs_file *file;
    struct stat attr;
    int rc = fs_lookup(fs, FS_ROOT_INO, "file", &attr);

    if (rc == -ENOENT)
        return judge_step(context, DELETED, error);
    if (rc < 0 || (rc = fs_file_open(fs, attr.st_ino, O_RDONLY, 0, &file)) < 0)
        return error_errno(error, rc, "open");
    uint64_t size = (uint64_t)attr.st_size;
    rc = verify_scattered_pages(file, size, error);
    fs_file_close(file);
    if (rc == 0 && size != KEPT_SIZE && size != SCATTERED_PAGES * PAGE)
        rc = error_set(error, -EPROTO, "the size is %" PRIu64, size);
    if (rc == 0 && size == KEPT_SIZE && (uint64_t)attr.st_blocks * 512 > KEPT_SIZE)
        rc = error_set(error, -EPROTO, "the truncation was not finished");
    return rc < 0 ? rc : judge_step(context, size == KEPT_SIZE ? TRUNCATED : WRITTEN, error);
}

static struct fs_file *write_scattered(struct progress *progress)
{
    struct fs *fs = progress->rig->fs;
    struct fs_file *file;

    assert_ok(fs_file_open(fs, test_create(fs, FS_ROOT_INO, "file", S_IFREG), O_RDWR, 0, &file));
    for (uint64_t page = 1; page < SCATTERED_PAGES; page += 2) {
        make_expected(page, PAGE);
        assert_int_equal(fs_write(file, expected, PAGE, page * PAGE, 0), PAGE);
    }
    assert_ok(fs_sync(fs));
    rig_skip(progress->rig);
    progress->acknowledged = progress->begun = WRITTEN;
    progress->rig->verify = verify_scattered;

    /* These nearly fill a record, which therefore ends in the middle of what comes next. */
    for (unsigned number = 0; number < 4; number++)
        assert_ok(fs_setxattr(fs, FS_ROOT_INO, attribute_name(number), expected, VALUE_SIZE, 0));
    progress->rig->tries *= 8;
    return file;
}

static void recovery_finishes_a_truncation(void **state)
{
    struct progress *progress = *state;
    struct fs_file *file = write_scattered(progress);

    progress->begun = TRUNCATED;
    assert_ok(fs_truncate(file, KEPT_SIZE));
    sync_and_explore(progress);
}

static void recovery_finishes_a_deletion(void **state)
{
    struct progress *progress = *state;
    struct fs_file *file = write_scattered(progress);
    uint64_t ino = fs_file_ino(file);

    progress->begun = DELETED;
    fs_file_close(file);
    assert_ok(fs_unlink(progress->rig->fs, FS_ROOT_INO, "file"));
    fs_forget(progress->rig->fs, ino);
    sync_and_explore(progress);
}

static int setup(void **state)
{
    struct progress *progress = *state = must_have(calloc(1, sizeof(*progress)));
    struct rig *rig = progress->rig = rig_create(28 * MIB);

    rig->context = progress;
    rig->random = test_setting("CRASH_SEED", 1);
    rig->tries = (unsigned)test_setting("CRASH_TRIES", 1);
    rig->settles = true;
    require(progress, rig_mount(rig));
    return 0;
}

static int teardown(void **state)
{
    struct progress *progress = *state;

    print_message("%" PRIu64 " crash states\n", progress->rig->states);
    rig_destroy(progress->rig);
    free(progress);
    return 0;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(long_records_and_checkpoints_keep_their_order, setup,
                                        teardown),
        cmocka_unit_test_setup_teardown(recovery_finishes_a_truncation, setup, teardown),
        cmocka_unit_test_setup_teardown(recovery_finishes_a_deletion, setup, teardown),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
