/*
 * Records, and can fail, the system calls that change a volume.
 *
 * LMDB does its own I/O, so the seam is the C library: linking recorder.c replaces pwrite,
 * fdatasync and their kin for the whole program. The log is recorded in the same way, so that what
 * is judged is the calls that are really made. Thread-safe; recorded calls run one at a time.
 */
#ifndef TESTS_CRASH_RECORDER_H
#define TESTS_CRASH_RECORDER_H

#include "tests/crash/disk.h"

#include <sys/queue.h>
#include <sys/stat.h>

struct watch {
    struct stat files[VOLUME_FILES];
    bool sparse; /* as the disk is */
    struct trace trace;
    LIST_ENTRY(watch) link;
};

void watch_start(struct watch *watch, const struct disk *disk);

/* Appends to `trace` what was recorded since the last time. */
void watch_take(struct watch *watch, struct trace *trace);

/* Takes the rest. */
void watch_stop(struct watch *watch, struct trace *trace);

#endif
