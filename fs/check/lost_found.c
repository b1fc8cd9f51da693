/* Names in lost+found: "#12" for an inode that had none, "#12.damaged.NAME" for a damaged file. */
#include "fs/check/checker.h"
#include "fs/check/rows.h"
#include "fs/core/inode.h"

#include <inttypes.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#define PATH_XATTR "user.pagerfs.path"

struct inode_row blank_inode(uint32_t type)
{
    struct inode_row row = {
        .mode = type | (S_ISLNK(type)   ? 0777
                        : S_ISDIR(type) ? 0700
                                        : 0600),
        .links = S_ISDIR(type) ? 2 : 1,
        .uid = geteuid(),
        .gid = getegid(),
        .next_cookie = S_ISDIR(type) ? FIRST_COOKIE : 0,
    };

    clock_gettime(CLOCK_REALTIME, &row.btime);
    row.atime = row.mtime = row.ctime = row.btime;
    return row;
}

/*
 * Fills in the first of "lost+found", "lost+found.1" and so on that is a directory or is free.
 * Returns whether it is a directory.
 */
static bool choose_directory(struct checker *checker, struct entry_row *entry)
{
    for (unsigned attempt = 0;; attempt++) {
        char name[32] = "lost+found";

        if (attempt)
            snprintf(name, sizeof(name), "lost+found.%u", attempt);
        if (read_entry_named(&checker->scene, FS_ROOT_INO, name, entry)) {
            snprintf(entry->name, sizeof(entry->name), "%s", name);
            return false;
        }
        if (S_ISDIR(entry->type))
            return true;
    }
}

void lost_found_locate(struct checker *checker)
{
    struct entry_row entry;

    checker->lost_found = choose_directory(checker, &entry) ? entry.ino : 0;
    checker->next_cookie = 0;
}

/* It belongs to the owner of the root, who made the volume. */
static void plan_directory(struct checker *checker)
{
    struct inode_row row = blank_inode(S_IFDIR);
    struct inode_row root;
    struct entry_row entry;

    choose_directory(checker, &entry);
    entry.ino = checker->next_ino;
    entry.type = S_IFDIR;
    entry.cookie = unused_cookie(checker, FS_ROOT_INO);
    if (read_inode(&checker->scene, FS_ROOT_INO, &root) == 0) {
        row.uid = root.uid;
        row.gid = root.gid;
    }
    row.parent = FS_ROOT_INO;
    if (inode_draw_generation(&row.generation)) /* no reason to give up a repair */
        row.generation = (uint32_t)row.btime.tv_nsec + 1;
    plan_counter(checker, STAGE_ATTACH, entry.ino + 1);
    plan_inode(checker, STAGE_ATTACH, entry.ino, &row);
    plan_link(checker, STAGE_ATTACH, FS_ROOT_INO, &entry);
}

static size_t print_stem(char name[FS_NAME_MAX + 1], uint64_t ino, bool damaged)
{
    return (size_t)snprintf(name, FS_NAME_MAX + 1, "#%" PRIu64 "%s", ino,
                            damaged ? ".damaged" : "");
}

bool lost_found_marks(const struct checker *checker, uint64_t dir, const struct entry_row *entry)
{
    char stem[FS_NAME_MAX + 1];

    return dir == checker->lost_found &&
           strncmp(entry->name, stem, print_stem(stem, entry->ino, true)) == 0;
}

static void choose_name(struct checker *checker, const struct node *node, const char *path,
                        char name[FS_NAME_MAX + 1])
{
    size_t stem = print_stem(name, node->ino, node->flags & NODE_DAMAGED);
    const char *slash = strrchr(path, '/');
    struct entry_row taken;

    if (slash)
        snprintf(name + stem, FS_NAME_MAX + 1 - stem, ".%s", slash + 1);
    for (unsigned attempt = 1;
         read_entry_named(&checker->scene, checker->lost_found, name, &taken) == 0; attempt++)
        snprintf(name + stem, FS_NAME_MAX + 1 - stem, ".%u", attempt);
}

static void plan_name(struct checker *checker, const struct node *node)
{
    struct entry_row entry = {.ino = node->ino, .type = node->type};
    char buffer[PATH_MAX];
    const char *path = node_path(checker, node->ino, buffer);
    struct journal_key key;

    if (!checker->next_cookie)
        checker->next_cookie = unused_cookie(checker, checker->lost_found);
    entry.cookie = checker->next_cookie++;
    choose_name(checker, node, path, entry.name);
    if (node->names) {
        key_named(&key, node->ino, ROW_XATTR, PATH_XATTR);
        plan_put(checker, STAGE_ATTACH, &key, path, strlen(path));
    }
    plan_link(checker, STAGE_ATTACH, checker->lost_found, &entry);

    char note[PATH_MAX + 2 * FS_NAME_MAX];
    snprintf(note, sizeof(note), "moved to %s/%s", node_path(checker, checker->lost_found, buffer),
             entry.name);
    plan_note(checker, STAGE_ATTACH, node->ino, note);
}

void lost_found_attach(struct checker *checker, const struct node *node)
{
    if (checker->options->mode != CHECK_REPAIR || checker->role != ROLE_LIVE ||
        checker->stage < STAGE_ATTACH)
        return;
    if (checker->lost_found)
        plan_name(checker, node);
    else if (checker->stage > STAGE_ATTACH)
        plan_directory(checker);
}
