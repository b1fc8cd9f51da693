#include "tests/crash/disk.h"

#include "journal/format/format.h"
#include "tests/support/test.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define COPY_BLOCKS 32

static const char *const file_names[VOLUME_FILES] = {LOG_NAME, INDEX_NAME};

static uint64_t size_of(const struct disk *disk, enum volume_file file)
{
    struct stat attr;

    assert_return_code(fstat(disk->fd[file], &attr), errno);
    return (uint64_t)attr.st_size;
}

static void touch(struct disk *disk, enum volume_file file, uint64_t offset, uint64_t length)
{
    uint64_t first = offset / DISK_BLOCK;
    uint64_t end = divide_up(offset + length, DISK_BLOCK);

    assert_in_range(end, 0, DISK_BLOCKS_MAX);
    memset(&disk->touched[file][first], 1, end - first);
}

void disk_open(struct disk *disk, const struct disk *original)
{
    if (original)
        assert_return_code(mkdir(disk->path, 0700), errno);
    int directory = open(disk->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    assert_return_code(directory, errno);
    for (enum volume_file file = 0; file < VOLUME_FILES; file++) {
        int flags = O_RDWR | O_CLOEXEC | (original ? O_CREAT : 0);

        disk->fd[file] = openat(directory, file_names[file], flags, 0600);
        assert_return_code(disk->fd[file], errno);
        if (original)
            touch(disk, file, 0, size_of(original, file));
    }
    close(directory);
    if (original)
        disk_restore(disk, original);
}

void disk_remove(struct disk *disk)
{
    char path[PATH_MAX + NAME_MAX];

    for (enum volume_file file = 0; file < VOLUME_FILES; file++) {
        close(disk->fd[file]);
        snprintf(path, sizeof(path), "%s/%s", disk->path, file_names[file]);
        assert_return_code(unlink(path), errno);
    }
    assert_return_code(rmdir(disk->path), errno);
}

void disk_touch(struct disk *disk, const struct trace *trace)
{
    for (size_t i = 0; i < trace->count; i++) {
        const struct event *event = &trace->events[i];

        touch(disk, event->file, event->offset, event->length);
    }
}

/* Copies the touched blocks that follow `block` without a gap. Returns the block after them. */
static size_t restore_run(struct disk *disk, const struct disk *base, enum volume_file file,
                          size_t block)
{
    static uint8_t buffer[COPY_BLOCKS * DISK_BLOCK];
    off_t offset = (off_t)block * DISK_BLOCK;
    size_t count = 0;

    while (count < COPY_BLOCKS && block + count < DISK_BLOCKS_MAX &&
           disk->touched[file][block + count])
        disk->touched[file][block + count++] = 0;
    ssize_t length = pread(base->fd[file], buffer, count * DISK_BLOCK, offset);
    assert_return_code(length, errno);
    assert_int_equal(pwrite(disk->fd[file], buffer, (size_t)length, offset), length);
    return block + count;
}

void disk_restore(struct disk *disk, const struct disk *base)
{
    disk->superblock_spoiled = false;
    for (enum volume_file file = 0; file < VOLUME_FILES; file++) {
        const uint8_t *touched = disk->touched[file];
        const uint8_t *next;
        uint64_t size = disk->bare && file == INDEX_FILE ? 0 : size_of(base, file);
        size_t end = divide_up(size, DISK_BLOCK);
        size_t block = 0;

        if (size_of(disk, file) != size)
            assert_return_code(ftruncate(disk->fd[file], (off_t)size), errno);
        while (block < end && (next = memchr(touched + block, 1, end - block)))
            block = restore_run(disk, base, file, (size_t)(next - touched));
    }
}

void disk_empty_index(struct disk *disk)
{
    touch(disk, INDEX_FILE, 0, size_of(disk, INDEX_FILE));
    assert_return_code(ftruncate(disk->fd[INDEX_FILE], 0), errno);
}

bool disk_equal(const struct disk *a, const struct disk *b)
{
    static uint8_t bytes[2][COPY_BLOCKS * DISK_BLOCK];

    for (enum volume_file file = 0; file < VOLUME_FILES; file++) {
        ssize_t length = 1;

        for (off_t offset = 0; length > 0; offset += length) {
            length = pread(a->fd[file], bytes[0], sizeof(bytes[0]), offset);
            if (length < 0 || pread(b->fd[file], bytes[1], sizeof(bytes[1]), offset) != length ||
                memcmp(bytes[0], bytes[1], (size_t)length) != 0)
                return false;
        }
    }
    return true;
}

static void put(struct disk *disk, enum volume_file file, const void *data, uint64_t length,
                uint64_t offset)
{
    if (!disk || length == 0)
        return;
    touch(disk, file, offset, length);
    assert_int_equal(pwrite(disk->fd[file], data, length, (off_t)offset), length);
}

static void carry_out(struct disk *disk, const struct event *event)
{
    if (event->kind == EVENT_WRITE) {
        put(disk, event->file, event->data, event->length, event->offset);
    } else if (disk && event->kind == EVENT_RESIZE) {
        uint64_t size = size_of(disk, event->file);

        touch(disk, event->file, event->offset, size - min_u64(size, event->offset));
        assert_return_code(ftruncate(disk->fd[event->file], (off_t)event->offset), errno);
    }
}

void disk_replay(struct disk *disk, const struct trace *trace)
{
    for (size_t i = 0; i < trace->count; i++)
        carry_out(disk, &trace->events[i]);
}

/* ---- Power cuts ---- */

enum fate {
    KEEP_ALL,
    DROP_ALL,
    DROP_SOME_WRITES,
    DROP_SOME_BLOCKS,
    DROP_SOME_SECTORS,
    DROP_ONE_SECTOR, /* the hardest to notice */
    SPOIL_ONE_SECTOR,
    KEEP_LEADING_SECTORS,
    FATES,
};

/* The choices for one file. */
struct chooser {
    enum fate fate;
    uint64_t random;
    uint64_t victim; /* counted among the sectors at risk */
    uint64_t seen;
    bool keep;
    uint64_t digest;
};

static bool at_risk(const struct trace *trace, const struct cut *cut, size_t index)
{
    const struct event *event = &trace->events[index];
    size_t returned = cut->count - cut->within;

    if (event->kind != EVENT_WRITE && event->kind != EVENT_RESIZE)
        return false;
    return !(event->synchronous && index < returned) && !trace_flushed(trace, returned, index);
}

static struct chooser chooser_for(const struct trace *trace, const struct cut *cut,
                                  enum volume_file file)
{
    struct chooser chooser = {.random = cut->seed * VOLUME_FILES + file};
    uint64_t sectors = 0;

    for (size_t i = 0; i < cut->count; i++) {
        if (trace->events[i].file == file && at_risk(trace, cut, i))
            sectors += max_u64(1, divide_up(trace->events[i].length, DISK_SECTOR));
    }
    chooser.fate = (enum fate)random_below(&chooser.random, FATES);
    chooser.victim = random_below(&chooser.random, max_u64(sectors, 1));
    if (chooser.fate == SPOIL_ONE_SECTOR && file == INDEX_FILE)
        chooser.fate = DROP_ONE_SECTOR;
    return chooser;
}

/* Whether the sector of `event` at `offset` reaches the disk. */
static bool choose(struct chooser *chooser, const struct event *event, uint64_t offset)
{
    enum fate fate = chooser->fate;
    uint64_t sector = chooser->seen++;

    if (fate == KEEP_ALL || fate == DROP_ALL)
        chooser->keep = fate == KEEP_ALL;
    else if (fate == DROP_ONE_SECTOR || fate == SPOIL_ONE_SECTOR)
        chooser->keep = sector != chooser->victim;
    else if (fate == KEEP_LEADING_SECTORS)
        chooser->keep = sector < chooser->victim;
    else if (fate == DROP_SOME_SECTORS || offset == event->offset ||
             (fate == DROP_SOME_BLOCKS && offset % DISK_BLOCK == 0))
        chooser->keep = !random_one_in(&chooser->random, 3);
    chooser->digest += chooser->keep ? 1 : 2 + (fate == SPOIL_ONE_SECTOR);
    chooser->digest = random_next(&chooser->digest);
    return chooser->keep;
}

static void spoil(struct disk *disk, struct chooser *chooser, uint64_t offset)
{
    uint8_t noise[DISK_SECTOR];

    random_fill(&chooser->random, noise, sizeof(noise));
    put(disk, LOG_FILE, noise, sizeof(noise), align_down(offset, DISK_SECTOR));
    for (unsigned copy = 0; disk && copy < 2; copy++)
        disk->superblock_spoiled |= offset / BLOCK == superblock_address(copy);
}

static void tear(struct disk *disk, struct chooser *chooser, const struct event *event)
{
    uint64_t end = event->offset + event->length;
    uint64_t kept = event->offset; /* where the run of kept sectors began */

    for (uint64_t at = event->offset, next; at < end; at = next) {
        next = min_u64(end, align_down(at, DISK_SECTOR) + DISK_SECTOR);
        if (choose(chooser, event, at))
            continue;
        put(disk, event->file, event->data + (kept - event->offset), at - kept, kept);
        kept = next;
        if (chooser->fate == SPOIL_ONE_SECTOR)
            spoil(disk, chooser, at);
    }
    put(disk, event->file, event->data + (kept - event->offset), end - kept, kept);
}

uint64_t disk_cut(struct disk *disk, const struct trace *trace, const struct cut *cut)
{
    struct chooser choosers[VOLUME_FILES] = {chooser_for(trace, cut, LOG_FILE),
                                             chooser_for(trace, cut, INDEX_FILE)};

    for (size_t i = 0; i < cut->count; i++) {
        const struct event *event = &trace->events[i];
        struct chooser *chooser = &choosers[event->file];
        bool risky = at_risk(trace, cut, i);

        if (disk && disk->bare && event->file == INDEX_FILE)
            continue;
        if (risky && event->kind == EVENT_WRITE)
            tear(disk, chooser, event);
        else if (!risky || choose(chooser, event, event->offset))
            carry_out(disk, event);
    }
    return choosers[LOG_FILE].digest + random_next(&choosers[INDEX_FILE].digest);
}
