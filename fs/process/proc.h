/*
 * What /proc says about other processes. Thread-safe. A pid of 0 is one that cannot be seen.
 *
 * Reading /proc can block on the very process that is read, and that process may be waiting for
 * this daemon:
 *
 *   - `stat`, `maps` and, on newer kernels, every link (`exe`, `root`, `fd/N`) wait for an exec,
 *     which closes files and so waits for a FLUSH;
 *   - `status` and `statm` hold the address space for a moment. If its process dies just then, the
 *     reader is left to tear it down, and waits for the writeback of its mappings.
 *
 * So read those only of a thread that has no address space left, or that is blocked in a request,
 * which for the first kind must not be a FLUSH.
 * The calls marked "unlocked" break that rule, and need a thread that no writeback waits for.
 */
#ifndef FS_PROCESS_PROC_H
#define FS_PROCESS_PROC_H

#include <limits.h>
#include <stdint.h>
#include <sys/types.h>

#define PROC_PATH_SIZE 64
#define PROC_NAME_SIZE 17
#define PROC_ANCESTORS_MAX 64

/* Reads as much of a thread's file `name` as fits, as a string. False if there is none to read. */
bool proc_read(pid_t thread, const char *name, char *text, size_t size);

/* The same for a file that speaks for all the threads of a process. */
bool proc_read_whole(pid_t process, const char *name, char *text, size_t size);

/* The pid that was given out last, or 0. While it stays the same, no process is born. */
pid_t proc_last_pid(void);

/*
 * Where field `number` of a `stat` starts, counting from 1. It must be 3 or more. NULL if absent.
 */
const char *proc_stat_field(const char *stat, int number);

/* The process of a thread that is blocked in a request, or 0. A right `guess` saves reading. */
pid_t proc_process_of(pid_t thread, pid_t guess);

bool proc_is_own_thread(pid_t thread);

/* Whether a living thread, blocked in a FLUSH, is so far into an exec that the above applies. */
bool proc_is_in_exec(pid_t thread);

/* What a process calls itself, or "?". */
void proc_name(pid_t process, char name[PROC_NAME_SIZE]);

/* Lists a process, its parent and so on, and returns how many. Unlocked. */
size_t proc_lineage(pid_t process, pid_t lineage[PROC_ANCESTORS_MAX]);

/* Whether it is `ancestor`, or below it at any depth. Unlocked. */
bool proc_descends(pid_t process, pid_t ancestor);

/*
 * Looks for a shared mapping of a file, by a thread that is blocked in a request. Returns 1, with
 * the file's path in `path`; 0 if there is none; or -1 if that cannot be known.
 */
int proc_find_mapping(pid_t thread, dev_t device, uint64_t ino, char path[PATH_MAX]);

/* Returns true to stop. */
typedef bool proc_visitor(void *context, int number);

/* These return whether they were stopped. The first lists a folder such as "fd" or "task". */
bool proc_each_number(pid_t process, const char *folder, proc_visitor *visit, void *context);
bool proc_each_child(pid_t process, proc_visitor *visit, void *context);

#endif
