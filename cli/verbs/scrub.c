#include "cli/common/admin.h"
#include "cli/common/progress.h"
#include "cli/common/verb.h"
#include "client/protocol.h"
#include "util/array.h"
#include "util/escape.h"

#include <errno.h>
#include <fts.h>
#include <inttypes.h>
#include <unistd.h>

#define EXIT_DAMAGED 3

struct damaged_file {
    uint64_t ino;
    size_t first; /* its ranges follow each other, since the daemon goes inode by inode */
    size_t end;
    bool named;
};

struct scrub {
    uint64_t pages;
    uint64_t problems;
    ARRAY(struct pagerfs_ioc_damage) ranges;
    ARRAY(struct damaged_file) files;
};

static int add_damage(struct scrub *scrub, const struct pagerfs_ioc_damage *damage)
{
    struct damaged_file *file = ARRAY_FIND(&scrub->files, damage->ino);
    struct pagerfs_ioc_damage *range = file ? &scrub->ranges.items[file->end - 1] : NULL;

    if (range && damage->length && range->length &&
        range->offset + range->length == damage->offset) {
        range->length += damage->length;
        return 0;
    }
    if (!file && (file = ARRAY_ADD(&scrub->files)))
        *file = (struct damaged_file){.ino = damage->ino, .first = scrub->ranges.count};
    range = ARRAY_ADD(&scrub->ranges);
    if (!file || !range)
        return -ENOMEM;
    *range = *damage;
    file->end = scrub->ranges.count;
    scrub->problems++;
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
        if (add_damage(scrub, &step->damage[i]))
            return error_errno(error, -ENOMEM, "cannot scrub");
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
static void print_damage(const struct scrub *scrub, char *point)
{
    FTS *tree = fts_open((char *[]){point, NULL}, FTS_PHYSICAL | FTS_XDEV, NULL);
    dev_t device = 0;
    char name[32];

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
    for (size_t i = 0; i < scrub->files.count; i++) {
        snprintf(name, sizeof(name), "<inode %" PRIu64 ">", scrub->files.items[i].ino);
        if (!scrub->files.items[i].named)
            print_file(scrub, &scrub->files.items[i], name);
    }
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
    if (scrub.files.count)
        print_damage(&scrub, target.point);
    free(scrub.ranges.items);
    free(scrub.files.items);
    if (rc)
        return fail("%s: %s", path, error.text);
    escape_print(stdout, target.point);
    printf(": %" PRIu64 " page%s verified, %" PRIu64 " problem%s%s\n", scrub.pages,
           plural(scrub.pages), scrub.problems, plural(scrub.problems),
           scrub.problems ? "; restore those files, or unmount and run 'pagerfs fsck -y --data'"
                          : "");
    return scrub.problems ? EXIT_DAMAGED : 0;
}

const struct verb verb_scrub = {
    .name = "scrub",
    .summary = "verify every checksum of a mounted volume",
    .operands = "DIR",
    .description =
        "Reads the superblocks, the index and every page of every file from the disk,\n"
        "while the volume stays in use, and names the path and offset of what is damaged.\n"
        "There is one copy of each page, so it corrects nothing. It is for root and the\n"
        "user who mounted.\n"
        "\n"
        "The exit status is 3 if it found damage.\n",
    .examples = "pagerfs scrub ~/mnt\n",
    .min_operands = 1,
    .max_operands = 1,
    .run = run,
};
