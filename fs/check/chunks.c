/* The phases "chunks", "data" and "references": what the extents point at, and how often. */
#include "fs/check/checker.h"

#include "fs/check/rows.h"
#include "journal/disk/device.h"
#include "journal/format/format.h"

#include <errno.h>
#include <inttypes.h>

static int add_tally(void *context, const struct journal_chunk_info *chunk)
{
    struct checker *checker = context;
    struct tally *tally = ARRAY_ADD(&checker->tallies);

    if (!tally)
        return -ENOMEM;
    tally->chunk = chunk->id;
    tally->live = chunk_live_mask(chunk);
    checker->summary->pages += (unsigned)__builtin_popcount(tally->live);
    return tick(checker, checker->tallies.count, 0);
}

int check_chunks(struct checker *checker)
{
    checker->summary->pages = 0;
    return journal_scan_sound_chunks(checker->journal, add_tally, checker);
}

void tallies_free(struct checker *checker)
{
    for (size_t i = 0; i < checker->tallies.count; i++)
        free(checker->tallies.items[i].extra);
    checker->tallies.count = 0;
}

/* ---- Data ---- */

struct verification {
    struct checker *checker;
    void *buffer;
    uint64_t done;
};

static int note_bad_pages(void *context, const struct journal_chunk_info *chunk)
{
    struct verification *verification = context;
    struct checker *checker = verification->checker;
    uint32_t mask;
    int rc = read_pages(checker->journal, chunk->id, chunk_live_mask(chunk), verification->buffer,
                        &mask);

    if (!rc && mask) {
        struct bad_pages *bad = ARRAY_ADD(&checker->bad);

        if (!bad)
            return -ENOMEM;
        *bad = (struct bad_pages){.chunk = chunk->id, .mask = mask};
    }
    return rc ? rc : tick(checker, ++verification->done, checker->tallies.count);
}

/* The bad pages are reported by the extents that name them, which know the file and the offset. */
int check_data(struct checker *checker)
{
    if (!checker->read_data || checker->repairing)
        return 0;

    struct verification verification = {.checker = checker,
                                        .buffer = device_buffer(JOURNAL_CHUNK_PAGES)};
    if (!verification.buffer)
        return -ENOMEM;

    int rc = journal_scan_sound_chunks(checker->journal, note_bad_pages, &verification);
    free(verification.buffer);
    return rc;
}

/* ---- References ---- */

static void tally_again(struct checker *checker, struct tally *tally, uint32_t pages)
{
    if (!tally->extra)
        tally->extra = calloc(JOURNAL_CHUNK_PAGES, sizeof(*tally->extra));
    if (!tally->extra) {
        checker->failure = -ENOMEM;
        return;
    }
    for (unsigned page = 0; page < JOURNAL_CHUNK_PAGES; page++)
        tally->extra[page] += pages >> page & 1;
}

void tally_extent(struct checker *checker, const struct extent *extent)
{
    struct tally *tally = ARRAY_FIND(&checker->tallies, extent->chunk);

    if (!tally)
        return;

    uint32_t present = extent_page_mask(extent) & tally->live;

    if (present & tally->seen)
        tally_again(checker, tally, present & tally->seen);
    tally->seen |= present;
}

static uint32_t live_pages(struct checker *checker, uint64_t id)
{
    const struct tally *tally = ARRAY_FIND(&checker->tallies, id);
    struct journal_chunk_info chunk;

    if (checker->role != ROLE_ARRIVAL)
        return tally ? tally->live : 0;

    int rc = journal_get_chunk(checker->journal, id, &chunk);

    if (rc && rc != -ENOENT)
        checker->failure = rc;
    return rc ? 0 : chunk_live_mask(&chunk);
}

uint32_t missing_pages(struct checker *checker, const struct extent *extent)
{
    return (extent_page_mask(extent) & ~live_pages(checker, extent->chunk)) >> extent->chunk_page;
}

uint32_t failed_pages(const struct checker *checker, const struct extent *extent)
{
    const struct bad_pages *failed = ARRAY_FIND(&checker->bad, extent->chunk);

    return failed ? (extent_page_mask(extent) & failed->mask) >> extent->chunk_page : 0;
}

/* Only a chunk that was received has a line in its owner. */
uint64_t chunk_owner(const struct checker *checker, const struct journal_chunk_info *chunk)
{
    uint64_t line = chunk->owner >> INO_BITS;

    return line == 0 || line == checker->scene.line ? ino_own(chunk->owner) : 0;
}

static int compare_references(void *context, const struct journal_chunk_info *chunk)
{
    struct checker *checker = context;
    const struct tally *tally = ARRAY_FIND(&checker->tallies, chunk->id);
    uint32_t counts[JOURNAL_CHUNK_PAGES] = {0};
    unsigned too_high = 0;
    unsigned too_low = 0;

    for (unsigned page = 0; page < chunk->pages; page++) {
        counts[page] = (tally->seen >> page & 1) + (tally->extra ? tally->extra[page] : 0);
        too_high += chunk->references[page] > counts[page];
        too_low += chunk->references[page] < counts[page];
    }
    /* An extent too many may be one that points at another file's data. */
    if (too_low)
        problem(checker, CHECK_UNSAFE, chunk_owner(checker, chunk),
                "chunk %" PRIu64 ": %u pages are in more extents than they count", chunk->id,
                too_low);
    else if (too_high)
        problem(checker, CHECK_SAFE, 0,
                "chunk %" PRIu64 ": %u pages are in fewer extents than they count", chunk->id,
                too_high);
    if (too_low || too_high)
        plan_references(checker, chunk->id, counts);
    return tick(checker, (uint64_t)(tally - checker->tallies.items), checker->tallies.count);
}

int check_references(struct checker *checker)
{
    struct journal_space space;

    journal_get_space(checker->journal, &space);
    if (checker->role == ROLE_LIVE && space.held != checker->held) {
        problem(checker, CHECK_SAFE, 0, "%" PRIu64 " pages are held, but extents hold %" PRIu64,
                space.held, checker->held);
        plan_hold(checker, (int64_t)(checker->held - space.held));
    }
    return journal_scan_sound_chunks(checker->journal, compare_references, checker);
}
