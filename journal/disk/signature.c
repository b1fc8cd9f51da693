#include "journal/disk/signature.h"

#include <blkid/blkid.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#define SIGNATURES_MAX 1000 /* ZFS has hundreds; a device that drops writes would have no end */

static const char *value_of(blkid_probe probe, const char *name)
{
    const char *value = NULL;

    return blkid_probe_lookup_value(probe, name, &value, NULL) == 0 ? value : NULL;
}

static int describe(blkid_probe probe, struct error *found)
{
    const char *type = value_of(probe, "TYPE");
    const char *usage = value_of(probe, "USAGE");
    const char *label = value_of(probe, "LABEL");
    const char *table = value_of(probe, "PTTYPE");
    bool filesystem = usage && strcmp(usage, "filesystem") == 0;

    if (!type)
        return error_set(found, 1, "a partition table of type %s", table ? table : "unknown");
    return error_set(found, 1, "%s of type %s%s%s%s", filesystem ? "a filesystem" : "data", type,
                     label ? " labelled '" : "", label ? label : "", label ? "'" : "");
}

static int find_first(blkid_probe probe, struct error *found)
{
    int rc = blkid_do_probe(probe);

    if (rc < 0)
        return -EIO;
    return rc == 0 ? describe(probe, found) : 0;
}

static int erase_all(blkid_probe probe, struct error *unused)
{
    (void)unused;
    for (int i = 0; i < SIGNATURES_MAX; i++) {
        int rc = blkid_do_probe(probe);

        if (rc > 0)
            return 0;
        if (rc < 0 || blkid_do_wipe(probe, false) != 0)
            break;
    }
    return -EIO;
}

static int with_probe(const char *path, int flags, int (*action)(blkid_probe, struct error *),
                      struct error *found)
{
    int fd = open(path, flags | O_CLOEXEC);
    blkid_probe probe;
    int rc = -ENOMEM;

    if (fd < 0)
        return -errno;
    probe = blkid_new_probe();
    if (probe && blkid_probe_set_device(probe, fd, 0, 0) != 0) {
        rc = -EIO;
    } else if (probe) {
        blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE |
                                                     BLKID_SUBLKS_LABEL | BLKID_SUBLKS_MAGIC);
        blkid_probe_enable_partitions(probe, true);
        blkid_probe_set_partitions_flags(probe, BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
        rc = action(probe, found);
    }
    blkid_free_probe(probe);
    close(fd);
    return rc;
}

int signature_find(const char *path, struct error *found)
{
    return with_probe(path, O_RDONLY, find_first, found);
}

int signature_erase(const char *path)
{
    return with_probe(path, O_RDWR, erase_all, NULL);
}
