#include "tests/owners/cast.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#define LINES_KEPT 2048
#define LINES_SHOWN 120
#define ORDER_MAX 4096

static struct {
    unsigned files;
    char text[120];
} lines[LINES_KEPT];
static uint64_t line_count;
static unsigned concern;
static void (*describer)(unsigned files);

void trace_concern(unsigned files)
{
    concern = files;
}

void trace_at_failure(void (*describe)(unsigned files))
{
    describer = describe;
}

void trace(const char *format, ...)
{
    size_t at = line_count++ % LINES_KEPT;
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(lines[at].text, sizeof(lines[at].text), format, arguments);
    va_end(arguments);
    lines[at].files = concern;
}

void give_up(const char *format, ...)
{
    va_list arguments;

    if (describer)
        describer(concern);

    uint64_t first = line_count;
    for (int shown = 0; shown < LINES_SHOWN && first > 0 && line_count - first < LINES_KEPT;)
        shown += (lines[--first % LINES_KEPT].files & concern) != 0;
    for (; first < line_count; first++) {
        if (lines[first % LINES_KEPT].files & concern)
            fprintf(stderr, "%s\n", lines[first % LINES_KEPT].text);
    }
    fputs("FAILED: ", stderr);
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
    _exit(EXIT_FAILURE);
}

int64_t require(int64_t result, const char *what)
{
    if (result < 0)
        give_up("%s: %s", what, strerror(errno));
    return result;
}

void ask_for(const char *format, ...)
{
    char line[ORDER_MAX];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(line, sizeof(line), format, arguments);
    va_end(arguments);
    trace("asking for: %s", line);
    puts(line);
    fflush(stdout);
    if (!fgets(line, sizeof(line), stdin))
        give_up("the last request got no answer");
}

/* Returns our end, and gives the actor's. */
static int make_channel(int *theirs)
{
    struct timeval patience = {.tv_sec = PATIENCE_SECONDS};
    int ends[2];

    require(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends), "socketpair");
    require(setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)), "timeout");
    *theirs = ends[1];
    return ends[0];
}

static struct actor adopt(pid_t pid, int channel)
{
    return (struct actor){pid, (int)require(syscall(SYS_pidfd_open, pid, 0), "pidfd"), channel};
}

struct actor actor_start(const char *program)
{
    posix_spawn_file_actions_t actions;
    pid_t pid;
    int theirs;
    int ours = make_channel(&theirs);

    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, theirs, STDIN_FILENO);
    posix_spawn_file_actions_adddup2(&actions, STDERR_FILENO, STDOUT_FILENO);
    errno = posix_spawn(&pid, program, &actions, NULL, (char *[]){(char *)program, NULL}, environ);
    require(-errno, program);
    posix_spawn_file_actions_destroy(&actions);
    close(theirs);
    return adopt(pid, ours);
}

struct actor actor_fork(const struct actor *parent)
{
    alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))] = {0};
    char verb[] = "fork";
    struct iovec piece = {verb, strlen(verb)};
    struct msghdr message = {.msg_iov = &piece,
                             .msg_iovlen = 1,
                             .msg_control = control,
                             .msg_controllen = sizeof(control)};
    int theirs;
    int ours = make_channel(&theirs);

    *CMSG_FIRSTHDR(&message) = (struct cmsghdr){
        .cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
    memcpy(CMSG_DATA(CMSG_FIRSTHDR(&message)), &theirs, sizeof(theirs));
    trace("%d: fork", parent->pid);
    require(sendmsg(parent->channel, &message, MSG_NOSIGNAL), "fork");
    close(theirs);

    struct actor child = adopt((pid_t)actor_answer(parent), ours);
    actor_answer(&child);
    return child;
}

static void await_end(const struct actor *actor)
{
    if (poll(&(struct pollfd){actor->pidfd, POLLIN, 0}, 1, PATIENCE_SECONDS * 1000) != 1)
        give_up("%d does not end", actor->pid);
    close(actor->pidfd);
    close(actor->channel);
}

void actor_exit(const struct actor *actor, int status)
{
    actor_order(actor, "exit %d", status);
    await_end(actor);
}

void actor_kill(const struct actor *actor)
{
    trace("%d: is killed", actor->pid);
    require(syscall(SYS_pidfd_send_signal, actor->pidfd, SIGKILL, NULL, 0), "kill");
    await_end(actor);
}

void actor_order(const struct actor *actor, const char *format, ...)
{
    char text[ORDER_MAX];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    trace("%d: %s", actor->pid, text);
    require(send(actor->channel, text, strlen(text), MSG_NOSIGNAL), "an order");
}

bool actor_has_answered(const struct actor *actor)
{
    return poll(&(struct pollfd){actor->channel, POLLIN, 0}, 1, 0) == 1;
}

int64_t actor_answer(const struct actor *actor)
{
    char text[32] = "";

    if (recv(actor->channel, text, sizeof(text) - 1, 0) <= 0)
        give_up("%d hangs, or has ended", actor->pid);

    int64_t answer = strtoll(text, NULL, 10);
    if (answer != 0)
        trace("%d:     = %s", actor->pid, answer < 0 ? strerrorname_np((int)-answer) : text);
    return answer;
}
