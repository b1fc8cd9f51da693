/* The phase "entries": each directory entry's two rows agree, and lead to an inode. */
#include "fs/check/checker.h"
#include "fs/check/rows.h"

#include "util/macros.h"

#include <errno.h>

struct listing {
    struct checker *checker;
    const struct node *dir;
    uint64_t next_cookie; /* 0 until one is needed */
};

static int raise_cookie(void *context, const struct journal_row *row)
{
    uint64_t *cookie = context;
    struct entry_row entry;

    if (entry_row_decode(row, &entry) == 0)
        *cookie = max_u64(*cookie, entry.cookie + 1);
    return 0;
}

uint64_t unused_cookie(struct checker *checker, uint64_t dir)
{
    struct inode_row row;
    uint64_t cookie = FIRST_COOKIE;

    if (read_inode(&checker->scene, dir, &row) == 0 && row.next_cookie < INT64_MAX / 2)
        cookie = max_u64(cookie, row.next_cookie);
    for (enum row_type type = ROW_NAME; type <= ROW_ORDER && !checker->failure; type++)
        checker->failure = scan_rows(&checker->scene, dir, type, raise_cookie, &cookie);
    return cookie;
}

static bool same_entry(const struct entry_row *a, const struct entry_row *b)
{
    return a->ino == b->ino && a->cookie == b->cookie && a->type == b->type &&
           strcmp(a->name, b->name) == 0;
}

static void drop(struct checker *checker, uint64_t dir, const struct entry_row *entry,
                 const char *why)
{
    entry_problem(checker, CHECK_UNSAFE, dir, entry->name, why);
    plan_unlink(checker, STAGE_ENTRIES, dir, entry);
}

/*
 * Of a directory's two names, the one in its recorded parent stays. Returns whether `entry` does.
 */
static bool settle_second_name(struct checker *checker, uint64_t dir, const struct entry_row *entry,
                               struct node *node)
{
    static const char why[] = "is a second name for a directory";
    struct entry_row first;

    if (dir != node->parent || node->dir == dir ||
        read_entry_at(&checker->scene, node->dir, node->cookie, &first)) {
        drop(checker, dir, entry, why);
        return false;
    }
    drop(checker, node->dir, &first, why);
    node->names = 0;
    return true;
}

static void count_name(struct checker *checker, uint64_t dir, struct entry_row *entry,
                       struct node *node)
{
    if (entry->type != node->type) {
        entry_problem(checker, CHECK_UNSAFE, dir, entry->name, "its entry has the wrong type");
        entry->type = node->type;
        plan_link(checker, STAGE_ENTRIES, dir, entry);
    }
    if (lost_found_marks(checker, dir, entry))
        node->flags |= NODE_SET_ASIDE;
    else if ((node->flags & NODE_DAMAGED) && checker->role == ROLE_LIVE)
        plan_unlink(checker, STAGE_DETACH, dir, entry);
    if (node->names++ == 0) {
        node->dir = dir;
        node->cookie = entry->cookie;
    }
}

static void follow(struct listing *listing, struct entry_row *entry)
{
    struct checker *checker = listing->checker;
    uint64_t dir = listing->dir->ino;
    struct node *node = ARRAY_FIND(&checker->nodes, entry->ino);

    if (!node)
        drop(checker, dir, entry, "is lost: its inode is gone");
    else if (node->flags & NODE_DEAD)
        drop(checker, dir, entry, "names a file that was deleted");
    else if (listing->dir->flags & NODE_DEAD)
        drop(checker, dir, entry, "is in a directory that was deleted");
    else if (node->ino == FS_ROOT_INO)
        drop(checker, dir, entry, "is a name for the root");
    else if (!S_ISDIR(node->type) || !node->names || settle_second_name(checker, dir, entry, node))
        count_name(checker, dir, entry, node);
}

static int check_order_row(void *context, const struct journal_row *row)
{
    struct listing *listing = context;
    struct checker *checker = listing->checker;
    uint64_t dir = listing->dir->ino;
    struct entry_row entry;
    struct entry_row named;
    struct journal_key key;

    if (entry_row_decode(row, &entry))
        return 0;

    int rc = read_entry_named(&checker->scene, dir, entry.name, &named);
    if (rc == -ENOENT || rc == -EBADMSG) {
        entry_problem(checker, CHECK_SAFE, dir, entry.name, "is listed, but cannot be looked up");
        plan_link(checker, STAGE_ORDER, dir, &entry);
        follow(listing, &entry);
        return 0;
    }
    if (rc || same_entry(&entry, &named))
        return rc;
    plan_delete(checker, STAGE_ORDER, &row->key);
    if (entry.ino == named.ino) {
        entry_problem(checker, CHECK_SAFE, dir, entry.name, "its two rows disagree");
        return 0;
    }
    /* A guess could put one file's bytes under another's name, so neither keeps it. */
    entry_problem(checker, CHECK_UNSAFE, dir, entry.name, "its two rows name different inodes");
    key_named(&key, dir, ROW_NAME, entry.name);
    plan_delete(checker, STAGE_ORDER, &key);
    return 0;
}

static int check_listed(struct listing *listing, struct entry_row entry)
{
    struct checker *checker = listing->checker;
    uint64_t dir = listing->dir->ino;
    struct entry_row listed;
    int rc = read_entry_at(&checker->scene, dir, entry.cookie, &listed);

    if (rc && rc != -ENOENT && rc != -EBADMSG)
        return rc;
    if (!rc && same_entry(&entry, &listed))
        return 0;
    if (!rc) { /* another entry has its cookie */
        if (!listing->next_cookie)
            listing->next_cookie = unused_cookie(checker, dir);
        entry.cookie = listing->next_cookie++;
    }
    entry_problem(checker, CHECK_SAFE, dir, entry.name, "is missing from its directory's listing");
    plan_link(checker, STAGE_NAMES, dir, &entry);
    return 0;
}

static int check_name_row(void *context, const struct journal_row *row)
{
    struct listing *listing = context;
    struct checker *checker = listing->checker;
    struct entry_row entry;
    int rc = tick(checker, (uint64_t)(listing->dir - checker->nodes.items), checker->nodes.count);

    if (rc || entry_row_decode(row, &entry))
        return rc;
    if (listing->dir->flags & NODE_UNEVEN)
        rc = check_listed(listing, entry);
    follow(listing, &entry);
    return rc;
}

int check_entries(struct checker *checker)
{
    int rc = 0;

    lost_found_locate(checker);
    for (size_t i = 0; i < checker->nodes.count && !rc; i++) {
        const struct node *dir = &checker->nodes.items[i];
        struct listing listing = {.checker = checker, .dir = dir};

        if (!S_ISDIR(dir->type))
            continue;
        rc = scan_rows(&checker->scene, dir->ino, ROW_NAME, check_name_row, &listing);
        if (!rc && (dir->flags & NODE_UNEVEN))
            rc = scan_rows(&checker->scene, dir->ino, ROW_ORDER, check_order_row, &listing);
    }
    return rc;
}
