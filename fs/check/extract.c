/*
 * Walks the tree that a pass of the checker found, without recursion and with one descriptor, so
 * that no depth is too great. A directory is closed to other users until it is complete.
 *
 * A file is made in a private directory under its inode's number, and takes its name when it is
 * known to be whole or damaged. One with several names stays there until it has the last.
 */
#include "fs/check/extract.h"

#include "fs/check/copy.h"
#include "fs/check/rows.h"
#include "journal/disk/device.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#define STALE_DIRECTORY "salvaged"
#define DIRECTORY_FLAGS (O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC)

struct level {
    struct node *dir;
    struct journal_key next; /* where its listing goes on */
};

struct extraction {
    struct copier copier;
    struct checker *checker;
    bool stale;
    int top;
    int staging;
    char staging_name[FS_NAME_MAX + 1];
    int lost_found; /* or -1, until it is needed */
    int fd;         /* of the directory on top of `levels` */
    ARRAY(struct level) levels;
};

/* ---- Names ---- */

/* Finds a name like `stem` + `suffix` that is free both in the copy and in the directory `dir`. */
static void spare_name(struct extraction *extraction, int at, uint64_t dir, const char *stem,
                       const char *suffix, char name[FS_NAME_MAX + 1])
{
    struct entry_row entry;
    struct stat status;

    snprintf(name, FS_NAME_MAX + 1, "%.230s%s", stem, suffix);
    for (unsigned attempt = 1;
         fstatat(at, name, &status, AT_SYMLINK_NOFOLLOW) == 0 ||
         read_entry_named(&extraction->checker->scene, dir, name, &entry) == 0;
         attempt++)
        snprintf(name, FS_NAME_MAX + 1, "%.230s%s.%u", stem, suffix, attempt);
}

static int make_directory(int at, const char *name)
{
    int fd = mkdirat(at, name, 0700) ? -1 : openat(at, name, DIRECTORY_FLAGS);

    return fd < 0 ? -errno : fd;
}

static int make_spare_directory(struct extraction *extraction, const char *stem,
                                char name[FS_NAME_MAX + 1])
{
    spare_name(extraction, extraction->top, FS_ROOT_INO, stem, "", name);
    return make_directory(extraction->top, name);
}

/* Gives a staged file a name. Where there are no hard links, its next name makes another copy. */
static int publish(struct extraction *extraction, const char *staged, int at, const char *name)
{
    struct stat status;

    if (linkat(extraction->staging, staged, at, name, 0) == 0)
        return 0;
    if (fstatat(at, name, &status, AT_SYMLINK_NOFOLLOW) == 0)
        return -EEXIST;
    return renameat(extraction->staging, staged, at, name) ? -errno : 0;
}

static int extract_file(struct extraction *extraction, struct node *node, int at, uint64_t dir,
                        const char *name)
{
    char staged[32];
    char marked[FS_NAME_MAX + 1];
    struct stat status;

    snprintf(staged, sizeof(staged), "%" PRIu64, node->ino);
    if (fstatat(extraction->staging, staged, &status, AT_SYMLINK_NOFOLLOW)) {
        node->flags &= (uint16_t)~NODE_EXTRACTED;

        int rc = copy_inode(&extraction->copier, node, extraction->staging, staged);
        bool made = node->flags & NODE_EXTRACTED;

        node->flags |= NODE_EXTRACTED;
        if (rc || !made)
            return rc;
    }
    if (node->flags & NODE_DAMAGED) {
        spare_name(extraction, at, dir, name, ".damaged", marked);
        problem(extraction->checker, CHECK_NOTE, node->ino, "copied as %s", marked);
        name = marked;
    }

    int rc = publish(extraction, staged, at, name);
    if (node->names > 1) {
        node->names--;
    } else {
        unlinkat(extraction->staging, staged, 0);
        if (!rc)
            copy_flags(&extraction->copier, node, at, name);
    }
    return rc ? copy_refused(&extraction->copier, node->ino, "name it", rc) : 0;
}

/* ---- The walk ---- */

static int push_level(struct extraction *extraction, struct node *dir, int fd)
{
    struct level *level = ARRAY_ADD(&extraction->levels);

    if (extraction->fd >= 0)
        close(extraction->fd);
    extraction->fd = fd;
    if (!level)
        return -ENOMEM;
    level->dir = dir;
    key_file(&level->next, dir->ino, ROW_NAME);
    dir->flags |= NODE_EXTRACTED;
    extraction->copier.summary->inodes++;
    return 0;
}

static int finish_directory(struct extraction *extraction, const struct node *dir, int fd)
{
    int rc = copy_attributes(&extraction->copier, dir, fd);

    if (!rc)
        copy_flags(&extraction->copier, dir, fd, ".");
    return rc;
}

static int pop_level(struct extraction *extraction)
{
    const struct node *dir = extraction->levels.items[--extraction->levels.count].dir;
    int parent = extraction->levels.count ? openat(extraction->fd, "..", DIRECTORY_FLAGS) : -1;
    int rc = extraction->levels.count && parent < 0 ? -errno : 0;

    if (!rc && dir->ino != FS_ROOT_INO)
        rc = finish_directory(extraction, dir, extraction->fd);
    close(extraction->fd);
    extraction->fd = parent;
    return rc;
}

static int extract_node(struct extraction *extraction, struct node *node, int at, uint64_t dir,
                        const char *name)
{
    if (!S_ISDIR(node->type))
        return extract_file(extraction, node, at, dir, name);

    int fd = make_directory(at, name);
    return fd < 0 ? copy_refused(&extraction->copier, node->ino, "make it", fd)
                  : push_level(extraction, node, fd);
}

/* In a directory whose rows differ, an entry is believed unless its other row speaks against it. */
static bool believable(const struct scene *scene, uint64_t dir, enum row_type type,
                       const struct entry_row *entry)
{
    struct entry_row other;

    if (type == ROW_ORDER)
        return read_entry_named(scene, dir, entry->name, &other) != 0;
    return read_entry_at(scene, dir, entry->cookie, &other) || other.ino == entry->ino ||
           strcmp(other.name, entry->name) != 0;
}

/* Returns 0, -ENOENT at the end of the directory, or an error. */
static int next_entry(const struct scene *scene, struct level *level, struct entry_row *entry)
{
    bool uneven = level->dir->flags & NODE_UNEVEN;
    uint8_t value[ENTRY_ROW_MAX];

    for (;;) {
        struct journal_row row = {.key = level->next, .value = value, .capacity = sizeof(value)};
        int rc = scene_seek(scene, NULL, KEY_INODE_PREFIX, &row);
        enum row_type type = row.key.bytes[KEY_INODE_PREFIX];

        if (rc || type > (uneven ? ROW_ORDER : ROW_NAME))
            return rc ? rc : -ENOENT;
        level->next = row.key;
        key_advance(&level->next);
        if (entry_row_decode(&row, entry) == 0 &&
            (!uneven || believable(scene, level->dir->ino, type, entry)))
            return 0;
    }
}

static int step(struct extraction *extraction)
{
    struct level *level = &extraction->levels.items[extraction->levels.count - 1];
    struct entry_row entry;
    int rc = next_entry(&extraction->checker->scene, level, &entry);

    if (rc)
        return rc == -ENOENT ? pop_level(extraction) : rc;

    struct node *node = ARRAY_FIND(&extraction->checker->nodes, entry.ino);
    if (!node || (node->flags & NODE_DEAD) ||
        (S_ISDIR(node->type) && ((node->flags & NODE_EXTRACTED) || node->dir != level->dir->ino)))
        return 0;
    return extract_node(extraction, node, extraction->fd, level->dir->ino, entry.name);
}

/* Goes on until every directory that was entered is left. `rc` is the result of entering. */
static int walk(struct extraction *extraction, int rc)
{
    struct checker *checker = extraction->checker;

    while (!rc && extraction->levels.count) {
        rc = step(extraction);
        flush_findings(checker);
        if (!rc)
            rc = tick(checker, extraction->copier.summary->bytes,
                      checker->summary->pages * FS_PAGE_SIZE);
    }
    return rc;
}

static int need_lost_found(struct extraction *extraction)
{
    char name[FS_NAME_MAX + 1];

    if (extraction->lost_found < 0)
        extraction->lost_found = make_spare_directory(extraction, "lost+found", name);
    return extraction->lost_found < 0 ? extraction->lost_found : 0;
}

/* Chunks come oldest first, so of two versions of a page the newer stays. */
static int extract_loose_pages(void *context, const struct journal_chunk_info *chunk)
{
    struct extraction *extraction = context;
    const struct tally *tally = ARRAY_FIND(&extraction->checker->tallies, chunk->id);
    uint32_t loose = tally->live & ~tally->seen;

    if (!loose || (chunk->flags & JOURNAL_SWAP))
        return 0;

    int rc = need_lost_found(extraction);
    return rc ? rc : copy_loose_pages(&extraction->copier, chunk, loose, extraction->lost_found);
}

static int extract_stray(struct extraction *extraction, struct node *node)
{
    char name[FS_NAME_MAX + 1];
    int rc = need_lost_found(extraction);

    if (rc)
        return rc;
    snprintf(name, sizeof(name), "#%" PRIu64, node->ino);
    return walk(extraction, extract_node(extraction, node, extraction->lost_found, 0, name));
}

static int extract_all(struct extraction *extraction)
{
    struct checker *checker = extraction->checker;
    int fd = openat(extraction->top, ".", DIRECTORY_FLAGS);
    int rc = walk(extraction, fd < 0 ? -errno : push_level(extraction, checker->nodes.items, fd));

    /* Those with no name go first, so that what is under them keeps its place. */
    for (int named = 0; named <= 1; named++) {
        for (size_t i = 0; i < checker->nodes.count && !rc; i++) {
            struct node *node = &checker->nodes.items[i];

            if (!(node->flags & (NODE_EXTRACTED | NODE_DEAD)) && (named || !node->dir))
                rc = extract_stray(extraction, node);
        }
    }
    return rc ? rc : journal_scan_sound_chunks(checker->journal, extract_loose_pages, extraction);
}

/* ---- The destination ---- */

/* Removes the entries of a directory if `remove`. Returns how many it had, or an error. */
static long sweep(int at, bool remove)
{
    int fd = openat(at, ".", DIRECTORY_FLAGS);
    DIR *listing = fd < 0 ? NULL : fdopendir(fd);
    long count = listing ? 0 : -errno;

    for (const struct dirent *entry; listing && (entry = readdir(listing));) {
        if (strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0)
            continue;
        count++;
        if (remove)
            unlinkat(at, entry->d_name, 0);
    }
    if (listing)
        closedir(listing);
    else if (fd >= 0)
        close(fd);
    return count;
}

/* What may be an old version of a file must not stand where the file is expected. */
static int step_aside(struct extraction *extraction)
{
    int fd = make_directory(extraction->top, STALE_DIRECTORY);

    if (fd < 0)
        return fd;
    close(extraction->top);
    extraction->top = fd;
    problem(extraction->checker, CHECK_UNSAFE, 0,
            "commits are lost, so any file may be out of date: all are under " STALE_DIRECTORY "/");
    return 0;
}

/* The destination takes the root's attributes only if it is `ours`: made by this extraction. */
static int fill_destination(struct extraction *extraction, bool ours)
{
    extraction->staging = make_spare_directory(extraction, ".extracting", extraction->staging_name);
    if (extraction->staging < 0)
        return extraction->staging;

    int rc = extract_all(extraction);
    sweep(extraction->staging, true);
    close(extraction->staging);
    unlinkat(extraction->top, extraction->staging_name, AT_REMOVEDIR);
    if (!rc && ours)
        rc = finish_directory(extraction, extraction->checker->nodes.items, extraction->top);
    if (rc)
        return rc;
    return syncfs(extraction->top) ? -errno : 0;
}

static int extract_to(struct extraction *extraction, const char *destination, struct error *error)
{
    bool ours = mkdir(destination, 0700) == 0;

    if (!ours && errno != EEXIST)
        return error_errno(error, -errno, "cannot make %s", destination);
    extraction->top = open(destination, DIRECTORY_FLAGS & ~O_NOFOLLOW);
    if (extraction->top < 0)
        return error_errno(error, -errno, "cannot open %s", destination);

    int rc =
        sweep(extraction->top, false) ? -ENOTEMPTY : checker_first_pass(extraction->checker, error);
    if (rc == -ENOENT) { /* the snapshot */
        close(extraction->top);
        if (ours)
            rmdir(destination);
        return rc;
    }
    extraction->checker->phase = "extract";
    if (!rc && extraction->stale)
        rc = step_aside(extraction);
    if (!rc)
        rc = fill_destination(extraction, ours);
    close(extraction->top);
    return rc ? error_errno(error, rc, "cannot extract to %s", destination) : 0;
}

/* Before the volume is read, which may take long. */
static int check_destination(const char *destination, struct error *error)
{
    int fd = open(destination, DIRECTORY_FLAGS & ~O_NOFOLLOW);

    if (fd < 0)
        return errno == ENOENT ? 0 : error_errno(error, -errno, "cannot open %s", destination);

    long entries = sweep(fd, false);
    close(fd);
    return entries ? error_errno(error, -ENOTEMPTY, "cannot extract to %s", destination) : 0;
}

/* ---- The volume ---- */

/* Damage that a copy does not suffer from, such as a wrong count, is fsck's to tell. */
static void report_losses(void *context, const struct check_finding *finding)
{
    const struct check_options *options = context;

    if (finding->level != CHECK_SAFE && options->report)
        options->report(options->context, finding);
}

static bool relay_progress(void *context, const char *phase, uint64_t done, uint64_t total)
{
    const struct check_options *options = context;

    return !options->progress || options->progress(options->context, phase, done, total);
}

int extract_volume(const char *path, const char *snapshot, const char *destination,
                   const struct check_options *options, struct extract_summary *summary,
                   struct error *error)
{
    struct check_options outer = *options;
    struct check_options inner = {
        .report = report_losses,
        .progress = relay_progress,
        .context = &outer,
        .index_directory = options->index_directory,
    };
    struct extraction extraction = {.copier.summary = summary, .lost_found = -1, .fd = -1};
    struct checker *checker = extraction.checker = &extraction.copier.checker;
    struct check_summary checked;
    struct journal_view view = {0};

    *summary = (struct extract_summary){0};
    checker_init(checker, &inner, &checked);
    checker->one_tree = true;
    checker->wanted = snapshot;
    extraction.copier.buffer = device_buffer(JOURNAL_CHUNK_PAGES);

    struct journal_examiner examiner = checker_examiner(checker);
    int rc = extraction.copier.buffer ? check_destination(destination, error)
                                      : error_errno(error, -ENOMEM, "cannot extract");
    if (!rc)
        rc = journal_examine(path, JOURNAL_TO_SALVAGE, &examiner, &view, error);
    if (!rc) {
        checker->journal = view.journal;
        extraction.stale = view.stale;
        rc = extract_to(&extraction, destination, error);
        flush_findings(checker);
        journal_abandon(checker->journal);
    }
    summary->problems = checker->unsafe;
    checker_free(checker);
    if (extraction.fd >= 0)
        close(extraction.fd);
    if (extraction.lost_found >= 0)
        close(extraction.lost_found);
    free(extraction.levels.items);
    free(extraction.copier.buffer);
    return rc;
}
