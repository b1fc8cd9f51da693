/* The records that make and remove inodes, attributes and entries. */
#include "fs/core/update.h"
#include "fs/format/flag_table.h"
#include "fs/transfer/applier.h"
#include "fs/transfer/linked.h"

#define REMOVE_STEP_ROWS 128

struct change {
    struct applier *applier;
    const struct scene *tip;
    const struct record *record;
    bool more; /* a removal has rows left */
};

static int run(struct applier *applier, update_work *work, const struct record *record)
{
    struct change change = {applier, &applier->arrival->tip, record, false};
    int rc;

    do
        rc = update_run(applier->arrival->fs, JOURNAL_NEW, work, &change);
    while (rc == 0 && change.more);
    return rc;
}

/* ---- Inodes ---- */

static int put_inode(struct update *update, void *context)
{
    const struct change *change = context;
    uint64_t ino = change->record->ino;
    struct inode_row new = change->record->inode;
    struct inode_row old;
    int rc = linked_inode(change->tip, update->journal, ino, &old);

    if (rc && rc != -ENOENT)
        return rc;
    if (rc == 0 && (old.mode & S_IFMT) != (new.mode & S_IFMT))
        return applier_object(change->applier, "changes the type of an inode");
    if (rc == 0) {
        new.pages = old.pages;
        new.extent_end = old.extent_end;
    }
    return linked_store(change->tip, update->journal, ino, &new);
}

/* The extents have gone by now, so no row that is left has references. */
static int remove_rows(struct update *update, void *context)
{
    struct change *change = context;
    struct journal_row row = {.value = &(char){0}};
    int rc = 0;

    key_file(&row.key, change->record->ino, ROW_INODE);
    for (unsigned count = 0; rc == 0 && count < REMOVE_STEP_ROWS; count++) {
        rc = scene_seek(change->tip, update->journal, KEY_INODE_PREFIX, &row);
        if (rc == 0)
            rc = scene_delete(change->tip, update->journal, &row.key);
    }
    change->more = rc == 0;
    return rc == -ENOENT ? 0 : rc;
}

static int remove_inode(struct applier *applier, const struct record *record)
{
    struct inode_row row;
    int rc = linked_inode(&applier->arrival->tip, NULL, record->ino, &row);

    if (rc)
        return rc == -ENOENT ? applier_object(applier, "removes an inode that is not there") : rc;
    if (row.extent_end)
        rc = apply_pages(applier,
                         &(struct record){.type = RECORD_HOLE, .range.count = row.extent_end});
    return rc ? rc : run(applier, remove_rows, record);
}

static int next_inode(struct applier *applier, const struct record *record)
{
    bool removes = record->type == RECORD_REMOVE;
    bool replaces = !removes && !applier->type && record->ino == applier->ino;
    int rc = 0;

    if (record->ino <= applier->ino && !replaces)
        return applier_object(applier, "is out of order");
    if (record->ino >= applier->arrival->snapshot.next_ino)
        return applier_object(applier, "is of an inode past the snapshot's last");
    applier->ino = record->ino;
    applier->type = removes ? 0 : record->inode.mode & S_IFMT;
    if (removes)
        return remove_inode(applier, record);
    if (record->inode.flags & FLAGS_OF_FEATURE)
        rc = journal_use_feature(fs_journal(applier->arrival->fs), JOURNAL_FEATURE_INODE_FLAGS);
    return rc ? rc : run(applier, put_inode, record);
}

/* ---- Targets and attributes ---- */

static int put_value(struct update *update, void *context)
{
    const struct change *change = context;
    const struct record *record = change->record;
    struct journal_key key;

    if (record->type == RECORD_SYMLINK)
        key_file(&key, change->applier->ino, ROW_SYMLINK);
    else
        key_named(&key, change->applier->ino, ROW_XATTR, record->xattr);
    return scene_put(change->tip, update->journal, &key, record->data, record->length);
}

static int remove_xattr(struct update *update, void *context)
{
    const struct change *change = context;
    struct journal_row row = {.value = &(char){0}};

    key_named(&row.key, change->applier->ino, ROW_XATTR, change->record->xattr);

    int rc = scene_get(change->tip, update->journal, &row);

    if (rc == -ENOENT)
        return applier_object(change->applier, "removes an attribute that is not there");
    return rc ? rc : scene_delete(change->tip, update->journal, &row.key);
}

/* ---- Entries ---- */

static void key_entry(struct journal_key *key, const struct change *change, enum row_type type,
                      const struct entry_row *entry)
{
    if (type == ROW_NAME)
        key_named(key, change->applier->ino, type, entry->name);
    else
        key_numbered(key, change->applier->ino, type, entry->cookie);
}

/* Deletes the row of this type that `entry` would have, and gives what it held. */
static int take_row(struct journal_update *update, const struct change *change, enum row_type type,
                    const struct entry_row *entry, struct entry_row *held)
{
    uint8_t value[ENTRY_ROW_MAX];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};

    key_entry(&row.key, change, type, entry);

    int rc = scene_get(change->tip, update, &row);

    if (rc == 0)
        rc = entry_row_decode(&row, held);
    if (rc || strcmp(held->name, entry->name) != 0) /* an earlier record has taken its cookie */
        return rc;
    return scene_delete(change->tip, update, &row.key);
}

/* -ENOENT if the directory lacks the name. */
static int drop_entry(struct journal_update *update, const struct change *change)
{
    struct entry_row named;
    struct entry_row listed;
    int rc = take_row(update, change, ROW_NAME, &change->record->entry, &named);

    if (rc)
        return rc;
    rc = take_row(update, change, ROW_ORDER, &named, &listed);
    return rc == -ENOENT ? 0 : rc;
}

static int remove_entry(struct update *update, void *context)
{
    const struct change *change = context;
    int rc = drop_entry(update->journal, change);

    return rc == -ENOENT ? applier_object(change->applier, "removes a name that is not there") : rc;
}

static int put_entry(struct update *update, void *context)
{
    const struct change *change = context;
    const struct entry_row *entry = &change->record->entry;
    int rc = drop_entry(update->journal, change);

    if (rc == -ENOENT)
        rc = 0;
    for (enum row_type type = ROW_NAME; rc == 0 && type <= ROW_ORDER; type++) {
        uint8_t value[ENTRY_ROW_MAX];
        struct journal_key key;

        key_entry(&key, change, type, entry);
        rc = scene_put(change->tip, update->journal, &key, value,
                       entry_row_encode(entry, type, value));
    }
    return rc;
}

/* ---- Records ---- */

static bool suits(enum record_type record, uint32_t type)
{
    switch (record) {
    case RECORD_SYMLINK:
        return type == S_IFLNK;
    case RECORD_XATTR:
    case RECORD_REMOVE_XATTR:
        return type != 0;
    case RECORD_ENTRY:
    case RECORD_REMOVE_ENTRY:
        return type == S_IFDIR;
    default:
        return type == S_IFREG;
    }
}

int apply_record(struct applier *applier, const struct record *record)
{
    if (record->type == RECORD_INODE || record->type == RECORD_REMOVE)
        return next_inode(applier, record);
    if (!suits(record->type, applier->type))
        return applier_object(applier, "does not suit the inode before it");
    switch (record->type) {
    case RECORD_XATTR:
    case RECORD_SYMLINK:
        return run(applier, put_value, record);
    case RECORD_REMOVE_XATTR:
        return run(applier, remove_xattr, record);
    case RECORD_ENTRY:
        return run(applier, put_entry, record);
    case RECORD_REMOVE_ENTRY:
        return run(applier, remove_entry, record);
    default:
        return apply_pages(applier, record);
    }
}
