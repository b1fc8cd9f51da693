#include "cli/common/admin.h"
#include "cli/common/progress.h"
#include "cli/common/verb.h"
#include "client/protocol.h"
#include "fs/format/format.h"
#include "fs/names/shelf.h"
#include "util/array.h"
#include "util/escape.h"

#include <dirent.h>
#include <errno.h>
#include <fts.h>
#include <inttypes.h>
#include <unistd.h>

#define EXIT_DAMAGED 3

struct damaged_file {
    uint64_t ino;
    size_t first; /* its ranges follow each other */
    size_t end;
    bool named;
};

struct scrub {
    uint64_t pages;
    uint64_t problems;
    ARRAY(struct pagerfs_ioc_damage) ranges;
    ARRAY(struct damaged_file) files;
};

static int by_place(const void *left, const void *right)
{
    const struct pagerfs_ioc_damage *a = left;
    const struct pagerfs_ioc_damage *b = right;

    return array_compare(&a->ino, &b->ino) ?: array_compare(&a->offset, &b->offset) ?: array_compare(&a->length, &b->length);
}

/* Returns whether `range` now covers `next`, which does not start before it. */
static bool join(struct pagerfs_ioc_damage *range, const struct pagerfs_ioc_damage *next)
{
    if (range->ino != next->ino || !range->length != !next->length ||
        range->offset + range->length < next->offset)
        return false;
    range->length = max_u64(range->length, next->offset + next->length - range->offset);
    return true;
}

/* Sorts the ranges, joins those that touch, and finds each file's. */
static int gather_files(struct scrub *scrub)
{
    struct pagerfs_ioc_damage *ranges = scrub->ranges.items;
    struct damaged_file *file = NULL;
    size_t kept = 0;

    qsort(ranges, scrub->ranges.count, sizeof(*ranges), by_place);
    for (size_t i = 0; i < scrub->ranges.count; i++) {
        if (kept && join(&ranges[kept - 1], &ranges[i]))
            continue;
        if (!file || file->ino != ranges[i].ino) {
            file = ARRAY_ADD(&scrub->files);
            if (!file)
                return -ENOMEM;
            *file = (struct damaged_file){.ino = ranges[i].ino, .first = kept};
        }
        ranges[kept++] = ranges[i];
        file->end = kept;
    }
    scrub->problems += kept;
    return 0;
}

static int take_step(struct scrub *scrub, struct pagerfs_ioc_scrub *step, struct error *error)
{
    scrub->pages += step->pages;
    if (step->message[0]) {
        step->message[sizeof(step->message) - 1] = '\0';
        print_finding(NULL, &(struct check_finding){.phase = "volume", .text = step->message});
        scrub->problems++;
    }
    for (uint32_t i = 0; i < step->count && i < PAGERFS_SCRUB_DAMAGE_MAX; i++) {
        struct pagerfs_ioc_damage *range = ARRAY_ADD(&scrub->ranges);

        if (!range)
            return error_errno(error, -ENOMEM, "cannot scrub");
        *range = step->damage[i];
    }
    return 0;
}

static int verify(int fd, struct scrub *scrub, struct error *error)
{
    struct pagerfs_ioc_scrub step = {0};
    struct stats stats;
    int rc = admin_get_stats(fd, &stats, error);

    while (!rc && !step.finished) {
        rc = progress_show(NULL, "scrub", scrub->pages, stats.space.live)
                 ? admin_call(fd, PAGERFS_IOC_SCRUB, &step, "scrub", error)
                 : error_set(error, -ECANCELED, "cancelled");
        if (!rc)
            rc = take_step(scrub, &step, error);
    }
    progress_clear();
    return rc;
}

static void print_file(const struct scrub *scrub, struct damaged_file *file, const char *path)
{
    for (size_t i = file->first; i < file->end; i++) {
        const struct pagerfs_ioc_damage *range = &scrub->ranges.items[i];
        struct check_finding finding = {
            .path = path,
            .offset = range->offset,
            .length = range->length,
            .text = range->length ? "the data fails its checksum" : "a row of the index is damaged",
        };

        print_finding(NULL, &finding);
    }
    file->named = true;
}

/* A file does not know its names, so they are searched for. */
static void search_tree(const struct scrub *scrub, char *top)
{
    FTS *tree = fts_open((char *[]){top, NULL}, FTS_PHYSICAL | FTS_XDEV, NULL);
    dev_t device = 0;

    for (const FTSENT *entry; tree && (entry = fts_read(tree));) {
        struct damaged_file *file = NULL;

        if (entry->fts_info == FTS_DP || entry->fts_info == FTS_NS)
            continue;
        if (entry->fts_level == FTS_ROOTLEVEL)
            device = entry->fts_statp->st_dev;
        if (entry->fts_statp->st_dev == device)
            file = ARRAY_FIND(&scrub->files, entry->fts_statp->st_ino);
        if (file)
            print_file(scrub, file, entry->fts_path);
    }
    if (tree)
        fts_close(tree);
}

static bool has_damage_beside(const struct scrub *scrub, uint64_t root)
{
    for (size_t i = 0; i < scrub->files.count; i++) {
        if (ino_beside(scrub->files.items[i].ino, root) == root)
            return true;
    }
    return false;
}

static void search_snapshots(const struct scrub *scrub, const char *point)
{
    char shelf[PATH_MAX + NAME_MAX];
    char top[sizeof(shelf) + NAME_MAX + 1];

    snprintf(shelf, sizeof(shelf), "%s/" SHELF_NAME "/" SHELF_INNER_NAME, point);

    DIR *listing = opendir(shelf);

    for (const struct dirent *entry; listing && (entry = readdir(listing));) {
        if (ino_own(entry->d_ino) != FS_ROOT_INO || !has_damage_beside(scrub, entry->d_ino))
            continue;
        snprintf(top, sizeof(top), "%s/%s", shelf, entry->d_name);
        search_tree(scrub, top);
    }
    if (listing)
        closedir(listing);
}

static bool in_live_tree(const struct scrub *scrub)
{
    return scrub->files.count && scrub->files.items[0].ino < INO_LIMIT;
}

static bool in_snapshots(const struct scrub *scrub)
{
    return scrub->files.count && scrub->files.items[scrub->files.count - 1].ino >= INO_LIMIT;
}

static void print_damage(const struct scrub *scrub, char *point)
{
    char name[64];

    if (in_live_tree(scrub))
        search_tree(scrub, point);
    if (in_snapshots(scrub))
        search_snapshots(scrub, point);
    for (size_t i = 0; i < scrub->files.count; i++) {
        struct damaged_file *file = &scrub->files.items[i];

        snprintf(name, sizeof(name), "<inode %" PRIu64 "%s>", ino_own(file->ino),
                 file->ino < INO_LIMIT ? "" : " of a snapshot");
        if (!file->named)
            print_file(scrub, file, name);
    }
}

static const char *advice_for(const struct scrub *scrub)
{
    if (in_snapshots(scrub))
        return in_live_tree(scrub)
                   ? "; restore the live files; a snapshot keeps its damage until it is deleted"
                   : "; a snapshot keeps its damage until 'pagerfs snapshot delete' clears it";
    return scrub->problems ? "; restore those files, or unmount and run 'pagerfs fsck -y --data'"
                           : "";
}

static int run(const struct arguments *arguments)
{
    const char *path = arguments->operands[0];
    struct scrub scrub = {0};
    struct target target;
    struct error error;

    if (admin_open_target(path, &target, &error))
        return fail("%s", error.text);
    if (target.fd < 0)
        return fail("%s is not mounted; 'pagerfs fsck --data' verifies such a volume", path);
    progress_start();

    int rc = verify(target.fd, &scrub, &error);
    close(target.fd);
    if (scrub.ranges.count && gather_files(&scrub))
        rc = error_errno(&error, -ENOMEM, "cannot scrub");
    if (scrub.files.count)
        print_damage(&scrub, target.point);

    const char *advice = advice_for(&scrub);
    free(scrub.ranges.items);
    free(scrub.files.items);
    if (rc)
        return fail("%s: %s", path, error.text);
    escape_print(stdout, target.point);
    printf(": %" PRIu64 " page%s verified, %" PRIu64 " problem%s%s\n", scrub.pages,
           plural(scrub.pages), scrub.problems, plural(scrub.problems), advice);
    return scrub.problems ? EXIT_DAMAGED : 0;
}

const struct verb verb_scrub = {
    .name = "scrub",
    .summary = "verify every checksum of a mounted volume",
    .operands = "DIR",
    .description =
        "Reads the superblocks, the index and every page of every file and snapshot from\n"
        "the disk, while the volume stays in use, and names the path and offset of what\n"
        "is damaged. There is one copy of each page, so it corrects nothing. It is for\n"
        "root and the user who mounted.\n"
        "\n"
        "The exit status is 3 if it found damage.\n",
    .examples = "pagerfs scrub ~/mnt\n",
    .min_operands = 1,
    .max_operands = 1,
    .run = run,
};
