/*
 * bank cache|direct own|shared FILE RECEIPTS
 *
 * Four tellers move money between the accounts of one mapped file, and an auditor reads committed
 * views of it. The tellers each open the file, or share one open through fork. For each line of
 * input one of them is killed and replaced; the answer is the number of audits so far, and of the
 * commits that failed.
 *
 * Transfer N follows from N alone, so the auditor knows every balance. Once it is committed, N is
 * appended to RECEIPTS. The file starts as zeros, and so the total is always 0.
 */
#include "client/pagerfs.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define PAGE 4096
#define ACCOUNTS 15
#define TELLERS 4

/* Each number has a page to itself. */
struct books {
    struct {
        alignas(PAGE) int64_t value;
    } transfers, accounts[ACCOUNTS];
};

struct desk {
    int fd;
    struct books *books;
};

/* Anonymous memory that all the processes share. */
static struct {
    _Atomic pid_t last_owner;
    _Atomic int64_t acknowledged;
    _Atomic int64_t audits;
    _Atomic int64_t failed_commits;
} *board;

static const char *path;
static bool is_direct;
static bool is_shared;
static int receipts;
static struct desk shared_desk;

const char *__tsan_default_options(void);

/* A forked child starts a thread to guard its mappings. */
const char *__tsan_default_options(void)
{
    return "die_after_fork=0";
}

static int require(int rc, const char *what)
{
    if (rc < 0)
        errx(EXIT_FAILURE, "%s: %s", what, strerror(-rc));
    return rc;
}

static int result_of(int returned)
{
    return returned < 0 ? -errno : returned;
}

static int64_t *account(struct books *books, int64_t transfer, unsigned shift)
{
    return &books->accounts[(((uint64_t)transfer * 0x9e3779b97f4a7c15) >> shift) % ACCOUNTS].value;
}

static void withdraw(struct books *books, int64_t transfer)
{
    *account(books, transfer, 20) -= transfer;
}

static void deposit(struct books *books, int64_t transfer)
{
    *account(books, transfer, 40) += transfer;
    books->transfers.value = transfer;
}

static struct desk open_desk(void)
{
    struct desk desk = {.fd = require(result_of(open(path, O_RDWR)), path)};
    unsigned flags = PAGERFS_MAP_WRITE | (is_direct ? PAGERFS_MAP_DIRECT : 0);

    require(pagerfs_map(desk.fd, 0, sizeof(struct books), flags, (void **)&desk.books), "map");
    return desk;
}

static int commit(const struct desk *desk)
{
    struct pagerfs_range whole = {desk->fd, 0, PAGERFS_TO_END};

    switch (random() % 3) {
    case 0:
        return result_of(fsync(desk->fd));
    case 1:
        return pagerfs_commit(&whole, 1);
    default:
        return pagerfs_sync(desk->books, PAGE); /* the commit must reach past this range */
    }
}

/* Sometimes the first half reaches the daemon, and sometimes it stays in the kernel. */
static void dawdle(const struct desk *desk)
{
    if (random() % 2)
        sync_file_range(desk->fd, 0, 0, SYNC_FILE_RANGE_WRITE);
    usleep(random() % 500);
}

/* Returns whether it was committed. */
static bool finish_transfer(const struct desk *desk, int64_t transfer)
{
    deposit(desk->books, transfer);
    int rc = commit(desk);

    /* A killed teller who shared this open might have stored through the page cache. */
    if (rc == -EIO && is_shared && !is_direct) {
        board->failed_commits++;
        return false;
    }
    return require(rc, "commit") == 0;
}

static void serve_customer(const struct desk *desk)
{
    require(pagerfs_begin(desk->fd, 0), "begin");
    board->last_owner = getpid();
    int64_t transfer = desk->books->transfers.value + 1;
    withdraw(desk->books, transfer);
    dawdle(desk);
    if (random() % 8 == 0 || !finish_transfer(desk, transfer)) {
        require(pagerfs_discard(desk->fd, 0, PAGERFS_TO_END), "discard");
        return;
    }
    if (write(receipts, &transfer, sizeof(transfer)) != sizeof(transfer))
        err(EXIT_FAILURE, "receipts");
    board->acknowledged = transfer;
}

static void be_teller(void)
{
    struct desk desk = is_shared ? shared_desk : open_desk();

    for (;;)
        serve_customer(&desk);
}

/* Brings `expected` up to the transfer that the view has reached, and compares them. */
static void audit(const struct books *view, struct books *expected, int64_t acknowledged)
{
    int64_t reached = view->transfers.value;
    int64_t total = 0;

    for (size_t i = 0; i < ACCOUNTS; i++)
        total += view->accounts[i].value;
    if (total != 0)
        errx(EXIT_FAILURE, "at transfer %" PRId64 " the total is %" PRId64, reached, total);
    if (reached < acknowledged || reached < expected->transfers.value)
        errx(EXIT_FAILURE, "a view went back to transfer %" PRId64, reached);
    for (int64_t transfer = expected->transfers.value + 1; transfer <= reached; transfer++) {
        withdraw(expected, transfer);
        deposit(expected, transfer);
    }
    if (memcmp((const char *)view, (const char *)expected, sizeof(*view)) != 0)
        errx(EXIT_FAILURE, "at transfer %" PRId64 " a balance is wrong", reached);
}

static void be_auditor(void)
{
    static struct books expected;
    int fd = require(result_of(open(path, O_RDONLY)), path);

    for (;;) {
        int64_t acknowledged = board->acknowledged;
        int view = require(pagerfs_open_committed(fd), "open_committed");
        struct books *books = mmap(NULL, sizeof(*books), PROT_READ, MAP_SHARED, view, 0);

        if (books == MAP_FAILED)
            err(EXIT_FAILURE, "mmap of a view");
        close(view);
        usleep(random() % 3000); /* the tellers go on meanwhile */
        audit(books, &expected, acknowledged);
        munmap(books, sizeof(*books));
        board->audits++;
    }
}

static pid_t hire(void (*job)(void))
{
    pid_t parent = getpid();
    unsigned seed = (unsigned)random();
    pid_t pid = require(result_of(fork()), "fork");

    if (pid > 0)
        return pid;
    srandom(seed);
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 && getppid() == parent)
        job();
    _exit(EXIT_FAILURE);
}

/* More often than not, the victim is the teller who is at work. */
static void replace_one(pid_t tellers[TELLERS])
{
    size_t victim = (size_t)random() % TELLERS;
    int status;

    usleep(random() % 2000);
    for (size_t i = 0; i < TELLERS; i++) {
        if (tellers[i] == board->last_owner && random() % 2)
            victim = i;
    }
    kill(tellers[victim], SIGKILL);
    pid_t ended = wait(&status);
    if (ended != tellers[victim] || !WIFSIGNALED(status) || WTERMSIG(status) != SIGKILL)
        errx(EXIT_FAILURE, "process %d ended by itself, with status %#x", ended, status);
    tellers[victim] = hire(be_teller);
}

int main(int argc, char **argv)
{
    pid_t tellers[TELLERS];

    if (argc != 5)
        errx(EXIT_FAILURE, "usage: bank cache|direct own|shared FILE RECEIPTS");
    is_direct = strcmp(argv[1], "direct") == 0;
    is_shared = strcmp(argv[2], "shared") == 0;
    path = argv[3];
    receipts = require(result_of(open(argv[4], O_WRONLY | O_APPEND)), argv[4]);
    srandom((unsigned)lseek(receipts, 0, SEEK_END));
    board = mmap(NULL, sizeof(*board), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (board == MAP_FAILED)
        err(EXIT_FAILURE, "mmap");
    if (is_direct)
        require(pagerfs_register(path, 0), "register");

    hire(be_auditor);
    if (is_shared)
        shared_desk = open_desk();
    for (size_t i = 0; i < TELLERS; i++)
        tellers[i] = hire(be_teller);
    while (getchar() == '\n') {
        replace_one(tellers);
        dprintf(STDOUT_FILENO, "%" PRId64 " %" PRId64 "\n", (int64_t)board->audits,
                (int64_t)board->failed_commits);
    }
    return EXIT_SUCCESS;
}
