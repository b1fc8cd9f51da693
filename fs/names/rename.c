/*
 * Renaming. A name that stays keeps its place in the listing, and so does a file renamed within its
 * directory: a program that renames what it lists sees each file once, and comes to an end.
 */
#include "fs/core/flush.h"
#include "fs/names/create.h"
#include "fs/names/entry.h"
#include "fs/names/shelf.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

struct renaming {
    uint64_t from_dir;
    const char *from;
    uint64_t to_dir;
    const char *to;
    unsigned flags;
    const struct fs_new_inode *whiteout; /* to be left under the old name, or NULL */
};

/* -EINVAL if `dir` is `moved` or lies below it. */
static int check_outside(struct fs *fs, uint64_t dir, uint64_t moved)
{
    uint64_t landmark = 0; /* moved up at each power of two, to notice a damaged ring of parents */

    for (uint64_t depth = 1; dir != FS_ROOT_INO; depth++) {
        struct inode_row row;

        if (dir == moved)
            return -EINVAL;
        if (dir == landmark)
            return -EBADMSG;
        if ((depth & (depth - 1)) == 0)
            landmark = dir;

        int rc = inode_read_row(fs, dir, &row);

        if (rc)
            return rc == -ESTALE ? -EBADMSG : rc;
        dir = row.parent;
    }
    return 0;
}

static int move_inode(struct update *update, const struct entry_row *entry, uint64_t to_dir)
{
    struct inode_row *row;
    int rc = entry_edit_inode(update, entry, &row);

    if (rc)
        return rc;
    row->ctime = update->now;
    if (!S_ISDIR(row->mode) || row->parent == to_dir)
        return 0;
    row->parent = to_dir;
    return check_outside(update->fs, to_dir, entry->ino);
}

/* Makes the entry `place` name the inode of `source`. */
static int redirect(struct update *update, uint64_t dir, const struct entry_row *place,
                    const struct entry_row *source)
{
    struct entry_row entry = *place;
    int rc = entry_remove(update, dir, place);

    entry.ino = source->ino;
    entry.type = source->type;
    return rc ? rc : entry_insert_at(update, dir, &entry);
}

static int rename_to_new_name(struct update *update, const struct renaming *renaming,
                              struct entry_row *source)
{
    int rc = move_inode(update, source, renaming->to_dir);

    if (rc == 0)
        rc = entry_remove(update, renaming->from_dir, source);
    if (rc)
        return rc;
    if (renaming->from_dir != renaming->to_dir)
        return entry_insert(update, renaming->to_dir, renaming->to, source->ino, source->type);
    memcpy(source->name, renaming->to, strlen(renaming->to) + 1);
    return entry_insert_at(update, renaming->to_dir, source);
}

static int rename_over(struct update *update, const struct renaming *renaming,
                       const struct entry_row *source, const struct entry_row *target)
{
    if (S_ISDIR(source->type) != S_ISDIR(target->type))
        return S_ISDIR(source->type) ? -ENOTDIR : -EISDIR;

    int rc = move_inode(update, source, renaming->to_dir);

    if (rc == 0)
        rc = entry_unlink_inode(update, target);
    if (rc == 0)
        rc = entry_remove(update, renaming->from_dir, source);
    return rc ? rc : redirect(update, renaming->to_dir, target, source);
}

static int exchange(struct update *update, const struct renaming *renaming,
                    const struct entry_row *source, const struct entry_row *target)
{
    int rc = move_inode(update, source, renaming->to_dir);

    if (rc == 0)
        rc = move_inode(update, target, renaming->from_dir);
    if (rc == 0)
        rc = redirect(update, renaming->from_dir, source, target);
    return rc ? rc : redirect(update, renaming->to_dir, target, source);
}

static int leave_whiteout(struct update *update, const struct renaming *renaming)
{
    return renaming->whiteout
               ? create_inode(update, renaming->from_dir, renaming->from, renaming->whiteout)
               : 0;
}

/* The name that leads to the shelf can be neither moved nor replaced. */
static int find_for_renaming(struct update *update, uint64_t dir, const char *name,
                             struct entry_row *entry)
{
    int rc = entry_find(update->fs, update, dir, name, entry);

    return rc == -ENOENT && shelf_find(update->fs, dir, name, &entry->ino) == 0 ? -EROFS : rc;
}

static int rename_entry(struct update *update, void *context)
{
    const struct renaming *renaming = context;
    struct inode_row *directory;
    struct entry_row source;
    struct entry_row target;
    int rc = entry_edit_directory(update, renaming->from_dir, &directory);

    if (rc == 0)
        rc = entry_edit_directory(update, renaming->to_dir, &directory);
    if (rc == 0)
        rc = find_for_renaming(update, renaming->from_dir, renaming->from, &source);
    if (rc)
        return rc;
    inode_note_name(update->fs, source.ino, renaming->to);
    rc = find_for_renaming(update, renaming->to_dir, renaming->to, &target);
    if (rc == -ENOENT && renaming->flags != RENAME_EXCHANGE) {
        rc = rename_to_new_name(update, renaming, &source);
        return rc ? rc : leave_whiteout(update, renaming);
    }
    if (rc)
        return rc;
    if (renaming->flags == RENAME_NOREPLACE)
        return -EEXIST;
    if (source.ino == target.ino)
        return 0;
    if (renaming->flags == RENAME_EXCHANGE)
        return exchange(update, renaming, &source, &target);
    rc = rename_over(update, renaming, &source, &target);
    return rc ? rc : leave_whiteout(update, renaming);
}

static int flush_if_regular(struct fs *fs, const struct entry_row *entry)
{
    struct inode *inode;

    if (!S_ISREG(entry->type))
        return 0;

    int rc = inode_get(fs, entry->ino, &inode);

    if (rc)
        return rc == -ESTALE ? 0 : rc;
    rc = flush_before_rename(inode);
    inode_put(inode);
    return rc;
}

/*
 * After a crash, a name that held a whole file must not hold an empty one. If either name cannot be
 * found there is nothing to protect, and the update gives the error.
 */
static int flush_replacements(struct fs *fs, const struct renaming *renaming)
{
    struct entry_row source;
    struct entry_row target;

    if (renaming->flags == RENAME_NOREPLACE ||
        entry_find(fs, NULL, renaming->to_dir, renaming->to, &target) ||
        entry_find(fs, NULL, renaming->from_dir, renaming->from, &source))
        return 0;

    int rc = flush_if_regular(fs, &source);

    return rc || renaming->flags != RENAME_EXCHANGE ? rc : flush_if_regular(fs, &target);
}

/* A longer name, or a whiteout, takes space that it never gives back. */
static enum journal_claim claim_for(const struct renaming *renaming)
{
    if (renaming->whiteout || strlen(renaming->to) > strlen(renaming->from))
        return JOURNAL_SPLIT;
    return JOURNAL_REPLACE;
}

static int run(struct fs *fs, struct renaming *renaming)
{
    int rc = entry_check_name(renaming->from);

    if (rc == 0)
        rc = entry_check_name(renaming->to);
    if (rc == 0)
        rc = flush_replacements(fs, renaming);
    return rc ? rc : update_run(fs, claim_for(renaming), rename_entry, renaming);
}

int fs_rename(struct fs *fs, uint64_t from_dir, const char *from, uint64_t to_dir, const char *to,
              unsigned flags)
{
    struct renaming renaming = {from_dir, from, to_dir, to, flags, NULL};

    if (flags != 0 && flags != RENAME_NOREPLACE && flags != RENAME_EXCHANGE)
        return -EINVAL;
    return run(fs, &renaming);
}

int fs_rename_whiteout(struct fs *fs, uint64_t from_dir, const char *from, uint64_t to_dir,
                       const char *to, unsigned flags, uid_t uid, gid_t gid)
{
    struct fs_new_inode whiteout = {.mode = S_IFCHR, .uid = uid, .gid = gid};
    struct renaming renaming = {from_dir, from, to_dir, to, flags, &whiteout};

    return flags != 0 && flags != RENAME_NOREPLACE ? -EINVAL : run(fs, &renaming);
}
