#include "cli/common/daemon.h"

#include "cli/common/outcome.h"
#include "cli/common/progress.h"
#include "cli/common/verb.h"
#include "fs/fuse/server.h"
#include "journal/inspect.h"
#include "util/log.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

struct daemon {
    const struct daemon_plan *plan;
    int ready_fd; /* the parent waits for a byte here; -1 in the foreground, and once it is sent */
    sigset_t stop_signals;
    struct fs *fs;
    struct server *server;
    int listener; /* cli/common/outcome.h; or negative */
    struct unmounter *unmounter;
};

/* Until the mount is usable, whoever asked for it sees the messages. */
static atomic_bool detached;

static void write_log(int priority, const char *line)
{
    if (detached)
        syslog(priority, "%s", line);
    else if (priority < LOG_INFO)
        fprintf(stderr, "pagerfs: %s\n", line);
}

static void detach(struct daemon *daemon)
{
    int null = open("/dev/null", O_RDWR | O_CLOEXEC);

    detached = true;
    for (int fd = 0; null >= 0 && fd <= STDERR_FILENO; fd++)
        dup2(null, fd);
    if (null >= 0)
        close(null);
    if (write(daemon->ready_fd, "", 1) != 1)
        log_line(LOG_NOTICE, "nobody waited for the mount on %s", daemon->plan->directory);
    close(daemon->ready_fd);
    daemon->ready_fd = -1;
}

static void warn_of_format_1(const struct daemon_plan *plan, struct fs *fs)
{
    struct journal_info info;

    journal_get_info(fs_journal(fs), &info);
    if (info.version == 1)
        log_line(LOG_NOTICE,
                 "%s has format 1, whose index is not verified while it is mounted; pagerfs "
                 "upgrade ends that",
                 plan->volume);
}

static void on_ready(void *context)
{
    struct daemon *daemon = context;

    if (daemon->ready_fd >= 0)
        detach(daemon);
    log_line(LOG_INFO, "mounted %s on %s", daemon->plan->volume, daemon->plan->directory);
    warn_of_format_1(daemon->plan, daemon->fs);
}

static void *await_stop_signal(void *context)
{
    struct daemon *daemon = context;
    int number;

    sigwait(&daemon->stop_signals, &number);
    server_stop(daemon->server);
    return NULL;
}

static int serve(struct daemon *daemon, struct error *error)
{
    const struct daemon_plan *plan = daemon->plan;
    struct mount_entry mount;
    pthread_t waiter;
    int rc = server_mount(daemon->fs, plan->volume, plan->directory, &plan->options,
                          &daemon->server, error);

    if (rc)
        return rc;
    if (mounts_find(plan->directory, &mount, NULL) == 0)
        daemon->listener = outcome_listen(&mount);
    rc = -pthread_create(&waiter, NULL, await_stop_signal, daemon);
    if (rc) {
        error_errno(error, rc, "cannot start a thread");
    } else {
        rc = server_serve(daemon->server, on_ready, daemon, error);
        pthread_kill(waiter, SIGHUP);
        pthread_join(waiter, NULL);
    }
    daemon->unmounter = server_destroy(daemon->server);
    return rc;
}

/* Every thread inherits the mask, so a stop signal waits for the one thread that asks for it. */
static void prepare_process(struct daemon *daemon)
{
    sigemptyset(&daemon->stop_signals);
    sigaddset(&daemon->stop_signals, SIGTERM);
    sigaddset(&daemon->stop_signals, SIGINT);
    sigaddset(&daemon->stop_signals, SIGHUP);
    pthread_sigmask(SIG_BLOCK, &daemon->stop_signals, NULL);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    server_prepare_process();
}

static int run_here(struct daemon *daemon)
{
    const struct daemon_plan *plan = daemon->plan;
    struct fs_options options = plan->options.fs;
    struct error error;
    int opened, served, closed;

    prepare_process(daemon);
    options.journal.progress = progress_of_rebuild;
    opened = fs_open(plan->volume, &options, &daemon->fs, &error);
    if (opened) {
        log_line(LOG_ERR, "%s: %s%s", plan->volume, error.text,
                 opened == -EROFS || opened == -ENOSPC ? "; -o ro mounts it without writing" : "");
        return plan->failure_status;
    }
    daemon->listener = -1;
    served = serve(daemon, &error);
    if (served)
        log_line(LOG_ERR, "%s", error.text);
    closed = fs_close(daemon->fs);
    if (closed)
        log_line(LOG_ERR, "the last flush of %s failed, so recent changes may be lost: %s",
                 plan->volume, strerror(-closed));
    else if (!served)
        log_line(LOG_INFO, "unmounted %s", plan->volume);
    outcome_announce(daemon->listener, closed);
    unmounter_release(daemon->unmounter);
    return served || closed ? plan->failure_status : EXIT_SUCCESS;
}

/* Lets go of what the caller had open: a pipe that stayed open here would never end for it. */
static int run_as_child(const struct daemon_plan *plan, int ready_fd)
{
    struct daemon daemon = {.plan = plan, .ready_fd = STDERR_FILENO + 1};

    if (ready_fd != daemon.ready_fd)
        dup3(ready_fd, daemon.ready_fd, O_CLOEXEC);
    closefrom(daemon.ready_fd + 1);
    setsid();
    if (chdir("/") != 0) {
        fail_errno(-errno, "/");
        return plan->failure_status;
    }
    openlog("pagerfs", LOG_PID, LOG_DAEMON);
    log_set_sink(write_log);
    return run_here(&daemon);
}

static int await_child(const struct daemon_plan *plan, pid_t child, int ready_fd)
{
    int status = 0;
    char byte;

    if (TEMP_FAILURE_RETRY(read(ready_fd, &byte, 1)) == 1)
        return EXIT_SUCCESS;
    TEMP_FAILURE_RETRY(waitpid(child, &status, 0));
    if (WIFSIGNALED(status))
        fail("the daemon was ended by signal %d before %s was mounted", WTERMSIG(status),
             plan->volume);
    return plan->failure_status;
}

int daemon_run(const struct daemon_plan *plan)
{
    int ready[2];
    pid_t child;
    int status;

    if (plan->foreground)
        return run_here(&(struct daemon){.plan = plan, .ready_fd = -1});

    if (getpid() == 1) {
        fail("the daemon would end with this process, the first of its pid namespace; "
             "use --foreground");
        return plan->failure_status;
    }

    /* Neither threads nor an LMDB environment survive a fork, so it comes first. */
    fflush(NULL);
    child = pipe2(ready, O_CLOEXEC) == 0 ? fork() : -1;
    if (child < 0) {
        fail_errno(-errno, "cannot start the daemon");
        return plan->failure_status;
    }
    if (child == 0)
        return run_as_child(plan, ready[1]);
    close(ready[1]);
    status = await_child(plan, child, ready[0]);
    close(ready[0]);
    return status;
}
