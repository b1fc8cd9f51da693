/* Appending chunks, compressed where that pays. A tiny one only gets a handle, and later a row. */
#include "journal/core/cleaner.h"
#include "journal/core/state.h"
#include "util/macros.h"

#include <stdlib.h>
#include <string.h>
#include <zlib.h>

struct appending {
    struct journal_chunk *chunk;
    journal_filler *fill;
    void *context;
    uint8_t *scratch;     /* the pages, and after them their compressed form */
    const uint8_t *ready; /* the blocks to store, if `fill` has been called already */
};

static int fill_and_checksum(struct appending *appending, uint8_t *pages)
{
    struct journal_chunk_info *info = &appending->chunk->info;
    int rc = appending->fill(appending->context, pages);

    for (unsigned page = 0; rc == 0 && page < info->pages; page++)
        info->checksums[page] = page_checksum(pages + page * BLOCK);
    return rc;
}

/* It takes too long to do under the log's lock. Short of memory, the chunk is stored plain. */
static int compress_ahead(struct appending *appending)
{
    struct journal_chunk_info *info = &appending->chunk->info;
    size_t size = info->pages * BLOCK;
    uLongf length = size - BLOCK;
    uint8_t *packed;
    int rc;

    appending->scratch = malloc(size + length);
    if (!appending->scratch)
        return 0;
    rc = fill_and_checksum(appending, appending->scratch);
    appending->ready = appending->scratch;
    packed = appending->scratch + size;
    if (rc || compress2(packed, &length, appending->scratch, size, Z_BEST_SPEED) != Z_OK)
        return rc;
    memset(packed + length, 0, align_up(length, BLOCK) - length);
    info->flags |= JOURNAL_COMPRESS;
    info->compressed_bytes = (uint32_t)length;
    appending->ready = packed;
    return 0;
}

static void register_handle(struct journal *journal, struct journal_chunk *chunk)
{
    unsigned blocks = journal_chunk_blocks(&chunk->info);

    counter_add(&journal->counters.user_bytes, chunk->info.pages * BLOCK);
    counter_add(&journal->counters.stored_bytes, blocks * BLOCK);
    segments_pin(&journal->segments, segment_of(&journal->volume, chunk->info.address), blocks);
    pthread_mutex_lock(&journal->handles_lock);
    TAILQ_INSERT_TAIL(&journal->handles, chunk, link);
    pthread_mutex_unlock(&journal->handles_lock);
}

static int append_locked(struct journal *journal, struct appending *appending)
{
    struct journal_chunk *chunk = appending->chunk;
    uint8_t *buffer = NULL;
    int rc = journal_writable(journal);

    if (rc == 0)
        rc = log_place_chunk(&journal->log, &chunk->info, &buffer);
    if (rc)
        return rc;
    if (appending->ready)
        memcpy(buffer, appending->ready, journal_chunk_blocks(&chunk->info) * BLOCK);
    else if ((rc = fill_and_checksum(appending, buffer)))
        return rc < 0 ? rc : -EIO;
    chunk->info.id = journal->log.next_chunk++;
    log_add_chunk(&journal->log, &chunk->info);
    register_handle(journal, chunk);
    return 0;
}

static int append_when_room(struct journal *journal, struct appending *appending)
{
    for (;;) {
        int rc = log_throttle(&journal->log);

        if (rc)
            return rc;
        pthread_mutex_lock(&journal->log.append_lock);
        rc = append_locked(journal, appending);
        pthread_mutex_unlock(&journal->log.append_lock);
        if (rc != NO_ROOM)
            return rc;
        rc = cleaner_make_room(journal);
        if (rc)
            return rc;
    }
}

/* Keeps the page in the handle if it is zeros past the hint. If not, it is ready for the log. */
static int keep_if_tiny(struct journal *journal, struct appending *appending, unsigned bytes)
{
    struct journal_chunk *chunk = appending->chunk;
    uint8_t *page = appending->scratch = malloc(BLOCK);
    int rc = page ? fill_and_checksum(appending, page) : -ENOMEM;

    appending->ready = page;
    if (rc || page[bytes] || memcmp(page + bytes, page + bytes + 1, BLOCK - bytes - 1) != 0)
        return rc > 0 ? -EIO : rc;
    memcpy(chunk->tiny, page, bytes);
    chunk->info.flags |= JOURNAL_TINY;
    chunk->info.tiny_bytes = bytes;
    pthread_mutex_lock(&journal->log.append_lock);
    chunk->info.id = journal->log.next_chunk++;
    pthread_mutex_unlock(&journal->log.append_lock);
    counter_add(&journal->counters.user_bytes, BLOCK);
    return 0;
}

static unsigned tiny_hint(struct journal *journal, const struct journal_chunk_spec *spec)
{
    bool tiny = spec->tiny_bytes > 0 && spec->tiny_bytes <= JOURNAL_TINY_MAX && spec->pages == 1;

    return tiny && space_allows_tiny(journal) ? spec->tiny_bytes : 0;
}

static struct journal_chunk *handle_new(const struct journal_chunk_spec *spec, unsigned tiny_bytes)
{
    struct journal_chunk *chunk = malloc(sizeof(*chunk) + tiny_bytes);

    if (!chunk)
        return NULL;
    chunk->info = (struct journal_chunk_info){
        .owner = spec->owner,
        .first_page = spec->first_page,
        .pages = spec->pages,
        .flags = spec->flags & JOURNAL_SWAP,
        .stored = page_mask(spec->pages),
    };
    for (unsigned page = 0; page < spec->pages; page++)
        chunk->info.references[page] = 1;
    return chunk;
}

int journal_append(struct journal *journal, const struct journal_chunk_spec *spec,
                   journal_filler *fill, void *context, struct journal_chunk **chunk)
{
    struct appending appending = {.fill = fill, .context = context};
    int rc = journal->repair ? -EROFS : journal_writable(journal);
    unsigned tiny_bytes;

    if (rc || spec->pages == 0 || spec->pages > JOURNAL_CHUNK_PAGES)
        return rc ? rc : -EINVAL;
    tiny_bytes = tiny_hint(journal, spec);
    appending.chunk = handle_new(spec, tiny_bytes);
    if (!appending.chunk)
        return -ENOMEM;
    if (tiny_bytes)
        rc = keep_if_tiny(journal, &appending, tiny_bytes);
    else if ((spec->flags & JOURNAL_COMPRESS) && spec->pages > 1)
        rc = compress_ahead(&appending);
    if (rc == 0 && !appending.chunk->info.tiny_bytes)
        rc = append_when_room(journal, &appending);
    free(appending.scratch);
    if (rc) {
        free(appending.chunk);
        return journal->failure ? -EROFS : rc;
    }
    *chunk = appending.chunk;
    return 0;
}

uint64_t journal_chunk_id(const struct journal_chunk *chunk)
{
    return chunk->info.id;
}

void journal_chunk_put(struct journal *journal, struct journal_chunk *chunk)
{
    if (!chunk || chunk->info.tiny_bytes) {
        free(chunk);
        return;
    }
    pthread_mutex_lock(&journal->handles_lock);
    TAILQ_REMOVE(&journal->handles, chunk, link);
    pthread_mutex_unlock(&journal->handles_lock);
    segments_unpin(&journal->segments, segment_of(&journal->volume, chunk->info.address),
                   journal_chunk_blocks(&chunk->info));
    free(chunk);
}
