/*
 * Stands in for every flush, LMDB's too. No power is cut in these tests, so
 * a flush need not wait for the disk.
 */
#include "tests/damage/sample.h"

#include <signal.h>
#include <unistd.h>

unsigned steps_to_live;

static int step(void)
{
    if (steps_to_live && --steps_to_live == 0)
        raise(SIGKILL);
    return 0;
}

int fsync(int fd)
{
    (void)fd;
    return step();
}

int syncfs(int fd)
{
    (void)fd;
    return step();
}

int fdatasync(int fildes)
{
    (void)fildes;
    return step();
}
