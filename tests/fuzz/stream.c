#include "tests/fuzz/stream.h"

#include "fs/check/check.h"
#include "fs/snapshot/snapshot.h"
#include "tests/support/streams.h"
#include "tests/support/volume.h"
#include "util/bytes.h"
#include "util/hash.h"

#include <stdio.h>

static struct test_volume *volume;

static void require(bool truth, const char *otherwise)
{
    if (truth)
        return;
    fprintf(stderr, "%s\n", otherwise);
    abort();
}

static void free_volume(void)
{
    test_volume_free(volume);
}

static void receive_records(const struct record *records)
{
    struct test_stream stream = test_stream_of(records);
    struct error error;

    require(test_stream_receive(volume->fs, stream, NULL, &error) == 0, error.text);
    free(stream.bytes);
}

/* A stream on top of the id {2} goes on in its line, and one on top of {1} starts another. */
static void make_volume(void)
{
    struct record same[] = {test_sample[0], {.type = RECORD_END}};

    same[0].begin.snapshot = (struct snapshot){.next_ino = 5, .id = {2}, .name = "same"};
    same[0].begin.base_id[0] = 1;
    strcpy(same[0].begin.base, "sample");
    volume = test_volume_make(JOURNAL_MIN_SIZE, &(struct fs_options){.journal.manual = true});
    atexit(free_volume);
    receive_records(test_sample);
    receive_records(same);
}

static void mend_checksums(struct test_stream stream)
{
    uint64_t checksum = 0;

    for (size_t at = STREAM_MAGIC_SIZE, next; (next = test_stream_next(stream, at)); at = next) {
        checksum = stream_checksum(stream.bytes + at, get_le32(stream.bytes + at), checksum);
        put_le64(stream.bytes + next - RECORD_CHECKSUM_SIZE, checksum);
    }
}

static int add_row(void *context, const struct journal_row *row)
{
    uint64_t *digest = context;

    *digest = XXH3_64bits_withSeed(row->key.bytes, row->key.length, *digest);
    if (row->key.bytes[0] != TABLE_SNAPSHOT) /* the next serial rises */
        *digest = XXH3_64bits_withSeed(row->value, row->length, *digest);
    return 0;
}

static uint64_t digest_of_volume(void)
{
    struct journal_key first = {.length = 1, .bytes = {JOURNAL_FIRST_USER_KEY}};
    struct journal_space space;

    journal_get_space(fs_journal(volume->fs), &space);

    uint64_t digest = space.live + (space.held << 32);

    require(journal_scan(fs_journal(volume->fs), &first, 0, add_row, &digest) == 0, "cannot scan");
    return digest;
}

static void check_and_delete(const struct transfer_receipt *receipt)
{
    struct check_summary summary;
    struct error error;
    int rc = check_journal(fs_journal(volume->fs), &(struct check_options){.data = true}, &summary,
                           &error);

    require(rc == 0, error.text);
    require(summary.found == 0, summary.first.text);
    free(test_stream_send(volume->fs, receipt->snapshot.name, NULL).bytes);
    require(snapshot_delete(volume->fs, receipt->snapshot.name, false, &error) == 0, error.text);
}

unsigned fuzz_stream(const uint8_t *data, size_t size)
{
    struct test_stream stream = {malloc(size + 1), size};
    struct transfer_receipt receipt;
    struct error error = {""};

    require(stream.bytes, "out of memory");
    memcpy(stream.bytes, data, size);
    mend_checksums(stream);
    if (!volume)
        make_volume();

    uint64_t before = digest_of_volume();
    int rc = test_stream_receive(volume->fs, stream, &receipt, &error);

    free(stream.bytes);
    if (rc == 0)
        check_and_delete(&receipt);
    else if (rc == -EBADMSG) /* which must blame the stream, and not the volume */
        require(strstr(error.text, "stream"), error.text);
    else
        require(rc == -EPROTONOSUPPORT || rc == -ENOENT || rc == -EEXIST || rc == -ENOSPC,
                error.text);
    require(digest_of_volume() == before, "the stream has left something behind");
    return rc == 0;
}
