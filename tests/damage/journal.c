/*
 * Damage to the index, the log and the journal's own rows, each kind on purpose;
 * and killed repairs. Those of the index are for format 1, where it is the only copy of the rows.
 */
#include "tests/damage/sample.h"

#include "fs/check/extract.h"
#include "fs/check/scrub.h"
#include "fs/format/format.h"
#include "fs/snapshot/snapshot.h"
#include "journal/archive/anchor.h"
#include "journal/core/state.h"
#include "journal/index/check_lmdb.h"
#include "util/macros.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#define META_AT(member) (16 + offsetof(struct lmdb_meta, member)) /* after the page's header */

static struct sample *young;   /* its log has its whole history */
static struct sample *wrapped; /* closed cleanly */
static struct sample *crashed; /* and wrapped */
static bool archived;          /* they have format 2 */
static struct transcript transcript;

/* ---- Finding the bytes ---- */

static struct lmdb_reader read_metas(const struct sample *sample)
{
    struct lmdb_reader reader;
    int fd = sample_open_file(sample, "index");

    assert_ok(lmdb_reader_init(&reader, fd));
    close(fd);
    return reader;
}

static void put_bytes(const struct sample *sample, const char *name, uint64_t offset,
                      const void *bytes, size_t length)
{
    int fd = sample_open_file(sample, name);

    assert_int_equal(pwrite(fd, bytes, length, (off_t)offset), length);
    close(fd);
}

static void wipe(const struct sample *sample, const char *name, uint64_t offset)
{
    static const uint8_t zeros[BLOCK];

    put_bytes(sample, name, offset, zeros, sizeof(zeros));
}

static void cut(const struct sample *sample, const char *name, uint64_t size)
{
    int fd = sample_open_file(sample, name);

    assert_ok(ftruncate(fd, (off_t)size));
    close(fd);
}

/* Flips a bit `skip` bytes into every copy of a key in the index, the live one among them. */
static void flip_key(const struct sample *sample, const void *key, size_t length, size_t skip)
{
    static char bytes[MIB];
    int fd = sample_open_file(sample, "index");
    ssize_t size = read(fd, bytes, sizeof(bytes));
    const char *found = bytes;

    close(fd);
    assert_non_null(memmem(bytes, (size_t)size, key, length));
    for (; (found = memmem(found, (size_t)(bytes + size - found), key, length)); found++)
        sample_flip(sample, "index", (uint64_t)(found - bytes) + skip, 0);
}

static void flip_first_extent(const struct sample *sample, const char *path, uint64_t end)
{
    struct journal_key key;

    key_numbered(&key, sample_find(sample, path)->ino, ROW_EXTENT, end);
    flip_key(sample, key.bytes, key.length, key.length + 8);
}

static void flip_checkpoint(const struct sample *sample)
{
    struct volume volume;
    uint8_t start[9] = {OWN_CHECKPOINT};

    assert_ok(
        volume_open(&volume, sample->path, &(struct journal_options){.read_only = true}, NULL));
    memcpy(start + 1, &(uint64_t){htole64(volume.super.salt)}, 8);
    volume_close(&volume);
    flip_key(sample, start, sizeof(start), 12);
}

/* ---- What must follow ---- */

static void assert_unmountable(const struct sample *sample)
{
    struct verdict verdict;

    assert_int_equal(sample_read(sample, true, &verdict), -EBADMSG);
}

static void assert_clean(struct sample *sample, unsigned absent)
{
    struct verdict verdict;

    assert_ok(sample_check(sample, CHECK_ONLY, &transcript));
    assert_string_equal(transcript.text, "");
    assert_ok(sample_read(sample, false, &verdict));
    assert_int_equal(verdict.refused + verdict.stripped, 0);
    assert_int_equal(verdict.absent, absent);
}

static void assert_preened(struct sample *sample, const char *told)
{
    assert_ok(sample_check(sample, CHECK_PREEN, &transcript));
    assert_told(&transcript, told);
    assert_int_equal(transcript.summary.remaining, 0);
    assert_clean(sample, 0);
}

static void assert_repaired(struct sample *sample, const char *told, unsigned absent)
{
    uint64_t fingerprint = sample_fingerprint(sample);

    assert_ok(sample_check(sample, CHECK_PREEN, &transcript));
    assert_told(&transcript, told);
    assert_int_not_equal(transcript.summary.remaining, 0);
    assert_int_equal(sample_fingerprint(sample), fingerprint);
    assert_ok(sample_check(sample, CHECK_REPAIR, &transcript));
    assert_int_equal(transcript.summary.remaining, 0);
    assert_clean(sample, absent);
}

/* ---- The index ---- */

static void test_wiped_root_loses_no_row(void **state)
{
    struct lmdb_reader reader = read_metas(wrapped);

    (void)state;
    assert_true(reader.metas[reader.newest].main.depth > 1);
    wipe(wrapped, "index", reader.metas[reader.newest].main.root * reader.page_size);
    assert_unmountable(wrapped);
    assert_preened(wrapped, "has a damaged header; every row can be recovered");
}

static void test_old_root_is_not_believed(void **state)
{
    struct lmdb_reader reader = read_metas(wrapped);

    (void)state;
    put_bytes(wrapped, "index", reader.newest * reader.page_size + META_AT(main.root),
              &reader.metas[!reader.newest].main.root, sizeof(size_t));
    assert_unmountable(wrapped);
    assert_preened(wrapped, "is both free and in use");
}

static void test_wiped_meta_page(void **state)
{
    struct lmdb_reader reader = read_metas(crashed);

    (void)state;
    for (unsigned meta = 0; meta < LMDB_METAS; meta++) {
        sample_reset(crashed);
        wipe(crashed, "index", meta * reader.page_size);
        assert_unmountable(crashed);
        assert_preened(crashed, "a meta page is damaged");
    }
}

/* LMDB would hand out the root for a new page. */
static void test_free_list_names_a_live_page(void **state)
{
    struct lmdb_reader reader = read_metas(wrapped);
    const struct lmdb_meta *meta = &reader.metas[reader.newest];

    (void)state;
    put_bytes(wrapped, "index", (meta->free.root + 1) * reader.page_size - sizeof(size_t),
              &meta->main.root, sizeof(size_t));
    assert_unmountable(wrapped);
    assert_preened(wrapped, "every row can be recovered");
}

static void test_row_comes_back_from_the_log(void **state)
{
    (void)state;
    flip_first_extent(young, "/large", 32);
    assert_preened(young, "has a damaged row; every row can be recovered");
}

static void test_row_that_the_log_has_lost(void **state)
{
    struct verdict verdict;

    (void)state;
    flip_first_extent(wrapped, "/large", 32);
    assert_ok(sample_read(wrapped, true, &verdict));
    assert_int_equal(verdict.refused, 1);
    assert_repaired(wrapped, "/large: 0+131072: an extent is missing", 1);
}

static void test_lost_checkpoint(void **state)
{
    struct sample *samples[] = {wrapped, crashed};

    (void)state;
    for (size_t i = 0; i < ARRAY_COUNT(samples); i++) {
        flip_checkpoint(samples[i]);
        assert_unmountable(samples[i]);
        assert_repaired(samples[i], "rows may be lost", 0);
    }
}

/* The commits after the damaged one must not be applied to rows that lack it. */
static void test_lost_checkpoint_and_commit(void **state)
{
    (void)state;
    flip_checkpoint(crashed);
    sample_flip(crashed, "log", sample_locate_commit(crashed, 2) + 20, 0);
    assert_int_equal(sample_check(crashed, CHECK_REPAIR, &transcript), -EBADMSG);
}

static struct verdict extract_without_index(struct sample *sample, const char *told)
{
    struct check_options options = {.report = transcribe, .context = &transcript};
    struct extract_summary summary;
    char *directory = temp_dir_make();

    cut(sample, "index", 0);
    assert_int_equal(sample_check(sample, CHECK_REPAIR, &transcript), -EBADMSG);
    assert_non_null(strstr(transcript.error.text, "pagerfs extract"));
    assert_ok(extract_volume(sample->path, NULL, directory, &options, &summary, NULL));
    assert_told(&transcript, told);

    struct verdict verdict = sample_read_extracted(sample, directory);
    temp_dir_remove(directory);
    return verdict;
}

static void test_salvage_of_a_whole_log(void **state)
{
    (void)state;
    assert_int_equal(extract_without_index(young, "salvaging").absent, 0);
}

static void test_salvage_of_a_reused_log(void **state)
{
    char told[64];

    (void)state;
    snprintf(told, sizeof(told), "in lost+found/#%u.pages",
             (unsigned)sample_find(wrapped, "/large")->ino);
    extract_without_index(wrapped, told);
}

/* Lookups get past the root's wrong number, and a write does not. Nor can the archive heal it. */
static void test_readable_index_and_damaged_archive(void **state)
{
    struct sample *samples[] = {wrapped, crashed};

    (void)state;
    for (size_t i = 0; i < ARRAY_COUNT(samples); i++) {
        struct journal_options options = {.read_only = true};
        struct lmdb_reader reader = read_metas(samples[i]);
        struct volume volume;
        struct anchor anchor;

        assert_ok(volume_open(&volume, samples[i]->path, &options, NULL));
        assert_ok(anchor_read(&volume, &anchor));
        volume_close(&volume);
        sample_flip(samples[i], "log", anchor.edition.last.address * BLOCK + 20, 0);
        sample_flip(samples[i], "index",
                    reader.metas[reader.newest].main.root * reader.page_size + 1, 0);
        /* A mount that recovers adds to the archive before it fails, so the index falls behind. */
        if (samples[i] == crashed)
            assert_int_equal(sample_read(crashed, false, &(struct verdict){0}), -EBADMSG);
        assert_preened(samples[i], "the index has every row");
        cut(samples[i], "index", 0);
        assert_ok(sample_check(samples[i], CHECK_PREEN, &transcript));
        assert_clean(samples[i], 0);
    }
}

/* ---- The log ---- */

static void test_superblocks(void **state)
{
    (void)state;
    for (unsigned copy = 0; copy < 2; copy++) {
        sample_flip(wrapped, "log", superblock_address(copy) * BLOCK + 50, 3);
        assert_preened(wrapped, "one superblock is damaged");
    }
    for (unsigned copy = 0; copy < 2; copy++)
        sample_flip(wrapped, "log", superblock_address(copy) * BLOCK + 50, 3);
    assert_int_equal(sample_check(wrapped, CHECK_REPAIR, &transcript), -EBADMSG);
    assert_string_equal(transcript.error.text,
                        "the volume is damaged: neither copy of the superblock is sound");
}

static void test_damaged_commit(void **state)
{
    (void)state;
    sample_flip(crashed, "log", sample_locate_commit(crashed, 1) + 20, 0);
    assert_unmountable(crashed);
    crashed->rolled_back = true;
    assert_repaired(crashed, "any file may be an older version", 0);
}

static void test_truncated_log_is_read_whole(void **state)
{
    struct check_options options = {
        .mode = CHECK_REPAIR, .report = transcribe, .context = &transcript};
    struct verdict verdict;

    (void)state;
    cut(young, "log", sample_locate(young, "/many/3", 0));
    assert_unmountable(young);
    assert_ok(check_volume(young->path, &options, &transcript.summary, NULL));
    assert_told(&transcript, "/many/3: 0+");
    assert_ok(sample_read(young, false, &verdict));
    assert_int_equal(verdict.refused, 0);
}

static void test_bad_pages(void **state)
{
    (void)state;
    sample_flip(wrapped, "log", sample_locate(wrapped, "/large", 3) + 7, 0);
    sample_flip(wrapped, "log", sample_locate(wrapped, "/packed", 0) + 70, 0);
    assert_ok(sample_check(wrapped, CHECK_ONLY, &transcript));
    assert_told(&transcript, "/large: 12288+4096: the data fails its checksum");
    assert_told(&transcript, "/packed: 0+65536: the data fails its checksum");
    assert_repaired(wrapped, "/clone: 12288+4096", 3);
}

static struct pagerfs_ioc_damage scrub_for_one(struct fs *fs)
{
    struct pagerfs_ioc_scrub step = {0};
    struct pagerfs_ioc_damage damage = {0};
    unsigned count = 0;

    while (!step.finished) {
        assert_ok(scrub_step(fs_history(fs), &step));
        damage = step.count ? step.damage[0] : damage;
        count += step.count;
    }
    assert_int_equal(count, 1);
    return damage;
}

struct watched {
    uint64_t ino;
    uint64_t address;
};

static int find_page_50(void *context, const struct journal_chunk_info *chunk)
{
    struct watched *watched = context;

    if (chunk->owner == watched->ino && chunk->first_page == 32)
        watched->address = journal_page_address(chunk, 50 - 32);
    return 0;
}

/* Gives the cleaner a reason to move page 50 of /large, by punching out most of the rest. */
static void thin_out(struct fs *fs, uint64_t ino)
{
    const int punch = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    struct fs_file *file;

    assert_ok(fs_file_open(fs, ino, O_RDWR, 0, &file));
    assert_ok(fs_fallocate(file, punch, 0, 49 * BLOCK));
    assert_ok(fs_fallocate(file, punch, 52 * BLOCK, 48 * BLOCK));
    fs_file_close(file);
    assert_ok(fs_sync(fs));
    assert_ok(journal_checkpoint(fs_journal(fs)));
}

static void test_cleaner_keeps_a_bad_page_bad(void **state)
{
    uint64_t before = sample_locate(wrapped, "/large", 50);
    struct watched watched = {.ino = sample_find(wrapped, "/large")->ino};
    struct fs *fs;

    (void)state;
    sample_flip(wrapped, "log", before + 1, 1);
    assert_ok(fs_open(wrapped->path, &(struct fs_options){.journal.manual = true}, &fs, NULL));
    thin_out(fs, watched.ino);
    while (journal_clean(fs_journal(fs)) == 1)
        continue;
    assert_ok(journal_scan_chunks(fs_journal(fs), 0, find_page_50, &watched));
    assert_int_not_equal(watched.address * BLOCK, before);

    struct pagerfs_ioc_damage damage = scrub_for_one(fs);
    assert_int_equal(damage.ino, watched.ino);
    assert_int_equal(damage.offset, 50 * BLOCK);
    assert_int_equal(damage.length, BLOCK);
    assert_ok(fs_close(fs));
}

/* ---- The journal's own rows ---- */

static struct journal_update *begin_tampering(struct sample *sample)
{
    struct journal *journal;
    struct journal_update *update;

    assert_ok(
        journal_open(sample->path, &(struct journal_options){.repair = true}, &journal, NULL));
    assert_ok(update_open(journal, JOURNAL_REPLACE, &update));
    return update;
}

static void end_tampering(struct journal_update *update)
{
    struct journal *journal = update->journal;

    assert_ok(journal_end(update));
    assert_ok(journal_close(journal));
}

static void test_segment_that_looks_free(void **state)
{
    uint64_t address = sample_locate(wrapped, "/large", 50) / BLOCK;
    struct journal_update *update = begin_tampering(wrapped);

    (void)state;
    assert_ok(update_store_usage(update, segment_of(&update->journal->volume, address),
                                 &(struct usage){0}));
    end_tampering(update);
    assert_unmountable(wrapped);
    assert_preened(wrapped, "counts 0 live pages, and has");
}

static void test_wrong_totals(void **state)
{
    struct journal_update *update = begin_tampering(wrapped);

    (void)state;
    update->totals.live += 5;
    update->totals.row_bytes = 1;
    end_tampering(update);
    assert_preened(wrapped, "the volume counts 1 bytes of rows");
}

static int take_deep_chunk(void *context, const struct journal_chunk_info *chunk)
{
    *(struct journal_chunk_info *)context = *chunk;
    return chunk->owner == sample_find(wrapped, "/dir/sub/deep")->ino;
}

static void move_deep_chunk(uint64_t address)
{
    struct journal_update *update = begin_tampering(wrapped);
    struct journal_chunk_info chunk;

    assert_int_equal(journal_scan_chunks(update->journal, 0, take_deep_chunk, &chunk), 1);
    chunk.address = address;
    assert_ok(chunk_store(update, &chunk));
    end_tampering(update);
}

static void test_chunk_outside_the_log(void **state)
{
    (void)state;
    move_deep_chunk(GIB);
    assert_repaired(wrapped, "/dir/sub/deep: 0+12293: the data is missing", 1);
}

static void test_chunk_on_top_of_another(void **state)
{
    (void)state;
    move_deep_chunk(sample_locate(wrapped, "/large", 40) / BLOCK);
    assert_repaired(wrapped, "lies on top of another", 1);
}

static int take_large_chunk(void *context, const struct journal_chunk_info *chunk)
{
    *(struct journal_chunk_info *)context = *chunk;
    return chunk->owner == sample_find(wrapped, "/large")->ino && chunk->first_page == 32;
}

/* A salvage brings back the rows of deleted chunks, whose segments hold other data by now. */
static void test_more_chunks_than_a_segment_holds(void **state)
{
    struct journal_update *update = begin_tampering(wrapped);
    struct journal_chunk_info chunk;

    (void)state;
    assert_int_equal(journal_scan_chunks(update->journal, 0, take_large_chunk, &chunk), 1);
    for (unsigned page = 0; page < chunk.pages; page++)
        chunk.checksums[page]++;
    for (chunk.id = 1; chunk.id <= 6; chunk.id++)
        assert_ok(chunk_store(update, &chunk));
    end_tampering(update);
    assert_repaired(wrapped, "lies on top of another", 0);
}

/* ---- A repair that is killed ---- */

static bool repair_until(unsigned steps)
{
    pid_t child = fork();
    int status;

    if (child == 0) {
        steps_to_live = steps;
        _exit(sample_check(crashed, CHECK_REPAIR, &transcript) != 0);
    }
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_true(WIFSIGNALED(status) ? WTERMSIG(status) == SIGKILL : WEXITSTATUS(status) == 0);
    return !WIFSIGNALED(status);
}

/*
 * After each kill a reader finds right bytes or none, and the next repair ends as the first would.
 */
static void test_repair_killed_at_each_flush(void **state)
{
    uint64_t bad_page = sample_locate(crashed, archived ? "/dir/sub/deep" : "/small", 0);
    struct verdict verdict;
    unsigned steps = 0;

    (void)state;
    for (bool finished = false; !finished;) {
        sample_reset(crashed);
        sample_flip(crashed, "log", bad_page, 0);
        if (archived)
            wipe(crashed, "index", 0);
        else
            flip_first_extent(crashed, "/large", 32);
        finished = repair_until(++steps);
        sample_read(crashed, true, &verdict);
        assert_ok(sample_check(crashed, CHECK_REPAIR, &transcript));
        assert_clean(crashed, archived ? 1 : 3);
    }
    assert_true(steps > (archived ? 10 : 20));
}

static int reset(void **state)
{
    (void)state;
    sample_reset(young);
    sample_reset(wrapped);
    sample_reset(crashed);
    transcript.length = 0;
    return 0;
}

#define damage_test(function) cmocka_unit_test_setup(function, reset)

static void make_samples(unsigned format)
{
    archived = format != SAMPLE_FORMAT_1;
    young = sample_make(1, format);
    wrapped = sample_make(2, format | SAMPLE_WRAPPED);
    crashed = sample_make(3, format | SAMPLE_WRAPPED | SAMPLE_CRASHED);
}

static void free_samples(void)
{
    sample_free(young);
    sample_free(wrapped);
    sample_free(crashed);
}

int main(void)
{
    const struct CMUnitTest of_the_index[] = {
        damage_test(test_wiped_root_loses_no_row),
        damage_test(test_old_root_is_not_believed),
        damage_test(test_wiped_meta_page),
        damage_test(test_free_list_names_a_live_page),
        damage_test(test_row_comes_back_from_the_log),
        damage_test(test_row_that_the_log_has_lost),
        damage_test(test_lost_checkpoint),
        damage_test(test_lost_checkpoint_and_commit),
        damage_test(test_salvage_of_a_whole_log),
        damage_test(test_salvage_of_a_reused_log),
    };
    const struct CMUnitTest of_the_archive[] = {
        damage_test(test_readable_index_and_damaged_archive),
    };
    const struct CMUnitTest of_both_formats[] = {
        damage_test(test_superblocks),
        damage_test(test_damaged_commit),
        damage_test(test_truncated_log_is_read_whole),
        damage_test(test_bad_pages),
        damage_test(test_cleaner_keeps_a_bad_page_bad),
        damage_test(test_segment_that_looks_free),
        damage_test(test_wrong_totals),
        damage_test(test_chunk_outside_the_log),
        damage_test(test_chunk_on_top_of_another),
        damage_test(test_more_chunks_than_a_segment_holds),
        damage_test(test_repair_killed_at_each_flush),
    };

    make_samples(SAMPLE_FORMAT_1);

    int failed = cmocka_run_group_tests(of_the_index, NULL, NULL);
    failed += cmocka_run_group_tests_name("format 1", of_both_formats, NULL, NULL);
    free_samples();
    make_samples(0);
    failed += cmocka_run_group_tests(of_the_archive, NULL, NULL);
    failed += cmocka_run_group_tests_name("format 2", of_both_formats, NULL, NULL);
    free_samples();
    return failed;
}
