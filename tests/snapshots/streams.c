/* Sending and receiving with no mount: what arrives, what it costs, and what is refused. */
#include "tests/support/streams.h"

#include "fs/check/check.h"
#include "fs/check/rows.h"
#include "fs/history/extent.h"
#include "fs/snapshot/snapshot.h"
#include "fs/transfer/linked.h"
#include "journal/inspect.h"
#include "tests/support/volume.h"

#include <fcntl.h>
#include <stdio.h>

#define PAGE FS_PAGE_SIZE
#define FILE_PAGES 80
#define NAMES 8

static const struct fs_options manual = {.journal.manual = true};
static struct test_volume *source;
static struct test_volume *backup;
static uint64_t seed;

static void assert_clean(struct fs *fs)
{
    struct check_summary summary;

    assert_ok(check_journal(fs_journal(fs), &(struct check_options){.data = true}, &summary, NULL));
    assert_string_equal(summary.first.text, "");
}

static int setup(void **)
{
    source = test_volume_make(128 * MIB, &manual);
    backup = test_volume_make(128 * MIB, &manual);
    seed = test_setting("TEST_SEED", 1);
    return 0;
}

static int teardown(void **)
{
    assert_clean(backup->fs);
    test_volume_free(source);
    test_volume_free(backup);
    return 0;
}

/* ---- Comparing a snapshot on two volumes ---- */

struct pair {
    struct scene ours;
    struct scene theirs;
    bool with_pages; /* one way is enough, since the inodes agree on how many there are */
};

static struct scene scene_named(struct fs *fs, const char *name)
{
    struct snapshot snapshot;

    assert_ok(snapshot_find(fs, name, &snapshot, NULL));
    return scene_of_snapshot(fs_history(fs), &snapshot);
}

static enum extent_kind read_page(const struct scene *scene, uint64_t ino, uint64_t page,
                                  uint8_t bytes[PAGE])
{
    struct inode_row row;
    struct extent extent;

    assert_ok(linked_inode(scene, NULL, ino, &row));
    assert_ok(extent_next(&(struct extent_map){scene, NULL, ino, &row}, page, page + 1, &extent));
    memset(bytes, 0, PAGE);
    if (extent.kind != EXTENT_DATA)
        return extent.kind;

    struct journal_read read = {extent.chunk, extent.chunk_page, 1, (void *[]){bytes}, 0};

    assert_ok(journal_read(scene->history->journal, &read, 1));
    if (extent.tail)
        memset(bytes + extent.tail, 0, PAGE - extent.tail);
    return EXTENT_DATA;
}

/* Only extents may differ, and then not in what they read as. */
static int find_in_theirs(void *context, const struct journal_row *row)
{
    alignas(PAGE) static uint8_t ours[PAGE];
    alignas(PAGE) static uint8_t theirs[JOURNAL_VALUE_MAX];
    const struct pair *pair = context;
    struct journal_row other = {.key = row->key, .value = theirs, .capacity = sizeof(theirs)};
    uint64_t ino = key_own_ino(&row->key);
    struct extent extent;

    if (linked_inode(&pair->ours, NULL, ino, &(struct inode_row){}) == -ENOENT)
        return 0;
    if (row->key.bytes[KEY_INODE_PREFIX] != ROW_EXTENT) {
        assert_ok(scene_get(&pair->theirs, NULL, &other));
        assert_int_equal(other.length, row->length);
        assert_memory_equal(theirs, row->value, row->length);
        return 0;
    }
    assert_ok(extent_decode(row, &extent));
    if (!pair->with_pages || extent.kind == EXTENT_HOLE)
        return 0;
    for (uint64_t page = extent.start; page < extent.end; page++) {
        assert_int_equal(read_page(&pair->ours, ino, page, ours),
                         read_page(&pair->theirs, ino, page, theirs));
        assert_true(memcmp(ours, theirs, PAGE) == 0);
    }
    return 0;
}

static void assert_arrived(const char *name)
{
    struct pair pair = {scene_named(source->fs, name), scene_named(backup->fs, name), true};
    struct pair reversed = {pair.theirs, pair.ours, false};
    struct journal_key first;

    key_file(&first, FS_ROOT_INO, ROW_INODE);
    assert_ok(scene_scan(&pair.ours, &first, 1, find_in_theirs, &pair));
    assert_ok(scene_scan(&reversed.ours, &first, 1, find_in_theirs, &reversed));
}

static struct transfer_receipt back_up(const char *name, const char *from)
{
    struct transfer_receipt receipt;
    struct error error;

    assert_ok(snapshot_create(source->fs, name, NULL, NULL));

    struct test_stream stream = test_stream_send(source->fs, name, from);

    if (test_stream_receive(backup->fs, stream, &receipt, &error))
        fail_msg("%s: %s", name, error.text);
    free(stream.bytes);
    assert_arrived(name);
    return receipt;
}

static uint64_t live_pages(const struct test_volume *volume)
{
    struct journal_space space;

    journal_get_space(fs_journal(volume->fs), &space);
    return space.live;
}

/* ---- Changing the source ---- */

/* It makes the file if need be. */
static struct fs_file *open_file(const char *name)
{
    struct fs_file *file;
    struct stat attr;

    if (fs_lookup(source->fs, FS_ROOT_INO, name, &attr))
        attr.st_ino = test_create(source->fs, FS_ROOT_INO, name, S_IFREG | 0644);
    assert_ok(fs_file_open(source->fs, attr.st_ino, O_RDWR, 0, &file));
    return file;
}

/* Half of each page is noise, so it compresses a little. */
static void write_to(struct fs_file *file, uint64_t offset, size_t length)
{
    static uint8_t bytes[FILE_PAGES * PAGE];

    memset(bytes, 'a', length);
    for (size_t at = 0; at < length; at += PAGE)
        random_fill(&seed, bytes + at, PAGE / 2);
    assert_int_equal(fs_write(file, bytes, length, offset, 0), length);
}

static void write_file(const char *name, uint64_t offset, size_t length)
{
    struct fs_file *file = open_file(name);

    write_to(file, offset, length);
    assert_ok(fs_fsync(file));
    fs_file_close(file);
}

static void remove_file(const char *name)
{
    struct stat attr;

    assert_ok(fs_lookup(source->fs, FS_ROOT_INO, name, &attr));
    assert_ok(fs_unlink(source->fs, FS_ROOT_INO, name));
    fs_forget(source->fs, attr.st_ino);
}

static void clone_file(const char *from, uint64_t from_page, const char *to, uint64_t to_page,
                       uint64_t pages)
{
    struct fs_file *in = open_file(from);
    struct fs_file *out = open_file(to);
    int64_t copied = fs_copy(in, from_page * PAGE, out, to_page * PAGE, pages * PAGE);

    assert_true(copied >= 0 || (copied == -EINVAL && fs_file_ino(in) == fs_file_ino(out)));
    fs_file_close(in);
    fs_file_close(out);
}

/* ---- What a stream costs ---- */

static void only_changed_pages_are_sent(void **)
{
    write_file("file", 0, 64 * PAGE);
    assert_int_equal(back_up("1", NULL).pages_written, 64);
    write_file("file", 5 * PAGE, 1);

    struct transfer_receipt receipt = back_up("2", "1");

    assert_int_equal(receipt.pages_written, 1);
    assert_in_range(receipt.stream_bytes, PAGE, PAGE + 400);
    assert_int_equal(live_pages(backup), 65);

    assert_ok(fs_truncate_by_name(source->fs, 2, 0, 40 * PAGE + 10));
    assert_ok(fs_rename(source->fs, FS_ROOT_INO, "file", FS_ROOT_INO, "moved", 0));
    assert_int_equal(back_up("3", "2").pages_written, 0);
    assert_in_range(back_up("4", "3").stream_bytes, 1, 100);
}

static void shared_pages_stay_shared(void **)
{
    write_file("earlier", 0, 0);
    write_file("owner", 0, 40 * PAGE);
    clone_file("owner", 3, "earlier", 0, 30);
    clone_file("owner", 0, "later", 7, 40);
    clone_file("owner", 0, "owner", 40, 40);
    assert_int_equal(back_up("1", NULL).pages_written, 40);

    clone_file("later", 7, "of the base", 0, 40);
    assert_int_equal(back_up("2", "1").pages_written, 0);

    remove_file("owner");
    assert_int_equal(back_up("3", "2").pages_written, 0);

    clone_file("later", 7, "of a removed file", 1, 40);
    remove_file("later");
    assert_int_equal(back_up("4", "3").pages_written, 0);
    assert_int_equal(live_pages(backup), 40);
    assert_int_equal(back_up("5", NULL).pages_written, 40);
}

/* The stream has no byte that a truncation hides, so a clone that shows them needs its own page. */
static void a_truncated_page_is_no_source_for_a_whole_one(void **)
{
    write_file("cut", 0, 3 * PAGE);
    clone_file("cut", 0, "whole", 0, 3);
    assert_ok(fs_truncate_by_name(source->fs, 2, 0, 2 * PAGE + 10));
    assert_int_equal(back_up("1", NULL).pages_written, 4);
}

static void tiny_and_compressed_files_take_no_more_room(void **)
{
    struct fs_file *file = open_file("compressed");

    assert_ok(fs_set_flags(source->fs, fs_file_ino(file), FS_COMPRESS | FS_NO_DUMP));
    write_to(file, 0, 64 * PAGE);
    assert_ok(fs_fallocate(file, 0, 0, 64 * MIB));
    fs_file_close(file);
    write_file("tiny", 0, 100);
    back_up("1", NULL);
    assert_in_range(live_pages(source), 1, 48);
    assert_int_equal(live_pages(backup), live_pages(source));
    assert_true(journal_has_feature(fs_journal(backup->fs), JOURNAL_FEATURE_INODE_FLAGS));

    backup->options.compress = true;
    test_volume_reopen(backup);
    write_file("plain", 0, 64 * PAGE);
    back_up("2", "1");
    assert_in_range(live_pages(backup), 1, live_pages(source) - 16);
}

static void a_file_with_no_name_is_not_sent(void **)
{
    uint64_t ino = test_create(source->fs, FS_ROOT_INO, NULL, S_IFREG | 0600);
    struct fs_file *unnamed;
    struct fs_file *named = open_file("named");

    assert_ok(fs_file_open(source->fs, ino, O_RDWR, 0, &unnamed));
    write_to(unnamed, 0, 10 * PAGE);
    write_to(named, 0, 2 * PAGE);
    assert_ok(fs_fsync(unnamed));
    assert_int_equal(fs_copy(unnamed, 0, named, 2 * PAGE, 3 * PAGE), 3 * PAGE);
    assert_ok(fs_setxattr(source->fs, ino, "user.old", "", 0, 0));
    assert_int_equal(back_up("1", NULL).pages_written, 5);

    assert_ok(fs_link(source->fs, ino, FS_ROOT_INO, "found", &(struct stat){}));
    assert_ok(fs_unlink(source->fs, FS_ROOT_INO, "named"));
    assert_int_equal(back_up("2", "1").pages_written, 7);
    fs_file_close(unnamed);
    fs_file_close(named);
}

/* ---- Random histories ---- */

static void change_contents(const char *name, const char *other)
{
    struct fs_file *file = open_file(name);
    uint64_t offset = random_below(&seed, FILE_PAGES * PAGE) >> random_below(&seed, 3) * 5;
    uint64_t length = 1 + (random_below(&seed, FILE_PAGES * PAGE) >> random_below(&seed, 3) * 5);
    const int modes[] = {0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE};

    switch (random_below(&seed, 6)) {
    case 0:
        assert_ok(fs_truncate(file, offset));
        break;
    case 1:
        assert_ok(fs_fallocate(file, modes[random_below(&seed, 3)], offset, length));
        break;
    case 2:
    case 3:
        clone_file(other, random_below(&seed, 8), name, offset / PAGE, length / PAGE);
        break;
    default:
        write_to(file, offset, length);
    }
    if (random_one_in(&seed, 2))
        assert_ok(fs_fsync(file));
    fs_file_close(file);
}

/* Many of these fail, as when the name is taken. The first letter keeps regular files apart. */
static void change_something(void)
{
    static const uint8_t value[JOURNAL_VALUE_MAX] = {1};
    const mode_t types[] = {S_IFDIR, S_IFDIR, S_IFLNK, S_IFCHR, S_IFIFO};
    struct fs *fs = source->fs;
    char kind = random_one_in(&seed, 3) ? 'o' : 'f';
    char name[] = {kind, (char)('0' + random_below(&seed, NAMES)), 0};
    char other[] = {kind, (char)('0' + random_below(&seed, NAMES)), 0};
    struct stat attr = {};
    struct stat dir;

    fs_lookup(fs, FS_ROOT_INO, name, &attr);
    if (fs_lookup(fs, FS_ROOT_INO, "o0", &dir) || !random_one_in(&seed, 3))
        dir.st_ino = FS_ROOT_INO;
    switch (random_below(&seed, 14)) {
    case 0:
        (S_ISDIR(attr.st_mode) ? fs_rmdir : fs_unlink)(fs, dir.st_ino, name);
        break;
    case 1:
        fs_rename(fs, FS_ROOT_INO, name, dir.st_ino, other,
                  random_one_in(&seed, 2) ? RENAME_EXCHANGE : 0);
        break;
    case 2:
        fs_link(fs, attr.st_ino, dir.st_ino, other, &dir);
        break;
    case 3:
        fs_setxattr(fs, attr.st_ino, random_one_in(&seed, 2) ? "user.a" : "trusted.b", value,
                    sizeof(value) >> random_below(&seed, 18), 0);
        break;
    case 4:
        fs_removexattr(fs, attr.st_ino, "user.a");
        break;
    case 5:
        fs_set_flags(fs, attr.st_ino, random_next(&seed) & (FS_COMPRESS | FS_NO_ATIME));
        break;
    default:
        if (kind == 'f') {
            change_contents(name, other);
        } else {
            mode_t type = types[random_below(&seed, ARRAY_COUNT(types))];

            fs_create(fs, dir.st_ino, name,
                      &(struct fs_new_inode){type | 0750, 0, 7, 8, type == S_IFCHR ? 259 : 0,
                                             type == S_IFLNK ? other : NULL},
                      &dir);
        }
    }
    if (attr.st_ino && random_one_in(&seed, 2))
        fs_forget(fs, attr.st_ino);
}

/* Each of the last few snapshots may be the base, so the backup's lines branch. */
static void random_histories_arrive(void **)
{
    enum {
        KEPT = 3
    };
    char names[KEPT + 1][24] = {};

    for (uint64_t round = 0; round < test_setting("SEND_ROUNDS", 20); round++) {
        const char *from = names[random_one_in(&seed, 3) ? 1 + random_below(&seed, KEPT) : 1];

        for (uint64_t changes = random_below(&seed, 40); changes > 0; changes--)
            change_something();
        memmove(names + 1, names, KEPT * sizeof(names[0]));
        snprintf(names[0], sizeof(names[0]), "%u", (unsigned)round);
        back_up(names[0], *from && !random_one_in(&seed, 20) ? from : NULL);
        if (!names[KEPT][0])
            continue;
        assert_arrived(names[KEPT]);
        assert_ok(snapshot_delete(source->fs, names[KEPT], false, NULL));
        assert_ok(snapshot_delete(backup->fs, names[KEPT], false, NULL));
    }
}

/* ---- What is refused ---- */

static void assert_refused(struct test_stream stream, int code, const char *message)
{
    struct journal_space before;
    struct journal_space after;
    struct error error;

    journal_get_space(fs_journal(backup->fs), &before);
    assert_int_equal(test_stream_receive(backup->fs, stream, NULL, &error), code);
    if (!strstr(error.text, message))
        fail_msg("'%s' does not say '%s'", error.text, message);
    journal_get_space(fs_journal(backup->fs), &after);
    assert_int_equal(after.live, before.live);
    assert_int_equal(after.metadata, before.metadata);
    assert_int_equal(history_next(fs_history(backup->fs), 0, &(struct snapshot){}), -ENOENT);
}

static void every_cut_and_flip_is_seen(void **)
{
    struct test_stream stream = test_stream_of(test_sample);

    for (size_t at = 0; at < stream.length; at++) {
        assert_refused((struct test_stream){stream.bytes, at}, -EBADMSG, "stream");
        stream.bytes[at] ^= 1 << at % 8;
        assert_refused(stream, -EBADMSG, "stream");
        stream.bytes[at] ^= 1 << at % 8;
    }
    assert_ok(test_stream_receive(backup->fs, stream, NULL, NULL));
    free(stream.bytes);
}

static void lost_repeated_and_foreign_records_are_seen(void **)
{
    struct record records[12];
    struct test_stream stream = test_stream_of(test_sample);

    memcpy(records, test_sample, sizeof(records));
    records[0].begin.snapshot.id[0] = 9;

    struct test_stream twin = test_stream_of(records);
    uint8_t *mixed = malloc(2 * stream.length);

    assert_non_null(mixed);
    for (size_t at = STREAM_MAGIC_SIZE, next; (next = test_stream_next(stream, at)); at = next) {
        size_t rest = stream.length - next;

        memcpy(mempcpy(mixed, stream.bytes, at), stream.bytes + next, rest);
        assert_refused((struct test_stream){mixed, at + rest}, -EBADMSG, "stream");
        memcpy(mempcpy(mixed, stream.bytes, next), stream.bytes + at, stream.length - at);
        assert_refused((struct test_stream){mixed, next + stream.length - at}, -EBADMSG, "stream");
        memcpy(mempcpy(mixed, stream.bytes, next), twin.bytes + next, rest);
        if (rest)
            assert_refused((struct test_stream){mixed, stream.length}, -EBADMSG, "checksum");
    }
    free(mixed);
    free(twin.bytes);
    free(stream.bytes);
}

/* Each is the sample with one change, and with the right checksums. */
static void unsound_streams_are_refused(void **)
{
    struct record records[12];
    struct test_stream stream;

#define REFUSED_AS(code, change, message)                                                          \
    memcpy(records, test_sample, sizeof(records));                                                 \
    records change;                                                                                \
    stream = test_stream_of(records);                                                              \
    assert_refused(stream, code, message);                                                         \
    free(stream.bytes)
#define REFUSED(change, message) REFUSED_AS(-EBADMSG, change, message)
#define SHARE(base, file, from)                                                                    \
    ((struct record){.type = RECORD_SHARE, .range = {1, 1, .source = {base, file, from}}})

    REFUSED_AS(-EPROTONOSUPPORT, [0].begin.version = 2, "version 2");
    REFUSED([0].begin.snapshot.name[1] = '/', "not well formed");
    REFUSED([0].begin.snapshot.time.tv_sec = INT64_MAX, "not well formed");
    REFUSED([0].begin.snapshot.next_ino = 4, "past the snapshot's last");
    REFUSED([0].begin.snapshot.next_ino = INO_LIMIT + 1, "out of range");
    REFUSED([1].type = RECORD_END, "unsound");
    REFUSED([1].inode.links = 9, "link count");
    REFUSED([2].entry.ino = 2 + INO_LIMIT, "not well formed");
    REFUSED([2].entry.cookie = 4, "unsound");
    REFUSED([2].type = RECORD_REMOVE_ENTRY, "name that is not there");
    REFUSED([3].entry.ino = 1, "name for the root");
    REFUSED([5].inode.links = 0, "not well formed");
    REFUSED([5].inode.flags = INODE_SWAP, "not well formed");
    REFUSED([5].inode.size = 1, "past its size");
    REFUSED([6].xattr[0] = 'x', "unsound");
    REFUSED([7].range.count = 33, "not well formed");
    REFUSED([7] = SHARE(true, 2, 0), "has none");
    REFUSED([7] = SHARE(false, 2, 0), "hold no data");
    REFUSED([7] = SHARE(false, 2, 1), "yet to come");
    REFUSED([8].ino = 2, "out of order");
    REFUSED([8].type = RECORD_REMOVE, "inode that is not there");
    REFUSED([10] = test_sample[7], "does not suit");
    REFUSED([10].type = RECORD_END, "lost its target");
}

/* A snapshot holds no space, so it can name more than a rollback can set aside. */
static void a_rollback_gets_past_a_hold_that_no_volume_has_room_for(void **)
{
    struct record records[13];
    struct journal_space space;
    struct error error;
    uint64_t dropped;

    memcpy(records, test_sample, 6 * sizeof(records[0]));
    memcpy(records + 8, test_sample + 7, 5 * sizeof(records[0]));
    records[5].inode.xattrs = 0;
    records[6] = (struct record){.type = RECORD_HOLD, .range = {.start = 4, .count = 3}};
    records[7] =
        (struct record){.type = RECORD_HOLD, .range = {.start = 9, .count = EXTENT_PAGES_MAX - 9}};

    struct test_stream stream = test_stream_of(records);

    assert_ok(test_stream_receive(backup->fs, stream, NULL, NULL));
    free(stream.bytes);
    test_volume_close(backup);
    if (snapshot_rollback(backup->path, &manual, "sample", false, &dropped, &error))
        fail_msg("%s", error.text);
    test_volume_open(backup);
    journal_get_space(fs_journal(backup->fs), &space);
    assert_int_equal(space.held, 3);
}

static void a_base_must_be_an_ancestor(void **)
{
    struct error error;

    back_up("1", NULL);
    assert_ok(snapshot_create(backup->fs, "own", NULL, NULL));
    assert_int_equal(transfer_send(backup->fs, "own", "1", NULL, NULL, &error), -EINVAL);
    assert_non_null(strstr(error.text, "does not descend"));
    assert_int_equal(transfer_send(backup->fs, "1", "1", NULL, NULL, &error), -EINVAL);

    assert_ok(snapshot_create(source->fs, "own", NULL, NULL));
    assert_ok(snapshot_create(source->fs, "2", NULL, NULL));

    struct test_stream stream = test_stream_send(source->fs, "2", "own");

    assert_int_equal(test_stream_receive(backup->fs, stream, NULL, &error), -ENOENT);
    assert_non_null(strstr(error.text, "is another"));
    free(stream.bytes);
}

#define stream_test(function) cmocka_unit_test_setup_teardown(function, setup, teardown)

int main(void)
{
    const struct CMUnitTest tests[] = {
        stream_test(only_changed_pages_are_sent),
        stream_test(shared_pages_stay_shared),
        stream_test(a_truncated_page_is_no_source_for_a_whole_one),
        stream_test(tiny_and_compressed_files_take_no_more_room),
        stream_test(a_file_with_no_name_is_not_sent),
        stream_test(random_histories_arrive),
        stream_test(every_cut_and_flip_is_seen),
        stream_test(lost_repeated_and_foreign_records_are_seen),
        stream_test(unsound_streams_are_refused),
        stream_test(a_rollback_gets_past_a_hold_that_no_volume_has_room_for),
        stream_test(a_base_must_be_an_ancestor),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
