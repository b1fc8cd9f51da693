#include "tests/snapshots/model/live.h"

#include "util/macros.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#define PAGE FS_PAGE_SIZE
#define NONE UINT32_MAX
#define ANY_TYPE 0
#define INHERITED_FLAGS (FS_COMPRESS | FS_NO_DUMP)

uint64_t model_random;
static uint64_t revision;

uint64_t below(uint64_t bound)
{
    return random_below(&model_random, bound);
}

void tell(const char *format, ...)
{
    va_list arguments;

    if (!test_setting("SNAPSHOT_VERBOSE", 0))
        return;
    va_start(arguments);
    vprint_message(format, arguments);
    va_end(arguments);
    print_message("\n");
}

/* Every inode that a step changes is named through this. */
static uint64_t touch(struct live *live, unsigned node)
{
    live->tree.nodes[node].revision = ++revision;
    return live->tree.nodes[node].ino;
}

static struct traits *traits_of(struct live *live, unsigned node)
{
    return &live->tree.nodes[node].traits;
}

/* ---- Choices ---- */

static unsigned any_node(struct live *live, mode_t type)
{
    for (unsigned i = 0, first = (unsigned)below(NODES); i < NODES; i++) {
        unsigned node = (first + i) % NODES;

        if (live->tree.nodes[node].ino && (!type || (traits_of(live, node)->mode & S_IFMT) == type))
            return node;
    }
    return NONE;
}

static struct entry *any_entry(struct live *live)
{
    struct entry *entry = &live->tree.entries[below(ENTRIES)];

    return entry->name[0] ? entry : NULL;
}

static struct entry *find_entry(struct live *live, unsigned directory, const char *name)
{
    for (struct entry *entry = live->tree.entries; entry < live->tree.entries + ENTRIES; entry++) {
        if (strcmp(entry->name, name) == 0 && (!name[0] || entry->directory == directory))
            return entry;
    }
    return NULL;
}

/* There are few names, so that they come back, and some begin with others. */
static struct entry any_place(struct live *live)
{
    static const size_t lengths[] = {1, 1, 2, 3, FS_NAME_MAX - 1, FS_NAME_MAX};
    struct entry place = {.directory = any_node(live, S_IFDIR)};

    memset(place.name, "a\x01\xff"[below(3)], lengths[below(ARRAY_COUNT(lengths))]);
    return place;
}

/* Returns a free entry, and gives a place that is free too; or returns NULL. */
static struct entry *any_free_place(struct live *live, struct entry *place)
{
    *place = any_place(live);
    return find_entry(live, place->directory, place->name) ? NULL : find_entry(live, 0, "");
}

static void any_range(uint64_t *offset, uint64_t *length)
{
    static const uint64_t scales[] = {100, PAGE, 3 * PAGE, CONTENTS_MAX};
    uint64_t unit = below(2) ? PAGE : 1;

    *length = align_up(1 + below(scales[below(ARRAY_COUNT(scales))]), unit);
    *offset = below(3) ? align_down(below(CONTENTS_MAX - *length + 1), unit) : 0;
}

/* ---- Names ---- */

static void forget_if_unused(struct live *live, unsigned node)
{
    if (tree_has(&live->tree, node) || live->openings[node].file)
        return;
    fs_forget(live->volume->fs, live->tree.nodes[node].ino);
    live->tree.nodes[node].ino = 0;
}

static void create(struct live *live)
{
    static const mode_t types[] = {S_IFREG, S_IFREG, S_IFREG, S_IFREG, S_IFREG,
                                   S_IFDIR, S_IFDIR, S_IFLNK, S_IFIFO, S_IFCHR};
    mode_t type = types[below(ARRAY_COUNT(types))];
    struct entry place;
    struct entry *entry = any_free_place(live, &place);
    struct stat attr;

    place.node = (unsigned)below(NODES);
    if (!entry || live->tree.nodes[place.node].ino)
        return;

    struct traits *traits = traits_of(live, place.node);
    *traits = (struct traits){.mode = type | 0777, .rdev = type == S_IFCHR ? below(256) : 0};
    if (type == S_IFREG || type == S_IFDIR)
        traits->flags = traits_of(live, place.directory)->flags & INHERITED_FLAGS;
    if (type == S_IFLNK) {
        traits->contents.size = 1 + below(below(4) ? 30 : FS_SYMLINK_MAX);
        memset(traits->contents.bytes, (int)('a' + below(26)), traits->contents.size);
    }
    struct fs_new_inode spec = {.mode = traits->mode,
                                .rdev = traits->rdev,
                                .target = type == S_IFLNK ? (char *)traits->contents.bytes : NULL};
    assert_ok(fs_create(live->volume->fs, touch(live, place.directory), place.name, &spec, &attr));
    tell("create %ju, mode %o", (uintmax_t)attr.st_ino, traits->mode);
    assert_true(attr.st_ino > live->last_ino);
    live->last_ino = live->tree.nodes[place.node].ino = attr.st_ino;
    touch(live, place.node);
    *entry = place;
}

static void add_link(struct live *live)
{
    struct entry place;
    struct entry *entry = any_free_place(live, &place);

    place.node = any_node(live, ANY_TYPE);
    if (!entry || S_ISDIR(traits_of(live, place.node)->mode) || !tree_has(&live->tree, place.node))
        return;
    tell("link %" PRIu64, live->tree.nodes[place.node].ino);
    assert_ok(fs_link(live->volume->fs, touch(live, place.node), touch(live, place.directory),
                      place.name, &(struct stat){0}));
    *entry = place;
}

static void remove_name(struct live *live)
{
    struct entry *entry = any_entry(live);

    if (!entry || tree_count_entries(&live->tree, entry->node) > 0)
        return;
    tell("remove %" PRIu64, touch(live, entry->node));
    assert_ok((S_ISDIR(traits_of(live, entry->node)->mode) ? fs_rmdir : fs_unlink)(
        live->volume->fs, touch(live, entry->directory), entry->name));
    entry->name[0] = '\0';
    forget_if_unused(live, entry->node);
}

static bool lies_in(const struct tree *tree, unsigned directory, unsigned node)
{
    while (directory != node && directory != ROOT)
        directory = tree_parent(tree, directory);
    return directory == node;
}

static void rename_entry(struct live *live)
{
    const struct tree *tree = &live->tree;
    struct entry *from = any_entry(live);
    struct entry *over = any_entry(live);
    struct entry to = over ? *over : any_place(live);
    bool exchanges = over && below(2);

    if (!from || lies_in(tree, to.directory, from->node) ||
        over != find_entry(live, to.directory, to.name))
        return;
    if (over && (over->node == from->node || lies_in(tree, from->directory, over->node)))
        return;
    if (over && !exchanges &&
        (S_ISDIR(traits_of(live, from->node)->mode) != S_ISDIR(traits_of(live, over->node)->mode) ||
         tree_count_entries(tree, over->node) > 0))
        return;
    tell("%s %" PRIu64 " over %" PRIu64, exchanges ? "exchange" : "rename", touch(live, from->node),
         over ? touch(live, over->node) : 0);
    assert_ok(fs_rename(live->volume->fs, touch(live, from->directory), from->name,
                        touch(live, to.directory), to.name, exchanges ? RENAME_EXCHANGE : 0));
    if (!over) {
        to.node = from->node;
        *from = to;
        return;
    }
    over->node = from->node;
    from->node = to.node;
    if (!exchanges) {
        from->name[0] = '\0';
        forget_if_unused(live, to.node);
    }
}

/* ---- Attributes ---- */

static void change_attributes(struct live *live)
{
    unsigned node = any_node(live, ANY_TYPE);
    struct traits *traits = traits_of(live, node);
    struct stat attr = {.st_mtim.tv_sec = (time_t)below(1000), .st_atim.tv_nsec = (long)below(999)};

    tell("setattr %" PRIu64, live->tree.nodes[node].ino);
    attr.st_uid = traits->uid = (uid_t)below(3);
    attr.st_gid = traits->gid = (gid_t)below(3);
    if (!S_ISLNK(traits->mode))
        attr.st_mode = traits->mode = (traits->mode & S_IFMT) | (mode_t)below(01000);
    assert_ok(fs_setattr(live->volume->fs, touch(live, node),
                         FS_SET_UID | FS_SET_GID | (S_ISLNK(traits->mode) ? 0 : FS_SET_MODE) |
                             (below(2) ? FS_SET_ATIME | FS_SET_MTIME : 0),
                         &attr));
}

static void change_flags(struct live *live)
{
    unsigned node = any_node(live, below(4) ? S_IFREG : S_IFDIR);

    if (node == NONE)
        return;
    tell("flags %" PRIu64, live->tree.nodes[node].ino);
    traits_of(live, node)->flags ^= below(2) ? FS_COMPRESS : FS_NO_DUMP;
    assert_ok(fs_set_flags(live->volume->fs, touch(live, node), traits_of(live, node)->flags));
}

static void change_xattr(struct live *live)
{
    unsigned node = any_node(live, ANY_TYPE);
    unsigned index = (unsigned)below(XATTRS);
    uint64_t *seed = &traits_of(live, node)->xattrs[index];
    uint8_t value[XATTR_SIZE_LIMIT];

    tell("xattr %u of %" PRIu64, index, live->tree.nodes[node].ino);
    *seed = *seed && below(2) ? 0 : 1 + below(UINT32_MAX);
    if (*seed)
        assert_ok(fs_setxattr(live->volume->fs, touch(live, node), xattr_name(index), value,
                              xattr_value(*seed, value), 0));
    else
        assert_ok(fs_removexattr(live->volume->fs, touch(live, node), xattr_name(index)));
}

/* ---- Contents ---- */

static struct fs_file *file_of(struct live *live, unsigned node)
{
    struct opening *opening = &live->openings[node];

    if (!opening->file)
        assert_ok(
            fs_file_open(live->volume->fs, live->tree.nodes[node].ino, O_RDWR, 0, &opening->file));
    return opening->file;
}

static struct contents *contents_of(struct live *live, unsigned node)
{
    struct opening *opening = &live->openings[node];

    return opening->in_transaction ? &opening->pending : &traits_of(live, node)->contents;
}

static void write_to(struct live *live, unsigned node)
{
    struct contents *contents = contents_of(live, node);
    uint64_t offset, length;

    any_range(&offset, &length);
    tell("  write %" PRIu64 " at %" PRIu64, length, offset);
    if (below(3))
        random_fill(&model_random, contents->bytes + offset, length);
    else
        memset(contents->bytes + offset, (int)(1 + below(255)), length);
    contents->size = max_u64(contents->size, offset + length);
    assert_int_equal(fs_write(file_of(live, node), contents->bytes + offset, length, offset, 0),
                     length);
}

static void resize(struct live *live, unsigned node)
{
    struct contents *contents = contents_of(live, node);
    uint64_t length;

    any_range(&contents->size, &length);
    tell("  truncate to %" PRIu64, contents->size);
    memset(contents->bytes + contents->size, 0, CONTENTS_MAX - contents->size);
    assert_ok(fs_truncate(file_of(live, node), contents->size));
}

static void allocate(struct live *live, unsigned node)
{
    static const int modes[] = {0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_ZERO_RANGE,
                                FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                                FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE};
    struct contents *contents = contents_of(live, node);
    int mode = modes[below(ARRAY_COUNT(modes))];
    uint64_t offset, length;

    any_range(&offset, &length);
    tell("  fallocate %" PRIu64 " at %" PRIu64 ", mode %d", length, offset, mode);
    if (mode & ~FALLOC_FL_KEEP_SIZE)
        memset(contents->bytes + offset, 0, length);
    if (!(mode & FALLOC_FL_KEEP_SIZE))
        contents->size = max_u64(contents->size, offset + length);
    assert_ok(fs_fallocate(file_of(live, node), mode, offset, length));
}

static void copy_into(struct live *live, unsigned node, struct fs_file *source,
                      const struct contents *from)
{
    struct contents *contents = contents_of(live, node);
    uint64_t offset, length;

    any_range(&offset, &length);

    uint64_t start = below(2) ? offset : PAGE * below(3) + offset % PAGE;
    if (start >= from->size || from == contents)
        return;
    tell("  copy %" PRIu64 " to %" PRIu64 " from %" PRIu64 " of %#" PRIx64, length, offset, start,
         fs_file_ino(source));
    int64_t copied = fs_copy(source, start, file_of(live, node), offset, length);
    length = min_u64(length, from->size - start);
    assert_int_equal(copied, length);
    memcpy(contents->bytes + offset, from->bytes + start, length);
    contents->size = max_u64(contents->size, offset + length);
}

static void clone_into(struct live *live, unsigned node)
{
    unsigned source = any_node(live, S_IFREG);

    copy_into(live, node, file_of(live, source), contents_of(live, source));
}

static void begin_or_commit(struct live *live, unsigned node)
{
    struct opening *opening = &live->openings[node];

    tell(opening->in_transaction ? "  commit" : "  begin");
    if (opening->in_transaction) {
        assert_ok(fs_fsync(opening->file));
        traits_of(live, node)->contents = opening->pending;
    } else {
        assert_ok(fs_begin(file_of(live, node), FS_BEGIN_NOWAIT, NULL, NULL));
        opening->pending = traits_of(live, node)->contents;
    }
    opening->in_transaction = !opening->in_transaction;
}

static void discard_or_sync(struct live *live, unsigned node)
{
    struct opening *opening = &live->openings[node];

    tell(opening->in_transaction ? "  discard" : "  fsync");
    assert_ok(opening->in_transaction ? fs_abort(opening->file) : fs_fsync(file_of(live, node)));
    opening->in_transaction = false;
}

static void close_file(struct live *live, unsigned node)
{
    struct opening *opening = &live->openings[node];

    tell("  close");
    fs_file_close(file_of(live, node));
    opening->file = NULL;
    opening->in_transaction = false;
    forget_if_unused(live, node);
}

static unsigned any_file_to_change(struct live *live)
{
    unsigned node = any_node(live, S_IFREG);

    if (node != NONE)
        tell("file %" PRIu64, touch(live, node));
    return node;
}

static void change_file(struct live *live)
{
    static void (*const changes[])(struct live *, unsigned) = {
        write_to,   write_to,   write_to,        write_to,        resize,     allocate,
        clone_into, clone_into, begin_or_commit, discard_or_sync, close_file,
    };
    unsigned node = any_file_to_change(live);

    if (node != NONE)
        changes[below(ARRAY_COUNT(changes))](live, node);
}

/* ---- The whole ---- */

void live_start(struct live *live, struct test_volume *volume)
{
    struct stat attr;

    assert_ok(fs_getattr(volume->fs, FS_ROOT_INO, &attr));
    live->volume = volume;
    live->last_ino = live->tree.nodes[ROOT].ino = FS_ROOT_INO;
    *traits_of(live, ROOT) =
        (struct traits){.mode = attr.st_mode, .uid = attr.st_uid, .gid = attr.st_gid};
    touch(live, ROOT);
}

void live_change(struct live *live)
{
    static void (*const changes[])(struct live *) = {
        create,       create,       create,       add_link,          remove_name,  remove_name,
        rename_entry, rename_entry, change_xattr, change_attributes, change_flags,
    };

    (below(2) ? change_file : changes[below(ARRAY_COUNT(changes))])(live);
}

void live_copy_from(struct live *live, struct fs_file *source, const struct contents *contents)
{
    unsigned node = any_file_to_change(live);

    if (node != NONE)
        copy_into(live, node, source, contents);
}

void live_check(const struct live *live)
{
    const struct contents *pending[NODES];

    for (unsigned node = 0; node < NODES; node++)
        pending[node] = live->openings[node].in_transaction ? &live->openings[node].pending : NULL;
    tree_check(&live->tree, pending, live->volume->fs, FS_ROOT_INO);
}

void live_forget_opens(struct live *live)
{
    for (unsigned node = 0; node < NODES; node++) {
        if (live->openings[node].file)
            touch(live, node);
        live->openings[node].file = NULL;
        live->openings[node].in_transaction = false;
        if (!tree_has(&live->tree, node))
            live->tree.nodes[node].ino = 0;
    }
}
