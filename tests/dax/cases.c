#include "tests/dax/cases.h"

#include <fcntl.h>
#include <limits.h>
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

void check_failed(const char *file, int line, const char *condition)
{
    fprintf(stderr, "%s:%d: failed: %s (errno: %s)\n", file, line, condition, strerror(errno));
    _exit(1);
}

static bool is_named(const char *name, char **names)
{
    while (*names && strcmp(*names, name) != 0)
        names++;
    return *names != NULL;
}

int run_cases(const struct test_case *cases, size_t count, char **argv)
{
    char path[PATH_MAX];
    size_t ran = 0;

    CHECK(argv[1] != NULL);
    for (size_t i = 0; i < count; i++) {
        if (argv[2] && !is_named(cases[i].name, argv + 2))
            continue;
        snprintf(path, sizeof(path), "%s/%s", argv[1], cases[i].name);
        cases[i].run(path);
        dprintf(STDOUT_FILENO, "%s\n", cases[i].name);
        ran++;
    }
    CHECK(!argv[2] || !argv[2 + ran]); /* every name was a case's */
    return 0;
}

int make_file(const char *path, size_t pages)
{
    char page[PAGE];
    int fd = open(path, O_RDWR | O_CREAT | O_TRUNC, 0666);

    CHECK(fd >= 0);
    for (size_t i = 0; i < pages; i++) {
        memset(page, (char)(i + 1), PAGE);
        CHECK(write(fd, page, PAGE) == PAGE);
    }
    CHECK(fsync(fd) == 0);
    return fd;
}

char byte_in_file(int fd, size_t offset)
{
    char byte;

    CHECK(pread(fd, &byte, 1, (off_t)offset) == 1);
    return byte;
}

static sigjmp_buf escape;

static void leave_access(int number)
{
    siglongjmp(escape, number);
}

static int signal_from(const volatile char *load, volatile char *store, char value)
{
    struct sigaction action = {.sa_handler = leave_access};
    struct sigaction old_bus;
    struct sigaction old_segv;
    int number = 0;

    sigaction(SIGBUS, &action, &old_bus);
    sigaction(SIGSEGV, &action, &old_segv);
    switch (sigsetjmp(escape, 1)) {
    case 0:
        if (load)
            (void)*load;
        if (store)
            *store = value;
        break;
    case SIGBUS:
        number = SIGBUS;
        break;
    default:
        number = SIGSEGV;
    }
    sigaction(SIGBUS, &old_bus, NULL);
    sigaction(SIGSEGV, &old_segv, NULL);
    return number;
}

int signal_from_load(const char *address)
{
    return signal_from(address, NULL, 0);
}

int signal_from_store(char *address, char value)
{
    return signal_from(NULL, address, value);
}

void check_child(pid_t child)
{
    int status;

    CHECK(child > 0 && waitpid(child, &status, 0) == child);
    CHECK(status == 0);
}
