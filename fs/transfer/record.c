#include "fs/transfer/record.h"

#include "fs/format/flag_table.h"
#include "fs/history/extent.h"
#include "util/bytes.h"
#include "util/clock.h"

/* Far above any that counting reaches, and it leaves a directory as many again. */
#define COOKIE_LIMIT (UINT64_C(1) << 62)
#define YEAR_10000 UINT64_C(253402300800)

/* ---- The layouts. One description serves both directions, so the two cannot disagree. ---- */

struct cursor {
    bool encoding;
    union {
        uint8_t *to;
        const uint8_t *from;
    };
    size_t used;
    size_t length;
    bool bad;
};

static void bytes(struct cursor *cursor, void *field, size_t length)
{
    if (length > cursor->length - cursor->used) {
        cursor->bad = true;
        return;
    }
    if (cursor->encoding)
        memcpy(cursor->to + cursor->used, field, length);
    else
        memcpy(field, cursor->from + cursor->used, length);
    cursor->used += length;
}

static uint64_t number(struct cursor *cursor, uint64_t value, size_t width)
{
    uint8_t little[8];

    put_le64(little, cursor->encoding ? value : 0);
    bytes(cursor, little, width);
    return get_le64(little);
}

#define NUMBER(cursor, field, width) ((field) = (typeof(field))number(cursor, field, width))

static void time_of(struct cursor *cursor, struct timespec *time)
{
    NUMBER(cursor, time->tv_sec, 8);
    NUMBER(cursor, time->tv_nsec, 4);
    cursor->bad |= (uint64_t)time->tv_nsec >= SECOND;
}

/* A record is zeroed before it is decoded, so a name ends by itself. */
static void name_of(struct cursor *cursor, char name[FS_NAME_MAX + 1])
{
    size_t length = number(cursor, strlen(name), 1);

    bytes(cursor, name, length);
    cursor->bad |= strlen(name) != length;
}

static void the_rest(struct cursor *cursor, struct record *record)
{
    if (!cursor->encoding) {
        record->data = cursor->from + cursor->used;
        record->length = cursor->length - cursor->used;
    } else if (record->length) {
        memcpy(cursor->to + cursor->used, record->data, record->length);
    }
    cursor->used += record->length;
}

static void begin_fields(struct cursor *cursor, struct record_begin *begin)
{
    NUMBER(cursor, begin->version, 4);
    bytes(cursor, begin->snapshot.id, SNAPSHOT_ID_SIZE);
    bytes(cursor, begin->base_id, SNAPSHOT_ID_SIZE);
    NUMBER(cursor, begin->snapshot.next_ino, 8);
    time_of(cursor, &begin->snapshot.time);
    name_of(cursor, begin->snapshot.name);
    name_of(cursor, begin->base);
}

static void inode_fields(struct cursor *cursor, struct inode_row *inode)
{
    NUMBER(cursor, inode->mode, 4);
    NUMBER(cursor, inode->links, 4);
    NUMBER(cursor, inode->uid, 4);
    NUMBER(cursor, inode->gid, 4);
    NUMBER(cursor, inode->flags, 4);
    NUMBER(cursor, inode->xattrs, 4);
    NUMBER(cursor, inode->generation, 4);
    NUMBER(cursor, inode->size, 8);
    NUMBER(cursor, inode->rdev, 8);
    NUMBER(cursor, inode->next_cookie, 8);
    NUMBER(cursor, inode->home, 8);
    NUMBER(cursor, inode->home_cookie, 4);
    time_of(cursor, &inode->atime);
    time_of(cursor, &inode->mtime);
    time_of(cursor, &inode->ctime);
    time_of(cursor, &inode->btime);
}

static void range_fields(struct cursor *cursor, struct record *record)
{
    struct record_range *range = &record->range;

    NUMBER(cursor, range->start, 8);
    NUMBER(cursor, range->count, 8);
    if (record->type == RECORD_WRITE) {
        NUMBER(cursor, range->storage, 1);
        the_rest(cursor, record);
    } else if (record->type == RECORD_SHARE) {
        uint64_t in_base = number(cursor, range->source.in_base, 1);

        range->source.in_base = in_base;
        cursor->bad |= in_base > 1;
        NUMBER(cursor, range->source.ino, 8);
        NUMBER(cursor, range->source.page, 8);
        NUMBER(cursor, range->tail, 2);
    }
}

static void fields(struct cursor *cursor, struct record *record)
{
    switch (record->type) {
    case RECORD_BEGIN:
        begin_fields(cursor, &record->begin);
        break;
    case RECORD_END:
        break;
    case RECORD_REMOVE:
        NUMBER(cursor, record->ino, 8);
        break;
    case RECORD_INODE:
        NUMBER(cursor, record->ino, 8);
        inode_fields(cursor, &record->inode);
        break;
    case RECORD_SYMLINK:
        the_rest(cursor, record);
        break;
    case RECORD_XATTR:
        name_of(cursor, record->xattr);
        the_rest(cursor, record);
        break;
    case RECORD_REMOVE_XATTR:
        name_of(cursor, record->xattr);
        break;
    case RECORD_ENTRY:
        NUMBER(cursor, record->entry.ino, 8);
        NUMBER(cursor, record->entry.cookie, 8);
        NUMBER(cursor, record->entry.type, 4);
        [[fallthrough]];
    case RECORD_REMOVE_ENTRY:
        name_of(cursor, record->entry.name);
        break;
    case RECORD_WRITE:
    case RECORD_SHARE:
    case RECORD_HOLE:
    case RECORD_HOLD:
        range_fields(cursor, record);
        break;
    }
}

size_t record_encode(const struct record *record, uint8_t body[RECORD_BODY_MAX])
{
    struct cursor cursor = {.encoding = true, .length = RECORD_BODY_MAX};
    struct record copy = *record;

    cursor.to = body;
    if (copy.type == RECORD_INODE && S_ISDIR(copy.inode.mode))
        copy.inode.home = copy.inode.parent;
    fields(&cursor, &copy);
    return cursor.used;
}

/* ---- What the fields may hold ---- */

static bool is_ino(uint64_t ino)
{
    return ino >= FS_ROOT_INO && ino < INO_LIMIT;
}

static bool is_name(const char *name)
{
    return *name && !strchr(name, '/') && strcmp(name, ".") != 0 && strcmp(name, "..") != 0;
}

static bool is_type(uint32_t type)
{
    return type == S_IFREG || type == S_IFDIR || type == S_IFLNK || type == S_IFCHR ||
           type == S_IFBLK || type == S_IFIFO || type == S_IFSOCK;
}

static bool is_range(uint64_t start, uint64_t count)
{
    return count > 0 && start < EXTENT_PAGES_MAX && count <= EXTENT_PAGES_MAX - start;
}

static bool is_inode(const struct inode_row *inode)
{
    return is_type(inode->mode & ~(uint32_t)ALLPERMS) && inode->links > 0 &&
           inode->links <= FS_LINK_MAX && !(inode->flags & ~flags_of_type(inode->mode)) &&
           inode->size <= FS_SIZE_MAX && inode->rdev <= UINT32_MAX &&
           inode->next_cookie < COOKIE_LIMIT && inode->home < INO_LIMIT;
}

static bool is_entry(const struct entry_row *entry)
{
    return is_ino(entry->ino) && entry->cookie >= FIRST_COOKIE && entry->cookie < COOKIE_LIMIT &&
           is_type(entry->type) && is_name(entry->name);
}

static bool is_write(const struct record_range *range, size_t length)
{
    if (range->storage == STORAGE_TINY)
        return range->count == 1 && length > 0 && length <= JOURNAL_TINY_MAX;
    return range->storage <= STORAGE_COMPRESSED && range->count <= JOURNAL_CHUNK_PAGES &&
           length <= range->count * FS_PAGE_SIZE;
}

static bool is_sound(const struct record *record)
{
    const struct record_range *range = &record->range;

    switch (record->type) {
    case RECORD_BEGIN:
        return is_name(record->begin.snapshot.name) &&
               (uint64_t)record->begin.snapshot.time.tv_sec < YEAR_10000;
    case RECORD_END:
        return true;
    case RECORD_REMOVE:
        return is_ino(record->ino);
    case RECORD_INODE:
        return is_ino(record->ino) && is_inode(&record->inode);
    case RECORD_SYMLINK:
        return record->length > 0 && record->length <= FS_SYMLINK_MAX &&
               !memchr(record->data, '\0', record->length);
    case RECORD_XATTR:
    case RECORD_REMOVE_XATTR:
        return record->xattr[0] && record->length <= JOURNAL_VALUE_MAX;
    case RECORD_ENTRY:
        return is_entry(&record->entry);
    case RECORD_REMOVE_ENTRY:
        return is_name(record->entry.name);
    case RECORD_WRITE:
        return is_range(range->start, range->count) && is_write(range, record->length);
    case RECORD_SHARE:
        return is_range(range->start, range->count) && is_ino(range->source.ino) &&
               is_range(range->source.page, range->count) && range->tail < FS_PAGE_SIZE;
    case RECORD_HOLE:
    case RECORD_HOLD:
        return is_range(range->start, range->count);
    }
    return false;
}

int record_decode(unsigned type, const uint8_t *body, size_t length, struct record *record)
{
    struct cursor cursor = {.from = body, .length = length};

    memset(record, 0, sizeof(*record));
    if (type < RECORD_BEGIN || type > RECORD_HOLD)
        return -EBADMSG;
    record->type = type;
    fields(&cursor, record);
    if (type == RECORD_BEGIN && record->begin.version != STREAM_VERSION)
        return -EPROTONOSUPPORT;
    if (type == RECORD_INODE && S_ISDIR(record->inode.mode))
        record->inode.parent = record->inode.home;
    return cursor.bad || cursor.used != length || !is_sound(record) ? -EBADMSG : 0;
}
