/* Builds the sample volume, and copies it. */
#include "tests/damage/sample.h"

#include "fs/check/rows.h"
#include "journal/core/commit.h"
#include "journal/inspect.h"
#include "tests/support/volume.h"
#include "util/hash.h"
#include "util/log.h"
#include "util/macros.h"

#include <fcntl.h>
#include <linux/falloc.h>
#include <stdio.h>
#include <unistd.h>

#define PAGE FS_PAGE_SIZE

struct builder {
    struct sample *sample;
    struct fs *fs;
};

static struct sample_file *find(const struct sample *sample, const char *path)
{
    for (size_t i = 0; i < sample->files.count; i++) {
        if (strcmp(sample->files.items[i].path, path) == 0)
            return &sample->files.items[i];
    }
    fail_msg("the sample has no %s", path);
    abort();
}

const struct sample_file *sample_find(const struct sample *sample, const char *path)
{
    return find(sample, path);
}

int sample_lookup(struct fs *fs, const char *path, struct stat *attr)
{
    char copy[PATH_MAX];
    char *rest = copy;
    int rc = fs_getattr(fs, FS_ROOT_INO, attr);

    snprintf(copy, sizeof(copy), "%s", path);
    for (const char *name; !rc && (name = strsep(&rest, "/"));)
        rc = *name ? fs_lookup(fs, attr->st_ino, name, attr) : 0;
    return rc;
}

static uint64_t parent_of(struct builder *builder, const char *path, const char **name)
{
    char parent[PATH_MAX];
    struct stat attr;

    *name = strrchr(path, '/') + 1;
    snprintf(parent, sizeof(parent), "%.*s", (int)(*name - path), path);
    assert_ok(sample_lookup(builder->fs, parent, &attr));
    return attr.st_ino;
}

static struct sample_file *remember(struct sample *sample, const char *path,
                                    const struct stat *attr)
{
    struct sample_file *file = ARRAY_ADD(&sample->files);

    if (!file)
        abort();
    snprintf(file->path, sizeof(file->path), "%s", path);
    file->ino = attr->st_ino;
    file->type = attr->st_mode & S_IFMT;
    return file;
}

static void set_bytes(struct sample_file *file, const void *bytes, size_t size, size_t offset)
{
    if (offset + size > file->size) {
        void *grown = realloc(file->bytes, offset + size);

        assert_non_null(grown);
        file->bytes = grown;
        memset(file->bytes + file->size, 0, offset + size - file->size);
        file->size = offset + size;
    }
    if (size && file->bytes)
        memcpy(file->bytes + offset, bytes, size);
}

static void add(struct builder *builder, const char *path, mode_t type)
{
    struct fs_new_inode spec = {.mode = type | 0750, .target = S_ISLNK(type) ? "dir/sub" : NULL};
    const char *name;
    uint64_t dir = parent_of(builder, path, &name);
    struct stat attr;

    assert_ok(fs_create(builder->fs, dir, name, &spec, &attr));

    struct sample_file *file = remember(builder->sample, path, &attr);
    if (spec.target)
        set_bytes(file, spec.target, strlen(spec.target), 0);
}

static void remove_file(struct builder *builder, const char *path)
{
    struct sample_file *file = find(builder->sample, path);
    const char *name;
    uint64_t dir = parent_of(builder, path, &name);

    assert_ok(fs_unlink(builder->fs, dir, name));
    fs_forget(builder->fs, file->ino);
    file->type = 0;
}

static struct fs_file *open_file(struct builder *builder, const char *path)
{
    struct fs_file *file;

    assert_ok(fs_file_open(builder->fs, find(builder->sample, path)->ino, O_RDWR, 0, &file));
    return file;
}

/* No byte is zero, so a hole in their place is always wrong. `mask` makes them compressible. */
static void scribble(struct builder *builder, const char *path, size_t offset, size_t size,
                     uint8_t mask)
{
    struct fs_file *file = open_file(builder, path);
    uint8_t *bytes = malloc(size);

    assert_non_null(bytes);
    random_fill(&builder->sample->random, bytes, size);
    for (size_t i = 0; i < size; i++)
        bytes[i] = (bytes[i] & mask) | 1;
    assert_int_equal(fs_write(file, bytes, size, offset, 0), size);
    set_bytes(find(builder->sample, path), bytes, size, offset);
    fs_file_close(file);
    free(bytes);
}

static void add_file(struct builder *builder, const char *path, size_t size)
{
    add(builder, path, S_IFREG);
    scribble(builder, path, 0, size, 0xff);
}

static void add_xattr(struct builder *builder, const char *path, size_t size)
{
    struct sample_file *file = find(builder->sample, path);
    char value[8000];

    memset(value, 'x', size);
    assert_ok(fs_setxattr(builder->fs, file->ino, SAMPLE_XATTR, value, size, 0));
    file->xattr_size = size;
}

static void add_link(struct builder *builder, const char *path, const char *original)
{
    struct sample_file from = *find(builder->sample, original);
    const char *name;
    uint64_t dir = parent_of(builder, path, &name);
    struct stat attr;

    assert_ok(fs_link(builder->fs, from.ino, dir, name, &attr));

    struct sample_file *link = remember(builder->sample, path, &attr);
    set_bytes(link, from.bytes, from.size, 0);
    link->xattr_size = from.xattr_size;
}

static void add_clone(struct builder *builder, const char *path, const char *original, size_t size)
{
    add(builder, path, S_IFREG);

    struct fs_file *from = open_file(builder, original);
    struct fs_file *to = open_file(builder, path);
    assert_int_equal(fs_copy(from, 0, to, 0, size), size);
    set_bytes(find(builder->sample, path), find(builder->sample, original)->bytes, size, 0);
    fs_file_close(from);
    fs_file_close(to);
}

static void add_odd_files(struct builder *builder)
{
    add_file(builder, "/sparse", PAGE);
    scribble(builder, "/sparse", 20 * PAGE, 2 * PAGE + 10, 0xff);
    add(builder, "/packed", S_IFREG);
    assert_ok(fs_set_flags(builder->fs, find(builder->sample, "/packed")->ino, FS_COMPRESS));
    scribble(builder, "/packed", 0, 16 * PAGE, 0x02);
    add_file(builder, "/held", 100);

    struct fs_file *held = open_file(builder, "/held");
    assert_ok(fs_fallocate(held, FALLOC_FL_KEEP_SIZE, PAGE, 9 * PAGE));
    fs_file_close(held);
    add(builder, "/symlink", S_IFLNK);
    add(builder, "/fifo", S_IFIFO);
    add(builder, "/empty", S_IFREG);
    add(builder, "/vacant", S_IFDIR);
    add_xattr(builder, "/vacant", 7000); /* more than a page of the index */
}

static void checkpoint(struct builder *builder)
{
    assert_ok(fs_sync(builder->fs));
    assert_ok(journal_checkpoint(fs_journal(builder->fs)));
}

static void populate(struct builder *builder)
{
    char path[32];

    add(builder, "/dir", S_IFDIR);
    add(builder, "/dir/sub", S_IFDIR);
    add_file(builder, "/dir/sub/deep", 3 * PAGE + 5);
    add_file(builder, "/small", 1000);
    add_xattr(builder, "/small", 20);
    add_link(builder, "/dir/link", "/small");
    add_file(builder, "/large", 100 * PAGE);
    add_odd_files(builder);
    add(builder, "/many", S_IFDIR);
    for (unsigned i = 0; i < SAMPLE_MANY; i++) {
        snprintf(path, sizeof(path), "/many/%u", i);
        add_file(builder, path, 1 + random_below(&builder->sample->random, 2 * PAGE));
    }
    checkpoint(builder);
    add_clone(builder, "/clone", "/large", 8 * PAGE);
}

static void keep_earlier(struct sample_file *file)
{
    struct sample_file *earlier = malloc(sizeof(*earlier));

    if (!earlier)
        abort();
    *earlier = *file;
    earlier->bytes = NULL;
    earlier->size = 0;
    set_bytes(earlier, file->bytes, file->size, 0);
    file->earlier = earlier;
}

/* Leaves older versions of rows and pages behind, for damage to bring back if it can. */
static void churn(struct builder *builder, unsigned round)
{
    char path[32];

    for (unsigned i = round; i < SAMPLE_MANY; i += 8) {
        snprintf(path, sizeof(path), "/many/%u", i);
        keep_earlier(find(builder->sample, path));
        if (i % 3 == 2)
            remove_file(builder, path);
        else
            scribble(builder, path, 0, 1 + random_below(&builder->sample->random, 3 * PAGE), 0xff);
    }
    assert_ok(fs_sync(builder->fs));
}

static void wrap_log(struct builder *builder)
{
    add(builder, "/filler", S_IFREG);
    for (unsigned round = 0; round < 20; round++) {
        scribble(builder, "/filler", 0, MIB, 0xff);
        checkpoint(builder);
    }
    remove_file(builder, "/filler");
    while (journal_clean(fs_journal(builder->fs)) == 1)
        continue;
}

static void discard_line(int priority, const char *line)
{
    (void)priority;
    (void)line;
}

struct sample *sample_make(uint64_t seed, unsigned flags)
{
    struct fs_options options = {.journal.manual = true};
    struct test_volume *volume =
        test_volume_make_format(JOURNAL_MIN_SIZE, flags & SAMPLE_FORMAT_1 ? 1 : 0, &options);
    struct sample *sample = calloc(1, sizeof(*sample));
    struct builder builder = {.sample = sample, .fs = volume->fs};

    assert_non_null(sample);
    log_set_sink(discard_line);
    sample->random = seed;
    populate(&builder);
    if (flags & SAMPLE_WRAPPED)
        wrap_log(&builder);
    for (unsigned round = 0; round < 5; round++) {
        if (round < 3)
            checkpoint(&builder);
        churn(&builder, round);
    }
    if (flags & SAMPLE_CRASHED) {
        assert_ok(commit_seal(fs_journal(volume->fs), false)); /* as an idle daemon does */
        fs_abandon(volume->fs);
    } else {
        test_volume_close(volume);
    }
    sample->master = volume->path;
    sample->path = temp_dir_make();
    free(volume);
    sample_reset(sample);
    return sample;
}

void sample_free(struct sample *sample)
{
    for (size_t i = 0; i < sample->files.count; i++) {
        struct sample_file *file = &sample->files.items[i];

        if (file->earlier)
            free(file->earlier->bytes);
        free(file->earlier);
        free(file->bytes);
    }
    free(sample->files.items);
    temp_dir_remove(sample->master);
    temp_dir_remove(sample->path);
    free(sample);
}

/* ---- The copy's files ---- */

static const char *const file_names[] = {"log", "index"};

static int open_in(const char *directory, const char *name, int flags)
{
    char path[PATH_MAX];

    snprintf(path, sizeof(path), "%s/%s", directory, name);

    int fd = open(path, flags | O_CLOEXEC, 0600);
    assert_true(fd >= 0);
    return fd;
}

int sample_open_file(const struct sample *sample, const char *name)
{
    return open_in(sample->path, name, O_RDWR);
}

/* Writes only the pieces that differ, since the next flush must pay for each. */
static void restore(int from, int to)
{
    static char wanted[64 * KIB];
    static char found[sizeof(wanted)];
    off_t offset = 0;

    for (ssize_t length; (length = pread(from, wanted, sizeof(wanted), offset)) > 0;
         offset += length) {
        if (pread(to, found, (size_t)length, offset) != length ||
            memcmp(wanted, found, (size_t)length) != 0)
            assert_int_equal(pwrite(to, wanted, (size_t)length, offset), length);
    }
    assert_ok(ftruncate(to, offset));
}

void sample_reset(struct sample *sample)
{
    sample->rolled_back = sample->salvaged = false;
    for (size_t i = 0; i < ARRAY_COUNT(file_names); i++) {
        int from = open_in(sample->master, file_names[i], O_RDONLY);
        int to = open_in(sample->path, file_names[i], O_RDWR | O_CREAT);

        restore(from, to);
        close(from);
        close(to);
    }
}

void sample_flip(const struct sample *sample, const char *name, uint64_t offset, unsigned bit)
{
    int fd = sample_open_file(sample, name);
    uint8_t byte;

    assert_int_equal(pread(fd, &byte, 1, (off_t)offset), 1);
    byte ^= (uint8_t)(1U << bit);
    assert_int_equal(pwrite(fd, &byte, 1, (off_t)offset), 1);
    close(fd);
}

uint64_t sample_locate(const struct sample *sample, const char *path, uint64_t page)
{
    struct journal_options options = {.read_only = true, .manual = true};
    uint8_t value[EXTENT_ROW_SIZE];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};
    struct journal_chunk_info chunk;
    struct journal *journal;
    struct extent extent;

    assert_ok(journal_open(sample->master, &options, &journal, NULL));
    key_numbered(&row.key, find(sample, path)->ino, ROW_EXTENT, page + 1);
    assert_ok(journal_seek(journal, NULL, KEY_TYPE_PREFIX, &row));
    assert_ok(extent_decode(&row, &extent));
    assert_ok(journal_get_chunk(journal, extent.chunk, &chunk));
    journal_abandon(journal);
    return journal_page_address(&chunk, extent.chunk_page + (unsigned)(page - extent.start)) * PAGE;
}

static int take_first_address(void *context, const struct journal_record *record)
{
    *(uint64_t *)context = record->address;
    return 1;
}

uint64_t sample_locate_commit(const struct sample *sample, unsigned from_end)
{
    struct journal_options options = {.read_only = true, .manual = true};
    struct journal *journal;
    uint64_t address = 0;

    assert_ok(journal_open(sample->master, &options, &journal, NULL));
    assert_int_equal(journal_scan_records(journal, from_end, take_first_address, &address), 1);
    journal_abandon(journal);
    return address * PAGE;
}

uint64_t sample_fingerprint(const struct sample *sample)
{
    static char buffer[256 * KIB];
    uint64_t hash = 0;

    for (size_t i = 0; i < ARRAY_COUNT(file_names); i++) {
        int fd = sample_open_file(sample, file_names[i]);

        for (ssize_t length; (length = read(fd, buffer, sizeof(buffer))) > 0;)
            hash = XXH3_64bits_withSeed(buffer, (size_t)length, hash);
        close(fd);
    }
    return hash;
}
