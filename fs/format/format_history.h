/*
 * The rows that hold snapshots, and their codecs. As in format.h, the decoders give -EBADMSG and
 * all functions are pure.
 *
 *   key                                   value
 *   SNAPSHOT                              struct lineage
 *   SNAPSHOT  serial                      struct snapshot
 *   PAST      file key, 00, serial, 01    what that row held before it changed
 *   PAST      file key, 00, serial, 00    nothing: the row did not exist
 *   CHANGED   serial, file key            nothing: there is such a PAST row
 *
 * A file key is that of a FILE row, less its first byte. The top 3 bytes of the inode number in it
 * are the line's. Rows that name an inode in their value leave those bytes zero.
 */
#ifndef FS_FORMAT_FORMAT_HISTORY_H
#define FS_FORMAT_FORMAT_HISTORY_H

#include "fs/format/format.h"
#include "journal/key.h"

#define LINE_LIMIT (UINT32_C(1) << (64 - INO_BITS))
#define SERIAL_LIMIT (UINT64_C(1) << 62)

/* The part of a FILE key above the inode's own number: a line, or in memory a snapshot's number. */
uint32_t key_top(const struct journal_key *key);
void key_set_top(struct journal_key *key, uint32_t top);
uint64_t key_own_ino(const struct journal_key *key);

#define KEY_LINE_PREFIX 4 /* bytes that the rows of one tip share */

/* Moves a key past itself and its past rows, and past no other row that the filesystem writes. */
static inline void file_key_skip(struct journal_key *key)
{
    if (key->length < JOURNAL_KEY_MAX)
        key->bytes[key->length++] = 1;
    else
        key->bytes[KEY_INODE_PREFIX]++; /* it is damage, and must not be found again */
}

/* Whether it is a FILE key of a shape that the filesystem writes. */
bool key_is_of_file(const struct journal_key *key);

/* ---- The catalogue ---- */

#define LINEAGE_ROW_SIZE 20

/* A missing row means line 0, and serial 1. */
struct lineage {
    uint64_t next_serial;
    uint32_t live_line;

    /* If not 0, the serial of what the live tip is to become. Its later snapshots count as deleted.
     */
    uint64_t rolling_back;
};

void key_lineage(struct journal_key *key);
void lineage_encode(const struct lineage *lineage, uint8_t value[LINEAGE_ROW_SIZE]);
int lineage_decode(const struct journal_row *row, struct lineage *lineage);

#define SNAPSHOT_ID_SIZE 16
#define SNAPSHOT_ROW_MAX (44 + FS_NAME_MAX)

struct snapshot {
    uint64_t serial; /* rises with each one that the volume gets, and is never reused */
    uint32_t line;
    bool deleted; /* nobody sees it, and its PAST rows are being pruned */
    bool received;
    uint64_t next_ino; /* it has no inode from this one on */
    struct timespec time;
    uint8_t id[SNAPSHOT_ID_SIZE]; /* random; a received one keeps the sender's */
    char name[FS_NAME_MAX + 1];
};

void key_snapshot(struct journal_key *key, uint64_t serial);
size_t snapshot_encode(const struct snapshot *snapshot, uint8_t value[SNAPSHOT_ROW_MAX]);
int snapshot_decode(const struct journal_row *row, struct snapshot *snapshot);

/* ---- Past rows ---- */

#define KEY_SERIAL_PREFIX 9 /* bytes that the CHANGED rows of one snapshot share */

struct past {
    struct journal_key of; /* the FILE key, with its line */
    uint64_t serial;
    bool existed;
};

/* The length that all PAST keys of one row share. */
static inline size_t past_prefix(const struct journal_key *of)
{
    return of->length + 1;
}

void key_past(struct journal_key *key, const struct past *past);
int past_decode(const struct journal_key *key, struct past *past);

/* With `of` NULL, the key before all of that serial's. */
void key_changed(struct journal_key *key, uint64_t serial, const struct journal_key *of);
int changed_decode(const struct journal_key *key, uint64_t *serial, struct journal_key *of);

#endif
