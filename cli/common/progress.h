/*
 * For the verbs that take long: a line of progress on a terminal, the findings that are printed
 * past it, and a gentle stop on SIGINT and SIGTERM. For one thread.
 */
#ifndef CLI_COMMON_PROGRESS_H
#define CLI_COMMON_PROGRESS_H

#include "fs/check/check.h"

/* Catches the two signals, once each: a second one ends the process. */
void progress_start(void);

/* Draws the line if standard error is a terminal. Returns false after a signal. */
check_progress progress_show;

/* The same for a stream, whose length is not known. */
bool progress_show_bytes(const char *phase, uint64_t bytes);

/* Draws it for journal_options, and erases it at the end. It needs no progress_start. */
void progress_of_rebuild(uint64_t done, uint64_t total);

/* Erases the line. */
void progress_clear(void);

/* Prints "PATH: offset N, N bytes: TEXT" on standard output. It needs no context. */
check_reporter print_finding;

static inline const char *plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

#endif
