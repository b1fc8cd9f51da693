#include "fs/inspect/stats.h"

const struct stat_field stat_fields[] = {
    {"pager.cache_pages", STAT_AT(pager.cache_pages), STAT_PAGES},
    {"pager.clean_pages", STAT_AT(pager.clean_pages), STAT_PAGES},
    {"pager.dirty_pages", STAT_AT(pager.dirty_pages), STAT_PAGES},
    {"pager.awaiting_clean_pages", STAT_AT(pager.awaiting_clean_pages), STAT_PAGES},
    {"pager.pool_limit", STAT_AT(pager.pool_limit), STAT_PAGES},
    {"pager.pool_used", STAT_AT(pager.pool_used), STAT_PAGES},
    {"pager.granted", STAT_AT(pager.granted), STAT_PAGES},
    {"pager.evictions", STAT_AT(pager.evictions), STAT_COUNT},
    {"pager.read_requests", STAT_AT(pager.requests[PAGER_READ]), STAT_COUNT},
    {"pager.dirty_requests", STAT_AT(pager.requests[PAGER_DIRTY]), STAT_COUNT},
    {"pager.dirty_mode_requests", STAT_AT(pager.requests[PAGER_DIRTY_MODE]), STAT_COUNT},
    {"pager.writeback_requests", STAT_AT(pager.requests[PAGER_WRITEBACK]), STAT_COUNT},
    {"pager.no_clones_requests", STAT_AT(pager.requests[PAGER_NO_CLONES]), STAT_COUNT},
    {"pager.complete_requests", STAT_AT(pager.requests[PAGER_COMPLETE]), STAT_COUNT},

    {"fs.bytes_read", STAT_AT(fs.bytes_read), STAT_BYTES},
    {"fs.bytes_written", STAT_AT(fs.bytes_written), STAT_BYTES},
    {"fs.pages_flushed", STAT_AT(fs.pages_flushed), STAT_PAGES},
    {"fs.pages_swapped", STAT_AT(fs.pages_swapped), STAT_PAGES},
    {"fs.flushes", STAT_AT(fs.flushes), STAT_COUNT},
    {"fs.flush_ns", STAT_AT(fs.flush_ns), STAT_NANOSECONDS},
    {"fs.longest_flush_ns", STAT_AT(fs.longest_flush_ns), STAT_NANOSECONDS},
    {"fs.read_errors", STAT_AT(fs.read_errors), STAT_COUNT},
    {"fs.open_files", STAT_AT(fs.open_files), STAT_COUNT},
    {"fs.cached_inodes", STAT_AT(fs.cached_inodes), STAT_COUNT},

    {"transactions.begun", STAT_AT(transactions.begun), STAT_COUNT},
    {"transactions.committed", STAT_AT(transactions.committed), STAT_COUNT},
    {"transactions.discarded", STAT_AT(transactions.discarded), STAT_COUNT},
    {"transactions.dropped_at_close", STAT_AT(transactions.dropped_at_close), STAT_COUNT},
    {"transactions.aborted", STAT_AT(transactions.aborted), STAT_COUNT},
    {"transactions.refused_commits", STAT_AT(transactions.refused_commits), STAT_COUNT},
    {"transactions.waiting", STAT_AT(transactions.waiting), STAT_COUNT},

    {"space.capacity_pages", STAT_AT(space.capacity), STAT_PAGES},
    {"space.available_pages", STAT_AT(space.available), STAT_PAGES},
    {"space.live_pages", STAT_AT(space.live), STAT_PAGES},
    {"space.held_pages", STAT_AT(space.held), STAT_PAGES},
    {"space.reserved_pages", STAT_AT(space.reserved), STAT_PAGES},
    {"space.metadata_pages", STAT_AT(space.metadata), STAT_PAGES},
    {"space.standing_pages", STAT_AT(space.standing), STAT_PAGES},

    {"journal.size", STAT_AT(volume.size), STAT_BYTES},
    {"journal.segments", STAT_AT(volume.segments), STAT_COUNT},
    {"journal.free_segments", STAT_AT(volume.free_segments), STAT_COUNT},
    {"journal.failed", STAT_AT(failed), STAT_COUNT},
    {"journal.transactions", STAT_AT(journal.updates), STAT_COUNT},
    {"journal.commits", STAT_AT(journal.commits), STAT_COUNT},
    {"journal.flushes", STAT_AT(journal.flushes), STAT_COUNT},
    {"journal.flush_ns", STAT_AT(journal.flush_ns), STAT_NANOSECONDS},
    {"journal.longest_flush_ns", STAT_AT(journal.longest_flush_ns), STAT_NANOSECONDS},
    {"journal.user_bytes", STAT_AT(journal.user_bytes), STAT_BYTES},
    {"journal.stored_bytes", STAT_AT(journal.stored_bytes), STAT_BYTES},
    {"journal.record_bytes", STAT_AT(journal.record_bytes), STAT_BYTES},
    {"journal.cleaner_bytes", STAT_AT(journal.cleaner_bytes), STAT_BYTES},
    {"journal.archive_bytes", STAT_AT(journal.archive_bytes), STAT_BYTES},
    {"journal.written_bytes", STAT_AT(journal.written_bytes), STAT_BYTES},
    {"journal.read_bytes", STAT_AT(journal.read_bytes), STAT_BYTES},
    {"journal.bad_pages", STAT_AT(journal.bad_pages), STAT_COUNT},
    {"journal.checkpoints", STAT_AT(journal.checkpoints), STAT_COUNT},
    {"journal.rebuilds", STAT_AT(journal.rebuilds), STAT_COUNT},
    {"journal.segments_cleaned", STAT_AT(journal.segments_cleaned), STAT_COUNT},
    {"journal.stalls", STAT_AT(journal.stalls), STAT_COUNT},
    {"journal.longest_stall_ns", STAT_AT(journal.longest_stall_ns), STAT_NANOSECONDS},

    {"dax.connections", STAT_AT(dax.connections), STAT_COUNT},
    {"dax.direct_mappings", STAT_AT(dax.direct_mappings), STAT_COUNT},
    {"dax.shared_files", STAT_AT(dax.shared_files), STAT_COUNT},
    {"dax.passthrough_files", STAT_AT(dax.passthrough_files), STAT_COUNT},
    {"dax.backing_ids", STAT_AT(dax.backing_ids), STAT_COUNT},
    {"dax.page_cache_opens", STAT_AT(dax.page_cache_opens), STAT_COUNT},
    {"dax.direct_opens", STAT_AT(dax.direct_opens), STAT_COUNT},
    {"dax.passthrough_opens", STAT_AT(dax.passthrough_opens), STAT_COUNT},
    {"dax.unmappable_opens", STAT_AT(dax.unmappable_opens), STAT_COUNT},
    {"dax.direct_maps", STAT_AT(dax.direct_maps), STAT_COUNT},
    {"dax.syncs", STAT_AT(dax.syncs), STAT_COUNT},
    {"dax.read_faults", STAT_AT(dax.read_faults), STAT_COUNT},
    {"dax.write_faults", STAT_AT(dax.write_faults), STAT_COUNT},
    {"dax.refused_faults", STAT_AT(dax.refused_faults), STAT_COUNT},

    {0},
};

void stats_gather(struct fs *fs, struct stats *stats)
{
    struct journal *journal = fs_journal(fs);

    *stats = (struct stats){.failed = journal_failure(journal) != 0};
    pager_get_stats(fs_pager(fs), &stats->pager);
    fs_get_stats(fs, &stats->fs);
    fs_get_transaction_stats(fs, &stats->transactions);
    journal_get_space(journal, &stats->space);
    journal_get_counters(journal, &stats->journal);
    journal_get_info(journal, &stats->volume);
}

double stats_write_amplification(const struct stats *stats)
{
    const struct journal_counters *journal = &stats->journal;

    return journal->user_bytes ? (double)journal->written_bytes / (double)journal->user_bytes : 0;
}
