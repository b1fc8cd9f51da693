/* The journal's own rows: the chunks are the facts, and the segments and totals only count them. */
#include "journal/repair/check_rows.h"

#include "journal/core/state.h"
#include "util/macros.h"

#include <inttypes.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

struct segment_census {
    struct usage recorded;
    uint64_t live;
};

struct census {
    struct journal *journal;
    const struct journal_examiner *examiner;
    struct journal_update *update; /* if it repairs */
    struct totals recorded;
    struct totals found;
    uint64_t segment_count;
    struct segment_census *segments;
    uint8_t *taken; /* a bit for each block of the log */
};

static void complain(const struct census *census, bool lossy, const char *format, ...)
    PRINTF_LIKE(3, 4);

static void complain(const struct census *census, bool lossy, const char *format, ...)
{
    char text[256];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    if (!census->update)
        census->examiner->found(census->examiner->context, lossy, text);
}

static bool is_sound_chunk(const struct journal *journal, const struct journal_row *row,
                           struct journal_chunk_info *chunk)
{
    const struct volume *volume = &journal->volume;

    if (chunk_decode(row, chunk))
        return false;
    if (chunk->tiny_bytes)
        return has_archive(&volume->super);
    return in_segments(&volume->super, chunk->address) && chunk_fits_segment(volume, chunk);
}

/* Returns whether another chunk had the block. */
static bool take_block(struct census *census, uint64_t address)
{
    uint8_t *byte = &census->taken[address / CHAR_BIT];
    bool taken = *byte >> address % CHAR_BIT & 1;

    *byte |= (uint8_t)(1U << address % CHAR_BIT);
    return taken;
}

/* Of two chunks that share a block, one fails its checksum, and is dropped for that. */
static void count_chunk(struct census *census, const struct journal_chunk_info *chunk)
{
    unsigned live = journal_chunk_live(chunk);
    bool shared = false;

    for (unsigned i = 0; i < chunk->pages; i++) {
        if (chunk->compressed_bytes && i < live)
            shared |= take_block(census, chunk->address + i);
        else if (!chunk->compressed_bytes && chunk->references[i])
            shared |= take_block(census, journal_page_address(chunk, i));
    }
    if (shared)
        complain(census, true, "chunk %" PRIu64 " lies on top of another", chunk->id);
    census->segments[segment_of(&census->journal->volume, chunk->address)].live += live;
    census->found.live += live;
}

/* Returns whether the row is sound. */
static bool count_own_row(struct census *census, const struct journal_row *row)
{
    uint64_t number = own_key_number(row->key.bytes, row->key.length);
    struct journal_chunk_info chunk;

    switch (row->key.bytes[0]) {
    case OWN_CHECKPOINT:
        return row->key.length == 1;
    case OWN_TOTALS:
        return row->key.length == 1 && totals_decode(row, &census->recorded) == 0;
    case OWN_SEGMENT:
        return number < census->segment_count &&
               usage_decode(row->value, row->length, &census->segments[number].recorded) == 0;
    case OWN_CHUNK:
        if (!is_sound_chunk(census->journal, row, &chunk))
            return false;
        if (!chunk.tiny_bytes)
            count_chunk(census, &chunk);
        return true;
    default:
        return false;
    }
}

static int count_row(void *context, const struct journal_row *row)
{
    struct census *census = context;
    const char *kind = journal_key_kind(row->key.bytes, row->key.length);

    if (row->key.bytes[0] >= JOURNAL_FIRST_USER_KEY || count_own_row(census, row)) {
        census->found.row_bytes += row_price(&census->journal->volume.super, row);
        return census->examiner->tick(census->examiner->context, census->found.row_bytes,
                                      census->recorded.row_bytes);
    }
    complain(census, row->key.bytes[0] == OWN_CHUNK, "a %s row does not decode",
             kind ? kind : "journal");
    return census->update ? update_store(census->update, &row->key, NULL, 0) : 0;
}

/* Drops the chunk's pages that fail their checksums, while its segment has more than it can hold.
 */
static int drop_overlaid(void *context, const struct journal_chunk_info *stored)
{
    struct census *census = context;
    const struct volume *volume = &census->journal->volume;
    struct journal_chunk_info chunk = *stored;
    void *pages[JOURNAL_CHUNK_PAGES] = {0};
    struct journal_read read = {.chunk = chunk.id, .count = chunk.pages, .pages = pages};
    uint64_t *live =
        chunk.tiny_bytes ? NULL : &census->segments[segment_of(volume, chunk.address)].live;

    if (!live || *live < volume->super.segment_blocks)
        return 0;

    uint8_t *buffer = device_buffer(chunk.pages);
    if (!buffer)
        return -ENOMEM;
    for (unsigned i = 0; i < chunk.pages; i++)
        pages[i] = chunk.references[i] ? buffer + i * BLOCK : NULL;

    int rc = journal_read(census->journal, &read, 1);
    free(buffer);
    if (rc != -EBADMSG)
        return rc == -EIO ? 0 : rc;
    for (unsigned i = 0; i < chunk.pages; i++)
        chunk.references[i] = read.bad >> i & 1 ? 0 : chunk.references[i];

    unsigned dropped = journal_chunk_live(stored) - journal_chunk_live(&chunk);
    *live -= dropped;
    census->found.live -= dropped;
    return chunk_store(census->update, &chunk);
}

/* A count that was cut to fit would reach zero, and free its segment, with pages still live. */
static int thin_segments(struct census *census)
{
    census->update->totals.row_bytes = census->found.row_bytes;

    int rc = journal_scan_sound_chunks(census->journal, drop_overlaid, census);
    census->found.row_bytes = census->update->totals.row_bytes;
    return rc;
}

static int compare_segments(struct census *census)
{
    uint32_t most = census->journal->volume.super.segment_blocks - 1;
    int rc = 0;

    for (uint64_t number = 0; number < census->segment_count && !rc; number++) {
        struct segment_census *segment = &census->segments[number];
        uint32_t live = (uint32_t)min_u64(segment->live, most); /* only overlaps make it more */

        census->found.live -= segment->live - live;
        if (segment->recorded.live == live)
            continue;
        complain(census, false, "segment %" PRIu64 " counts %u live pages, and has %u", number,
                 segment->recorded.live, live);
        segment->recorded.live = live;
        if (census->update)
            rc = update_store_usage(census->update, number, &segment->recorded);
    }
    return rc;
}

static int compare_totals(struct census *census)
{
    const struct totals *recorded = &census->recorded;
    const struct totals *found = &census->found;
    uint8_t value[TOTALS_ROW_SIZE];
    struct journal_key key;

    if (recorded->live != found->live)
        complain(census, false, "the volume counts %" PRIu64 " live pages, and has %" PRIu64,
                 recorded->live, found->live);
    if (recorded->row_bytes != found->row_bytes)
        complain(census, false, "the volume counts %" PRIu64 " bytes of rows, and has %" PRIu64,
                 recorded->row_bytes, found->row_bytes);
    if (!census->update)
        return 0;
    census->update->totals.live = found->live;
    census->update->totals.row_bytes = found->row_bytes;
    own_key(&key, OWN_TOTALS);
    totals_encode(&census->update->totals, value);
    return update_store(census->update, &key, value, sizeof(value));
}

static int take_census(struct journal *journal, const struct journal_examiner *examiner,
                       struct journal_update *update)
{
    const struct superblock *super = &journal->volume.super;
    struct census census = {
        .journal = journal,
        .examiner = examiner,
        .update = update,
        .segment_count = segment_count(super),
        .segments = calloc(segment_count(super), sizeof(*census.segments)),
        .taken = calloc(divide_up(super->blocks, CHAR_BIT), 1),
    };
    struct journal_key first = {.length = 1};
    int rc = census.segments && census.taken ? 0 : -ENOMEM;

    if (!rc)
        rc = journal_scan(journal, &first, 0, count_row, &census);
    if (!rc && update)
        rc = thin_segments(&census);
    if (!rc)
        rc = compare_segments(&census);
    if (!rc)
        rc = compare_totals(&census);
    free(census.segments);
    free(census.taken);
    return rc;
}

int journal_check(struct journal *journal, const struct journal_examiner *examiner)
{
    return take_census(journal, examiner, NULL);
}

int journal_recount(struct journal *journal, const struct journal_examiner *examiner)
{
    struct journal_update *update;
    int rc = update_open(journal, JOURNAL_REPLACE, &update);

    if (rc)
        return rc;
    rc = take_census(journal, examiner, update);
    if (!rc)
        return journal_end(update);
    journal_abort(update);
    return rc;
}

struct chunk_scan {
    struct journal *journal;
    journal_chunk_visitor *visit;
    void *context;
};

static int visit_if_sound(void *context, const struct journal_row *row)
{
    struct chunk_scan *scan = context;
    struct journal_chunk_info chunk;

    return is_sound_chunk(scan->journal, row, &chunk) ? scan->visit(scan->context, &chunk) : 0;
}

int journal_scan_sound_chunks(struct journal *journal, journal_chunk_visitor *visit, void *context)
{
    struct journal_key first;

    own_key(&first, OWN_CHUNK);
    return journal_scan(journal, &first, first.length, visit_if_sound,
                        &(struct chunk_scan){journal, visit, context});
}

int journal_set_references(struct journal_update *update, uint64_t id,
                           const uint32_t counts[JOURNAL_CHUNK_PAGES])
{
    struct journal_chunk_info chunk;
    int rc = chunk_load(update->journal, update, id, &chunk);

    if (rc)
        return rc;

    int live = (int)journal_chunk_live(&chunk);
    for (unsigned page = 0; page < chunk.pages; page++) {
        if (counts[page] && !chunk.references[page])
            return -EINVAL;
        chunk.references[page] = counts[page];
    }
    rc = chunk_store(update, &chunk);
    return rc ? rc : update_account(update, chunk.address, (int)journal_chunk_live(&chunk) - live);
}
