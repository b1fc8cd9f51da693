/*
 * Seeded random calls, checked against an array of bytes: from many threads in a small cache, and
 * from one thread while each allocation fails in turn.
 */
#include "tests/pager/backing.h"
#include "util/clock.h"
#include "util/macros.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define THREADS 16
#define REGION (96 * PAGE)
#define LONGEST (24 * PAGE)

/* A region that one thread alone changes: a file of its own, or part of a common one. */
struct region {
    struct backing_file *file;
    uint64_t base;
    uint64_t size;
    bool own;
    char bytes[REGION];
};

struct worker {
    pthread_t thread;
    uint64_t random;
    uint64_t steps;
    struct region regions[2];
    char buffer[REGION];
};

struct span {
    uint64_t offset;
    uint64_t length;
};

static struct worker workers[THREADS];

static uint64_t pick_offset(struct worker *worker, uint64_t most)
{
    uint64_t offset = random_below(&worker->random, most + 1);
    return random_one_in(&worker->random, 2) ? align_down(offset, PAGE) : offset;
}

static struct span pick(struct worker *worker, uint64_t limit)
{
    uint64_t offset = pick_offset(worker, limit);
    uint64_t longest = random_one_in(&worker->random, 4) ? LONGEST : 3 * PAGE;
    return (struct span){offset, pick_offset(worker, min_u64(limit - offset, longest))};
}

/* ---- Steps on any region ---- */

static void check_span(struct worker *worker, struct region *region, struct span span)
{
    for (uint64_t done = 0; done < span.length;) {
        ssize_t got;
        RETRY(got = vmo_stream_read(region->file->vmo, worker->buffer + done,
                                    region->base + span.offset + done, span.length - done));
        REQUIRE(got > 0);
        done += (uint64_t)got;
    }
    REQUIRE(memcmp(worker->buffer, region->bytes + span.offset, span.length) == 0);
}

static void step_read(struct worker *worker, struct region *region)
{
    check_span(worker, region, pick(worker, region->size));
}

static void step_write(struct worker *worker, struct region *region)
{
    struct span span = pick(worker, REGION);
    bool full = region->own && random_one_in(&worker->random, 8);
    random_fill(&worker->random, worker->buffer, min_u64(span.length, PAGE + 1));
    for (uint64_t done = PAGE + 1; done < span.length; done += PAGE + 1)
        memcpy(worker->buffer + done, worker->buffer, min_u64(span.length - done, PAGE + 1));
    if (region->own)
        region->file->full = full;
    ssize_t put = vmo_stream_write(region->file->vmo, worker->buffer, region->base + span.offset,
                                   span.length);
    if (region->own)
        region->file->full = false;
    if ((full && put == -ENOSPC) || must_retry(put, "vmo_stream_write") || put == 0)
        return;
    REQUIRE((uint64_t)put == span.length || full || backing_on_no_memory);
    memcpy(region->bytes + span.offset, worker->buffer, (size_t)put);
    region->size = max_u64(region->size, span.offset + (uint64_t)put);
}

static void step_zero(struct worker *worker, struct region *region)
{
    struct span span = pick(worker, region->size);
    RETRY(vmo_zero(region->file->vmo, region->base + span.offset, span.length));
    memset(region->bytes + span.offset, 0, span.length);
}

static void step_hint(struct worker *worker, struct region *region)
{
    struct span span = pick(worker, region->size);
    enum vmo_hint hint = (enum vmo_hint)random_below(&worker->random, VMO_PREFETCH + 1);
    RETRY(vmo_hint(region->file->vmo, hint, region->base + span.offset, span.length));
}

static void step_commit(struct worker *worker, struct region *region)
{
    struct span span = pick(worker, region->size);
    RETRY(vmo_commit(region->file->vmo, region->base + span.offset, span.length));
}

static void step_pin(struct worker *worker, struct region *region)
{
    struct span span = pick(worker, region->size);
    bool for_write = random_one_in(&worker->random, 2);
    span.length = min_u64(span.length, 1);
    RETRY(vmo_pin(region->file->vmo, region->base + span.offset, span.length, for_write));
    step_zero(worker, region);
    vmo_unpin(region->file->vmo, region->base + span.offset, span.length, for_write);
}

static void step_clone(struct worker *worker, struct region *region)
{
    struct vmo *clone;
    char *page = worker->buffer;
    uint64_t offset = align_down(pick_offset(worker, REGION - PAGE), PAGE);
    RETRY(
        vmo_create_child(region->file->vmo, VMO_CHILD_CLONE, region->base + offset, PAGE, &clone));
    RETRY(vmo_write(clone, "K", 0, 1));
    RETRY(vmo_read(clone, page, 0, PAGE));
    REQUIRE(page[0] == 'K' && memcmp(page + 1, region->bytes + offset + 1, PAGE - 1) == 0);
    vmo_close(clone);
}

static void step_flush(struct worker *worker, struct region *region)
{
    backing_flush(region->file, true);
    pthread_mutex_lock(&region->file->lock);
    REQUIRE(memcmp(region->file->bytes + region->base, region->bytes, region->size) == 0);
    pthread_mutex_unlock(&region->file->lock);
    (void)worker;
}

static void step_disturb(struct worker *worker, struct region *region)
{
    uint64_t limit = random_one_in(&worker->random, 3) ? 0 : random_below(&worker->random, 400);
    pager_set_dirty_limit(backing.pager, limit);
    backing.now += SECOND;
    if (random_one_in(&worker->random, 8))
        pager_relieve_pressure(backing.pager);
    if (random_one_in(&worker->random, 4))
        RETRY(vmo_share(region->file->vmo));
    else
        RETRY(vmo_unshare(region->file->vmo));
}

/* ---- Steps on a whole file ---- */

static void step_resize(struct worker *worker, struct region *region)
{
    uint64_t size = pick_offset(worker, REGION);
    RETRY(vmo_set_stream_size(region->file->vmo, size));
    memset(region->bytes + size, 0, REGION - size);
    region->size = size;
    REQUIRE(vmo_stream_size(region->file->vmo) == size);
}

static void step_discard(struct worker *worker, struct region *region)
{
    struct backing_file *file = region->file;
    uint64_t first = align_down(pick_offset(worker, region->size), PAGE);
    uint64_t length = align_down(pick_offset(worker, region->size - first), PAGE);
    pthread_mutex_lock(&file->flushing);
    RETRY(vmo_discard(file->vmo, first, length));
    memcpy(region->bytes + first, file->bytes + first, length);
    pthread_mutex_unlock(&file->flushing);
}

static void step_reserve(struct worker *worker, struct region *region)
{
    struct span span = pick(worker, region->size);
    RETRY(vmo_reserve(region->file->vmo, span.offset, span.length,
                      random_one_in(&worker->random, 2)));
    region->file->full = true;
    RETRY(vmo_write(region->file->vmo, region->bytes + span.offset, span.offset,
                    min_u64(span.length, 1)));
    region->file->full = false;
}

/* Stores through a real mapping, and grows the file under it. */
static void step_untrapped(struct worker *worker, struct region *region)
{
    struct vmo *vmo = region->file->vmo;
    struct pager_stats stats;
    pager_get_stats(backing.pager, &stats);
    if (stats.cache_pages < 1024 || (worker - workers) % 4 || region->size == 0)
        return;
    RETRY(vmo_untrapped_begin(vmo, true));
    int fd = vmo_open_memfd(vmo, true);
    char *memory = mmap(NULL, REGION, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    REQUIRE(memory != MAP_FAILED);
    for (int i = 0; i < 4; i++) {
        (i % 2 ? step_write : step_zero)(worker, region);
        uint64_t offset = random_below(&worker->random, region->size);
        memory[offset] = region->bytes[offset] = (char)random_next(&worker->random);
    }
    REQUIRE(memcmp(memory, region->bytes, region->size) == 0);
    munmap(memory, REGION);
    close(fd);
    vmo_untrapped_end(vmo, true);
}

typedef void step(struct worker *worker, struct region *region);

static step *const steps[] = {
    step_read,  step_read,    step_read,   step_write,   step_write,   step_write,
    step_write, step_zero,    step_hint,   step_pin,     step_commit,  step_clone,
    step_flush, step_disturb, step_resize, step_discard, step_reserve, step_untrapped,
};
#define WHOLE_FILE_STEPS 4

static void *work(void *argument)
{
    struct worker *worker = argument;
    for (uint64_t i = 0; i < worker->steps; i++) {
        struct region *region = &worker->regions[random_below(&worker->random, 2)];
        size_t choices = ARRAY_COUNT(steps) - (region->own ? 0 : WHOLE_FILE_STEPS);
        steps[random_below(&worker->random, choices)](worker, region);

        struct pager_stats stats;
        pager_get_stats(backing.pager, &stats);
        REQUIRE(stats.clean_pages + stats.dirty_pages + stats.awaiting_clean_pages <=
                stats.cache_pages);
    }
    for (size_t i = 0; i < ARRAY_COUNT(worker->regions); i++) {
        check_span(worker, &worker->regions[i], (struct span){0, worker->regions[i].size});
        step_flush(worker, &worker->regions[i]);
    }
    return NULL;
}

static void run(size_t threads, uint64_t cache_pages, uint64_t count)
{
    backing_open(cache_pages, threads > 1);
    struct backing_file *common = backing_add(threads * REGION, threads * REGION / PAGE);
    for (size_t i = 0; i < threads; i++) {
        struct worker *worker = &workers[i];
        memset(worker, 0, sizeof(*worker));
        worker->random = test_setting("SEED", 1) * THREADS + i;
        worker->steps = count;
        worker->regions[0].file = common;
        worker->regions[0].base = i * REGION;
        worker->regions[0].size = REGION;
        worker->regions[1].file = backing_add(0, REGION / PAGE);
        worker->regions[1].own = true;
    }
    for (size_t i = 1; i < threads; i++)
        assert_ok(pthread_create(&workers[i].thread, NULL, work, &workers[i]));
    work(&workers[0]);
    for (size_t i = 1; i < threads; i++)
        assert_ok(pthread_join(workers[i].thread, NULL));
    backing_close();
}

static void sixteen_threads_share_four_megabytes(void **state)
{
    (void)state;
    run(THREADS, 4 * MIB / PAGE, test_setting("STEPS", 1000));
}

static void sixteen_threads_share_a_tiny_cache(void **state)
{
    (void)state;
    run(THREADS, 64, test_setting("STEPS", 1000) / 2);
}

/* ---- Failing allocations. The linker sends the library's calls here. ---- */

void *__real_malloc(size_t size);
void *__real_calloc(size_t count, size_t size);
void *__wrap_malloc(size_t size);
void *__wrap_calloc(size_t count, size_t size);

static struct {
    uint64_t countdown;
    bool lasting; /* until a call has reported it */
    bool failing;
    bool fired;
} fault;

static bool allocation_fails(void)
{
    if (!fault.countdown || --fault.countdown)
        return fault.failing;
    fault.fired = true;
    fault.failing = fault.lasting;
    return true;
}

void *__wrap_malloc(size_t size)
{
    return allocation_fails() ? NULL : __real_malloc(size);
}

void *__wrap_calloc(size_t count, size_t size)
{
    return allocation_fails() ? NULL : __real_calloc(count, size);
}

static void stop_failing(void)
{
    REQUIRE(fault.fired);
    fault.failing = false;
}

static void each_allocation_fails_in_turn(void **state)
{
    (void)state;
    backing_on_no_memory = stop_failing;
    for (int lasting = 0; lasting < 2; lasting++) {
        uint64_t number = 0;
        do {
            fault.countdown = ++number;
            fault.lasting = lasting;
            fault.failing = fault.fired = false;
            run(1, 1024, test_setting("SWEEP_STEPS", 60));
        } while (fault.fired);
        assert_true(number > 30);
    }
    fault.countdown = 0;
    backing_on_no_memory = NULL;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sixteen_threads_share_four_megabytes),
        cmocka_unit_test(sixteen_threads_share_a_tiny_cache),
        cmocka_unit_test(each_allocation_fails_in_turn),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
