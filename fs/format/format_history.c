#include "fs/format/format_history.h"

#include "util/bytes.h"

#include <errno.h>

#define SNAPSHOT_FIXED_SIZE (SNAPSHOT_ROW_MAX - FS_NAME_MAX)
#define PAST_SUFFIX 10 /* the zero, the serial, and whether the row existed */

enum snapshot_flag {
    SNAPSHOT_DELETED = 1 << 0,
    SNAPSHOT_RECEIVED = 1 << 1,
};

uint32_t key_top(const struct journal_key *key)
{
    return key->length < KEY_INODE_PREFIX ? 0 : (uint32_t)(get_be64(key->bytes + 1) >> INO_BITS);
}

void key_set_top(struct journal_key *key, uint32_t top)
{
    while (key->length < KEY_INODE_PREFIX)
        key->bytes[key->length++] = 0;
    put_be64(key->bytes + 1, (uint64_t)top << INO_BITS | key_own_ino(key));
}

uint64_t key_own_ino(const struct journal_key *key)
{
    return ino_own(get_be64(key->bytes + 1));
}

bool key_is_of_file(const struct journal_key *key)
{
    if (key->length < KEY_TYPE_PREFIX || key->bytes[0] != TABLE_FILE)
        return false;

    size_t rest = key->length - KEY_TYPE_PREFIX;

    switch (key->bytes[KEY_INODE_PREFIX]) {
    case ROW_INODE:
    case ROW_SYMLINK:
        return rest == 0;
    case ROW_ORDER:
    case ROW_EXTENT:
        return rest == sizeof(uint64_t);
    case ROW_XATTR:
    case ROW_NAME:
        return rest > 0 && rest <= FS_NAME_MAX && !memchr(key->bytes + KEY_TYPE_PREFIX, 0, rest);
    default:
        return false;
    }
}

static bool is_serial(uint64_t serial)
{
    return serial > 0 && serial < SERIAL_LIMIT;
}

/* ---- The catalogue ---- */

void key_lineage(struct journal_key *key)
{
    key->bytes[0] = TABLE_SNAPSHOT;
    key->length = 1;
}

void lineage_encode(const struct lineage *lineage, uint8_t value[LINEAGE_ROW_SIZE])
{
    put_le64(value, lineage->next_serial);
    put_le64(value + 8, lineage->rolling_back);
    put_le32(value + 16, lineage->live_line);
}

int lineage_decode(const struct journal_row *row, struct lineage *lineage)
{
    const uint8_t *value = row->value;

    if (row->key.length != 1 || row->length != LINEAGE_ROW_SIZE)
        return -EBADMSG;
    lineage->next_serial = get_le64(value);
    lineage->rolling_back = get_le64(value + 8);
    lineage->live_line = get_le32(value + 16);
    if (!is_serial(lineage->next_serial) || lineage->rolling_back >= lineage->next_serial ||
        lineage->live_line >= LINE_LIMIT)
        return -EBADMSG;
    return 0;
}

void key_snapshot(struct journal_key *key, uint64_t serial)
{
    key->bytes[0] = TABLE_SNAPSHOT;
    put_be64(key->bytes + 1, serial);
    key->length = KEY_SERIAL_PREFIX;
}

size_t snapshot_encode(const struct snapshot *snapshot, uint8_t value[SNAPSHOT_ROW_MAX])
{
    size_t name_length = strnlen(snapshot->name, FS_NAME_MAX);

    put_le32(value, snapshot->line);
    put_le32(value + 4, (snapshot->deleted ? SNAPSHOT_DELETED : 0) |
                            (snapshot->received ? SNAPSHOT_RECEIVED : 0));
    put_le64(value + 8, snapshot->next_ino);
    put_time(value + 16, snapshot->time);
    memcpy(value + 28, snapshot->id, SNAPSHOT_ID_SIZE);
    memcpy(value + SNAPSHOT_FIXED_SIZE, snapshot->name, name_length);
    return SNAPSHOT_FIXED_SIZE + name_length;
}

int snapshot_decode(const struct journal_row *row, struct snapshot *snapshot)
{
    const uint8_t *value = row->value;

    if (row->key.length != KEY_SERIAL_PREFIX || row->length < SNAPSHOT_FIXED_SIZE ||
        row->length > SNAPSHOT_ROW_MAX)
        return -EBADMSG;

    uint32_t flags = get_le32(value + 4);

    *snapshot = (struct snapshot){
        .serial = get_be64(row->key.bytes + 1),
        .line = get_le32(value),
        .deleted = flags & SNAPSHOT_DELETED,
        .received = flags & SNAPSHOT_RECEIVED,
        .next_ino = get_le64(value + 8),
    };
    memcpy(snapshot->id, value + 28, SNAPSHOT_ID_SIZE);
    if (!is_serial(snapshot->serial) || snapshot->line >= LINE_LIMIT ||
        (flags & ~(uint32_t)(SNAPSHOT_DELETED | SNAPSHOT_RECEIVED)) ||
        snapshot->next_ino <= FS_ROOT_INO || snapshot->next_ino > INO_LIMIT ||
        !get_time(value + 16, &snapshot->time))
        return -EBADMSG;
    return name_decode(value + SNAPSHOT_FIXED_SIZE, row->length - SNAPSHOT_FIXED_SIZE,
                       snapshot->name);
}

/* ---- Past rows ---- */

/* No name has a zero byte, so past rows come in the order of the rows that they are of. */
void key_past(struct journal_key *key, const struct past *past)
{
    *key = past->of;
    key->bytes[0] = TABLE_PAST;
    key->bytes[key->length] = 0;
    put_be64(key->bytes + key->length + 1, past->serial);
    key->length += PAST_SUFFIX;
    key->bytes[key->length - 1] = past->existed;
}

int past_decode(const struct journal_key *key, struct past *past)
{
    if (key->length < KEY_TYPE_PREFIX + PAST_SUFFIX)
        return -EBADMSG;

    const uint8_t *suffix = key->bytes + key->length - PAST_SUFFIX;

    past->of = *key;
    past->of.bytes[0] = TABLE_FILE;
    past->of.length -= PAST_SUFFIX;
    past->serial = get_be64(suffix + 1);
    past->existed = suffix[PAST_SUFFIX - 1];
    if (suffix[0] != 0 || suffix[PAST_SUFFIX - 1] > 1 || !is_serial(past->serial))
        return -EBADMSG;
    return key_is_of_file(&past->of) ? 0 : -EBADMSG;
}

void key_changed(struct journal_key *key, uint64_t serial, const struct journal_key *of)
{
    size_t length = of ? of->length - 1 : 0;

    key->bytes[0] = TABLE_CHANGED;
    put_be64(key->bytes + 1, serial);
    if (of)
        memcpy(key->bytes + KEY_SERIAL_PREFIX, of->bytes + 1, length);
    key->length = KEY_SERIAL_PREFIX + length;
}

int changed_decode(const struct journal_key *key, uint64_t *serial, struct journal_key *of)
{
    if (key->length < KEY_SERIAL_PREFIX)
        return -EBADMSG;
    *serial = get_be64(key->bytes + 1);
    of->bytes[0] = TABLE_FILE;
    of->length = 1 + key->length - KEY_SERIAL_PREFIX;
    memcpy(of->bytes + 1, key->bytes + KEY_SERIAL_PREFIX, of->length - 1);
    return is_serial(*serial) && key_is_of_file(of) ? 0 : -EBADMSG;
}
