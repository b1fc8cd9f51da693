/* Runs each target on its corpus, and on seeded changes to it, with no need for libFuzzer. */
#include "tests/fuzz/targets.h"
#include "tests/support/test.h"
#include "util/macros.h"

#include <glob.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

#ifndef FUZZ_CORPUS
#define FUZZ_CORPUS "tests/fuzz/corpus"
#endif
#define INPUT_MAX (256 * KIB)
#define CHANGES 100

static unsigned replay_file(const struct fuzz_target *target, const char *path, uint64_t seed)
{
    static uint8_t data[INPUT_MAX];
    FILE *file = fopen(path, "rbe");

    assert_non_null(file);

    size_t size = fread(data, 1, sizeof(data), file);
    unsigned decoded = target->run(data, size);

    fclose(file);
    for (unsigned i = 0; i < CHANGES && size; i++) {
        data[random_below(&seed, size)] ^= (uint8_t)(1U << random_below(&seed, CHAR_BIT));
        target->run(data, i % 8 ? size : random_below(&seed, size));
    }
    return decoded;
}

static void replay_corpus(void **state)
{
    const struct fuzz_target *target = *state;
    char pattern[PATH_MAX];
    unsigned decoded = 0;
    glob_t files;

    snprintf(pattern, sizeof(pattern), "%s/%s/*", FUZZ_CORPUS, target->name);
    assert_ok(glob(pattern, 0, NULL, &files));
    for (size_t i = 0; i < files.gl_pathc; i++)
        decoded += replay_file(target, files.gl_pathv[i], i);
    /* A corpus that no longer decodes would test only the first check of each decoder. */
    assert_true(decoded >= files.gl_pathc);
    globfree(&files);
}

int main(void)
{
    struct CMUnitTest tests[FUZZ_TARGETS];

    for (size_t i = 0; i < FUZZ_TARGETS; i++)
        tests[i] = (struct CMUnitTest){.name = fuzz_targets[i].name,
                                       .test_func = replay_corpus,
                                       .initial_state = (void *)&fuzz_targets[i]};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
