#include "journal/index/guard.h"

#include "journal/journal.h"
#include "util/macros.h"

#include <pthread.h>
#include <setjmp.h>
#include <signal.h>

static const int faults[] = {SIGSEGV, SIGBUS, SIGFPE};
static struct sigaction previous[ARRAY_COUNT(faults)];
static thread_local sigjmp_buf *volatile way_out;

int guard_run(int (*work)(void *context), void *context)
{
    sigjmp_buf here;
    int rc;

    if (sigsetjmp(here, 0)) {
        way_out = NULL;
        return GUARD_FAULT;
    }
    way_out = &here;
    rc = work(context);
    way_out = NULL;
    return rc;
}

void guard_escape(void)
{
    if (way_out)
        siglongjmp(*way_out, 1);
}

static void on_fault(int number, siginfo_t *info, void *context)
{
    bool sent = info->si_code <= 0;

    /* The way out does not restore the signal mask, which would cost each lookup a system call. */
    if (!sent && way_out) {
        pthread_sigmask(SIG_SETMASK, &((const ucontext_t *)context)->uc_sigmask, NULL);
        guard_escape();
    }
    for (size_t i = 0; i < ARRAY_COUNT(faults); i++)
        if (faults[i] == number)
            sigaction(number, &previous[i], NULL);
    /* A real fault happens again on return, and goes to the handler that is now back. */
    if (sent)
        raise(number);
}

static void install_handlers(void)
{
    struct sigaction action = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO};

    for (size_t i = 0; i < ARRAY_COUNT(faults); i++)
        sigaction(faults[i], &action, &previous[i]);
}

void journal_catch_faults(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, install_handlers);
}
