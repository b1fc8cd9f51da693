/*
 * The screen for writes, against the LMDB that is installed. Its map is made unreadable, so that
 * each page that LMDB gets to is seen, and must be one that the screen has read before.
 */
#include "journal/index/screen.h"

#include "journal/index/check_lmdb.h"
#include "tests/support/test.h"
#include "util/bytes.h"

#include <errno.h>
#include <fcntl.h>
#include <lmdb.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#define MAP_SIZE (256 * MIB)
#define PAGES_MAX (MAP_SIZE / LMDB_PAGE_SIZE_MIN)
#define KEY_MAX 500
#define VALUE_MAX (3 * LMDB_PAGE_SIZE_MAX)

static struct {
    char *directory;
    MDB_env *env;
    MDB_dbi dbi;
    int fd;
    size_t page_size;
    uint8_t *map;
    uint64_t random;
    size_t key_spread; /* long keys make a deep tree of few rows */
    size_t key_least;
    size_t value_most;

    MDB_txn *txn;
    struct screen *screen;
    bool read[PAGES_MAX]; /* by the screen */
    volatile size_t reads;
    volatile size_t touches;
    volatile size_t unread; /* a page that LMDB got to first, or 0 */
} rig;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names */
ssize_t __real_pread64(int fd, void *buffer, size_t length, off_t offset);
ssize_t __wrap_pread64(int fd, void *buffer, size_t length, off_t offset);
ssize_t __real_pread(int fd, void *buffer, size_t length, off_t offset);
ssize_t __wrap_pread(int fd, void *buffer, size_t length, off_t offset);

static void note_read(size_t length, off_t offset)
{
    for (size_t page = (size_t)offset / rig.page_size;
         page < PAGES_MAX && page * rig.page_size < (size_t)offset + length; page++)
        rig.read[page] = true;
    rig.reads++;
}

ssize_t __wrap_pread(int fd, void *buffer, size_t length, off_t offset)
{
    note_read(length, offset);
    return __real_pread(fd, buffer, length, offset);
}

ssize_t __wrap_pread64(int fd, void *buffer, size_t length, off_t offset)
{
    note_read(length, offset);
    return __real_pread64(fd, buffer, length, offset);
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

static void on_touch(int number, siginfo_t *info, void *context)
{
    size_t page = (size_t)((uint8_t *)info->si_addr - rig.map) / rig.page_size;

    (void)number;
    (void)context;
    if (page >= MAP_SIZE / rig.page_size)
        abort();
    if (!rig.read[page])
        rig.unread = page;
    rig.touches++;
    mprotect(rig.map + page * rig.page_size, rig.page_size, PROT_READ);
}

/* ---- Transactions ---- */

static MDB_val make_key(uint64_t number)
{
    static uint8_t bytes[KEY_MAX];
    uint64_t seed = number;

    put_be64(bytes, number);
    return (MDB_val){rig.key_least + random_below(&seed, rig.key_spread + 1), bytes};
}

static int put(uint64_t number, size_t length)
{
    static uint8_t bytes[VALUE_MAX];
    MDB_val key = make_key(number);
    int rc = screen_put(rig.screen, key.mv_data, key.mv_size);

    return rc ? rc : mdb_put(rig.txn, rig.dbi, &key, &(MDB_val){length, bytes}, 0);
}

static int put_any(uint64_t number)
{
    size_t most = random_one_in(&rig.random, 50) ? 3 * rig.page_size : rig.value_most;

    return put(number, random_below(&rig.random, most));
}

static int drop(uint64_t number)
{
    MDB_val key = make_key(number);
    int rc = screen_delete(rig.screen, key.mv_data, key.mv_size);

    if (!rc)
        rc = mdb_del(rig.txn, rig.dbi, &key, NULL);
    return rc == MDB_NOTFOUND ? 0 : rc;
}

static int begin(void)
{
    memset(rig.read, 0, sizeof(rig.read));
    rig.reads = rig.touches = 0;

    int rc = screen_begin(rig.fd, &rig.screen);
    if (rc)
        return rc;
    if (rig.map) {
        struct sigaction action = {.sa_sigaction = on_touch, .sa_flags = SA_SIGINFO};

        assert_ok(sigaction(SIGSEGV, &action, NULL));
        assert_ok(mprotect(rig.map, MAP_SIZE, PROT_NONE));
    }
    assert_ok(mdb_txn_begin(rig.env, NULL, 0, &rig.txn));
    return 0;
}

static void end(bool commit)
{
    if (commit)
        assert_ok(mdb_txn_commit(rig.txn));
    else
        mdb_txn_abort(rig.txn);
    screen_end(rig.screen);
    assert_int_equal(rig.unread, 0);
}

static void open_file(void)
{
    char path[4096];
    MDB_stat stat;

    snprintf(path, sizeof(path), "%s/index", rig.directory);
    assert_ok(mdb_env_create(&rig.env));
    assert_ok(mdb_env_set_mapsize(rig.env, MAP_SIZE));
    assert_ok(mdb_env_open(rig.env, path, MDB_NOSUBDIR | MDB_NOLOCK | MDB_NOSYNC, 0600));
    assert_ok(mdb_env_get_fd(rig.env, &rig.fd));
    assert_ok(ftruncate(rig.fd, MAP_SIZE));
    assert_ok(mdb_env_stat(rig.env, &stat));
    rig.page_size = stat.ms_psize;
    assert_ok(mdb_txn_begin(rig.env, NULL, MDB_RDONLY, &rig.txn));
    assert_ok(mdb_dbi_open(rig.txn, NULL, 0, &rig.dbi));
    mdb_txn_abort(rig.txn);
}

/* Makes a file with the even keys below `count`. */
static void start(uint64_t count, size_t key_least, size_t key_spread, size_t value_most)
{
    rig.directory = temp_dir_make();
    rig.key_least = key_least;
    rig.key_spread = key_spread;
    rig.value_most = value_most;
    rig.map = NULL;
    rig.unread = 0;
    open_file();
    assert_ok(begin());
    assert_ok(put(0, 1));
    for (uint64_t number = 2; number < count; number += 2)
        assert_ok(put_any(number));
    end(true);
}

static void finish(void)
{
    mdb_env_close(rig.env);
    temp_dir_remove(rig.directory);
}

/* A value lies in the map, in a page that bears its number. */
static void watch_map(void)
{
    MDB_val key = make_key(0);
    MDB_val value;
    size_t number;

    assert_ok(mdb_txn_begin(rig.env, NULL, MDB_RDONLY, &rig.txn));
    assert_ok(mdb_get(rig.txn, rig.dbi, &key, &value));

    uint8_t *page = (uint8_t *)value.mv_data - (uintptr_t)value.mv_data % (size_t)getpagesize();
    memcpy(&number, page, sizeof(number));
    rig.map = page - number * rig.page_size;
    mdb_txn_abort(rig.txn);
}

/* ---- What it covers ---- */

static void change_a_range(uint64_t count)
{
    uint64_t length = 1 + random_below(&rig.random, count >> random_below(&rig.random, 10));
    uint64_t first = random_below(&rig.random, count);
    uint64_t spared = UINT64_C(1) << random_below(&rig.random, 8);
    uint64_t kind = random_below(&rig.random, 6);

    for (uint64_t i = 0; i < length; i++) {
        uint64_t number = (kind == 0 ? first + count - i : first + i) % count;

        if (kind == 5)
            assert_ok(put_any(number));
        else if (kind == 4)
            assert_ok(number % 2 ? 0 : put(number, 0)); /* leaves a run of light leaves */
        else if (!random_one_in(&rig.random, spared + 1))
            assert_ok(drop(number));
        else if (kind == 3)
            assert_ok(put_any(number));
    }
}

static void lmdb_gets_to_no_page_that_was_not_checked(void **state)
{
    static const size_t shapes[][3] = {{KEY_MAX, 0, 1500}, {8, KEY_MAX - 8, 900}, {8, 20, 1200}};
    const uint64_t count = 4000;

    (void)state;
    for (uint64_t round = 0; round < test_setting("SCREEN_TREES", 6); round++) {
        const size_t *shape = shapes[round % ARRAY_COUNT(shapes)];

        rig.random = test_setting("SEED", 1) + round;
        start(count, shape[0], shape[1], shape[2]);
        watch_map();
        for (unsigned i = 0; i < 100; i++) {
            assert_ok(begin());
            for (uint64_t ranges = 1 + random_below(&rig.random, 4); ranges > 0; ranges--)
                change_a_range(count);
            end(random_one_in(&rig.random, 3));
        }
        finish();
    }
}

static void it_reads_little_more_than_lmdb_does(void **state)
{
    const uint64_t count = 40000;

    (void)state;
    rig.random = 1;
    start(count, 8, 20, 1200);
    watch_map();
    for (unsigned way = 0; way < 4; way++) {
        assert_ok(begin());
        for (uint64_t i = 0; i < (way & 1 ? 100 : 2000); i++) {
            uint64_t number = way & 1 ? i * (count / 100) : count / 2 + i;

            assert_ok(way & 2 ? drop(number) : put_any(number));
        }
        end(false);
        assert_in_range(rig.reads, rig.touches / 2, 2 * rig.touches);
    }
    finish();
}

/* ---- What it refuses ---- */

static void flip(uint64_t bit)
{
    uint8_t byte;

    assert_int_equal(pread(rig.fd, &byte, 1, (off_t)(bit / 8)), 1);
    byte ^= (uint8_t)(1 << bit % 8);
    assert_int_equal(pwrite(rig.fd, &byte, 1, (off_t)(bit / 8)), 1);
}

/* Whether the screen lets every key be deleted. LMDB must then do so without a fault. */
static bool deletes_all(uint64_t count)
{
    int rc = begin();

    if (rc == 0) {
        for (uint64_t number = 0; number < count && !rc; number += 2)
            rc = drop(number);
        end(false);
    }
    assert_true(rc == 0 || rc == -EBADMSG);
    return rc == 0;
}

static void assert_each_flip_refused(uint64_t offset, size_t length, uint64_t count)
{
    for (uint64_t bit = 8 * offset; bit < 8 * (offset + length); bit++) {
        flip(bit);
        if (deletes_all(count))
            fail_msg("byte %zu of page %zu", (size_t)(bit / 8 % rig.page_size),
                     (size_t)(bit / 8 / rig.page_size));
        flip(bit);
    }
}

/* Its number, its flags and bounds, its first offsets, and what its first node says of a child. */
static size_t assert_flips_in_page_refused(size_t number, uint64_t count)
{
    struct lmdb_page page = {.bytes = malloc(rig.page_size), .size = rig.page_size};
    uint64_t offset = number * rig.page_size;
    size_t child = LMDB_NO_PAGE;
    struct lmdb_node node = {0};

    assert_true(lmdb_read_page(rig.fd, number, &page) && lmdb_get_node(&page, 0, &node));
    assert_each_flip_refused(offset, sizeof(page.header.number), count);
    assert_each_flip_refused(offset + offsetof(struct lmdb_page_header, flags), 8, count);
    if (page.header.flags == LMDB_BRANCH) {
        assert_each_flip_refused(offset + node.offset, 6, count);
        child = lmdb_get_child(&page, 1, &(struct lmdb_bounds){0});
    }
    free(page.bytes);
    return child;
}

static void damaged_pointers_and_counts_are_refused(void **state)
{
    const uint64_t count = 200;
    struct lmdb_reader reader;

    (void)state;
    rig.random = 1;
    start(count, KEY_MAX, 0, 1000);
    for (unsigned i = 0; i < 5; i++) {
        assert_ok(begin());
        assert_ok(put_any(UINT64_C(40) * i));
        end(true);
    }
    assert_ok(lmdb_reader_init(&reader, rig.fd));

    const struct lmdb_meta *meta = &reader.metas[reader.newest];
    uint64_t offset = reader.newest * rig.page_size + sizeof(struct lmdb_page_header);

    assert_each_flip_refused(offset + offsetof(struct lmdb_meta, free.depth),
                             sizeof(meta->free) - offsetof(struct lmdb_tree, depth), count);
    assert_each_flip_refused(offset + offsetof(struct lmdb_meta, main.depth), 2, count);
    assert_each_flip_refused(offset + offsetof(struct lmdb_meta, main.root), sizeof(size_t), count);
    for (size_t page = meta->main.root; page != LMDB_NO_PAGE;)
        page = assert_flips_in_page_refused(page, count);
    assert_flips_in_page_refused(meta->free.root, count);

    /* The last word of the free list's page is a page's number. */
    offset = (meta->free.root + 1) * rig.page_size - sizeof(size_t);
    assert_each_flip_refused(offset, sizeof(size_t), count);
    assert_true(deletes_all(count));
    finish();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(lmdb_gets_to_no_page_that_was_not_checked),
        cmocka_unit_test(it_reads_little_more_than_lmdb_does),
        cmocka_unit_test(damaged_pointers_and_counts_are_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
