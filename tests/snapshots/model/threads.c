/*
 * Writers, readers of snapshots, a sender, and a thread that takes and deletes snapshots, at once.
 *
 * Each writer stamps a rising number on every page of its file, in a transaction, and a mover
 * renames one token about. So each snapshot has one token, and in each file one number: no lower
 * than what was committed before it was asked for, and no higher than was tried when it was done.
 */
#include "fs/check/check.h"
#include "fs/snapshot/snapshot.h"
#include "fs/transfer/transfer.h"
#include "tests/support/leaks.h"
#include "tests/support/volume.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
#include <unistd.h>

#define PAGE FS_PAGE_SIZE
#define WRITERS 2
#define READERS 2
#define PAGES_MAX 9
#define KEPT 4 /* snapshots */
#define ABANDONED UINT64_MAX
#define SCATTERED_SIZE (600 * PAGE) /* with a hole after each page */
#define NAME_SIZE 24

struct bounds {
    uint64_t least[WRITERS];
    uint64_t most[WRITERS];
    atomic_bool is_going;
};

static struct {
    struct fs *fs;
    struct fs *mirror;
    uint64_t files[WRITERS];
    uint64_t directories[2];
    struct bounds *bounds; /* of each snapshot, by number */
    _Atomic uint64_t tried[WRITERS];
    _Atomic uint64_t committed[WRITERS];
    _Atomic uint64_t taken;
    _Atomic uint64_t beats; /* one before each snapshot is taken or deleted */
    _Atomic uint64_t reads;
    _Atomic uint64_t lost_reads; /* to a delete */
    _Atomic uint64_t sends;
    uint64_t returns; /* from the mirror */
    atomic_bool wants_drop;
    atomic_bool is_over;
} shared;

/* cmocka cannot fail a test from another thread. */
#define REQUIRE(condition) ((condition) ? (void)0 : give_up(#condition, __LINE__))

static void give_up(const char *condition, int line)
{
    fprintf(stderr, "line %d: not %s\n", line, condition);
    abort();
}

static const char *name_of(uint64_t number, char name[NAME_SIZE])
{
    snprintf(name, NAME_SIZE, "%" PRIu64, number);
    return name;
}

/* Holds a thread to a few rounds for each beat, or a slow machine would never get to the end. */
static bool goes_on(uint64_t rounds_done, unsigned per_beat)
{
    while (!shared.is_over && rounds_done >= per_beat * (shared.beats + 1))
        usleep(500);
    return !shared.is_over;
}

/* ---- Writing ---- */

static uint64_t size_at(uint64_t stamp)
{
    return (PAGES_MAX - stamp % 3) * PAGE;
}

static void stamp_file(struct fs_file *file, uint64_t stamp)
{
    uint64_t words[PAGE / sizeof(uint64_t)];

    for (size_t i = 0; i < ARRAY_COUNT(words); i++)
        words[i] = stamp;
    REQUIRE(fs_begin(file, 0, NULL, NULL) == 0);
    REQUIRE(fs_truncate(file, size_at(stamp)) == 0);
    for (uint64_t offset = 0; offset < size_at(stamp); offset += PAGE)
        REQUIRE(fs_write(file, words, PAGE, offset, 0) == PAGE);
}

static void *write_stamps(void *argument)
{
    size_t writer = (uintptr_t)argument;
    struct fs_file *file;

    REQUIRE(fs_file_open(shared.fs, shared.files[writer], O_RDWR, 0, &file) == 0);
    for (uint64_t stamp = 1; goes_on(stamp - 1, 2); stamp++) {
        stamp_file(file, stamp);
        shared.tried[writer] = stamp;
        REQUIRE(fs_fsync(file) == 0);
        shared.committed[writer] = stamp;
        stamp_file(file, ABANDONED);
        REQUIRE(fs_abort(file) == 0);
    }
    fs_file_close(file);
    return NULL;
}

static struct fs_file *make_file(const char *name)
{
    struct fs_new_inode spec = {.mode = S_IFREG | 0644};
    struct fs_file *file;
    struct stat attr;

    REQUIRE(fs_create(shared.fs, FS_ROOT_INO, name, &spec, &attr) == 0);
    REQUIRE(fs_file_open(shared.fs, attr.st_ino, O_RDWR, 0, &file) == 0);
    return file;
}

/* So that snapshots meet truncations and deletions between two of their steps. */
static void make_and_drop(struct fs_file *scattered, bool truncates)
{
    struct fs_file *file = make_file("brief");
    uint64_t ino = fs_file_ino(file);

    REQUIRE(fs_copy(scattered, 0, file, 0, SCATTERED_SIZE) == SCATTERED_SIZE);
    REQUIRE(fs_fsync(file) == 0); /* or the snapshot's flush would wait for the truncation */
    /* Each snapshot is asked for just as one begins. */
    while (!shared.is_over && !atomic_exchange(&shared.wants_drop, false))
        usleep(100);
    REQUIRE(!truncates || fs_truncate(file, 0) == 0);
    REQUIRE(fs_unlink(shared.fs, FS_ROOT_INO, "brief") == 0);
    fs_file_close(file);
    fs_forget(shared.fs, ino);
}

static void *move_token(void *)
{
    struct fs_file *scattered = make_file(NULL);

    for (uint64_t end = SCATTERED_SIZE; end > 0; end -= 2 * PAGE)
        REQUIRE(fs_write(scattered, "x", 1, end - 1, 0) == 1);
    for (uint64_t round = 0; !shared.is_over; round++) {
        bool at = round % 2;

        REQUIRE(fs_rename(shared.fs, shared.directories[at], "token", shared.directories[!at],
                          "token", 0) == 0);
        make_and_drop(scattered, round % 3 > 0);
    }
    fs_file_close(scattered);
    return NULL;
}

/* ---- Reading. Each returns an error of the filesystem's, and gives up on a wrong answer. ---- */

static int read_stamps(struct fs *fs, uint64_t ino, uint64_t least, uint64_t most)
{
    uint64_t words[PAGES_MAX * PAGE / sizeof(uint64_t)];
    struct fs_file *file;
    uint64_t size = 0;
    ssize_t length = fs_file_open(fs, ino, O_RDONLY, 0, &file);

    if (length < 0)
        return (int)length;
    while ((length = fs_read(file, (char *)words + size, sizeof(words) - size, size)) > 0)
        size += (uint64_t)length;
    fs_file_close(file);
    if (length < 0)
        return (int)length;
    REQUIRE(size > 0 && size == size_at(words[0]));
    REQUIRE(memcmp(words, words + 1, size - sizeof(*words)) == 0);
    REQUIRE(least <= words[0] && words[0] <= most);
    return 0;
}

static int count_token(void *count, const struct fs_entry *entry)
{
    *(unsigned *)count += strcmp(entry->name, "token") == 0;
    return 0;
}

static int read_snapshot(struct fs *fs, uint64_t number)
{
    const struct bounds *bounds = &shared.bounds[number];
    char name[NAME_SIZE];
    unsigned tokens = 0;
    struct stat attr;
    uint64_t root;
    int rc = test_find_snapshot(fs, name_of(number, name), &root);

    for (size_t i = 0; i < WRITERS && rc == 0; i++)
        rc = read_stamps(fs, ino_beside(root, shared.files[i]), bounds->least[i], bounds->most[i]);
    for (size_t i = 0; i < ARRAY_COUNT(shared.directories) && rc == 0; i++)
        rc = fs_readdir(fs, ino_beside(root, shared.directories[i]), 0, count_token, &tokens);
    REQUIRE(rc < 0 || tokens == 1);
    if (rc == 0 && fs_lookup(fs, root, "brief", &attr) == 0)
        REQUIRE(attr.st_size > 0 || attr.st_blocks == 0);
    return rc;
}

static void *read_snapshots(void *argument)
{
    uint64_t random = (uintptr_t)argument;

    for (uint64_t round = 0; goes_on(round, 4); round++) {
        uint64_t taken = shared.taken;
        uint64_t number = taken - 1 - random_below(&random, min_u64(taken, KEPT + 1));
        int rc = read_snapshot(shared.fs, number);

        REQUIRE(rc == 0 || shared.bounds[number].is_going);
        shared.reads += rc == 0;
        shared.lost_reads += rc != 0;
    }
    return NULL;
}

/* ---- Sending ---- */

static int write_stream(void *stream, const void *bytes, size_t length)
{
    return fwrite(bytes, 1, length, stream) == length ? 0 : -EIO;
}

static ssize_t read_stream(void *stream, void *buffer, size_t length)
{
    return (ssize_t)fread(buffer, 1, length, stream);
}

static int transfer(struct fs *from, struct fs *to, const char *name, const char *base)
{
    FILE *stream = tmpfile();
    struct error error;

    REQUIRE(stream);
    int sent = transfer_send(from, name, base, write_stream, stream, &error);
    REQUIRE(fseek(stream, 0, SEEK_SET) == 0);
    int received = transfer_receive(to, read_stream, stream, NULL, &error);
    fclose(stream);
    REQUIRE(sent == 0 ? received == 0 || received == -EEXIST : received < 0);
    return received;
}

/* If the busy volume has deleted its own, it receives the mirror's for a moment. */
static void retire_copy(uint64_t number)
{
    char name[NAME_SIZE];
    struct error error;

    if (transfer(shared.mirror, shared.fs, name_of(number, name), NULL) == 0) {
        REQUIRE(read_snapshot(shared.fs, number) == 0);
        REQUIRE(snapshot_delete(shared.fs, name, true, &error) == 0);
        shared.returns++;
    }
    REQUIRE(snapshot_delete(shared.mirror, name, false, &error) == 0);
}

/* Returns false if a delete got in the way. `base` is the mirror's one snapshot, if it has one. */
static bool mirror(uint64_t number, const uint64_t *base)
{
    char name[NAME_SIZE];
    char base_name[NAME_SIZE];
    bool is_full = !base || shared.bounds[*base].is_going;

    if (transfer(shared.fs, shared.mirror, name_of(number, name),
                 is_full ? NULL : name_of(*base, base_name)) < 0) {
        REQUIRE(shared.bounds[number].is_going || (!is_full && shared.bounds[*base].is_going));
        return false;
    }
    if (base)
        retire_copy(*base);
    REQUIRE(read_snapshot(shared.mirror, number) == 0);
    return true;
}

static void *send_snapshots(void *)
{
    for (uint64_t base = 0; !shared.is_over; usleep(500)) {
        uint64_t newest = shared.taken - 1;

        if ((!shared.sends || newest != base) && mirror(newest, shared.sends ? &base : NULL)) {
            base = newest;
            shared.sends++;
        }
    }
    return NULL;
}

/* ---- Taking and deleting ---- */

static void take(void)
{
    struct bounds *bounds = &shared.bounds[shared.taken];
    char name[NAME_SIZE];
    struct error error;

    for (size_t i = 0; i < WRITERS; i++)
        bounds->least[i] = shared.committed[i];
    shared.beats++;
    shared.wants_drop = shared.taken > 0; /* the first comes before the mover */
    while (shared.wants_drop)
        usleep(10);
    REQUIRE(snapshot_create(shared.fs, name_of(shared.taken, name), NULL, &error) == 0);
    for (size_t i = 0; i < WRITERS; i++)
        bounds->most[i] = shared.tried[i];
    shared.taken++;
}

static void take_and_delete(uint64_t count)
{
    uint64_t random = test_setting("TEST_SEED", 1);
    uint64_t kept[KEPT];
    char name[NAME_SIZE];
    struct error error;

    for (size_t i = 0; i < KEPT; i++) {
        kept[i] = shared.taken;
        take();
    }
    while (shared.taken < count) {
        uint64_t *victim = &kept[random_below(&random, KEPT)];

        REQUIRE(read_snapshot(shared.fs, *victim) == 0);
        shared.bounds[*victim].is_going = true;
        shared.beats++;
        REQUIRE(snapshot_delete(shared.fs, name_of(*victim, name), true, &error) == 0);
        *victim = shared.taken;
        take();
    }
}

static void check_and_free(struct test_volume *volume)
{
    struct check_summary summary;
    struct error error;

    test_volume_close(volume);
    assert_ok(check_volume(volume->path, &(struct check_options){.data = true}, &summary, &error));
    assert_string_equal(summary.first.text, "");
    test_volume_open(volume);
    if (leaks_find(NULL, volume->fs, &error) != 0)
        fail_msg("%s", error.text);
    test_volume_free(volume);
}

static void each_snapshot_is_a_moment_that_was_committed(void **)
{
    struct fs_options options = {.cache_size = FS_CACHE_MIN, .flush_ms = 10};
    struct test_volume *volume = test_volume_make(64 * MIB, &options);
    struct test_volume *copy = test_volume_make(64 * MIB, &options);
    uint64_t count = max_u64(test_setting("SNAPSHOT_COUNT", 40), KEPT + 1);
    pthread_t threads[WRITERS + READERS + 2];
    pthread_t *next = threads;
    char name[NAME_SIZE];

    shared.fs = volume->fs;
    shared.mirror = copy->fs;
    shared.bounds = calloc(count, sizeof(*shared.bounds));
    assert_non_null(shared.bounds);
    shared.directories[0] = test_create(shared.fs, FS_ROOT_INO, "here", S_IFDIR | 0755);
    shared.directories[1] = test_create(shared.fs, FS_ROOT_INO, "there", S_IFDIR | 0755);
    test_create(shared.fs, shared.directories[0], "token", S_IFREG | 0644);
    for (uintptr_t i = 0; i < WRITERS; i++) {
        shared.files[i] = test_create(shared.fs, FS_ROOT_INO, name_of(i, name), S_IFREG | 0644);
        assert_ok(pthread_create(next++, NULL, write_stamps, (void *)i));
        while (!shared.committed[i])
            usleep(100);
    }
    take();
    for (uintptr_t i = 0; i < READERS; i++)
        assert_ok(pthread_create(next++, NULL, read_snapshots, (void *)i));
    assert_ok(pthread_create(next++, NULL, move_token, NULL));
    assert_ok(pthread_create(next++, NULL, send_snapshots, NULL));
    take_and_delete(count);
    for (; !shared.sends || !shared.reads; shared.beats++)
        usleep(500);
    shared.is_over = true;
    while (next > threads)
        assert_ok(pthread_join(*--next, NULL));
    print_message("%" PRIu64 " snapshots, %" PRIu64 " commits, %" PRIu64 " sent, %" PRIu64
                  " sent back, %" PRIu64 " read, and %" PRIu64 " reads that met a delete\n",
                  count, shared.committed[0] + shared.committed[1], shared.sends + 0,
                  shared.returns, shared.reads + 0, shared.lost_reads + 0);
    free(shared.bounds);
    check_and_free(volume);
    check_and_free(copy);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_snapshot_is_a_moment_that_was_committed)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
