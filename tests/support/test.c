#include "tests/support/test.h"

#include "util/bytes.h"
#include "util/macros.h"

#include <ftw.h>
#include <limits.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static char temp_root[PATH_MAX];
static pid_t temp_owner; /* a forked child must leave the directory alone */

uint64_t test_setting(const char *name, uint64_t fallback)
{
    const char *text = getenv(name);

    return text && *text ? strtoull(text, NULL, 0) : fallback;
}

/* SplitMix64. */
uint64_t random_next(uint64_t *state)
{
    uint64_t value = *state += UINT64_C(0x9e3779b97f4a7c15);

    value = (value ^ (value >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ (value >> 27)) * UINT64_C(0x94d049bb133111eb);
    return value ^ (value >> 31);
}

uint64_t random_below(uint64_t *state, uint64_t bound)
{
    return random_next(state) % bound;
}

void random_fill(uint64_t *state, void *buffer, size_t length)
{
    for (size_t done = 0; done < length; done += sizeof(uint64_t)) {
        uint8_t word[sizeof(uint64_t)];

        put_le64(word, random_next(state));
        memcpy((char *)buffer + done, word, min_u64(sizeof(word), length - done));
    }
}

static int remove_one(const char *path, const struct stat *attr, int type, struct FTW *position)
{
    (void)attr;
    (void)type;
    (void)position;
    return remove(path);
}

static int remove_tree(const char *path)
{
    return nftw(path, remove_one, 16, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
}

static void remove_root(void)
{
    if (getpid() == temp_owner)
        remove_tree(temp_root);
}

static void make_root(void)
{
    const char *parent = getenv("TMPDIR");

    snprintf(temp_root, sizeof(temp_root), "%s/pagerfs-test-XXXXXX", parent ? parent : "/tmp");
    assert_non_null(mkdtemp(temp_root));
    temp_owner = getpid();
    assert_ok(atexit(remove_root));
}

char *temp_dir_make(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    char *path;

    pthread_once(&once, make_root);
    assert_true(asprintf(&path, "%s/XXXXXX", temp_root) > 0);
    assert_non_null(mkdtemp(path));
    return path;
}

void temp_dir_remove(char *path)
{
    assert_ok(remove_tree(path));
    free(path);
}
