/*
 * Damage under valid checksums to the rows that hold snapshots. Each case must be named by a check,
 * be repaired by -p exactly if it is safe, and leave every other tree as it was, row for row.
 */
#include "tests/damage/album.h"

#include "fs/check/extract.h"
#include "fs/check/rows.h"
#include "fs/core/update.h"
#include "fs/history/past.h"
#include "fs/history/rollback.h"
#include "journal/check.h"
#include "tests/support/volume.h"
#include "util/bytes.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#define BIT(view) (1U << (view))
#define SHELF "/.pagerfs/snapshots/"
#define LINKS_AT 4 /* in an inode's row */

static struct sample *sample;
static struct transcript transcript;
static uint64_t original[VIEWS];

static uint64_t ino_of(const char *path)
{
    return sample_find(sample, path)->ino;
}

static void assert_clean(void)
{
    assert_ok(sample_check(sample, CHECK_ONLY, &transcript));
    assert_string_equal(transcript.text, "");
}

/* The views in `gone` are deleted, those in `altered` differ, and the rest are as they were made.
 */
static void assert_views(unsigned gone, unsigned altered)
{
    uint64_t hashes[VIEWS];

    album_hash(sample, hashes);
    for (enum view view = ONE; view < VIEWS; view++) {
        if ((hashes[view] == 0) != !!(gone & BIT(view)) ||
            (hashes[view] != original[view]) != !!((gone | altered) & BIT(view)))
            fail_msg("view %d is not as expected after:\n%.900s", view, transcript.text);
    }
}

static void delete_all_snapshots(void)
{
    struct fs *fs = album_open(sample->path);
    struct snapshot snapshot;

    while (history_next(fs_history(fs), 0, &snapshot) == 0)
        assert_ok(snapshot_delete(fs, snapshot.name, false, NULL));
    assert_ok(fs_close(fs));
}

/* ---- What is no damage ---- */

static void test_sound_volume(void **)
{
    sample_reset(sample);
    assert_clean();
    assert_int_equal(transcript.summary.snapshots, 4);
}

static void assert_clean_before_and_after_mount(void)
{
    assert_clean();
    assert_ok(fs_close(album_open(sample->path)));
    assert_clean();
}

static void test_unfinished_delete(void **)
{
    struct rows rows;

    for (enum view view = ONE; view < LIVE; view++) {
        sample_reset(sample);
        rows_open(sample, &rows);
        assert_ok(history_delete(&rows.history, rows.update, rows_snapshot(&rows, view).serial));
        rows_close(&rows);
        assert_clean_before_and_after_mount();
        assert_views(BIT(view), 0);
    }
}

static void test_unfinished_receive(void **)
{
    struct arrival arrival;

    for (enum view base = THREE; base <= COPY; base++) {
        sample_reset(sample);

        struct fs *fs = album_open(sample->path);

        album_receive(sample, fs, view_names[base], "half", 0400, &arrival);
        assert_ok(journal_commit(fs_journal(fs)));
        fs_abandon(fs);
        assert_clean_before_and_after_mount();
        assert_views(0, 0);
    }
}

static void begin_rollback(enum view view)
{
    struct rows rows;

    rows_open(sample, &rows);

    struct snapshot target = rows_snapshot(&rows, view);

    assert_ok(journal_end(rows.update));
    assert_ok(rollback_begin(&rows.history, &target));
    assert_ok(journal_begin(rows.journal, JOURNAL_REPLACE, &rows.update));
    rows_close(&rows);
}

static void test_unfinished_rollback(void **)
{
    for (enum view view = ONE; view < LIVE; view++) {
        sample_reset(sample);
        begin_rollback(view);
        assert_clean_before_and_after_mount();
    }
}

static int create_in_vain(struct update *update, void *)
{
    struct inode_row *row;
    uint64_t ino;

    return update_create(update, &ino, &row) ?: -EDQUOT;
}

/* The counter on the disk never had that inode number, and the first snapshot may see it. */
static void test_inode_number_of_a_failed_create(void **)
{
    sample_reset(sample);

    struct fs *fs = album_open(sample->path);

    assert_int_equal(update_run(fs, JOURNAL_NEW, create_in_vain, NULL), -EDQUOT);
    assert_ok(snapshot_create(fs, "before", NULL, NULL));
    assert_ok(fs_close(fs));
    fs = album_open(sample->path);
    assert_ok(snapshot_create(fs, "after", NULL, NULL));
    test_create(fs, FS_ROOT_INO, "late", S_IFREG | 0600);
    assert_ok(fs_close(fs));
    assert_clean();
}

/* ---- Ways to do damage ---- */

static struct journal_key inode_key(struct rows *rows, enum view view, const char *path)
{
    struct journal_key key;

    key_file(&key, ino_of(path), ROW_INODE);
    key_set_top(&key, rows_scene(rows, view).line);
    return key;
}

/* The key under which the row that a snapshot sees is stored. */
static struct journal_key stored_key(struct rows *rows, enum view view, struct journal_key key)
{
    struct past past;

    if (view != LIVE &&
        past_find(&rows->history, NULL, &key, rows_snapshot(rows, view).serial, &past, NULL) == 0)
        key_past(&key, &past);
    return key;
}

static struct journal_key stored_inode(struct rows *rows, enum view view, const char *path)
{
    return stored_key(rows, view, inode_key(rows, view, path));
}

static struct extent large_extent(struct rows *rows, enum view view, uint64_t page,
                                  struct journal_key *key)
{
    uint8_t value[EXTENT_ROW_SIZE];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};
    struct scene scene = rows_scene(rows, view);
    struct extent extent;

    key_numbered(&row.key, ino_of("/large"), ROW_EXTENT, page + 1);
    key_set_top(&row.key, scene.line);
    assert_ok(scene_seek(&scene, NULL, KEY_TYPE_PREFIX, &row));
    assert_ok(extent_decode(&row, &extent));
    *key = stored_key(rows, view, row.key);
    return extent;
}

static struct journal_key snapshot_key(struct rows *rows, enum view view)
{
    struct journal_key key;

    key_snapshot(&key, rows_snapshot(rows, view).serial);
    return key;
}

static void add_to_byte(struct rows *rows, struct journal_key key, size_t at, int delta)
{
    uint8_t value[512];
    struct journal_row row = {key, value, .capacity = sizeof(value)};

    assert_ok(journal_get(rows->journal, NULL, &row));
    value[at] = (uint8_t)(value[at] + delta);
    assert_ok(journal_put(rows->update, &key, value, row.length));
}

static void erase(struct rows *rows, struct journal_key key)
{
    assert_ok(journal_get(rows->journal, NULL, &(struct journal_row){.key = key}));
    assert_ok(journal_delete(rows->update, &key));
}

static void garble(struct rows *rows, struct journal_key key)
{
    assert_ok(journal_put(rows->update, &key, "junk", 4));
}

static const struct journal_key lineage_key = {1, {TABLE_SNAPSHOT}};

static void lose_lineage(struct rows *rows)
{
    erase(rows, lineage_key);
}

static void garble_lineage(struct rows *rows)
{
    garble(rows, lineage_key);
}

static void misname_live_line(struct rows *rows)
{
    add_to_byte(rows, lineage_key, 16, 7);
}

static void lower_next_serial(struct rows *rows)
{
    add_to_byte(rows, lineage_key, 0, -2);
}

static void lose_snapshot(struct rows *rows)
{
    erase(rows, snapshot_key(rows, TWO));
}

static void garble_snapshot(struct rows *rows)
{
    garble(rows, snapshot_key(rows, THREE));
}

static void repeat_name(struct rows *rows)
{
    uint8_t value[SNAPSHOT_ROW_MAX];
    struct snapshot snapshot = rows_snapshot(rows, THREE);
    struct journal_key key = snapshot_key(rows, THREE);

    strcpy(snapshot.name, view_names[ONE]);
    assert_ok(journal_put(rows->update, &key, value, snapshot_encode(&snapshot, value)));
}

static void lose_changed(struct rows *rows)
{
    struct journal_key of = inode_key(rows, ONE, "/large");
    struct journal_key key;

    key_changed(&key, rows_snapshot(rows, ONE).serial, &of);
    erase(rows, key);
}

static void garble_changed(struct rows *rows)
{
    garble(rows, (struct journal_key){3, {TABLE_CHANGED, 1, 2}});
}

static void garble_past_key(struct rows *rows)
{
    struct journal_key key = inode_key(rows, ONE, "/small");

    key.bytes[0] = TABLE_PAST;
    garble(rows, key);
}

static void lose_past(struct rows *rows)
{
    erase(rows, stored_inode(rows, TWO, "/large"));
}

static void lose_shared_past(struct rows *rows)
{
    erase(rows, stored_inode(rows, THREE, "/held"));
}

static void garble_past(struct rows *rows)
{
    garble(rows, stored_inode(rows, ONE, "/dir/sub/deep"));
}

static void double_past(struct rows *rows)
{
    struct journal_key key = stored_inode(rows, ONE, "/large");

    key.bytes[key.length - 1] = 0;
    assert_ok(journal_put(rows->update, &key, "", 0));
}

static void miscount_past(struct rows *rows)
{
    add_to_byte(rows, stored_inode(rows, THREE, "/held"), LINKS_AT, 1);
}

static void miscount_shared(struct rows *rows)
{
    add_to_byte(rows, stored_inode(rows, LIVE, "/small"), LINKS_AT, 1);
}

static void miscount_received(struct rows *rows)
{
    add_to_byte(rows, stored_inode(rows, COPY, "/small"), LINKS_AT, 1);
}

static void garble_received(struct rows *rows)
{
    garble(rows, stored_inode(rows, COPY, "/small"));
}

static void lose_shared_listing(struct rows *rows)
{
    struct scene live = rows_scene(rows, LIVE);
    struct entry_row entry;
    struct journal_key key;

    assert_ok(read_entry_named(&live, ino_of("/dir"), "link", &entry));
    key_numbered(&key, ino_of("/dir"), ROW_ORDER, entry.cookie);
    erase(rows, key);
}

/* The row of /small is then wrong for a new snapshot, and right for the older ones that share it.
 */
static void unlink_without_count(struct rows *rows)
{
    struct snapshot snapshot = rows_snapshot(rows, THREE);
    struct scene live = rows_scene(rows, LIVE);
    uint8_t value[INODE_ROW_SIZE];
    struct entry_row entry;
    struct inode_row dir;
    struct journal_key key;

    assert_ok(read_entry_named(&live, ino_of("/dir"), "link", &entry));
    key_named(&key, ino_of("/dir"), ROW_NAME, entry.name);
    assert_ok(scene_delete(&live, rows->update, &key));
    key_numbered(&key, ino_of("/dir"), ROW_ORDER, entry.cookie);
    assert_ok(scene_delete(&live, rows->update, &key));
    assert_ok(read_inode(&live, ino_of("/dir"), &dir));
    dir.size--;
    inode_row_encode(&dir, value);
    key_file(&key, ino_of("/dir"), ROW_INODE);
    assert_ok(scene_put(&live, rows->update, &key, value, sizeof(value)));
    strcpy(snapshot.name, "four");
    assert_ok(history_add(&rows->history, rows->update, &snapshot));
}

static void lose_live_inode(struct rows *rows)
{
    struct journal_key key = inode_key(rows, LIVE, "/sparse");
    struct scene live = rows_scene(rows, LIVE);

    assert_ok(scene_delete(&live, rows->update, &key));
}

static void lose_reference(struct rows *rows)
{
    struct journal_key key;
    struct extent extent = large_extent(rows, ONE, 40, &key);

    assert_ok(journal_reference(rows->update, extent.chunk, 40 % JOURNAL_CHUNK_PAGES, 1, -1));
}

static void free_page(struct rows *rows, enum view view, uint64_t page)
{
    struct journal_chunk_info chunk;
    struct journal_key key;

    assert_ok(journal_get_chunk(rows->journal, large_extent(rows, view, page, &key).chunk, &chunk));
    chunk.references[page % JOURNAL_CHUNK_PAGES] = 0;
    assert_ok(journal_set_references(rows->update, chunk.id, chunk.references));
}

static void free_old_page(struct rows *rows)
{
    free_page(rows, ONE, 40);
}

static void free_shared_page(struct rows *rows)
{
    free_page(rows, LIVE, 20);
}

struct damage {
    const char *title;
    void (*apply)(struct rows *rows);
    const char *told;
    bool safe;
    unsigned gone;    /* the views that the repair deletes */
    unsigned altered; /* and those that are left with a loss */
};

#define CASE(function, ...) {#function, function, .told = __VA_ARGS__}

static struct damage damages[] = {
    CASE(lose_lineage, "which tree is live is lost"),
    CASE(garble_lineage, "which tree is live is lost"),
    CASE(misname_live_line, "which tree is live is lost"),
    CASE(lower_next_serial, "the snapshot counter is 3, and should be 5", .safe = true),
    CASE(lose_snapshot, "snapshot #2 is lost", .gone = BIT(TWO)),
    CASE(garble_snapshot, "its row does not decode", .gone = BIT(THREE)),
    CASE(repeat_name, "two snapshots are named one: the newer becomes #3", .gone = BIT(THREE)),
    CASE(lose_changed, "past rows that are not listed as changed: 1", .safe = true),
    CASE(garble_changed, "history: a row does not decode"),
    CASE(garble_past_key, "history: a row does not decode"),
    CASE(lose_past, SHELF "two/large: one of its rows is lost", .gone = BIT(TWO)),
    CASE(lose_shared_past, SHELF "one/held: one of its rows is lost",
         .gone = BIT(ONE) | BIT(TWO) | BIT(THREE)),
    CASE(garble_past, SHELF "one/dir/sub/deep: a row does not decode", .gone = BIT(ONE)),
    CASE(double_past, "past rows that do not fit their snapshot: 1", .gone = BIT(ONE)),
    CASE(miscount_past, SHELF "two/held: its link count is 2", .safe = true),
    CASE(miscount_shared, SHELF "three/small: its link count is 3", .safe = true),
    CASE(miscount_received, SHELF "copy/small: its link count is 3", .safe = true),
    CASE(garble_received, SHELF "copy/small: a row does not decode", .gone = BIT(COPY)),
    CASE(lose_shared_listing, SHELF "one/dir/link: is missing from its", .safe = true),
    CASE(unlink_without_count, SHELF "four/small: its link count is 2", .safe = true,
         .altered = BIT(LIVE)),
    CASE(lose_live_inode, "/sparse: its inode is lost", .altered = BIT(LIVE)),
    CASE(lose_reference, "1 pages are in more extents than they count"),
    CASE(free_old_page, SHELF "one/large: 163840+4096: the data is missing",
         .altered = BIT(ONE) | BIT(COPY)),
    CASE(free_shared_page, SHELF "three/big: 81920+4096: the data is missing",
         .altered = BIT(VIEWS) - 1),
};

static void do_damage(void (*apply)(struct rows *rows))
{
    struct rows rows;

    sample_reset(sample);
    rows_open(sample, &rows);
    apply(&rows);
    rows_close(&rows);
}

/* Only bytes that a snapshot has lost may be left, and they go with it. */
static void assert_repaired(const struct damage *damage)
{
    bool lasts = damage->altered & ~BIT(LIVE);

    assert_int_equal(transcript.summary.remaining, transcript.summary.lasting);
    assert_int_equal(transcript.summary.lasting > 0, lasts);
    assert_views(damage->gone, damage->altered);
    assert_ok(fs_close(album_open(sample->path)));
    assert_views(damage->gone, damage->altered);
    if (!lasts)
        assert_clean();
    delete_all_snapshots();
    assert_clean();
}

static void test_damage(void **state)
{
    const struct damage *damage = *state;

    do_damage(damage->apply);

    uint64_t fingerprint = sample_fingerprint(sample);

    assert_ok(sample_check(sample, CHECK_PREEN, &transcript));
    assert_told(&transcript, damage->told);
    if (!damage->safe) {
        assert_int_equal(sample_fingerprint(sample), fingerprint);
        assert_ok(sample_check(sample, CHECK_REPAIR, &transcript));
    }
    if (strstr(transcript.text, "is beyond repair"))
        assert_told(&transcript, "deleted snapshot ");
    assert_repaired(damage);
}

/* Nothing but a wrong count in a row that the live tree lacks needs --data to be seen. */
static void test_found_without_data(void **)
{
    struct check_summary summary;

    for (size_t i = 0; i < ARRAY_COUNT(damages); i++) {
        bool hidden = damages[i].apply == miscount_past || damages[i].apply == miscount_received;

        do_damage(damages[i].apply);
        assert_ok(check_volume(sample->path, &(struct check_options){}, &summary, NULL));
        if ((summary.found == 0) != hidden)
            fail_msg("%s: %" PRIu64 " problems", damages[i].title, summary.found);
    }
}

static void test_repair_after_rollback_to_received(void **)
{
    struct rows rows;

    sample_reset(sample);
    begin_rollback(COPY);
    assert_ok(fs_close(album_open(sample->path)));
    rows_open(sample, &rows);
    assert_int_not_equal(rows.history.lineage.live_line, 0);
    lose_live_inode(&rows);
    lose_lineage(&rows);
    rows_close(&rows);
    assert_ok(sample_check(sample, CHECK_REPAIR, &transcript));
    assert_told(&transcript, "/sparse: moved to /lost+found/");
    assert_repaired(&(struct damage){.altered = BIT(LIVE)});
}

static void test_rollback_to_a_damaged_snapshot(void **)
{
    do_damage(garble_past);
    begin_rollback(ONE);
    assert_ok(sample_check(sample, CHECK_REPAIR, &transcript));
    assert_told(&transcript, "finished the rollback");
    assert_told(&transcript, "/dir/sub/deep: moved to /lost+found/");
    assert_repaired(
        &(struct damage){.gone = BIT(ONE) | BIT(TWO) | BIT(THREE), .altered = BIT(LIVE)});
}

static void assert_extracts_as_copy(const char *snapshot)
{
    char *directory = temp_dir_make();
    struct extract_summary summary;
    char path[PATH_MAX];
    struct stat attr;

    assert_ok(extract_volume(sample->path, snapshot, directory, &(struct check_options){}, &summary,
                             NULL));

    struct verdict verdict = sample_read_extracted(sample, directory);

    assert_int_equal(verdict.absent + verdict.refused, 0);
    assert_int_equal(summary.problems, verdict.stripped); /* the host may refuse a long xattr */
    snprintf(path, sizeof(path), "%s/empty", directory);
    assert_ok(stat(path, &attr));
    assert_int_equal(attr.st_mode, S_IFREG | 0600);
    snprintf(path, sizeof(path), "%s/lost+found", directory);
    assert_int_not_equal(stat(path, &attr), 0);
    temp_dir_remove(directory);
}

static void test_extract_of_a_received_line(void **)
{
    sample_reset(sample);
    assert_extracts_as_copy(view_names[COPY]);
    begin_rollback(COPY);
    assert_extracts_as_copy(NULL);
    assert_ok(fs_close(album_open(sample->path)));
    assert_extracts_as_copy(NULL);
}

static void loosen_received_page(struct rows *rows)
{
    uint64_t owner = (uint64_t)rows_scene(rows, COPY).line << INO_BITS | ino_of("/large");
    struct journal_key key;

    assert_ok(journal_unswap(rows->update, large_extent(rows, LIVE, 70, &key).chunk, owner));
    erase(rows, key);
}

static void test_loose_pages_of_a_stream_stay_apart(void **)
{
    char *directory = temp_dir_make();
    struct extract_summary summary;
    char path[PATH_MAX];
    struct stat attr;

    do_damage(loosen_received_page);
    assert_ok(
        extract_volume(sample->path, NULL, directory, &(struct check_options){}, &summary, NULL));
    snprintf(path, sizeof(path), "%s/lost+found/#%" PRIu64 ".received-1.pages", directory,
             ino_of("/large"));
    assert_ok(stat(path, &attr));
    assert_int_equal(attr.st_size, 71 * FS_PAGE_SIZE);
    temp_dir_remove(directory);
}

static void do_several(struct rows *rows)
{
    lose_past(rows);
    lose_changed(rows);
    miscount_shared(rows);
    lose_live_inode(rows);
}

static void test_killed_repair(void **)
{
    int status = 1;

    for (unsigned steps = 1; status; steps++) {
        do_damage(do_several);

        pid_t child = fork();

        if (child == 0) {
            steps_to_live = steps;
            _exit(sample_check(sample, CHECK_REPAIR, &transcript) != 0);
        }
        assert_int_equal(waitpid(child, &status, 0), child);
        assert_true(status ? WIFSIGNALED(status) : steps > 5);
        assert_ok(sample_check(sample, CHECK_REPAIR, &transcript));
        assert_int_equal(transcript.summary.remaining, 0);
        assert_views(BIT(TWO), BIT(LIVE));
    }
}

/* ---- Any rows at all ---- */

struct scrambler {
    struct rows rows;
    uint64_t random;
};

static int scramble_row(void *context, const struct journal_row *row)
{
    struct scrambler *scrambler = context;
    uint64_t *random = &scrambler->random;
    struct journal_key key = row->key;
    uint8_t *value = row->value;
    uint8_t bit = (uint8_t)(1U << random_below(random, CHAR_BIT));

    if (random_below(random, key.bytes[0] == TABLE_FILE ? 500 : 30))
        return 0;
    switch (random_below(random, 4)) {
    case 0:
        return journal_delete(scrambler->rows.update, &key);
    case 1:
        key.bytes[random_below(random, key.length)] ^= bit & 0x0f;
        break;
    default:
        value[random_below(random, min_u64(row->length + 1, 72))] ^= bit;
    }
    return journal_put(scrambler->rows.update, &key, value, row->length);
}

/* There is no telling which bytes are right, but the volume must mount, and end clean. */
static void test_repair_of_scrambled_rows(void **)
{
    uint64_t first = test_setting("DAMAGE_SEED", 1);
    struct journal_key from = {1, {JOURNAL_FIRST_USER_KEY}};

    for (uint64_t seed = first; seed < first + test_setting("DAMAGE_VOLUMES", 10); seed++) {
        struct scrambler scrambler = {.random = seed};

        sample_reset(sample);
        rows_open(sample, &scrambler.rows);
        assert_ok(journal_scan(scrambler.rows.journal, &from, 0, scramble_row, &scrambler));
        rows_close(&scrambler.rows);
        sample_inspect(sample);
        if (sample_check(sample, CHECK_REPAIR, &transcript) ||
            transcript.summary.remaining != transcript.summary.lasting)
            fail_msg("seed %" PRIu64 ": %s%s", seed, transcript.text, transcript.error.text);
        delete_all_snapshots();
        if (sample_check(sample, CHECK_ONLY, &transcript) || transcript.summary.found)
            fail_msg("seed %" PRIu64 ", at last: %s%s", seed, transcript.text,
                     transcript.error.text);
    }
}

/* ---- check_scene ---- */

static void assert_scene(enum view view, uint64_t next_ino, const char *told)
{
    struct error error = {""};
    struct rows rows;

    rows_open(sample, &rows);

    struct scene scene = rows_scene(&rows, view);

    assert_int_equal(check_scene(&scene, next_ino, &error), told ? -EBADMSG : 0);
    if (told && !strstr(error.text, told))
        fail_msg("no \"%s\" in: %s", told, error.text);
    rows_close(&rows);
}

static void forge_acl(struct rows *rows)
{
    struct journal_key key;

    key_named(&key, ino_of("/empty"), ROW_XATTR, "system.posix_acl_access");
    key_set_top(&key, rows_scene(rows, COPY).line);
    garble(rows, key);
}

static void test_check_scene(void **)
{
    sample_reset(sample);
    for (enum view view = ONE; view < VIEWS; view++)
        assert_scene(view, INO_LIMIT, NULL);
    assert_scene(COPY, ino_of("/many/1"), "its inode number is not below");
    do_damage(miscount_received);
    assert_scene(COPY, INO_LIMIT, "/small: its link count is 3, and should be 2");
    assert_scene(LIVE, INO_LIMIT, NULL);
    do_damage(garble_received);
    assert_scene(COPY, INO_LIMIT, "/small: a row does not decode");
    do_damage(free_old_page);
    assert_scene(COPY, INO_LIMIT, "/large: the data is missing");
    do_damage(forge_acl);
    assert_scene(COPY, INO_LIMIT, "/empty: its xattr system.posix_acl_access is not valid");
}

static int setup(void **)
{
    sample = album_make();
    album_hash(sample, original);
    return 0;
}

static int teardown(void **)
{
    sample_free(sample);
    return 0;
}

int main(void)
{
    const struct CMUnitTest others[] = {
        cmocka_unit_test(test_sound_volume),
        cmocka_unit_test(test_unfinished_delete),
        cmocka_unit_test(test_unfinished_receive),
        cmocka_unit_test(test_unfinished_rollback),
        cmocka_unit_test(test_inode_number_of_a_failed_create),
        cmocka_unit_test(test_check_scene),
        cmocka_unit_test(test_extract_of_a_received_line),
        cmocka_unit_test(test_loose_pages_of_a_stream_stay_apart),
        cmocka_unit_test(test_found_without_data),
        cmocka_unit_test(test_repair_after_rollback_to_received),
        cmocka_unit_test(test_rollback_to_a_damaged_snapshot),
        cmocka_unit_test(test_killed_repair),
        cmocka_unit_test(test_repair_of_scrambled_rows),
    };
    struct CMUnitTest tests[ARRAY_COUNT(others) + ARRAY_COUNT(damages)];

    memcpy(tests, others, sizeof(others));
    for (size_t i = 0; i < ARRAY_COUNT(damages); i++)
        tests[ARRAY_COUNT(others) + i] = (struct CMUnitTest){
            .name = damages[i].title, .test_func = test_damage, .initial_state = &damages[i]};
    return cmocka_run_group_tests(tests, setup, teardown);
}
