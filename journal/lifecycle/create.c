/* Making a volume. Everything that can be refused is refused before anything is overwritten. */
#include "journal/disk/volume.h"
#include "journal/index/index.h"
#include "util/macros.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <time.h>
#include <unistd.h>

#define SIZE_LIMIT (SEGMENTS_MAX * SEGMENT_BLOCKS_MAX * BLOCK)
#define SEGMENTS_WANTED (UINT64_C(1) << 17) /* more only lengthen the mount */
#define PROBE_BLOCKS 256 /* at each end of a device: where other formats keep their signatures */

struct creation {
    const char *path;
    const struct journal_layout *layout;
    struct volume volume;
    uint64_t size;
};

/* Larger segments waste less, but a volume needs a few dozen to keep its cleaner working. */
static uint32_t choose_segment_blocks(uint64_t size)
{
    uint32_t blocks = size < 48 * MIB ? 128 : size < 256 * MIB ? 256 : size < GIB ? 512 : 1024;

    while (blocks < SEGMENT_BLOCKS_MAX && size / BLOCK / blocks > SEGMENTS_WANTED)
        blocks *= 2;
    return blocks;
}

static int check_size(uint64_t size, struct error *error)
{
    if (size < JOURNAL_MIN_SIZE)
        return error_set(error, -EINVAL, "a volume needs at least %" PRIu64 " MiB",
                         JOURNAL_MIN_SIZE / MIB);
    if (size > SIZE_LIMIT)
        return error_set(error, -EFBIG, "a volume holds at most %" PRIu64 " TiB", SIZE_LIMIT >> 40);
    return 0;
}

static int check_directory_is_empty(const struct creation *creation, struct error *error)
{
    DIR *directory = opendir(creation->path);
    unsigned others = 0;
    unsigned ours = 0;

    if (!directory)
        return error_errno(error, -errno, "cannot read the directory");
    for (const struct dirent *entry; (entry = readdir(directory));) {
        const char *name = entry->d_name;

        if (strcmp(name, LOG_NAME) == 0 || strcmp(name, INDEX_NAME) == 0)
            ours++;
        else if (strcmp(name, ".") != 0 && strcmp(name, "..") != 0 &&
                 strcmp(name, "lost+found") != 0)
            others++;
    }
    closedir(directory);
    if (ours == 2)
        return error_set(error, -EEXIST, "there is already a volume here; --force replaces it");
    if (ours || others)
        return error_set(error, -ENOTEMPTY, "the directory is not empty; --force uses it anyway");
    return 0;
}

/* Returns 1 if the blocks at `address` hold anything but zeros. */
static int probe(const struct device *device, uint64_t address)
{
    uint8_t *blocks = device_buffer(PROBE_BLOCKS);
    int rc = blocks ? device_read(device, address, blocks, PROBE_BLOCKS) : -ENOMEM;

    if (rc == 0)
        rc = blocks[0] != 0 || memcmp(blocks, blocks + 1, PROBE_BLOCKS * BLOCK - 1) != 0;
    free(blocks);
    return rc;
}

static int check_device_is_blank(const struct device *device, uint64_t size, struct error *error)
{
    int rc = probe(device, 0);

    if (rc == 0)
        rc = probe(device, size / BLOCK - PROBE_BLOCKS);
    if (rc > 0)
        return error_set(error, -EEXIST, "it holds data; --force overwrites it");
    return rc ? error_errno(error, rc, "cannot read it") : 0;
}

static int claim_device(struct creation *creation, struct error *error)
{
    struct device *device = &creation->volume.device;
    int rc = device_open(device, AT_FDCWD, creation->layout->log_device, O_RDWR, NULL);
    uint64_t size = 0;

    if (rc == -EMEDIUMTYPE || (rc == 0 && !device->block))
        return error_set(error, -ENOTBLK, "not a block device");
    if (rc == -EBUSY)
        return error_set(error, rc, "the device is in use");
    if (rc == 0)
        rc = device_size(device, &size);
    if (rc)
        return error_errno(error, rc, "cannot open it");
    if (creation->size > size)
        return error_set(error, -ENOSPC, "it has only %" PRIu64 " bytes", size);
    if (creation->size == 0)
        creation->size = size;
    rc = check_size(creation->size, error);
    return rc || creation->layout->force ? rc : check_device_is_blank(device, size, error);
}

static int check_host_room(const struct creation *creation, struct error *error)
{
    int directory = creation->volume.directory;
    struct statvfs host;
    struct stat old;
    uint64_t room;

    if (fstatvfs(directory, &host) != 0 || host.f_blocks == 0)
        return 0;
    room = (uint64_t)host.f_bavail * host.f_frsize;
    if (fstatat(directory, LOG_NAME, &old, AT_SYMLINK_NOFOLLOW) == 0)
        room += (uint64_t)old.st_blocks * 512;
    if (room >= creation->size)
        return 0;
    return error_errno(error, -ENOSPC, "the log needs %" PRIu64 " MiB, and the host has %" PRIu64,
                       divide_up(creation->size, MIB), room / MIB);
}

static int check_place(struct creation *creation, struct error *error)
{
    const struct journal_layout *layout = creation->layout;
    int rc = layout->force ? 0 : check_directory_is_empty(creation, error);

    if (rc || !layout->log_device)
        return rc ? rc : check_host_room(creation, error);
    rc = claim_device(creation, error);
    return rc ? error_wrap(error, rc, "%s", layout->log_device) : 0;
}

static int describe(struct creation *creation)
{
    const struct journal_layout *layout = creation->layout;
    struct superblock *super = &creation->volume.super;
    int rc;

    *super = (struct superblock){
        .version = FORMAT_VERSION,
        .segment_blocks = choose_segment_blocks(creation->size),
        .generation = 1,
        .blocks = creation->size / BLOCK,
        .created = time(NULL),
    };
    if (layout->label)
        memcpy(super->label, layout->label, strlen(layout->label));
    rc = random_bytes(super->uuid, sizeof(super->uuid));
    super->uuid[6] = (super->uuid[6] & 0x0f) | 0x40; /* version 4 of RFC 4122 */
    super->uuid[8] = (super->uuid[8] & 0x3f) | 0x80;
    if (layout->uuid)
        memcpy(super->uuid, layout->uuid, sizeof(super->uuid));
    return rc ? rc : random_bytes(&super->salt, sizeof(super->salt));
}

/* An absolute name is kept as it is: /dev/disk/by-id outlasts the name that it leads to. */
static int link_device(int directory, const char *device)
{
    char *target = device[0] == '/' ? strdup(device) : realpath(device, NULL);
    int rc = target && symlinkat(target, directory, LOG_NAME) == 0 ? 0 : -errno;

    free(target);
    return rc;
}

static int make_log(struct creation *creation)
{
    struct volume *volume = &creation->volume;
    int rc;

    if (creation->layout->log_device)
        return link_device(volume->directory, creation->layout->log_device);
    rc = device_open(&volume->device, volume->directory, LOG_NAME, O_RDWR | O_CREAT | O_EXCL, NULL);
    return rc ? rc : device_allocate(&volume->device, volume->super.blocks * BLOCK);
}

/* The zeros between the fixed blocks wipe the signatures of what a device held before. */
static int write_fixed_blocks(const struct volume *volume)
{
    uint8_t *blocks = device_buffer(FIRST_SEGMENT);
    int rc;

    if (!blocks)
        return -ENOMEM;
    memset(blocks, 0, FIRST_SEGMENT * BLOCK);
    for (unsigned copy = 0; copy < 2; copy++) {
        superblock_encode(&volume->super, blocks + superblock_address(copy) * BLOCK);
        seal_encode(&(struct seal){.clean = true}, volume->super.salt,
                    blocks + seal_address(copy) * BLOCK);
    }
    rc = device_write(&volume->device, 0, blocks, FIRST_SEGMENT);
    free(blocks);
    return rc ? rc : device_flush(&volume->device);
}

static int make_index(const struct creation *creation, struct error *error)
{
    struct checkpoint checkpoint = {.salt = creation->volume.super.salt, .start.sequence = 1};

    return index_create(creation->volume.index_path, &checkpoint, error);
}

static int sync_names(int directory)
{
    int parent = openat(directory, "..", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int rc = fsync(directory) == 0 && (parent < 0 || fsync(parent) == 0) ? 0 : -errno;

    if (parent >= 0)
        close(parent);
    return rc;
}

static int remove_files(int directory)
{
    if (unlinkat(directory, LOG_NAME, 0) != 0 && errno != ENOENT)
        return -errno;
    return unlinkat(directory, INDEX_NAME, 0) != 0 && errno != ENOENT ? -errno : 0;
}

static int build(struct creation *creation, struct error *error)
{
    int rc = describe(creation);

    if (rc == 0)
        rc = remove_files(creation->volume.directory);
    if (rc == 0)
        rc = make_log(creation);
    if (rc)
        return error_errno(error, rc, "cannot create the log");
    rc = make_index(creation, error);
    if (rc)
        return rc;
    rc = write_fixed_blocks(&creation->volume);
    if (rc == 0)
        rc = sync_names(creation->volume.directory);
    return rc ? error_errno(error, rc, "cannot write the volume") : 0;
}

static int format_directory(struct creation *creation, struct error *error)
{
    struct volume *volume = &creation->volume;
    int rc;

    volume->directory = volume_lock(creation->path, false, 0, error);
    if (volume->directory == -ENOTDIR)
        return error_set(error, -ENOTDIR, "it exists, and is not a directory");
    if (volume->directory < 0)
        return volume->directory;
    rc = check_place(creation, error);
    if (rc == 0)
        rc = volume_place_index(volume, creation->path, error);
    if (rc == 0) {
        rc = build(creation, error);
        if (rc)
            remove_files(volume->directory);
    }
    volume_close(volume);
    return rc;
}

int journal_format(const char *path, const struct journal_layout *layout, struct error *error)
{
    struct creation creation = {path, layout, {.device.fd = -1}, layout->size};
    int rc = layout->size || !layout->log_device ? check_size(layout->size, error) : 0;
    bool made;

    if (rc)
        return rc;
    if (layout->label && strlen(layout->label) > JOURNAL_LABEL_MAX)
        return error_set(error, -EINVAL, "a label has at most %d bytes", JOURNAL_LABEL_MAX);
    made = mkdir(path, 0777) == 0;
    if (!made && errno != EEXIST)
        return error_errno(error, -errno, "cannot create the directory");
    rc = format_directory(&creation, error);
    if (rc && made)
        rmdir(path);
    return rc;
}
