#include "journal/disk/volume.h"

#include "util/clock.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#define LOCK_POLL_US 2000

/* A process that died, or only looked, can hold the lock for a moment more. */
#define LOCK_GRACE_MS 20

static int take_lock(int directory, bool shared, unsigned wait_ms)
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

int volume_lock(const char *path, bool shared, unsigned wait_ms, struct error *error)
{
    int directory = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int rc;

    if (directory < 0 && errno == ENOENT)
        return error_set(error, -ENOENT, "no such volume");
    if (directory < 0 && errno == ENOTDIR)
        return error_set(error, -ENOTDIR, "not a pagerfs volume: a volume is a directory");
    if (directory < 0)
        return error_errno(error, -errno, "cannot open the volume");
    rc = take_lock(directory, shared, wait_ms > LOCK_GRACE_MS ? wait_ms : LOCK_GRACE_MS);
    if (rc == 0)
        return directory;
    close(directory);
    if (rc == -EBUSY)
        return error_set(error, rc, "the volume is in use by another process");
    return error_errno(error, rc, "cannot lock the volume");
}

int journal_wait_unlocked(const char *path, unsigned timeout_ms)
{
    int directory = volume_lock(path, true, timeout_ms, NULL);

    if (directory < 0)
        return directory == -EBUSY ? -ETIMEDOUT : directory;
    close(directory);
    return 0;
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

static int open_log(struct volume *volume, const struct journal_options *options,
                    struct error *error)
{
    int flags = options->read_only ? O_RDONLY : O_RDWR;
    int rc = device_open(&volume->device, volume->directory, LOG_NAME, flags, options->filter);

    if (rc == -ENOENT && has_entry(volume, LOG_NAME))
        return error_set(error, -ENODEV, "the volume's log is a link to a device that is missing");
    if (rc == -ENOENT || rc == -EMEDIUMTYPE)
        return error_set(error, -EMEDIUMTYPE, "not a pagerfs volume: it has no log");
    if (rc == -EBUSY)
        return error_set(error, rc, "the volume's log device is in use");
    return rc ? error_errno(error, rc, "cannot open the log") : 0;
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

static int refuse_unsound(const struct volume *volume, const int results[2], struct error *error)
{
    for (unsigned copy = 0; copy < 2; copy++)
        if (results[copy] != -EMEDIUMTYPE && results[copy] != -EBADMSG)
            return error_errno(error, results[copy], "cannot read the superblock");
    if (results[0] == -EMEDIUMTYPE && results[1] == -EMEDIUMTYPE)
        return error_set(error, -EMEDIUMTYPE, "not a pagerfs volume%s: its log has no superblock",
                         has_entry(volume, INDEX_NAME) ? ", or one damaged beyond fsck" : "");
    error_set(error, 0, "neither copy of the superblock is sound");
    return volume_damaged(error);
}

static int choose_superblock(struct volume *volume, struct error *error)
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

int volume_open(struct volume *volume, const char *path, const struct journal_options *options,
                struct error *error)
{
    int rc;

    *volume = (struct volume){.device.fd = -1};
    volume->directory = volume_lock(path, options->read_only, options->lock_wait_ms, error);
    if (volume->directory < 0)
        return volume->directory;
    rc = open_log(volume, options, error);
    if (rc == 0)
        rc = choose_superblock(volume, error);
    if (rc == 0)
        rc = volume_place_index(volume, path, error);
    if (rc)
        volume_close(volume);
    return rc;
}

void volume_close(struct volume *volume)
{
    device_close(&volume->device);
    if (volume->directory >= 0)
        close(volume->directory);
    volume->directory = -1;
    free(volume->index_path);
    volume->index_path = NULL;
}

/* A copy that is damaged goes first, so that a crash never finds both unsound. */
static unsigned first_copy_to_write(const struct device *device, uint8_t *block)
{
    struct superblock second;

    return device_read(device, superblock_address(1), block, 1) != 0 ||
           superblock_decode(block, &second) != 0;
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

int volume_place_index(struct volume *volume, const char *path, struct error *error)
{
    char *directory = realpath(path, NULL);
    int rc = directory ? 0 : -errno;

    if (directory && asprintf(&volume->index_path, "%s/" INDEX_NAME, directory) < 0) {
        volume->index_path = NULL;
        rc = -ENOMEM;
    }
    free(directory);
    return rc ? error_errno(error, rc, "cannot find the index") : 0;
}

int random_bytes(void *buffer, size_t length)
{
    return getentropy(buffer, length) == 0 ? 0 : -errno;
}
