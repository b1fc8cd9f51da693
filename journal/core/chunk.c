/* Chunks' rows and their references. */
#include "journal/core/chunk.h"

#include "journal/core/state.h"

static int load_row(struct journal *journal, struct journal_update *update, uint64_t id,
                    uint8_t value[CHUNK_ROW_MAX], struct journal_chunk_info *chunk)
{
    struct journal_row row = {.capacity = CHUNK_ROW_MAX};
    int rc;

    row.value = value;
    own_numbered_key(&row.key, OWN_CHUNK, id);
    rc = journal_get(journal, update, &row);
    return rc ? rc : chunk_decode(&row, chunk);
}

int chunk_load(struct journal *journal, struct journal_update *update, uint64_t id,
               struct journal_chunk_info *chunk)
{
    uint8_t value[CHUNK_ROW_MAX];

    return load_row(journal, update, id, value, chunk);
}

int chunk_load_tiny(struct journal *journal, uint64_t id, void *page)
{
    uint8_t value[CHUNK_ROW_MAX];
    struct journal_chunk_info chunk;
    int rc = load_row(journal, NULL, id, value, &chunk);

    if (rc)
        return rc == -ENOENT ? -EBADMSG : rc;
    memcpy(page, value + CHUNK_TINY_OFFSET, chunk.tiny_bytes);
    memset((uint8_t *)page + chunk.tiny_bytes, 0, BLOCK - chunk.tiny_bytes);
    return 0;
}

/* The caller has a reference to it, so a chunk that is missing is damage. */
static int load_referenced(struct journal *journal, struct journal_update *update, uint64_t id,
                           struct journal_chunk_info *chunk)
{
    int rc = chunk_load(journal, update, id, chunk);

    return rc == -ENOENT ? -EBADMSG : rc;
}

/* `value` has the data of a tiny chunk in its place. */
static int store_row(struct journal_update *update, const struct journal_chunk_info *chunk,
                     uint8_t value[CHUNK_ROW_MAX])
{
    struct journal_key key;

    own_numbered_key(&key, OWN_CHUNK, chunk->id);
    if (chunk_live_mask(chunk) == 0)
        return update_store(update, &key, NULL, 0);
    return update_store(update, &key, value, chunk_encode(chunk, value));
}

int chunk_store(struct journal_update *update, const struct journal_chunk_info *chunk)
{
    uint8_t value[CHUNK_ROW_MAX];
    struct journal_chunk_info old;
    int rc = 0;

    if (chunk->tiny_bytes && chunk_live_mask(chunk))
        rc = load_row(update->journal, update, chunk->id, value, &old);
    return rc ? rc : store_row(update, chunk, value);
}

int journal_adopt(struct journal_update *update, const struct journal_chunk *chunk)
{
    unsigned blocks = journal_chunk_live(&chunk->info);
    uint8_t value[CHUNK_ROW_MAX];
    struct journal_key key;
    int rc;

    own_numbered_key(&key, OWN_CHUNK, chunk->info.id);
    update_note_absent(update, &key); /* ids are never reused */
    memcpy(value + CHUNK_TINY_OFFSET, chunk->tiny, chunk->info.tiny_bytes);
    rc = store_row(update, &chunk->info, value);
    update->totals.clock += blocks;
    return rc ? rc : update_account(update, chunk->info.address, (int)blocks);
}

int journal_unswap(struct journal_update *update, uint64_t id, uint64_t owner)
{
    struct journal_chunk_info chunk;
    int rc = load_referenced(update->journal, update, id, &chunk);

    if (rc)
        return rc;
    chunk.flags &= ~(unsigned)JOURNAL_SWAP;
    chunk.owner = owner;
    return chunk_store(update, &chunk);
}

static int change_references(struct journal_chunk_info *chunk, unsigned first, unsigned count,
                             int delta)
{
    if (first > chunk->pages || count > chunk->pages - first)
        return -EBADMSG;
    for (unsigned page = first; page < first + count; page++) {
        if (chunk->references[page] == 0)
            return -EBADMSG;
        if (chunk->references[page] == UINT32_MAX && delta > 0)
            return -EMLINK;
        chunk->references[page] += (uint32_t)delta;
    }
    return 0;
}

int journal_reference(struct journal_update *update, uint64_t id, unsigned first, unsigned count,
                      int delta)
{
    struct journal_chunk_info chunk;
    int rc =
        delta == 1 || delta == -1 ? load_referenced(update->journal, update, id, &chunk) : -EINVAL;
    int live;

    if (rc)
        return rc;
    live = (int)journal_chunk_live(&chunk);
    rc = change_references(&chunk, first, count, delta);
    if (rc == 0)
        rc = chunk_store(update, &chunk);
    return rc ? rc : update_account(update, chunk.address, (int)journal_chunk_live(&chunk) - live);
}

int journal_chunk_exclusive(struct journal *journal, uint64_t id, uint32_t *mask)
{
    struct journal_chunk_info chunk;
    int rc = load_referenced(journal, NULL, id, &chunk);

    *mask = 0;
    if (rc || chunk.compressed_bytes || chunk.tiny_bytes)
        return rc;
    for (unsigned page = 0; page < chunk.pages; page++)
        *mask |= (uint32_t)(chunk.references[page] == 1) << page;
    return 0;
}
