#include "tests/support/streams.h"

#include "tests/support/test.h"
#include "util/bytes.h"
#include "util/macros.h"

#include <stdio.h>
#include <stdlib.h>

static int write_to(void *file, const void *bytes, size_t length)
{
    return fwrite(bytes, 1, length, file) == length ? 0 : -ENOMEM;
}

struct test_stream test_stream_send(struct fs *fs, const char *name, const char *from)
{
    struct test_stream stream;
    struct error error;
    FILE *file = open_memstream((char **)&stream.bytes, &stream.length);

    assert_non_null(file);
    if (transfer_send(fs, name, from, write_to, file, &error))
        fail_msg("%s", error.text);
    assert_ok(fclose(file));
    return stream;
}

struct test_stream test_stream_of(const struct record *records)
{
    static struct stream_out out;
    struct test_stream stream;

    out.write = write_to;
    out.context = open_memstream((char **)&stream.bytes, &stream.length);
    out.checksum = 0;
    assert_non_null(out.context);
    do
        assert_ok(stream_put(&out, records));
    while (records++->type != RECORD_END);
    assert_ok(fclose(out.context));
    return stream;
}

static ssize_t read_from(void *context, void *buffer, size_t length)
{
    struct test_stream *left = context;
    uint64_t seed = left->length;

    length = min_u64(min_u64(length, left->length), 1 + random_below(&seed, 1U << seed % 19));
    memcpy(buffer, left->bytes, length);
    left->bytes += length;
    left->length -= length;
    return (ssize_t)length;
}

int test_stream_receive(struct fs *fs, struct test_stream stream, struct transfer_receipt *receipt,
                        struct error *error)
{
    return transfer_receive(fs, read_from, &stream, receipt, error);
}

size_t test_stream_next(struct test_stream stream, size_t offset)
{
    if (offset + RECORD_HEAD_SIZE > stream.length)
        return 0;
    offset += RECORD_HEAD_SIZE + (size_t)get_le32(stream.bytes + offset) + RECORD_CHECKSUM_SIZE;
    return offset <= stream.length ? offset : 0;
}

#define TEXT(text) .data = (const uint8_t *)(text), .length = sizeof(text) - 1

const struct record test_sample[] = {
    {.type = RECORD_BEGIN,
     .begin = {.version = STREAM_VERSION,
               .snapshot = {.next_ino = 5, .id = {1}, .name = "sample"}}},
    {RECORD_INODE, 1, .inode = {S_IFDIR | 0755, 3, .size = 3, .parent = 1, .next_cookie = 6}},
    {.type = RECORD_ENTRY, .entry = {2, 3, S_IFREG, "file"}},
    {.type = RECORD_ENTRY, .entry = {3, 4, S_IFDIR, "dir"}},
    {.type = RECORD_ENTRY, .entry = {4, 5, S_IFLNK, "link"}},
    {RECORD_INODE, 2, .inode = {S_IFREG | 0644, 1, .xattrs = 1, .size = 4 * FS_PAGE_SIZE}},
    {.type = RECORD_XATTR, .xattr = "user.a", TEXT("value")},
    {.type = RECORD_WRITE, .range = {.start = 0, .count = 4}, TEXT("bytes")},
    {RECORD_INODE, 3, .inode = {S_IFDIR | 0755, 2, .parent = 1, .next_cookie = 3}},
    {RECORD_INODE, 4, .inode = {S_IFLNK | 0777, 1, .size = 4}},
    {.type = RECORD_SYMLINK, TEXT("file")},
    {.type = RECORD_END},
};
