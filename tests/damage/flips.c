/*
 * Single bits flipped in the pointers, counts and free list of a format-2 index: FLIPS of them one
 * by one against the tree (trial.h), and HEALS more under a whole filesystem, which must then have
 * every name and every byte. The index has at least INDEX_MIB of pages in use.
 */
#include "tests/damage/trial.h"

#include "journal/core/state.h"
#include "journal/index/tree.h"
#include "tests/support/volume.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#define DIRECTORY_FILES 500
#define DATA_MOST 200
#define NOTE_NAME "user.note"
#define NOTE_MOST 9000
#define CHANGES 100      /* files, between two checkpoints */
#define FLIP_SECONDS 300 /* then it is taken for a loop */

struct file {
    uint64_t ino;
    uint64_t directory;
    uint64_t version;
};

struct contents {
    size_t data_length;
    size_t note_length;
    uint8_t data[DATA_MOST];
    uint8_t note[NOTE_MOST];
};

static struct test_volume *volume;
static ARRAY(struct file) files;
static char index_path[4096];
static int index_fd;
static uint64_t random_state;
static char last_flip[128];

/* ---- The files ---- */

static const char *name_of(size_t number)
{
    static char name[24];

    snprintf(name, sizeof(name), "%zu", number);
    return name;
}

static const struct contents *contents_of(size_t number)
{
    static struct contents contents;
    uint64_t seed = (uint64_t)number << 20 | files.items[number].version;

    contents.data_length = 1 + number % DATA_MOST;
    contents.note_length = random_below(&seed, random_one_in(&seed, 25) ? NOTE_MOST : 1500);
    random_fill(&seed, contents.data, contents.data_length);
    random_fill(&seed, contents.note, contents.note_length);
    return &contents;
}

static void write_file(size_t number)
{
    uint64_t ino = files.items[number].ino;
    const struct contents *contents;
    struct fs_file *file;

    files.items[number].version++;
    contents = contents_of(number);
    assert_ok(fs_setxattr(volume->fs, ino, NOTE_NAME, contents->note, contents->note_length, 0));
    assert_ok(fs_file_open(volume->fs, ino, O_RDWR, 0, &file));
    assert_int_equal(fs_write(file, contents->data, contents->data_length, 0, 0),
                     contents->data_length);
    fs_file_close(file);
}

static void check_file(size_t number)
{
    static uint8_t bytes[NOTE_MOST];
    const struct contents *contents = contents_of(number);
    struct fs_file *file;
    struct stat attr;

    assert_ok(fs_lookup(volume->fs, files.items[number].directory, name_of(number), &attr));
    assert_int_equal(attr.st_ino, files.items[number].ino);
    assert_int_equal(fs_getxattr(volume->fs, attr.st_ino, NOTE_NAME, bytes, sizeof(bytes)),
                     contents->note_length);
    assert_ok(memcmp(bytes, contents->note, contents->note_length));
    assert_ok(fs_file_open(volume->fs, attr.st_ino, O_RDONLY | O_NOATIME, 0, &file));
    assert_int_equal(fs_read(file, bytes, sizeof(bytes), 0), contents->data_length);
    assert_ok(memcmp(bytes, contents->data, contents->data_length));
    fs_file_close(file);
    fs_forget(volume->fs, attr.st_ino);
}

/* A directory lists its files in the order they were made. */
static int check_entry(void *context, const struct fs_entry *entry)
{
    size_t *next = context;

    if (entry->name[0] == '.')
        return 0;
    assert_true(*next < files.count);
    assert_string_equal(entry->name, name_of(*next));
    assert_int_equal(entry->ino, files.items[(*next)++].ino);
    return 0;
}

static void check_all_files(void)
{
    for (size_t first = 0; first < files.count; first += DIRECTORY_FILES) {
        size_t next = first;

        assert_ok(fs_readdir(volume->fs, files.items[first].directory, 0, check_entry, &next));
        assert_int_equal(next, first + DIRECTORY_FILES);
        for (size_t number = first; number < next; number++)
            check_file(number);
    }
}

static void checkpoint(void)
{
    assert_ok(fs_sync(volume->fs));
    assert_ok(journal_checkpoint(fs_journal(volume->fs)));
}

static void change_files(size_t count)
{
    for (size_t i = 0; i < count; i++)
        write_file(random_below(&random_state, files.count));
    checkpoint();
}

static struct index *index_of_volume(void)
{
    return fs_journal(volume->fs)->rows.index;
}

/* Returns bytes that the index must hold, however tightly it is packed. */
static uint64_t add_directory(void)
{
    uint64_t bytes = 0;
    uint64_t directory = test_create(volume->fs, FS_ROOT_INO, name_of(files.count), S_IFDIR | 0755);

    for (unsigned i = 0; i < DIRECTORY_FILES; i++) {
        size_t number = files.count;
        struct file *file = ARRAY_ADD(&files);

        if (!file)
            abort();
        file->directory = directory;
        file->ino = test_create(volume->fs, directory, name_of(number), S_IFREG | 0644);
        write_file(number);
        bytes += contents_of(number)->note_length;
    }
    checkpoint();
    return bytes;
}

static bool has_old_copy_in_reach(void)
{
    struct aim aim;

    aim_init(&aim, index_fd);

    bool found = aim.fields[TARGET_OLD_COPY].count > 0;
    aim_destroy(&aim);
    return found;
}

/* The changes leave old copies of pages, and a free list of many rows. */
static void make_volume(uint64_t index_bytes)
{
    struct fs_options options = {.journal.manual = true, .no_atime = true};

    volume = test_volume_make(64 * MIB + 12 * index_bytes, &options);
    for (uint64_t bytes = 0; bytes < index_bytes;)
        bytes += add_directory();
    for (size_t count = files.count / 8; count > 0; count /= 2)
        change_files(count);
    test_volume_close(volume);
    snprintf(index_path, sizeof(index_path), "%s/" INDEX_NAME, volume->path);
    index_fd = open(index_path, O_RDWR | O_CLOEXEC);
    for (unsigned tries = 0; !has_old_copy_in_reach(); tries++) {
        assert_true(tries < 200);
        test_volume_open(volume);
        change_files(8 * (size_t)CHANGES);
        test_volume_close(volume);
    }
}

/* ---- The flips ---- */

static void take_aim(struct aim *aim, uint64_t index_bytes)
{
    const struct lmdb_tree *tree;

    aim_init(aim, index_fd);
    tree = &aim->meta->main;
    assert_true((tree->branches + tree->leaves + tree->overflows) * aim->reader.page_size >=
                index_bytes);
}

static struct flip announce(const struct aim *aim, struct flip flip, uint64_t number,
                            bool while_open)
{
    uint64_t page_bits = 8 * aim->reader.page_size;

    snprintf(last_flip, sizeof(last_flip),
             "flip %" PRIu64 " (%s), %s the open: page %" PRIu64 ", byte %" PRIu64 ", bit %" PRIu64,
             number, target_names[flip.target], while_open ? "after" : "before",
             flip.bit / page_bits, flip.bit % page_bits / 8, flip.bit % 8);
    alarm(FLIP_SECONDS);
    return flip;
}

static struct flip next_flip(const struct aim *aim, uint64_t number, bool while_open)
{
    enum target target = (enum target)(number % TARGETS);

    return announce(aim, aim_at(aim, target, &random_state), number, while_open);
}

/* Each of these sends LMDB down other paths, and chance would miss some. */
static void try_every_flag(const struct aim *aim)
{
    static const size_t fields[] = {offsetof(struct lmdb_meta, free.flags),
                                    offsetof(struct lmdb_meta, main.flags)};
    uint64_t meta = aim->reader.newest * aim->reader.page_size + sizeof(struct lmdb_page_header);

    for (unsigned i = 0; i < 2 * 16 * ARRAY_COUNT(fields); i++) {
        struct flip flip = aim_at(aim, TARGET_META, &random_state);

        flip.bit = 8 * (meta + fields[i / 32]) + i / 2 % 16;
        trial_run(announce(aim, flip, i, i % 2), i % 2, &random_state, &(struct verdicts){0});
    }
}

static void try_flips(uint64_t count, uint64_t index_bytes)
{
    struct verdicts verdicts[TARGETS] = {{0}};
    struct aim aim;

    take_aim(&aim, index_bytes);
    print_message("%zu files; %zu leaves, %zu branches, %zu overflow and %zu free pages; %zu "
                  "flips lead to an old copy\n",
                  files.count, aim.leaves.count, aim.branches.count, aim.meta->main.overflows,
                  aim.free_entries.count, aim.fields[TARGET_OLD_COPY].count);
    trials_begin(index_path, &aim);
    try_every_flag(&aim);
    for (uint64_t number = 0; number < count; number++) {
        struct flip flip = next_flip(&aim, number, number % 2);

        trial_run(flip, number % 2, &random_state, &verdicts[flip.target]);
    }
    print_message("%" PRIu64 " lookups\n", trials_end());
    aim_destroy(&aim);

    unsigned reported = 0;
    for (unsigned target = 0; target < TARGETS; target++) {
        print_message("%-10s %5u flips, %5u reported, %4u of them only after a write\n",
                      target_names[target], verdicts[target].flips, verdicts[target].reported,
                      verdicts[target].overwritten);
        reported += verdicts[target].reported;
    }
    assert_true(reported >= count / 2); /* or the aim is poor */
}

/* Returns whether the flip made the volume rebuild its index. */
static bool heal_flip(uint64_t number, uint64_t index_bytes)
{
    bool while_open = number % 2;
    bool writes_first = number / 2 % 2 || number % TARGETS >= TARGET_FREE_ENTRY;
    struct journal_counters counters;
    struct aim aim;

    if (while_open)
        test_volume_open(volume);
    take_aim(&aim, index_bytes);
    flip_bit(index_fd, next_flip(&aim, number, while_open).bit);
    aim_destroy(&aim);
    if (!while_open)
        test_volume_open(volume);
    for (unsigned i = 0; i < 3 && writes_first; i++)
        change_files(CHANGES);
    check_all_files();
    journal_get_counters(fs_journal(volume->fs), &counters);
    assert_ok(tree_verify(index_of_volume())); /* the next flip is to be the only one */
    change_files(CHANGES);
    test_volume_close(volume);
    return counters.rebuilds > 0;
}

/* One test, since cmocka takes back the signals that journal_catch_faults catches only once. */
static void no_flip_gives_a_wrong_answer(void **state)
{
    uint64_t index_bytes = test_setting("INDEX_MIB", 2) * MIB;
    uint64_t heals = test_setting("HEALS", TARGETS);
    unsigned rebuilt = 0;

    (void)state;
    journal_catch_faults();
    random_state = test_setting("SEED", 1);
    make_volume(index_bytes);
    try_flips(test_setting("FLIPS", 330), index_bytes);
    for (uint64_t number = 0; number < heals; number++)
        rebuilt += heal_flip(number, index_bytes);
    print_message("%" PRIu64 " flips under a filesystem, %u rebuilds\n", heals, rebuilt);
    assert_true(rebuilt >= heals / 3);
    last_flip[0] = '\0';
    close(index_fd);
    test_volume_free(volume);
    free(files.items);
}

static int explain_failure(void **state)
{
    (void)state;
    if (last_flip[0])
        print_error("at %s\n", last_flip);
    return 0;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(no_flip_gives_a_wrong_answer, explain_failure),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
