/*
 * The order of asynchronous requests. The queue is linked to the stand-ins below, not to a mount:
 * a request's descriptor is the number of a gate, at which it waits until the test opens it.
 */
#include "client/pagerfs.h"
#include "tests/support/test.h"
#include "util/clock.h"

#include <errno.h>
#include <string.h>

#define GATES 400
#define FULL_BARRIER (PAGERFS_RELEASE | PAGERFS_ACQUIRE)
#define PATIENCE (20 * SECOND)      /* for what must happen */
#define A_MOMENT (20 * MILLISECOND) /* for what must not */

static struct gate {
    bool open;
    int result;
    const char *call;
    uint64_t started; /* ticks, counted from 1 */
    uint64_t ended;
} gates[GATES];

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed;
static uint64_t ticks;
static struct pagerfs_queue *queue;

static int pass_gate(int number, const char *call)
{
    struct gate *gate = &gates[number];

    pthread_mutex_lock(&lock);
    gate->call = call;
    gate->started = ++ticks;
    pthread_cond_broadcast(&changed);
    while (!gate->open)
        pthread_cond_wait(&changed, &lock);
    pthread_mutex_unlock(&lock);
    sched_yield();
    pthread_mutex_lock(&lock);
    gate->ended = ++ticks;
    pthread_mutex_unlock(&lock);
    return gate->result;
}

int pagerfs_commit(const struct pagerfs_range *ranges, size_t count)
{
    return pass_gate(ranges[count - 1].fd, "commit");
}

int pagerfs_discard(int fd, uint64_t offset, uint64_t length)
{
    return offset == 1 && length == 2 ? pass_gate(fd, "discard") : -EINVAL;
}

int pagerfs_forget_writes(int fd, uint64_t offset, uint64_t length)
{
    return offset == 1 && length == 2 ? pass_gate(fd, "forget") : -EINVAL;
}

int pagerfs_hint(int fd, enum pagerfs_hint hint, uint64_t offset, uint64_t length)
{
    bool expected = hint == PAGERFS_HINT_WILL_NEED && offset == 1 && length == 2;

    return expected ? pass_gate(fd, "prefetch") : -EINVAL;
}

int64_t pagerfs_copy(int from, uint64_t from_offset, int to, uint64_t to_offset, uint64_t length)
{
    bool expected = to == from + 1 && from_offset == 1 && to_offset == 1;

    return expected ? pass_gate(from, "copy") + (int64_t)length : -EINVAL;
}

static void open_gate(int number)
{
    pthread_mutex_lock(&lock);
    gates[number].open = true;
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&lock);
}

static void open_every_gate(void)
{
    for (int i = 0; i < GATES; i++)
        open_gate(i);
}

static bool starts_within(int number, uint64_t time)
{
    uint64_t deadline = clock_now() + time;

    pthread_mutex_lock(&lock);
    while (!gates[number].started && clock_wait_until(&changed, &lock, deadline))
        continue;
    bool started = gates[number].started != 0;
    pthread_mutex_unlock(&lock);
    return started;
}

static int try_submit(int number, unsigned barriers)
{
    struct pagerfs_range range = {.fd = number};
    struct pagerfs_request request = {PAGERFS_OP_COMMIT, barriers, &range, 1, &gates[number]};

    return pagerfs_queue_submit(queue, &request);
}

static void submit(int number, unsigned barriers)
{
    assert_ok(try_submit(number, barriers));
}

static void expect_completion(int number, int64_t result)
{
    struct pagerfs_completion completion;

    assert_ok(pagerfs_queue_collect(queue, PATIENCE / MILLISECOND, &completion));
    assert_ptr_equal(completion.context, &gates[number]);
    assert_int_equal(completion.result, result);
}

static void finish(int number)
{
    open_gate(number);
    expect_completion(number, gates[number].result);
}

static int setup(void **state)
{
    (void)state;
    memset(gates, 0, sizeof(gates));
    return pagerfs_queue_create(&queue);
}

static int teardown(void **state)
{
    (void)state;
    open_every_gate();
    pagerfs_queue_destroy(queue);
    return 0;
}

static void p92_release_stays_after_all_earlier_requests(void **state)
{
    (void)state;
    submit(0, 0);
    submit(1, 0);
    submit(2, PAGERFS_RELEASE);
    submit(3, 0);
    finish(3); /* a release holds back nothing that is later */
    finish(1);
    assert_false(starts_within(2, A_MOMENT));
    finish(0);
    finish(2);
}

static void p92_acquire_stays_before_all_later_requests(void **state)
{
    (void)state;
    submit(0, 0);
    submit(1, PAGERFS_ACQUIRE);
    submit(2, 0);
    assert_true(starts_within(1, PATIENCE)); /* an acquire waits for nothing that is earlier */
    assert_false(starts_within(2, A_MOMENT));
    finish(1);
    finish(2);
    finish(0);
}

static void p92_both_make_a_full_barrier(void **state)
{
    (void)state;
    submit(0, 0);
    submit(1, FULL_BARRIER);
    submit(2, 0);
    assert_false(starts_within(1, A_MOMENT));
    finish(0);
    assert_false(starts_within(2, A_MOMENT));
    finish(1);
    finish(2);
}

/* Neither flag by itself would keep this pair in order. */
static void p93_an_acquire_does_not_pass_a_release(void **state)
{
    (void)state;
    submit(0, PAGERFS_RELEASE);
    submit(1, PAGERFS_ACQUIRE);
    assert_false(starts_within(1, A_MOMENT));
    finish(0);
    finish(1);
}

static void p93_unflagged_requests_may_reorder(void **state)
{
    (void)state;
    submit(0, 0);
    submit(1, 0);
    finish(1);
    finish(0);
}

static void p92_p93_hold_in_a_random_mix(void **state)
{
    uint64_t seed = test_setting("TEST_SEED", 1);
    unsigned barriers[GATES];

    (void)state;
    for (int i = 0; i < GATES; i++) {
        barriers[i] = random_below(&seed, 2) ? 0 : 1 + (unsigned)random_below(&seed, FULL_BARRIER);
        submit(i, barriers[i]);
    }
    for (int i = GATES - 1; i >= 0; i--)
        open_gate(i);
    pagerfs_queue_destroy(queue); /* runs them all */
    queue = NULL;
    for (int late = 0; late < GATES; late++) {
        assert_true(gates[late].ended);
        for (int early = 0; early < late; early++) {
            if (barriers[late] & PAGERFS_RELEASE || barriers[early] & PAGERFS_ACQUIRE ||
                (barriers[early] && barriers[late]))
                assert_true(gates[early].ended < gates[late].started);
        }
    }
}

static void a_failure_cancels_only_what_must_follow_it(void **state)
{
    (void)state;
    gates[0].result = -ENOSPC;
    submit(0, 0);
    submit(1, 0);
    submit(2, FULL_BARRIER);
    submit(3, 0);
    finish(0);
    finish(1);
    expect_completion(2, -ECANCELED);
    expect_completion(3, -ECANCELED);
    assert_false(gates[2].started || gates[3].started);
    submit(4, FULL_BARRIER); /* the failures have been collected */
    finish(4);
}

static void a_failure_that_is_not_collected_cancels_new_requests(void **state)
{
    (void)state;
    gates[0].result = -EIO;
    open_every_gate();
    submit(0, 0);
    assert_true(starts_within(0, PATIENCE));
    assert_false(starts_within(1, A_MOMENT)); /* gives the failure time to end */
    submit(1, PAGERFS_RELEASE);
    expect_completion(0, -EIO);
    expect_completion(1, -ECANCELED);
}

static void each_operation_makes_its_call(void **state)
{
    static const char *const calls[] = {NULL, "commit", "discard", "forget", "prefetch", "copy"};

    (void)state;
    open_every_gate();
    for (int op = PAGERFS_OP_COMMIT; op <= PAGERFS_OP_COPY; op++) {
        struct pagerfs_range ranges[] = {{2 * op, 1, 2}, {2 * op + 1, 1, 2}};
        struct pagerfs_request request = {op, 0, ranges, 2, &gates[0]};
        bool is_copy = op == PAGERFS_OP_COPY;

        assert_ok(pagerfs_queue_submit(queue, &request));
        expect_completion(0, is_copy ? 2 : 0);
        assert_string_equal(gates[ranges[is_copy ? 0 : 1].fd].call, calls[op]);
    }
}

static void bad_requests_are_refused(void **state)
{
    struct pagerfs_range range = {0};
    struct pagerfs_request unknown = {PAGERFS_OP_COPY + 1, 0, &range, 1, NULL};
    struct pagerfs_request half_a_copy = {PAGERFS_OP_COPY, 0, &range, 1, NULL};
    struct pagerfs_request vast = {PAGERFS_OP_COMMIT, 0, &range, PAGERFS_MAX_RANGES + 1, NULL};

    (void)state;
    assert_int_equal(pagerfs_queue_submit(queue, &unknown), -EINVAL);
    assert_int_equal(pagerfs_queue_submit(queue, &half_a_copy), -EINVAL);
    assert_int_equal(pagerfs_queue_submit(queue, &vast), -E2BIG);
    assert_int_equal(try_submit(0, 4), -EINVAL);
}

static void a_queue_is_bounded_and_collecting_times_out(void **state)
{
    struct pagerfs_completion completion;

    (void)state;
    assert_int_equal(pagerfs_queue_collect(queue, -1, &completion), -ENOENT);
    for (int i = 0; i < PAGERFS_MAX_REQUESTS; i++)
        submit(0, 0);
    assert_int_equal(try_submit(0, 0), -EAGAIN);
    assert_int_equal(pagerfs_queue_collect(queue, 0, &completion), -ETIMEDOUT);
    assert_int_equal(pagerfs_queue_collect(queue, 5, &completion), -ETIMEDOUT);
    finish(0);
    submit(0, 0);
}

#define queue_test(function) cmocka_unit_test_setup_teardown(function, setup, teardown)

int main(void)
{
    const struct CMUnitTest tests[] = {
        queue_test(p92_release_stays_after_all_earlier_requests),
        queue_test(p92_acquire_stays_before_all_later_requests),
        queue_test(p92_both_make_a_full_barrier),
        queue_test(p93_an_acquire_does_not_pass_a_release),
        queue_test(p93_unflagged_requests_may_reorder),
        queue_test(p92_p93_hold_in_a_random_mix),
        queue_test(a_failure_cancels_only_what_must_follow_it),
        queue_test(a_failure_that_is_not_collected_cancels_new_requests),
        queue_test(each_operation_makes_its_call),
        queue_test(bad_requests_are_refused),
        queue_test(a_queue_is_bounded_and_collecting_times_out),
    };

    clock_cond_init(&changed);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
