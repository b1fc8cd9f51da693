/* Making a volume. Everything that can be refused is refused before anything is overwritten. */
#include "journal/disk/host_file.h"
#include "journal/disk/index_home.h"
#include "journal/disk/signature.h"
#include "journal/disk/volume.h"
#include "journal/format/format_archive.h"
#include "journal/host.h"
#include "journal/index/index.h"
#include "util/macros.h"
#include "util/path.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <limits.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define SIZE_LIMIT (SEGMENTS_MAX * SEGMENT_BLOCKS_MAX * BLOCK)
#define SEGMENTS_WANTED (UINT64_C(1) << 17) /* more only lengthen the mount */
#define PROBE_BLOCKS 256 /* at each end of a device: where other formats keep their signatures */

struct creation {
    const char *path;
    const struct journal_layout *layout;
    const char *device; /* the block device that gets the log, or NULL */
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
    struct journal_identity old;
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
    if (ours == 2 || journal_identify(creation->path, &old, NULL) == 0)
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

static int check_device_is_blank(const struct creation *creation, uint64_t size,
                                 struct error *error)
{
    const struct device *device = &creation->volume.device;
    struct journal_identity old;
    struct error found;
    int rc = journal_identify(creation->device, &old, NULL);

    if (rc == 0 || rc == -EPROTONOSUPPORT || rc == -EBADMSG)
        return error_set(error, -EEXIST, "it holds a pagerfs volume; --force overwrites it");
    if (signature_find(creation->device, &found) > 0)
        return error_set(error, -EEXIST, "it holds %s; --force overwrites it", found.text);
    rc = probe(device, 0);
    if (rc == 0)
        rc = probe(device, size / BLOCK - PROBE_BLOCKS);
    if (rc > 0)
        return error_set(error, -EEXIST, "it holds data; --force overwrites it");
    return rc ? error_errno(error, rc, "cannot read it") : 0;
}

static int claim_device(struct creation *creation, struct error *error)
{
    struct device *device = &creation->volume.device;
    int rc = device_open(device, creation->device, O_RDWR, NULL);
    uint64_t size = 0;

    if (rc == -EMEDIUMTYPE || (rc == 0 && !device->block))
        return error_set(error, -ENOTBLK, "not a block device");
    if (rc == -EBUSY || rc == -EAGAIN)
        return error_set(error, -EBUSY, "the device is in use");
    if (rc == 0)
        rc = device_size(device, &size);
    if (rc)
        return error_errno(error, rc, "cannot open it");
    if (creation->size > size)
        return error_set(error, -ENOSPC, "it has only %" PRIu64 " bytes", size);
    if (creation->size == 0)
        creation->size = size;
    rc = check_size(creation->size, error);
    return rc || creation->layout->force ? rc : check_device_is_blank(creation, size, error);
}

static int check_host_room(const struct creation *creation, struct error *error)
{
    int directory = creation->volume.directory;
    uint64_t room = file_host_room(directory);
    struct stat old;

    if (fstatat(directory, LOG_NAME, &old, AT_SYMLINK_NOFOLLOW) == 0 && old.st_nlink == 1)
        room += (uint64_t)old.st_blocks * 512;
    if (room >= creation->size)
        return 0;
    return error_errno(error, -ENOSPC, "the log needs %" PRIu64 " MiB, and the host has %" PRIu64,
                       divide_up(creation->size, MIB), room / MIB);
}

static int check_place(struct creation *creation, struct error *error)
{
    const struct journal_layout *layout = creation->layout;
    int rc;

    if (creation->volume.directory < 0)
        return claim_device(creation, error);
    rc = layout->force ? 0 : check_directory_is_empty(creation, error);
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
        .version = layout->format ? layout->format : FORMAT_VERSION,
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

static int erase_device(const struct creation *creation)
{
    int rc = signature_erase(creation->device);

    /* The kernel forgets the partitions that were there, if it can. */
    if (rc == 0 && creation->layout->force)
        ioctl(creation->volume.device.claim, BLKRRPART);
    return rc;
}

static int make_log(struct creation *creation)
{
    struct volume *volume = &creation->volume;
    int rc = 0;

    if (creation->layout->log_device)
        rc = link_device(volume->directory, creation->layout->log_device);
    if (creation->device)
        return rc ? rc : erase_device(creation);
    rc = device_open(&volume->device, volume->log_path, O_RDWR | O_CREAT | O_EXCL, NULL);
    return rc ? rc : device_allocate(&volume->device, volume->super.blocks * BLOCK);
}

/* The zeros between the fixed blocks wipe the signatures of what a device held before. */
static int write_fixed_blocks(const struct volume *volume)
{
    const struct anchor anchor = anchor_first(volume->super.salt);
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
    for (unsigned copy = 0; has_archive(&volume->super) && copy < 2; copy++)
        anchor_encode(&anchor, blocks + anchor_address(anchor.generation, copy) * BLOCK);
    rc = device_write(&volume->device, 0, blocks, FIRST_SEGMENT);
    free(blocks);
    return rc ? rc : device_flush(&volume->device);
}

static int make_index(const struct creation *creation, struct error *error)
{
    struct checkpoint checkpoint = {.salt = creation->volume.super.salt, .start.sequence = 1};

    if (has_archive(&creation->volume.super))
        return 0; /* the first open makes it */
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

static int remove_files(const struct volume *volume)
{
    int directory = volume->directory;

    if (directory >= 0 && ((unlinkat(directory, LOG_NAME, 0) != 0 && errno != ENOENT) ||
                           (unlinkat(directory, INDEX_NAME, 0) != 0 && errno != ENOENT)))
        return -errno;
    return unlink(volume->index_path) != 0 && errno != ENOENT ? -errno : 0;
}

/* Nothing else would ever remove the index of a volume that is overwritten. */
static void discard_old_index(const struct creation *creation)
{
    const char *home = creation->layout->index_directory;
    struct journal_identity old;

    if (!home && creation->volume.directory < 0)
        home = JOURNAL_INDEX_DIRECTORY;
    if (home && journal_identify(creation->path, &old, NULL) == 0)
        index_home_discard(home, old.uuid);
}

static int build(struct creation *creation, struct error *error)
{
    int rc;

    discard_old_index(creation);
    rc = remove_files(&creation->volume);
    if (rc == 0)
        rc = make_log(creation);
    if (rc)
        return error_errno(error, rc, "cannot create the log");
    rc = make_index(creation, error);
    if (rc)
        return rc;
    rc = write_fixed_blocks(&creation->volume);
    if (rc == 0 && creation->volume.directory >= 0)
        rc = sync_names(creation->volume.directory);
    return rc ? error_errno(error, rc, "cannot write the volume") : 0;
}

static int prepare(struct creation *creation, struct error *error)
{
    const struct journal_options options = {.index_directory = creation->layout->index_directory};
    int rc = volume_find(&creation->volume, creation->path, &options, error);

    if (rc == -ENOTDIR)
        return error_set(error, rc, "it exists, and is not a directory or a block device");
    if (rc == 0)
        rc = check_place(creation, error);
    if (rc == 0 && (rc = describe(creation)) != 0)
        error_errno(error, rc, "cannot get random numbers");
    return rc ? rc : volume_place_index(&creation->volume, &options, error);
}

static int format_place(struct creation *creation, struct error *error)
{
    int rc = prepare(creation, error);

    if (rc == 0 && (rc = build(creation, error)) != 0)
        remove_files(&creation->volume);
    volume_close(&creation->volume);
    return rc;
}

/* The name of a device that is not there would become a volume in memory. */
static bool is_missing_device(const char *path)
{
    char parent[PATH_MAX];
    struct stat devices;
    struct stat other;

    snprintf(parent, sizeof(parent), "%s", path);
    return access(path, F_OK) != 0 && stat("/dev", &devices) == 0 && stat("/", &other) == 0 &&
           other.st_dev != devices.st_dev && stat(dirname(parent), &other) == 0 &&
           other.st_dev == devices.st_dev;
}

static int format_directory(struct creation *creation, struct error *error)
{
    bool made;
    int rc;

    if (is_missing_device(creation->path))
        return error_set(error, -ENODEV, "no such device");
    made = mkdir(creation->path, 0777) == 0;
    if (!made && errno != EEXIST)
        return error_errno(error, -errno, "cannot create the directory");
    rc = format_place(creation, error);
    if (rc && made)
        rmdir(creation->path);
    return rc;
}

int journal_format(const char *path, const struct journal_layout *layout, struct error *error)
{
    bool is_device = path_is_block_device(path);
    struct creation creation = {
        .path = path,
        .layout = layout,
        .device = is_device ? path : layout->log_device,
        .size = layout->size,
    };
    int rc = layout->size || !creation.device ? check_size(layout->size, error) : 0;

    if (rc)
        return rc;
    if (layout->format > FORMAT_VERSION)
        return error_set(error, -EINVAL, "the newest format is %d", FORMAT_VERSION);
    if (layout->label && strlen(layout->label) > JOURNAL_LABEL_MAX)
        return error_set(error, -EINVAL, "a label has at most %d bytes", JOURNAL_LABEL_MAX);
    if (is_device && layout->format == 1)
        return error_set(error, -EINVAL, "a volume that is a device needs format 2");
    if (is_device && layout->log_device)
        return error_set(error, -EINVAL, "a volume that is a device is its own log");
    return is_device ? format_place(&creation, error) : format_directory(&creation, error);
}
