/* Making files durable: one by fsync, or ranges of several as one. */
#include "fs/core/state.h"
#include "fs/core/swap.h"
#include "fs/core/writeback.h"
#include "fs/data/file.h"
#include "pager/mapping.h"
#include "util/clock.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <time.h>

/* A range of one file, with what was gathered from it. */
struct part {
    struct fs_file *file;
    uint64_t offset; /* whole pages */
    uint64_t end;
    struct writeback writeback;
};

/* An open through which the commit was asked for. */
struct asker {
    struct caller caller;
    bool commits_transaction;
};

struct commit {
    struct fs *fs;
    bool pulls;   /* the kernel may have pages that it has not sent */
    bool anyones; /* as for transaction_judge_commit */
    ARRAY(struct asker) askers;
    struct part *parts; /* by inode and offset; none overlaps or touches another */
    size_t count;
    struct content *contents[FS_SYNC_FILES_MAX]; /* by inode, which is the order to lock them in */
    size_t files;
};

static int compare_parts(const void *left, const void *right)
{
    const struct part *a = left;
    const struct part *b = right;

    if (a->file->inode != b->file->inode)
        return a->file->inode->ino < b->file->inode->ino ? -1 : 1;
    return (a->offset > b->offset) - (a->offset < b->offset);
}

static struct part part_of(const struct fs_span *span)
{
    uint64_t offset = min_u64(span->offset, FS_SIZE_MAX);
    uint64_t end = offset + min_u64(span->length, FS_SIZE_MAX - offset);
    struct part part = {.file = span->file, .offset = align_down(offset, FS_PAGE_SIZE)};

    part.end = span->length ? align_up(end, FS_PAGE_SIZE) : part.offset;
    return part;
}

/* Sorts the spans into parts, merging those that meet, and lists their files. */
static int plan(struct commit *commit, const struct fs_span *spans, size_t count)
{
    commit->parts = calloc(count, sizeof(*commit->parts));
    if (!commit->parts)
        return -ENOMEM;
    for (size_t i = 0; i < count; i++) {
        if (spans[i].file->fs != commit->fs)
            return -EXDEV;
        commit->parts[i] = part_of(&spans[i]);
    }
    qsort(commit->parts, count, sizeof(*commit->parts), compare_parts);
    for (size_t i = 0; i < count; i++) {
        struct part next = commit->parts[i];
        struct part *last = commit->count ? &commit->parts[commit->count - 1] : NULL;

        if (!last || last->file->content != next.file->content) {
            if (commit->files == FS_SYNC_FILES_MAX)
                return -E2BIG;
            commit->contents[commit->files++] = next.file->content;
        } else if (next.offset <= last->end) {
            last->end = max_u64(last->end, next.end);
            continue;
        }
        commit->parts[commit->count++] = next;
    }
    return 0;
}

static struct asker *find_asker(const struct commit *commit, const struct fs_file *file)
{
    for (size_t i = 0; i < commit->askers.count; i++) {
        if (commit->askers.items[i].caller.party == &file->party)
            return &commit->askers.items[i];
    }
    return NULL;
}

static int prepare_askers(struct commit *commit, const struct fs_span *spans, size_t count)
{
    commit->askers.count = 0;
    for (size_t i = 0; i < count; i++) {
        if (find_asker(commit, spans[i].file))
            continue;

        struct asker *asker = ARRAY_ADD(&commit->askers);

        if (!asker)
            return -ENOMEM;
        transaction_prepare_commit(&spans[i].file->party, commit->pulls, &asker->caller);
    }
    return 0;
}

static int judge_askers(struct commit *commit)
{
    for (size_t i = 0; i < commit->askers.count; i++) {
        struct asker *asker = &commit->askers.items[i];
        int rc = transaction_judge_commit(&asker->caller, commit->anyones);

        if (rc < 0)
            return rc;
        asker->commits_transaction = rc;
    }
    return 0;
}

/* No store is admitted meanwhile, so once every page is protected they show one moment. */
static int gather(struct commit *commit)
{
    int rc = 0;

    for (size_t i = 0; i < commit->count; i++) {
        const struct part *part = &commit->parts[i];

        vmo_protect(part->file->vmo, part->offset, part->end - part->offset);
    }
    for (size_t i = 0; rc == 0 && i < commit->count; i++) {
        struct part *part = &commit->parts[i];

        rc = writeback_start(&part->writeback, part->file->content, part->offset,
                             part->end - part->offset, true);
        if (rc == 0)
            rc = writeback_gather(&part->writeback, SIZE_MAX);
    }
    return rc;
}

static int publish_size(struct update *update, struct content *content)
{
    struct extent_map map;
    int rc = update_edit_extents(update, content->inode, &map);

    if (rc == 0 && content->cut != NO_CUT)
        rc = extent_punch(&map, divide_up(content->cut, FS_PAGE_SIZE), EXTENT_PAGES_MAX);
    if (rc == 0 && content->cut != NO_CUT)
        rc = extent_cut_tail(&map, content->cut);
    if (rc == 0)
        map.row->size = vmo_stream_size(content->vmo);
    return rc;
}

/* Oldest first: the truncation, then what was swapped, then what was dirty. */
static int publish(struct update *update, void *context)
{
    const struct commit *commit = context;
    int rc = 0;

    update->promised = true;
    for (size_t i = 0; rc == 0 && i < commit->files; i++)
        rc = publish_size(update, commit->contents[i]);
    for (size_t i = 0; rc == 0 && i < commit->count; i++) {
        const struct part *part = &commit->parts[i];
        struct extent_map map;

        rc = swap_in(update, part->file->content, part->offset / FS_PAGE_SIZE,
                     part->end / FS_PAGE_SIZE);
        if (rc == 0)
            rc = update_edit_extents(update, part->file->inode, &map);
        if (rc == 0)
            rc = writeback_apply(&part->writeback, &map);
    }
    return rc;
}

static bool has_news(const struct commit *commit)
{
    for (size_t i = 0; i < commit->count; i++) {
        const struct part *part = &commit->parts[i];
        struct content *content = part->file->content;

        if (writeback_has_news(&part->writeback) || content->swap || content->cut != NO_CUT)
            return true;
    }
    return false;
}

static int publish_files(struct commit *commit)
{
    int rc;

    if (!has_news(commit))
        return 0;
    for (size_t i = 0; i < commit->files; i++)
        pthread_rwlock_wrlock(&commit->contents[i]->map);
    rc = update_try(commit->fs, JOURNAL_REPLACE, publish, commit);
    for (size_t i = 0; i < commit->files; i++) {
        if (rc == 0)
            commit->contents[i]->cut = NO_CUT;
        pthread_rwlock_unlock(&commit->contents[i]->map);
    }
    return rc;
}

static bool covers_file(const struct part *part)
{
    return part->offset == 0 && part->end >= vmo_stream_size(part->file->vmo);
}

static int commit_locked(struct commit *commit)
{
    int rc = gather(commit);

    if (rc == 0)
        rc = publish_files(commit);
    for (size_t i = 0; i < commit->count; i++)
        writeback_release(&commit->parts[i].writeback);
    if (rc == 0)
        rc = journal_commit(commit->fs->journal);
    for (size_t i = 0; rc == 0 && i < commit->count; i++) {
        const struct part *part = &commit->parts[i];
        const struct asker *asker = find_asker(commit, part->file);

        writeback_end(part->file->content, part->offset, min_u64(part->end, part->writeback.end));
        if (covers_file(part) && asker->commits_transaction)
            transaction_committed(&asker->caller);
    }
    return rc;
}

/* On a volume that has failed, the cause is the flush that failed, not that it is read-only. */
static int sync_error(struct fs *fs, int rc)
{
    return rc && journal_failure(fs->journal) ? -EIO : rc;
}

static int commit_judged(struct commit *commit)
{
    int rc = 0;

    for (size_t i = 0; i < commit->files; i++) {
        int cut = content_lock_writeback(commit->contents[i]);

        rc = rc ? rc : cut;
    }
    if (rc == 0)
        rc = commit_locked(commit);
    for (size_t i = 0; i < commit->files; i++)
        pthread_mutex_unlock(&commit->contents[i]->writeback);
    return rc;
}

/* Out of the order of inodes, so it gives up where it might be part of a circle. */
static bool lock_out_of_order(struct content *content)
{
    struct timespec deadline;

    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec++;
    return pthread_rwlock_timedwrlock(&content->change, &deadline) == 0;
}

/*
 * Takes every file's `change`, or none. Write protection waits for a client's address space, which
 * munmap holds until a file's pages in the kernel's cache are written back. So the files that are
 * mapped directly are locked and protected first, while the others can still take a writeback.
 */
static bool lock_files(const struct commit *commit)
{
    struct content *locked[FS_SYNC_FILES_MAX];
    struct content *others[FS_SYNC_FILES_MAX];
    size_t held = 0;
    size_t left = 0;
    bool ok = true;

    for (size_t i = 0; i < commit->files; i++) {
        struct content *content = commit->contents[i];

        if (content->mappers || commit->files == 1) {
            pthread_rwlock_wrlock(&content->change);
            locked[held++] = content;
        } else {
            others[left++] = content;
        }
    }

    bool mixed = held && left;

    for (size_t i = 0; mixed && i < held; i++)
        vmo_protect(locked[i]->vmo, 0, PAGER_MAX_SIZE);
    for (size_t i = 0; ok && i < left; i++) {
        ok = mixed ? lock_out_of_order(others[i]) : pthread_rwlock_wrlock(&others[i]->change) == 0;
        if (ok)
            locked[held++] = others[i];
        ok = ok && !others[i]->mappers;
    }
    while (!ok && held)
        pthread_rwlock_unlock(&locked[--held]->change);
    return ok;
}

static int try_commit(struct commit *commit, const struct fs_span *spans, size_t count)
{
    int rc = prepare_askers(commit, spans, count);

    if (rc)
        return rc;
    if (!lock_files(commit))
        return -ERESTART;
    rc = judge_askers(commit);
    if (rc == 0)
        rc = commit_judged(commit);
    for (size_t i = 0; i < commit->files; i++)
        pthread_rwlock_unlock(&commit->contents[i]->change);
    return rc;
}

static int commit_spans(struct commit commit, const struct fs_span *spans, size_t count)
{
    uint64_t start = clock_now();

    if (commit.fs->options.journal.read_only)
        return 0;

    int rc = flush_closed(commit.fs);

    if (rc == 0)
        rc = plan(&commit, spans, count);
    if (rc == 0) {
        while ((rc = try_commit(&commit, spans, count)) == -ERESTART)
            continue;
    }
    free(commit.askers.items);
    free(commit.parts);
    flush_count(commit.fs, start);
    return sync_error(commit.fs, rc);
}

int fs_sync_spans(const struct fs_span *spans, size_t count)
{
    if (count == 0)
        return 0;
    return commit_spans((struct commit){spans[0].file->fs, .anyones = true}, spans, count);
}

static int commit_file(struct fs_file *file)
{
    return commit_spans((struct commit){file->fs, .pulls = true},
                        &(struct fs_span){file, 0, UINT64_MAX}, 1);
}

/* The size is stored, so what was appended goes too, or a crash would leave zeros in its place. */
int fs_sync_range(struct fs_file *file, uint64_t offset, uint64_t length)
{
    struct inode_row row;

    if (transaction_concerns(&file->party))
        return commit_file(file);
    if (file->content->mappers && space_is_overdrawn(file->fs))
        return fs_fsync(file);
    inode_read(file->inode, &row);

    struct fs_span spans[] = {{file, offset, length}, {file, row.size, UINT64_MAX}};

    return commit_spans((struct commit){file->fs, .pulls = false}, spans,
                        row.size < vmo_stream_size(file->vmo) ? 2 : 1);
}

/* The caller holds `writeback`. */
static int write_and_commit(struct content *content)
{
    uint64_t end;
    int rc = writeback_file_for_sync(content, &end);

    if (rc == 0)
        rc = journal_commit(content->inode->fs->journal);
    if (rc == 0)
        writeback_end(content, 0, end);
    return rc;
}

/*
 * An ordinary file needs no single update, so its writers go on and its memory is bounded.
 * Returns 1, and saves nothing of it, if the file is not ordinary.
 */
static int sync_ordinary(struct fs_file *file)
{
    struct content *content = file->content;
    uint64_t start = clock_now();
    int rc = flush_closed(file->fs);

    if (rc)
        return rc;
    rc = content_lock_writeback(content);

    bool transactional = content->transactional;

    if (rc == 0 && !transactional)
        rc = write_and_commit(content);
    pthread_mutex_unlock(&content->writeback);
    if (transactional)
        return 1;
    flush_count(file->fs, start);
    return sync_error(file->fs, rc);
}

int fs_fsync(struct fs_file *file)
{
    if (file->fs->options.journal.read_only)
        return 0;

    /* A transaction may begin between the two. */
    int rc = transaction_concerns(&file->party) ? 1 : sync_ordinary(file);

    return rc > 0 ? commit_file(file) : rc;
}

int fs_sync_if_ordinary(struct fs *fs, uint64_t ino)
{
    struct fs_file *file;
    int rc = fs_file_open(fs, ino, O_RDONLY, 0, &file);

    if (rc)
        return rc;
    rc = sync_ordinary(file);
    fs_file_close(file);
    return rc > 0 ? 0 : rc;
}
