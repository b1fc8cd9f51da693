/*
 * The framing of a stream: a magic string, and records that each end in a checksum of all so far.
 *
 * Start either struct as zeros but for its first three fields. They are large, and for one thread.
 */
#ifndef FS_TRANSFER_STREAM_H
#define FS_TRANSFER_STREAM_H

#include "fs/transfer/record.h"
#include "fs/transfer/transfer.h"

#define STREAM_MAGIC "pgfssend"
#define STREAM_MAGIC_SIZE 8
#define RECORD_HEAD_SIZE 5 /* the body's length, and the type */
#define RECORD_CHECKSUM_SIZE 8
#define RECORD_MAX (RECORD_HEAD_SIZE + RECORD_BODY_MAX + RECORD_CHECKSUM_SIZE)

/* Of a record's head and body. `previous` is that of the record before, or 0. */
uint64_t stream_checksum(const uint8_t *record, size_t body_length, uint64_t previous);

struct stream_out {
    transfer_writer *write;
    void *context;
    struct error *error;

    bool failed; /* the writer has, and `error` says so */
    uint64_t checksum;
    size_t used;
    uint8_t buffer[2 * RECORD_MAX];
};

/* A BEGIN brings the magic with it. Records may wait in the buffer until the END. */
int stream_put(struct stream_out *out, const struct record *record);

struct stream_in {
    transfer_reader *read;
    void *context;
    struct error *error;

    uint64_t offset; /* of the first byte that no record has taken */
    uint64_t checksum;
    size_t start; /* those bytes, in the buffer */
    size_t end;
    uint8_t buffer[2 * RECORD_MAX];
};

/*
 * Gives the next record, verified and decoded, which is valid until the next call. An END is given
 * only if nothing follows it. Every error has a message.
 */
int stream_get(struct stream_in *in, struct record *record);

#endif
