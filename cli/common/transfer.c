#include "cli/common/transfer.h"

#include "cli/common/admin.h"
#include "cli/common/progress.h"
#include "util/macros.h"

#include <poll.h>
#include <sys/time.h>
#include <unistd.h>

#define TICK_MICROSECONDS 250000

struct carrier {
    int fd;
    const char *action;
    struct error *error;
    uint64_t bytes;
    bool over; /* the daemon gives or takes no more */
    struct pagerfs_ioc_carry piece;
};

static void on_tick(int signal)
{
    (void)signal;
}

/* A pipe may block for hours. A tick ends that wait, so that we and the daemon hear of each other.
 */
static void set_ticks(long microseconds)
{
    sigset_t alarm;

    sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_tick}, NULL);
    sigemptyset(&alarm);
    sigaddset(&alarm, SIGALRM);
    sigprocmask(SIG_UNBLOCK, &alarm, NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, microseconds}, {0, microseconds}}, NULL);
}

static int call(struct carrier *carrier, unsigned long command, void *argument)
{
    int rc = admin_call(carrier->fd, command, argument, carrier->action, carrier->error);

    if (rc == -EMFILE)
        return error_set(carrier->error, rc, "%d sends and receives are under way already",
                         PAGERFS_TRANSFERS_MAX);
    if (rc == -ETIMEDOUT)
        return error_set(carrier->error, rc, "the daemon gave up after %d s without a sign of life",
                         PAGERFS_TRANSFER_SILENCE);
    return rc;
}

static int check_signals(struct carrier *carrier)
{
    return progress_show_bytes(carrier->action, carrier->bytes)
               ? 0
               : error_set(carrier->error, -ECANCELED, "cancelled");
}

static int start_transfer(struct carrier *carrier, unsigned long command,
                          struct pagerfs_ioc_start_transfer *start)
{
    int rc;

    progress_start();
    do
        rc = call(carrier, command, start);
    while (rc == -EAGAIN && (rc = check_signals(carrier)) == 0);
    carrier->piece.id = start->id;
    return rc;
}

/* Moves up to `length` bytes of the piece. With none it only says that we are alive. */
static int carry(struct carrier *carrier, size_t length)
{
    int rc = check_signals(carrier);

    carrier->piece.flags = 0;
    carrier->piece.length = (uint32_t)length;
    if (rc == 0)
        rc = call(carrier, PAGERFS_IOC_CARRY, &carrier->piece);
    if (rc)
        return rc;
    carrier->piece.length = (uint32_t)min_u64(carrier->piece.length, length);
    carrier->bytes += carrier->piece.length;
    carrier->over |= carrier->piece.flags & PAGERFS_CARRY_OVER;
    return 0;
}

/* After a failure here, `rc`, the daemon is told to cancel. */
static int end_transfer(struct carrier *carrier, int rc, struct pagerfs_ioc_end_transfer *end)
{
    struct error ours = *carrier->error;
    int ended;

    do {
        *end = (struct pagerfs_ioc_end_transfer){
            .id = carrier->piece.id,
            .flags = rc || check_signals(carrier) ? PAGERFS_TRANSFER_CANCEL : 0,
        };
        ended = call(carrier, PAGERFS_IOC_END_TRANSFER, end);
    } while (ended == -EAGAIN);
    progress_clear();
    if (rc) {
        *carrier->error = ours;
        return rc;
    }
    if (ended || end->snapshot.status == 0)
        return ended;
    return error_set(carrier->error, end->snapshot.status, "%.*s",
                     (int)sizeof(end->snapshot.message), end->snapshot.message);
}

/* Whether a read or a write may be tried again. Another program may have made the pipe
 * non-blocking. */
static bool may_retry(int fd, short events)
{
    if (errno == EAGAIN)
        poll(&(struct pollfd){fd, events, 0}, 1, TICK_MICROSECONDS / 1000);
    return errno == EAGAIN || errno == EINTR;
}

static int send_piece(struct carrier *carrier)
{
    int rc = carry(carrier, sizeof(carrier->piece.data));
    size_t length = carrier->piece.length;

    for (size_t done = 0; rc == 0 && done < length;) {
        ssize_t written = write(STDOUT_FILENO, carrier->piece.data + done, length - done);

        if (written < 0 && !may_retry(STDOUT_FILENO, POLLOUT))
            return error_errno(carrier->error, -errno, "cannot write the stream");
        done += written > 0 ? (size_t)written : 0;
        if (done < length)
            rc = carry(carrier, 0);
    }
    return rc;
}

/* Sets `at_end` once the input has no more. */
static int receive_piece(struct carrier *carrier, bool *at_end)
{
    uint8_t *data = carrier->piece.data;
    ssize_t got = read(STDIN_FILENO, data, sizeof(carrier->piece.data));
    size_t left = got > 0 ? (size_t)got : 0;

    if (got < 0 && !may_retry(STDIN_FILENO, POLLIN))
        return error_errno(carrier->error, -errno, "cannot read the stream");
    *at_end = got == 0;
    do {
        int rc = carry(carrier, left);

        if (rc)
            return rc;
        left -= carrier->piece.length;
        memmove(data, data + carrier->piece.length, left);
    } while (left && !carrier->over);
    return 0;
}

int transfer_to_stdout(int fd, struct pagerfs_ioc_start_transfer *start, struct error *error)
{
    struct carrier carrier = {.fd = fd, .action = "send", .error = error};
    int rc = start_transfer(&carrier, PAGERFS_IOC_START_SEND, start);

    if (rc)
        return rc;
    set_ticks(TICK_MICROSECONDS);
    while (rc == 0 && !carrier.over)
        rc = send_piece(&carrier);
    set_ticks(0);
    return end_transfer(&carrier, rc, &(struct pagerfs_ioc_end_transfer){});
}

int transfer_from_stdin(int fd, struct pagerfs_ioc_end_transfer *result, struct error *error)
{
    struct carrier carrier = {.fd = fd, .action = "receive", .error = error};
    int rc =
        start_transfer(&carrier, PAGERFS_IOC_START_RECEIVE, &(struct pagerfs_ioc_start_transfer){});

    if (rc)
        return rc;
    set_ticks(TICK_MICROSECONDS);
    for (bool at_end = false; rc == 0 && !at_end && !carrier.over;)
        rc = receive_piece(&carrier, &at_end);
    set_ticks(0);
    return end_transfer(&carrier, rc, result);
}
