/* cmocka, after the headers that it needs, and what every unit test shares. Needs only util/. */
#ifndef TESTS_SUPPORT_TEST_H
#define TESTS_SUPPORT_TEST_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

/* cmocka does not declare that a failed assertion never returns. */
#ifdef __clang_analyzer__
#undef assert_true
#undef assert_non_null
#undef assert_return_code
#define assert_true(condition) ((condition) ? (void)0 : __builtin_trap())
#define assert_non_null(pointer) assert_true(pointer)
#define assert_return_code(rc, error) assert_true((rc) >= 0)
#endif

#define assert_ok(call) assert_int_equal((call), 0)

/* A count or a seed that a soak overrides through the environment. */
uint64_t test_setting(const char *name, uint64_t fallback);

/* Seeded random numbers, the same on every machine. `state` starts as any seed. */
uint64_t random_next(uint64_t *state);
uint64_t random_below(uint64_t *state, uint64_t bound);
void random_fill(uint64_t *state, void *buffer, size_t length);

static inline bool random_one_in(uint64_t *state, uint64_t count)
{
    return random_below(state, count) == 0;
}

/* Makes a directory under $TMPDIR. It goes at exit, if temp_dir_remove has not taken it by then. */
char *temp_dir_make(void);
void temp_dir_remove(char *path); /* with all that it holds; frees `path` */

#endif
