/* A temporary filesystem for a cmocka test. Any error in these fails the test. */
#ifndef TESTS_SUPPORT_VOLUME_H
#define TESTS_SUPPORT_VOLUME_H

#include "fs/fs.h"
#include "tests/support/test.h"

struct test_volume {
    char *path;
    struct fs_options options; /* for the next open */
    struct fs *fs;             /* NULL while it is closed */
};

/* Formats and opens. `options` may be NULL. */
struct test_volume *test_volume_make(uint64_t size, const struct fs_options *options);
struct test_volume *test_volume_make_format(uint64_t size, unsigned format,
                                            const struct fs_options *options);
void test_volume_free(struct test_volume *volume);

void test_volume_open(struct test_volume *volume);
void test_volume_close(struct test_volume *volume);
void test_volume_reopen(struct test_volume *volume);
void test_volume_crash(struct test_volume *volume); /* abandons it, and opens it again */

/* Makes an inode of any type but a symlink, owned by root, and returns its number. */
uint64_t test_create(struct fs *fs, uint64_t dir, const char *name, mode_t mode);

/* Looks up the root of a snapshot as a program would. This one returns its error. */
int test_find_snapshot(struct fs *fs, const char *name, uint64_t *root);

/* A fixture whose state is a struct test_volume of 64 MiB with the default options. */
int test_volume_setup(void **state);
int test_volume_teardown(void **state);

#define volume_test(function)                                                                      \
    cmocka_unit_test_setup_teardown(function, test_volume_setup, test_volume_teardown)

#endif
