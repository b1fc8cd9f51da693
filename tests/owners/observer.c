#include "tests/owners/observer.h"

#include "client/pagerfs.h"
#include "client/protocol.h"
#include "tests/owners/stamp.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

static int descriptors[FILES]; /* or -1 */

static void require_call(int rc, const char *what)
{
    errno = -rc;
    require(rc, what);
}

void observer_arrive(void)
{
    require_call(pagerfs_register(".", 0), "pagerfs_register");
    FOR_EACH_IN (fd, descriptors)
        *fd = -1;
}

void observer_leave(void)
{
    FOR_EACH_IN (file, world.files)
        observer_let_go(file);
}

static int descriptor_of(const struct file *file)
{
    int *fd = &descriptors[file - world.files];

    if (*fd < 0)
        *fd = (int)require(open(file->name, O_RDONLY | O_CLOEXEC), file->name);
    return *fd;
}

void observer_let_go(const struct file *file)
{
    int *fd = &descriptors[file - world.files];

    if (*fd >= 0)
        close(*fd);
    *fd = -1;
}

void observer_create(const struct file *file)
{
    unsigned flags =
        (file->is_flagged ? PAGERFS_FILE_ATOMIC : 0) | (file->is_dax ? PAGERFS_FILE_DAX : 0);
    int fd = (int)require(open(file->name, O_WRONLY | O_CREAT | O_EXCL, 0644), file->name);

    require_call(pagerfs_change_flags(fd, flags, 0), "pagerfs_change_flags");
    require(fsync(fd), "fsync");
    close(fd);
}

static struct image read_image(int fd)
{
    static uint32_t words[CELLS_MAX * CELL / sizeof(uint32_t)];
    struct stat attr;

    require(fstat(fd, &attr), "fstat");
    if (attr.st_size % CELL != 0 || attr.st_size > CELLS_MAX * CELL)
        give_up("the file has %lld bytes", (long long)attr.st_size);
    if (require(pread(fd, words, (size_t)attr.st_size, 0), "pread") != attr.st_size)
        give_up("the file is shorter than its size");

    struct image image = {.size = (unsigned)attr.st_size / CELL};
    for (unsigned cell = 0; cell < image.size; cell++)
        image.cells[cell] = (uint32_t)stamp_of(&words[cell * CELL / sizeof(*words)], CELL);
    return image;
}

struct image observer_read(const struct file *file)
{
    return read_image(descriptor_of(file));
}

static void compare(const struct file *file, const struct image *found, const struct image *right,
                    const char *state)
{
    if (images_equal(found, right))
        return;
    image_trace("found", found);
    image_trace("right", right);
    give_up("the %s state of %s is wrong", state, file->name);
}

void observer_check_committed(const struct file *file)
{
    struct pagerfs_ioc_view view;

    trace_concern(bit_of_file(file));
    require(ioctl(descriptor_of(file), PAGERFS_IOC_MAKE_VIEW, &view), "making a view");

    int fd = (int)require(open(view.name, O_RDONLY), "opening a view");
    struct image found = read_image(fd);
    close(fd);
    compare(file, &found, &file->committed, "committed");
}

void observer_check_now(const struct file *file)
{
    struct image found = observer_read(file);

    compare(file, &found, &file->now, "present");
}

void observer_check_copy(const struct file *file, const char *directory, const struct image *right)
{
    int parent = (int)require(open(directory, O_PATH | O_CLOEXEC), directory);
    int fd = (int)require(openat(parent, file->name, O_RDONLY | O_CLOEXEC), file->name);
    struct image found = read_image(fd);

    close(fd);
    close(parent);
    compare(file, &found, right, directory);
}

void observer_settle(struct file *file)
{
    if (!file->is_unsettled)
        return;
    trace("the observer opens %s", file->name);
    observer_let_go(file);
    descriptor_of(file);
    file->is_unsettled = false;
}

bool observer_finds_transaction(struct file *file)
{
    int rc;

    observer_settle(file);
    if (file->transaction.phase == BEGUN) {
        struct image found = observer_read(file);

        rc = images_equal(&found, &file->committed) ? 0 : -EBUSY;
    } else if (file->transaction.phase == UNOWNED) {
        rc = fsync(descriptor_of(file)) < 0 ? -errno : 0;
    } else {
        int fd = (int)require(open(file->name, O_WRONLY), file->name);

        rc = pagerfs_begin(fd, PAGERFS_NOWAIT);
        if (rc == 0)
            rc = pagerfs_discard(fd, 0, PAGERFS_TO_END);
        close(fd);
    }
    if (rc != -EBUSY)
        require_call(rc, "asking whether there is a transaction");
    trace("the transaction is found %s", rc ? "kept" : "undone");
    return rc == -EBUSY;
}
