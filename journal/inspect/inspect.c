#include "journal/inspect.h"

#include "journal/core/state.h"
#include "journal/format/run.h"
#include "util/macros.h"

#include <string.h>

void journal_get_counters(struct journal *journal, struct journal_counters *counters)
{
    const uint64_t *from = (const uint64_t *)&journal->counters;
    uint64_t *to = (uint64_t *)counters;

    for (size_t i = 0; i < sizeof(*counters) / sizeof(*to); i++)
        to[i] = __atomic_load_n(&from[i], __ATOMIC_RELAXED);
}

static uint64_t overlay_bytes(struct rows *rows)
{
    uint64_t bytes;

    pthread_rwlock_rdlock(&rows->lock);
    bytes = rows->active.bytes + rows->frozen.bytes;
    pthread_rwlock_unlock(&rows->lock);
    return bytes;
}

void journal_get_info(struct journal *journal, struct journal_info *info)
{
    struct superblock super = journal_superblock(journal);

    *info = (struct journal_info){
        .version = super.version,
        .compatible = super.compatible,
        .incompatible = super.incompatible,
        .created = super.created,
        .size = super.blocks * BLOCK,
        .segment_size = super.segment_blocks * BLOCK,
        .segments = segment_count(&super),
        .free_segments = journal->segments.free,
        .first_segment = FIRST_SEGMENT,
        .log_is_device = journal->volume.device.block,
        .direct_io = journal->volume.device.direct,
        .was_clean = journal->was_clean,
        .replayed = journal->replayed,
        .sequence = journal->log.sequence,
        .durable = journal->log.durable,
        .checkpoint = journal->commits.checkpoint,
        .index_size = index_size(journal->rows.index),
        .index_used = index_used(journal->rows.index),
        .overlay_bytes = overlay_bytes(&journal->rows),
    };
    memcpy(info->uuid, super.uuid, sizeof(info->uuid));
    memcpy(info->label, super.label, sizeof(info->label));
}

int journal_get_segment(struct journal *journal, uint64_t number, struct journal_segment *result)
{
    uint64_t clock = space_totals(&journal->space).clock;
    struct segment segment;
    int rc = segments_get(&journal->segments, number, &segment);

    if (rc)
        return rc;
    *result = (struct journal_segment){
        .state = segment.state,
        .address = segment_start(&journal->volume, number),
        .pages = journal->volume.super.segment_blocks,
        .live = segment.live,
        .age = segment.live ? clock - min_u64(clock, segment.stamp) : 0,
    };
    return 0;
}

int journal_get_chunk(struct journal *journal, uint64_t id, struct journal_chunk_info *chunk)
{
    return chunk_load(journal, NULL, id, chunk);
}

uint64_t journal_row_worth(const struct journal_key *key, const void *value, size_t length)
{
    return archive_blocks(run_price(key->length, packed_length(value, length)) * BLOCK);
}

uint64_t journal_chunk_worth(struct journal *journal, const struct journal_chunk_info *chunk)
{
    uint8_t value[CHUNK_ROW_MAX] = {};
    struct journal_row row = {.value = value, .capacity = sizeof(value)};

    if (chunk_live_mask(chunk) == 0)
        return 0;
    own_numbered_key(&row.key, OWN_CHUNK, chunk->id);
    if (chunk->tiny_bytes)
        journal_get(journal, NULL, &row); /* for the data, which packs as it may */
    return journal_chunk_live(chunk) * BLOCK +
           journal_row_worth(&row.key, value, chunk_encode(chunk, value));
}

struct chunk_scan {
    journal_chunk_visitor *visit;
    void *context;
};

static int visit_chunk_row(void *context, const struct journal_row *row)
{
    const struct chunk_scan *scan = context;
    struct journal_chunk_info chunk;
    int rc = chunk_decode(row, &chunk);

    return rc ? rc : scan->visit(scan->context, &chunk);
}

int journal_scan_chunks(struct journal *journal, uint64_t from, journal_chunk_visitor *visit,
                        void *context)
{
    struct journal_key key;

    own_numbered_key(&key, OWN_CHUNK, from);
    return journal_scan(journal, &key, 1, visit_chunk_row, &(struct chunk_scan){visit, context});
}
