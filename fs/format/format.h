/*
 * The rows that hold a filesystem in the journal's index, and their codecs.
 *
 * A key is a table byte, then big-endian numbers or a name. A value is little-endian. The decoders
 * check every field and give -EBADMSG, never an assertion. All functions are pure.
 *
 *   key                                   value
 *   COUNTER                               the next inode number
 *   ORPHAN  ino                           nothing: recovery must finish with this inode
 *   FILE    ino INODE                     struct inode_row
 *   FILE    ino SYMLINK                   the target
 *   FILE    ino XATTR   name              the value
 *   FILE    ino NAME    name              struct entry_row, without the name
 *   FILE    ino ORDER   cookie            struct entry_row, with it
 *   FILE    ino EXTENT  end page          struct extent
 *
 * An orphan with no links is deleted. One with links was being truncated, and loses the extents
 * past its size. Inode numbers and a directory's cookies are never reused, except those that a
 * crash takes back with the updates that used them.
 */
#ifndef FS_FORMAT_FORMAT_H
#define FS_FORMAT_FORMAT_H

#include "fs/fs.h"
#include "journal/journal.h"

enum table {
    TABLE_COUNTER = JOURNAL_FIRST_USER_KEY,
    TABLE_ORPHAN,
    TABLE_FILE,
    TABLE_SNAPSHOT, /* these three are in format_history.h */
    TABLE_PAST,
    TABLE_CHANGED,
};

enum row_type {
    ROW_INODE,
    ROW_SYMLINK,
    ROW_XATTR,
    ROW_NAME,
    ROW_ORDER,
    ROW_EXTENT,
};

/* An inode's own number. In memory, the bits above it are the number of its snapshot, or 0. */
#define INO_BITS 40
#define INO_LIMIT (UINT64_C(1) << INO_BITS)

static inline uint64_t ino_own(uint64_t ino)
{
    return ino % INO_LIMIT;
}

/* The inode `own`, of the same snapshot as `ino`. */
static inline uint64_t ino_beside(uint64_t ino, uint64_t own)
{
    return ino - ino_own(ino) + ino_own(own);
}

#define KEY_INODE_PREFIX 9 /* bytes that all rows of one inode share */
#define KEY_TYPE_PREFIX 10 /* bytes that its rows of one type share */

void key_counter(struct journal_key *key);
void key_orphan(struct journal_key *key, uint64_t ino);
void key_file(struct journal_key *key, uint64_t ino, enum row_type type);
void key_numbered(struct journal_key *key, uint64_t ino, enum row_type type, uint64_t number);

/* `name` is a string of at most FS_NAME_MAX bytes. */
void key_named(struct journal_key *key, uint64_t ino, enum row_type type, const char *name);

/* A time takes 12 bytes. The second returns false if they are not one. */
void put_time(uint8_t *to, struct timespec time);
bool get_time(const uint8_t *from, struct timespec *time);

/* Copies out what must be a name that an entry could have. */
int name_decode(const uint8_t *bytes, size_t length, char name[FS_NAME_MAX + 1]);

/* ---- Inodes ---- */

#define INODE_SWAP (1U << 31) /* an orphan that holds another file's uncommitted pages */
#define INODE_ROW_SIZE 120
#define FIRST_COOKIE 3 /* 1 and 2 are "." and ".." */

struct inode_row {
    uint32_t mode;
    uint32_t links;
    uint32_t uid;
    uint32_t gid;
    uint32_t flags;      /* enum fs_flag, and INODE_SWAP */
    uint32_t xattrs;     /* how many XATTR rows it has */
    uint32_t generation; /* random; 0 for the root, and for an inode made before there were any */
    uint64_t size;       /* bytes of a file or a symlink; entries of a directory */
    uint64_t rdev;
    uint64_t pages;       /* in its DATA and HELD extents */
    uint64_t extent_end;  /* its extents cover the pages below this; the rest is a hole */
    uint64_t parent;      /* of a directory */
    uint64_t next_cookie; /* of a directory */

    /* A hint, which may be 0 or out of date: the entry that it was last given. */
    uint64_t home;        /* the directory; for a directory, always `parent` */
    uint32_t home_cookie; /* the low 32 bits */

    struct timespec atime;
    struct timespec mtime;
    struct timespec ctime;
    struct timespec btime;
};

void inode_row_encode(const struct inode_row *inode, uint8_t value[INODE_ROW_SIZE]);
int inode_row_decode(const struct journal_row *row, struct inode_row *inode);

/* ---- Directory entries. Each has a NAME row for lookup and an ORDER row for readdir. ---- */

#define ENTRY_ROW_MAX (17 + FS_NAME_MAX)

struct entry_row {
    uint64_t ino;
    uint64_t cookie;
    uint32_t type; /* the S_IFMT bits of the inode's mode */
    char name[FS_NAME_MAX + 1];
};

/* `type` is ROW_NAME or ROW_ORDER. Returns the value's length. */
size_t entry_row_encode(const struct entry_row *entry, enum row_type type,
                        uint8_t value[ENTRY_ROW_MAX]);

/* Decodes a row of either type. */
int entry_row_decode(const struct journal_row *row, struct entry_row *entry);

/*
 * ---- Extents ----
 *
 * A file's extents cover [0, extent_end) with no gap, holes included, so a lost row shows as damage
 * and not as zeros. The last one is never a hole.
 */

#define EXTENT_ROW_SIZE 20

enum extent_kind {
    EXTENT_HOLE,
    EXTENT_DATA,
    EXTENT_HELD, /* zeros, with space held by fallocate */
};

struct extent {
    uint64_t start; /* pages of the file */
    uint64_t end;
    enum extent_kind kind;
    uint64_t chunk;      /* the rest is for DATA only */
    unsigned chunk_page; /* the page of the chunk that holds `start` */
    unsigned tail;       /* if not 0, the last page reads as zeros from this byte on */
};

void extent_encode(const struct extent *extent, uint8_t value[EXTENT_ROW_SIZE]);
int extent_decode(const struct journal_row *row, struct extent *extent);

#endif
