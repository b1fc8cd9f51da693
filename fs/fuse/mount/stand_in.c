/*
 * mount(8), systemd and our own verbs know a mount by its source, so that must remain the volume.
 * But the kernel looks the source up, and wants a block device there. So the mount is made by a
 * thread with a root directory of its own, in which the volume's path is the loop device's node.
 */
#include "fs/fuse/mount/stand_in.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/loop.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#define ATTACH_TRIES 100 /* another program may take the free device first */

struct errand {
    const struct mount_call *call;
    int root;      /* holds the node */
    int directory; /* to mount on */
    int rc;
};

static int attach_to_free_device(int control, int file)
{
    struct loop_config config = {
        .fd = (unsigned)file,
        .info = {.lo_flags = LO_FLAGS_AUTOCLEAR, .lo_file_name = "pagerfs"},
    };
    int number = ioctl(control, LOOP_CTL_GET_FREE);
    char path[32];

    if (number < 0)
        return -errno;
    snprintf(path, sizeof(path), "/dev/loop%d", number);

    int device = open(path, O_RDWR | O_CLOEXEC);

    if (device < 0)
        return -errno;
    if (ioctl(device, LOOP_CONFIGURE, &config) == 0)
        return device;

    int rc = -errno;

    close(device);
    return rc;
}

/* Returns a descriptor. The device is freed once neither that nor a mount holds it. */
static int open_empty_device(void)
{
    int control = open("/dev/loop-control", O_RDWR | O_CLOEXEC);

    if (control < 0)
        return -errno;

    int file = memfd_create("pagerfs-blkdev", MFD_CLOEXEC);
    int device = file < 0 ? -errno : -EBUSY;

    for (int i = 0; i < ATTACH_TRIES && (device == -EBUSY || device == -ENXIO); i++)
        device = attach_to_free_device(control, file);
    if (file >= 0)
        close(file);
    close(control);
    return device;
}

/* A tmpfs that is mounted nowhere, and ends with the descriptor. */
static int open_empty_root(void)
{
    int context = fsopen("tmpfs", FSOPEN_CLOEXEC);
    int root = -1;

    if (context < 0)
        return -errno;
    if (fsconfig(context, FSCONFIG_CMD_CREATE, NULL, NULL, 0) == 0)
        root = fsmount(context, FSMOUNT_CLOEXEC, 0);
    if (root < 0)
        root = -errno;
    close(context);
    return root;
}

static int make_node(int root, const char *absolute, int device)
{
    char path[PATH_MAX];
    struct stat attr;

    snprintf(path, sizeof(path), "%s", absolute + 1);
    for (char *slash = strchr(path, '/'); slash; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        if (mkdirat(root, path, 0700))
            return -errno;
        *slash = '/';
    }
    return fstat(device, &attr) || mknodat(root, path, S_IFBLK | 0600, attr.st_rdev) ? -errno : 0;
}

/* The working directory is its one way back to the real tree. */
static void *mount_from_other_root(void *context)
{
    struct errand *errand = context;
    const struct mount_call *call = errand->call;

    /* NOLINTBEGIN(clang-analyzer-unix.Chroot): this root confines nobody */
    if (unshare(CLONE_FS) || fchdir(errand->root) || chroot(".") || fchdir(errand->directory) ||
        mount(call->source, ".", call->type, call->flags, call->data))
        errand->rc = -errno;
    /* NOLINTEND(clang-analyzer-unix.Chroot) */
    return NULL;
}

static int run_errand(const struct mount_call *call, int root)
{
    struct errand errand = {call, root, open(call->directory, O_PATH | O_CLOEXEC), 0};
    pthread_t thread;

    if (errand.directory < 0)
        return -errno;

    int rc = -pthread_create(&thread, NULL, mount_from_other_root, &errand);

    if (rc == 0)
        pthread_join(thread, NULL);
    close(errand.directory);
    return rc ? rc : errand.rc;
}

static int mount_device(const struct mount_call *call, int device)
{
    int root = open_empty_root();

    if (root < 0)
        return root;

    int rc = make_node(root, call->source, device);

    if (rc == 0)
        rc = run_errand(call, root);
    close(root);
    return rc;
}

int stand_in_mount(const struct mount_call *call, struct error *error)
{
    int device = open_empty_device();

    if (device < 0)
        return error_errno(error, device, "blkdev needs a loop device");

    int rc = mount_device(call, device);

    close(device);
    return rc ? error_errno(error, rc, "cannot mount on %s as blkdev", call->directory) : 0;
}
