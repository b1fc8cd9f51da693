#include "fs/process/fate.h"

#include "util/clock.h"

#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>
#include <uthash.h>

/* Fields of /proc/PID/stat, and bits of its flags. */
#define STATE_FIELD 3
#define FLAGS_FIELD 9
#define STATUS_FIELD 52
#define TASK_EXITING 0x4
#define TASK_FORKED_NO_EXEC 0x40

/* One of its threads may be waiting for the kernel's lock on the very file that is being synced. */
#define DYING_PATIENCE SECOND
#define DYING_LOOK_MICROSECONDS 200

/* PIDFD_GET_INFO, which from Linux 6.15 gives the status of a process that has been reaped. */
struct exit_info {
    uint64_t mask;
    uint32_t unused[13];
    int32_t status;
};

#define GET_EXIT_INFO _IOWR(0xff, 11, struct exit_info)
#define EXIT_INFO_STATUS 0x8

struct watch {
    pid_t process;
    int pidfd; /* or -1, which leaves only the number */
    char name[PROC_NAME_SIZE];

    /* Under `table_lock`. */
    unsigned references;
    bool listed;
    UT_hash_handle hh;
};

/* Shared, so that a process with many files open costs one descriptor. */
static struct watch *table;
static pthread_mutex_t table_lock = PTHREAD_MUTEX_INITIALIZER;

/* ---- By number ---- */

struct ending {
    enum fate fate;
    bool zombie;
    bool forked;
};

static enum fate fate_of_status(int status)
{
    if (WIFSIGNALED(status))
        return FATE_KILLED;
    return status == 0 ? FATE_SUCCEEDED : FATE_FAILED;
}

static bool starts_above_zero(pid_t thread, const char *name)
{
    char text[32];

    return proc_read(thread, name, text, sizeof(text)) && text[0] != '0';
}

/* It holds the address space for a moment (proc.h). */
static bool thread_has_memory(pid_t thread)
{
    return starts_above_zero(thread, "statm");
}

/*
 * The score is 0 once no thread has an address space, and reading it keeps none alive. It is 0
 * too for the few processes that the kernel never kills for memory.
 */
static bool process_has_memory(pid_t process)
{
    return starts_above_zero(process, "oom_score") || thread_has_memory(process);
}

/* These two are for a thread with no address space, which cannot be in an exec. */

/* If not, its `stat` shows a status of 0. */
static bool may_know_status(pid_t thread)
{
    char path[PROC_PATH_SIZE];
    char target;

    snprintf(path, sizeof(path), "/proc/%d/task/%d/exe", thread, thread);
    return readlink(path, &target, 1) >= 0 || errno != EACCES;
}

static struct ending read_thread_ending(pid_t thread)
{
    struct ending ending = {FATE_ALIVE, false, false};
    char stat[1024];

    if (!proc_read(thread, "stat", stat, sizeof(stat)))
        return ending;

    const char *status = proc_stat_field(stat, STATUS_FIELD);
    unsigned long flags = status ? strtoul(proc_stat_field(stat, FLAGS_FIELD), NULL, 10) : 0;

    if (flags & TASK_EXITING) {
        ending.fate = fate_of_status((int)strtol(status, NULL, 10));
        ending.zombie = strchr("ZX", *proc_stat_field(stat, STATE_FIELD));
        ending.forked = flags & TASK_FORKED_NO_EXEC;
    }
    return ending;
}

static struct ending read_ending(pid_t process)
{
    if (process_has_memory(process) || !may_know_status(process))
        return (struct ending){FATE_ALIVE, false, false};
    return read_thread_ending(process);
}

enum fate fate_of_caller(pid_t thread)
{
    if (thread <= 0 || thread_has_memory(thread))
        return FATE_ALIVE;
    return may_know_status(thread) ? read_thread_ending(thread).fate : FATE_UNKNOWN;
}

/* The status is that of the whole process. While it is stopped, that is the signal to blame. */
static bool is_dying(pid_t process)
{
    char stat[1024];
    const char *status = proc_read_whole(process, "stat", stat, sizeof(stat))
                             ? proc_stat_field(stat, STATUS_FIELD)
                             : NULL;

    return status && strtol(status, NULL, 10) != 0 &&
           !strchr("Tt", *proc_stat_field(stat, STATE_FIELD));
}

bool fate_await_if_dying(pid_t process)
{
    uint64_t deadline = clock_now() + DYING_PATIENCE;

    while (is_dying(process) && process_has_memory(process)) {
        if (clock_now() > deadline)
            return false;
        usleep(DYING_LOOK_MICROSECONDS);
    }
    return true;
}

struct fork_search {
    fate_visitor *visit;
    void *context;
    unsigned left;
};

static bool examine_fork(void *context, int process)
{
    struct fork_search *search = context;
    struct ending ending = read_ending(process);

    if (--search->left == 0)
        return true;
    if ((ending.fate == FATE_ALIVE || (ending.forked && !ending.zombie)) &&
        search->visit(search->context, process, ending.fate))
        return true;
    return proc_each_child(process, examine_fork, search);
}

void fate_each_fork(pid_t process, fate_visitor *visit, void *context)
{
    proc_each_child(process, examine_fork, &(struct fork_search){visit, context, FORKS_MAX});
}

/* ---- Watches ---- */

static bool is_reaped(const struct watch *watch)
{
    long rc = watch->pidfd < 0 ? kill(watch->process, 0)
                               : syscall(SYS_pidfd_send_signal, watch->pidfd, 0, NULL, 0);

    return rc != 0 && errno == ESRCH;
}

static struct watch *enter_locked(pid_t process)
{
    struct watch *watch = calloc(1, sizeof(*watch));

    if (!watch)
        return NULL;
    watch->process = process;
    watch->pidfd = (int)syscall(SYS_pidfd_open, process, 0);
    proc_name(process, watch->name);
    HASH_ADD_INT(table, process, watch);
    watch->listed = watch->hh.tbl != NULL;
    return watch;
}

static void unlist_locked(struct watch *watch)
{
    if (watch->listed)
        HASH_DEL(table, watch); /* NOLINT(clang-analyzer-core.NullDereference): it is there */
    watch->listed = false;
}

struct watch *watch_get(pid_t process)
{
    struct watch *watch;

    if (process <= 0)
        return NULL;
    pthread_mutex_lock(&table_lock);
    HASH_FIND_INT(table, &process, watch);
    if (watch && is_reaped(watch))
        unlist_locked(watch);
    if (!watch || !watch->listed)
        watch = enter_locked(process);
    if (watch)
        watch->references++;
    pthread_mutex_unlock(&table_lock);
    return watch;
}

void watch_put(struct watch *watch)
{
    if (!watch)
        return;
    pthread_mutex_lock(&table_lock);

    bool last = --watch->references == 0;

    if (last)
        unlist_locked(watch);
    pthread_mutex_unlock(&table_lock);
    if (!last)
        return;
    if (watch->pidfd >= 0)
        close(watch->pidfd);
    free(watch);
}

pid_t watch_process(const struct watch *watch)
{
    return watch ? watch->process : 0;
}

const char *watch_name(const struct watch *watch)
{
    return watch ? watch->name : "?";
}

bool watch_is_over(const struct watch *watch)
{
    if (!watch)
        return false;
    if (watch->pidfd < 0)
        return read_ending(watch->process).zombie || is_reaped(watch);
    return poll(&(struct pollfd){watch->pidfd, POLLIN, 0}, 1, 0) > 0;
}

/* A first thread may leave with 0 while the others go on, so only bad news is believed early. */
enum fate watch_fate(const struct watch *watch)
{
    struct exit_info info = {.mask = EXIT_INFO_STATUS};

    if (!watch)
        return FATE_ALIVE;

    bool over = watch_is_over(watch);
    enum fate fate = read_ending(watch->process).fate;

    if (!is_reaped(watch)) {
        if (over)
            return fate == FATE_ALIVE ? FATE_UNKNOWN : fate;
        return fate == FATE_SUCCEEDED ? FATE_ALIVE : fate;
    }
    if (watch->pidfd >= 0 && ioctl(watch->pidfd, GET_EXIT_INFO, &info) == 0 &&
        (info.mask & EXIT_INFO_STATUS))
        return fate_of_status(info.status);
    return FATE_UNKNOWN;
}
