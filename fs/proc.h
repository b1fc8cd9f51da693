/* What /proc says about another thread. Thread-safe. */
#ifndef FS_PROC_H
#define FS_PROC_H

#include <stdbool.h>
#include <sys/types.h>

/* Reads as much of a thread's file `name` as fits, as a string. False if there is none to read. */
bool proc_read(pid_t thread, const char *name, char *text, size_t size);

#endif
