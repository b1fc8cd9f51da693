#include "tests/pager/rig.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define PATIENCE_MS 20000
#define SETTLE_MS 20

struct rig rig;

static void count_released(void *context, uint64_t pages)
{
    (void)context;
    rig.released += pages;
}

static uint64_t read_clock(void *context)
{
    (void)context;
    return rig.now;
}

void rig_open_with_cache(unsigned options, uint64_t pages, uint64_t cache_pages)
{
    struct pager_config config = {
        .cache_size = cache_pages * PAGE,
        .release = count_released,
        .clock = read_clock,
    };
    rig = (struct rig){0};
    assert_ok(pager_create(&config, &rig.pager));
    assert_ok(vmo_create(rig.pager, options, KEY, pages * PAGE, &rig.vmo));
}

void rig_open(unsigned options, uint64_t pages)
{
    rig_open_with_cache(options, pages, 8192);
}

int rig_teardown(void **state)
{
    (void)state;
    vmo_close(rig.vmo);
    struct pager_stats left = rig.pager ? stats() : (struct pager_stats){0};
    pager_destroy(rig.pager);
    assert_int_equal(left.clean_pages + left.dirty_pages + left.awaiting_clean_pages, 0);
    assert_int_equal(left.pool_used + left.granted, 0);
    assert_int_equal(rig.released, rig.charged);
    return 0;
}

struct pager_stats stats(void)
{
    struct pager_stats result;
    pager_get_stats(rig.pager, &result);
    return result;
}

struct vmo *child_of(struct vmo *parent, enum vmo_child_kind kind, uint64_t first, uint64_t count)
{
    struct vmo *child;
    assert_ok(vmo_create_child(parent, kind, first * PAGE, count * PAGE, &child));
    return child;
}

/* ---- The user pager's side ---- */

void expect(enum pager_command command, uint64_t first, uint64_t count)
{
    struct pager_request request;
    assert_ok(pager_wait(rig.pager, PATIENCE_MS, &request));
    assert_int_equal(request.command, command);
    assert_int_equal(request.key, KEY);
    assert_int_equal(request.offset, first * PAGE);
    assert_int_equal(request.length, count * PAGE);
}

void expect_no_request(void)
{
    struct pager_request request;
    assert_int_equal(pager_wait(rig.pager, 0, &request), -ETIMEDOUT);
}

int try_supply(uint64_t first, uint64_t count)
{
    char *data = malloc(count * PAGE);
    for (uint64_t i = 0; i < count; i++)
        memset(data + i * PAGE, (int)('a' + first + i), PAGE);
    int error = vmo_supply(rig.vmo, first * PAGE, count * PAGE, data);
    free(data);
    return error;
}

void supply(uint64_t first, uint64_t count)
{
    assert_ok(try_supply(first, count));
}

void supply_markers(uint64_t first, uint64_t count)
{
    assert_ok(vmo_supply(rig.vmo, first * PAGE, count * PAGE, NULL));
}

int try_grant(uint64_t first, uint64_t count)
{
    uint64_t charged;
    int error = vmo_op_dirty(rig.vmo, first * PAGE, count * PAGE, &charged);
    rig.charged += charged;
    return error;
}

void grant(uint64_t first, uint64_t count)
{
    assert_ok(try_grant(first, count));
}

void refuse(uint64_t first, uint64_t count, int error)
{
    assert_ok(vmo_op_fail(rig.vmo, first * PAGE, count * PAGE, error));
}

void begin(uint64_t first, uint64_t count)
{
    assert_ok(vmo_writeback_begin(rig.vmo, first * PAGE, count * PAGE, false));
}

void end(uint64_t first, uint64_t count)
{
    assert_ok(vmo_writeback_end(rig.vmo, first * PAGE, count * PAGE));
}

void evict(uint64_t first, uint64_t count)
{
    assert_ok(vmo_hint(rig.vmo, VMO_DONT_NEED, first * PAGE, count * PAGE));
    pager_relieve_pressure(rig.pager);
}

/* ---- Accesses that do not block ---- */

void write_pages(struct vmo *vmo, char byte, uint64_t first, uint64_t count)
{
    char *data = malloc(count * PAGE);
    memset(data, byte, count * PAGE);
    assert_ok(vmo_write(vmo, data, first * PAGE, count * PAGE));
    free(data);
}

void zero_pages(uint64_t first, uint64_t count)
{
    assert_ok(vmo_zero(rig.vmo, first * PAGE, count * PAGE));
}

static void assert_filled(const char *data, char byte, uint64_t length)
{
    for (uint64_t i = 0; i < length; i++) {
        if (data[i] != (byte == '0' ? 0 : byte))
            fail_msg("byte %" PRIu64 " is %#x, not '%c'", i, (unsigned char)data[i], byte);
    }
}

void assert_bytes(struct vmo *vmo, char byte, uint64_t offset, uint64_t length)
{
    char *data = malloc(length);
    assert_ok(vmo_read(vmo, data, offset, length));
    assert_filled(data, byte, length);
    free(data);
}

void assert_pages(struct vmo *vmo, const char *expected)
{
    for (size_t i = 0; expected[i]; i++)
        assert_bytes(vmo, expected[i], i * PAGE, PAGE);
}

void assert_states(const char *expected)
{
    char states[128] = {0};
    for (size_t i = 0; expected[i]; i++)
        states[i] = ".mCDAz"[vmo_slot_state(rig.vmo, i * PAGE, NULL)];
    assert_string_equal(states, expected);
}

void assert_dirty(const char *expected)
{
    struct vmo_range ranges[8];
    size_t count;
    char text[512] = "";
    assert_ok(
        vmo_query_dirty(rig.vmo, 0, vmo_size(rig.vmo), ranges, ARRAY_COUNT(ranges), &count, NULL));
    for (size_t i = 0; i < count; i++)
        (void)snprintf(text + strlen(text), sizeof(text) - strlen(text),
                       "%s%" PRIu64 "+%" PRIu64 "%s", i ? " " : "", ranges[i].offset / PAGE,
                       ranges[i].length / PAGE, ranges[i].is_zero ? "z" : "");
    assert_string_equal(text, expected);
}

bool take_modified(void)
{
    struct vmo_stats result;
    assert_ok(vmo_query_stats(rig.vmo, true, &result));
    return result.modified;
}

/* ---- Jobs ---- */

struct job {
    pthread_t thread;
    struct vmo *vmo;
    enum action action;
    uint64_t offset;
    uint64_t length;
    atomic_bool started;
    atomic_bool done;
    int64_t result;
    char data[];
};

static int64_t act(struct job *job)
{
    switch (job->action) {
    case READ:
        return vmo_read(job->vmo, job->data, job->offset, job->length);
    case WRITE:
        return vmo_write(job->vmo, job->data, job->offset, job->length);
    case ZERO:
        return vmo_zero(job->vmo, job->offset, job->length);
    case COMMIT:
        return vmo_commit(job->vmo, job->offset, job->length);
    case PIN_FOR_WRITE:
        return vmo_pin(job->vmo, job->offset, job->length, true);
    case ALWAYS_NEED:
        return vmo_hint(job->vmo, VMO_ALWAYS_NEED, job->offset, job->length);
    case PREFETCH:
        return vmo_hint(job->vmo, VMO_PREFETCH, job->offset, job->length);
    case STREAM_WRITE:
        return vmo_stream_write(job->vmo, job->data, job->offset, job->length);
    case APPEND:
        return vmo_stream_append(job->vmo, job->data, job->length, NULL);
    case SET_STREAM_SIZE:
        return vmo_set_stream_size(job->vmo, job->offset);
    case RESERVE:
        return vmo_reserve(job->vmo, job->offset, job->length, false);
    }
    return -EINVAL;
}

static void *run_job(void *argument)
{
    struct job *job = argument;
    job->started = true;
    job->result = act(job);
    job->done = true;
    return NULL;
}

struct job *start_on(struct vmo *vmo, enum action action, uint64_t offset, uint64_t length)
{
    struct job *job = malloc(sizeof(*job) + length);
    *job = (struct job){.vmo = vmo, .action = action, .offset = offset, .length = length};
    memset(job->data, 'W', length);
    assert_ok(pthread_create(&job->thread, NULL, run_job, job));
    return job;
}

struct job *start(enum action action, uint64_t first, uint64_t count)
{
    return start_on(rig.vmo, action, first * PAGE, count * PAGE);
}

void assert_blocked(struct job *job)
{
    while (!job->started)
        usleep(1000);
    usleep(SETTLE_MS * 1000);
    assert_false(job->done);
}

static void join(struct job *job)
{
    for (int waited = 0; !job->done; waited++) {
        assert_true(waited < PATIENCE_MS);
        usleep(1000);
    }
    assert_ok(pthread_join(job->thread, NULL));
}

int64_t finish(struct job *job)
{
    join(job);
    int64_t result = job->result;
    free(job);
    return result;
}

void finish_reading(struct job *job, const char *expected)
{
    join(job);
    assert_ok(job->result);
    for (size_t i = 0; expected[i]; i++)
        assert_filled(job->data + i * PAGE, expected[i], PAGE);
    free(job);
}
