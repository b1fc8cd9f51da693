/*
 * churn run DIR SEED STEPS     changes a few files at random, and checks each read against a model
 * churn check DIR SEED STEPS   checks that the files are as that run left them
 * churn tail FILE              checks that stores past the end of a file never become its contents
 * churn hog FILE MIB           takes memory, and reads a larger file through a mapping until killed
 *
 * Nothing here is aligned to a page of any size. Each step opens its file anew, so that with
 * passthrough the pages keep moving between the cache's frames and a memfd.
 */
#include "util/host_page.h"
#include "util/macros.h"

#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

#define FILES 24
#define FILE_MAX MIB
#define CHANGE_MAX (96 * KIB)

enum action {
    WRITE,
    STORE,
    PUNCH,
    RESIZE,
    COMPARE,
    ACTIONS
};

static struct model {
    char name[16];
    size_t size;
    unsigned char bytes[FILE_MAX]; /* zeros past the size */
} models[FILES];

struct step {
    struct model *file;
    enum action action;
    size_t offset;
    size_t length;
    bool sync;
};

static void require(bool done, const char *what)
{
    if (!done)
        err(EXIT_FAILURE, "%s", what);
}

static size_t below(size_t limit)
{
    return (size_t)random() % limit;
}

static unsigned char *map(int fd, size_t length, int protection)
{
    void *bytes = mmap(NULL, length, protection, MAP_SHARED, fd, 0);

    require(bytes != MAP_FAILED, "mmap");
    return bytes;
}

static void compare(const struct model *file, int fd)
{
    static unsigned char found[FILE_MAX + 1];

    ssize_t length = pread(fd, found, sizeof(found), 0);
    require(length >= 0, "pread");
    if ((size_t)length != file->size)
        errx(EXIT_FAILURE, "%s has %zd bytes, not %zu", file->name, length, file->size);
    if (memcmp(found, file->bytes, file->size) != 0)
        errx(EXIT_FAILURE, "%s has wrong bytes", file->name);
}

/* Chooses a step, and applies it to the model. */
static struct step plan(void)
{
    struct step step = {.file = &models[below(FILES)]};
    struct model *file = step.file;

    step.action = (enum action)below(ACTIONS);
    step.offset = below(FILE_MAX - CHANGE_MAX);
    step.length = 1 + below(CHANGE_MAX);
    step.sync = below(8) == 0;
    if (step.action == STORE && step.offset + step.length > file->size)
        step.action = WRITE;

    if (step.action == WRITE || step.action == STORE) {
        for (size_t i = 0, start = below(255); i < step.length; i++)
            file->bytes[step.offset + i] = (unsigned char)(1 + (start + i) % 251);
        file->size = max_u64(file->size, step.offset + step.length);
    } else if (step.action == PUNCH) {
        memset(file->bytes + step.offset, 0, step.length);
    } else if (step.action == RESIZE) {
        file->size = max_u64(step.offset, below(FILE_MAX));
        memset(file->bytes + file->size, 0, FILE_MAX - file->size);
    }
    return step;
}

static void perform(const struct step *step)
{
    const struct model *file = step->file;
    const unsigned char *data = file->bytes + step->offset;
    off_t offset = (off_t)step->offset;
    int access = step->action == STORE || step->action == COMPARE ? O_RDWR : O_WRONLY;

    int fd = open(file->name, access | O_CREAT, 0644);
    require(fd >= 0, file->name);
    if (step->action == WRITE) {
        require(pwrite(fd, data, step->length, offset) == (ssize_t)step->length, "pwrite");
    } else if (step->action == STORE) {
        unsigned char *bytes = map(fd, file->size, PROT_READ | PROT_WRITE);

        memcpy(bytes + offset, data, step->length);
        require(!step->sync || msync(bytes, file->size, MS_SYNC) == 0, "msync");
        munmap(bytes, file->size);
    } else if (step->action == PUNCH) {
        require(
            !fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, (off_t)step->length),
            "fallocate");
    } else if (step->action == RESIZE) {
        require(ftruncate(fd, (off_t)file->size) == 0, "ftruncate");
    } else {
        compare(file, fd);
    }
    require(!step->sync || fsync(fd) == 0, "fsync");
    require(close(fd) == 0, "close");
}

static void churn(const char *directory, unsigned seed, unsigned long steps, bool change)
{
    require(chdir(directory) == 0, directory);
    srandom(seed);
    for (size_t i = 0; i < FILES; i++)
        snprintf(models[i].name, sizeof(models[i].name), "%u.%zu", seed % 1000, i);
    while (steps-- > 0) {
        struct step step = plan();

        if (change)
            perform(&step);
    }
    for (size_t i = 0; i < FILES; i++) {
        int fd = open(models[i].name, O_RDONLY | (change ? O_CREAT : 0), 0644);

        require(fd >= 0, models[i].name);
        compare(&models[i], fd);
        close(fd);
    }
}

static void check_tail(const char *path)
{
    size_t page = host_page_size();

    int fd = open(path, O_RDWR | O_CREAT | O_EXCL, 0644);
    require(fd >= 0 && write(fd, "x", 1) == 1, path);
    unsigned char *bytes = map(fd, page, PROT_READ | PROT_WRITE);
    memset(bytes + 1, 'j', page - 1);
    require(msync(bytes, page, MS_SYNC) == 0, "msync");
    require(ftruncate(fd, (off_t)page) == 0 && fsync(fd) == 0, "growing");
    munmap(bytes, page);

    snprintf(models->name, sizeof(models->name), "the grown file");
    models->size = page;
    models->bytes[0] = 'x';
    compare(models, fd);
}

static void hog(const char *path, size_t size)
{
    struct stat attr;

    int fd = open(path, O_RDONLY);
    require(fd >= 0 && fstat(fd, &attr) == 0, path);
    require(mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1,
                 0) != MAP_FAILED,
            "mmap");

    const volatile unsigned char *bytes = map(fd, (size_t)attr.st_size, PROT_READ);
    for (size_t at = 0;; at = (at + host_page_size()) % (size_t)attr.st_size)
        (void)bytes[at];
}

int main(int argc, char **argv)
{
    if (argc == 5 && (strcmp(argv[1], "run") == 0 || strcmp(argv[1], "check") == 0))
        churn(argv[2], (unsigned)strtoul(argv[3], NULL, 10), strtoul(argv[4], NULL, 10),
              strcmp(argv[1], "run") == 0);
    else if (argc == 3 && strcmp(argv[1], "tail") == 0)
        check_tail(argv[2]);
    else if (argc == 4 && strcmp(argv[1], "hog") == 0)
        hog(argv[2], strtoul(argv[3], NULL, 10) * MIB);
    else
        errx(2, "usage: churn run|check DIR SEED STEPS, churn tail FILE, or churn hog FILE MIB");
    return 0;
}
