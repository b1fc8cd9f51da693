/*
 * The index: the rows as of the last checkpoint, in one unnamed LMDB database. Every call is
 * thread-safe. Every row that is read is verified. A batch is one of LMDB's write transactions.
 *
 * It has one of two layouts. In format 1 it is *flat*: each row is one of LMDB's, with a checksum.
 * In format 2 it is a *tree* of digests, which tree.h makes, opens and changes.
 *
 * LMDB runs without its lock file; the volume's lock keeps other processes out. A
 * batch then spares only the two newest snapshots, so every reader is moved to the newest
 * after each commit. The map is never larger than the allocated file, so LMDB never needs space
 * from the host.
 */
#ifndef JOURNAL_INDEX_INDEX_H
#define JOURNAL_INDEX_INDEX_H

#include "journal/index/overlay.h"

struct index;

/* Makes a durable flat index with no row but the checkpoint. The file must not exist. */
int index_create(const char *path, const struct checkpoint *checkpoint, struct error *error);

/* Makes and opens one in $TMPDIR, or /var/tmp. Its file has no name, and so ends with it. */
int index_create_nameless(const struct checkpoint *checkpoint, struct index **result);

/* Opens a flat one. -EBADMSG if it is missing or damaged. */
int index_open(const char *path, bool read_only, struct index **result, struct error *error);
void index_close(struct index *index);

bool index_is_tree(const struct index *index);

/* The checkpoint in a flat one. Not while index_apply runs. */
struct checkpoint index_checkpoint(struct index *index);

/* As journal_get. After -EBADMSG, `row->length` is 0 unless the key is there and sound. */
int index_get(struct index *index, struct journal_row *row);

struct query {
    struct journal_key from;
    size_t prefix;
    bool after;  /* skip `from` itself */
    bool strict; /* damage to the key before, which may hide a row, is -EBADMSG too */
};

/* As journal_seek. If the damaged key would lead backwards, the key is `from`. */
int index_seek(struct index *index, const struct query *query, struct journal_row *row);

/*
 * Stores the changes and `checkpoint` in a flat one, durably; it counts `rows` and `sum` itself.
 * Unless `atomic`, it takes many batches of bounded size, and all but the last keep the old
 * checkpoint with the new `reach`. After any error but -ENOMEM the index must not be written again.
 */
int index_apply(struct index *index, const struct overlay *changes,
                const struct checkpoint *checkpoint, bool atomic);

/* Makes the file at least `size` bytes. */
int index_allocate(struct index *index, uint64_t size);

/* In bytes: the file, the part that holds rows, and what the host could add. */
uint64_t index_size(struct index *index);
uint64_t index_used(struct index *index);
uint64_t index_host_room(struct index *index);

/* LMDB's: the host page of the machine that made the file, or 32 KiB if that was larger. */
uint64_t index_page_size(const struct index *index);

#endif
