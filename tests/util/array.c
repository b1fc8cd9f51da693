/* ARRAY_FIND starts from a guess, which must not matter to its answer. */
#include "util/array.h"
#include "tests/support/test.h"

#define COUNT_MAX 100

/* Gaps of up to 2^bits, so that with many bits the guess is far out. */
static void check_spacing(uint64_t *random, size_t count, unsigned bits)
{
    uint64_t items[COUNT_MAX];
    ARRAY(uint64_t) numbers = {items, count, COUNT_MAX};
    uint64_t number = 0;

    for (size_t i = 0; i < count; i++) {
        number += 2 + random_below(random, UINT64_C(1) << random_below(random, bits));
        items[i] = number;
    }
    for (size_t i = 0; i < count; i++) {
        assert_ptr_equal(ARRAY_FIND(&numbers, numbers.items[i]), &numbers.items[i]);
        assert_null(ARRAY_FIND(&numbers, numbers.items[i] - 1));
        assert_null(ARRAY_FIND(&numbers, numbers.items[i] + 1));
    }
    assert_null(ARRAY_FIND(&numbers, UINT64_MAX));
}

static void finds_each_number_and_no_other(void **state)
{
    uint64_t random = 1;

    (void)state;
    for (size_t count = 0; count <= COUNT_MAX; count++) {
        check_spacing(&random, count, 1);
        check_spacing(&random, count, 56);
    }
}

static void finds_the_ends_of_the_range(void **state)
{
    uint64_t numbers[] = {0, UINT64_MAX - 1, UINT64_MAX};

    (void)state;
    for (size_t i = 0; i < ARRAY_COUNT(numbers); i++)
        assert_ptr_equal(array_find(numbers, ARRAY_COUNT(numbers), sizeof(*numbers), numbers[i]),
                         &numbers[i]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(finds_each_number_and_no_other),
        cmocka_unit_test(finds_the_ends_of_the_range),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
