/* The phases "tree" and "links": everything hangs from the root, and knows by how many names. */
#include "fs/check/checker.h"
#include "fs/check/rows.h"

#include <inttypes.h>

static struct node *above(struct checker *checker, const struct node *node)
{
    return ARRAY_FIND(&checker->nodes, node->dir);
}

static void cut_cycle(struct checker *checker, struct node *node)
{
    struct entry_row entry;

    problem(checker, CHECK_UNSAFE, node->ino, "the directory is inside itself");
    if (read_entry_at(&checker->scene, node->dir, node->cookie, &entry) == 0)
        plan_unlink(checker, STAGE_ENTRIES, node->dir, &entry);
    node->dir = 0;
}

/* Follows the parents up to a directory that an earlier climb passed, so each is passed once. */
static void climb(struct checker *checker, struct node *start)
{
    struct node *top = start;

    for (; top && !(top->flags & (NODE_CLIMBING | NODE_CLIMBED)); top = above(checker, top))
        top->flags |= NODE_CLIMBING;

    bool cycle = top && !(top->flags & NODE_CLIMBED);
    for (struct node *node = start; node && !(node->flags & NODE_CLIMBED);
         node = above(checker, node))
        node->flags |= NODE_CLIMBED;
    if (cycle)
        cut_cycle(checker, top);
}

static void check_reachable(struct checker *checker, struct node *node)
{
    struct journal_key key;

    if (node->names || node->ino == FS_ROOT_INO || (node->flags & NODE_DEAD)) {
        if ((node->flags & NODE_DAMAGED) && !(node->flags & (NODE_SET_ASIDE | NODE_DEAD)))
            lost_found_attach(checker, node);
    } else if (node->links == 0) {
        problem(checker, CHECK_SAFE, node->ino, "was deleted, but is not listed as an orphan");
        key_orphan(&key, node->ino);
        plan_put(checker, STAGE_ENTRIES, &key, "", 0);
        node->flags |= NODE_DEAD;
    } else {
        problem(checker, CHECK_UNSAFE, node->ino, "has no name");
        lost_found_attach(checker, node);
    }
}

int check_tree(struct checker *checker)
{
    int rc = 0;

    if (!checker->snapshot)
        checker->summary->inodes = checker->nodes.count;
    for (size_t i = 0; i < checker->nodes.count && !rc; i++) {
        struct node *node = &checker->nodes.items[i];

        check_reachable(checker, node);
        if (S_ISDIR(node->type)) {
            climb(checker, node);

            struct node *parent = above(checker, node);
            if (parent)
                parent->subdirectories++;
        }
        rc = tick(checker, i, checker->nodes.count);
    }
    return rc;
}

static int check_node_links(struct checker *checker, const struct node *node)
{
    bool directory = S_ISDIR(node->type);
    uint32_t links = directory ? 2 + node->subdirectories : node->names;
    uint64_t parent = node->ino == FS_ROOT_INO ? FS_ROOT_INO : node->dir;
    bool wrong_parent = directory && parent != node->parent;
    struct inode_row row;

    if (!parent || (node->flags & NODE_NO_ROW) || (links == node->links && !wrong_parent))
        return 0;
    if (links != node->links)
        problem(checker, CHECK_SAFE, node->ino, "its link count is %u, and should be %u",
                node->links, links);
    if (wrong_parent)
        problem(checker, CHECK_SAFE, node->ino,
                "its parent is inode %" PRIu64 ", and should be %" PRIu64, node->parent, parent);

    int rc = read_inode(&checker->scene, node->ino, &row);
    if (rc)
        return rc;
    row.links = links;
    row.parent = directory ? parent : row.parent;
    plan_inode(checker, STAGE_LINKS, node->ino, &row);
    return 0;
}

int check_links(struct checker *checker)
{
    int rc = 0;

    for (size_t i = 0; i < checker->nodes.count && !rc; i++) {
        rc = tick(checker, i, checker->nodes.count);
        if (!rc)
            rc = check_node_links(checker, &checker->nodes.items[i]);
    }
    return rc;
}
