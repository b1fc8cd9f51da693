#include "tests/support/volume.h"

#include "util/macros.h"

#include <stdlib.h>

struct test_volume *test_volume_make(uint64_t size, const struct fs_options *options)
{
    return test_volume_make_format(size, 0, options);
}

struct test_volume *test_volume_make_format(uint64_t size, unsigned format,
                                            const struct fs_options *options)
{
    struct test_volume *volume = calloc(1, sizeof(*volume));
    struct journal_layout layout = {.size = size, .format = format};
    struct error error;

    assert_non_null(volume);
    volume->path = temp_dir_make();
    if (options)
        volume->options = *options;
    if (fs_format(volume->path, &layout, &error))
        fail_msg("%s", error.text);
    test_volume_open(volume);
    return volume;
}

void test_volume_free(struct test_volume *volume)
{
    if (volume->fs)
        test_volume_close(volume);
    temp_dir_remove(volume->path);
    free(volume);
}

void test_volume_open(struct test_volume *volume)
{
    struct error error;

    if (fs_open(volume->path, &volume->options, &volume->fs, &error))
        fail_msg("%s", error.text);
}

void test_volume_close(struct test_volume *volume)
{
    int rc = fs_close(volume->fs);

    volume->fs = NULL;
    assert_ok(rc);
}

void test_volume_reopen(struct test_volume *volume)
{
    test_volume_close(volume);
    test_volume_open(volume);
}

void test_volume_crash(struct test_volume *volume)
{
    fs_abandon(volume->fs);
    volume->fs = NULL;
    test_volume_open(volume);
}

uint64_t test_create(struct fs *fs, uint64_t dir, const char *name, mode_t mode)
{
    struct fs_new_inode spec = {.mode = mode};
    struct stat attr;

    assert_ok(fs_create(fs, dir, name, &spec, &attr));
    return attr.st_ino;
}

int test_find_snapshot(struct fs *fs, const char *name, uint64_t *root)
{
    const char *const path[] = {".pagerfs", "snapshots", name};
    struct stat attr = {.st_ino = FS_ROOT_INO};
    int rc = 0;

    for (size_t i = 0; i < ARRAY_COUNT(path) && rc == 0; i++)
        rc = fs_lookup(fs, attr.st_ino, path[i], &attr);
    *root = attr.st_ino;
    return rc;
}

int test_volume_setup(void **state)
{
    *state = test_volume_make(64 * MIB, NULL);
    return 0;
}

int test_volume_teardown(void **state)
{
    test_volume_free(*state);
    return 0;
}
