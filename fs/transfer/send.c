/* Turns the rows in which two snapshots differ into records, one inode after another. */
#include "fs/check/rows.h"
#include "fs/snapshot/snapshot.h"
#include "fs/transfer/linked.h"
#include "fs/transfer/send_pages.h"

#include <inttypes.h>

struct sender {
    struct page_sender pages;
    struct stream_out out;
    struct scene base; /* its `history` is NULL if there is none */
    struct scene scene;

    /* The inode that is being sent, or 0. */
    uint64_t ino;
    bool finished;        /* its further differences are of no interest */
    struct inode_row old; /* as the receiver has it; zeros if it does not */
    struct inode_row new;
    uint64_t covered; /* the end of its last extent so far */
};

/* ---- Rows. `row` is the new one or, if it is `gone`, the old. ---- */

static int send_xattr(struct sender *sender, const struct journal_row *row, bool gone)
{
    struct record record = {
        .type = gone ? RECORD_REMOVE_XATTR : RECORD_XATTR,
        .data = row->value,
        .length = row->length,
    };
    int rc = xattr_name_decode(row, record.xattr);

    return rc ? rc : stream_put(&sender->out, &record);
}

static int send_entry(struct sender *sender, const struct journal_row *row, bool gone)
{
    struct record record = {.type = gone ? RECORD_REMOVE_ENTRY : RECORD_ENTRY};
    int rc = entry_row_decode(row, &record.entry);

    return rc ? rc : stream_put(&sender->out, &record);
}

static int send_symlink(struct sender *sender, const struct journal_row *row)
{
    struct record record = {.type = RECORD_SYMLINK, .data = row->value, .length = row->length};
    char target[FS_SYMLINK_MAX + 1];
    int rc = symlink_decode(row, target);

    return rc ? rc : stream_put(&sender->out, &record);
}

static int send_extent(struct sender *sender, const struct extent *extent)
{
    struct extent_map had = {&sender->base, NULL, sender->ino, &sender->old};

    return send_pages(&sender->pages, &had, extent);
}

/* A lost row must not arrive as a hole. Past the old extents every row is new, so a gap shows. */
static bool leaves_gap(const struct sender *sender, uint64_t page)
{
    return page > max_u64(sender->covered, sender->old.extent_end);
}

static int send_extent_row(struct sender *sender, const struct journal_row *row)
{
    struct extent extent;
    int rc = extent_decode(row, &extent);

    if (rc || leaves_gap(sender, extent.start) || extent.end > sender->new.extent_end)
        return -EBADMSG;
    sender->covered = extent.end;
    return send_extent(sender, &extent);
}

static int send_row(struct sender *sender, const struct journal_row *row, bool gone)
{
    switch (row->key.bytes[KEY_INODE_PREFIX]) {
    case ROW_SYMLINK:
        return gone ? -EBADMSG : send_symlink(sender, row);
    case ROW_XATTR:
        return send_xattr(sender, row, gone);
    case ROW_NAME:
        return send_entry(sender, row, gone);
    case ROW_EXTENT: /* the pages of one that is gone are in a new one, or past the last */
        return gone ? 0 : send_extent_row(sender, row);
    default: /* the INODE row has been sent, and ORDER rows follow from NAME rows */
        return 0;
    }
}

/* ---- Inodes ---- */

static int finish_inode(struct sender *sender)
{
    struct extent dropped = {.start = sender->new.extent_end, .end = sender->old.extent_end};

    if (sender->finished)
        return 0;
    sender->finished = true;
    if (leaves_gap(sender, sender->new.extent_end))
        return -EBADMSG;
    if (dropped.start >= dropped.end)
        return 0;
    return stream_put(&sender->out, &(struct record){.type = RECORD_HOLE,
                                                     .range = {.start = dropped.start,
                                                               .count = extent_pages(&dropped)}});
}

static int send_present_row(void *context, const struct journal_row *row)
{
    return send_row(context, row, false);
}

/* The base may have rows of an inode that the receiver lacks, so differences would not do. */
static int send_all_rows(struct sender *sender)
{
    struct journal_key from;

    key_file(&from, sender->ino, ROW_SYMLINK);

    int rc = scene_scan(&sender->scene, &from, KEY_INODE_PREFIX, send_present_row, sender);

    return rc ? rc : finish_inode(sender);
}

static int inode_or_zeros(const struct scene *scene, uint64_t ino, struct inode_row *inode)
{
    int rc = scene->history ? linked_inode(scene, NULL, ino, inode) : -ENOENT;

    if (rc)
        *inode = (struct inode_row){0};
    return rc == -ENOENT ? 0 : rc;
}

/* `is_new`: the base has no row of it at all. */
static int begin_inode(struct sender *sender, uint64_t ino, bool is_new)
{
    struct inode_row *old = &sender->old;
    struct inode_row *new = &sender->new;

    sender->ino = ino;
    sender->covered = 0;

    int rc = inode_or_zeros(&sender->base, ino, old);

    if (rc == 0)
        rc = inode_or_zeros(&sender->scene, ino, new);
    if (rc == 0 && old->links && (old->mode & S_IFMT) != (new->mode & S_IFMT)) {
        rc = stream_put(&sender->out, &(struct record){.type = RECORD_REMOVE, .ino = ino});
        *old = (struct inode_row){0};
    }
    sender->finished = new->links == 0;
    if (rc || sender->finished)
        return rc;
    rc =
        stream_put(&sender->out, &(struct record){.type = RECORD_INODE, .ino = ino, .inode = *new});
    return rc || old->links || is_new ? rc : send_all_rows(sender);
}

static int send_difference(void *context, const struct journal_key *key,
                           const struct journal_row *old, const struct journal_row *new)
{
    struct sender *sender = context;
    uint64_t ino = key_own_ino(key);
    int rc = 0;

    if (ino != sender->ino) {
        rc = finish_inode(sender);
        if (rc == 0)
            rc = begin_inode(sender, ino, !old && key->bytes[KEY_INODE_PREFIX] == ROW_INODE);
    }
    return rc || sender->finished ? rc : send_row(sender, new ?: old, !new);
}

/* ---- Streams ---- */

static int send_tree(struct sender *sender, const struct record *begin)
{
    int rc = stream_put(&sender->out, begin);

    if (rc == 0)
        rc = scene_compare(sender->pages.sources.base, &sender->scene, send_difference, sender);
    return rc ? rc : finish_inode(sender);
}

/* A delete frees pages under the reader, so it comes first as the cause of any other error. */
static int explain(const struct sender *sender, const struct record_begin *begin, int rc,
                   struct error *error)
{
    bool gone = scene_is_deleted(&sender->scene);

    if (sender->out.failed)
        return rc;
    if (gone || (sender->base.history && scene_is_deleted(&sender->base)))
        return error_set(error, -ESTALE, "the snapshot '%s' was deleted during the send",
                         gone ? begin->snapshot.name : begin->base);
    if (rc == 0)
        return 0;
    if (rc == -EBADMSG)
        error_set(error, rc, "it is damaged; 'pagerfs scrub' names the file");
    else
        error_set(error, rc, "%s", strerror(-rc));
    if (sender->pages.unreadable)
        error_wrap(error, rc, "offset %" PRIu64, (sender->pages.unreadable - 1) * FS_PAGE_SIZE);
    return error_wrap(error, rc, "cannot read inode %" PRIu64 " of the snapshot '%s'", sender->ino,
                      begin->snapshot.name);
}

static int find_base(struct fs *fs, const char *from, struct record_begin *begin,
                     struct scene *scene, struct error *error)
{
    const struct snapshot *snapshot = &begin->snapshot;
    struct snapshot base;
    int rc = snapshot_find(fs, from, &base, error);

    if (rc)
        return rc;
    if (base.line != snapshot->line)
        return error_set(error, -EINVAL, "the snapshot '%s' does not descend from '%s'",
                         snapshot->name, base.name);
    if (base.serial >= snapshot->serial)
        return error_set(error, -EINVAL, "the snapshot '%s' is not older than '%s'", base.name,
                         snapshot->name);
    memcpy(begin->base_id, base.id, sizeof(base.id));
    memcpy(begin->base, base.name, sizeof(base.name));
    *scene = scene_of_snapshot(fs_history(fs), &base);
    return 0;
}

int transfer_send(struct fs *fs, const char *name, const char *from, transfer_writer *write,
                  void *context, struct error *error)
{
    struct record first = {.type = RECORD_BEGIN, .begin.version = STREAM_VERSION};
    struct scene base = {0};
    int rc = snapshot_find(fs, name, &first.begin.snapshot, error);

    if (rc == 0 && from)
        rc = find_base(fs, from, &first.begin, &base, error);
    if (rc)
        return rc;

    struct sender *sender = aligned_alloc(alignof(struct sender), sizeof(*sender));

    if (!sender)
        return error_errno(error, -ENOMEM, "cannot send");
    memset(sender, 0, sizeof(*sender));
    sender->out.write = write;
    sender->out.context = context;
    sender->out.error = error;
    sender->base = base;
    sender->scene = scene_of_snapshot(fs_history(fs), &first.begin.snapshot);
    sender->pages.out = &sender->out;
    sender->pages.sources =
        (struct sources){.base = from ? &sender->base : NULL, .scene = &sender->scene};

    rc = explain(sender, &first.begin, send_tree(sender, &first), error);
    if (rc == 0)
        rc = stream_put(&sender->out, &(struct record){.type = RECORD_END});
    sources_free(&sender->pages.sources);
    free(sender);
    return rc;
}
