#include "fs/transfer/sources.h"

#include "fs/check/rows.h"
#include "fs/history/extent.h"
#include "fs/transfer/linked.h"
#include "journal/inspect.h"
#include "util/hash.h"

#define BUCKETS 32768 /* 6 MiB in all */
#define BUCKET_SIZE 8

struct guess {
    uint64_t chunk; /* 0 if the slot is free */
    uint64_t ino;
    uint64_t origin; /* the file's page for the chunk's first; it wraps if that is negative */
};

void sources_free(struct sources *sources)
{
    free(sources->table);
}

static struct guess guess_at(uint64_t ino, const struct extent *extent)
{
    return (struct guess){extent->chunk, ino, extent->start - extent->chunk_page};
}

static struct guess guess_owner(const struct journal_chunk_info *chunk)
{
    return (struct guess){chunk->id, ino_own(chunk->owner), chunk->first_page};
}

static bool same_guess(struct guess a, struct guess b)
{
    return a.chunk == b.chunk && a.ino == b.ino && a.origin == b.origin;
}

static struct guess *bucket_of(const struct sources *sources, uint64_t chunk)
{
    return sources->table + (size_t)(hash_number(chunk) % BUCKETS) * BUCKET_SIZE;
}

static bool is_shared(const struct extent *extent, const struct journal_chunk_info *chunk)
{
    for (uint64_t i = 0; i < extent_pages(extent); i++) {
        if (chunk->references[extent->chunk_page + i] > 1)
            return true;
    }
    return false;
}

int sources_note(struct sources *sources, uint64_t ino, const struct extent *extent,
                 const struct journal_chunk_info *chunk)
{
    struct guess guess = guess_at(ino, extent);

    if (!is_shared(extent, chunk) || same_guess(guess, guess_owner(chunk)))
        return 0;
    if (!sources->table)
        sources->table = calloc((size_t)BUCKETS * BUCKET_SIZE, sizeof(*sources->table));
    if (!sources->table)
        return -ENOMEM;

    struct guess *bucket = bucket_of(sources, guess.chunk);
    unsigned slot = 0;

    while (slot < BUCKET_SIZE && bucket[slot].chunk && !same_guess(bucket[slot], guess))
        slot++;
    bucket[slot < BUCKET_SIZE ? slot : sources->evictions++ % BUCKET_SIZE] = guess;
    return 0;
}

static int note_row(void *context, const struct journal_row *row)
{
    struct sources *sources = context;
    struct journal_chunk_info chunk;
    struct extent extent;

    if (!row_is_data(row, &extent))
        return 0;

    int rc = journal_get_chunk(sources->base->history->journal, extent.chunk, &chunk);

    if (rc) /* the rows of an inode with no links promise nothing */
        return rc == -ENOENT ? 0 : rc;
    return sources_note(sources, key_own_ino(&row->key), &extent, &chunk);
}

/* A file that has lost its last name while it is open keeps its extents, yet is gone. */
static int note_change(void *context, const struct journal_key *key, const struct journal_row *old,
                       const struct journal_row *new)
{
    const struct sources *sources = context;
    struct inode_row inode;

    if (old && new && key->bytes[KEY_INODE_PREFIX] == ROW_INODE &&
        inode_row_decode(new, &inode) == 0 && inode.links == 0)
        return scan_rows(sources->base, key_own_ino(key), ROW_EXTENT, note_row, context);
    return old ? note_row(context, old) : 0;
}

unsigned pages_in_common(const struct extent *had, const struct extent *wanted)
{
    if (had->kind != EXTENT_DATA || had->chunk != wanted->chunk ||
        had->chunk_page != wanted->chunk_page)
        return 0;

    unsigned count = (unsigned)min_u64(extent_pages(had), extent_pages(wanted));
    unsigned had_tail = count == extent_pages(had) ? had->tail : 0;
    unsigned wanted_tail = count == extent_pages(wanted) ? wanted->tail : 0;

    /* The receiver never got what a tail hides. */
    return had_tail && (!wanted_tail || wanted_tail > had_tail) ? count - 1 : count;
}

/* Looks at the pages of `source` below `end`. */
static int look(const struct scene *scene, const struct source *source, uint64_t end,
                const struct extent *wanted)
{
    struct inode_row row;
    struct extent had;
    int rc = linked_inode(scene, NULL, source->ino, &row);

    if (rc || source->page >= min_u64(end, row.extent_end))
        return rc == -ENOENT ? 0 : rc;
    rc = extent_next(&(struct extent_map){scene, NULL, source->ino, &row}, source->page, end, &had);
    return rc ? rc : (int)pages_in_common(&had, wanted);
}

static int try_guess(const struct sources *sources, struct guess guess, uint64_t ino,
                     const struct extent *wanted, struct source *source)
{
    int count = 0;

    if (guess.chunk != wanted->chunk || same_guess(guess, guess_at(ino, wanted)))
        return 0;
    *source = (struct source){true, guess.ino, guess.origin + wanted->chunk_page};
    if (sources->base)
        count = look(sources->base, source, EXTENT_PAGES_MAX, wanted);
    if (count || guess.ino > ino)
        return count;
    source->in_base = false;
    return look(sources->scene, source, guess.ino == ino ? wanted->start : EXTENT_PAGES_MAX,
                wanted);
}

int sources_find(struct sources *sources, uint64_t ino, const struct extent *wanted,
                 const struct journal_chunk_info *chunk, struct source *source)
{
    /* Each extent has references of its own, past ones too (H3). */
    if (chunk->references[wanted->chunk_page] < 2)
        return 0;

    int count = try_guess(sources, guess_owner(chunk), ino, wanted, source);

    if (count == 0 && sources->base && !sources->has_changes) {
        sources->has_changes = true;
        count = scene_compare(sources->base, sources->scene, note_change, sources);
    }
    for (unsigned slot = 0; count == 0 && sources->table && slot < BUCKET_SIZE; slot++)
        count = try_guess(sources, bucket_of(sources, chunk->id)[slot], ino, wanted, source);
    return count;
}
