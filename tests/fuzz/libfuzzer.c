/* libFuzzer's entry point. FUZZ_TARGET names the target; `make fuzz` runs each in turn. */
#include "tests/fuzz/targets.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static const struct fuzz_target *choose_target(void)
{
    const char *name = getenv("FUZZ_TARGET");

    for (size_t i = 0; name && i < FUZZ_TARGETS; i++) {
        if (strcmp(name, fuzz_targets[i].name) == 0)
            return &fuzz_targets[i];
    }
    fputs("set FUZZ_TARGET to the name of a folder in tests/fuzz/corpus\n", stderr);
    exit(EXIT_FAILURE);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct fuzz_target *target;

    if (!target)
        target = choose_target();
    target->run(data, size);
    return 0;
}
