/* How much memory another process has pinned for a long time. Thread-safe. */
#ifndef FS_PROCESS_PINNED_H
#define FS_PROCESS_PINNED_H

#include <stdint.h>
#include <sys/types.h>

/*
 * In bytes: what Linux shows as VmPin, which counts io_uring's fixed buffers and RDMA's regions.
 * Returns -ESRCH for a process that has ended or cannot be seen. It holds the process's address
 * space for a moment, as a call on its userfaultfd does, so it may be made wherever those are.
 */
int64_t pinned_bytes(pid_t process);

/*
 * Whether the process may take CAP_IPC_LOCK. From Linux 7.2, VmPin leaves out the buffers of an
 * io_uring that was made with it. The version is not asked: distributions carry such changes back.
 */
bool pinned_may_be_uncounted(pid_t process);

#endif
