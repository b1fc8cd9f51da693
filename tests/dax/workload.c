/* Long runs of mapped stores, by an ordinary program. See `commands` for the arguments. */
#include "tests/dax/cases.h"
#include "util/macros.h"

#include <fcntl.h>
#include <lmdb.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define WORDS (PAGE / sizeof(uint64_t))
#define PAGES_PER_SYNC 8

/* NULL if the mount refuses this program a shared mapping for now. */
static uint64_t *try_map(const char *path, size_t *pages)
{
    struct stat attr;
    int fd = open(path, O_RDWR);

    CHECK(fd >= 0 && fstat(fd, &attr) == 0);
    uint64_t *map = mmap(NULL, (size_t)attr.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK((map != MAP_FAILED || errno == ENODEV) && close(fd) == 0);
    *pages = (size_t)attr.st_size / PAGE;
    return map == MAP_FAILED ? NULL : map;
}

static uint64_t *map_whole(const char *path, size_t *pages)
{
    uint64_t *map = try_map(path, pages);

    CHECK(map != NULL);
    return map;
}

static uint64_t pattern(size_t word)
{
    return (word + 1) * UINT64_C(0x9e3779b97f4a7c15);
}

/* Fills pages in order until one is refused, and prints how many were filled. It never syncs. */
static void fill(const char *path, size_t limit)
{
    size_t pages;
    size_t done = 0;
    uint64_t *map = map_whole(path, &pages);

    for (; done < min_u64(pages, limit); done++) {
        int number = signal_from_store((char *)&map[done * WORDS], 1);
        CHECK(number == 0 || number == SIGBUS);
        if (number)
            break;
        for (size_t word = done * WORDS; word < (done + 1) * WORDS; word++)
            map[word] = pattern(word);
    }
    printf("%zu\n", done);
}

static void verify(const char *path, size_t filled)
{
    size_t pages;
    const uint64_t *map = map_whole(path, &pages);

    for (size_t word = 0; word < filled * WORDS; word++)
        CHECK(map[word] == pattern(word));
    CHECK(filled == pages || map[filled * WORDS] == 0);
}

/*
 * Adds one to the file's first word at each round, each time with a new open and mapping, and
 * prints how often it could. It pauses now and then, so that the file falls idle and changes mode.
 */
static void churn(const char *path, size_t rounds)
{
    size_t added = 0;

    for (size_t round = 0; round < rounds; round++) {
        size_t pages;
        uint64_t *map = try_map(path, &pages);

        if (map) {
            __atomic_fetch_add(map, 1, __ATOMIC_SEQ_CST);
            CHECK(munmap(map, pages * PAGE) == 0);
            added++;
        }
        if (round % 4 == 0)
            CHECK(close(open(path, round % 8 ? O_WRONLY : O_RDONLY)) == 0);
        if (round % 4 == 1)
            usleep((useconds_t)(pattern(round + (size_t)getpid()) >> 32) % 50000);
    }
    printf("%zu\n", added);
}

/* Stamps each number from `first` on some pages, and prints it after msync, until that fails. */
static void stamp(const char *path, size_t first)
{
    size_t pages;
    uint64_t *map = map_whole(path, &pages);

    for (uint64_t number = first;; number++) {
        uint64_t *group = map + number % (pages / PAGES_PER_SYNC) * PAGES_PER_SYNC * WORDS;

        for (size_t page = 0; page < PAGES_PER_SYNC; page++)
            group[page * WORDS] = number;
        if (msync(group, PAGES_PER_SYNC * PAGE, MS_SYNC) != 0)
            return;
        dprintf(STDOUT_FILENO, "%ju\n", (uintmax_t)number);
    }
}

static MDB_txn *begin(MDB_env *environment, MDB_dbi *table)
{
    MDB_txn *txn;

    CHECK(mdb_txn_begin(environment, NULL, 0, &txn) == 0 && mdb_dbi_open(txn, NULL, 0, table) == 0);
    return txn;
}

/*
 * Checks the rows that are there, and adds more until there are `rows`. Prints how many it found.
 */
static void lmdb(const char *path, size_t rows)
{
    MDB_env *environment;
    MDB_dbi table;
    size_t found = 0;

    CHECK(mdb_env_create(&environment) == 0 && mdb_env_set_mapsize(environment, 16 * MIB) == 0);
    CHECK(mdb_env_open(environment, path, MDB_WRITEMAP | MDB_NOSUBDIR, 0666) == 0);
    MDB_txn *txn = begin(environment, &table);
    for (size_t row = 0; row < rows; row++) {
        uint64_t words[32] = {pattern(row), [31] = row};
        MDB_val key = {sizeof(row), &row};
        MDB_val value = {sizeof(words), words};

        int rc = mdb_put(txn, table, &key, &value, MDB_NOOVERWRITE);
        CHECK(rc == 0 || (rc == MDB_KEYEXIST && memcmp(value.mv_data, words, sizeof(words)) == 0));
        found += rc == MDB_KEYEXIST;
        if (row % 500 == 499) {
            CHECK(mdb_txn_commit(txn) == 0);
            txn = begin(environment, &table);
        }
    }
    CHECK(mdb_txn_commit(txn) == 0);
    mdb_env_close(environment);
    printf("%zu\n", found);
}

static const struct {
    const char *name;
    void (*run)(const char *path, size_t number);
} commands[] = {CASE(fill), CASE(verify), CASE(churn), CASE(stamp), CASE(lmdb)};

int main(int argc, char **argv)
{
    for (size_t i = 0; argc == 4 && i < ARRAY_COUNT(commands); i++) {
        if (strcmp(argv[1], commands[i].name) == 0) {
            commands[i].run(argv[2], strtoull(argv[3], NULL, 10));
            return 0;
        }
    }
    fprintf(stderr, "usage: workload COMMAND FILE NUMBER\n");
    return 2;
}
