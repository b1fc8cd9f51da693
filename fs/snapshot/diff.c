/*
 * An entry that only one tree has is added or removed, unless its inode is in both. Then it is a
 * *move*, and at the end the moves of each inode are paired as renames. What is left over is a link
 * that came or went.
 */
#include "fs/snapshot/diff.h"

#include "fs/snapshot/paths.h"

#include <errno.h>

enum side {
    OLD,
    NEW,
    SIDES
};

struct move {
    uint64_t ino;
    struct place place;
    mode_t type;
    enum side side;
};

/* A modified inode whose name has to be searched for. */
struct stray {
    uint64_t ino;
    bool found;
};

/* Directories that stand for each other. Either may be 0. */
struct pair {
    uint64_t dirs[SIDES];
};

struct diff {
    struct paths trees[SIDES];
    diff_visitor *visit;
    void *context;
    ARRAY(struct move) moves;

    /* Within a line. */
    uint64_t judged; /* the last inode that was found to be modified, or not to be in both trees */
    ARRAY(struct stray) strays;
    size_t strays_left;

    /* Between lines. */
    ARRAY(struct pair) pairs; /* still to be walked */
    uint8_t *values;          /* JOURNAL_VALUE_MAX bytes for each side */
};

/* ---- Reporting ---- */

/* A snapshot has all that its rows name. A tip may have lost it a moment ago. */
static int explain_missing(const struct diff *diff, enum side side, int rc)
{
    if (rc != -ENOENT)
        return rc;
    return diff->trees[side].scene->serial == TIP ? 0 : -EBADMSG;
}

static int report(struct diff *diff, enum diff_kind kind, mode_t type, struct place place)
{
    struct diff_change change = {.kind = kind, .type = type & S_IFMT};
    enum side side = kind == DIFF_REMOVED ? OLD : NEW;
    int rc = paths_get(&diff->trees[side], place, &change.path);

    return rc ? explain_missing(diff, side, rc) : diff->visit(diff->context, &change);
}

static int report_entry(struct diff *diff, const struct move *entry)
{
    return report(diff, entry->side == OLD ? DIFF_REMOVED : DIFF_ADDED, entry->type, entry->place);
}

/* It may have gone to a new directory of the same name. */
static int report_rename(struct diff *diff, const struct move *from, const struct move *to)
{
    struct diff_change change = {.kind = DIFF_RENAMED, .type = from->type};
    int rc = paths_get(&diff->trees[OLD], from->place, &change.path);

    if (rc)
        return explain_missing(diff, OLD, rc);
    rc = paths_get(&diff->trees[NEW], to->place, &change.new_path);
    if (rc)
        return explain_missing(diff, NEW, rc);
    return strcmp(change.path, change.new_path) == 0 ? 0 : diff->visit(diff->context, &change);
}

/* ---- Inodes ---- */

static bool same_time(struct timespec a, struct timespec b)
{
    return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}

static bool same_attributes(const struct inode_row *a, const struct inode_row *b)
{
    return a->mode == b->mode && a->uid == b->uid && a->gid == b->gid && a->flags == b->flags &&
           a->size == b->size && a->rdev == b->rdev && same_time(a->mtime, b->mtime);
}

/* Whether both trees have this very inode: two lines may give one number to different ones. */
static int load_both(const struct diff *diff, uint64_t ino, struct inode_row rows[SIDES],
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

/* Deals with an entry that only one tree has. `moved` says whether its inode is in both. */
static int note_entry(struct diff *diff, enum side side, uint64_t dir,
                      const struct entry_row *entry, bool moved)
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
               ?: array_compare(&left->place.dir, &right->place.dir)
               ?: array_compare(&left->place.cookie, &right->place.cookie);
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

static int report_moves(struct diff *diff)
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

/* ---- Within a line ---- */

static int report_modified(struct diff *diff, uint64_t ino, const struct inode_row *row)
{
    struct paths *tree = &diff->trees[NEW];
    struct place place = {};
    int rc = 0;

    if (ino != FS_ROOT_INO)
        rc = S_ISDIR(row->mode) ? paths_place_directory(tree, ino, row, &place)
                                : paths_follow_hint(tree, ino, row, &place);
    if (rc != -ENOENT)
        return rc ? rc : report(diff, DIFF_MODIFIED, row->mode, place);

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

    int rc = load_both(diff, ino, rows, &in_both);

    if (rc || (in_both && !surely && same_attributes(&rows[OLD], &rows[NEW])))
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

        if (rows[side] && (rc = load_both(diff, entries[side].ino, inodes, &moved)) == 0)
            rc = note_entry(diff, side, dir, &entries[side], moved);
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
    rc = report(diff, DIFF_MODIFIED, entry.type,
                (struct place){key_own_ino(&row->key), entry.cookie});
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
    return diff->strays_left ? explain_missing(diff, NEW, -ENOENT) : 0;
}

/* ---- Between lines ---- */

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

/* Compares two inodes of one type that stand for each other. `place` is the new one's. */
static int compare_inodes(struct diff *diff, const uint64_t inos[SIDES], struct place place)
{
    struct inode_row rows[SIDES];

    for (enum side side = OLD; side < SIDES; side++) {
        int rc = paths_load_inode(&diff->trees[side], inos[side], &rows[side]);

        if (rc)
            return explain_missing(diff, side, rc);
    }

    int differ = !same_attributes(&rows[OLD], &rows[NEW]);

    if (!differ && (rows[OLD].xattrs || rows[NEW].xattrs))
        differ = rows_differ(diff, inos, ROW_XATTR);
    if (!differ && S_ISLNK(rows[NEW].mode))
        differ = rows_differ(diff, inos, ROW_SYMLINK);
    return differ > 0 ? report(diff, DIFF_MODIFIED, rows[NEW].mode, place) : differ;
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

static int walk_match(struct diff *diff, const uint64_t inos[SIDES], mode_t type,
                      struct place place)
{
    int rc = compare_inodes(diff, inos, place);

    return rc == 0 && S_ISDIR(type) ? add_pair(diff, inos[OLD], inos[NEW]) : rc;
}

/* An inode that has moved is compared where the new tree has it. */
static int walk_single(struct diff *diff, enum side side, uint64_t dir,
                       const struct entry_row *entry, bool moved)
{
    uint64_t ino = entry->ino;
    int rc = note_entry(diff, side, dir, entry, moved);

    if (rc == 0 && moved && side == NEW)
        return walk_match(diff, (uint64_t[]){ino, ino}, entry->type,
                          (struct place){dir, entry->cookie});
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
             (rc = load_both(diff, entries[side].ino, rows, &in_both[side]))))
            return explain_missing(diff, side, rc);
    }

    const uint64_t inos[SIDES] = {entries[OLD].ino, entries[NEW].ino};

    if (entries[OLD].type == entries[NEW].type &&
        (inos[OLD] == inos[NEW] || (!in_both[OLD] && !in_both[NEW])))
        return walk_match(diff, inos, entries[NEW].type,
                          (struct place){pair->dirs[NEW], entries[NEW].cookie});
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

static int compare_lines(struct diff *diff)
{
    diff->values = malloc(SIDES * (size_t)JOURNAL_VALUE_MAX);
    if (!diff->values)
        return -ENOMEM;

    int rc = walk_match(diff, (uint64_t[]){FS_ROOT_INO, FS_ROOT_INO}, S_IFDIR, (struct place){});

    while (rc == 0 && diff->pairs.count > 0)
        rc = walk_pair(diff, diff->pairs.items[--diff->pairs.count]);
    return rc;
}

int snapshot_diff(const struct scene *old, const struct scene *new, diff_visitor *visit,
                  void *context)
{
    struct diff diff = {
        .trees = {{.scene = old}, {.scene = new}}, .visit = visit, .context = context};
    int rc = old->line == new->line ? compare_in_line(&diff) : compare_lines(&diff);

    if (rc == 0)
        rc = report_moves(&diff);
    paths_destroy(&diff.trees[OLD]);
    paths_destroy(&diff.trees[NEW]);
    free(diff.moves.items);
    free(diff.strays.items);
    free(diff.pairs.items);
    free(diff.values);
    return rc;
}
