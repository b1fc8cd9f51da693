#include "cli/common/command.h"

#include "cli/common/verb.h"

#include <errno.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

/* What supervising changes, and the command must find as it was. */
struct inheritance {
    sigset_t mask;
    struct sigaction on_child;
};

int command_exec(char **words)
{
    execvp(words[0], words);
    int rc = -errno;
    fail_errno(rc, "cannot run %s", words[0]);
    return rc == -ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN;
}

static int become_command(char **words, pid_t parent, const struct inheritance *inheritance)
{
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) < 0 || getppid() != parent)
        return EXIT_OUR_FAILURE;
    sigaction(SIGCHLD, &inheritance->on_child, NULL);
    sigprocmask(SIG_SETMASK, &inheritance->mask, NULL);
    return command_exec(words);
}

static bool is_stop_signal(int number)
{
    return number == SIGTSTP || number == SIGTTIN || number == SIGTTOU;
}

/* A terminal signals a whole process group, except that its hangup goes to the session's leader. */
static bool came_to_both(const siginfo_t *info, pid_t child)
{
    int number = info->si_signo;

    if (info->si_code != SI_KERNEL || getpgid(child) != getpgrp())
        return false;
    if (number == SIGHUP || number == SIGCONT)
        return getsid(0) != getpid();
    return number == SIGINT || number == SIGQUIT || number == SIGWINCH || is_stop_signal(number);
}

/* The shell watches this process, so it must stop too for the job to count as stopped. */
static void stop_by(int number)
{
    sigset_t only;

    sigemptyset(&only);
    sigaddset(&only, number);
    raise(number);
    sigprocmask(SIG_UNBLOCK, &only, NULL);
    sigprocmask(SIG_BLOCK, &only, NULL);
}

/* Reaps all that have ended. Returns the exit status if `child` was among them, or else -1. */
static int reap(pid_t child)
{
    int result = -1;
    int status;
    pid_t pid;

    while ((pid = waitpid(-1, &status, WNOHANG)) > 0) {
        if (pid == child)
            result = WIFEXITED(status) ? WEXITSTATUS(status) : EXIT_SIGNAL_BASE + WTERMSIG(status);
    }
    return result;
}

static int relay_until_end(pid_t child, const sigset_t *signals)
{
    int status = -1;

    while (status < 0) {
        siginfo_t info;
        int number = sigwaitinfo(signals, &info);

        if (number == SIGCHLD)
            status = reap(child);
        else if (number > 0 && !came_to_both(&info, child))
            kill(child, number);
        if (is_stop_signal(number))
            stop_by(number);
    }
    return status;
}

int command_supervise(char **words)
{
    const struct sigaction by_default = {.sa_handler = SIG_DFL};
    struct inheritance inheritance;
    pid_t self = getpid();
    sigset_t all;

    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, &inheritance.mask);
    sigaction(SIGCHLD, &by_default, &inheritance.on_child); /* if ignored, no status is kept */

    pid_t child = fork();
    if (child < 0) {
        fail_errno(-errno, "cannot start %s", words[0]);
        return EXIT_OUR_FAILURE;
    }
    if (child == 0)
        _exit(become_command(words, self, &inheritance));
    return relay_until_end(child, &all);
}
