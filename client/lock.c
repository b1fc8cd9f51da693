#include "client/lock.h"

#include <pthread.h>
#include <signal.h>
#include <unistd.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static sigset_t holders_mask;
static pid_t owner; /* 0 until the constructor has run */

/* Any other model may allocate when the variable is first used. */
static thread_local bool held __attribute__((tls_model("initial-exec")));

static void note_owner(void)
{
    owner = getpid();
}

__attribute__((constructor)) static void follow_owner(void)
{
    note_owner();
    pthread_atfork(NULL, NULL, note_owner);
}

void client_lock(void)
{
    sigset_t all;
    sigset_t old;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &old);
    pthread_mutex_lock(&mutex);
    holders_mask = old;
    held = true;
}

void client_unlock(void)
{
    sigset_t old = holders_mask;

    held = false;
    pthread_mutex_unlock(&mutex);
    pthread_sigmask(SIG_SETMASK, &old, NULL);
}

bool client_may_lock(void)
{
    return !held && (owner == 0 || owner == getpid());
}
