#include "fs/transfer/send_pages.h"

#include "journal/inspect.h"

static struct record record_of(enum record_type type, const struct extent *extent)
{
    return (struct record){.type = type,
                           .range = {.start = extent->start, .count = extent_pages(extent)}};
}

static int read_pages(struct page_sender *sender, const struct extent *extent)
{
    void *pages[JOURNAL_CHUNK_PAGES];
    struct journal_read read = {
        .chunk = extent->chunk,
        .first = extent->chunk_page,
        .count = (unsigned)extent_pages(extent),
        .pages = pages,
    };

    for (unsigned i = 0; i < read.count; i++)
        pages[i] = sender->pages + i * FS_PAGE_SIZE;

    int rc = journal_read(sender->sources.scene->history->journal, &read, 1);

    if (rc && read.bad)
        sender->unreadable = extent->start + (unsigned)ffs((int)read.bad);
    if (extent->tail)
        memset(sender->pages + (read.count - 1) * FS_PAGE_SIZE + extent->tail, 0,
               FS_PAGE_SIZE - extent->tail);
    return rc;
}

static int send_bytes(struct page_sender *sender, uint64_t ino, const struct extent *extent,
                      const struct journal_chunk_info *chunk)
{
    struct record record = record_of(RECORD_WRITE, extent);
    int rc = read_pages(sender, extent);

    if (rc)
        return rc;
    record.data = sender->pages;
    if (chunk->tiny_bytes) {
        record.range.storage = STORAGE_TINY;
        record.length = chunk->tiny_bytes;
    } else {
        record.range.storage = chunk->compressed_bytes ? STORAGE_COMPRESSED : STORAGE_PLAIN;
        record.length = extent_pages(extent) * FS_PAGE_SIZE;
        while (record.length > 0 && sender->pages[record.length - 1] == 0)
            record.length--;
    }
    rc = stream_put(sender->out, &record);
    return rc ? rc : sources_note(&sender->sources, ino, extent, chunk);
}

static int send_share(struct page_sender *sender, const struct extent *extent, struct source source)
{
    struct record record = record_of(RECORD_SHARE, extent);

    record.range.source = source;
    record.range.tail = (uint16_t)extent->tail;
    return stream_put(sender->out, &record);
}

/* Sends one record for the start of a DATA extent, and says how far that got. */
static int send_run(struct page_sender *sender, uint64_t ino, const struct extent *extent,
                    const struct journal_chunk_info *chunk, uint64_t *end)
{
    struct source source;
    struct extent part;
    int found = 0;

    for (*end = extent->start; *end < extent->end; ++*end) {
        part = extent_slice(extent, *end, extent->end);
        found = sources_find(&sender->sources, ino, &part, chunk, &source);
        if (found)
            break;
    }
    if (found < 0)
        return found;

    bool shared = *end == extent->start;

    if (shared)
        *end += (unsigned)found;
    part = extent_slice(extent, extent->start, *end);
    return shared ? send_share(sender, &part, source) : send_bytes(sender, ino, &part, chunk);
}

/* Sends an extent of which the receiver has no page in the same place. */
static int send_new(struct page_sender *sender, uint64_t ino, const struct extent *extent)
{
    struct journal_chunk_info chunk;

    if (extent->kind != EXTENT_DATA) {
        struct record record =
            record_of(extent->kind == EXTENT_HOLE ? RECORD_HOLE : RECORD_HOLD, extent);

        return stream_put(sender->out, &record);
    }

    int rc = journal_get_chunk(sender->sources.scene->history->journal, extent->chunk, &chunk);

    for (uint64_t page = extent->start; rc == 0 && page < extent->end;) {
        struct extent rest = extent_slice(extent, page, extent->end);

        rc = send_run(sender, ino, &rest, &chunk, &page);
    }
    return rc == -ENOENT && !sender->out->failed ? -EBADMSG : rc;
}

static int send_slice(struct page_sender *sender, uint64_t ino, const struct extent *extent,
                      uint64_t start, uint64_t end)
{
    struct extent part = extent_slice(extent, start, end);

    return start < end ? send_new(sender, ino, &part) : 0;
}

/* How many pages from the start of `new` can stay as `old`, which has the same range, has them. */
static uint64_t pages_kept(const struct extent *old, const struct extent *new)
{
    if (new->kind == EXTENT_DATA)
        return pages_in_common(old, new);
    return old->kind == new->kind ? extent_pages(new) : 0;
}

int send_pages(struct page_sender *sender, const struct extent_map *had,
               const struct extent *extent)
{
    uint64_t unsent = extent->start; /* from here to `page`, all differs */
    struct extent old;

    for (uint64_t page = extent->start; page < extent->end; page = old.end) {
        int rc = extent_next(had, page, extent->end, &old);

        if (rc)
            return rc;

        struct extent new = extent_slice(extent, page, old.end);
        uint64_t kept = pages_kept(&old, &new);

        if (kept == 0)
            continue;
        rc = send_slice(sender, had->ino, extent, unsent, page);
        unsent = page + kept;
        if (rc == 0 && unsent == new.end && new.tail != old.tail) {
            struct extent last = extent_slice(&new, new.end - 1, new.end);

            rc = send_share(sender, &last, (struct source){true, had->ino, last.start});
        }
        if (rc)
            return rc;
    }
    return send_slice(sender, had->ino, extent, unsent, extent->end);
}
