/* Reading pages straight into their buffers, with one I/O for each run in the log. */
#include "journal/core/state.h"

#include <stdlib.h>
#include <string.h>

#define RUN_PAGES 256

struct wanted {
    void *buffer;
    uint64_t checksum;
    struct journal_read *read;
    unsigned slot; /* in `read` */
};

/* Neighbours in one segment, which is pinned while `count` is not 0. */
struct run {
    struct journal *journal;
    uint64_t address;
    unsigned count;
    int error; /* the first of the whole call */
    struct wanted pages[RUN_PAGES];
};

static void mark_bad(struct run *run, struct journal_read *read, unsigned slot, int rc)
{
    /* Bytes that failed their checksum must not be there for a careless caller to use. */
    memset(read->pages[slot], 0, BLOCK);
    read->bad |= UINT32_C(1) << slot;
    if (rc != -ENOMEM)
        counter_add(&run->journal->counters.bad_pages, 1);
    if (!run->error)
        run->error = rc == -EBADMSG || rc == -ENOMEM ? rc : -EIO;
}

static void check_page(struct run *run, const struct wanted *page, int rc)
{
    if (rc == 0 && page_checksum(page->buffer) != page->checksum)
        rc = -EBADMSG;
    if (rc)
        mark_bad(run, page->read, page->slot, rc);
}

static int read_vector(const struct run *run)
{
    struct iovec vector[RUN_PAGES];
    int count = 0;

    for (unsigned i = 0; i < run->count; i++) {
        struct iovec *last = &vector[count ? count - 1 : 0];

        if (count && (char *)last->iov_base + last->iov_len == run->pages[i].buffer)
            last->iov_len += BLOCK;
        else
            vector[count++] = (struct iovec){run->pages[i].buffer, BLOCK};
    }
    counter_add(&run->journal->counters.read_bytes, run->count * BLOCK);
    return device_read_vector(&run->journal->volume.device, run->address, vector, count);
}

static void finish_run(struct run *run)
{
    struct journal *journal = run->journal;
    int whole;

    if (run->count == 0)
        return;
    whole = read_vector(run);
    for (unsigned i = 0; i < run->count; i++) {
        int rc = whole;

        /* One bad sector costs only its own page. */
        if (rc && run->count > 1)
            rc = device_read(&journal->volume.device, run->address + i, run->pages[i].buffer, 1);
        check_page(run, &run->pages[i], rc);
    }
    segments_unpin(&journal->segments, segment_of(&journal->volume, run->address), 0);
    run->count = 0;
}

/* The page's segment is pinned. No run leaves a segment, as each starts with a header. */
static void add_to_run(struct run *run, uint64_t address, const struct wanted *page)
{
    struct journal *journal = run->journal;

    if (run->count == RUN_PAGES || address != run->address + run->count)
        finish_run(run);
    if (run->count == 0) {
        run->address = address;
        segments_pin(&journal->segments, segment_of(&journal->volume, address), 0);
    }
    run->pages[run->count++] = *page;
}

/* The cleaner may move the chunk, and free its segment, between the lookup and the pin. */
static int load_and_pin(struct journal *journal, uint64_t id, struct journal_chunk_info *chunk)
{
    int rc = -EAGAIN;

    while (rc == -EAGAIN) {
        uint32_t frees = journal->segments.frees;

        rc = chunk_load(journal, NULL, id, chunk);
        if (rc == 0 && chunk->tiny_bytes)
            return 0; /* it lies in no segment */
        if (rc == 0 && !chunk_fits_segment(&journal->volume, chunk))
            rc = -EBADMSG;
        if (rc == 0)
            rc = segments_pin_since(&journal->segments,
                                    segment_of(&journal->volume, chunk->address), frees);
    }
    return rc == -ENOENT ? -EBADMSG : rc;
}

static int inflate_chunk(struct journal *journal, const struct journal_chunk_info *chunk,
                         uint8_t **pages)
{
    unsigned count = journal_chunk_blocks(chunk);
    uint8_t *blocks;
    int rc = 0;

    *pages = device_buffer(chunk->pages + count);
    if (!*pages)
        return -ENOMEM;
    blocks = *pages + chunk->pages * BLOCK;
    if (!log_read_staged(&journal->log, chunk->address, blocks, count)) {
        counter_add(&journal->counters.read_bytes, count * BLOCK);
        rc = device_read(&journal->volume.device, chunk->address, blocks, count);
    }
    return rc ? rc : chunk_inflate(chunk, blocks, *pages);
}

/* `inflated` is all the pages of a compressed or tiny chunk, or NULL. */
static void read_page(struct run *run, const struct journal_chunk_info *chunk,
                      const uint8_t *inflated, struct journal_read *read, unsigned slot)
{
    unsigned number = read->first + slot;
    struct wanted page = {read->pages[slot], 0, read, slot};
    uint64_t address;

    if (read->first >= chunk->pages || number >= chunk->pages || !chunk->references[number]) {
        mark_bad(run, read, slot, -EBADMSG);
        return;
    }
    page.checksum = chunk->checksums[number];
    address = journal_page_address(chunk, number);
    if (inflated)
        memcpy(page.buffer, inflated + number * BLOCK, BLOCK);
    if (inflated || log_read_staged(&run->journal->log, address, page.buffer, 1))
        check_page(run, &page, 0);
    else
        add_to_run(run, address, &page);
}

static int load_tiny(struct journal *journal, uint64_t id, uint8_t **page)
{
    *page = malloc(BLOCK);
    return *page ? chunk_load_tiny(journal, id, *page) : -ENOMEM;
}

static void read_chunk(struct run *run, struct journal_read *read)
{
    struct journal *journal = run->journal;
    struct journal_chunk_info chunk;
    uint8_t *inflated = NULL;
    int pinned = load_and_pin(journal, read->chunk, &chunk);
    int rc = pinned;

    if (rc == 0 && chunk.tiny_bytes)
        rc = load_tiny(journal, chunk.id, &inflated);
    else if (rc == 0 && chunk.compressed_bytes)
        rc = inflate_chunk(journal, &chunk, &inflated);
    for (unsigned slot = 0; slot < read->count; slot++) {
        if (read->pages[slot] && rc)
            mark_bad(run, read, slot, rc);
        else if (read->pages[slot])
            read_page(run, &chunk, inflated, read, slot);
    }
    free(inflated);
    if (pinned == 0 && !chunk.tiny_bytes)
        segments_unpin(&journal->segments, segment_of(&journal->volume, chunk.address), 0);
}

int journal_read(struct journal *journal, struct journal_read *reads, size_t count)
{
    struct run run;

    run.journal = journal;
    run.address = run.count = 0;
    run.error = 0;
    for (size_t i = 0; i < count; i++) {
        if (reads[i].count > JOURNAL_CHUNK_PAGES)
            return -EINVAL;
        reads[i].bad = 0;
    }
    for (size_t i = 0; i < count; i++)
        read_chunk(&run, &reads[i]);
    finish_run(&run);
    return run.error;
}
