/* The phase "inodes": one scan of a tree's rows, which checks each inode by itself. */
#include "fs/check/rows.h"
#include "fs/check/scan.h"

#include "fs/format/flag_table.h"
#include "fs/names/xattr.h"
#include "util/bytes.h"
#include "util/hash.h"
#include "util/macros.h"

#include <errno.h>
#include <inttypes.h>

#define KIND(type) (1U << (type))
#define COMMON_KINDS (KIND(ROW_INODE) | KIND(ROW_XATTR))
#define COOKIE_LIMIT ((uint64_t)INT64_MAX + 1)

struct walk {
    struct checker *checker;
    uint64_t counter; /* 0 if it is lost */
    ARRAY(uint64_t) orphans;
    struct inode_scan scan; /* its `ino` is 0 before the first */
};

/* ---- One row at a time ---- */

static int add_entry(struct inode_scan *scan, const struct journal_row *row, enum row_type type)
{
    uint8_t whole[ENTRY_ROW_MAX];
    struct entry_row entry;
    int rc = entry_row_decode(row, &entry);

    if (rc)
        return rc;

    uint64_t hash = XXH3_64bits(whole, entry_row_encode(&entry, ROW_ORDER, whole));
    scan->balance += type == ROW_NAME ? hash : -hash;
    scan->entries += type == ROW_NAME;
    scan->last_cookie = max_u64(scan->last_cookie, entry.cookie);
    return 0;
}

static int add_inode_row(const struct checker *checker, struct inode_scan *scan,
                         const struct journal_row *row)
{
    struct inode_row decoded;

    if (row->key.length != KEY_TYPE_PREFIX || inode_row_decode(row, &decoded))
        return -EBADMSG;
    scan->row = decoded;
    scan->has_row = true;
    if (checker->role != ROLE_LIVE) /* as a rollback would list it */
        scan->orphan = decoded.links == 0 && scan->ino != FS_ROOT_INO;
    return 0;
}

static void add_xattr(struct checker *checker, struct inode_scan *scan, const char *name,
                      const struct journal_row *row)
{
    scan->xattrs++;
    if (checker->role == ROLE_ARRIVAL &&
        !xattr_is_possible(scan->row.mode, name, row->value, row->length))
        problem(checker, CHECK_UNSAFE, scan->ino, "its xattr %s is not valid", name);
}

static int add_row(struct checker *checker, struct inode_scan *scan, const struct journal_row *row)
{
    enum row_type type = row->key.bytes[KEY_INODE_PREFIX];
    char text[FS_SYMLINK_MAX + 1];
    struct extent extent;
    int rc = -EBADMSG;

    if (type == ROW_INODE)
        rc = add_inode_row(checker, scan, row);
    else if (type == ROW_NAME || type == ROW_ORDER)
        rc = add_entry(scan, row, type);
    else if (type == ROW_SYMLINK && !(rc = symlink_decode(row, text)))
        scan->target_length = row->length;
    else if (type == ROW_XATTR && !(rc = xattr_name_decode(row, text)))
        add_xattr(checker, scan, text, row);
    else if (type == ROW_EXTENT && !(rc = extent_decode(row, &extent)))
        extents_add(checker, scan, &extent);
    if (!rc)
        scan->kinds |= KIND(type);
    return rc;
}

/* ---- What kind of inode it is ---- */

static unsigned kinds_of(uint32_t type)
{
    if (S_ISDIR(type))
        return COMMON_KINDS | KIND(ROW_NAME) | KIND(ROW_ORDER);
    if (S_ISLNK(type))
        return COMMON_KINDS | KIND(ROW_SYMLINK);
    return S_ISREG(type) ? COMMON_KINDS | KIND(ROW_EXTENT) : COMMON_KINDS;
}

/* The rows outvote the mode unless some of them side with it: they are what holds the data. */
static uint32_t likely_type(const struct inode_scan *scan)
{
    uint32_t type = scan->row.mode & S_IFMT;
    unsigned kinds = scan->kinds & ~COMMON_KINDS;

    if (scan->ino == FS_ROOT_INO)
        return S_IFDIR;
    if (scan->has_row && (!kinds || (kinds & kinds_of(type))))
        return type;
    if (!kinds || (kinds & kinds_of(S_IFREG)))
        return S_IFREG;
    return kinds & kinds_of(S_IFDIR) ? S_IFDIR : S_IFLNK;
}

static int drop_row(void *context, const struct journal_row *row)
{
    plan_delete(context, STAGE_TYPES, &row->key);
    return 0;
}

static int drop_kinds(struct checker *checker, uint64_t ino, unsigned kinds)
{
    int rc = 0;

    for (enum row_type type = ROW_INODE; type <= ROW_EXTENT && !rc; type++) {
        if (kinds & KIND(type))
            rc = scan_rows(&checker->scene, ino, type, drop_row, checker);
    }
    return rc;
}

static int check_type(struct checker *checker, struct inode_scan *scan, uint32_t type)
{
    if (!scan->has_row) {
        problem(checker, CHECK_UNSAFE, scan->ino, "its inode is lost: owner, mode, size and times");
        /* A regular file gets its new row with its other repairs, when it has left its name. */
        if (!S_ISREG(type)) {
            scan->row = blank_inode(type);
            plan_inode(checker, STAGE_TYPES, scan->ino, &scan->row);
        }
    } else if (type != (scan->row.mode & S_IFMT)) {
        problem(checker, CHECK_UNSAFE, scan->ino, "its mode, %o, has the wrong type",
                scan->row.mode);
        scan->row.mode = type | (scan->row.mode & ~(uint32_t)S_IFMT);
        plan_inode(checker, STAGE_TYPES, scan->ino, &scan->row);
    }
    if (S_ISLNK(type) && !scan->target_length) {
        problem(checker, CHECK_UNSAFE, scan->ino, "the symbolic link has lost its target");
        return drop_kinds(checker, scan->ino, scan->kinds);
    }
    if (!(scan->kinds & ~kinds_of(type)))
        return 0;
    problem(checker, CHECK_UNSAFE, scan->ino, "has rows of another type of file");
    return drop_kinds(checker, scan->ino, scan->kinds & ~kinds_of(type));
}

/* ---- What its row counts ---- */

/* Returns the value that the field should have. `missing_matters`: a shortfall is a loss. */
static uint64_t recount(struct checker *checker, const struct inode_scan *scan, const char *what,
                        uint64_t recorded, uint64_t found, bool missing_matters)
{
    if (recorded != found && scan->has_row)
        problem(checker, missing_matters && found < recorded ? CHECK_UNSAFE : CHECK_SAFE, scan->ino,
                "its %s is %" PRIu64 ", but its rows give %" PRIu64, what, recorded, found);
    return found;
}

/* A feature is durable before any flag that needs it, so without it such a flag is damage. */
static uint32_t possible_flags(struct checker *checker, const struct inode_row *row)
{
    uint32_t flags = flags_of_type(row->mode) | (row->links == 0 ? INODE_SWAP : 0);

    if (!journal_has_feature(checker->journal, JOURNAL_FEATURE_INODE_FLAGS))
        flags &= ~(uint32_t)FLAGS_OF_FEATURE;
    return flags;
}

static void check_counts(struct checker *checker, const struct inode_scan *scan)
{
    struct inode_row row = scan->row;
    uint64_t problems = checker->problems;
    uint32_t flags = possible_flags(checker, &row);

    if (row.flags & ~flags)
        problem(checker, CHECK_SAFE, scan->ino, "has unknown flags, %#x", row.flags & ~flags);
    row.flags &= flags;
    row.xattrs = (uint32_t)recount(checker, scan, "xattr count", row.xattrs, scan->xattrs, true);
    if (!scan->mending)
        row.pages = recount(checker, scan, "page count", row.pages, scan->pages, false);
    if (!S_ISREG(row.mode))
        row.extent_end = recount(checker, scan, "extent end", row.extent_end, 0, false);
    if (S_ISLNK(row.mode) && scan->target_length)
        row.size = recount(checker, scan, "size", row.size, scan->target_length, false);
    if (S_ISDIR(row.mode) && scan->balance == 0)
        row.size = recount(checker, scan, "entry count", row.size, scan->entries, true);

    uint64_t cookie = max_u64(scan->last_cookie + 1, FIRST_COOKIE);
    if (S_ISDIR(row.mode) && (row.next_cookie < cookie || row.next_cookie > COOKIE_LIMIT))
        row.next_cookie = recount(checker, scan, "next cookie", row.next_cookie, cookie, false);
    if (checker->problems != problems)
        plan_inode(checker, STAGE_COUNTS, scan->ino, &row);
}

/* ---- One inode at a time ---- */

static int add_node(struct checker *checker, const struct inode_scan *scan, uint32_t type)
{
    struct node *node = ARRAY_ADD(&checker->nodes);
    bool dead = scan_is_dead(scan) && scan->ino != FS_ROOT_INO;

    if (!node)
        return -ENOMEM;
    node->ino = scan->ino;
    node->parent = scan->row.parent;
    node->links = scan->row.links;
    node->type = (uint16_t)type;
    node->flags = (dead ? NODE_DEAD : 0) | (scan->damaged ? NODE_DAMAGED : 0) |
                  (scan->has_row ? 0 : NODE_NO_ROW) | (scan->balance ? NODE_UNEVEN : 0);
    return 0;
}

/* H5 */
static bool is_ignored(const struct checker *checker, const struct inode_scan *scan)
{
    return checker->role == ROLE_SNAPSHOT && scan_is_dead(scan);
}

static int finish_inode(struct checker *checker, struct inode_scan *scan)
{
    if (is_ignored(checker, scan))
        return add_node(checker, scan, scan->row.mode & S_IFMT);
    if (!scan->kinds && scan->ino != FS_ROOT_INO)
        return 0;

    uint32_t type = likely_type(scan);
    int rc = check_type(checker, scan, type);

    if (!rc && S_ISREG(type))
        rc = extents_finish(checker, scan);
    if (rc)
        return rc;
    check_counts(checker, scan);
    return add_node(checker, scan, type);
}

static int next_inode(struct walk *walk, uint64_t ino)
{
    int rc = finish_inode(walk->checker, &walk->scan);

    memset(&walk->scan, 0, offsetof(struct inode_scan, lost));
    walk->scan.ino = ino;
    walk->scan.orphan = ARRAY_FIND(&walk->orphans, ino) != NULL;
    return rc;
}

static int add_orphan(struct walk *walk, uint64_t ino)
{
    uint64_t *orphan = ARRAY_ADD(&walk->orphans);

    if (!orphan)
        return -ENOMEM;
    *orphan = ino;
    return 0;
}

static void reject_row(struct checker *checker, uint64_t ino, const struct journal_key *key)
{
    static const char why[] = "a row does not decode";

    /* One with such a key is the tip's, and goes when that is repaired. */
    if (checker->role == ROLE_SNAPSHOT && !(ino && key_is_of_file(key)))
        return;
    if (checker->role == ROLE_SNAPSHOT && key->bytes[KEY_INODE_PREFIX] == ROW_EXTENT) {
        unreadable_problem(checker, ino, 0, 0, why);
        return;
    }
    problem(checker, CHECK_UNSAFE, ino, why);
    plan_delete(checker, STAGE_ROWS, key);
}

static int visit_row(void *context, const struct journal_row *row)
{
    struct walk *walk = context;
    uint64_t ino = row->key.length >= KEY_TYPE_PREFIX ? key_ino(&row->key) : 0;
    int rc = tick(walk->checker, walk->scan.ino, walk->counter);

    if (!rc && ino && ino != walk->scan.ino)
        rc = next_inode(walk, ino);
    if (rc || is_ignored(walk->checker, &walk->scan))
        return rc;
    if (!ino || add_row(walk->checker, &walk->scan, row))
        reject_row(walk->checker, ino, &row->key);
    return 0;
}

/* ---- The tables beside the inodes ---- */

static int visit_side_row(void *context, const struct journal_row *row)
{
    struct walk *walk = context;
    const struct journal_key *key = &row->key;
    uint64_t ino = key_ino(key);

    if (key->bytes[0] == TABLE_ORPHAN && key->length == KEY_INODE_PREFIX && ino && ino < INO_LIMIT)
        return walk->checker->role == ROLE_LIVE ? add_orphan(walk, ino) : 0;
    if (key->bytes[0] == TABLE_COUNTER && key->length == 1 && row->length == sizeof(uint64_t)) {
        walk->counter = get_le64(row->value);
        return 0;
    }
    problem(walk->checker, CHECK_UNSAFE, 0, "a row does not decode");
    plan_erase(walk->checker, STAGE_ROWS, key);
    return 0;
}

static int read_side_tables(struct walk *walk)
{
    int rc = 0;

    for (uint8_t table = TABLE_COUNTER; table < TABLE_FILE && !rc; table++) {
        struct journal_key from = {.length = 1, .bytes = {table}};

        rc = journal_scan(walk->checker->journal, &from, 1, visit_side_row, walk);
    }
    return rc;
}

static void check_orphans(struct checker *checker, const struct walk *walk)
{
    for (size_t i = 0; i < walk->orphans.count; i++) {
        uint64_t ino = walk->orphans.items[i];
        const struct node *node = ARRAY_FIND(&checker->nodes, ino);
        struct journal_key key;

        if (node && (S_ISREG(node->type) || (node->flags & NODE_DEAD)))
            continue;
        problem(checker, CHECK_SAFE, ino, "is listed as an orphan, and is none");
        key_orphan(&key, ino);
        plan_delete(checker, STAGE_ROWS, &key);
    }
    checker->summary->orphans = walk->orphans.count;
}

static uint64_t last_ino(const struct checker *checker)
{
    return checker->nodes.items[checker->nodes.count - 1].ino;
}

/* A number that a snapshot could see is not given out, even if no inode has it now. */
static void check_counter(struct checker *checker, uint64_t counter)
{
    uint64_t unseen = checker->history.live_keeper.next_ino;

    checker->next_ino = max_u64(counter, unseen);
    if (counter > last_ino(checker) && counter <= INO_LIMIT)
        return;
    checker->next_ino = max_u64(last_ino(checker) + 1, unseen);
    problem(checker, CHECK_SAFE, 0, "the inode counter is %" PRIu64 ", and should be %" PRIu64,
            counter, checker->next_ino);
    plan_counter(checker, STAGE_ROWS, checker->next_ino);
}

int check_inodes(struct checker *checker)
{
    /* The scan starts as the root's, so the root has a node even if it has no rows. */
    struct walk walk = {.checker = checker, .scan.ino = FS_ROOT_INO};
    bool live = checker->role != ROLE_ARRIVAL && !checker->snapshot;
    struct journal_key from;
    int rc = live ? read_side_tables(&walk) : 0;

    key_file(&from, 0, ROW_INODE);
    from.length = KEY_INODE_PREFIX;
    if (!rc)
        rc = scene_scan(&checker->scene, &from, 1, visit_row, &walk);
    if (!rc)
        rc = finish_inode(checker, &walk.scan);
    if (!rc && live) {
        check_orphans(checker, &walk);
        check_counter(checker, walk.counter);
    }
    if (!rc && checker->role == ROLE_ARRIVAL && last_ino(checker) >= checker->next_ino)
        problem(checker, CHECK_UNSAFE, last_ino(checker), "its inode number is not below %" PRIu64,
                checker->next_ino);
    free(walk.orphans.items);
    return rc;
}
