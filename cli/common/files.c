#include "cli/common/files.h"

#include "util/size.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

int size_option(const struct arguments *arguments, const char *name, uint64_t *size)
{
    const char *text = option_value(arguments, name);
    struct error error;

    if (text && size_parse(text, size, &error) < 0)
        return fail_usage(arguments, "--%s: %s", name, error.text);
    return 0;
}

int range_options(const struct arguments *arguments, struct pagerfs_range *range)
{
    *range = (struct pagerfs_range){.fd = -1, .length = PAGERFS_TO_END};
    int status = size_option(arguments, "offset", &range->offset);
    return status ? status : size_option(arguments, "length", &range->length);
}

int fail_on_file(int code, const char *action, const char *path)
{
    switch (code) {
    case -ENOTTY:
        return fail("cannot %s %s: it is not on pagerfs", action, path);
    case -EBUSY:
        return fail("cannot %s %s: another process is using it", action, path);
    default:
        return fail_errno(code, "cannot %s %s", action, path);
    }
}

static int open_on_pagerfs(const char *path, int access)
{
    unsigned flags;
    int fd = open(path, access | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    int rc = fd < 0 ? -errno : pagerfs_get_flags(fd, &flags);

    if (rc == 0)
        return fd;
    fail_on_file(rc, "use", path);
    if (fd >= 0)
        close(fd);
    return -1;
}

/* It looks first, because merely opening a device or a pipe has effects. */
static int open_checked(const char *path, int access, bool directory_too)
{
    struct stat attr;

    if (stat(path, &attr) < 0)
        fail_on_file(-errno, "use", path);
    else if (S_ISREG(attr.st_mode) || (directory_too && S_ISDIR(attr.st_mode)))
        return open_on_pagerfs(path, access);
    else
        fail("%s is not a regular file%s", path, directory_too ? " or a directory" : "");
    return -1;
}

int open_regular_file(const char *path, int access)
{
    return open_checked(path, access, false);
}

int open_file_or_directory(const char *path)
{
    return open_checked(path, O_RDONLY, true);
}
