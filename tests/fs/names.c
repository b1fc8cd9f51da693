/* Names: creating, linking, removing, renaming and listing, without a mount. */
#include "fs/core/space.h"
#include "fs/names/entry.h"
#include "tests/support/volume.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/sysmacros.h>

#define ROOT FS_ROOT_INO
#define FILE_MODE (S_IFREG | 0644)
#define DIR_MODE (S_IFDIR | 0755)

static struct fs *fs_in(void **state)
{
    return ((struct test_volume *)*state)->fs;
}

static struct stat found(struct fs *fs, uint64_t dir, const char *name)
{
    struct stat attr;

    assert_ok(fs_lookup(fs, dir, name, &attr));
    return attr;
}

static int lookup_error(struct fs *fs, uint64_t dir, const char *name)
{
    struct stat attr;

    return fs_lookup(fs, dir, name, &attr);
}

static int create_error(struct fs *fs, uint64_t dir, const char *name, mode_t mode)
{
    struct stat attr;

    return fs_create(fs, dir, name, &(struct fs_new_inode){.mode = mode}, &attr);
}

struct listing {
    char names[256]; /* each followed by a space */
    size_t left;
    uint64_t offset;
};

static int note_entry(void *context, const struct fs_entry *entry)
{
    struct listing *listing = context;
    size_t length = strlen(listing->names);

    snprintf(listing->names + length, sizeof(listing->names) - length, "%s ", entry->name);
    listing->offset = entry->offset;
    return --listing->left == 0;
}

/* Lists at most `count` entries after `offset`. Returns the offset that resumes it. */
static uint64_t expect_listing(struct fs *fs, uint64_t dir, uint64_t offset, size_t count,
                               const char *names)
{
    struct listing listing = {.left = count};

    assert_ok(fs_readdir(fs, dir, offset, note_entry, &listing));
    assert_string_equal(listing.names, names);
    return listing.offset;
}

static void every_type_survives_a_reopen(void **state)
{
    static const mode_t types[] = {S_IFREG, S_IFDIR, S_IFLNK, S_IFCHR, S_IFBLK, S_IFIFO, S_IFSOCK};
    struct fs_new_inode spec = {.umask = 027, .uid = 7, .gid = 8, .rdev = makedev(300, 70000)};
    char target[FS_SYMLINK_MAX + 1];
    struct stat attr;

    spec.target = "some/where";
    for (size_t i = 0; i < ARRAY_COUNT(types); i++) {
        spec.mode = types[i] | 0777;
        assert_ok(fs_create(fs_in(state), ROOT, (char[]){(char)('a' + i), 0}, &spec, &attr));
    }
    test_volume_reopen(*state);
    for (size_t i = 0; i < ARRAY_COUNT(types); i++) {
        attr = found(fs_in(state), ROOT, (char[]){(char)('a' + i), 0});
        assert_int_equal(attr.st_mode, types[i] | (S_ISLNK(types[i]) ? 0777 : 0750));
        assert_int_equal(attr.st_nlink, S_ISDIR(types[i]) ? 2 : 1);
        assert_int_equal(attr.st_rdev, S_ISCHR(types[i]) || S_ISBLK(types[i]) ? spec.rdev : 0);
        assert_int_equal(attr.st_uid, 7);
        assert_int_equal(attr.st_gid, 8);
    }
    assert_ok(fs_readlink(fs_in(state), found(fs_in(state), ROOT, "c").st_ino, target));
    assert_string_equal(target, "some/where");
    assert_int_equal(fs_readlink(fs_in(state), ROOT, target), -EINVAL);
    assert_int_equal(found(fs_in(state), ROOT, ".").st_nlink, 3);
}

static void bad_names_are_refused(void **state)
{
    struct fs *fs = fs_in(state);
    uint64_t file = test_create(fs, ROOT, "file", FILE_MODE);
    char text[FS_SYMLINK_MAX + 2] = {0};
    struct fs_new_inode link = {.mode = S_IFLNK, .target = text};
    struct stat attr;

    assert_int_equal(create_error(fs, ROOT, "file", DIR_MODE), -EEXIST);
    assert_int_equal(create_error(fs, ROOT, "a/b", FILE_MODE), -EINVAL);
    assert_int_equal(create_error(fs, ROOT, "..", FILE_MODE), -EINVAL);
    assert_int_equal(create_error(fs, ROOT, "", FILE_MODE), -EINVAL);
    assert_int_equal(create_error(fs, ROOT, "typeless", 0644), -EINVAL);
    assert_int_equal(create_error(fs, file, "child", FILE_MODE), -ENOTDIR);
    assert_int_equal(lookup_error(fs, file, "child"), -ENOTDIR);

    memset(text, '\xff', FS_NAME_MAX);
    assert_ok(create_error(fs, ROOT, text, FILE_MODE));
    text[FS_NAME_MAX] = 'x';
    assert_int_equal(create_error(fs, ROOT, text, FILE_MODE), -ENAMETOOLONG);
    assert_int_equal(lookup_error(fs, ROOT, text), -ENAMETOOLONG);
    assert_int_equal(fs_unlink(fs, ROOT, text), -ENAMETOOLONG);

    memset(text, 'x', FS_SYMLINK_MAX + 1);
    assert_int_equal(fs_create(fs, ROOT, "link", &link, &attr), -ENAMETOOLONG);
    text[FS_SYMLINK_MAX] = '\0';
    assert_ok(fs_create(fs, ROOT, "link", &link, &attr));
    assert_int_equal(attr.st_size, FS_SYMLINK_MAX);
}

static void an_inode_goes_with_its_last_link(void **state)
{
    struct fs *fs = fs_in(state);
    uint64_t file = test_create(fs, ROOT, "first", FILE_MODE);
    struct stat attr;

    assert_ok(fs_link(fs, file, ROOT, "second", &attr));
    assert_int_equal(attr.st_nlink, 2);
    assert_int_equal(fs_link(fs, file, ROOT, "first", &attr), -EEXIST);
    assert_int_equal(fs_link(fs, ROOT, ROOT, "loop", &attr), -EPERM);
    assert_ok(fs_unlink(fs, ROOT, "first"));
    assert_int_equal(found(fs, ROOT, "second").st_nlink, 1);
    assert_ok(fs_unlink(fs, ROOT, "second"));
    assert_int_equal(fs_unlink(fs, ROOT, "second"), -ENOENT);

    assert_ok(fs_getattr(fs, file, &attr));
    assert_int_equal(attr.st_nlink, 0);
    fs_forget(fs, file);
    assert_int_equal(fs_getattr(fs, file, &attr), -ESTALE);
}

static void only_an_empty_directory_is_removed(void **state)
{
    struct fs *fs = fs_in(state);
    uint64_t dir = test_create(fs, ROOT, "dir", DIR_MODE);

    test_create(fs, dir, "file", FILE_MODE);
    assert_int_equal(fs_rmdir(fs, ROOT, "dir"), -ENOTEMPTY);
    assert_int_equal(fs_unlink(fs, ROOT, "dir"), -EISDIR);
    assert_int_equal(fs_rmdir(fs, dir, "file"), -ENOTDIR);
    assert_ok(fs_unlink(fs, dir, "file"));
    assert_ok(fs_rmdir(fs, ROOT, "dir"));
    assert_int_equal(create_error(fs, dir, "late", FILE_MODE), -ENOENT);
    assert_int_equal(found(fs, ROOT, ".").st_nlink, 2);
    assert_int_equal(found(fs, ROOT, ".").st_size, 0);
}

static void children_inherit_group_and_flags(void **state)
{
    struct fs *fs = fs_in(state);
    uint64_t dir = test_create(fs, ROOT, "shared", DIR_MODE | S_ISGID);
    unsigned flags;

    assert_ok(fs_setattr(fs, dir, FS_SET_GID, &(struct stat){.st_gid = 50}));
    assert_ok(fs_set_flags(fs, dir, FS_DAX | FS_COMPRESS));
    assert_ok(fs_get_flags(fs, test_create(fs, dir, "file", FILE_MODE), &flags));
    assert_int_equal(flags, FS_DAX | FS_COMPRESS);
    assert_ok(fs_get_flags(fs, test_create(fs, dir, "dir", DIR_MODE), &flags));
    assert_int_equal(flags, FS_DAX | FS_COMPRESS);
    assert_ok(fs_get_flags(fs, test_create(fs, dir, "pipe", S_IFIFO), &flags));
    assert_int_equal(flags, 0);
    assert_int_equal(found(fs, dir, "file").st_gid, 50);
    assert_int_equal(found(fs, dir, "file").st_mode, FILE_MODE);
    assert_int_equal(found(fs, dir, "dir").st_mode, DIR_MODE | S_ISGID);
}

static void renames_that_cannot_be_change_nothing(void **state)
{
    struct fs *fs = fs_in(state);
    uint64_t top = test_create(fs, ROOT, "top", DIR_MODE);
    uint64_t inner = test_create(fs, top, "inner", DIR_MODE);
    struct stat attr;

    test_create(fs, ROOT, "empty", DIR_MODE);
    assert_ok(fs_link(fs, test_create(fs, ROOT, "file", FILE_MODE), ROOT, "twin", &attr));
    assert_int_equal(fs_rename(fs, ROOT, "top", inner, "top", 0), -EINVAL);
    assert_int_equal(fs_rename(fs, top, "inner", ROOT, "top", RENAME_EXCHANGE), -EINVAL);
    assert_int_equal(fs_rename(fs, ROOT, "empty", ROOT, "top", 0), -ENOTEMPTY);
    assert_int_equal(fs_rename(fs, ROOT, "empty", ROOT, "file", 0), -ENOTDIR);
    assert_int_equal(fs_rename(fs, ROOT, "file", ROOT, "empty", 0), -EISDIR);
    assert_int_equal(fs_rename(fs, ROOT, "file", ROOT, "top", RENAME_NOREPLACE), -EEXIST);
    assert_int_equal(fs_rename(fs, ROOT, "file", ROOT, "new", RENAME_EXCHANGE), -ENOENT);
    assert_int_equal(fs_rename(fs, ROOT, "file", ROOT, "new", RENAME_WHITEOUT), -EINVAL);
    assert_int_equal(fs_rename(fs, ROOT, "missing", ROOT, "new", 0), -ENOENT);
    assert_ok(fs_rename(fs, ROOT, "file", ROOT, "twin", 0));
    expect_listing(fs, ROOT, 0, 10, ". .. top empty file twin ");
    assert_int_equal(found(fs, inner, "..").st_ino, top);
}

static void renames_keep_links_and_parents(void **state)
{
    struct fs *fs = fs_in(state);
    uint64_t left = test_create(fs, ROOT, "left", DIR_MODE);
    uint64_t right = test_create(fs, ROOT, "right", DIR_MODE);
    uint64_t dir = test_create(fs, left, "x", DIR_MODE);
    uint64_t file = test_create(fs, right, "y", FILE_MODE);

    assert_ok(fs_rename(fs, left, "x", right, "y", RENAME_EXCHANGE));
    assert_int_equal(found(fs, left, "x").st_ino, file);
    assert_int_equal(found(fs, dir, "..").st_ino, right);
    assert_int_equal(found(fs, ROOT, "left").st_nlink, 2);
    assert_int_equal(found(fs, ROOT, "right").st_nlink, 3);

    test_create(fs, left, "victim", DIR_MODE);
    assert_ok(fs_rename(fs, right, "y", left, "victim", 0));
    test_volume_reopen(*state);
    fs = fs_in(state);
    assert_int_equal(found(fs, left, "victim").st_ino, dir);
    assert_int_equal(found(fs, dir, "..").st_ino, left);
    assert_int_equal(found(fs, ROOT, "left").st_nlink, 3);
    assert_int_equal(found(fs, ROOT, "right").st_nlink, 2);
}

static void a_replacement_has_its_data_when_the_rename_is_durable(void **state)
{
    struct fs *fs = fs_in(state);
    uint64_t ino = test_create(fs, ROOT, "new", FILE_MODE);
    struct fs_file *file;
    char text[8] = {0};

    test_create(fs, ROOT, "config", FILE_MODE);
    assert_ok(fs_file_open(fs, ino, O_WRONLY, 0, &file));
    assert_int_equal(fs_write(file, "fresh", 5, 0, 0), 5);
    fs_file_close(file);
    assert_ok(fs_rename(fs, ROOT, "new", ROOT, "config", 0));
    assert_ok(journal_commit(fs_journal(fs)));
    test_volume_crash(*state);

    fs = fs_in(state);
    assert_ok(fs_file_open(fs, found(fs, ROOT, "config").st_ino, O_RDONLY, 0, &file));
    assert_int_equal(fs_read(file, text, sizeof(text), 0), 5);
    assert_string_equal(text, "fresh");
    fs_file_close(file);
}

static void offsets_outlast_changes(void **state)
{
    struct fs *fs = fs_in(state);

    for (const char *letter = "edcba"; *letter; letter++)
        test_create(fs, ROOT, (char[]){*letter, 0}, FILE_MODE);

    uint64_t offset = expect_listing(fs, ROOT, 0, 4, ". .. e d ");

    assert_ok(fs_unlink(fs, ROOT, "d"));
    assert_ok(fs_rename(fs, ROOT, "e", ROOT, "seen", 0));
    assert_ok(fs_rename(fs, ROOT, "c", ROOT, "a", 0));
    test_create(fs, ROOT, "d", FILE_MODE);
    test_volume_reopen(*state);
    offset = expect_listing(fs_in(state), ROOT, offset, 10, "b a d ");
    expect_listing(fs_in(state), ROOT, offset, 10, "");
    expect_listing(fs_in(state), ROOT, UINT64_MAX, 10, "");
}

static void lose_row(struct test_volume *volume, const struct journal_key *key)
{
    struct journal_update *txn;

    assert_ok(journal_begin(fs_journal(volume->fs), JOURNAL_REPLACE, &txn));
    assert_ok(journal_delete(txn, key));
    assert_ok(journal_end(txn));
    test_volume_reopen(volume);
}

static void a_lost_row_is_damage(void **state)
{
    uint64_t file = test_create(fs_in(state), ROOT, "file", FILE_MODE);
    struct listing listing = {.left = 10};
    struct journal_key key;

    test_create(fs_in(state), ROOT, "unlisted", FILE_MODE);
    key_file(&key, file, ROW_INODE);
    lose_row(*state, &key);
    assert_int_equal(lookup_error(fs_in(state), ROOT, "file"), -EBADMSG);
    assert_int_equal(fs_unlink(fs_in(state), ROOT, "file"), -EBADMSG);

    key_numbered(&key, ROOT, ROW_ORDER, FIRST_COOKIE + 1);
    lose_row(*state, &key);
    assert_int_equal(fs_readdir(fs_in(state), ROOT, 0, note_entry, &listing), -EBADMSG);
    assert_string_equal(listing.names, ". .. file ");
    assert_int_equal(fs_readdir(fs_in(state), ROOT, listing.offset, note_entry, &listing),
                     -EBADMSG);
}

static void a_full_volume_still_changes_names(void **state)
{
    struct fs *fs = fs_in(state);
    uint64_t file = test_create(fs, ROOT, "file", FILE_MODE);
    uint64_t reserved = 0;
    char name[32];
    int rc = 0;

    test_create(fs, ROOT, "dir", DIR_MODE);
    space_gather(fs);
    for (uint64_t pages = 1 << 20; pages > 0; pages /= 2) {
        while (journal_reserve(fs_journal(fs), JOURNAL_NEW, pages) == 0)
            reserved += pages;
    }
    for (int i = 0; rc == 0; i++) {
        snprintf(name, sizeof(name), "filler%d", i);
        rc = create_error(fs, ROOT, name, FILE_MODE);
    }
    assert_int_equal(rc, -ENOSPC);
    assert_int_equal(lookup_error(fs, ROOT, name), -ENOENT);
    assert_ok(fs_setattr(fs, file, FS_SET_MODE, &(struct stat){.st_mode = 0600}));
    assert_ok(fs_rename(fs, ROOT, "file", ROOT, "a much longer name than it had", 0));
    assert_ok(fs_unlink(fs, ROOT, "a much longer name than it had"));
    assert_ok(fs_rmdir(fs, ROOT, "dir"));
    journal_release(fs_journal(fs), reserved);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        volume_test(every_type_survives_a_reopen),
        volume_test(bad_names_are_refused),
        volume_test(an_inode_goes_with_its_last_link),
        volume_test(only_an_empty_directory_is_removed),
        volume_test(children_inherit_group_and_flags),
        volume_test(renames_that_cannot_be_change_nothing),
        volume_test(renames_keep_links_and_parents),
        volume_test(a_replacement_has_its_data_when_the_rename_is_durable),
        volume_test(offsets_outlast_changes),
        volume_test(a_lost_row_is_damage),
        volume_test(a_full_volume_still_changes_names),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
