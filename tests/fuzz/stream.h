/* The target "stream": what `pagerfs receive` reads, given to a real volume. */
#ifndef TESTS_FUZZ_STREAM_H
#define TESTS_FUZZ_STREAM_H

#include <stddef.h>
#include <stdint.h>

/*
 * Returns 1 if the stream was received. It aborts unless the volume is then clean and can send the
 * snapshot on; and, after a refusal or once the snapshot is deleted, is as it was.
 */
unsigned fuzz_stream(const uint8_t *data, size_t size);

#endif
