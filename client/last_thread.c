/*
 * A process whose first thread has called pthread_exit ends with its last thread, and a guard must
 * not count as one. Nor can the guard end the process: it lacks the descriptors that exit must
 * flush. So the first thread leaves a watcher behind, which exits once only our threads are left.
 */
#include "client/session.h"

#include <dirent.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <unistd.h>

#define POLL_MICROSECONDS 50000

static pthread_key_t first_thread;

/* Copies what follows `label` on its line of a thread's status. */
static bool read_status(const char *thread, const char *label, char value[NAME_MAX])
{
    char line[NAME_MAX + 32];
    bool found = false;

    snprintf(line, sizeof(line), "/proc/self/task/%s/status", thread);
    FILE *status = fopen(line, "re");
    if (!status)
        return false;
    while (!found && fgets(line, NAME_MAX, status))
        found = strncmp(line, label, strlen(label)) == 0;
    fclose(status);
    if (found)
        snprintf(value, NAME_MAX, "%.*s", NAME_MAX - 1, line + strlen(label));
    return found;
}

/* By name, since the shim and the library may both be loaded. -1 without /proc. */
static long count_our_threads(void)
{
    DIR *threads = opendir("/proc/self/task");
    char name[NAME_MAX];
    long count = 0;

    if (!threads)
        return -1;
    for (const struct dirent *entry; (entry = readdir(threads));)
        count += read_status(entry->d_name, "Name:\t", name) && strcmp(name, GUARD_NAME "\n") == 0;
    closedir(threads);
    return count;
}

/* The first thread stays in the total as a zombie. */
static bool only_ours_are_left(long ours)
{
    char state[NAME_MAX];
    char total[NAME_MAX];

    return read_status("..", "State:\t", state) && state[0] == 'Z' &&
           read_status("..", "Threads:\t", total) && strtol(total, NULL, 10) == ours + 1 &&
           count_our_threads() == ours;
}

static void *watch_threads(void *unused)
{
    prctl(PR_SET_NAME, GUARD_NAME);
    for (long ours; (ours = count_our_threads()) > 0; usleep(POLL_MICROSECONDS)) {
        if (only_ours_are_left(ours))
            exit(EXIT_SUCCESS);
    }
    return unused;
}

static void leave_watcher(void *unused)
{
    sigset_t all;
    sigset_t old;
    pthread_t thread;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &old);
    if (pthread_create(&thread, NULL, watch_threads, unused) == 0)
        pthread_detach(thread);
    pthread_sigmask(SIG_SETMASK, &old, NULL);
}

static void mark_first_thread(void)
{
    if (gettid() == getpid())
        pthread_setspecific(first_thread, &first_thread);
}

__attribute__((constructor)) static void follow_first_thread(void)
{
    if (pthread_key_create(&first_thread, leave_watcher) != 0)
        return;
    mark_first_thread();
    pthread_atfork(NULL, NULL, mark_first_thread);
}
