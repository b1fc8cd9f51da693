#include "journal/disk/volume.h"

#include "journal/disk/allocation.h"
#include "journal/disk/host_file.h"
#include "journal/disk/index_home.h"
#include "journal/disk/signature.h"
#include "journal/host.h"
#include "util/clock.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#define LOCK_POLL_US 2000

/* A process that died, or only looked, can hold the lock for a moment more. */
#define LOCK_GRACE_MS 20
#define STRANGER_WAIT_MS 500

static int take_lock(int directory, bool shared, uint64_t wait_ms)
{
    uint64_t deadline = clock_now() + wait_ms * MILLISECOND;

    while (flock(directory, (shared ? LOCK_SH : LOCK_EX) | LOCK_NB) != 0) {
        if (errno != EWOULDBLOCK && errno != EINTR)
            return -errno;
        if (clock_now() >= deadline)
            return -EBUSY;
        usleep(LOCK_POLL_US);
    }
    return 0;
}

static int lock_directory(struct volume *volume, const char *path,
                          const struct journal_options *options, struct error *error)
{
    int rc;

    volume->directory = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (volume->directory < 0 && errno == ENOTDIR)
        return error_set(error, -ENOTDIR,
                         "not a pagerfs volume: a volume is a directory or a block device");
    if (volume->directory < 0)
        return error_errno(error, -errno, "cannot open the volume");
    rc = take_lock(volume->directory, options->read_only,
                   max_u64(options->lock_wait_ms, LOCK_GRACE_MS));
    if (rc == -EBUSY)
        return error_set(error, rc, "the volume is in use by another process");
    return rc ? error_errno(error, rc, "cannot lock the volume") : 0;
}

static int find_log(struct volume *volume, const char *path, bool *is_device, struct error *error)
{
    char absolute[PATH_MAX];
    struct stat status;

    *volume = (struct volume)VOLUME_CLOSED;
    if (!realpath(path, absolute) || stat(absolute, &status) != 0)
        return errno == ENOENT ? error_set(error, -ENOENT, "no such volume")
                               : error_errno(error, -errno, "cannot open the volume");
    *is_device = S_ISBLK(status.st_mode);
    if (asprintf(&volume->log_path, "%s%s", absolute, *is_device ? "" : "/" LOG_NAME) >= 0)
        return 0;
    volume->log_path = NULL;
    return error_errno(error, -ENOMEM, "cannot open the volume");
}

int volume_find(struct volume *volume, const char *path, const struct journal_options *options,
                struct error *error)
{
    bool is_device = false;
    int rc = find_log(volume, path, &is_device, error);

    return rc || is_device ? rc : lock_directory(volume, path, options, error);
}

/* Waits for the lock that each open of the volume takes first, and lets go of it again. */
static int await_first_lock(const char *path, const struct journal_options *options,
                            struct error *error)
{
    struct volume volume;
    int rc = volume_find(&volume, path, options, error);

    if (rc == 0 && volume.directory < 0)
        rc = volume_open_log(&volume, options, error);
    volume_close(&volume);
    return rc;
}

int volume_check_unused(const char *path, unsigned wait_ms, struct error *error)
{
    return await_first_lock(path, &(struct journal_options){.lock_wait_ms = wait_ms}, error);
}

int journal_wait_unlocked(const char *path, unsigned timeout_ms)
{
    struct journal_options options = {.read_only = true, .lock_wait_ms = timeout_ms};
    int rc = await_first_lock(path, &options, NULL);

    return rc == -EBUSY ? -ETIMEDOUT : rc;
}

int volume_damaged(struct error *error)
{
    if (error) {
        struct error cause = *error;

        error_set(error, 0, "the volume is damaged: %s; run pagerfs fsck", cause.text);
    }
    return -EBADMSG;
}

static bool has_entry(const struct volume *volume, const char *name)
{
    struct stat status;

    return fstatat(volume->directory, name, &status, AT_SYMLINK_NOFOLLOW) == 0;
}

static int explain_log_failure(const struct volume *volume, int rc, struct error *error)
{
    bool is_device = volume->directory < 0;

    if (rc == -EAGAIN)
        return error_set(error, -EBUSY, "the volume is in use by another process%s",
                         is_device ? "" : ", through another name for its log");
    if (rc == -EBUSY)
        return error_set(error, rc, "the %s is in use: it is mounted, or a program has claimed it",
                         is_device ? "device" : "volume's log device");
    if (is_device)
        return error_errno(error, rc, "cannot open the device");
    if (rc == -ENOENT && has_entry(volume, LOG_NAME))
        return error_set(error, -ENODEV, "the volume's log is a link to a device that is missing");
    if (rc == -ENOENT || rc == -EMEDIUMTYPE)
        return error_set(error, -EMEDIUMTYPE, "not a pagerfs volume: it has no log");
    return error_errno(error, rc, "cannot open the log");
}

/* The whole wait is for an open of this very volume that is ending. Any other holder will stay. */
static uint64_t patience(const struct volume *volume, const struct journal_options *options, int rc)
{
    uint64_t wait_ms = max_u64(options->lock_wait_ms, LOCK_GRACE_MS);

    if (rc == -EBUSY || volume->directory >= 0)
        wait_ms = min_u64(wait_ms, STRANGER_WAIT_MS);
    return wait_ms * MILLISECOND;
}

int volume_open_log(struct volume *volume, const struct journal_options *options,
                    struct error *error)
{
    int flags = options->read_only ? O_RDONLY : O_RDWR;
    uint64_t since = 0;

    for (int last = 0;; usleep(LOCK_POLL_US)) {
        int rc = device_open(&volume->device, volume->log_path, flags, options->filter);

        if (rc == 0)
            return 0;
        if (rc == -EBUSY ? last != -EBUSY : last == 0)
            since = clock_now();
        if ((rc != -EAGAIN && rc != -EBUSY) || clock_now() - since >= patience(volume, options, rc))
            return explain_log_failure(volume, rc, error);
        last = rc;
    }
}

static int read_superblock(const struct volume *volume, unsigned copy, uint8_t *block,
                           struct superblock *super)
{
    uint64_t size = 0;
    int rc = device_size(&volume->device, &size);

    if (rc == 0 && size < (superblock_address(copy) + 1) * BLOCK)
        return -EMEDIUMTYPE;
    if (rc == 0)
        rc = device_read(&volume->device, superblock_address(copy), block, 1);
    return rc ? rc : superblock_decode(block, super);
}

static int refuse_newer(const struct superblock *super, struct error *error)
{
    if (super->version > FORMAT_VERSION)
        return error_set(error, -EPROTONOSUPPORT,
                         "the volume has format %" PRIu32 ", which needs a newer pagerfs",
                         super->version);
    return error_set(error, -EPROTONOSUPPORT,
                     "the volume uses features (0x%" PRIx64 ") that need a newer pagerfs",
                     super->incompatible & ~KNOWN_INCOMPATIBLE);
}

static int refuse_foreign(const struct volume *volume, struct error *error)
{
    struct error found;

    if (volume->device.block && signature_find(volume->log_path, &found) > 0)
        return error_set(error, -EMEDIUMTYPE, "not a pagerfs volume: the device holds %s",
                         found.text);
    if (volume->directory < 0)
        return error_set(error, -EMEDIUMTYPE, "not a pagerfs volume: it has no superblock");
    return error_set(error, -EMEDIUMTYPE, "not a pagerfs volume%s: its log has no superblock",
                     has_entry(volume, INDEX_NAME) ? ", or one damaged beyond fsck" : "");
}

static int refuse_unsound(const struct volume *volume, const int results[2], struct error *error)
{
    for (unsigned copy = 0; copy < 2; copy++)
        if (results[copy] != -EMEDIUMTYPE && results[copy] != -EBADMSG)
            return error_errno(error, results[copy], "cannot read the superblock");
    if (results[0] == -EMEDIUMTYPE && results[1] == -EMEDIUMTYPE)
        return refuse_foreign(volume, error);
    error_set(error, 0, "neither copy of the superblock is sound");
    return volume_damaged(error);
}

int volume_read_superblock(struct volume *volume, struct error *error)
{
    uint8_t *block = device_buffer(1);
    struct superblock copies[2] = {0};
    int results[2];

    if (!block)
        return error_errno(error, -ENOMEM, "cannot read the superblock");
    for (unsigned copy = 0; copy < 2; copy++)
        results[copy] = read_superblock(volume, copy, block, &copies[copy]);
    free(block);
    for (unsigned copy = 0; copy < 2; copy++)
        if (results[copy] == -EPROTONOSUPPORT)
            return refuse_newer(&copies[copy], error);
    if (results[0] && results[1])
        return refuse_unsound(volume, results, error);
    volume->copy_damaged = results[0] || results[1];
    volume->copies_differ = volume->copy_damaged || copies[0].generation != copies[1].generation;
    if (volume->copy_damaged)
        volume->super = results[0] ? copies[1] : copies[0];
    else
        volume->super = copies[1].generation > copies[0].generation ? copies[1] : copies[0];
    return 0;
}

/* An md array writes its superblock there, and leaves ours alone. */
static bool first_seal_is_damaged(const struct volume *volume)
{
    alignas(BLOCK) uint8_t block[BLOCK];
    struct seal seal;

    return device_read(&volume->device, seal_address(0), block, 1) != 0 ||
           seal_decode(block, volume->super.salt, &seal) != 0;
}

/*
 * Another mkfs knows nothing of the second superblock, and may leave it. To take that for damage
 * and mend it would destroy the new filesystem. A reader may still salvage what is left.
 */
static int refuse_remnant(const struct volume *volume, struct error *error)
{
    struct error found;

    if (!volume->device.block || !(volume->copy_damaged || first_seal_is_damaged(volume)) ||
        signature_find(volume->log_path, &found) <= 0)
        return 0;
    return error_set(error, -EMEDIUMTYPE, "no longer a pagerfs volume: the device holds %s",
                     found.text);
}

int journal_identify(const char *path, struct journal_identity *identity, struct error *error)
{
    struct volume volume;
    bool is_device = false;
    int rc = find_log(&volume, path, &is_device, error);

    if (rc == 0 && (rc = device_peek(&volume.device, volume.log_path)) != 0)
        rc = rc == -ENOENT || rc == -ENOTDIR || rc == -EMEDIUMTYPE
                 ? error_set(error, -EMEDIUMTYPE, "not a pagerfs volume")
                 : error_errno(error, rc, "cannot open the volume");
    if (rc == 0)
        rc = volume_read_superblock(&volume, error);
    if (rc == 0)
        rc = refuse_remnant(&volume, error);
    if (rc == 0) {
        identity->format = volume.super.version;
        memcpy(identity->uuid, volume.super.uuid, sizeof(identity->uuid));
        memcpy(identity->label, volume.super.label, sizeof(identity->label));
    }
    volume_close(&volume);
    return rc;
}

int volume_place_index(struct volume *volume, const struct journal_options *options,
                       struct error *error)
{
    const char *home = options->index_directory;

    if (volume->super.version == 1 && volume->directory < 0)
        return error_set(error, -EMEDIUMTYPE,
                         "it is only the log of a format-1 volume; name that volume's directory");
    if (volume->super.version == 1 && home)
        return error_set(error, -EINVAL, "a format-1 volume must keep its index in its directory");
    if (home || volume->directory < 0)
        return index_home_take(home ? home : JOURNAL_INDEX_DIRECTORY, volume->super.uuid,
                               options->read_only, &volume->index_path, &volume->index_lock, error);

    int length = (int)(strlen(volume->log_path) - strlen(LOG_NAME));

    if (asprintf(&volume->index_path, "%.*s" INDEX_NAME, length, volume->log_path) >= 0)
        return 0;
    volume->index_path = NULL;
    return error_errno(error, -ENOMEM, "cannot open the volume");
}

int volume_lock_index(struct volume *volume, const struct journal_options *options,
                      struct error *error)
{
    struct stat status;

    if (volume->index_file >= 0)
        close(volume->index_file);
    volume->index_file = -1;
    /* Whatever else is wrong with the file shows when it is opened for use. */
    if (volume->index_path && stat(volume->index_path, &status) == 0 && S_ISREG(status.st_mode))
        volume->index_file =
            open(volume->index_path, (options->read_only ? O_RDONLY : O_RDWR) | O_CLOEXEC);
    for (uint64_t deadline = clock_now() + patience(volume, options, -EBUSY);
         volume->index_file >= 0 && file_lock(volume->index_file, options->read_only) != 0;
         usleep(LOCK_POLL_US)) {
        if (clock_now() >= deadline)
            return error_set(error, -EBUSY,
                             "the index is in use by another volume, through a link");
    }
    return 0;
}

int volume_open(struct volume *volume, const char *path, const struct journal_options *options,
                struct error *error)
{
    int rc = volume_find(volume, path, options, error);

    if (rc == 0)
        rc = volume_open_log(volume, options, error);
    if (rc == 0)
        rc = volume_read_superblock(volume, error);
    if (rc == 0 && !options->read_only)
        rc = refuse_remnant(volume, error);
    if (rc == 0)
        rc = volume_place_index(volume, options, error);
    if (rc == 0)
        rc = volume_lock_index(volume, options, error);
    if (rc)
        volume_close(volume);
    return rc;
}

/* In the reverse order of the locks, so that whoever waited for the first finds them all free. */
void volume_close(struct volume *volume)
{
    if (volume->index_file >= 0)
        close(volume->index_file);
    if (volume->index_lock >= 0)
        close(volume->index_lock);
    device_close(&volume->device);
    if (volume->directory >= 0)
        close(volume->directory);
    free(volume->index_path);
    free(volume->log_path);
    volume->index_path = volume->log_path = NULL;
    volume->directory = volume->index_lock = volume->index_file = -1;
}

int volume_secure_space(struct volume *volume, const struct journal_options *options,
                        struct error *error)
{
    struct secured_file files[] = {
        {.path = volume->log_path, .name = "the log", .size = volume->super.blocks * BLOCK},
        {.path = volume->index_path, .name = "the index"},
    };
    int rc = allocation_secure(files, ARRAY_COUNT(files), error);

    /* An open that replaced the log may have been killed before the new name was durable. */
    if (rc == 0 && !volume->device.block)
        file_sync_name(volume->log_path);
    if (rc || !files[0].replaced)
        return rc;
    device_close(&volume->device);
    return volume_open_log(volume, options, error);
}

static uint64_t generation_of(const struct device *device, unsigned copy, uint8_t *block)
{
    struct superblock super;

    if (device_read(device, superblock_address(copy), block, 1) || superblock_decode(block, &super))
        return 0;
    return super.generation;
}

/* A copy that is damaged or older goes first, so that a torn write never takes the one that counts.
 */
static unsigned first_copy_to_write(const struct device *device, uint8_t *block)
{
    return generation_of(device, 1, block) < generation_of(device, 0, block);
}

int volume_write_superblocks(const struct device *device, const struct superblock *super)
{
    uint8_t *block = device_buffer(1);
    unsigned first;
    int rc = 0;

    if (!block)
        return -ENOMEM;
    first = first_copy_to_write(device, block);
    superblock_encode(super, block);
    for (unsigned i = 0; rc == 0 && i < 2; i++) {
        rc = device_write(device, superblock_address(first ^ i), block, 1);
        if (rc == 0)
            rc = device_flush(device);
    }
    free(block);
    return rc;
}

int volume_read_seal(const struct volume *volume, struct seal *seal, unsigned *copy)
{
    uint8_t *block = device_buffer(1);
    int result = -EBADMSG;

    if (!block)
        return -ENOMEM;
    for (unsigned i = 0; i < 2; i++) {
        struct seal candidate;
        int rc = device_read(&volume->device, seal_address(i), block, 1);

        if (rc && result)
            result = rc;
        if (rc || seal_decode(block, volume->super.salt, &candidate))
            continue;
        if (result || candidate.generation > seal->generation) {
            *seal = candidate;
            *copy = i;
        }
        result = 0;
    }
    free(block);
    return result;
}

int random_bytes(void *buffer, size_t length)
{
    return getentropy(buffer, length) == 0 ? 0 : -errno;
}
