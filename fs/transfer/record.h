/* The records of a stream, and the codec of their bodies. docs/send.md gives both. All is pure. */
#ifndef FS_TRANSFER_RECORD_H
#define FS_TRANSFER_RECORD_H

#include "fs/format/format_history.h"

#define STREAM_VERSION 1
#define RECORD_DATA_MAX (JOURNAL_CHUNK_PAGES * FS_PAGE_SIZE)
#define RECORD_BODY_MAX (RECORD_DATA_MAX + 64)

enum record_type {
    RECORD_BEGIN = 1,
    RECORD_END,
    RECORD_REMOVE,
    RECORD_INODE,

    /* The rest are about the inode of the last RECORD_INODE. */
    RECORD_SYMLINK,
    RECORD_XATTR,
    RECORD_REMOVE_XATTR,
    RECORD_ENTRY,
    RECORD_REMOVE_ENTRY,
    RECORD_WRITE,
    RECORD_SHARE,
    RECORD_HOLE,
    RECORD_HOLD,
};

enum storage {
    STORAGE_PLAIN,
    STORAGE_COMPRESSED,
    STORAGE_TINY,
};

/* Pages that the receiver has already. */
struct source {
    bool in_base; /* or else in what has arrived so far */
    uint64_t ino;
    uint64_t page;
};

struct record_begin {
    uint32_t version;
    struct snapshot snapshot; /* its name, id, time and next_ino */
    uint8_t base_id[SNAPSHOT_ID_SIZE];
    char base[FS_NAME_MAX + 1]; /* "" if there is none */
};

struct record_range {
    uint64_t start; /* pages */
    uint64_t count;
    uint8_t storage;      /* of a WRITE */
    struct source source; /* of a SHARE */
    uint16_t tail;        /* likewise; as in struct extent */
};

struct record {
    enum record_type type;
    uint64_t ino; /* of a REMOVE or an INODE */
    union {
        struct record_begin begin;
        struct inode_row inode; /* without `pages` and `extent_end` */
        struct entry_row entry; /* a REMOVE_ENTRY has only the name */
        char xattr[FS_NAME_MAX + 1];
        struct record_range range;
    };

    /* Borrowed: a link's target, an attribute's value, or the bytes of a WRITE. */
    const uint8_t *data;
    size_t length;
};

/* Returns the body's length. */
size_t record_encode(const struct record *record, uint8_t body[RECORD_BODY_MAX]);

/*
 * Checks all that a record can show by itself: -EBADMSG, or -EPROTONOSUPPORT for the BEGIN of
 * another version. The record points into `body`.
 */
int record_decode(unsigned type, const uint8_t *body, size_t length, struct record *record);

#endif
