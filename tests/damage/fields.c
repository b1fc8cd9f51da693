/*
 * Damage under valid checksums, as a bug would leave it: one field or row at a time. Each case must
 * be named by a check, be repaired by -p exactly if it is safe, and lose only the files it should.
 */
#include "tests/damage/sample.h"

#include "fs/check/rows.h"
#include "journal/inspect.h"
#include "util/bytes.h"
#include "util/macros.h"

#include <inttypes.h>
#include <stdio.h>

#define PAGE FS_PAGE_SIZE

struct target {
    struct journal *journal;
    struct scene scene;
    struct journal_update *txn;
    const struct damage *damage;
    uint64_t ino;
    uint64_t dir;
    const char *name;
};

struct damage {
    const char *title;
    const char *path;
    void (*apply)(struct target *target);
    size_t field; /* an offset in the row's value, or a row type */
    int64_t delta;
    const char *told;
    bool safe;
    unsigned absent; /* paths that the repair takes away */
};

static struct sample *sample;
static struct transcript transcript;

/* ---- Ways to do damage ---- */

static void add_to_row(struct target *target, const struct journal_key *key)
{
    uint8_t value[512] = {0};
    struct journal_row row = {.key = *key, .value = value, .capacity = sizeof(value)};
    uint8_t *field = value + target->damage->field;

    assert_ok(journal_get(target->journal, NULL, &row));
    put_le64(field, get_le64(field) + (uint64_t)target->damage->delta);
    assert_ok(journal_put(target->txn, key, value, row.length));
}

static void delete_row(struct target *target, const struct journal_key *key)
{
    assert_ok(journal_delete(target->txn, key));
}

static struct entry_row entry_of(const struct target *target)
{
    struct entry_row entry;

    assert_ok(read_entry_named(&target->scene, target->dir, target->name, &entry));
    return entry;
}

static struct journal_key entry_key(const struct target *target, enum row_type type)
{
    struct journal_key key;

    if (type == ROW_NAME)
        key_named(&key, target->dir, type, target->name);
    else
        key_numbered(&key, target->dir, type, entry_of(target).cookie);
    return key;
}

/* The extent that holds `page`. */
static struct extent extent_at(const struct target *target, uint64_t page, struct journal_key *key)
{
    uint8_t value[EXTENT_ROW_SIZE];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};
    struct extent extent;

    key_numbered(&row.key, target->ino, ROW_EXTENT, page + 1);
    assert_ok(journal_seek(target->journal, NULL, KEY_TYPE_PREFIX, &row));
    assert_ok(extent_decode(&row, &extent));
    *key = row.key;
    return extent;
}

static void inode_field(struct target *target)
{
    struct journal_key key;

    key_file(&key, target->ino, ROW_INODE);
    add_to_row(target, &key);
}

static void name_field(struct target *target)
{
    struct journal_key key = entry_key(target, ROW_NAME);

    add_to_row(target, &key);
}

static void order_field(struct target *target)
{
    struct journal_key key = entry_key(target, ROW_ORDER);

    add_to_row(target, &key);
}

static void entry_field(struct target *target)
{
    name_field(target);
    order_field(target);
}

static void extent_field(struct target *target)
{
    struct journal_key key;

    extent_at(target, 40, &key);
    add_to_row(target, &key);
}

static void counter_field(struct target *target)
{
    struct journal_key key;

    key_counter(&key);
    add_to_row(target, &key);
}

static int delete_visited(void *context, const struct journal_row *row)
{
    delete_row(context, &row->key);
    return 0;
}

static void lose_rows(struct target *target)
{
    assert_ok(scan_rows(&target->scene, target->ino, (enum row_type)target->damage->field,
                        delete_visited, target));
}

static void lose_all_rows(struct target *target)
{
    for (enum row_type type = ROW_INODE; type <= ROW_EXTENT; type++)
        assert_ok(scan_rows(&target->scene, target->ino, type, delete_visited, target));
}

static void lose_entry_row(struct target *target)
{
    struct journal_key key = entry_key(target, (enum row_type)target->damage->field);

    delete_row(target, &key);
}

static void lose_entry(struct target *target)
{
    for (enum row_type type = ROW_NAME; type <= ROW_ORDER; type++) {
        struct journal_key key = entry_key(target, type);

        delete_row(target, &key);
    }
}

static void lose_extent(struct target *target)
{
    struct journal_key key;

    extent_at(target, target->damage->field, &key);
    delete_row(target, &key);
}

static void put_entry(struct target *target, uint64_t dir, const struct entry_row *entry)
{
    uint8_t value[ENTRY_ROW_MAX];
    struct journal_key key;

    key_named(&key, dir, ROW_NAME, entry->name);
    assert_ok(journal_put(target->txn, &key, value, entry_row_encode(entry, ROW_NAME, value)));
    key_numbered(&key, dir, ROW_ORDER, entry->cookie);
    assert_ok(journal_put(target->txn, &key, value, entry_row_encode(entry, ROW_ORDER, value)));
}

static void name_again(struct target *target)
{
    struct entry_row entry = {.ino = target->ino, .cookie = 900, .type = S_IFDIR, .name = "again"};

    put_entry(target, sample_find(sample, target->damage->field ? "/dir/sub" : "/vacant")->ino,
              &entry);
}

static void name_in_root(struct target *target)
{
    struct entry_row entry = {.ino = target->ino, .cookie = 900, .type = S_IFDIR, .name = "again"};

    put_entry(target, FS_ROOT_INO, &entry);
}

static void make_cycle(struct target *target)
{
    lose_entry(target);
    name_again(target);
}

static void list_as_orphan(struct target *target)
{
    struct journal_key key;

    key_orphan(&key, target->ino + target->damage->field);
    assert_ok(journal_put(target->txn, &key, "", 0));
}

static void delete_without_orphan(struct target *target)
{
    lose_entry(target);
    inode_field(target);
}

static void add_junk(struct target *target)
{
    struct journal_key key;

    key_file(&key, target->ino, (enum row_type)target->damage->field);
    key.bytes[0] += (uint8_t)target->damage->delta;
    assert_ok(journal_put(target->txn, &key, "junk", 4));
}

static void add_last_hole(struct target *target)
{
    uint8_t value[EXTENT_ROW_SIZE];
    struct journal_key key;

    key_numbered(&key, target->ino, ROW_EXTENT, 1 + (uint64_t)target->damage->delta);
    extent_encode(&(struct extent){.start = 1, .kind = EXTENT_HOLE}, value);
    assert_ok(journal_put(target->txn, &key, value, sizeof(value)));
    inode_field(target);
}

static void reference(struct target *target)
{
    struct journal_key key;
    struct extent extent = extent_at(target, target->damage->field, &key);
    unsigned page = extent.chunk_page + (unsigned)(target->damage->field - extent.start);

    assert_ok(journal_reference(target->txn, extent.chunk, page, 1, (int)target->damage->delta));
}

static void hold(struct target *target)
{
    assert_ok(journal_hold(target->txn, target->damage->delta));
}

/* Offsets in the rows. */
enum {
    MODE = 0,
    LINKS = 4,
    FLAGS = 16,
    XATTRS = 20,
    SIZE = 24,
    PAGES = 40,
    EXTENT_END = 48
};
enum {
    PARENT = 56,
    NEXT_COOKIE = 64,
    MTIME_NANOSECONDS = 92
};
enum {
    ENTRY_INO = 0,
    ENTRY_COOKIE = 8,
    ENTRY_TYPE = 16
};
enum {
    EXTENT_START = 0,
    EXTENT_CHUNK = 8,
    EXTENT_KIND = 19
};

#define SAFE true
#define UNSAFE false

/* clang-format off */
static struct damage damages[] = {
    {"too many links", "/small", inode_field, LINKS, 1, "/small: its link count is 3", SAFE, 0},
    {"no links", "/large", inode_field, LINKS, -1, "/large: its link count is 0", SAFE, 0},
    {"a directory's links", "/dir", inode_field, LINKS, -1, "/dir: its link count is 2", SAFE, 0},
    {"the root's links", "/", inode_field, LINKS, 5, "/: its link count", SAFE, 0},
    {"the root's parent", "/", inode_field, PARENT, 1, "/: its parent is inode 2", SAFE, 0},
    {"a parent", "/dir/sub", inode_field, PARENT, 7, "/dir/sub: its parent", SAFE, 0},
    {"a low entry count", "/many", inode_field, SIZE, -1, "/many: its entry count", SAFE, 0},
    {"a high entry count", "/many", inode_field, SIZE, 1, "/many: its entry count", UNSAFE, 0},
    {"the next cookie", "/many", inode_field, NEXT_COOKIE, -50, "/many: its next cookie", SAFE, 0},
    {"the xattr count", "/small", inode_field, XATTRS, -1, "/small: its xattr count", SAFE, 0},
    {"the page count", "/sparse", inode_field, PAGES, 1, "/sparse: its page count", SAFE, 0},
    {"a symlink's size", "/symlink", inode_field, SIZE, 1, "/symlink: its size is 8", SAFE, 0},
    {"flags", "/large", inode_field, FLAGS, INODE_SWAP, "/large: has unknown flags", SAFE, 0},
    {"a flag without its feature", "/large", inode_field, FLAGS, FS_IMMUTABLE, "/large: has unknown flags", SAFE, 0},
    {"a fifo's extent end", "/fifo", inode_field, EXTENT_END, 3, "/fifo: its extent end", SAFE, 0},
    {"a file's type", "/large", inode_field, MODE, S_IFIFO - S_IFREG, "/large: its mode", UNSAFE, 0},
    {"a directory's type", "/dir", inode_field, MODE, S_IFREG - S_IFDIR, "/dir: its mode", UNSAFE, 0},
    {"a short size", "/large", inode_field, SIZE, -9000, "/large: has data past", UNSAFE, 1},
    {"a far extent end", "/sparse", inode_field, EXTENT_END, 4, "an extent is missing", SAFE, 0},
    {"a near extent end", "/sparse", inode_field, EXTENT_END, -1, "/sparse: 90112+10", UNSAFE, 1},
    {"a time", "/large", inode_field, MTIME_NANOSECONDS, 2000000000, "/large: a row does not", UNSAFE, 1},
    {"the counter", "/", counter_field, 0, -20, "the inode counter", SAFE, 0},

    {"a lost file inode", "/small", lose_rows, ROW_INODE, 0, "/small: its inode is lost", UNSAFE, 2},
    {"a lost directory inode", "/dir", lose_rows, ROW_INODE, 0, "/dir: its inode is lost", UNSAFE, 0},
    {"a lost root inode", "/", lose_rows, ROW_INODE, 0, "/: its inode is lost", UNSAFE, 0},
    {"a lost symlink inode", "/symlink", lose_rows, ROW_INODE, 0, "/symlink: its inode", UNSAFE, 0},
    {"a lost target", "/symlink", lose_rows, ROW_SYMLINK, 0, "/symlink: the symbolic", UNSAFE, 1},
    {"a lost xattr", "/small", lose_rows, ROW_XATTR, 0, "/small: its xattr count", UNSAFE, 0},
    {"a lost file", "/large", lose_all_rows, 0, 0, "/large: is lost", UNSAFE, 1},
    {"a lost directory", "/dir", lose_all_rows, 0, 0, "/dir: is lost", UNSAFE, 4},
    {"an unknown row", "/small", add_junk, 77, 0, "/small: a row does not decode", UNSAFE, 0},
    {"an unknown table", "/small", add_junk, 0, 9, "history: a row does not decode", UNSAFE, 0},
    {"a file with a target", "/large", add_junk, ROW_SYMLINK, 0, "/large: has rows of", UNSAFE, 0},

    {"a lost NAME row", "/dir", lose_entry_row, ROW_NAME, 0, "/dir: is listed, but", SAFE, 0},
    {"a lost ORDER row", "/dir", lose_entry_row, ROW_ORDER, 0, "/dir: is missing from", SAFE, 0},
    {"all NAME rows lost", "/many", lose_rows, ROW_NAME, 0, "/many/7: is listed, but", SAFE, 0},
    {"a NAME row's cookie", "/many/6", name_field, ENTRY_COOKIE, 1, "/many/6: its two rows", SAFE, 0},
    {"a NAME row's inode", "/many/6", name_field, ENTRY_INO, 1, "/many/6: its two rows name", UNSAFE, 1},
    {"an ORDER row's inode", "/many/6", order_field, ENTRY_INO, 1, "/many/6: its two rows name", UNSAFE, 1},
    {"an ORDER row's cookie", "/small", order_field, ENTRY_COOKIE, 1, "/: a row does not", UNSAFE, 0},
    {"an entry's type", "/small", entry_field, ENTRY_TYPE, 2, "/small: its entry has", UNSAFE, 0},
    {"a dangling entry", "/large", entry_field, ENTRY_INO, 9999, "/large: is lost", UNSAFE, 1},
    {"a nameless file", "/large", lose_entry, 0, 0, ">: has no name", UNSAFE, 1},
    {"a nameless directory", "/dir/sub", lose_entry, 0, 0, ">: has no name", UNSAFE, 2},
    {"a later second name", "/dir/sub", name_again, 0, 0, "/vacant/again: is a second", UNSAFE, 0},
    {"an earlier second name", "/dir/sub", name_in_root, 0, 0, "/again: is a second", UNSAFE, 0},
    {"a name for the root", "/", name_again, 0, 0, "/vacant/again: is a name for", UNSAFE, 0},
    {"a cycle", "/dir", make_cycle, 1, 0, "is inside itself", UNSAFE, 4},
    {"a false orphan", "/dir", list_as_orphan, 0, 0, "/dir: is listed as an orphan", SAFE, 0},
    {"an orphan with no inode", "/", list_as_orphan, 5000, 0, "is listed as an orphan", SAFE, 0},
    {"an unlisted orphan", "/large", delete_without_orphan, LINKS, -1, "was deleted", UNSAFE, 1},

    {"a lost extent", "/large", lose_extent, 40, 0, "/large: 131072+131072: an extent", UNSAFE, 1},
    {"a lost last extent", "/large", lose_extent, 99, 0, "/large: 393216+16384: an ext", UNSAFE, 1},
    {"a lost hole", "/sparse", lose_extent, 5, 0, "/sparse: 4096+77824: an extent", UNSAFE, 1},
    {"a lost held extent", "/held", lose_extent, 5, 0, "/held: an extent is missing", SAFE, 0},
    {"all extents lost", "/large", lose_rows, ROW_EXTENT, 0, "/large: 0+409600: an ext", UNSAFE, 1},
    {"a gap", "/large", extent_field, EXTENT_START, 1, "/large: 131072+4096: an ext", UNSAFE, 1},
    {"an extent's kind", "/large", extent_field, EXTENT_KIND, 5, "/large: 131072+131072", UNSAFE, 1},
    {"no such chunk", "/large", extent_field, EXTENT_CHUNK, 99999, "the data is missing", UNSAFE, 1},
    {"a last hole", "/small", add_last_hole, EXTENT_END, 3, "/small: its last extent", SAFE, 0},

    {"a leaked reference", "/large", reference, 50, 1, "in fewer extents than", SAFE, 0},
    {"an uncounted reference", "/large", reference, 2, -1, "in more extents than", UNSAFE, 0},
    {"a freed page", "/large", reference, 50, -1, "/large: 204800+4096: the data is m", UNSAFE, 1},
    {"too many held pages", "/", hold, 0, 3, "12 pages are held, but extents hold 9", SAFE, 0},
    {"too few held pages", "/", hold, 0, -9, "0 pages are held", SAFE, 0},
};
/* clang-format on */

/* ---- What must follow ---- */

static uint64_t ino_of(const char *path, size_t length)
{
    char copy[32];

    snprintf(copy, sizeof(copy), "%.*s", (int)length, path);
    return length <= 1 ? FS_ROOT_INO : sample_find(sample, copy)->ino;
}

static void do_damage(const struct damage *damage)
{
    const char *name = strrchr(damage->path, '/') + 1;
    struct target target = {
        .damage = damage,
        .ino = ino_of(damage->path, strlen(damage->path)),
        .dir = ino_of(damage->path, (size_t)(name - 1 - damage->path)),
        .name = name,
    };
    struct history history;

    sample_reset(sample);
    assert_ok(journal_open(sample->path, &(struct journal_options){.manual = true}, &target.journal,
                           NULL));
    assert_ok(history_load(&history, target.journal));
    target.scene = scene_of_live(&history);
    assert_ok(journal_begin(target.journal, JOURNAL_REPLACE, &target.txn));
    damage->apply(&target);
    assert_ok(journal_end(target.txn));
    history_destroy(&history);
    assert_ok(journal_close(target.journal));
}

static void test_damage(void **state)
{
    const struct damage *damage = *state;
    struct verdict verdict;

    do_damage(damage);
    if (damage->apply == lose_extent) {
        assert_ok(sample_read(sample, true, &verdict));
        assert_int_equal(verdict.refused, damage->absent);
    }
    assert_ok(sample_check(sample, CHECK_PREEN, &transcript));
    assert_told(&transcript, damage->told);
    assert_int_equal(transcript.summary.remaining, damage->safe ? 0 : transcript.summary.found);
    if (!damage->safe) {
        assert_ok(sample_check(sample, CHECK_REPAIR, &transcript));
        assert_told(&transcript, damage->told);
        assert_int_equal(transcript.summary.remaining, 0);
    }
    assert_ok(sample_check(sample, CHECK_ONLY, &transcript));
    assert_string_equal(transcript.text, "");
    assert_ok(sample_read(sample, true, &verdict));
    assert_int_equal(verdict.refused, 0);
    assert_int_equal(verdict.absent, damage->absent);
}

/* ---- Any rows at all ---- */

struct scrambler {
    struct journal_update *txn;
    uint64_t random;
};

/* The files of /many are all alike, so their rows are mostly left alone. */
static int scramble_row(void *context, const struct journal_row *row)
{
    struct scrambler *scrambler = context;
    uint64_t *random = &scrambler->random;
    struct journal_key key = row->key;
    uint8_t *value = row->value;
    bool common = key.length >= KEY_INODE_PREFIX &&
                  get_be64(key.bytes + 1) >= sample_find(sample, "/many")->ino;
    uint8_t bit = (uint8_t)(1U << random_below(random, CHAR_BIT));

    if (random_below(random, common ? 200 : 10))
        return 0;
    switch (random_below(random, 4)) {
    case 0:
        return journal_delete(scrambler->txn, &key);
    case 1:
        key.bytes[key.length - 1 - random_below(random, key.length) / 2] ^= bit & 0x0f;
        break;
    default:
        value[random_below(random, min_u64(row->length + 1, 72))] ^= bit;
    }
    return journal_put(scrambler->txn, &key, value, row->length);
}

/* With valid checksums there is no telling which bytes are right, but the repair must end clean. */
static void test_repair_of_scrambled_rows(void **state)
{
    uint64_t first = test_setting("DAMAGE_SEED", 1);
    struct journal_key from = {.length = 1, .bytes = {JOURNAL_FIRST_USER_KEY}};
    struct journal *journal;

    (void)state;
    for (uint64_t seed = first; seed < first + test_setting("DAMAGE_VOLUMES", 10); seed++) {
        struct scrambler scrambler = {.random = seed};

        sample_reset(sample);
        assert_ok(
            journal_open(sample->path, &(struct journal_options){.manual = true}, &journal, NULL));
        assert_ok(journal_begin(journal, JOURNAL_REPLACE, &scrambler.txn));
        assert_ok(journal_scan(journal, &from, 0, scramble_row, &scrambler));
        assert_ok(journal_end(scrambler.txn));
        assert_ok(journal_close(journal));
        sample_inspect(sample);
        if (sample_check(sample, CHECK_REPAIR, &transcript) || transcript.summary.remaining ||
            sample_check(sample, CHECK_ONLY, &transcript) || transcript.summary.found)
            fail_msg("seed %" PRIu64 ": %s%s", seed, transcript.text, transcript.error.text);
    }
}

static int setup(void **state)
{
    (void)state;
    sample = sample_make(1, 0);
    return 0;
}

static int teardown(void **state)
{
    (void)state;
    sample_free(sample);
    return 0;
}

int main(void)
{
    struct CMUnitTest tests[1 + ARRAY_COUNT(damages)] = {
        cmocka_unit_test(test_repair_of_scrambled_rows)};

    for (size_t i = 0; i < ARRAY_COUNT(damages); i++)
        tests[1 + i] = (struct CMUnitTest){
            .name = damages[i].title, .test_func = test_damage, .initial_state = &damages[i]};
    return cmocka_run_group_tests(tests, setup, teardown);
}
