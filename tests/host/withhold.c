/* A segment is not taken while it is being discarded. */
#include "journal/log/segments.h"
#include "tests/support/test.h"

#include <unistd.h>

#define CHANCE_US 50000 /* for a taker that does not wait to show it */

struct taker {
    struct segments *segments;
    atomic_bool released;
    bool waited;
    uint64_t taken;
};

static void *take(void *context)
{
    struct taker *taker = context;
    bool fresh;

    taker->taken = segments_take(taker->segments, JOURNAL_SEGMENT_HEAD, &fresh);
    taker->waited = taker->released;
    return NULL;
}

static void a_taker_waits_for_the_discard(void **state)
{
    struct segments segments = {0};
    struct taker taker = {.segments = &segments};
    pthread_t thread;
    bool fresh;

    (void)state;
    segments_init(&segments);
    assert_int_equal(segments_prepare(&segments, 4), 0);
    segments_extend(&segments, 4);

    /* They can all be promised still, and one below them is taken at once. */
    assert_int_equal(segments_withhold(&segments, 1, 100), 3);
    assert_true(segments_promise(&segments, 4, 0));
    assert_int_equal(segments_take(&segments, JOURNAL_SEGMENT_HEAD, &fresh), 0);

    assert_int_equal(pthread_create(&thread, NULL, take, &taker), 0);
    usleep(CHANCE_US);
    taker.released = true;
    assert_int_equal(segments_withhold(&segments, 0, 100), 0); /* that one is in use */
    pthread_join(thread, NULL);
    assert_true(taker.waited);
    assert_int_equal(taker.taken, 1);
    segments_destroy(&segments);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(a_taker_waits_for_the_discard)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
