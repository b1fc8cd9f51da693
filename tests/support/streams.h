/* Streams of snapshots, kept in memory. A zeroed one is empty. */
#ifndef TESTS_SUPPORT_STREAMS_H
#define TESTS_SUPPORT_STREAMS_H

#include "fs/transfer/stream.h"

struct test_stream {
    uint8_t *bytes; /* the caller frees them */
    size_t length;
};

/* Both fail the test on an error. The records end with an END. */
struct test_stream test_stream_send(struct fs *fs, const char *name, const char *from);
struct test_stream test_stream_of(const struct record *records);

/* transfer_receive, with the bytes in pieces of changing size. */
int test_stream_receive(struct fs *fs, struct test_stream stream, struct transfer_receipt *receipt,
                        struct error *error);

/* The offset of the record after the one at `offset`; or 0 if that one is not whole. */
size_t test_stream_next(struct test_stream stream, size_t offset);

/*
 * A small sound tree, as the snapshot "sample" with the id {1}: inode 1 is the root, 2 its file of
 * four pages, 3 its empty directory and 4 its symbolic link. `next_ino` is 5.
 */
extern const struct record test_sample[];

#endif
