#include "fs/process/mutexes.h"

#include "fs/process/proc.h"

#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

/* A thread's robust mutexes are a ring in its own memory, whose head begins with its link. */
static bool thread_holds_one(void *context, int thread)
{
    void *head = NULL;
    void *first = NULL;
    size_t size;

    (void)context;
    if (syscall(SYS_get_robust_list, thread, &head, &size) != 0 || !head)
        return false;

    struct iovec ours = {&first, sizeof(first)};
    struct iovec theirs = {head, sizeof(first)};

    return process_vm_readv(thread, &ours, 1, &theirs, 1, 0) == sizeof(first) && first != head;
}

bool mutexes_are_held(pid_t process, pid_t thread)
{
    if (thread > 0)
        return thread_holds_one(NULL, thread);
    return proc_each_number(process, "task", thread_holds_one, NULL);
}
