#include "fs/format/format.h"

#include "util/bytes.h"
#include "util/clock.h"
#include "util/macros.h"

#include <errno.h>

#define MAX_PAGES divide_up(FS_SIZE_MAX, FS_PAGE_SIZE)
#define ENTRY_FIXED_SIZE (ENTRY_ROW_MAX - FS_NAME_MAX)
#define TYPE_SHIFT 12 /* S_IFMT >> 12 fits a byte */

void key_counter(struct journal_key *key)
{
    key->bytes[0] = TABLE_COUNTER;
    key->length = 1;
}

void key_orphan(struct journal_key *key, uint64_t ino)
{
    key->bytes[0] = TABLE_ORPHAN;
    put_be64(key->bytes + 1, ino);
    key->length = KEY_INODE_PREFIX;
}

void key_file(struct journal_key *key, uint64_t ino, enum row_type type)
{
    key->bytes[0] = TABLE_FILE;
    put_be64(key->bytes + 1, ino);
    key->bytes[KEY_INODE_PREFIX] = (uint8_t)type;
    key->length = KEY_TYPE_PREFIX;
}

void key_numbered(struct journal_key *key, uint64_t ino, enum row_type type, uint64_t number)
{
    key_file(key, ino, type);
    put_be64(key->bytes + key->length, number);
    key->length += sizeof(number);
}

void key_named(struct journal_key *key, uint64_t ino, enum row_type type, const char *name)
{
    size_t length = strnlen(name, FS_NAME_MAX);

    key_file(key, ino, type);
    memcpy(key->bytes + key->length, name, length);
    key->length += length;
}

static bool valid_type(uint32_t mode)
{
    return S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode) || S_ISCHR(mode) || S_ISBLK(mode) ||
           S_ISFIFO(mode) || S_ISSOCK(mode);
}

void put_time(uint8_t *to, struct timespec time)
{
    put_le64(to, (uint64_t)time.tv_sec);
    put_le32(to + 8, (uint32_t)time.tv_nsec);
}

bool get_time(const uint8_t *from, struct timespec *time)
{
    time->tv_sec = (time_t)get_le64(from);
    time->tv_nsec = get_le32(from + 8);
    return get_le32(from + 8) < SECOND;
}

/* The generation and the home lie where the type has nothing, which older releases carry along. */
void inode_row_encode(const struct inode_row *inode, uint8_t value[INODE_ROW_SIZE])
{
    bool directory = S_ISDIR(inode->mode);
    uint64_t identity = (uint64_t)inode->home_cookie << 32 | inode->generation;

    put_le32(value + 0, inode->mode);
    put_le32(value + 4, inode->links);
    put_le32(value + 8, inode->uid);
    put_le32(value + 12, inode->gid);
    put_le32(value + 16, inode->flags);
    put_le32(value + 20, inode->xattrs);
    put_le64(value + 24, inode->size);
    put_le64(value + 32, directory ? identity : inode->rdev);
    put_le64(value + 40, inode->pages);
    put_le64(value + 48, inode->extent_end);
    put_le64(value + 56, directory ? inode->parent : identity);
    put_le64(value + 64, directory ? inode->next_cookie : inode->home);
    put_time(value + 72, inode->atime);
    put_time(value + 84, inode->mtime);
    put_time(value + 96, inode->ctime);
    put_time(value + 108, inode->btime);
}

int inode_row_decode(const struct journal_row *row, struct inode_row *inode)
{
    const uint8_t *value = row->value;

    if (row->length != INODE_ROW_SIZE)
        return -EBADMSG;
    inode->mode = get_le32(value + 0);
    inode->links = get_le32(value + 4);
    inode->uid = get_le32(value + 8);
    inode->gid = get_le32(value + 12);
    inode->flags = get_le32(value + 16);
    inode->xattrs = get_le32(value + 20);
    inode->size = get_le64(value + 24);
    inode->generation = get_le32(value + (S_ISDIR(inode->mode) ? 32 : 56));
    inode->rdev = S_ISDIR(inode->mode) ? 0 : get_le64(value + 32);
    inode->pages = get_le64(value + 40);
    inode->extent_end = get_le64(value + 48);
    inode->parent = S_ISDIR(inode->mode) ? get_le64(value + 56) : 0;
    inode->next_cookie = S_ISDIR(inode->mode) ? get_le64(value + 64) : 0;
    inode->home = S_ISDIR(inode->mode) ? inode->parent : get_le64(value + 64);
    inode->home_cookie = get_le32(value + (S_ISDIR(inode->mode) ? 36 : 60));
    if (!get_time(value + 72, &inode->atime) || !get_time(value + 84, &inode->mtime) ||
        !get_time(value + 96, &inode->ctime) || !get_time(value + 108, &inode->btime))
        return -EBADMSG;
    if (!valid_type(inode->mode) || (inode->mode & ~(uint32_t)(S_IFMT | 07777)) ||
        inode->size > FS_SIZE_MAX || inode->extent_end > MAX_PAGES ||
        inode->pages > inode->extent_end)
        return -EBADMSG;
    return 0;
}

size_t entry_row_encode(const struct entry_row *entry, enum row_type type,
                        uint8_t value[ENTRY_ROW_MAX])
{
    size_t name_length = type == ROW_ORDER ? strlen(entry->name) : 0;

    put_le64(value, entry->ino);
    put_le64(value + 8, entry->cookie);
    value[16] = (uint8_t)(entry->type >> TYPE_SHIFT);
    memcpy(value + ENTRY_FIXED_SIZE, entry->name, name_length);
    return ENTRY_FIXED_SIZE + name_length;
}

int name_decode(const uint8_t *bytes, size_t length, char name[FS_NAME_MAX + 1])
{
    if (length == 0 || length > FS_NAME_MAX || memchr(bytes, '/', length) ||
        memchr(bytes, '\0', length))
        return -EBADMSG;
    memcpy(name, bytes, length);
    name[length] = '\0';
    return strcmp(name, ".") == 0 || strcmp(name, "..") == 0 ? -EBADMSG : 0;
}

int entry_row_decode(const struct journal_row *row, struct entry_row *entry)
{
    const uint8_t *value = row->value;
    const uint8_t *suffix = row->key.bytes + KEY_TYPE_PREFIX;

    if (row->key.length < KEY_TYPE_PREFIX || row->length < ENTRY_FIXED_SIZE ||
        row->length > ENTRY_ROW_MAX)
        return -EBADMSG;
    entry->ino = get_le64(value);
    entry->cookie = get_le64(value + 8);
    entry->type = (uint32_t)value[16] << TYPE_SHIFT;
    if (entry->ino == 0 || entry->ino >= INO_LIMIT || entry->cookie < FIRST_COOKIE ||
        entry->cookie > INT64_MAX || (entry->type & ~(uint32_t)S_IFMT) || !valid_type(entry->type))
        return -EBADMSG;
    if (row->key.bytes[KEY_INODE_PREFIX] == ROW_NAME) {
        if (row->length != ENTRY_FIXED_SIZE)
            return -EBADMSG;
        return name_decode(suffix, row->key.length - KEY_TYPE_PREFIX, entry->name);
    }
    if (row->key.length != KEY_TYPE_PREFIX + 8 || get_be64(suffix) != entry->cookie)
        return -EBADMSG;
    return name_decode(value + ENTRY_FIXED_SIZE, row->length - ENTRY_FIXED_SIZE, entry->name);
}

void extent_encode(const struct extent *extent, uint8_t value[EXTENT_ROW_SIZE])
{
    put_le64(value, extent->start);
    put_le64(value + 8, extent->chunk);
    put_le16(value + 16, (uint16_t)extent->tail);
    value[18] = (uint8_t)extent->chunk_page;
    value[19] = (uint8_t)extent->kind;
}

int extent_decode(const struct journal_row *row, struct extent *extent)
{
    const uint8_t *value = row->value;

    if (row->key.length != KEY_TYPE_PREFIX + 8 || row->length != EXTENT_ROW_SIZE ||
        value[19] > EXTENT_HELD)
        return -EBADMSG;
    extent->end = get_be64(row->key.bytes + KEY_TYPE_PREFIX);
    extent->start = get_le64(value);
    extent->chunk = get_le64(value + 8);
    extent->tail = get_le16(value + 16);
    extent->chunk_page = value[18];
    extent->kind = value[19];
    if (extent->start >= extent->end || extent->end > MAX_PAGES)
        return -EBADMSG;
    if (extent->kind != EXTENT_DATA)
        return extent->chunk || extent->tail || extent->chunk_page ? -EBADMSG : 0;
    if (extent->chunk == 0 || extent->tail >= FS_PAGE_SIZE ||
        extent->chunk_page + (extent->end - extent->start) > JOURNAL_CHUNK_PAGES)
        return -EBADMSG;
    return 0;
}
