#include "fs/txn.h"

#include "fs/volume.h"
#include "util/bytes.h"

#include <errno.h>

int txn_begin(struct fs *fs, enum journal_claim claim, struct txn *txn)
{
    int rc = volume_writable(fs);

    if (rc)
        return rc;
    pthread_mutex_lock(&fs->txn_lock);
    rc = journal_begin(fs->journal, claim, &txn->journal);
    if (rc) {
        pthread_mutex_unlock(&fs->txn_lock);
        return rc;
    }
    txn->fs = fs;
    txn->count = 0;
    clock_gettime(CLOCK_REALTIME, &txn->now);
    return 0;
}

static struct txn_edit *find_edit(struct txn *txn, uint64_t ino)
{
    for (size_t i = 0; i < txn->count; i++) {
        if (txn->edits[i].inode->ino == ino)
            return &txn->edits[i];
    }
    return NULL;
}

/* Takes over the caller's reference, even if it fails. */
static struct txn_edit *add_edit(struct txn *txn, struct inode *inode)
{
    struct txn_edit *edit;

    if (txn->count == TXN_INODES_MAX) {
        inode_put(inode);
        return NULL;
    }
    edit = &txn->edits[txn->count++];
    *edit = (struct txn_edit){.inode = inode};
    edit->writes = inode_read_current(inode, &edit->row);
    return edit;
}

static struct txn_edit *edit_inode(struct txn *txn, struct inode *inode)
{
    struct txn_edit *edit = find_edit(txn, inode->ino);

    return edit ? edit : add_edit(txn, inode_hold(inode));
}

int txn_edit(struct txn *txn, uint64_t ino, struct inode_row **row)
{
    struct txn_edit *edit = find_edit(txn, ino);

    if (!edit) {
        struct inode *inode;
        int rc = inode_get(txn->fs, ino, &inode);

        if (rc)
            return rc;
        edit = add_edit(txn, inode);
    }
    if (!edit)
        return -E2BIG;
    *row = &edit->row;
    return 0;
}

int txn_edit_extents(struct txn *txn, struct inode *inode, struct extent_map *map)
{
    struct txn_edit *edit = edit_inode(txn, inode);

    if (!edit)
        return -E2BIG;
    *map = (struct extent_map){txn->fs->journal, txn->journal, inode->ino, &edit->row};
    return 0;
}

int txn_remove(struct txn *txn, struct inode *inode)
{
    struct txn_edit *edit = edit_inode(txn, inode);

    if (!edit)
        return -E2BIG;
    edit->removed = true;
    return 0;
}

int txn_create(struct txn *txn, uint64_t *ino, struct inode_row **row)
{
    struct fs *fs = txn->fs;
    struct journal_key key;
    struct txn_edit *edit;
    struct inode *inode;
    uint8_t next[8];
    int rc;

    *ino = fs->next_ino++;
    key_counter(&key);
    put_le64(next, fs->next_ino);
    rc = journal_put(txn->journal, &key, next, sizeof(next));
    if (rc == 0)
        rc = txn->count < TXN_INODES_MAX ? inode_new(fs, *ino, &inode) : -E2BIG;
    if (rc)
        return rc;
    edit = add_edit(txn, inode);
    edit->created = true;
    edit->row.atime = edit->row.mtime = edit->row.ctime = edit->row.btime = txn->now;
    *row = &edit->row;
    return 0;
}

static bool becomes_orphan(const struct txn_edit *edit)
{
    return edit->row.links == 0 && (edit->created || edit->inode->row.links != 0);
}

static bool leaves_orphans(const struct txn_edit *edit)
{
    return edit->row.links != 0 && edit->inode->row.links == 0;
}

static int store(struct txn *txn, const struct txn_edit *edit)
{
    uint8_t value[INODE_ROW_SIZE];
    struct journal_key orphan;
    struct journal_key key;
    int rc;

    key_file(&key, edit->inode->ino, ROW_INODE);
    key_orphan(&orphan, edit->inode->ino);
    if (edit->removed) {
        rc = journal_delete(txn->journal, &key);
        return rc ? rc : journal_delete(txn->journal, &orphan);
    }
    inode_row_encode(&edit->row, value);
    rc = journal_put(txn->journal, &key, value, sizeof(value));
    if (rc == 0 && becomes_orphan(edit))
        rc = journal_put(txn->journal, &orphan, "", 0);
    if (rc == 0 && leaves_orphans(edit))
        rc = orphan_is_known(edit->inode) ? journal_delete(txn->journal, &orphan) : -ENOENT;
    return rc;
}

static void install(const struct txn_edit *edit)
{
    struct inode *inode = edit->inode;

    pthread_mutex_lock(&inode->lock);
    inode->row = edit->row;
    if (inode->writes == edit->writes)
        inode->writes = 0;
    pthread_mutex_unlock(&inode->lock);
}

static int apply(struct txn *txn, int rc)
{
    for (size_t i = 0; rc == 0 && i < txn->count; i++) {
        /* A new inode must be whole in memory before a lookup can find its name. */
        if (txn->edits[i].created)
            install(&txn->edits[i]);
        rc = store(txn, &txn->edits[i]);
    }
    if (rc == 0)
        return journal_end(txn->journal);
    journal_abort(txn->journal);
    return rc;
}

static void finish(const struct txn_edit *edit, bool applied)
{
    struct inode *inode = edit->inode;

    if (applied) {
        bool orphan = becomes_orphan(edit);

        if (leaves_orphans(edit))
            orphan_disown(inode);
        install(edit);
        if (orphan)
            orphan_adopt(inode);
    } else if (edit->created) {
        pthread_mutex_lock(&inode->lock);
        inode->deleted = true;
        pthread_mutex_unlock(&inode->lock);
    }
    inode_put(inode);
}

int txn_end(struct txn *txn, int rc)
{
    rc = apply(txn, rc);
    for (size_t i = 0; i < txn->count; i++)
        finish(&txn->edits[i], rc == 0);
    pthread_mutex_unlock(&txn->fs->txn_lock);
    if (rc == 0)
        flush_soon(txn->fs);
    return rc;
}

int txn_try(struct fs *fs, enum journal_claim claim, txn_work *work, void *context)
{
    struct txn txn;
    int rc = txn_begin(fs, claim, &txn);

    return rc ? rc : txn_end(&txn, work(&txn, context));
}

int txn_run(struct fs *fs, enum journal_claim claim, txn_work *work, void *context)
{
    int rc = txn_try(fs, claim, work, context);

    if (rc != -ENOSPC)
        return rc;
    space_gather(fs);
    return txn_try(fs, claim, work, context);
}
