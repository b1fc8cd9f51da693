/* A set of ranges, against a bitmap. */
#include "util/ranges.h"
#include "tests/support/test.h"

#define SPAN 200

static void agrees_with_a_bitmap(void **state)
{
    uint64_t random = 1;

    (void)state;
    for (int round = 0; round < 200; round++) {
        struct ranges ranges = {0};
        bool bits[SPAN + 10] = {false};
        struct range range;
        uint64_t after = 0;

        for (int step = 0; step < 30; step++) {
            uint64_t start = random_below(&random, SPAN);
            uint64_t length = random_below(&random, 10);

            assert_int_equal(ranges_overlap(&ranges, start, start + length),
                             memchr(bits + start, true, length) != NULL);
            ranges_add(&ranges, start, start + length);
            memset(bits + start, true, length);
        }
        for (uint64_t at = 0; at < sizeof(bits); at++)
            assert_int_equal(ranges_overlap(&ranges, at, at + 1), bits[at]);
        for (size_t i = 0; ranges_get(&ranges, i, &range); i++) {
            assert_true(range.start >= after && range.start < range.end);
            after = range.end + 1;
        }
        ranges_clear(&ranges);
    }
}

static void becomes_everything_past_its_limit(void **state)
{
    struct ranges ranges = {0};
    struct ranges moved = {0};

    (void)state;
    for (uint64_t i = 0; i < RANGES_MAX; i++)
        ranges_add(&ranges, 2 * i, 2 * i + 1);
    assert_false(ranges_overlap(&ranges, 1, 2));
    ranges_add(&ranges, UINT64_MAX - 1, UINT64_MAX);
    ranges_move(&moved, &ranges);
    assert_true(ranges_empty(&ranges));
    assert_true(ranges_overlap(&moved, 1, 2));
    ranges_clear(&moved);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(agrees_with_a_bitmap),
        cmocka_unit_test(becomes_everything_past_its_limit),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
