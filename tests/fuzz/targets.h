/*
 * The project's own decoders, each behind a function that takes any bytes. A target aborts if what
 * a decoder accepts does not encode to the same bytes, or lies out of bounds; the sanitizers do the
 * rest. Checksums are made right first, so that the fuzzer gets past them.
 */
#ifndef TESTS_FUZZ_TARGETS_H
#define TESTS_FUZZ_TARGETS_H

#include <stddef.h>
#include <stdint.h>

struct fuzz_target {
    const char *name; /* and that of its folder in corpus/ */

    /* Returns how many things in the input decoded. */
    unsigned (*run)(const uint8_t *data, size_t size);
};

#define FUZZ_TARGETS 7

extern const struct fuzz_target fuzz_targets[FUZZ_TARGETS];

#endif
