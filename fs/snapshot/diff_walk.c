/* The changes between two lines. Their rows need have nothing in common, so it walks both trees. */
#include "fs/snapshot/diff_state.h"

#include <errno.h>

/* Goes through the rows of one type of two inodes, side by side. An inode may be 0. */
struct merge {
    struct journal_row rows[SIDES];
    bool has_row[SIDES];
    bool is_next[SIDES]; /* its row comes first, or has the same name as the other's */
};

/* `values` has `capacity` bytes for each side. */
static void merge_begin(struct merge *merge, const uint64_t inos[SIDES], enum row_type type,
                        void *values, size_t capacity)
{
    for (enum side side = OLD; side < SIDES; side++) {
        merge->rows[side] = (struct journal_row){
            .value = (char *)values + side * capacity,
            .capacity = capacity,
        };
        key_file(&merge->rows[side].key, inos[side], type);
        merge->has_row[side] = false;
        merge->is_next[side] = inos[side] != 0;
    }
}

static int order_of_names(const struct journal_key *a, const struct journal_key *b)
{
    return memcmp(a->bytes + KEY_TYPE_PREFIX, b->bytes + KEY_TYPE_PREFIX,
                  min_u64(a->length, b->length) - KEY_TYPE_PREFIX)
               ?: (int)a->length - (int)b->length;
}

/* Returns 1, 0 at the end, or an error. */
static int merge_next(const struct diff *diff, struct merge *merge)
{
    for (enum side side = OLD; side < SIDES; side++) {
        if (!merge->is_next[side])
            continue;
        if (merge->has_row[side])
            file_key_skip(&merge->rows[side].key);

        int rc = scene_seek(diff->trees[side].scene, NULL, KEY_TYPE_PREFIX, &merge->rows[side]);

        if (rc && rc != -ENOENT)
            return rc;
        merge->has_row[side] = rc == 0;
    }

    int order = merge->has_row[OLD] && merge->has_row[NEW]
                    ? order_of_names(&merge->rows[OLD].key, &merge->rows[NEW].key)
                    : merge->has_row[NEW] - merge->has_row[OLD];

    merge->is_next[OLD] = merge->has_row[OLD] && order <= 0;
    merge->is_next[NEW] = merge->has_row[NEW] && order >= 0;
    return merge->is_next[OLD] || merge->is_next[NEW];
}

/* Returns 1 if they differ, 0 if not, or an error. */
static int rows_differ(const struct diff *diff, const uint64_t inos[SIDES], enum row_type type)
{
    struct merge merge;
    const struct journal_row *rows = merge.rows;
    int rc;

    merge_begin(&merge, inos, type, diff->values, JOURNAL_VALUE_MAX);
    while ((rc = merge_next(diff, &merge)) > 0) {
        if (!merge.is_next[OLD] || !merge.is_next[NEW] || rows[OLD].length != rows[NEW].length ||
            memcmp(rows[OLD].value, rows[NEW].value, rows[OLD].length) != 0)
            return 1;
    }
    return rc;
}

static int add_pair(struct diff *diff, uint64_t old, uint64_t new)
{
    struct pair *pair = ARRAY_ADD(&diff->pairs);

    if (!pair)
        return -ENOMEM;
    *pair = (struct pair){{old, new}};
    return 0;
}

/* Compares two inodes of one type that stand for each other. `site` is the new one's. */
static int compare_inodes(struct diff *diff, const uint64_t inos[SIDES], struct site site)
{
    struct inode_row rows[SIDES];

    for (enum side side = OLD; side < SIDES; side++) {
        int rc = paths_load_inode(&diff->trees[side], inos[side], &rows[side]);

        if (rc)
            return diff_explain_missing(diff, side, rc);
    }

    int differ = !diff_same_attributes(&rows[OLD], &rows[NEW]);

    if (!differ && (rows[OLD].xattrs || rows[NEW].xattrs))
        differ = rows_differ(diff, inos, ROW_XATTR);
    if (!differ && S_ISLNK(rows[NEW].mode))
        differ = rows_differ(diff, inos, ROW_SYMLINK);
    return differ > 0 ? diff_report(diff, DIFF_MODIFIED, rows[NEW].mode, site) : differ;
}

/* Only its parent leads into a directory, so that damage cannot make the walk go in a circle. */
static int check_parent(const struct diff *diff, enum side side, uint64_t dir,
                        const struct entry_row *entry)
{
    struct inode_row row;

    if (!S_ISDIR(entry->type))
        return 0;

    int rc = paths_load_inode(&diff->trees[side], entry->ino, &row);

    return rc == 0 && (row.parent != dir || entry->ino == FS_ROOT_INO) ? -ENOENT : rc;
}

static int walk_match(struct diff *diff, const uint64_t inos[SIDES], mode_t type, struct site site)
{
    int rc = compare_inodes(diff, inos, site);

    return rc == 0 && S_ISDIR(type) ? add_pair(diff, inos[OLD], inos[NEW]) : rc;
}

/* An inode that has moved is compared where the new tree has it. */
static int walk_single(struct diff *diff, enum side side, uint64_t dir,
                       const struct entry_row *entry, bool moved)
{
    uint64_t ino = entry->ino;
    int rc = diff_note_entry(diff, side, dir, entry, moved);

    if (rc == 0 && moved && side == NEW)
        return walk_match(diff, (uint64_t[]){ino, ino}, entry->type,
                          (struct site){dir, entry->cookie});
    if (rc == 0 && !moved && S_ISDIR(entry->type))
        return side == OLD ? add_pair(diff, ino, 0) : add_pair(diff, 0, ino);
    return rc;
}

/* An entry whose inode is 0 is missing. */
static int walk_name(struct diff *diff, const struct pair *pair, struct entry_row entries[SIDES])
{
    bool in_both[SIDES] = {};
    int rc = 0;

    for (enum side side = OLD; side < SIDES; side++) {
        struct inode_row rows[SIDES];

        if (entries[side].ino &&
            ((rc = check_parent(diff, side, pair->dirs[side], &entries[side])) ||
             (rc = diff_load_both(diff, entries[side].ino, rows, &in_both[side]))))
            return diff_explain_missing(diff, side, rc);
    }

    const uint64_t inos[SIDES] = {entries[OLD].ino, entries[NEW].ino};

    if (entries[OLD].type == entries[NEW].type &&
        (inos[OLD] == inos[NEW] || (!in_both[OLD] && !in_both[NEW])))
        return walk_match(diff, inos, entries[NEW].type,
                          (struct site){pair->dirs[NEW], entries[NEW].cookie});
    for (enum side side = OLD; rc == 0 && side < SIDES; side++) {
        if (inos[side])
            rc = walk_single(diff, side, pair->dirs[side], &entries[side], in_both[side]);
    }
    return rc;
}

static int walk_pair(struct diff *diff, struct pair pair)
{
    uint8_t values[SIDES][ENTRY_ROW_MAX];
    struct merge merge;
    int rc;

    merge_begin(&merge, pair.dirs, ROW_NAME, values, ENTRY_ROW_MAX);
    while ((rc = merge_next(diff, &merge)) > 0) {
        struct entry_row entries[SIDES] = {};

        for (enum side side = OLD; side < SIDES; side++) {
            if (merge.is_next[side] && (rc = entry_row_decode(&merge.rows[side], &entries[side])))
                return rc;
        }
        if ((rc = walk_name(diff, &pair, entries)) != 0)
            break;
    }
    return rc;
}

int diff_walk(struct diff *diff)
{
    diff->values = malloc(SIDES * (size_t)JOURNAL_VALUE_MAX);
    if (!diff->values)
        return -ENOMEM;

    int rc = walk_match(diff, (uint64_t[]){FS_ROOT_INO, FS_ROOT_INO}, S_IFDIR, (struct site){});

    while (rc == 0 && diff->pairs.count > 0)
        rc = walk_pair(diff, diff->pairs.items[--diff->pairs.count]);
    return rc;
}
