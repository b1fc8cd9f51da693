#include "tests/pager/backing.h"

#include "util/macros.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

struct backing backing;
void (*backing_on_no_memory)(void);

void backing_abort(const char *what, const char *file, int line)
{
    (void)fprintf(stderr, "%s:%d: failed: %s\n", file, line, what);
    abort();
}

bool must_retry(int64_t result, const char *call)
{
    if (result >= 0)
        return false;
    if (result != -ENOMEM || !backing_on_no_memory)
        backing_abort(call, strerror((int)-result), 0);
    backing_on_no_memory();
    return true;
}

/* ---- Flushing ---- */

/* A page that a truncation or a discard has taken since the query needs no writing. */
static void write_page(struct backing_file *file, uint64_t offset, bool is_zero)
{
    char bytes[PAGE] = {0};
    int error = is_zero ? 0 : vmo_writeback_copy(file->vmo, bytes, offset, PAGE);
    if (error == -ENOENT)
        return;
    REQUIRE(error == 0 && offset / PAGE < file->pages);
    pthread_mutex_lock(&file->lock);
    memcpy(file->bytes + offset, bytes, PAGE);
    pthread_mutex_unlock(&file->lock);
    file->pages_written += !is_zero;
}

void backing_flush(struct backing_file *file, bool sync)
{
    pthread_mutex_lock(&file->flushing);
    RETRY(vmo_collect_stores(file->vmo, 0, PAGER_MAX_SIZE, sync));
    struct vmo_range range = {0};
    for (size_t found = 1; found;) {
        uint64_t from = range.offset + range.length;
        RETRY(vmo_query_dirty(file->vmo, from, PAGER_MAX_SIZE - from, &range, 1, &found, NULL));
        if (!found)
            break;
        RETRY(vmo_writeback_begin(file->vmo, range.offset, range.length, range.is_zero));
        for (uint64_t done = 0; done < range.length; done += PAGE)
            write_page(file, range.offset + done, range.is_zero);
        RETRY(vmo_writeback_end(file->vmo, range.offset, range.length));
    }
    pthread_mutex_unlock(&file->flushing);
}

static void *run_flusher(void *argument)
{
    pthread_mutex_lock(&backing.lock);
    while (!backing.stopping) {
        bool idle = true;
        for (size_t i = 0; i < BACKING_FILES; i++) {
            if (!backing.pressed[i])
                continue;
            backing.pressed[i] = idle = false;
            pthread_mutex_unlock(&backing.lock);
            backing_flush(&backing.files[i], false);
            pthread_mutex_lock(&backing.lock);
        }
        if (idle)
            pthread_cond_wait(&backing.wake, &backing.lock);
    }
    pthread_mutex_unlock(&backing.lock);
    return argument;
}

static void press(uint64_t key)
{
    pthread_mutex_lock(&backing.lock);
    backing.pressed[key] = true;
    pthread_cond_signal(&backing.wake);
    pthread_mutex_unlock(&backing.lock);
}

/* ---- Requests ---- */

static void serve_read(struct backing_file *file, const struct pager_request *request)
{
    static const char zeros[PAGE];
    struct vmo_fill *fill;
    if (vmo_fill_begin(file->vmo, request->offset, request->length, &fill))
        return;
    for (size_t i = 0; i < fill->count; i++) {
        uint64_t offset = fill->offset + i * PAGE;
        fill->skip[i] = offset / PAGE == file->bad_page;
        if (fill->skip[i])
            (void)vmo_op_fail(file->vmo, offset, PAGE, -EBADMSG);
        if (!fill->pages[i])
            continue;
        pthread_mutex_lock(&file->lock);
        memcpy(fill->pages[i], file->bytes + offset, PAGE);
        pthread_mutex_unlock(&file->lock);
        fill->zero[i] = memcmp(fill->pages[i], zeros, PAGE) == 0;
    }
    vmo_fill_end(file->vmo, fill);
}

static void serve_dirty(struct backing_file *file, const struct pager_request *request)
{
    int64_t pages = (int64_t)(request->length / PAGE);
    uint64_t charged;
    if (file->full) {
        (void)vmo_op_fail(file->vmo, request->offset, request->length, -ENOSPC);
        return;
    }
    backing.charges += pages;
    (void)vmo_op_dirty(file->vmo, request->offset, request->length, &charged);
    backing.charges -= pages - (int64_t)charged;
}

static void handle(void *context, const struct pager_request *request)
{
    struct backing_file *file = &backing.files[request->key];
    (void)context;
    if (request->command == PAGER_READ)
        serve_read(file, request);
    else if (request->command == PAGER_DIRTY)
        serve_dirty(file, request);
    else if (request->command == PAGER_DIRTY_MODE)
        (void)vmo_set_dirty_mode(file->vmo, request->offset, request->length, VMO_POOLED);
    else if (request->command == PAGER_WRITEBACK && backing.has_flusher)
        press(request->key);
    else if (request->command == PAGER_WRITEBACK)
        backing_flush(file, false);
}

static void release(void *context, uint64_t pages)
{
    (void)context;
    REQUIRE(atomic_fetch_sub(&backing.charges, (int64_t)pages) >= (int64_t)pages);
}

static uint64_t read_clock(void *context)
{
    (void)context;
    return backing.now;
}

/* ---- Lifetime ---- */

void backing_open(uint64_t cache_pages, bool has_flusher)
{
    struct pager_config config = {
        .cache_size = cache_pages * PAGE,
        .handler = handle,
        .release = release,
        .clock = read_clock,
    };
    backing = (struct backing){.has_flusher = has_flusher};
    pthread_mutex_init(&backing.lock, NULL);
    pthread_cond_init(&backing.wake, NULL);
    RETRY(pager_create(&config, &backing.pager));
    if (has_flusher)
        assert_ok(pthread_create(&backing.flusher, NULL, run_flusher, NULL));
}

struct backing_file *backing_add(uint64_t size, uint64_t pages)
{
    struct backing_file *file = &backing.files[backing.count];
    file->pages = pages;
    file->bad_page = NO_PAGE;
    file->bytes =
        mmap(NULL, pages * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert_true(file->bytes != MAP_FAILED);
    pthread_mutex_init(&file->lock, NULL);
    pthread_mutex_init(&file->flushing, NULL);
    RETRY(
        vmo_create(backing.pager, VMO_UNBOUNDED | VMO_TRAP_DIRTY, backing.count, size, &file->vmo));
    backing.count++;
    return file;
}

void backing_close(void)
{
    pthread_mutex_lock(&backing.lock);
    backing.stopping = true;
    pthread_cond_signal(&backing.wake);
    pthread_mutex_unlock(&backing.lock);
    if (backing.has_flusher)
        pthread_join(backing.flusher, NULL);
    for (size_t i = 0; i < backing.count; i++) {
        vmo_close(backing.files[i].vmo);
        munmap(backing.files[i].bytes, backing.files[i].pages * PAGE);
    }
    struct pager_stats left;
    pager_get_stats(backing.pager, &left);
    pager_destroy(backing.pager);
    assert_int_equal(left.clean_pages + left.dirty_pages + left.awaiting_clean_pages, 0);
    assert_int_equal(left.pool_used + left.granted, 0);
    assert_int_equal(backing.charges, 0);
}
