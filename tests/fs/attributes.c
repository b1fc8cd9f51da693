/* Modes, owners, times, extended attributes and ACLs, without a mount. */
#include "fs/format/format.h"
#include "tests/support/volume.h"
#include "util/bytes.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/posix_acl.h>
#include <string.h>
#include <sys/xattr.h>

#define ROOT FS_ROOT_INO
#define ACCESS "system.posix_acl_access"
#define DEFAULT "system.posix_acl_default"

struct acl {
    size_t size;
    uint8_t bytes[64];
};

static struct fs *fs_in(void **state)
{
    return ((struct test_volume *)*state)->fs;
}

static struct stat attr_of(struct fs *fs, uint64_t ino)
{
    struct stat attr;

    assert_ok(fs_getattr(fs, ino, &attr));
    return attr;
}

static void add(struct acl *acl, uint16_t tag, mode_t permissions)
{
    put_le16(acl->bytes + acl->size, tag);
    put_le16(acl->bytes + acl->size + 2, permissions & 07);
    put_le32(acl->bytes + acl->size + 4, tag == ACL_USER ? 1000 : UINT32_MAX);
    acl->size += 8;
}

/*
 * With `extended`, user 1000 has every right, the group may read, and the mode's group is a mask.
 */
static struct acl acl_of(mode_t mode, bool extended)
{
    struct acl acl = {.size = 4, .bytes = {2}};

    add(&acl, ACL_USER_OBJ, mode >> 6);
    if (extended)
        add(&acl, ACL_USER, 07);
    add(&acl, ACL_GROUP_OBJ, extended ? 04 : mode >> 3);
    if (extended)
        add(&acl, ACL_MASK, mode >> 3);
    add(&acl, ACL_OTHER, mode);
    return acl;
}

static int set_acl(struct fs *fs, uint64_t ino, const char *name, struct acl acl)
{
    return fs_setxattr(fs, ino, name, acl.bytes, acl.size, 0);
}

static void expect_acl(struct fs *fs, uint64_t ino, const char *name, struct acl acl)
{
    uint8_t stored[sizeof(acl.bytes)];

    assert_int_equal(fs_getxattr(fs, ino, name, stored, sizeof(stored)), acl.size);
    assert_memory_equal(stored, acl.bytes, acl.size);
}

static void only_the_named_fields_change(void **state)
{
    uint64_t file = test_create(fs_in(state), ROOT, "file", S_IFREG | 0644);
    struct stat attr = {.st_mode = S_IFDIR | 04711, .st_uid = 5, .st_gid = 6};

    attr.st_mtim = (struct timespec){-86400, 999999999};
    attr.st_atim.tv_nsec = UTIME_NOW;
    assert_ok(fs_setattr(fs_in(state), file, FS_SET_MODE | FS_SET_UID | FS_SET_ATIME | FS_SET_MTIME,
                         &attr));
    attr = (struct stat){.st_mtim.tv_nsec = 1000000000};
    assert_int_equal(fs_setattr(fs_in(state), file, FS_SET_UID | FS_SET_MTIME, &attr), -EINVAL);
    test_volume_reopen(*state);

    attr = attr_of(fs_in(state), file);
    assert_int_equal(attr.st_mode, S_IFREG | 04711);
    assert_int_equal(attr.st_uid, 5);
    assert_int_equal(attr.st_gid, 0);
    assert_int_equal(attr.st_mtim.tv_sec, -86400);
    assert_int_equal(attr.st_mtim.tv_nsec, 999999999);
    assert_memory_equal(&attr.st_atim, &attr.st_ctim, sizeof(attr.st_atim));
}

static bool a_second_read_moves_atime(struct fs *fs, uint64_t ino)
{
    struct fs_file *file;
    struct timespec times[2];
    char byte;

    assert_ok(fs_file_open(fs, ino, O_RDONLY, 0, &file));
    for (size_t i = 0; i < 2; i++) {
        assert_ok(fs_read(file, &byte, 1, 0));
        times[i] = attr_of(fs, ino).st_atim;
    }
    fs_file_close(file);
    return times[0].tv_sec != times[1].tv_sec || times[0].tv_nsec != times[1].tv_nsec;
}

static void only_strictatime_notes_every_read(void **state)
{
    struct test_volume *volume = *state;
    uint64_t file = test_create(volume->fs, ROOT, "file", S_IFREG | 0644);

    assert_false(a_second_read_moves_atime(volume->fs, file));
    volume->options.strict_atime = true;
    test_volume_reopen(volume);
    assert_true(a_second_read_moves_atime(volume->fs, file));
}

static void xattrs_are_set_listed_and_removed(void **state)
{
    struct fs *fs = fs_in(state);
    char text[32];

    assert_int_equal(fs_getxattr(fs, ROOT, "user.b", NULL, 0), -ENODATA);
    assert_int_equal(fs_setxattr(fs, ROOT, "user.b", "x", 1, XATTR_REPLACE), -ENODATA);
    assert_ok(fs_setxattr(fs, ROOT, "user.b", "first", 5, XATTR_CREATE));
    assert_int_equal(fs_setxattr(fs, ROOT, "user.b", "x", 1, XATTR_CREATE), -EEXIST);
    assert_ok(fs_setxattr(fs, ROOT, "user.b", "second", 7, XATTR_REPLACE));
    assert_ok(fs_setxattr(fs, ROOT, "trusted.a", NULL, 0, 0));
    test_volume_reopen(*state);
    fs = fs_in(state);

    assert_int_equal(fs_getxattr(fs, ROOT, "trusted.a", text, sizeof(text)), 0);
    assert_int_equal(fs_getxattr(fs, ROOT, "user.b", NULL, 0), 7);
    assert_int_equal(fs_getxattr(fs, ROOT, "user.b", text, 6), -ERANGE);
    assert_int_equal(fs_getxattr(fs, ROOT, "user.b", text, 7), 7);
    assert_string_equal(text, "second");
    assert_int_equal(fs_listxattr(fs, ROOT, NULL, 0), 17);
    assert_int_equal(fs_listxattr(fs, ROOT, text, 16), -ERANGE);
    assert_int_equal(fs_listxattr(fs, ROOT, text, 17), 17);
    assert_memory_equal(text, "trusted.a\0user.b", 17);

    assert_ok(fs_removexattr(fs, ROOT, "user.b"));
    assert_int_equal(fs_removexattr(fs, ROOT, "user.b"), -ENODATA);
    assert_int_equal(fs_listxattr(fs, ROOT, NULL, 0), 10);
}

static void xattrs_have_limits(void **state)
{
    static char value[JOURNAL_VALUE_MAX + 1];
    static char stored[JOURNAL_VALUE_MAX];
    char name[FS_NAME_MAX + 2] = "user.";
    struct fs *fs = fs_in(state);
    uint64_t seed = 1;

    random_fill(&seed, value, sizeof(value));
    assert_int_equal(fs_setxattr(fs, ROOT, name, "", 0, 0), -EINVAL);
    assert_int_equal(fs_setxattr(fs, ROOT, "system.other", "", 0, 0), -EOPNOTSUPP);
    memset(name + strlen(name), 'n', FS_NAME_MAX - strlen(name));
    assert_int_equal(fs_setxattr(fs, ROOT, name, value, sizeof(value), 0), -E2BIG);
    assert_ok(fs_setxattr(fs, ROOT, name, value, sizeof(stored), 0));
    assert_int_equal(fs_getxattr(fs, ROOT, name, stored, sizeof(stored)), sizeof(stored));
    assert_memory_equal(stored, value, sizeof(stored));
    name[FS_NAME_MAX] = 'n';
    assert_int_equal(fs_getxattr(fs, ROOT, name, NULL, 0), -ERANGE);
}

static void a_lost_xattr_is_damage(void **state)
{
    struct fs *fs = fs_in(state);
    struct journal_update *txn;
    struct journal_key key;

    assert_ok(fs_setxattr(fs, ROOT, "user.lost", "", 0, 0));
    key_named(&key, ROOT, ROW_XATTR, "user.lost");
    assert_ok(journal_begin(fs_journal(fs), JOURNAL_REPLACE, &txn));
    assert_ok(journal_delete(txn, &key));
    assert_ok(journal_end(txn));
    assert_int_equal(fs_listxattr(fs, ROOT, NULL, 0), -EBADMSG);
}

static void an_acl_and_the_mode_follow_each_other(void **state)
{
    struct fs *fs = fs_in(state);
    uint64_t file = test_create(fs, ROOT, "file", S_IFREG | 02600);
    struct acl plain = acl_of(0444, false);

    assert_ok(set_acl(fs, file, ACCESS, acl_of(0761, true)));
    assert_int_equal(attr_of(fs, file).st_mode, S_IFREG | 02761);
    assert_ok(fs_setattr(fs, file, FS_SET_MODE, &(struct stat){.st_mode = 02510}));
    expect_acl(fs, file, ACCESS, acl_of(0510, true));

    assert_ok(fs_setxattr(fs, file, ACCESS, plain.bytes, plain.size, FS_XATTR_DROP_SETGID));
    assert_int_equal(attr_of(fs, file).st_mode, S_IFREG | 0444);
    assert_int_equal(fs_listxattr(fs, file, NULL, 0), 0);
    assert_ok(fs_removexattr(fs, file, ACCESS));
}

static void a_default_acl_replaces_the_umask(void **state)
{
    struct fs *fs = fs_in(state);
    struct fs_new_inode spec = {.mode = S_IFREG | 0666, .umask = 077};
    struct stat attr;

    assert_ok(set_acl(fs, ROOT, DEFAULT, acl_of(0775, true)));
    assert_ok(fs_create(fs, ROOT, "file", &spec, &attr));
    assert_int_equal(attr.st_mode, S_IFREG | 0664);
    expect_acl(fs, attr.st_ino, ACCESS, acl_of(0664, true));
    assert_int_equal(fs_getxattr(fs, attr.st_ino, DEFAULT, NULL, 0), -ENODATA);
    assert_int_equal(set_acl(fs, attr.st_ino, DEFAULT, acl_of(0775, true)), -EACCES);

    uint64_t dir = test_create(fs, ROOT, "dir", S_IFDIR | 0750);

    expect_acl(fs, dir, ACCESS, acl_of(0750, true));
    expect_acl(fs, dir, DEFAULT, acl_of(0775, true));

    assert_ok(set_acl(fs, dir, DEFAULT, acl_of(0755, false)));
    assert_ok(fs_create(fs, dir, "plain", &spec, &attr));
    assert_int_equal(attr.st_mode, S_IFREG | 0644);
    assert_int_equal(fs_listxattr(fs, attr.st_ino, NULL, 0), 0);
}

static void a_malformed_acl_is_refused(void **state)
{
    static const struct {
        size_t at;
        uint8_t byte;
    } faults[] = {
        {0, 3},               /* the version */
        {4, ACL_USER},        /* no owner */
        {6, 010},             /* a permission that is none */
        {12, ACL_USER_OBJ},   /* two owners */
        {12, ACL_GROUP},      /* out of order */
        {28, ACL_GROUP},      /* named entries, and no mask */
        {36, ACL_OTHER << 1}, /* a tag that is none */
    };
    struct acl acl;

    for (size_t i = 0; i < sizeof(faults) / sizeof(faults[0]); i++) {
        acl = acl_of(0777, true);
        acl.bytes[faults[i].at] = faults[i].byte;
        assert_int_equal(set_acl(fs_in(state), ROOT, ACCESS, acl), -EINVAL);
    }
    acl = acl_of(0777, true);
    acl.size--;
    assert_int_equal(set_acl(fs_in(state), ROOT, ACCESS, acl), -EINVAL);
    assert_int_equal(attr_of(fs_in(state), ROOT).st_mode, S_IFDIR | 0755);
}

static void held_pages_and_a_protection_exclude_each_other(void **state)
{
    struct fs *fs = fs_in(state);
    uint64_t ino = test_create(fs, ROOT, "file", S_IFREG | 0644);
    struct fs_file *file;

    assert_ok(fs_file_open(fs, ino, O_RDWR, 0, &file));
    assert_ok(fs_file_map_writable(file));
    assert_ok(fs_set_flags(fs, ino, FS_IMMUTABLE));
    assert_int_equal(fs_file_expect_untrapped(file), -EPERM);
    assert_int_equal(fs_file_map_writable(file), -EACCES);

    assert_ok(fs_set_flags(fs, ino, 0));
    assert_ok(fs_file_expect_untrapped(file));
    assert_int_equal(fs_set_flags(fs, ino, FS_APPEND_ONLY), -EBUSY);
    fs_file_close(file);
    assert_ok(fs_set_flags(fs, ino, FS_APPEND_ONLY));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        volume_test(only_the_named_fields_change),
        volume_test(only_strictatime_notes_every_read),
        volume_test(xattrs_are_set_listed_and_removed),
        volume_test(xattrs_have_limits),
        volume_test(a_lost_xattr_is_damage),
        volume_test(an_acl_and_the_mode_follow_each_other),
        volume_test(a_default_acl_replaces_the_umask),
        volume_test(a_malformed_acl_is_refused),
        volume_test(held_pages_and_a_protection_exclude_each_other),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
