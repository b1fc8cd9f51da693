/* Judges what a reader gets from the sample volume, and records what a check says of it. */
#include "tests/damage/sample.h"

#include "fs/inspect/inspect.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/xattr.h>
#include <unistd.h>

#define XATTR_MAX 8000

static void require(bool right, const struct sample_file *file, const char *what)
{
    if (!right)
        fail_msg("%s has the wrong %s", file->path, what);
}

/* Page by page, since the pages beside a damaged one must be right too. */
static int read_contents(struct fs *fs, const struct sample_file *file, const struct stat *attr)
{
    uint8_t page[FS_PAGE_SIZE];
    struct fs_file *open;
    int refusal = fs_file_open(fs, attr->st_ino, O_RDONLY | O_NOATIME, 0, &open);

    if (refusal)
        return refusal;
    for (size_t offset = 0; offset < file->size; offset += sizeof(page)) {
        ssize_t length = fs_read(open, page, sizeof(page), offset);

        if (length < 0)
            refusal = (int)length;
        else
            require((size_t)length == min_u64(sizeof(page), file->size - offset) &&
                        memcmp(page, file->bytes + offset, (size_t)length) == 0,
                    file, "bytes");
    }
    fs_file_close(open);
    return refusal;
}

static void judge_target(const struct sample_file *file, const char *target)
{
    require(strlen(target) == file->size && memcmp(target, file->bytes, file->size) == 0, file,
            "target");
}

static void judge_attributes(const struct sample_file *file, const struct stat *attr)
{
    if (!file->type)
        fail_msg("%s was deleted, and is back", file->path);
    require((attr->st_mode & S_IFMT) == file->type, file, "type");
    require(!S_ISREG(file->type) || (size_t)attr->st_size == file->size, file, "size");
}

static int judge_xattr(const struct sample_file *file, const char *value, ssize_t length)
{
    if (length < 0)
        return (int)length;
    require((size_t)length == file->xattr_size && strspn(value, "x") == file->xattr_size, file,
            "xattr");
    return 0;
}

/*
 * Every change overwrites a file's first byte or deletes it, so its start tells the versions apart.
 */
static const struct sample_file *version_of(const struct sample_file *file, const struct stat *attr,
                                            const uint8_t *start, size_t length)
{
    const struct sample_file *earlier = file->earlier;

    return (size_t)attr->st_size == earlier->size && memcmp(start, earlier->bytes, length) == 0
               ? earlier
               : file;
}

static ssize_t read_start(struct fs *fs, uint64_t ino, uint8_t start[FS_PAGE_SIZE])
{
    struct fs_file *open;
    ssize_t length = fs_file_open(fs, ino, O_RDONLY | O_NOATIME, 0, &open);

    if (length)
        return length;
    length = fs_read(open, start, FS_PAGE_SIZE, 0);
    fs_file_close(open);
    return length;
}

static int read_file(const struct sample *sample, struct fs *fs, const struct sample_file *file)
{
    uint8_t start[FS_PAGE_SIZE];
    char text[XATTR_MAX + 1] = "";
    struct stat attr;
    int rc = sample_lookup(fs, file->path, &attr);

    if (rc || (sample->salvaged && !file->type && !file->earlier))
        return rc;
    if (sample->rolled_back && file->earlier) {
        ssize_t length = read_start(fs, attr.st_ino, start);

        if (length < 0)
            return (int)length;
        file = version_of(file, &attr, start, (size_t)length);
    }
    judge_attributes(file, &attr);
    if (S_ISREG(file->type))
        rc = read_contents(fs, file, &attr);
    if (S_ISLNK(file->type) && !(rc = fs_readlink(fs, attr.st_ino, text)))
        judge_target(file, text);
    if (rc || !file->xattr_size)
        return rc;
    return judge_xattr(file, text, fs_getxattr(fs, attr.st_ino, SAMPLE_XATTR, text, XATTR_MAX));
}

static void count(struct verdict *verdict, const struct sample_file *file, int rc)
{
    if (rc == -ENOENT)
        verdict->absent += file->type != 0;
    else if (rc == -ENODATA)
        verdict->stripped++;
    else if (rc)
        verdict->refused++;
}

int sample_read(const struct sample *sample, bool read_only, struct verdict *verdict)
{
    struct fs_options options = {
        .journal = {.manual = true, .read_only = read_only, .repair = sample->unscreened},
        .cache_size = FS_CACHE_MIN,
        .no_atime = true};
    struct error error = {""};
    struct fs *fs;
    int rc = fs_open(sample->path, &options, &fs, &error);

    *verdict = (struct verdict){0};
    if (rc) {
        assert_true(error.text[0]);
        return rc;
    }
    for (unsigned cleaned = 0; !read_only && journal_clean(fs_journal(fs)) == 1; cleaned++)
        assert_true(cleaned < 100);
    for (size_t i = 0; i < sample->files.count; i++)
        count(verdict, &sample->files.items[i], read_file(sample, fs, &sample->files.items[i]));
    fs_close(fs);
    return 0;
}

void sample_inspect(const struct sample *sample)
{
    struct fs_options options = {
        .journal = {.manual = true, .read_only = true, .repair = sample->unscreened}};
    struct inspect_request request = {.style.columns = 80, .top = FS_ROOT_INO};
    struct error error;
    struct fs *fs;

    if (fs_open(sample->path, &options, &fs, &error))
        return;

    FILE *out = fopen("/dev/null", "we");
    assert_non_null(out);
    for (request.topic = INSPECT_SUPER; request.topic <= INSPECT_FILE; request.topic++) {
        request.path = request.topic == INSPECT_FILE ? "large" : "";
        error.text[0] = '\0';
        if (inspect_report(fs, &request, out, &error))
            assert_true(error.text[0]);
    }
    fclose(out);
    fs_close(fs);
}

static void read_extracted_contents(const struct sample_file *file, const char *path)
{
    uint8_t *bytes = malloc(file->size + 1);
    int fd = open(path, O_RDONLY | O_CLOEXEC);

    assert_non_null(bytes);
    assert_int_equal(read(fd, bytes, file->size + 1), file->size);
    require(!file->size || memcmp(bytes, file->bytes, file->size) == 0, file, "bytes");
    close(fd);
    free(bytes);
}

static int read_extracted(const struct sample_file *file, const char *directory)
{
    char text[XATTR_MAX + 1] = "";
    char path[PATH_MAX];
    struct stat attr;

    snprintf(path, sizeof(path), "%s%s", directory, file->path);
    if (lstat(path, &attr))
        return -errno;
    judge_attributes(file, &attr);
    if (S_ISREG(file->type))
        read_extracted_contents(file, path);
    if (S_ISLNK(file->type) && readlink(path, text, XATTR_MAX) >= 0)
        judge_target(file, text);
    if (!file->xattr_size)
        return 0;

    ssize_t length = getxattr(path, SAMPLE_XATTR, text, XATTR_MAX);
    return judge_xattr(file, text, length < 0 ? -ENODATA : length);
}

struct verdict sample_read_extracted(const struct sample *sample, const char *directory)
{
    struct verdict verdict = {0};

    for (size_t i = 0; i < sample->files.count; i++)
        count(&verdict, &sample->files.items[i],
              read_extracted(&sample->files.items[i], directory));
    return verdict;
}

void transcribe(void *context, const struct check_finding *finding)
{
    struct transcript *transcript = context;
    size_t room = sizeof(transcript->text) - transcript->length;
    char range[64] = "";

    if (finding->length)
        snprintf(range, sizeof(range), "%" PRIu64 "+%" PRIu64 ": ", finding->offset,
                 finding->length);

    int length = snprintf(transcript->text + transcript->length, room, "%s: %s%s\n",
                          finding->path ? finding->path : finding->phase, range, finding->text);
    transcript->length += min_u64((size_t)length, room - 1);
}

int sample_check(const struct sample *sample, enum check_mode mode, struct transcript *transcript)
{
    struct check_options options = {
        .mode = mode, .data = true, .report = transcribe, .context = transcript};

    transcript->length = 0;
    transcript->text[0] = '\0';
    transcript->error.text[0] = '\0';
    return check_volume(sample->path, &options, &transcript->summary, &transcript->error);
}

void assert_told(const struct transcript *transcript, const char *text)
{
    if (!strstr(transcript->text, text))
        fail_msg("no \"%s\" in:\n%.900s%s", text, transcript->text, transcript->error.text);
}
