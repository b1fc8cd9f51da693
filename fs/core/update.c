#include "fs/core/update.h"

#include "fs/core/state.h"
#include "util/bytes.h"

#include <errno.h>

int update_begin(struct fs *fs, enum journal_claim claim, struct update *update)
{
    int rc = volume_writable(fs);

    if (rc)
        return rc;
    history_take_turn(&fs->history);
    rc = journal_begin(fs->journal, claim, &update->journal);
    if (rc) {
        pthread_mutex_unlock(&fs->history.turn);
        return rc;
    }
    update->fs = fs;
    update->count = 0;
    update->promised = false;
    clock_gettime(CLOCK_REALTIME, &update->now);
    return 0;
}

static struct update_edit *find_edit(struct update *update, uint64_t ino)
{
    for (size_t i = 0; i < update->count; i++) {
        if (update->edits[i].inode->ino == ino)
            return &update->edits[i];
    }
    return NULL;
}

/* Takes over the caller's reference, even if it fails. */
static struct update_edit *add_edit(struct update *update, struct inode *inode)
{
    struct update_edit *edit;

    if (update->count == UPDATE_INODES_MAX) {
        inode_put(inode);
        return NULL;
    }
    edit = &update->edits[update->count++];
    *edit = (struct update_edit){.inode = inode};
    edit->writes = inode_read_current(inode, &edit->row);
    return edit;
}

static struct update_edit *edit_inode(struct update *update, struct inode *inode)
{
    struct update_edit *edit = find_edit(update, inode->ino);

    return edit ? edit : add_edit(update, inode_ref(inode));
}

int update_edit(struct update *update, uint64_t ino, struct inode_row **row)
{
    struct update_edit *edit = find_edit(update, ino);

    if (!edit) {
        struct inode *inode;
        int rc = ino_is_live(ino) ? inode_get(update->fs, ino, &inode) : -EROFS;

        if (rc)
            return rc;
        edit = add_edit(update, inode);
    }
    if (!edit)
        return -E2BIG;
    *row = &edit->row;
    return 0;
}

int update_edit_extents(struct update *update, struct inode *inode, struct extent_map *map)
{
    if (!ino_is_live(inode->ino))
        return -EROFS;

    struct update_edit *edit = edit_inode(update, inode);

    if (!edit)
        return -E2BIG;
    *map = (struct extent_map){&inode->scene, update->journal, inode->ino, &edit->row};
    return 0;
}

int update_put(struct update *update, const struct journal_key *key, const void *value,
               size_t length)
{
    return scene_put(&update->fs->live, update->journal, key, value, length);
}

int update_delete(struct update *update, const struct journal_key *key)
{
    return scene_delete(&update->fs->live, update->journal, key);
}

int update_remove(struct update *update, struct inode *inode)
{
    struct update_edit *edit = edit_inode(update, inode);

    if (!edit)
        return -E2BIG;
    edit->removed = true;
    return 0;
}

int update_create(struct update *update, uint64_t *ino, struct inode_row **row)
{
    struct fs *fs = update->fs;
    struct journal_key key;
    struct update_edit *edit;
    struct inode *inode;
    uint8_t next[8];
    int rc;

    if (fs->next_ino >= INO_LIMIT)
        return -ENOSPC;
    *ino = fs->next_ino++;
    key_counter(&key);
    put_le64(next, fs->next_ino);
    rc = journal_put(update->journal, &key, next, sizeof(next));
    if (rc == 0)
        rc = update->count < UPDATE_INODES_MAX ? inode_new(fs, *ino, &inode) : -E2BIG;
    if (rc)
        return rc;
    edit = add_edit(update, inode);
    edit->created = true;
    edit->row.atime = edit->row.mtime = edit->row.ctime = edit->row.btime = update->now;
    *row = &edit->row;
    return 0;
}

static bool becomes_orphan(const struct update_edit *edit)
{
    return edit->row.links == 0 && (edit->created || edit->inode->row.links != 0);
}

static bool leaves_orphans(const struct update_edit *edit)
{
    return edit->row.links != 0 && edit->inode->row.links == 0;
}

static int store(struct update *update, const struct update_edit *edit)
{
    uint8_t value[INODE_ROW_SIZE];
    struct journal_key orphan;
    struct journal_key key;
    int rc;

    key_file(&key, edit->inode->ino, ROW_INODE);
    key_orphan(&orphan, edit->inode->ino);
    if (edit->removed) {
        rc = scene_delete(&edit->inode->scene, update->journal, &key);
        return rc ? rc : journal_delete(update->journal, &orphan);
    }
    inode_row_encode(&edit->row, value);
    rc = scene_put(&edit->inode->scene, update->journal, &key, value, sizeof(value));
    if (rc == 0 && becomes_orphan(edit))
        rc = journal_put(update->journal, &orphan, "", 0);
    if (rc == 0 && leaves_orphans(edit))
        rc = orphan_is_known(edit->inode) ? journal_delete(update->journal, &orphan) : -ENOENT;
    return rc;
}

static void install(const struct update_edit *edit)
{
    struct inode *inode = edit->inode;

    pthread_mutex_lock(&inode->lock);
    inode->row = edit->row;
    if (inode->writes == edit->writes)
        inode->writes = 0;
    pthread_mutex_unlock(&inode->lock);
}

static int apply(struct update *update, int rc)
{
    for (size_t i = 0; rc == 0 && i < update->count; i++) {
        /* A new inode must be whole in memory before a lookup can find its name. */
        if (update->edits[i].created)
            install(&update->edits[i]);
        rc = store(update, &update->edits[i]);
    }

    /* What a snapshot saves takes room, even in a delete. */
    if (update->fs->history.touched && !update->promised)
        journal_tighten(update->journal);
    return history_end(&update->fs->history, update->journal, rc);
}

static void finish(const struct update_edit *edit, bool applied)
{
    struct inode *inode = edit->inode;

    if (applied) {
        bool orphan = becomes_orphan(edit);

        if (leaves_orphans(edit))
            orphan_revive(inode);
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

int update_end(struct update *update, int rc)
{
    rc = apply(update, rc);
    for (size_t i = 0; i < update->count; i++)
        finish(&update->edits[i], rc == 0);
    pthread_mutex_unlock(&update->fs->history.turn);
    if (rc == 0)
        flush_soon(update->fs);
    return rc;
}

int update_try(struct fs *fs, enum journal_claim claim, update_work *work, void *context)
{
    struct update update;
    int rc;

    do {
        rc = update_begin(fs, claim, &update);
        if (rc == 0)
            rc = update_end(&update, work(&update, context));
    } while (rc == JOURNAL_AGAIN);
    return rc;
}

int update_run(struct fs *fs, enum journal_claim claim, update_work *work, void *context)
{
    int rc = update_try(fs, claim, work, context);

    if (rc != -ENOSPC)
        return rc;
    space_gather(fs);
    return update_try(fs, claim, work, context);
}
