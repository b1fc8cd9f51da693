/* pagerfs txn: holds files in a transaction for as long as a command runs. */
#include "cli/common/command.h"
#include "cli/common/files.h"
#include "cli/common/survivors.h"
#include "client/locate.h"
#include "client/protocol.h"
#include "fs/process/proc.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

struct file {
    const char *path;
    dev_t device;
    ino_t ino; /* 0 while it is missing */
    int fd;
};

struct files {
    struct file each[PAGERFS_MAX_FILES];
    size_t count;
};

/* ---- Finding the files. Nothing is made until every FILE has been found fit. ---- */

static bool look_at(const char *path, struct file *file)
{
    struct location location;
    struct pagerfs_token daemon;
    struct stat attr;
    bool exists = stat(path, &attr) == 0;

    if (exists && !S_ISREG(attr.st_mode)) {
        fail("%s is not a regular file", path);
        return false;
    }
    int rc = locate_path(AT_FDCWD, path, &location);
    if (rc == 0)
        rc = locate_daemon(&location, &daemon);
    if (rc < 0) {
        fail_on_file(rc, "use", path);
        return false;
    }
    *file = (struct file){path, location.device, exists ? attr.st_ino : 0, -1};
    return true;
}

static bool is_among(const struct files *files, const struct file *file)
{
    for (size_t i = 0; i < files->count; i++) {
        const struct file *other = &files->each[i];

        if (other->ino == file->ino && (file->ino || strcmp(other->path, file->path) == 0))
            return true;
    }
    return false;
}

static bool add(struct files *files, const struct file *file)
{
    if (files->count > 0 && file->device != files->each[0].device) {
        fail("%s and %s are on different mounts, so they cannot commit as one", files->each[0].path,
             file->path);
        return false;
    }
    if (is_among(files, file))
        return true;
    if (files->count == PAGERFS_MAX_FILES) {
        fail("one transaction holds at most %d files", PAGERFS_MAX_FILES);
        return false;
    }
    files->each[files->count++] = *file;
    return true;
}

static bool find_all(char *const *paths, size_t count, struct files *files)
{
    struct file file;

    files->count = 0;
    for (size_t i = 0; i < count; i++) {
        if (!look_at(paths[i], &file) || !add(files, &file))
            return false;
    }
    return true;
}

/* The daemon does not hear at once when the open that made a file ends, so that one is not kept. */
static bool make_missing(const struct files *files)
{
    for (size_t i = 0; i < files->count; i++) {
        const struct file *file = &files->each[i];

        if (file->ino)
            continue;
        int fd = open(file->path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, DEFFILEMODE);
        if (fd >= 0) {
            close(fd);
        } else if (errno != EEXIST) {
            fail_on_file(-errno, "create", file->path);
            return false;
        }
    }
    return true;
}

/* ---- Beginning ---- */

static int fail_to_begin(int code, const char *path)
{
    const char *cause;

    switch (code) {
    case -EOPNOTSUPP:
        cause = "it is open by passthrough, or it or its mount syncs every write";
        break;
    case -ESRCH:
        cause = "the daemon cannot see the processes of this pid namespace";
        break;
    case -EDEADLK:
        cause = "its owner is waiting for a file that this transaction holds";
        break;
    case -EAGAIN:
        cause = "too many are waiting on its mount";
        break;
    case -ENOTTY:
        cause = "the daemon is of an older release; mount the volume again";
        break;
    default:
        cause = strerror(-code);
    }
    return fail("cannot begin a transaction on %s: %s", path, cause);
}

static int ask_to_begin(int fd, uint32_t flags)
{
    flags |= PAGERFS_BEGIN_COMMAND;
    while (ioctl(fd, PAGERFS_IOC_BEGIN, &flags) < 0) {
        if (errno != EINTR) /* which only says that this job was stopped for a while */
            return -errno;
    }
    return 0;
}

static bool begin(const struct file *file)
{
    bool watched = isatty(STDERR_FILENO);
    int rc = ask_to_begin(file->fd, watched ? PAGERFS_BEGIN_NOWAIT : 0);

    if (rc == -EBUSY && watched) {
        notify("waiting for the transaction that holds %s", file->path);
        rc = ask_to_begin(file->fd, 0);
    }
    if (rc < 0)
        fail_to_begin(rc, file->path);
    return rc == 0;
}

static int by_inode(const void *left, const void *right)
{
    ino_t a = ((const struct file *)left)->ino;
    ino_t b = ((const struct file *)right)->ino;

    return (a > b) - (a < b);
}

/* All who take their files in one order can never wait for each other in a circle. */
static bool begin_all(struct files *files)
{
    qsort(files->each, files->count, sizeof(struct file), by_inode);
    for (size_t i = 0; i < files->count; i++) {
        files->each[i].fd = open_regular_file(files->each[i].path, O_WRONLY);
        if (files->each[i].fd < 0)
            return false;
    }
    for (size_t i = 0; i < files->count; i++) {
        if (!begin(&files->each[i]))
            return false;
    }
    return true;
}

static bool holds(const struct files *files, const char *path)
{
    struct stat named;
    struct stat held;

    if (stat(path, &named) < 0)
        return false;
    for (size_t i = 0; i < files->count; i++) {
        if (fstat(files->each[i].fd, &held) == 0 && held.st_dev == named.st_dev &&
            held.st_ino == named.st_ino)
            return true;
    }
    return false;
}

static void close_all(struct files *files)
{
    while (files->count > 0) {
        int fd = files->each[--files->count].fd;

        if (fd >= 0)
            close(fd);
    }
}

/*
 * Until its transaction has begun, a FILE can be replaced, and the command would then write to one
 * that is not held. So the names are looked at again afterwards.
 */
static bool acquire(char *const *paths, size_t count, struct files *files)
{
    for (;;) {
        size_t held = 0;

        if (!find_all(paths, count, files) || !make_missing(files) ||
            !find_all(paths, count, files) || !begin_all(files))
            return false;
        while (held < count && holds(files, paths[held]))
            held++;
        if (held == count)
            return true;
        close_all(files);
    }
}

/* ---- Ending ---- */

struct descriptor_search {
    const struct files *files;
    pid_t process;
};

/* The link has the permissions of the open. */
static bool writes_to_a_file(void *context, int fd)
{
    const struct descriptor_search *search = context;
    char path[PROC_PATH_SIZE];
    struct stat link;

    snprintf(path, sizeof(path), "/proc/%d/fd/%d", search->process, fd);
    return lstat(path, &link) == 0 && (link.st_mode & S_IWUSR) && holds(search->files, path);
}

/* A commit would cut the work of such a process in two. */
static bool can_change_a_file(void *context, pid_t process)
{
    const struct files *files = context;
    char path[PATH_MAX];

    for (size_t i = 0; i < files->count; i++) {
        if (proc_find_mapping(process, files->each[i].device, files->each[i].ino, path) == 1)
            return true;
    }
    return proc_each_number(process, "fd", writes_to_a_file,
                            &(struct descriptor_search){files, process});
}

static int commit(const struct files *files)
{
    struct pagerfs_range ranges[PAGERFS_MAX_FILES];
    const char *what = files->count == 1 ? files->each[0].path : "the files";

    for (size_t i = 0; i < files->count; i++)
        ranges[i] = (struct pagerfs_range){files->each[i].fd, 0, PAGERFS_TO_END};
    int rc = pagerfs_commit(ranges, files->count);
    if (rc == -EIO)
        fail("cannot commit %s: changes were undone or lost; the daemon's log says why", what);
    else if (rc < 0)
        fail_errno(rc, "cannot commit %s", what);
    return rc < 0 ? EXIT_OUR_FAILURE : EXIT_SUCCESS;
}

/* Closing would undo the changes too, but perhaps only after this process has been seen to end. */
static void discard(const struct files *files)
{
    for (size_t i = 0; i < files->count; i++) {
        int rc = pagerfs_discard(files->each[i].fd, 0, PAGERFS_TO_END);

        if (rc < 0)
            fail_on_file(rc, "discard the changes to", files->each[i].path);
    }
}

/* The names of a FILE cannot change, but a link or a directory on the way to it can. */
static bool report_replaced(const struct files *files, char *const *paths, size_t count)
{
    struct stat named;
    bool any = false;

    for (size_t i = 0; i < count; i++) {
        if (!holds(files, paths[i]) && stat(paths[i], &named) == 0) {
            fail("%s now leads to another file, which was not in the transaction", paths[i]);
            any = true;
        }
    }
    return any;
}

/*
 * What the command left running could write the rest of its work, after the first part is undone.
 */
static void end_survivors(const struct survivors *survivors)
{
    size_t killed = survivors_end(survivors);

    if (killed)
        notify("killed %zu process%s that the command left running", killed,
               killed == 1 ? "" : "es");
}

static int transact(char *const *paths, size_t count, char **command)
{
    struct survivors survivors;
    struct files files = {.count = 0};
    int status = EXIT_OUR_FAILURE;
    int rc = survivors_adopt(&survivors);

    if (rc < 0) {
        fail_errno(rc, "cannot adopt the command's orphans");
    } else if (acquire(paths, count, &files)) {
        status = command_supervise(command);
        if (status == EXIT_SUCCESS)
            status = survivors_await(&survivors, can_change_a_file, &files);
        if (report_replaced(&files, paths, count) && status == EXIT_SUCCESS)
            status = EXIT_OUR_FAILURE;
        if (status == EXIT_SUCCESS)
            status = commit(&files);
        if (status != EXIT_SUCCESS) {
            end_survivors(&survivors);
            discard(&files);
        }
    }
    close_all(&files);
    survivors_free(&survivors);
    return status;
}

static int run(const struct arguments *arguments)
{
    char **words = arguments->operands;
    size_t count = 0;

    while (words[count] && strcmp(words[count], "--") != 0)
        count++;
    if (!words[count])
        return fail_usage(arguments, "txn needs -- between the files and the command");
    if (count == 0)
        return fail_usage(arguments, "txn needs a FILE before --");
    if (!words[count + 1])
        return fail_usage(arguments, "txn needs a COMMAND after --");
    for (size_t i = 0; i < count; i++) {
        if (words[i][0] == '-')
            return fail_usage(arguments, "unknown option '%s'; write ./%s for a file of that name",
                              words[i], words[i]);
    }
    return transact(words, count, words + count + 1);
}

const struct verb verb_txn = {
    .name = "txn",
    .summary = "run any program, and keep all of its changes to files or none",
    .operands = "FILE... -- COMMAND...",
    .description =
        "Waits its turn for up to 16 files of one mount, makes those that are missing,\n"
        "and runs the command. If that exits with 0, its changes to them are committed as\n"
        "one. Any other end, or a crash, undoes them. A sync of a file by the command\n"
        "commits that file so far. A FILE cannot be removed or replaced meanwhile.\n"
        "\n"
        "Signals are passed on. The exit status is the command's, or 128 plus the signal\n"
        "that ended it; 126 if it cannot be run, 127 if it is not found, and 125 if the\n"
        "transaction could not begin or commit.\n",
    .examples = "pagerfs txn accounts ledger -- ./post-the-day.sh\n"
                "pagerfs txn app.db -- cp backup.db app.db\n",
    .min_operands = 1,
    .max_operands = ANY_NUMBER,
    .flags = VERB_OPTIONS_FIRST | VERB_KEEPS_DASHES,
    .failure_status = EXIT_OUR_FAILURE,
    .run = run,
};
