#include "tests/snapshots/model/tree.h"

#include "fs/format/format.h"
#include "tests/support/test.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

unsigned tree_count_names(const struct tree *tree, unsigned node)
{
    unsigned count = 0;

    for (const struct entry *entry = tree->entries; entry < tree->entries + ENTRIES; entry++)
        count += entry->name[0] && entry->node == node;
    return count;
}

unsigned tree_count_entries(const struct tree *tree, unsigned directory)
{
    unsigned count = 0;

    for (const struct entry *entry = tree->entries; entry < tree->entries + ENTRIES; entry++)
        count += entry->name[0] && entry->directory == directory;
    return count;
}

unsigned tree_parent(const struct tree *tree, unsigned directory)
{
    for (const struct entry *entry = tree->entries; entry < tree->entries + ENTRIES; entry++) {
        if (entry->name[0] && entry->node == directory)
            return entry->directory;
    }
    return ROOT;
}

bool tree_has(const struct tree *tree, unsigned node)
{
    return node == ROOT || tree_count_names(tree, node) > 0;
}

const char *xattr_name(unsigned index)
{
    static const char *const names[XATTRS] = {"trusted.a", "trusted.ab", "security.b"};

    return names[index];
}

size_t xattr_value(uint64_t seed, uint8_t value[XATTR_SIZE_LIMIT])
{
    size_t length = random_below(&seed, seed % 4 ? 20 : XATTR_SIZE_LIMIT);

    random_fill(&seed, value, length);
    return length;
}

/* ---- What the filesystem chooses ---- */

static void mix(uint64_t *digest, const void *bytes, size_t length)
{
    *digest = XXH3_64bits_withSeed(bytes, length, *digest);
}

static int mix_name(void *digest, const struct fs_entry *entry)
{
    mix(digest, entry->name, strlen(entry->name));
    return 0;
}

static void mix_holes(uint64_t *digest, struct fs *fs, uint64_t ino)
{
    struct fs_file *file;

    assert_ok(fs_file_open(fs, ino, O_RDONLY, 0, &file));
    for (uint64_t offset = 0; offset < CONTENTS_MAX; offset += FS_PAGE_SIZE) {
        int64_t data = fs_seek(file, offset, SEEK_DATA);

        mix(digest, &data, sizeof(data));
    }
    fs_file_close(file);
}

uint64_t node_digest_rest(struct fs *fs, uint64_t ino)
{
    struct fs_birth birth;
    struct stat attr;
    uint64_t digest = 0;

    assert_ok(fs_getattr(fs, ino, &attr));
    assert_ok(fs_get_birth(fs, ino, &birth));

    const struct timespec times[] = {attr.st_atim, attr.st_mtim, attr.st_ctim, birth.time};
    mix(&digest, times, sizeof(times));
    mix(&digest, &attr.st_nlink, sizeof(attr.st_nlink));
    if (S_ISDIR(attr.st_mode))
        assert_ok(fs_readdir(fs, ino, 0, mix_name, &digest));
    else if (S_ISREG(attr.st_mode))
        mix_holes(&digest, fs, ino);
    return digest;
}

/* ---- Comparing ---- */

struct place {
    const struct tree *tree;
    struct fs *fs;
    unsigned node;
    uint64_t ino; /* as the filesystem knows it here */
    unsigned listed;
};

void contents_check(const struct contents *contents, struct fs_file *file)
{
    static uint8_t found[CONTENTS_MAX + 1];

    assert_int_equal(fs_read(file, found, sizeof(found), 0), contents->size);
    if (memcmp(found, contents->bytes, contents->size) == 0)
        return;

    uint64_t at = 0;
    while (found[at] == contents->bytes[at])
        at++;
    fail_msg("inode %#" PRIx64 " is wrong at byte %" PRIu64, fs_file_ino(file), at);
}

static void check_xattrs(const struct place *place, const struct traits *traits)
{
    uint8_t found[XATTR_SIZE_LIMIT];
    uint8_t right[XATTR_SIZE_LIMIT];
    size_t listed = 0;

    for (unsigned i = 0; i < XATTRS; i++) {
        ssize_t length = fs_getxattr(place->fs, place->ino, xattr_name(i), found, sizeof(found));

        if (!traits->xattrs[i]) {
            assert_int_equal(length, -ENODATA);
            continue;
        }
        assert_int_equal(length, xattr_value(traits->xattrs[i], right));
        assert_memory_equal(found, right, (size_t)length);
        listed += strlen(xattr_name(i)) + 1;
    }
    assert_int_equal(fs_listxattr(place->fs, place->ino, NULL, 0), listed);
}

static int check_entry(void *context, const struct fs_entry *found)
{
    struct place *place = context;
    const struct tree *tree = place->tree;
    struct stat attr;

    if (strcmp(found->name, "..") == 0 && place->node != ROOT)
        assert_int_equal(found->ino,
                         ino_beside(place->ino, tree->nodes[tree_parent(tree, place->node)].ino));
    if (strcmp(found->name, ".") == 0 || strcmp(found->name, "..") == 0)
        return 0;
    place->listed++;
    for (const struct entry *entry = tree->entries; entry < tree->entries + ENTRIES; entry++) {
        if (entry->directory != place->node || strcmp(entry->name, found->name) != 0)
            continue;
        assert_int_equal(found->ino, ino_beside(place->ino, tree->nodes[entry->node].ino));
        assert_int_equal(found->type, tree->nodes[entry->node].traits.mode & S_IFMT);
        assert_ok(fs_lookup(place->fs, place->ino, entry->name, &attr));
        assert_int_equal(attr.st_ino, found->ino);
        return 0;
    }
    return -EPROTO;
}

static void check_node(struct place *place, const struct contents *pending)
{
    const struct traits *traits = &place->tree->nodes[place->node].traits;
    const struct contents *contents = pending ? pending : &traits->contents;
    char target[FS_SYMLINK_MAX + 1];
    struct fs_file *file;
    struct stat attr;
    unsigned flags;

    assert_ok(fs_getattr(place->fs, place->ino, &attr));
    assert_int_equal(attr.st_mode, traits->mode);
    assert_int_equal(attr.st_uid, traits->uid);
    assert_int_equal(attr.st_gid, traits->gid);
    assert_int_equal(attr.st_rdev, traits->rdev);
    check_xattrs(place, traits);
    if (S_ISDIR(traits->mode) || S_ISREG(traits->mode)) {
        assert_ok(fs_get_flags(place->fs, place->ino, &flags));
        assert_int_equal(flags, traits->flags);
    }
    if (S_ISDIR(traits->mode)) {
        assert_ok(fs_readdir(place->fs, place->ino, 0, check_entry, place));
        assert_int_equal(place->listed, tree_count_entries(place->tree, place->node));
        return;
    }
    assert_int_equal(attr.st_nlink, tree_count_names(place->tree, place->node));
    assert_int_equal(attr.st_size, contents->size);
    if (S_ISLNK(traits->mode)) {
        assert_ok(fs_readlink(place->fs, place->ino, target));
        assert_string_equal(target, (const char *)contents->bytes);
    } else if (S_ISREG(traits->mode)) {
        assert_ok(fs_file_open(place->fs, place->ino, O_RDONLY, 0, &file));
        contents_check(contents, file);
        fs_file_close(file);
    }
}

void tree_check(const struct tree *tree, const struct contents *const pending[NODES], struct fs *fs,
                uint64_t root)
{
    for (unsigned node = 0; node < NODES; node++) {
        struct place place = {tree, fs, node, ino_beside(root, tree->nodes[node].ino), 0};

        if (tree_has(tree, node))
            check_node(&place, pending[node]);
        else if (tree->nodes[node].ino && root != FS_ROOT_INO)
            assert_true(fs_getattr(fs, place.ino, &(struct stat){0}) < 0);
    }
}

void tree_check_frozen(const struct tree *tree, struct fs *fs, uint64_t root)
{
    static const struct contents *const none[NODES];

    tree_check(tree, none, fs, root);
    for (unsigned node = 0; node < NODES; node++) {
        uint64_t ino = ino_beside(root, tree->nodes[node].ino);

        if (tree_has(tree, node) && node_digest_rest(fs, ino) != tree->nodes[node].rest)
            fail_msg("the times, order or holes of inode %#" PRIx64 " have changed", ino);
    }
}
