#include "fs/snapshot/diff_state.h"

#include <errno.h>

/* ---- Reporting ---- */

int diff_explain_missing(const struct diff *diff, enum side side, int rc)
{
    if (rc != -ENOENT)
        return rc;
    return diff->trees[side].scene->serial == TIP ? 0 : -EBADMSG;
}

int diff_report(struct diff *diff, enum diff_kind kind, mode_t type, struct site site)
{
    struct diff_change change = {.kind = kind, .type = type & S_IFMT};
    enum side side = kind == DIFF_REMOVED ? OLD : NEW;
    int rc = paths_get(&diff->trees[side], site, &change.path);

    return rc ? diff_explain_missing(diff, side, rc) : diff->visit(diff->context, &change);
}

static int report_entry(struct diff *diff, const struct move *entry)
{
    return diff_report(diff, entry->side == OLD ? DIFF_REMOVED : DIFF_ADDED, entry->type,
                       entry->site);
}

/* It may have gone to a new directory of the same name. */
static int report_rename(struct diff *diff, const struct move *from, const struct move *to)
{
    struct diff_change change = {.kind = DIFF_RENAMED, .type = from->type};
    int rc = paths_get(&diff->trees[OLD], from->site, &change.path);

    if (rc)
        return diff_explain_missing(diff, OLD, rc);
    rc = paths_get(&diff->trees[NEW], to->site, &change.new_path);
    if (rc)
        return diff_explain_missing(diff, NEW, rc);
    return strcmp(change.path, change.new_path) == 0 ? 0 : diff->visit(diff->context, &change);
}

/* ---- Inodes ---- */

static bool same_time(struct timespec a, struct timespec b)
{
    return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}

bool diff_same_attributes(const struct inode_row *a, const struct inode_row *b)
{
    return a->mode == b->mode && a->uid == b->uid && a->gid == b->gid && a->flags == b->flags &&
           a->size == b->size && a->rdev == b->rdev && same_time(a->mtime, b->mtime);
}

int diff_load_both(const struct diff *diff, uint64_t ino, struct inode_row rows[SIDES],
                   bool *in_both)
{
    int rc = paths_load_inode(&diff->trees[OLD], ino, &rows[OLD]);

    if (rc == 0)
        rc = paths_load_inode(&diff->trees[NEW], ino, &rows[NEW]);
    *in_both = rc == 0 && rows[OLD].generation == rows[NEW].generation &&
               same_time(rows[OLD].btime, rows[NEW].btime) &&
               (rows[OLD].mode & S_IFMT) == (rows[NEW].mode & S_IFMT);
    return rc == -ENOENT ? 0 : rc;
}

/* ---- Moves ---- */

int diff_note_entry(struct diff *diff, enum side side, uint64_t dir, const struct entry_row *entry,
                    bool moved)
{
    struct move move = {entry->ino, {dir, entry->cookie}, entry->type, side};

    if (!moved)
        return report_entry(diff, &move);

    struct move *added = ARRAY_ADD(&diff->moves);

    if (!added)
        return -ENOMEM;
    *added = move;
    return 0;
}

static int compare_moves(const void *a, const void *b)
{
    const struct move *left = a;
    const struct move *right = b;

    return array_compare(a, b)
               ?: (int)left->side - (int)right->side
               ?: array_compare(&left->site.dir, &right->site.dir)
               ?: array_compare(&left->site.cookie, &right->site.cookie);
}

/* The moves of one inode, those of the old tree first. */
static int report_moves_of(struct diff *diff, const struct move *moves, size_t count)
{
    size_t gone = 0;
    int rc = 0;

    while (gone < count && moves[gone].side == OLD)
        gone++;

    size_t renames = min_u64(gone, count - gone);

    for (size_t i = 0; rc == 0 && i < count; i++) {
        if (i < renames)
            rc = report_rename(diff, &moves[i], &moves[gone + i]);
        else if (i < gone || i >= gone + renames)
            rc = report_entry(diff, &moves[i]);
    }
    return rc;
}

int diff_report_moves(struct diff *diff)
{
    struct move *moves = diff->moves.items;
    int rc = 0;

    if (diff->moves.count > 0)
        qsort(moves, diff->moves.count, sizeof(*moves), compare_moves);
    for (size_t first = 0, end = 0; rc == 0 && first < diff->moves.count; first = end) {
        while (end < diff->moves.count && moves[end].ino == moves[first].ino)
            end++;
        rc = report_moves_of(diff, moves + first, end - first);
    }
    return rc;
}
