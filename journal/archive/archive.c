#include "journal/archive/archive.h"

#include "journal/log/log.h"
#include "util/counter.h"
#include "util/invariant.h"

#include <errno.h>

/* A frame is filled to this, but its first change may take more. */
#define FRAME_FILL (16 * BLOCK)
#define FRAME_BLOCKS divide_up(FRAME_FIXED_SIZE + SWEEP_SIZE_MAX + RUN_CHANGE_MAX, BLOCK)

#define SLICE_PRICE_MAX (2 * FRAME_BLOCKS * BLOCK) /* with the room that it may pass over */
#define SLICES_MAX 512                             /* in one checkpoint, which updates wait for */

void archive_init(struct archive *archive, const struct volume *volume, struct segments *segments,
                  struct journal_counters *counters)
{
    *archive = (struct archive){.volume = volume, .segments = segments, .counters = counters};
    pthread_mutex_init(&archive->lock, NULL);
}

void archive_destroy(struct archive *archive)
{
    free(archive->ring.items);
    pthread_mutex_destroy(&archive->lock);
}

/* ---- The stock ---- */

/* The prices of large changes allow for what they waste; the sixteenth is for the small ones. */
static uint64_t stock_for(const struct archive *archive, uint64_t price)
{
    uint64_t blocks = price ? divide_up(price + price / 16, BLOCK) + 1 : 0;

    return divide_up(blocks - min_u64(blocks, archive->head_blocks),
                     archive->volume->super.segment_blocks);
}

static uint64_t cushion(const struct archive *archive)
{
    return archive->volume->super.segment_blocks * BLOCK * 5 / 8;
}

static bool provide_locked(struct archive *archive, uint64_t price, uint64_t floor)
{
    uint64_t wanted = stock_for(archive, archive->owed + price);

    while (archive->stock < wanted && segments_promise(archive->segments, 1, floor))
        archive->stock++;
    return archive->stock >= wanted;
}

bool archive_provide(struct archive *archive, uint64_t price, uint64_t floor)
{
    bool enough;

    pthread_mutex_lock(&archive->lock);
    enough = provide_locked(archive, price + cushion(archive), floor);
    pthread_mutex_unlock(&archive->lock);
    return enough;
}

static void return_stock(struct archive *archive, uint64_t keep)
{
    keep = min_u64(keep, archive->stock);
    segments_give_back(archive->segments, archive->stock - keep);
    archive->stock = keep;
}

bool archive_charge(struct archive *archive, uint64_t price, enum charge charge)
{
    uint64_t before;
    bool enough;

    pthread_mutex_lock(&archive->lock);
    before = archive->stock;
    enough = charge == CHARGE_FOR_CLEANER
                 ? provide_locked(archive, price, FLOOR_CLEANER)
                 : provide_locked(archive, price + cushion(archive), FLOOR_RECORDS);
    if (enough)
        archive->owed += price;
    else
        return_stock(archive, before); /* the cleaner needs them to find the rest */
    pthread_mutex_unlock(&archive->lock);
    return enough;
}

void archive_refund(struct archive *archive, uint64_t price)
{
    INVARIANT(archive->owed >= price);
    archive->owed -= price;
}

/* ---- The sweep's pace ---- */

static size_t segments_needed(const struct archive *archive)
{
    return archive->ring.count - ring_obsolete(&archive->ring, &archive->anchor.edition.sweep);
}

/* With one segment there is none to free. Less than a slice can wait. */
static void measure_lag(struct archive *archive)
{
    struct anchor *anchor = &archive->anchor;

    if (archive->renewing && sweep_lapped(&archive->renew_from, &anchor->edition.sweep))
        archive->renewing = false;
    if (segments_needed(archive) < 2)
        anchor->debt = 0;
    archive->behind = archive->renewing ? UINT64_MAX : anchor->debt < FRAME_FILL ? 0 : anchor->debt;
}

void archive_renew(struct archive *archive)
{
    archive->renewing = true;
    archive->renew_from = archive->anchor.edition.sweep;
    measure_lag(archive);
}

bool archive_hurry(struct archive *archive)
{
    archive->anchor.debt =
        max_u64(archive->anchor.debt, archive->volume->super.segment_blocks * BLOCK);
    measure_lag(archive);
    return archive->behind != 0;
}

/* ---- Frames ---- */

struct appending {
    struct archive *archive;
    uint8_t *blocks;
    struct run_writer run;
    size_t limit;       /* of the run's length */
    uint32_t kind;      /* FRAME_CHANGES or FRAME_SLICE */
    uint32_t last_kind; /* of the frame before, if the next goes on with its run */
    uint64_t paid;      /* the price of the changes that are written */
};

static void set_head(struct archive *archive, uint64_t head)
{
    archive->anchor.head = head;
    archive->head_blocks = head ? segment_end(archive->volume, head) - head : 0;
}

static int take_segment(struct archive *archive)
{
    struct ring_segment *added = ARRAY_ADD(&archive->ring);
    bool fresh;
    bool have;

    if (!added)
        return -ENOMEM;
    pthread_mutex_lock(&archive->lock);
    have = archive->stock > 0 || segments_promise(archive->segments, 1, FLOOR_CLEANER);
    if (have) {
        archive->stock -= archive->stock > 0;
        added->number = segments_take(archive->segments, JOURNAL_SEGMENT_ARCHIVE, &fresh);
        added->opened = archive->anchor.edition.sweep;
        set_head(archive, segment_start(archive->volume, added->number));
    }
    pthread_mutex_unlock(&archive->lock);
    archive->ring.count -= !have;
    return have ? 0 : -ENOSPC;
}

static size_t change_size(size_t key_length, size_t packed)
{
    return RUN_CHANGE_OVERHEAD_MAX + key_length + packed;
}

/* Starts a frame that has room for a first change of `size` bytes. */
static int open_frame(struct appending *appending, uint32_t kind, size_t size)
{
    struct archive *archive = appending->archive;
    size_t start = FRAME_FIXED_SIZE + sweep_encode(&archive->anchor.edition.sweep,
                                                   appending->blocks + FRAME_FIXED_SIZE);
    int rc = archive->head_blocks * BLOCK < start + size ? take_segment(archive) : 0;

    if (rc)
        return rc;
    appending->kind = kind;
    appending->run.bytes = appending->blocks + start;
    appending->run.length = appending->run.last.length = 0;
    appending->limit = max_u64(size, min_u64(FRAME_FILL, archive->head_blocks * BLOCK) - start);
    return 0;
}

static bool frame_takes(const struct appending *appending, size_t size)
{
    return appending->run.length + size <= appending->limit;
}

/* `price` is what it takes off the debt to the changes. */
static int write_frame(struct appending *appending, uint64_t price)
{
    struct archive *archive = appending->archive;
    struct link *last = &archive->anchor.edition.last;
    size_t end = (size_t)(appending->run.bytes - appending->blocks) + appending->run.length;
    struct frame frame = {
        .address = archive->anchor.head,
        .sequence = last->sequence + 1,
        .previous = last->checksum,
        .next = last->address,
        .time = frame_time(),
        .record_bytes = (uint32_t)(end - FRAME_FIXED_SIZE),
        .flags = FRAME_RECORD_START | FRAME_RECORD_END | FRAME_COLD | appending->kind |
                 (appending->last_kind == appending->kind ? FRAME_GOES_ON : 0),
    };
    unsigned blocks = frame_blocks(&frame);
    int rc;

    INVARIANT(blocks <= archive->head_blocks && blocks <= FRAME_BLOCKS);
    memset(appending->blocks, 0, FRAME_FIXED_SIZE);
    memset(appending->blocks + end, 0, blocks * BLOCK - end);
    frame_encode(&frame, archive->volume->super.salt, appending->blocks);
    rc = device_write(&archive->volume->device, frame.address, appending->blocks, blocks);
    if (rc)
        return rc;
    *last = (struct link){frame.address, frame.sequence, frame.checksum};
    appending->last_kind = appending->kind;
    appending->paid += price;
    pthread_mutex_lock(&archive->lock);
    set_head(archive, blocks < archive->head_blocks ? frame.address + blocks : 0);
    archive_refund(archive, price);
    pthread_mutex_unlock(&archive->lock);
    counter_add(&archive->counters->archive_bytes, blocks * BLOCK);
    counter_add(&archive->counters->written_bytes, blocks * BLOCK);
    if (appending->kind == FRAME_CHANGES)
        archive->anchor.debt += SWEEP_RATE * blocks * BLOCK;
    return 0;
}

/* ---- Changes and slices ---- */

static int write_changes(struct appending *appending, const struct overlay *changes)
{
    const struct entry *entry = overlay_first(changes);
    int rc = 0;

    while (rc == 0 && entry) {
        uint64_t price = 0;

        rc = open_frame(appending, FRAME_CHANGES, change_size(entry->key_length, entry->packed));
        while (rc == 0 && entry &&
               frame_takes(appending, change_size(entry->key_length, entry->packed))) {
            struct journal_change change = entry_change(entry);

            run_add(&appending->run, &change, entry->packed);
            price += entry_price(entry);
            entry = overlay_next(entry);
        }
        if (rc == 0)
            rc = write_frame(appending, price);
    }
    return rc;
}

/* A flat index, which is swept for an upgrade, has a checkpoint, and knows no packed lengths. */
static int next_row(struct index *index, const struct journal_key *from, bool after,
                    struct journal_row *row)
{
    struct query query = {.from = *from, .after = after, .strict = true};
    int rc;

    if (from->length == 0)
        own_key(&query.from, OWN_TOTALS);
    rc = index_seek(index, &query, row);
    if (rc == 0)
        row->packed = packed_length(row->value, row->length);
    return rc;
}

/* Writes a frame of the rows from the sweep's place on, and moves that past them. */
static int write_slice(struct appending *appending, struct index *index, struct journal_row *row)
{
    struct anchor *anchor = &appending->archive->anchor;
    struct sweep *sweep = &anchor->edition.sweep;
    int found = next_row(index, &sweep->key, false, row);
    int rc =
        found ? 0 : open_frame(appending, FRAME_SLICE, change_size(row->key.length, row->packed));
    uint64_t price = 0;

    while (rc == 0 && found == 0 &&
           frame_takes(appending, change_size(row->key.length, row->packed))) {
        run_add(&appending->run,
                &(struct journal_change){row->key.bytes, row->key.length, row->value, row->length},
                row->packed);
        price += run_price(row->key.length, row->packed);
        found = next_row(index, &appending->run.last, true, row);
    }
    if (rc == 0 && found != -ENOENT)
        rc = found;
    if (rc == 0 && price)
        rc = write_frame(appending, 0);
    if (rc)
        return rc;
    anchor->debt -= min_u64(anchor->debt, price);
    if (found == 0) {
        sweep->key = row->key;
        return 0;
    }
    *sweep = (struct sweep){.lap = sweep->lap + 1};
    appending->last_kind = 0;
    return 0;
}

static int write_slices(struct appending *appending, struct index *index)
{
    struct archive *archive = appending->archive;
    const struct sweep start = archive->anchor.edition.sweep;
    struct journal_row row = {.value = malloc(JOURNAL_VALUE_MAX), .capacity = JOURNAL_VALUE_MAX};
    int rc = row.value ? 0 : -ENOMEM;

    for (unsigned count = 0; rc == 0 && archive->behind && count < SLICES_MAX &&
                             archive_charge(archive, SLICE_PRICE_MAX, CHARGE_ORDINARY);
         count++) {
        rc = write_slice(appending, index, &row);
        archive_refund(archive, SLICE_PRICE_MAX);
        if (sweep_lapped(&start, &archive->anchor.edition.sweep))
            archive->anchor.debt = 0; /* a second lap would copy the very same rows */
        measure_lag(archive);
    }
    free(row.value);
    return rc;
}

/* No anchor names the frames that were written, so their segments go back to the stock. */
static void take_back(struct archive *archive, const struct anchor *anchor, size_t segments,
                      uint64_t paid)
{
    pthread_mutex_lock(&archive->lock);
    while (archive->ring.count > segments)
        segments_close(archive->segments, archive->ring.items[--archive->ring.count].number, 0);
    archive->anchor = *anchor;
    set_head(archive, anchor->head);
    archive->owed += paid;
    provide_locked(archive, 0, FLOOR_CLEANER);
    pthread_mutex_unlock(&archive->lock);
}

int archive_append(struct archive *archive, struct index *index, const struct overlay *changes)
{
    struct appending appending = {.archive = archive};
    const struct anchor before = archive->anchor;
    size_t segments = archive->ring.count;
    bool renewing = archive->renewing;
    bool sweeps = index && archive->behind;
    int rc;

    if (!sweeps && changes->bytes == 0)
        return 0;
    appending.blocks = device_buffer(FRAME_BLOCKS);
    if (!appending.blocks)
        return -ENOMEM;
    rc = sweeps ? write_slices(&appending, index) : 0;
    if (rc == 0)
        rc = write_changes(&appending, changes);
    if (rc == 0) {
        archive->anchor.debt += SWEEP_RATE * atomic_exchange(&archive->removed, 0);
    } else {
        take_back(archive, &before, segments, appending.paid);
        archive->renewing = renewing;
    }
    measure_lag(archive);
    free(appending.blocks);
    return rc;
}

/* ---- Segments ---- */

void archive_resume(struct archive *archive)
{
    struct ring *ring = &archive->ring;
    uint64_t head = archive->anchor.head;
    size_t kept = 0;

    ring_drop(ring, ring_obsolete(ring, &archive->anchor.edition.sweep));
    for (size_t i = 0; i < ring->count; i++) {
        if (segments_claim(archive->segments, ring->items[i].number))
            ring->items[kept++] = ring->items[i];
    }
    ring->count = kept;
    /* Only a salvage can have lost the newest segment. */
    if (head && (kept == 0 || ring->items[kept - 1].number != segment_of(archive->volume, head)))
        head = 0;
    set_head(archive, head);
    measure_lag(archive);
}

/* The changes in memory counted on the rest of the segment, so it stays if no other is free. */
static void leave_segment(struct archive *archive)
{
    uint64_t head = archive->anchor.head;
    uint64_t stock;

    pthread_mutex_lock(&archive->lock);
    stock = archive->stock;
    set_head(archive, 0);
    if (!provide_locked(archive, cushion(archive), FLOOR_RECORDS)) {
        set_head(archive, head);
        return_stock(archive, stock);
    }
    pthread_mutex_unlock(&archive->lock);
}

bool archive_retreat(struct archive *archive, uint64_t end)
{
    const struct ring *ring = &archive->ring;
    bool stays = false;

    for (size_t i = 0; i < ring->count; i++)
        stays |= ring->items[i].number >= end;
    if (!stays)
        return false;
    if (ring->items[ring->count - 1].number >= end)
        leave_segment(archive);
    /* With one segment the sweep rests, but it takes a frame to start the next. */
    if (!archive_hurry(archive))
        archive->behind = FRAME_FILL;
    return true;
}

void archive_release(struct archive *archive, uint64_t price_to_keep)
{
    size_t count = ring_obsolete(&archive->ring, &archive->anchor.edition.sweep);

    for (size_t i = 0; i < count; i++)
        segments_close(archive->segments, archive->ring.items[i].number, 0);
    ring_drop(&archive->ring, count);
    pthread_mutex_lock(&archive->lock);
    return_stock(archive, stock_for(archive, archive->owed + cushion(archive) + price_to_keep));
    pthread_mutex_unlock(&archive->lock);
}
