/*
 * Who holds the machine's flock, POSIX and open-file locks. The kernel keeps them, and tells a FUSE
 * daemon nothing. Reading them can take milliseconds, so it is for rare moments. It waits for no
 * other process. Locks of processes that cannot be seen are left out.
 */
#ifndef FS_PROCESS_LOCKS_H
#define FS_PROCESS_LOCKS_H

#include "util/array.h"

#include <sys/types.h>

enum lock_grade {
    LOCK_GRADE_NONE,
    LOCK_GRADE_ELSEWHERE, /* on another file */
    LOCK_GRADE_SHARED,
    LOCK_GRADE_EXCLUSIVE,
};

struct held_lock {
    pid_t process; /* -1 for a lock of an open file, which names none */
    enum lock_grade grade;
};

/* The locks of one moment, graded for one file. */
struct locks {
    dev_t device;
    uint64_t ino;
    ARRAY(struct held_lock) held;
};

void locks_read(struct locks *locks, dev_t device, uint64_t ino);
void locks_free(struct locks *locks);

/*
 * Adds each System V semaphore that the daemon may read, as a lock elsewhere. Linux shows only who
 * used one last, so that process counts as its holder. It takes a system call for each.
 */
void locks_add_semaphores(struct locks *locks);

/*
 * The highest grade that a process holds. A lock of an open file counts only while the process has
 * a descriptor of it, which one that is closing or ending has not: see locks_unclaimed.
 */
enum lock_grade locks_of(const struct locks *locks, pid_t process);

/* Whether an open file, of whichever process, holds the file exclusively. */
bool locks_unclaimed(const struct locks *locks);

#endif
