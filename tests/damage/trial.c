#include "tests/damage/trial.h"

#include "journal/index/index_private.h"
#include "tests/support/test.h"
#include "util/hash.h"

#include <errno.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#define KEY_MOST 39
#define NODE_ROWS_MOST 24
#define RUN_MOST 120 /* rows changed at once: some pages of them */
#define WRITES 3     /* LMDB uses a page two commits after it was freed */
#define WRITTEN_MOST 4096
#define ABSENT 0

struct known_row {
    uint8_t length;
    uint8_t key[KEY_MOST];
    uint64_t stored; /* a hash of its value in the sound file */
    uint64_t now;    /* the same after this trial's writes, or ABSENT */
};

struct run {
    size_t first;
    size_t end;
};

static struct {
    const char *path;
    const struct aim *aim;
    ARRAY(struct known_row) rows;
    struct link whole; /* in the head of the sound file */
    uint64_t lookups;

    struct index *index;
    struct tree_head head;
    bool reported;
    bool recording;
    size_t written[WRITTEN_MOST];
    size_t written_count;
    uint8_t value[JOURNAL_VALUE_MAX];
} trial;

/* ---- LMDB's writes ---- */

static ssize_t record(off_t offset, long written)
{
    for (long done = 0; trial.recording && done < written;
         done += (long)trial.aim->reader.page_size) {
        if (trial.written_count == WRITTEN_MOST)
            abort();
        trial.written[trial.written_count++] =
            (size_t)(offset + done) / trial.aim->reader.page_size;
    }
    return written;
}

ssize_t pwrite(int fd, const void *buf, size_t n, off_t offset)
{
    return record(offset, syscall(SYS_pwrite64, fd, buf, n, offset));
}

ssize_t writev(int fd, const struct iovec *iovec, int count)
{
    off_t offset = lseek(fd, 0, SEEK_CUR);

    return record(offset, syscall(SYS_writev, fd, iovec, count));
}

static void restore_page(size_t number)
{
    const struct aim *aim = trial.aim;
    size_t size = aim->reader.page_size;

    if (number < aim->pages)
        assert_int_equal(
            pwrite(aim->reader.fd, aim->bytes + number * size, size, (off_t)(number * size)), size);
}

/* ---- Lookups ---- */

static uint64_t hash_value(const void *value, size_t length)
{
    return XXH3_64bits(value, length) | 1;
}

static struct journal_key key_of(const struct known_row *known)
{
    struct journal_key key = {.length = known->length};

    memcpy(key.bytes, known->key, known->length);
    return key;
}

/* `known` is NULL if there should be no row. */
static void judge(int rc, const struct journal_row *row, const struct known_row *known)
{
    trial.lookups++;
    if (rc == -EBADMSG) {
        trial.reported = true;
    } else if (!known) {
        assert_int_equal(rc, -ENOENT);
    } else {
        assert_ok(rc);
        assert_ok(key_compare(row->key.bytes, row->key.length, known->key, known->length));
        assert_int_equal(hash_value(row->value, row->length), known->now);
    }
}

/* Looks up each row, and the one after it. */
static void check_rows(size_t first, size_t end)
{
    const struct known_row *last = trial.rows.items + trial.rows.count;

    for (size_t i = first; i < min_u64(end, trial.rows.count); i++) {
        const struct known_row *known = &trial.rows.items[i];
        struct journal_row row = {
            .key = key_of(known), .value = trial.value, .capacity = sizeof(trial.value)};
        struct query query = {.from = row.key, .after = true};

        judge(index_get(trial.index, &row), &row, known->now == ABSENT ? NULL : known);
        while (++known < last && known->now == ABSENT)
            continue;
        judge(index_seek(trial.index, &query, &row), &row, known < last ? known : NULL);
    }
}

/* The first row under a node of the tree. LMDB's key is its level, and then its name. */
static size_t first_row_of(const struct lmdb_page *leaf, size_t index)
{
    struct lmdb_node node = {0};
    size_t low = 0;

    assert_true(lmdb_get_node(leaf, index, &node));
    for (size_t high = trial.rows.count; low < high;) {
        size_t middle = (low + high) / 2;
        const struct known_row *known = &trial.rows.items[middle];

        if (key_compare(known->key, known->length, node.key.data + 1, node.key.length - 1) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static size_t child_at(const struct lmdb_page *branch, size_t index)
{
    return lmdb_get_child(branch, index, &(struct lmdb_bounds){0});
}

/* A row under a page: the first, or with `random` the first of any node. */
static size_t row_under(size_t number, uint64_t *random)
{
    struct lmdb_page page = aim_page(trial.aim, number);
    size_t index = random ? random_below(random, page.nodes) : 0;

    return page.header.flags == LMDB_LEAF ? first_row_of(&page, index)
                                          : row_under(child_at(&page, index), random);
}

/* Goes through every node of a leaf. For a branch, it goes to each child, and through the last. */
static void check_page(size_t number)
{
    struct lmdb_page page = aim_page(trial.aim, number);
    bool leaf = page.header.flags == LMDB_LEAF;

    for (size_t i = 0; i < page.nodes; i++) {
        size_t first = leaf ? first_row_of(&page, i) : row_under(child_at(&page, i), NULL);
        size_t end = leaf ? first + NODE_ROWS_MOST : first + 1;

        if (leaf && i + 1 < page.nodes && first_row_of(&page, i + 1) > first)
            end = min_u64(end, first_row_of(&page, i + 1));
        check_rows(first, end);
    }
    if (!leaf)
        check_page(child_at(&page, page.nodes - 1));
}

/* ---- Writes ---- */

static uint64_t add_change(struct overlay *changes, const struct known_row *known, bool deletes,
                           uint64_t *random)
{
    size_t length = random_below(random, random_one_in(random, 30) ? 6000 : 400);
    struct journal_change change = {known->key, known->length, deletes ? NULL : trial.value,
                                    deletes ? 0 : length};

    random_fill(random, trial.value, length);
    overlay_replace(changes, entry_new(&change));
    return deletes ? ABSENT : hash_value(trial.value, length);
}

/* Returns false if it reports damage, after which the tree must be made anew. */
static bool change_rows(struct run run, bool deletes, uint64_t *random)
{
    struct overlay changes = {0};

    for (size_t i = run.first; i < run.end; i++)
        trial.rows.items[i].now = add_change(&changes, &trial.rows.items[i], deletes, random);
    trial.recording = true;

    int rc =
        tree_apply(trial.index, &changes, &(struct edition){.last = trial.head.whole}, &trial.head);
    trial.recording = false;
    overlay_clear(&changes);
    assert_int_not_equal(rc, -ENOMEM);  /* the one error that starts no rebuild */
    assert_false(trial.index->faulted); /* LMDB was let loose on a damaged page */
    return rc == 0;
}

/* One that has the row, or one that ends just short of it and may take its page for a sibling. */
static struct run run_near(size_t row, uint64_t *random)
{
    size_t length = 1 + random_below(random, RUN_MOST);
    size_t first = row + NODE_ROWS_MOST;

    first -= min_u64(first, random_below(random, length + 2 * (size_t)NODE_ROWS_MOST));
    first = min_u64(first, trial.rows.count - 1);
    return (struct run){first, min_u64(first + length, trial.rows.count)};
}

static void check_after_writes(struct flip flip, const struct run *runs)
{
    check_page(flip.page);
    for (unsigned i = 0; i < WRITES; i++)
        check_rows(runs[i].first, runs[i].end);
    for (size_t i = 0; i < trial.written_count; i++) {
        size_t page = trial.written[i];

        if (page < trial.aim->pages && trial.aim->owners[page])
            check_page(trial.aim->owners[page]);
    }
}

/* It writes even after a lookup has failed, as a volume may if it never makes that lookup. */
static void try_open_tree(struct flip flip, uint64_t *random, struct verdicts *verdicts)
{
    struct run runs[WRITES] = {{0}};
    bool written = true;

    mdb_env_set_flags(trial.index->env, MDB_NOSYNC, 1);
    check_page(flip.page);
    for (unsigned i = 0; i < WRITES && written; i++) {
        runs[i] = run_near(row_under(flip.page, random), random);
        written = change_rows(runs[i], random_one_in(random, 2), random);
    }
    if (written) {
        bool before = trial.reported;

        check_after_writes(flip, runs);
        verdicts->overwritten += trial.reported && !before;
    }
    trial.reported |= !written;
    for (unsigned i = 0; i < WRITES; i++) {
        for (size_t j = runs[i].first; j < runs[i].end; j++)
            trial.rows.items[j].now = trial.rows.items[j].stored;
    }
}

static void close_tree(void)
{
    index_close(trial.index);
    free(trial.head.note);
}

void trial_run(struct flip flip, bool while_open, uint64_t *random, struct verdicts *verdicts)
{
    int fd = trial.aim->reader.fd;

    trial.written_count = 0;
    if (!while_open)
        flip_bit(fd, flip.bit);
    trial.reported = tree_open(trial.path, false, &trial.index, &trial.head, NULL) != 0;
    if (while_open) {
        assert_false(trial.reported);
        flip_bit(fd, flip.bit);
    }
    if (!trial.reported) {
        /* If the meta pages have changed places, the head shows it, and a mount catches up. */
        trial.reported = !link_equal(&trial.head.whole, &trial.whole);
        if (!trial.reported)
            try_open_tree(flip, random, verdicts);
        close_tree();
    }
    verdicts->flips++;
    verdicts->reported += trial.reported;
    restore_page(flip.bit / 8 / trial.aim->reader.page_size);
    for (size_t i = 0; i < trial.written_count; i++)
        restore_page(trial.written[i]);
}

void trials_begin(const char *path, const struct aim *aim)
{
    struct journal_row row = {.value = trial.value, .capacity = sizeof(trial.value)};
    struct query query = {0};
    int rc;

    trial.path = path;
    trial.aim = aim;
    assert_ok(tree_open(path, true, &trial.index, &trial.head, NULL));
    trial.whole = trial.head.whole;
    while ((rc = index_seek(trial.index, &query, &row)) == 0) {
        struct known_row *known = ARRAY_ADD(&trial.rows);

        if (!known || row.key.length > KEY_MOST)
            abort();
        known->length = (uint8_t)row.key.length;
        memcpy(known->key, row.key.bytes, row.key.length);
        known->stored = known->now = hash_value(row.value, row.length);
        query = (struct query){.from = row.key, .after = true};
    }
    assert_int_equal(rc, -ENOENT);
    close_tree();
}

uint64_t trials_end(void)
{
    const struct aim *aim = trial.aim;
    size_t size = aim->reader.page_size;

    /* A write that was not recorded would have spoilt every later trial. */
    for (size_t number = 0; number < aim->pages; number++) {
        assert_int_equal(pread(aim->reader.fd, trial.value, size, (off_t)(number * size)), size);
        assert_ok(memcmp(trial.value, aim->bytes + number * size, size));
    }
    free(trial.rows.items);
    return trial.lookups;
}
