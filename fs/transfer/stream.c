#include "fs/transfer/stream.h"

#include "util/bytes.h"
#include "util/hash.h"
#include "util/macros.h"

#include <inttypes.h>

uint64_t stream_checksum(const uint8_t *record, size_t body_length, uint64_t previous)
{
    return XXH3_64bits_withSeed(record, RECORD_HEAD_SIZE + body_length, previous);
}

/* ---- Writing ---- */

static int drain(struct stream_out *out)
{
    int rc = out->write(out->context, out->buffer, out->used);

    out->used = 0;
    out->failed = rc != 0;
    return rc ? error_errno(out->error, rc, "cannot write the stream") : 0;
}

int stream_put(struct stream_out *out, const struct record *record)
{
    if (record->type == RECORD_BEGIN) {
        memcpy(out->buffer, STREAM_MAGIC, STREAM_MAGIC_SIZE);
        out->used = STREAM_MAGIC_SIZE;
    }

    uint8_t *head = out->buffer + out->used;
    size_t length = record_encode(record, head + RECORD_HEAD_SIZE);

    put_le32(head, (uint32_t)length);
    head[4] = (uint8_t)record->type;
    out->checksum = stream_checksum(head, length, out->checksum);
    put_le64(head + RECORD_HEAD_SIZE + length, out->checksum);
    out->used += RECORD_HEAD_SIZE + length + RECORD_CHECKSUM_SIZE;
    return record->type == RECORD_END || out->used > sizeof(out->buffer) - RECORD_MAX ? drain(out)
                                                                                      : 0;
}

/* ---- Reading ---- */

static size_t at_hand(const struct stream_in *in)
{
    return in->end - in->start;
}

/* Reads until `wanted` bytes are at hand, or the stream ends. It may move them. */
static int fill(struct stream_in *in, size_t wanted)
{
    if (in->start + wanted > sizeof(in->buffer)) {
        memmove(in->buffer, in->buffer + in->start, at_hand(in));
        in->end -= in->start;
        in->start = 0;
    }
    while (at_hand(in) < wanted) {
        ssize_t got = in->read(in->context, in->buffer + in->end, sizeof(in->buffer) - in->end);

        if (got <= 0)
            return got ? error_errno(in->error, (int)got, "cannot read the stream") : 0;
        in->end += (size_t)got;
    }
    return 0;
}

static int need(struct stream_in *in, size_t wanted)
{
    int rc = fill(in, wanted);

    if (rc || at_hand(in) >= wanted)
        return rc;
    return error_set(in->error, -EBADMSG, "the stream is cut short after %" PRIu64 " bytes",
                     in->offset + at_hand(in));
}

static void take(struct stream_in *in, size_t length)
{
    in->start += length;
    in->offset += length;
}

static int take_magic(struct stream_in *in)
{
    int rc = fill(in, STREAM_MAGIC_SIZE);

    if (rc)
        return rc;
    if (at_hand(in) == 0)
        return error_set(in->error, -EBADMSG, "the stream is empty");
    if (at_hand(in) < STREAM_MAGIC_SIZE || memcmp(in->buffer, STREAM_MAGIC, STREAM_MAGIC_SIZE) != 0)
        return error_set(in->error, -EBADMSG, "this is not a stream from 'pagerfs send'");
    take(in, STREAM_MAGIC_SIZE);
    return 0;
}

static int damaged(const struct stream_in *in, const char *how)
{
    return error_set(in->error, -EBADMSG,
                     "the stream is damaged: the record at byte %" PRIu64 " %s", in->offset, how);
}

/* Leaves the whole of the next record at hand, and gives the length of its body. */
static int verify(struct stream_in *in, size_t *length)
{
    int rc = need(in, RECORD_HEAD_SIZE);

    if (rc)
        return rc;
    *length = get_le32(in->buffer + in->start);
    if (*length > RECORD_BODY_MAX)
        return damaged(in, "is too long");
    rc = need(in, RECORD_HEAD_SIZE + *length + RECORD_CHECKSUM_SIZE);
    if (rc)
        return rc;

    const uint8_t *head = in->buffer + in->start;

    in->checksum = stream_checksum(head, *length, in->checksum);
    if (get_le64(head + RECORD_HEAD_SIZE + *length) != in->checksum)
        return damaged(in, "fails its checksum");
    return 0;
}

static int expect_end(struct stream_in *in)
{
    int rc = fill(in, 1);

    if (rc || at_hand(in) == 0)
        return rc;
    return error_set(in->error, -EBADMSG,
                     "more follows the end of the stream, at byte %" PRIu64
                     "; receive one stream at a time",
                     in->offset);
}

int stream_get(struct stream_in *in, struct record *record)
{
    size_t length;
    int rc = in->offset == 0 ? take_magic(in) : 0;

    if (rc == 0)
        rc = verify(in, &length);
    if (rc)
        return rc;

    const uint8_t *head = in->buffer + in->start;

    rc = record_decode(head[4], head + RECORD_HEAD_SIZE, length, record);
    if (rc == -EPROTONOSUPPORT)
        return error_set(in->error, rc,
                         "the stream is of version %" PRIu32 ", and this pagerfs reads version %d",
                         record->begin.version, STREAM_VERSION);
    if (rc)
        return damaged(in, "is not well formed");
    if ((record->type == RECORD_BEGIN) != (in->offset == STREAM_MAGIC_SIZE))
        return damaged(in, "is out of place");
    take(in, RECORD_HEAD_SIZE + length + RECORD_CHECKSUM_SIZE);
    return record->type == RECORD_END ? expect_end(in) : 0;
}
