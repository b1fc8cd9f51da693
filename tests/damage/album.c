#include "tests/damage/album.h"

#include "fs/check/rows.h"
#include "fs/core/update.h"
#include "tests/support/volume.h"
#include "util/hash.h"

#include <fcntl.h>
#include <stdio.h>

const char *const view_names[LIVE] = {"one", "two", "three", "copy"};

struct fs *album_open(const char *path)
{
    struct fs_options options = {.journal.manual = true, .no_atime = true};
    struct error error;
    struct fs *fs;

    if (fs_open(path, &options, &fs, &error))
        fail_msg("%s", error.text);
    return fs;
}

static void write_page(struct fs *fs, uint64_t ino, uint64_t page)
{
    uint8_t bytes[FS_PAGE_SIZE];
    struct fs_file *file;

    memset(bytes, 'w', sizeof(bytes));
    assert_ok(fs_file_open(fs, ino, O_RDWR, 0, &file));
    assert_int_equal(fs_write(file, bytes, sizeof(bytes), page * FS_PAGE_SIZE, 0), sizeof(bytes));
    fs_file_close(file);
}

static void remove_file(struct fs *fs, uint64_t dir, const char *name, uint64_t ino)
{
    assert_ok(fs_unlink(fs, dir, name));
    fs_forget(fs, ino);
}

struct new_mode {
    const struct scene *tip;
    uint64_t ino;
    mode_t mode;
};

static int set_mode(struct update *update, void *context)
{
    const struct new_mode *change = context;
    uint8_t value[INODE_ROW_SIZE];
    struct journal_key key;
    struct inode_row row;

    assert_ok(read_inode(change->tip, change->ino, &row));
    row.mode = S_IFREG | change->mode;
    inode_row_encode(&row, value);
    key_file(&key, change->ino, ROW_INODE);
    return scene_put(change->tip, update->journal, &key, value, sizeof(value));
}

void album_receive(const struct sample *sample, struct fs *fs, const char *base, const char *name,
                   mode_t mode, struct arrival *arrival)
{
    struct snapshot from;

    assert_ok(snapshot_find(fs, base, &from, NULL));

    struct snapshot coming = from;
    struct new_mode change = {&arrival->tip, sample_find(sample, "/empty")->ino, mode};

    coming.id[0]++;
    snprintf(coming.name, sizeof(coming.name), "%s", name);
    assert_ok(arrival_begin(fs, &coming, from.id, arrival, NULL));
    assert_ok(update_run(fs, JOURNAL_NEW, set_mode, &change));
}

struct sample *album_make(void)
{
    struct sample *sample = sample_make(1, 0);
    struct fs *fs = album_open(sample->master);
    uint64_t large = sample_find(sample, "/large")->ino;
    uint64_t unlinked = test_create(fs, FS_ROOT_INO, "unlinked", S_IFREG | 0600);
    struct arrival arrival;

    write_page(fs, unlinked, 0);
    assert_ok(fs_unlink(fs, FS_ROOT_INO, "unlinked"));
    assert_ok(snapshot_create(fs, view_names[ONE], NULL, NULL));
    fs_forget(fs, unlinked);

    uint64_t made = test_create(fs, FS_ROOT_INO, "new", S_IFREG | 0644);

    write_page(fs, made, 0);
    write_page(fs, large, 40);
    remove_file(fs, sample_find(sample, "/dir/sub")->ino, "deep",
                sample_find(sample, "/dir/sub/deep")->ino);
    assert_ok(snapshot_create(fs, view_names[TWO], NULL, NULL));

    assert_ok(fs_rename(fs, FS_ROOT_INO, "large", FS_ROOT_INO, "big", 0));
    assert_ok(fs_setxattr(fs, made, "user.new", "value", 5, 0));
    assert_ok(snapshot_create(fs, view_names[THREE], NULL, NULL));

    album_receive(sample, fs, view_names[ONE], view_names[COPY], 0600, &arrival);
    assert_ok(arrival_finish(&arrival, NULL));

    write_page(fs, large, 70);
    remove_file(fs, FS_ROOT_INO, "held", sample_find(sample, "/held")->ino);
    assert_ok(fs_close(fs));
    sample_reset(sample);
    return sample;
}

/* ---- Rows ---- */

void rows_open(const struct sample *sample, struct rows *rows)
{
    assert_ok(journal_open(sample->path, &(struct journal_options){.manual = true}, &rows->journal,
                           NULL));
    assert_ok(history_load(&rows->history, rows->journal));
    assert_ok(journal_begin(rows->journal, JOURNAL_REPLACE, &rows->update));
}

void rows_close(struct rows *rows)
{
    assert_ok(history_end(&rows->history, rows->update, 0));
    history_destroy(&rows->history);
    assert_ok(journal_close(rows->journal));
}

struct snapshot rows_snapshot(struct rows *rows, enum view view)
{
    struct snapshot snapshot;

    assert_ok(history_find_name(&rows->history, view_names[view], &snapshot));
    return snapshot;
}

struct scene rows_scene(struct rows *rows, enum view view)
{
    if (view == LIVE)
        return scene_of_live(&rows->history);

    struct snapshot snapshot = rows_snapshot(rows, view);

    return scene_of_snapshot(&rows->history, &snapshot);
}

static int hash_row(void *context, const struct journal_row *row)
{
    uint64_t *hash = context;

    *hash = XXH3_64bits_withSeed(row->key.bytes, row->key.length, *hash);
    *hash = XXH3_64bits_withSeed(row->value, row->length, *hash);
    return 0;
}

void album_hash(const struct sample *sample, uint64_t hashes[VIEWS])
{
    struct journal_options options = {.read_only = true, .manual = true};
    struct journal_key first;
    struct rows rows;

    key_file(&first, FS_ROOT_INO, ROW_INODE);
    assert_ok(journal_open(sample->path, &options, &rows.journal, NULL));
    assert_ok(history_load(&rows.history, rows.journal));
    for (enum view view = ONE; view < VIEWS; view++) {
        hashes[view] = 0;
        if (view != LIVE &&
            history_find_name(&rows.history, view_names[view], &(struct snapshot){}))
            continue;

        struct scene scene = rows_scene(&rows, view);

        assert_ok(scene_scan(&scene, &first, 1, hash_row, &hashes[view]));
    }
    history_destroy(&rows.history);
    journal_abandon(rows.journal);
}
