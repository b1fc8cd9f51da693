/*
 * Emptying one segment. Its live pages are copied as they are, unchecked and with the checksums
 * that they had, so a bad page stays bad and stops nothing. No lock is held for the I/O, so what
 * was copied is compared with the rows again before they are changed.
 */
#include "journal/core/cleaner.h"

#include "journal/core/state.h"
#include "journal/log/walk.h"
#include "util/array.h"
#include "util/invariant.h"

#include <stdlib.h>
#include <string.h>

/* A segment's live pages fill at most the rest of one cold segment and another. */
#define DESTINATIONS_MAX 4

struct move {
    uint64_t from;                   /* first, for array_compare */
    struct journal_chunk_info chunk; /* as it was found; then as it was copied */
    bool copied;
};

struct evacuation {
    struct journal *journal;
    uint64_t segment;
    uint64_t floor; /* the free segments that it leaves */
    struct walk walk;

    ARRAY(struct move) moves;

    struct frame frame; /* being built, if its address is not 0 */
    uint8_t *blocks;
    uint64_t destinations[DESTINATIONS_MAX]; /* pinned until rows name what went there */
    unsigned destination_count;
    bool unflushed; /* some copy is written, but not yet durable */
};

/* ---- Finding what is live ---- */

static int add_move(struct evacuation *evacuation, const struct journal_chunk_info *chunk)
{
    const struct volume *volume = &evacuation->journal->volume;
    struct move *move;

    if (chunk->tiny_bytes || segment_of(volume, chunk->address) != evacuation->segment ||
        !chunk_fits_segment(volume, chunk))
        return 0;
    move = ARRAY_ADD(&evacuation->moves);
    if (!move)
        return -ENOMEM;
    *move = (struct move){.from = chunk->address, .chunk = *chunk};
    return 0;
}

static int find_handles(struct evacuation *evacuation)
{
    struct journal *journal = evacuation->journal;
    const struct journal_chunk *handle;
    int rc = 0;

    pthread_mutex_lock(&journal->handles_lock);
    TAILQ_FOREACH (handle, &journal->handles, link)
        if (rc == 0)
            rc = add_move(evacuation, &handle->info);
    pthread_mutex_unlock(&journal->handles_lock);
    return rc;
}

static int find_in_frame(struct evacuation *evacuation)
{
    struct walk *walk = &evacuation->walk;
    struct journal_chunk_info described;
    struct journal_chunk_info chunk;
    size_t offset = 0;
    int rc = 0;

    while (rc == 0 && frame_next_chunk(&walk->frame, walk->header, &offset, &described) > 0)
        if (chunk_load(evacuation->journal, NULL, described.id, &chunk) == 0 &&
            chunk.address == described.address)
            rc = add_move(evacuation, &chunk);
    return rc;
}

static int find_by_headers(struct evacuation *evacuation)
{
    const struct volume *volume = &evacuation->journal->volume;
    uint64_t address = segment_start(volume, evacuation->segment);
    uint64_t end = segment_end(volume, address);
    int rc = 0;

    while (rc == 0 && address < end && walk_frame(&evacuation->walk, address) > 0) {
        rc = find_in_frame(evacuation);
        address += frame_blocks(&evacuation->walk.frame);
    }
    return rc;
}

/* The slow way, for a segment with a damaged header. It steps over damaged rows. */
static int find_by_rows(struct evacuation *evacuation)
{
    uint8_t value[CHUNK_ROW_MAX];
    struct journal_row row = {.value = value, .capacity = sizeof(value)};
    struct query query = {.prefix = 1, .after = true};
    struct journal_chunk_info chunk;
    int rc = 0;

    own_key(&query.from, OWN_CHUNK);
    while (rc == 0) {
        int found = rows_seek(&evacuation->journal->rows, NULL, &query, &row);

        if ((found && found != -EBADMSG) || row.key.bytes[0] != OWN_CHUNK ||
            key_order(&row.key, &query.from) <= 0)
            break;
        if (found == 0 && chunk_decode(&row, &chunk) == 0)
            rc = add_move(evacuation, &chunk);
        query.from = row.key;
    }
    return rc;
}

/* Sorts the moves, and keeps the fuller of a chunk that was found twice. Returns their blocks. */
static uint64_t settle_moves(struct evacuation *evacuation)
{
    struct move *moves = evacuation->moves.items;
    uint64_t blocks = 0;
    size_t kept = 0;

    if (evacuation->moves.count)
        qsort(moves, evacuation->moves.count, sizeof(*moves), array_compare);
    for (size_t i = 0; i < evacuation->moves.count; i++) {
        if (kept == 0 || moves[kept - 1].from != moves[i].from)
            moves[kept++] = moves[i];
        else if (chunk_live_mask(&moves[i].chunk) > chunk_live_mask(&moves[kept - 1].chunk))
            moves[kept - 1] = moves[i];
    }
    evacuation->moves.count = kept;
    for (size_t i = 0; i < kept; i++)
        blocks += journal_chunk_live(&moves[i].chunk);
    return blocks;
}

/* Handles come first: a chunk that is adopted meanwhile is then found one way or the other. */
static int find_moves(struct evacuation *evacuation)
{
    struct usage usage;
    int rc = find_handles(evacuation);

    if (rc == 0)
        rc = find_by_headers(evacuation);
    segments_usage(&evacuation->journal->segments, evacuation->segment, &usage);
    if (rc || settle_moves(evacuation) >= usage.live)
        return rc;
    rc = find_by_rows(evacuation);
    settle_moves(evacuation);
    return rc;
}

/* ---- Copying it to the cold stream ---- */

static int write_frame(struct evacuation *evacuation)
{
    struct journal *journal = evacuation->journal;
    struct frame *frame = &evacuation->frame;
    unsigned blocks = frame_blocks(frame);
    int rc = 0;

    if (frame->chunks) {
        frame->time = frame_time();
        frame_encode(frame, journal->volume.super.salt, evacuation->blocks);
        rc = device_write(&journal->volume.device, frame->address, evacuation->blocks, blocks);
    }
    if (frame->chunks && rc == 0) {
        journal->cold_used += blocks;
        evacuation->unflushed = true;
        counter_add(&journal->counters.cleaner_bytes, blocks * BLOCK);
        counter_add(&journal->counters.written_bytes, blocks * BLOCK);
    }
    *frame = (struct frame){0};
    return rc;
}

static uint64_t cold_blocks_left(const struct evacuation *evacuation)
{
    const struct journal *journal = evacuation->journal;
    const struct frame *frame = &evacuation->frame;

    if (journal->cold_segment == NO_SEGMENT)
        return 0;
    return journal->volume.super.segment_blocks - journal->cold_used -
           (frame->address ? frame_blocks(frame) : 0);
}

static int take_cold_segment(struct journal *journal, uint64_t floor)
{
    bool fresh;

    if (!segments_promise(&journal->segments, 1, floor))
        return NO_ROOM;
    if (journal->cold_segment != NO_SEGMENT)
        segments_close(&journal->segments, journal->cold_segment, 0);
    journal->cold_segment = segments_take(&journal->segments, JOURNAL_SEGMENT_COLD, &fresh);
    journal->cold_used = 0;
    return 0;
}

static int pin_destination(struct evacuation *evacuation)
{
    struct journal *journal = evacuation->journal;
    unsigned count = evacuation->destination_count;

    if (count && evacuation->destinations[count - 1] == journal->cold_segment)
        return 0;
    if (count == DESTINATIONS_MAX)
        return NO_ROOM;
    /* As unadopted, so that the segment does not count as drained when it is closed. */
    segments_pin(&journal->segments, journal->cold_segment, 1);
    evacuation->destinations[evacuation->destination_count++] = journal->cold_segment;
    return 0;
}

/* Makes sure of a frame that has room for the chunk. */
static int place(struct evacuation *evacuation, const struct journal_chunk_info *chunk)
{
    struct journal *journal = evacuation->journal;
    unsigned blocks = journal_chunk_blocks(chunk);
    int rc;

    if (evacuation->frame.address && frame_has_room(&evacuation->frame, chunk) &&
        blocks <= cold_blocks_left(evacuation))
        return 0;
    rc = write_frame(evacuation);
    if (rc == 0 && 1 + blocks > cold_blocks_left(evacuation))
        rc = take_cold_segment(journal, evacuation->floor);
    if (rc == 0)
        rc = pin_destination(evacuation);
    if (rc)
        return rc;
    evacuation->frame = (struct frame){
        .address = segment_start(&journal->volume, journal->cold_segment) + journal->cold_used,
        .sequence = journal->log.sequence,
        .flags = FRAME_COLD,
    };
    memset(evacuation->blocks, 0, BLOCK);
    return 0;
}

/* Copies a chunk's live blocks. A bad sector under a dead page does not matter. */
static int read_live_blocks(struct walk *walk, const struct journal_chunk_info *chunk, uint8_t *to)
{
    unsigned count = chunk->compressed_bytes ? journal_chunk_blocks(chunk) : 1;
    uint32_t pages = chunk->compressed_bytes ? 1 : chunk_live_mask(chunk);

    for (; pages; pages &= pages - 1, to += BLOCK) {
        uint64_t address = journal_page_address(chunk, (unsigned)__builtin_ctz(pages));
        const uint8_t *blocks;
        int rc = walk_blocks(walk, address, count, &blocks);

        if (rc)
            return rc;
        memcpy(to, blocks, count * BLOCK);
    }
    return 0;
}

static int copy_chunk(struct evacuation *evacuation, struct move *move)
{
    struct journal_chunk_info copy = move->chunk;
    struct frame *frame = &evacuation->frame;
    int rc;

    if (!copy.compressed_bytes)
        copy.stored = chunk_live_mask(&copy);
    rc = place(evacuation, &copy);
    if (rc)
        return rc;
    /* The error may pass, so the only copy is not given up. */
    if (read_live_blocks(&evacuation->walk, &move->chunk,
                         evacuation->blocks + frame_blocks(frame) * BLOCK))
        return 0;
    frame_add_chunk(frame, evacuation->blocks, &copy);
    move->chunk = copy;
    move->copied = true;
    return 0;
}

/* After NO_ROOM too, what was copied is durable. */
static int copy_chunks(struct evacuation *evacuation)
{
    int stored;
    int rc = 0;

    evacuation->walk.ahead = FRAME_BLOCKS_MAX;
    for (size_t i = 0; rc == 0 && i < evacuation->moves.count; i++)
        rc = copy_chunk(evacuation, &evacuation->moves.items[i]);
    stored = rc < 0 ? rc : write_frame(evacuation);
    if (stored == 0 && evacuation->destination_count)
        stored = commit_flush(evacuation->journal);
    if (stored == 0)
        evacuation->unflushed = false;
    return stored ? stored : rc;
}

/* ---- Pointing rows and handles at the copies ---- */

static int redirect_row(struct journal_update *update, const struct move *move)
{
    struct journal_chunk_info chunk;
    int live;
    int rc;

    if (!move->copied || chunk_load(update->journal, update, move->chunk.id, &chunk) ||
        chunk.address != move->from || (chunk_live_mask(&chunk) & ~move->chunk.stored))
        return 0;
    live = (int)journal_chunk_live(&chunk);
    chunk.address = move->chunk.address;
    chunk.stored = move->chunk.stored;
    rc = chunk_store(update, &chunk);
    if (rc == 0)
        rc = update_account(update, move->from, -live);
    return rc ? rc : update_account(update, chunk.address, live);
}

static void redirect_handle(const struct evacuation *evacuation, struct journal_chunk *handle)
{
    struct journal *journal = evacuation->journal;
    unsigned blocks = journal_chunk_blocks(&handle->info);
    const struct move *move = ARRAY_FIND(&evacuation->moves, handle->info.address);

    if (!move || !move->copied || move->chunk.stored != handle->info.stored)
        return;
    handle->info.address = move->chunk.address;
    segments_pin(&journal->segments, segment_of(&journal->volume, handle->info.address), blocks);
    segments_unpin(&journal->segments, evacuation->segment, blocks);
}

/* What must hold between the copying and the first row that names a copy. */
static void check_copies(const struct evacuation *evacuation)
{
    struct journal *journal = evacuation->journal;
    struct segment segment;

    if (!CHECK_INVARIANTS)
        return;
    INVARIANT(evacuation->frame.chunks == 0 && !evacuation->unflushed); /* J3 */
    segments_get(&journal->segments, evacuation->segment, &segment);
    INVARIANT(segment.pins > 0); /* J4: the originals were not overwritten under the copying */
    for (size_t i = 0; i < evacuation->moves.count; i++) {
        const struct move *move = &evacuation->moves.items[i];
        uint64_t number = segment_of(&journal->volume, move->chunk.address);

        if (!move->copied)
            continue;
        segments_get(&journal->segments, number, &segment);
        INVARIANT(number != evacuation->segment && segment.unadopted > 0); /* J4: nor the copies */
    }
}

static int redirect(struct evacuation *evacuation)
{
    struct journal *journal = evacuation->journal;
    struct journal_chunk *handle;
    struct journal_update *update;
    int rc = update_open(journal, JOURNAL_REPLACE, &update);

    if (rc)
        return rc;
    check_copies(evacuation);
    for (size_t i = 0; rc == 0 && i < evacuation->moves.count; i++)
        rc = redirect_row(update, &evacuation->moves.items[i]);
    if (rc) {
        journal_abort(update);
        return rc == -EBADMSG ? 0 : rc; /* wrong counts: the segment stays, and is passed over */
    }
    pthread_mutex_lock(&journal->handles_lock);
    TAILQ_FOREACH (handle, &journal->handles, link)
        if (segment_of(&journal->volume, handle->info.address) == evacuation->segment)
            redirect_handle(evacuation, handle);
    pthread_mutex_unlock(&journal->handles_lock);
    return journal_end(update);
}

static int evacuate(struct evacuation *evacuation)
{
    struct journal *journal = evacuation->journal;
    struct segment segment;
    int copied;
    int rc;

    /* The segment's last frames may not have left memory yet. */
    segments_get(&journal->segments, evacuation->segment, &segment);
    rc = log_write(&journal->log, segment.end);
    if (rc == 0)
        rc = find_moves(evacuation);
    if (rc || evacuation->moves.count == 0)
        return rc;
    copied = copy_chunks(evacuation);
    rc = copied < 0 ? copied : redirect(evacuation);
    if (rc == -ENOSPC)
        return NO_ROOM; /* for the rows: the copies are simply never named */
    return rc ? rc : copied;
}

int evacuate_segment(struct journal *journal, uint64_t segment, uint64_t floor)
{
    struct evacuation evacuation = {.journal = journal, .segment = segment, .floor = floor};
    struct superblock super = journal_superblock(journal);
    int rc = walk_init(&evacuation.walk, &journal->volume.device, &super);

    evacuation.blocks = device_buffer(FRAME_BLOCKS_MAX);
    if (rc == 0)
        rc = evacuation.blocks ? evacuate(&evacuation) : -ENOMEM;
    for (unsigned i = 0; i < evacuation.destination_count; i++)
        segments_unpin(&journal->segments, evacuation.destinations[i], 1);
    counter_add(&journal->counters.read_bytes, evacuation.walk.read_bytes);
    walk_destroy(&evacuation.walk);
    free(evacuation.blocks);
    free(evacuation.moves.items);
    return rc;
}
