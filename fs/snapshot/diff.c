/* The changes within a line, which are found from the rows that differ. */
#include "fs/snapshot/diff_state.h"

#include <errno.h>

static int report_modified(struct diff *diff, uint64_t ino, const struct inode_row *row)
{
    struct paths *tree = &diff->trees[NEW];
    struct site site = {};
    int rc = 0;

    if (ino != FS_ROOT_INO)
        rc = S_ISDIR(row->mode) ? paths_find_directory(tree, ino, row, &site)
                                : paths_follow_hint(tree, ino, row, &site);
    if (rc != -ENOENT)
        return rc ? rc : diff_report(diff, DIFF_MODIFIED, row->mode, site);

    struct stray *stray = ARRAY_ADD(&diff->strays);

    if (!stray)
        return -ENOMEM;
    stray->ino = ino;
    diff->strays_left++;
    return 0;
}

/* A change to any row but the inode's own is sure to matter. */
static int judge_inode(struct diff *diff, uint64_t ino, bool surely)
{
    struct inode_row rows[SIDES];
    bool in_both;

    if (ino == diff->judged)
        return 0;

    int rc = diff_load_both(diff, ino, rows, &in_both);

    if (rc || (in_both && !surely && diff_same_attributes(&rows[OLD], &rows[NEW])))
        return rc;
    diff->judged = ino;
    return in_both ? report_modified(diff, ino, &rows[NEW]) : 0;
}

static int compare_entries(struct diff *diff, uint64_t dir, const struct journal_row *rows[SIDES])
{
    struct entry_row entries[SIDES] = {};
    int rc = 0;

    for (enum side side = OLD; rc == 0 && side < SIDES; side++)
        rc = rows[side] ? entry_row_decode(rows[side], &entries[side]) : 0;
    if (rc || entries[OLD].ino == entries[NEW].ino)
        return rc;
    rc = judge_inode(diff, dir, true);
    for (enum side side = OLD; rc == 0 && side < SIDES; side++) {
        struct inode_row inodes[SIDES];
        bool moved;

        if (rows[side] && (rc = diff_load_both(diff, entries[side].ino, inodes, &moved)) == 0)
            rc = diff_note_entry(diff, side, dir, &entries[side], moved);
    }
    return rc;
}

static int visit_difference(void *context, const struct journal_key *key,
                            const struct journal_row *old, const struct journal_row *new)
{
    if (!key_is_of_file(key))
        return -EBADMSG;

    uint64_t ino = key_own_ino(key);
    enum row_type type = key->bytes[KEY_INODE_PREFIX];

    if (type == ROW_NAME)
        return compare_entries(context, ino, (const struct journal_row *[]){old, new});
    return type == ROW_ORDER ? 0 : judge_inode(context, ino, type != ROW_INODE);
}

static int visit_in_search(void *context, const struct journal_row *row)
{
    struct diff *diff = context;
    struct entry_row entry;

    if (!key_is_of_file(&row->key) || row->key.bytes[KEY_INODE_PREFIX] != ROW_ORDER)
        return 0;

    int rc = entry_row_decode(row, &entry);
    struct stray *stray = rc ? NULL : ARRAY_FIND(&diff->strays, entry.ino);

    if (!stray || stray->found)
        return rc;
    stray->found = true;
    diff->strays_left--;
    rc = diff_report(diff, DIFF_MODIFIED, entry.type,
                     (struct site){key_own_ino(&row->key), entry.cookie});
    return rc ? rc : diff->strays_left == 0;
}

static int compare_in_line(struct diff *diff)
{
    struct journal_key from;
    int rc = scene_compare(diff->trees[OLD].scene, diff->trees[NEW].scene, visit_difference, diff);

    if (rc || diff->strays_left == 0)
        return rc;
    key_file(&from, FS_ROOT_INO, ROW_INODE);
    rc = scene_scan(diff->trees[NEW].scene, &from, 1, visit_in_search, diff);
    if (rc < 0)
        return rc;
    return diff->strays_left ? diff_explain_missing(diff, NEW, -ENOENT) : 0;
}

int snapshot_diff(const struct scene *old, const struct scene *new, diff_visitor *visit,
                  void *context)
{
    struct diff diff = {
        .trees = {{.scene = old}, {.scene = new}}, .visit = visit, .context = context};
    int rc = old->line == new->line ? compare_in_line(&diff) : diff_walk(&diff);

    if (rc == 0)
        rc = diff_report_moves(&diff);
    paths_destroy(&diff.trees[OLD]);
    paths_destroy(&diff.trees[NEW]);
    free(diff.moves.items);
    free(diff.strays.items);
    free(diff.pairs.items);
    free(diff.values);
    return rc;
}
