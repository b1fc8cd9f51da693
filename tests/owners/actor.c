/*
 * A process whose every system call a test dictates.
 *
 * Its standard input is a SOCK_SEQPACKET socket. Each message is an order: a verb, numbers, and for
 * some a path. The answer is one number, a negative errno for a failure; SIGBUS is -EFAULT.
 * Descriptors and addresses are the real ones. Bytes are written as a *stamp*, a repeated uint32_t.
 */
#include "client/pagerfs.h"
#include "tests/owners/stamp.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define NUMBERS_MAX 6
#define PAGE 4096

struct order {
    uint64_t n[NUMBERS_MAX];
    const char *path;
    int fd;      /* the first number, as a descriptor */
    void *at;    /* and as an address */
    int carried; /* a descriptor that came with the message, or -1 */
};

static uint32_t buffer[64 * KIB / sizeof(uint32_t)];
static sigjmp_buf after_sigbus;

/* The child of a process with a direct mapping starts a thread. */
const char *__tsan_default_options(void);
const char *__tsan_default_options(void)
{
    return "die_after_fork=0";
}

static int64_t result_of(int64_t returned)
{
    return returned < 0 ? -errno : returned;
}

/* ---- Descriptors ---- */

/* open FLAGS PATH */
static int64_t do_open(const struct order *o)
{
    return result_of(open(o->path, (int)o->n[0], 0644));
}

static int64_t do_close(const struct order *o)
{
    return result_of(close(o->fd));
}

static int64_t do_dup(const struct order *o)
{
    return result_of(dup(o->fd));
}

/* write FD OFFSET LENGTH STAMP */
static int64_t do_write(const struct order *o)
{
    size_t length = min_u64(o->n[2], sizeof(buffer));

    stamp_fill(buffer, length, (uint32_t)o->n[3]);
    return result_of(pwrite(o->fd, buffer, length, (off_t)o->n[1]));
}

/* append FD LENGTH STAMP, for a descriptor with O_APPEND */
static int64_t do_append(const struct order *o)
{
    size_t length = min_u64(o->n[1], sizeof(buffer));

    stamp_fill(buffer, length, (uint32_t)o->n[2]);
    return result_of(write(o->fd, buffer, length));
}

/* read FD OFFSET LENGTH: the stamp, or -ENODATA at the end of the file */
static int64_t do_read(const struct order *o)
{
    ssize_t length = pread(o->fd, buffer, min_u64(o->n[2], sizeof(buffer)), (off_t)o->n[1]);

    if (length < 0)
        return -errno;
    return (uint64_t)length == o->n[2] ? stamp_of(buffer, (size_t)length) : -ENODATA;
}

static int64_t do_size(const struct order *o)
{
    struct stat attr;

    return fstat(o->fd, &attr) < 0 ? -errno : attr.st_size;
}

/* truncate FD SIZE */
static int64_t do_truncate(const struct order *o)
{
    return result_of(ftruncate(o->fd, (off_t)o->n[1]));
}

/* punch FD OFFSET LENGTH */
static int64_t do_punch(const struct order *o)
{
    int mode = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;

    return result_of(fallocate(o->fd, mode, (off_t)o->n[1], (off_t)o->n[2]));
}

/* advise FD OFFSET LENGTH ADVICE */
static int64_t do_advise(const struct order *o)
{
    return -posix_fadvise(o->fd, (off_t)o->n[1], (off_t)o->n[2], (int)o->n[3]);
}

/* writeback FD: what the kernel may do by itself at any time */
static int64_t do_writeback(const struct order *o)
{
    return result_of(sync_file_range(o->fd, 0, 0, SYNC_FILE_RANGE_WRITE));
}

/* flock FD OPERATION */
static int64_t do_flock(const struct order *o)
{
    return result_of(flock(o->fd, (int)o->n[1]));
}

/* lockf FD COMMAND, of the whole file wherever appends have left the offset */
static int64_t do_lockf(const struct order *o)
{
    lseek(o->fd, 0, SEEK_SET);
    return result_of(lockf(o->fd, (int)o->n[1], 0));
}

/* ---- Mappings ---- */

/* register [FLAGS] PATH */
static int64_t do_register(const struct order *o)
{
    return pagerfs_register(o->path, (unsigned)o->n[0]);
}

/* mmap FD LENGTH PROTECTION FLAGS */
static int64_t do_mmap(const struct order *o)
{
    void *address = mmap(NULL, o->n[1], (int)o->n[2], (int)o->n[3], o->fd, 0);

    return address == MAP_FAILED ? -errno : (int64_t)(uintptr_t)address;
}

/* munmap ADDRESS LENGTH */
static int64_t do_munmap(const struct order *o)
{
    return result_of(munmap(o->at, o->n[1]));
}

/* mlock ADDRESS LENGTH */
static int64_t do_mlock(const struct order *o)
{
    return result_of(syscall(SYS_mlock, o->at, o->n[1])); /* the sanitizers ignore mlock() */
}

/* map FD LENGTH FLAGS, by the library */
static int64_t do_map(const struct order *o)
{
    void *address;
    int rc = pagerfs_map(o->fd, 0, o->n[1], (unsigned)o->n[2], &address);

    return rc < 0 ? rc : (int64_t)(uintptr_t)address;
}

/* unmap ADDRESS LENGTH, by the library */
static int64_t do_unmap(const struct order *o)
{
    return pagerfs_unmap(o->at, o->n[1]);
}

/* reserve ADDRESS LENGTH, by the library */
static int64_t do_reserve(const struct order *o)
{
    return pagerfs_reserve(o->at, o->n[1]);
}

/* store ADDRESS LENGTH STAMP */
static int64_t do_store(const struct order *o)
{
    if (sigsetjmp(after_sigbus, false))
        return -EFAULT;
    stamp_fill(o->at, o->n[1], (uint32_t)o->n[2]);
    return 0;
}

/* load ADDRESS LENGTH: the stamp */
static int64_t do_load(const struct order *o)
{
    if (sigsetjmp(after_sigbus, false))
        return -EFAULT;
    return stamp_of(o->at, o->n[1]);
}

static void on_sigbus(int number)
{
    (void)number;
    siglongjmp(after_sigbus, 1);
}

/* ---- A thread that stores while the orders go on ---- */

static struct {
    pthread_t thread;
    volatile uint32_t *words;
    size_t pages;
    atomic_uint_fast32_t rounds;
    atomic_bool must_stop;
} sweeper;

static void *sweep(void *unused)
{
    for (uint32_t round = 1; !sweeper.must_stop; round++) {
        for (size_t page = 0; page < sweeper.pages; page++)
            sweeper.words[page * PAGE / sizeof(uint32_t)] = round;
        sweeper.rounds = round;
    }
    return unused;
}

/* sweep ADDRESS PAGES: puts 1 in the first word of each page, in rising order, then 2, and so on */
static int64_t do_sweep(const struct order *o)
{
    sweeper.words = o->at;
    sweeper.pages = o->n[1];
    sweeper.rounds = 0;
    sweeper.must_stop = false;
    return -pthread_create(&sweeper.thread, NULL, sweep, NULL);
}

static int64_t do_rounds(const struct order *o)
{
    (void)o;
    return (int64_t)sweeper.rounds;
}

static int64_t do_rest(const struct order *o)
{
    (void)o;
    sweeper.must_stop = true;
    return -pthread_join(sweeper.thread, NULL);
}

/* ---- Transactions ---- */

/* begin FD FLAGS */
static int64_t do_begin(const struct order *o)
{
    return pagerfs_begin(o->fd, (unsigned)o->n[1]);
}

/* ioctl FD COMMAND, for those with no argument */
static int64_t do_ioctl(const struct order *o)
{
    return result_of(ioctl(o->fd, o->n[1]));
}

static int64_t do_fsync(const struct order *o)
{
    return result_of(fsync(o->fd));
}

/* msync ADDRESS LENGTH */
static int64_t do_msync(const struct order *o)
{
    return result_of(msync(o->at, o->n[1], MS_SYNC));
}

/* sync ADDRESS LENGTH, by the library */
static int64_t do_sync(const struct order *o)
{
    return pagerfs_sync(o->at, o->n[1]);
}

/* commit FD OFFSET LENGTH */
static int64_t do_commit(const struct order *o)
{
    return pagerfs_commit(&(struct pagerfs_range){o->fd, o->n[1], o->n[2]}, 1);
}

/* discard FD OFFSET LENGTH */
static int64_t do_discard(const struct order *o)
{
    return pagerfs_discard(o->fd, o->n[1], o->n[2]);
}

/* ---- Processes ---- */

/* The order carries the child's socket. Both answer: the parent with the pid, the child with 0. */
static int64_t do_fork(const struct order *o)
{
    pid_t pid = fork();
    int64_t result = result_of(pid);

    if (pid == 0 && dup2(o->carried, STDIN_FILENO) < 0)
        _exit(EXIT_FAILURE);
    close(o->carried);
    return result;
}

/* become USER, and stay as open to inspection as that user's other processes */
static int64_t do_become(const struct order *o)
{
    return setuid((uid_t)o->n[0]) < 0 ? -errno : result_of(prctl(PR_SET_DUMPABLE, 1, 0, 0, 0));
}

/* exit STATUS, with no answer */
static int64_t do_exit(const struct order *o)
{
    _exit((int)o->n[0]);
}

static const struct {
    const char *name;
    int64_t (*run)(const struct order *o);
} verbs[] = {
    {"open", do_open},       {"close", do_close},         {"dup", do_dup},
    {"write", do_write},     {"append", do_append},       {"read", do_read},
    {"size", do_size},       {"truncate", do_truncate},   {"punch", do_punch},
    {"advise", do_advise},   {"writeback", do_writeback}, {"flock", do_flock},
    {"lockf", do_lockf},     {"register", do_register},   {"mmap", do_mmap},
    {"munmap", do_munmap},   {"mlock", do_mlock},         {"map", do_map},
    {"unmap", do_unmap},     {"store", do_store},         {"load", do_load},
    {"sweep", do_sweep},     {"rounds", do_rounds},       {"rest", do_rest},
    {"begin", do_begin},     {"ioctl", do_ioctl},         {"fsync", do_fsync},
    {"msync", do_msync},     {"sync", do_sync},           {"commit", do_commit},
    {"discard", do_discard}, {"fork", do_fork},           {"exit", do_exit},
    {"reserve", do_reserve}, {"become", do_become},
};

static int64_t obey(char *rest, int carried)
{
    struct order order = {.carried = carried};
    const char *verb = strsep(&rest, " ");

    for (size_t i = 0; rest && *rest >= '0' && *rest <= '9' && i < NUMBERS_MAX; i++)
        order.n[i] = strtoull(strsep(&rest, " "), NULL, 10);
    order.path = rest ? rest : "";
    order.fd = (int)order.n[0];
    order.at = (void *)(uintptr_t)order.n[0];
    for (size_t i = 0; i < ARRAY_COUNT(verbs); i++) {
        if (strcmp(verb, verbs[i].name) == 0)
            return verbs[i].run(&order);
    }
    return -ENOSYS;
}

/* False once the test has gone. */
static bool receive(char *text, size_t size, int *carried)
{
    alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
    struct iovec piece = {text, size - 1};
    struct msghdr message = {.msg_iov = &piece,
                             .msg_iovlen = 1,
                             .msg_control = control,
                             .msg_controllen = sizeof(control)};
    ssize_t length = recvmsg(STDIN_FILENO, &message, 0);

    if (length <= 0)
        return false;
    text[length] = '\0';
    *carried = -1;
    if (CMSG_FIRSTHDR(&message))
        memcpy(carried, CMSG_DATA(CMSG_FIRSTHDR(&message)), sizeof(*carried));
    return true;
}

int main(void)
{
    char text[PAGE];
    int carried;

    /* Children are reaped at once, so nobody can ask a zombie how it ended. */
    signal(SIGCHLD, SIG_IGN);
    sigaction(SIGBUS, &(struct sigaction){.sa_handler = on_sigbus, .sa_flags = SA_NODEFER}, NULL);
    while (receive(text, sizeof(text), &carried)) {
        int length = snprintf(text, sizeof(text), "%" PRId64, obey(text, carried));

        if (send(STDIN_FILENO, text, (size_t)length, MSG_NOSIGNAL) < 0)
            break;
    }
    _exit(EXIT_FAILURE);
}
