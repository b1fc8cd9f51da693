#include "fs/check/rows.h"

#include "util/bytes.h"

#include <errno.h>
#include <string.h>

int read_inode(const struct scene *scene, uint64_t ino, struct inode_row *inode)
{
    uint8_t value[INODE_ROW_SIZE];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};

    key_file(&row.key, ino, ROW_INODE);
    int rc = scene_get(scene, NULL, &row);
    return rc ? rc : inode_row_decode(&row, inode);
}

static int read_entry(const struct scene *scene, const struct journal_key *key,
                      struct entry_row *entry)
{
    uint8_t value[ENTRY_ROW_MAX];
    struct journal_row row = {.key = *key, .value = value, .capacity = sizeof(value)};
    int rc = scene_get(scene, NULL, &row);

    return rc ? rc : entry_row_decode(&row, entry);
}

int read_entry_named(const struct scene *scene, uint64_t dir, const char *name,
                     struct entry_row *entry)
{
    struct journal_key key;

    key_named(&key, dir, ROW_NAME, name);
    return read_entry(scene, &key, entry);
}

int read_entry_at(const struct scene *scene, uint64_t dir, uint64_t cookie, struct entry_row *entry)
{
    struct journal_key key;

    key_numbered(&key, dir, ROW_ORDER, cookie);
    return read_entry(scene, &key, entry);
}

int scan_rows(const struct scene *scene, uint64_t ino, enum row_type type, journal_visitor *visit,
              void *context)
{
    struct journal_key from;

    key_file(&from, ino, type);
    return scene_scan(scene, &from, KEY_TYPE_PREFIX, visit, context);
}

static int decode_string(const void *bytes, size_t length, char *string, size_t limit)
{
    if (length == 0 || length > limit || memchr(bytes, '\0', length))
        return -EBADMSG;
    memcpy(string, bytes, length);
    string[length] = '\0';
    return 0;
}

int symlink_decode(const struct journal_row *row, char target[FS_SYMLINK_MAX + 1])
{
    if (row->key.length != KEY_TYPE_PREFIX)
        return -EBADMSG;
    return decode_string(row->value, row->length, target, FS_SYMLINK_MAX);
}

int xattr_name_decode(const struct journal_row *row, char name[FS_NAME_MAX + 1])
{
    if (row->key.length < KEY_TYPE_PREFIX)
        return -EBADMSG;
    return decode_string(row->key.bytes + KEY_TYPE_PREFIX, row->key.length - KEY_TYPE_PREFIX, name,
                         FS_NAME_MAX);
}

bool row_decodes(const struct journal_row *row)
{
    char target[FS_SYMLINK_MAX + 1];

    if (!key_is_of_file(&row->key))
        return false;
    switch (row->key.bytes[KEY_INODE_PREFIX]) {
    case ROW_INODE:
        return inode_row_decode(row, &(struct inode_row){}) == 0;
    case ROW_SYMLINK:
        return symlink_decode(row, target) == 0;
    case ROW_NAME:
    case ROW_ORDER:
        return entry_row_decode(row, &(struct entry_row){}) == 0;
    case ROW_EXTENT:
        return extent_decode(row, &(struct extent){}) == 0;
    default:
        return true;
    }
}

bool row_is_data(const struct journal_row *row, struct extent *extent)
{
    return row->key.length > KEY_INODE_PREFIX && row->key.bytes[KEY_INODE_PREFIX] == ROW_EXTENT &&
           extent_decode(row, extent) == 0 && extent->kind == EXTENT_DATA;
}

uint64_t key_ino(const struct journal_key *key)
{
    return key->length >= KEY_INODE_PREFIX ? get_be64(key->bytes + 1) : 0;
}

void key_advance(struct journal_key *key)
{
    if (key->length < JOURNAL_KEY_MAX) {
        key->bytes[key->length++] = 0;
        return;
    }
    while (key->length > 1 && key->bytes[key->length - 1] == UINT8_MAX)
        key->length--;
    key->bytes[key->length - 1]++;
}

uint64_t extent_data_end(const struct extent *extent)
{
    return (extent->end - 1) * FS_PAGE_SIZE + (extent->tail ? extent->tail : FS_PAGE_SIZE);
}

uint32_t extent_page_mask(const struct extent *extent)
{
    return (uint32_t)((UINT64_C(1) << (extent->end - extent->start)) - 1) << extent->chunk_page;
}

int read_pages(struct journal *journal, uint64_t chunk, uint32_t wanted, void *buffer,
               uint32_t *bad)
{
    void *pages[JOURNAL_CHUNK_PAGES] = {0};
    struct journal_read read = {.chunk = chunk, .pages = pages};

    for (unsigned page = 0; page < JOURNAL_CHUNK_PAGES; page++) {
        if (wanted >> page & 1) {
            pages[page] = (char *)buffer + page * JOURNAL_PAGE_SIZE;
            read.count = page + 1;
        }
    }

    int rc = wanted ? journal_read(journal, &read, 1) : 0;
    *bad = rc && !read.bad ? wanted : wanted & read.bad;
    return rc == -EBADMSG || rc == -EIO || rc == -ENOENT ? 0 : rc;
}

unsigned run_end(uint32_t mask, unsigned first, unsigned limit)
{
    unsigned end = first + 1;

    while (end < limit && (mask >> end & 1) == (mask >> first & 1))
        end++;
    return end;
}
