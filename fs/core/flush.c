#include "fs/core/flush.h"

#include "fs/core/state.h"
#include "fs/core/swap.h"
#include "fs/core/writeback.h"
#include "util/clock.h"
#include "util/invariant.h"
#include "util/log.h"
#include "util/macros.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#define LISTED_MAX 8192 /* listed inodes cannot leave the cache */
#define WRITE_BEHIND (4 * MIB)
#define STREAM_WRITE_MIN (64 * KIB)
#define RETRY_DELAY (100 * MILLISECOND)
#define TAKER_PATIENCE (10 * MILLISECOND) /* with the writeback of a directly mapped file */

/* A closed file waits this long, so that one that is deleted at once is never written. */
#define CLOSE_GRACE (25 * MILLISECOND)

/*
 * And up to this much more, so that the thread wakes once for many small files. A longer round
 * would keep the FUSE listener from its processor for so long that it stopped polling.
 */
#define CLOSE_ROUND (4 * MILLISECOND)

#define SMALL_FILE_MAX (16 * KIB) /* its writeback takes about as long as waking a program */

void flusher_init(struct flusher *flusher)
{
    pthread_mutex_init(&flusher->pass, NULL);
    pthread_mutex_init(&flusher->closing, NULL);
    pthread_mutex_init(&flusher->lock, NULL);
    TAILQ_INIT(&flusher->dirty);
    TAILQ_INIT(&flusher->pressed);
    TAILQ_INIT(&flusher->closed);
}

/* ---- The list ---- */

/* Checks the lists on which C4 (content.h) rests, after a change to a content's place in them. */
static void check_invariants_locked(const struct flusher *flusher, const struct content *content)
{
    if (!CHECK_INVARIANTS)
        return;

    const struct content *oldest = TAILQ_FIRST(&flusher->dirty);
    const struct content *pressed = TAILQ_FIRST(&flusher->pressed);
    const struct content *closed = TAILQ_FIRST(&flusher->closed);

    /* C4: a pass goes by the order of listings, and would miss a content that was out of it. */
    INVARIANT((flusher->count == 0) == (oldest == NULL));
    INVARIANT(content->listed <= flusher->listings);
    INVARIANT(!content->listed || (oldest && oldest->listed && oldest->listed <= content->listed));

    /* C4: a pressed content has no reference but that of its listing. */
    INVARIANT(!content->pressed || (content->listed && pressed));
    INVARIANT(!pressed || (pressed->pressed && pressed->listed));

    /* C4: `closed_at` says whether the queue of closed files has a reference. */
    INVARIANT(!content->closed_at || closed);
    INVARIANT(!closed || closed->closed_at);
}

static bool is_overlong_locked(const struct flusher *flusher)
{
    return flusher->count > flusher->kept + LISTED_MAX;
}

/* The flush starts early, so that it can end within the interval. */
static void arm_locked(struct fs *fs)
{
    if (fs->flusher.deadline)
        return;
    fs->flusher.deadline = clock_now() + fs->options.flush_ms * MILLISECOND * 3 / 4;
    worker_wake_at(&fs->flusher.worker, fs->flusher.deadline);
}

void flush_soon(struct fs *fs)
{
    pthread_mutex_lock(&fs->flusher.lock);
    arm_locked(fs);
    pthread_mutex_unlock(&fs->flusher.lock);
}

static void add(struct content *content, bool pressed)
{
    struct fs *fs = content->inode->fs;
    struct flusher *flusher = &fs->flusher;
    struct inode *spare = inode_ref(content->inode);

    pthread_mutex_lock(&flusher->lock);
    if (!content->listed) {
        TAILQ_INSERT_TAIL(&flusher->dirty, content, dirty_link);
        content->listed = ++flusher->listings;
        flusher->count++;
        spare = NULL;
    }
    content->relisted = true;
    if (pressed && !content->pressed) {
        TAILQ_INSERT_TAIL(&flusher->pressed, content, pressed_link);
        content->pressed = true;
    }
    check_invariants_locked(flusher, content);
    if (pressed || is_overlong_locked(flusher))
        worker_wake(&flusher->worker, 0);
    arm_locked(fs);
    pthread_mutex_unlock(&flusher->lock);
    inode_put(spare);
}

void flush_list(struct content *content)
{
    add(content, false);
}

/* The list's reference to the inode passes to the caller. */
static void remove_locked(struct flusher *flusher, struct content *content)
{
    TAILQ_REMOVE(&flusher->dirty, content, dirty_link);
    if (content->pressed)
        TAILQ_REMOVE(&flusher->pressed, content, pressed_link);
    content->listed = 0;
    content->pressed = false;
    flusher->count--;
    check_invariants_locked(flusher, content);
}

/* Likewise. */
static void remove_closed_locked(struct flusher *flusher, struct content *content)
{
    TAILQ_REMOVE(&flusher->closed, content, closed_link);
    content->closed_at = 0;
    check_invariants_locked(flusher, content);
}

void flush_unlist(struct content *content)
{
    struct inode *inode = content->inode;
    struct flusher *flusher = &inode->fs->flusher;
    bool listed;
    bool closed;

    pthread_mutex_lock(&flusher->lock);
    listed = content->listed != 0;
    closed = content->closed_at != 0;
    if (listed)
        remove_locked(flusher, content);
    if (closed)
        remove_closed_locked(flusher, content);
    pthread_mutex_unlock(&flusher->lock);
    if (listed)
        inode_put(inode);
    if (closed)
        inode_put(inode);
}

/* ---- Passes ---- */

static thread_local struct content *taking;

void flush_note_taking(struct content *content)
{
    taking = content;
}

struct pass {
    bool all;      /* or only as much as the pressure asks for */
    uint64_t last; /* the last listing that it must see to */
    bool took_pressed;
};

static int write_back(struct content *content, bool pressed)
{
    struct flusher *flusher = &content->inode->fs->flusher;
    bool mapped = content->mappers;

    flusher->on_mapped += mapped;

    int rc = content_lock_writeback(content);

    if (inode_is_deleted(content->inode))
        rc = 0;
    else if (rc == 0 && !content->transactional)
        rc = writeback_file(content);
    else if (rc == 0 && pressed)
        rc = swap_out(content);
    pthread_mutex_unlock(&content->writeback);
    flusher->on_mapped -= mapped;
    return rc;
}

int flush_before_rename(struct inode *inode)
{
    struct content *content = content_of(inode);

    return content ? write_back(content, false) : 0;
}

static bool memory_is_short(struct fs *fs)
{
    struct pager_stats stats;

    pager_get_stats(fs->pager, &stats);
    return stats.dirty_pages + stats.awaiting_clean_pages > stats.cache_pages / 8;
}

/*
 * Takes the next content of a pass, with its reference. A pressed one comes first, but not twice
 * running, or a fast writer would keep the pass from its end. The others count if they were listed
 * before the pass began.
 */
static struct content *take(struct fs *fs, struct pass *pass)
{
    struct flusher *flusher = &fs->flusher;
    bool wanted = pass->all || memory_is_short(fs);
    struct content *content;
    struct content *pressed;

    pthread_mutex_lock(&flusher->lock);
    content = TAILQ_FIRST(&flusher->dirty);
    if (content && (content->listed > pass->last || !(wanted || flusher->count > LISTED_MAX / 2)))
        content = NULL;
    pressed = TAILQ_FIRST(&flusher->pressed);
    if (pressed && (!pass->took_pressed || (!content && pressed->listed <= pass->last)))
        content = pressed;
    if (content) {
        pass->took_pressed = content->pressed;
        remove_locked(flusher, content);
    }
    pthread_mutex_unlock(&flusher->lock);
    return content;
}

/* A pass with nothing to write succeeds on a failed volume too, where no wait would ever end. */
static void report(struct fs *fs, int rc)
{
    if (rc == 0 && journal_failure(fs->journal))
        return;
    if (rc == fs->flusher.last_error)
        return;
    fs->flusher.last_error = rc;
    pager_set_writeback_error(fs->pager, rc ? -EIO : 0);
    if (rc)
        log_line(LOG_ERR, "writeback failed: %s", strerror(-rc));
    else
        log_line(LOG_NOTICE, "writeback works again");
}

/* Returns false to a taker that would have to wait for a directly mapped file. */
static bool lock_pass(struct flusher *flusher)
{
    if (!taking)
        return pthread_mutex_lock(&flusher->pass) == 0;
    for (uint64_t waited = 0; pthread_mutex_trylock(&flusher->pass); waited += MILLISECOND) {
        if (flusher->on_mapped && waited >= TAKER_PATIENCE)
            return false;
        usleep(MILLISECOND / MICROSECOND);
    }
    return true;
}

/* Has the thread flush what a taker has passed over. The taker asks again if that was too soon. */
static void delegate(struct flusher *flusher)
{
    pthread_mutex_lock(&flusher->lock);
    flusher->deadline = clock_now();
    worker_wake(&flusher->worker, 0);
    pthread_mutex_unlock(&flusher->lock);
    usleep(TAKER_PATIENCE / MICROSECOND);
}

/* Returns the first error. What fails is listed again, as is a file that a mapping may store to. */
static int run_pass(struct fs *fs, bool all)
{
    struct flusher *flusher = &fs->flusher;
    struct pass pass = {.all = all};
    struct content *content;
    size_t kept = 0;
    bool passed_over = false;
    int first_error = 0;

    if (!lock_pass(flusher))
        return write_back(taking, false);
    pthread_mutex_lock(&flusher->lock);
    pass.last = flusher->listings;
    pthread_mutex_unlock(&flusher->lock);
    while ((content = take(fs, &pass))) {
        bool shunned = taking && content->mappers && !fs->options.journal.manual;
        int rc = shunned ? 0 : write_back(content, pass.took_pressed);

        passed_over |= shunned;
        if (rc || shunned || content->mappers) {
            flush_list(content);
            kept++;
        }
        if (first_error == 0)
            first_error = rc;
        inode_put(content->inode);
    }
    pthread_mutex_lock(&flusher->lock);
    if (all || kept > flusher->kept)
        flusher->kept = kept;
    pthread_mutex_unlock(&flusher->lock);
    if (all || first_error)
        report(fs, first_error);
    pthread_mutex_unlock(&flusher->pass);
    if (passed_over)
        delegate(flusher);
    return first_error;
}

void flush_press(struct content *content)
{
    struct fs *fs = content->inode->fs;

    add(content, true);
    if (fs->options.journal.manual)
        run_pass(fs, false);
    else if (taking && fs->flusher.on_mapped)
        write_back(content->mappers ? taking : content, true);
}

/* The kernel has several writebacks in flight, so a large one near the last is in sequence. */
void flush_behind(struct content *content, uint64_t offset, uint64_t length)
{
    uint64_t last_end = atomic_exchange(&content->stream_end, offset + length);
    bool near = offset <= last_end + 4 * length && offset + 4 * length >= last_end;

    if (length >= STREAM_WRITE_MIN ? !near : offset != last_end)
        return;
    content->unflushed += length;
    if (content->unflushed >= WRITE_BEHIND && !content->transactional)
        flush_press(content);
}

/* ---- Closed files ---- */

/* A file that is in the queue keeps its place: its writeback has not begun. */
void flush_on_close(struct content *content)
{
    struct flusher *flusher = &content->inode->fs->flusher;
    struct inode *spare = inode_ref(content->inode);

    pthread_mutex_lock(&flusher->lock);
    if (!content->closed_at) {
        content->closed_at = clock_now();
        TAILQ_INSERT_TAIL(&flusher->closed, content, closed_link);
        spare = NULL;
    }
    check_invariants_locked(flusher, content);
    if (!flusher->closed_deadline) {
        flusher->closed_deadline = content->closed_at + CLOSE_GRACE + CLOSE_ROUND;
        worker_wake_at(&flusher->worker, flusher->closed_deadline);
    }
    pthread_mutex_unlock(&flusher->lock);
    inode_put(spare);
}

/* Takes the first file that was closed by `time`, with its reference. */
static struct content *take_closed(struct flusher *flusher, uint64_t time, uint64_t *closed_at)
{
    struct content *content;

    pthread_mutex_lock(&flusher->lock);
    content = TAILQ_FIRST(&flusher->closed);
    if (content && content->closed_at > time)
        content = NULL;
    if (content) {
        *closed_at = content->closed_at;
        content->relisted = false;
        remove_closed_locked(flusher, content);
    }
    pthread_mutex_unlock(&flusher->lock);
    return content;
}

/* Undoes take_closed, and keeps the caller's reference. The file may have been closed again. */
static void put_back_closed(struct flusher *flusher, struct content *content, uint64_t closed_at)
{
    struct inode *spare = NULL;

    pthread_mutex_lock(&flusher->lock);
    if (content->closed_at) {
        remove_closed_locked(flusher, content);
        spare = content->inode;
    }
    content->closed_at = closed_at;
    TAILQ_INSERT_HEAD(&flusher->closed, content, closed_link);
    check_invariants_locked(flusher, content);
    pthread_mutex_unlock(&flusher->lock);
    inode_put(spare);
}

/*
 * Spares the next pass a file that has just been written back whole, and lets it leave the cache. A
 * change lists its file afterwards, so one that the writeback missed has done so, or will.
 */
static void unlist_if_clean(struct flusher *flusher, struct content *content)
{
    pthread_mutex_lock(&flusher->lock);

    bool clean = content->listed && !content->relisted && !content->pressed && !content->mappers;

    if (clean)
        remove_locked(flusher, content);
    pthread_mutex_unlock(&flusher->lock);
    if (clean)
        inode_put(content->inode);
}

/*
 * Returns 1 if there was a file to write back. One that is damaged must not fail the syncs of all
 * the others, so it is left to the timed flush, which reports it.
 */
static int write_next_closed(struct flusher *flusher, uint64_t time, uint64_t size_max)
{
    uint64_t closed_at;
    struct content *content = take_closed(flusher, time, &closed_at);

    if (!content)
        return 0;
    if (vmo_stream_size(content->vmo) > size_max) {
        put_back_closed(flusher, content, closed_at);
        return 0;
    }

    int rc = write_back(content, false);

    if (rc)
        flush_list(content);
    else
        unlist_if_clean(flusher, content);
    if (rc && rc != -EBADMSG) {
        put_back_closed(flusher, content, closed_at);
        return rc;
    }
    inode_put(content->inode);
    return 1;
}

static int write_closed_by(struct fs *fs, uint64_t time)
{
    struct flusher *flusher = &fs->flusher;
    int rc;

    do {
        pthread_mutex_lock(&flusher->closing);
        rc = write_next_closed(flusher, time, UINT64_MAX);
        pthread_mutex_unlock(&flusher->closing);
    } while (rc > 0);
    return rc && journal_failure(fs->journal) ? -EIO : rc;
}

/*
 * A program that makes many files keeps one processor busy and the FUSE listener another, so the
 * flusher's thread would have to take one from them.
 */
void fs_use_pause(struct fs *fs)
{
    struct flusher *flusher = &fs->flusher;

    if (pthread_mutex_trylock(&flusher->closing))
        return;
    write_next_closed(flusher, clock_now() - CLOSE_GRACE, SMALL_FILE_MAX);
    pthread_mutex_unlock(&flusher->closing);
}

int flush_closed(struct fs *fs)
{
    return write_closed_by(fs, clock_now());
}

/* ---- Syncs ---- */

int flush_all(struct fs *fs)
{
    int closed = taking ? 0 : flush_closed(fs); /* the pass has them too */
    int rc = run_pass(fs, true);

    return rc ? rc : closed;
}

void flush_count(struct fs *fs, uint64_t start)
{
    uint64_t took = clock_now() - start;
    uint64_t longest = fs->counters.longest_flush_ns;

    fs->counters.flushes++;
    fs->counters.flush_ns += took;
    while (took > longest &&
           !atomic_compare_exchange_weak(&fs->counters.longest_flush_ns, &longest, took))
        continue;
}

/* What could be written is committed even if something else could not. */
int fs_sync(struct fs *fs)
{
    uint64_t start = clock_now();
    int flushed;
    int committed;

    if (fs->options.journal.read_only)
        return 0;
    flushed = flush_all(fs);
    committed = journal_commit(fs->journal);
    flush_count(fs, start);
    return committed ? committed : flushed;
}

int fs_sync_names(struct fs *fs)
{
    int rc = flush_closed(fs);

    return rc ? rc : journal_commit(fs->journal);
}

/* ---- The thread ---- */

enum duty {
    DUTY_NONE,
    DUTY_SYNC,
    DUTY_RELIEVE,
    DUTY_CLOSED,
};

/* Each time is 0 for never. */
static uint64_t sooner(uint64_t a, uint64_t b)
{
    return a && b ? min_u64(a, b) : a | b;
}

/* Takes the duty that is due. If none is, it sets the worker's deadline by the next. */
static enum duty take_duty(struct flusher *flusher)
{
    enum duty duty = DUTY_NONE;

    pthread_mutex_lock(&flusher->lock);
    bool pressed = !TAILQ_EMPTY(&flusher->pressed) || is_overlong_locked(flusher);
    uint64_t next = sooner(flusher->deadline, flusher->closed_deadline);
    uint64_t now = clock_now();

    if (flusher->deadline && now >= flusher->deadline) {
        flusher->deadline = 0;
        duty = DUTY_SYNC;
    } else if (pressed && now >= flusher->not_before) {
        duty = DUTY_RELIEVE;
    } else if (flusher->closed_deadline && now >= flusher->closed_deadline) {
        flusher->closed_deadline = 0;
        duty = DUTY_CLOSED;
    } else if (pressed || next) {
        worker_wake_at(&flusher->worker, pressed ? flusher->not_before : next);
    }
    pthread_mutex_unlock(&flusher->lock);
    return duty;
}

/* After an error the files wait for the next close or commit. */
static int attend_closed(struct fs *fs)
{
    struct flusher *flusher = &fs->flusher;
    int rc = write_closed_by(fs, clock_now() - CLOSE_GRACE);

    pthread_mutex_lock(&flusher->lock);
    if (rc == 0 && !TAILQ_EMPTY(&flusher->closed))
        flusher->closed_deadline =
            TAILQ_FIRST(&flusher->closed)->closed_at + CLOSE_GRACE + CLOSE_ROUND;
    pthread_mutex_unlock(&flusher->lock);
    return rc;
}

static int perform(struct fs *fs, enum duty duty)
{
    if (duty == DUTY_CLOSED)
        return attend_closed(fs);
    return duty == DUTY_SYNC ? fs_sync(fs) : run_pass(fs, false);
}

static void do_duties(void *context)
{
    struct fs *fs = context;
    struct flusher *flusher = &fs->flusher;
    enum duty duty;

    while (!flusher->gave_up && !flusher->worker.stopping &&
           (duty = take_duty(flusher)) != DUTY_NONE) {
        if (perform(fs, duty) == 0)
            continue;
        if (journal_failure(fs->journal)) {
            pager_set_writeback_error(fs->pager, -EIO);
            flusher->gave_up = true;
        } else {
            flusher->not_before = clock_now() + RETRY_DELAY;
            flush_soon(fs);
        }
    }
}

int flusher_start(struct fs *fs)
{
    int rc = worker_start(&fs->flusher.worker, "flusher", do_duties, fs);

    /* Recovery may have set a deadline already. */
    worker_wake(&fs->flusher.worker, 0);
    return rc;
}

void flusher_stop(struct flusher *flusher)
{
    worker_stop(&flusher->worker);
}
