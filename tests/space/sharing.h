/* Filling a small volume that has a snapshot, named "s". Any error in these fails the test. */
#ifndef TESTS_SPACE_SHARING_H
#define TESTS_SPACE_SHARING_H

#include "fs/snapshot/snapshot.h"
#include "tests/support/volume.h"
#include "util/macros.h"

#include <fcntl.h>

#define PAGE FS_PAGE_SIZE
#define RUN (32 * PAGE)

int set_up(void **state);
struct journal_space space_of(struct fs *fs);

/* What is stored may borrow from the standing pool, and take nothing of the cleaner's. */
int tear_down(void **state);

struct fs *fs_in(void **state);
struct fs_file *new_file(struct fs *fs, const char *name);
int remove_file(struct fs *fs, const char *name);

/* Writes until `size` or ENOSPC, and returns how far it got. All of that must then sync. */
uint64_t pour(struct fs_file *file, uint64_t size, uint8_t byte);

void fill_with(struct fs_file *ballast);
void assert_holds(struct fs_file *file, uint64_t from, uint64_t end, uint8_t byte);
void assert_snapshot_holds(struct fs *fs, const char *name, uint64_t size, uint8_t byte);
void take(struct fs *fs);
void drop(struct fs *fs);
int set_up_for_lasting(void **state);

#define space_test(function) cmocka_unit_test_setup_teardown(function, set_up, tear_down)
#define lasting_test(function)                                                                     \
    cmocka_unit_test_setup_teardown(function, set_up_for_lasting, tear_down)

#endif
