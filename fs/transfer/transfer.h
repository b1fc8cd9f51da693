/*
 * Sending a snapshot as a stream of bytes, and receiving one. docs/send.md gives the format.
 *
 * Each call does all its work on the calling thread, which holds no lock, and calls back with none
 * held. Others may use the volume meanwhile. Errors come with a message that names the cause.
 */
#ifndef FS_TRANSFER_TRANSFER_H
#define FS_TRANSFER_TRANSFER_H

#include "fs/format/format_history.h"

/* Takes all of the bytes and returns 0. An error ends the send, and is its result. */
typedef int transfer_writer(void *context, const void *bytes, size_t length);

/* Gives up to `length` bytes and returns their number, or 0 at the end of the stream, or an error.
 */
typedef ssize_t transfer_reader(void *context, void *buffer, size_t length);

/*
 * Writes the snapshot `name`: all of it, or if `from` is not NULL what turns that snapshot into it.
 * It changes nothing, so the volume may be read-only. What a failed call wrote cannot be received.
 *
 * -ENOENT for either name; -EINVAL unless `from` is an earlier snapshot of the same line; -EBADMSG
 * for damage; -ESTALE if either is deleted meanwhile.
 */
int transfer_send(struct fs *fs, const char *name, const char *from, transfer_writer *write,
                  void *context, struct error *error);

struct transfer_receipt {
    struct snapshot snapshot;
    char base[FS_NAME_MAX + 1]; /* the snapshot that it was sent on top of, or "" */
    uint64_t stream_bytes;
    uint64_t pages_written;
    uint64_t pages_shared; /* that the stream named, and did not carry */
};

/*
 * Reads one stream to its end, and adds its snapshot, durably. After an error or a crash the volume
 * has all of the snapshot or none, and no live file has changed. `receipt` may be NULL.
 *
 * -EBADMSG for a stream that is cut, damaged or unsound; -EPROTONOSUPPORT for a later version;
 * -ENOENT if the volume lacks its base; -EEXIST if it has the name; -EBUSY if another receive is
 * under way; -ENOSPC; and the reader's errors.
 */
int transfer_receive(struct fs *fs, transfer_reader *read, void *context,
                     struct transfer_receipt *receipt, struct error *error);

#endif
