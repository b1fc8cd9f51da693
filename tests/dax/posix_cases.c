/*
 * What Linux promises of shared mappings. It knows nothing of pagerfs, and passes on any
 * filesystem. Stores follow a sync wherever they can, so that one that is not trapped is lost.
 */
#include "tests/dax/cases.h"
#include "util/macros.h"

#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <unistd.h>

#define BOTH (PROT_READ | PROT_WRITE)
#define THREADS 4

static char *map_at(void *address, size_t pages, int protection, int flags, int fd, size_t first)
{
    char *map = mmap(address, pages * PAGE, protection, flags, fd, (off_t)(first * PAGE));

    CHECK(map != MAP_FAILED);
    return map;
}

static char *map_file(int fd, size_t pages)
{
    return map_at(NULL, pages, BOTH, MAP_SHARED, fd, 0);
}

static char *empty_space(size_t pages)
{
    return map_at(NULL, pages, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

static void finish(char *map, size_t pages, int fd)
{
    CHECK(munmap(map, pages * PAGE) == 0 && close(fd) == 0);
}

static void stores_and_writes(const char *path)
{
    int fd = make_file(path, 4);
    char *map = map_file(fd, 4);

    for (char round = 'a'; round != 'd'; round++) {
        map[PAGE + round] = round;
        CHECK(byte_in_file(fd, PAGE + round) == round);
        CHECK(pwrite(fd, &round, 1, 2 * PAGE) == 1 && map[2 * PAGE] == round);
        CHECK(msync(map + PAGE, PAGE, MS_SYNC) == 0);
    }
    map[PAGE] = 'z';
    finish(map, 4, fd);
}

static void system_calls(const char *path)
{
    int fd = make_file(path, 8);
    char *map = map_file(fd, 8);
    int ends[2];

    CHECK(pipe(ends) == 0 && write(ends[1], "piped", 5) == 5);
    CHECK(read(ends[0], map + PAGE - 2, 5) == 5 && byte_in_file(fd, PAGE + 2) == 'd');
    CHECK(pwrite(fd, map + 3 * PAGE, PAGE, 4 * PAGE) == PAGE && map[4 * PAGE] == 4);
    CHECK(pread(fd, map + 6 * PAGE, PAGE, 2 * PAGE) == PAGE && byte_in_file(fd, 6 * PAGE) == 3);
    CHECK(close(ends[0]) == 0 && close(ends[1]) == 0);
    finish(map, 8, fd);
}

static void partial_unmap(const char *path)
{
    int fd = make_file(path, 8);
    char *map = map_file(fd, 8);

    map[3 * PAGE] = 'a';
    CHECK(munmap(map + 3 * PAGE, PAGE + 1) == 0 && munmap(map, PAGE) == 0);
    CHECK(signal_from_load(map + 4 * PAGE) == SIGSEGV);
    CHECK_FAILS(msync(map + PAGE, 7 * PAGE, MS_SYNC), -1, ENOMEM);
    CHECK(map[2 * PAGE] == 3 && map[5 * PAGE] == 6 && byte_in_file(fd, 3 * PAGE) == 'a');
    map[2 * PAGE] = 'b';
    CHECK(munmap(map + PAGE, 2 * PAGE) == 0);
    map[7 * PAGE] = 'c';
    CHECK(byte_in_file(fd, 7 * PAGE) == 'c');
    finish(map + 5 * PAGE, 3, fd);
}

static void remap_in_place(const char *path)
{
    int fd = make_file(path, 8);
    char *map = map_at(empty_space(8), 2, BOTH, MAP_SHARED | MAP_FIXED, fd, 1);

    CHECK_FAILS(mremap(map, 2 * PAGE, 4 * PAGE, 0), MAP_FAILED, ENOMEM);
    CHECK(munmap(map + 2 * PAGE, 6 * PAGE) == 0);
    CHECK(mremap(map, 2 * PAGE, 6 * PAGE, 0) == map && map[5 * PAGE] == 7);
    map[5 * PAGE] = 'a';
    CHECK(mremap(map, 6 * PAGE, 3 * PAGE, 0) == map && signal_from_load(map + 3 * PAGE) == SIGSEGV);
    map[2 * PAGE] = 'b';
    CHECK(byte_in_file(fd, 6 * PAGE) == 'a' && byte_in_file(fd, 3 * PAGE) == 'b');
    finish(map, 3, fd);
}

static void remap_elsewhere(const char *path)
{
    int fd = make_file(path, 8);
    char *space = empty_space(16);
    char *map = map_at(space, 2, BOTH, MAP_SHARED | MAP_FIXED, fd, 0);

    map[0] = 'a';
    CHECK(msync(map, PAGE, MS_SYNC) == 0 && close(fd) == 0);
    map = mremap(map, 2 * PAGE, 8 * PAGE, MREMAP_MAYMOVE);
    CHECK(map != MAP_FAILED && map != space && map[0] == 'a' && map[7 * PAGE] == 8);
    map[1] = 'b';
    map = mremap(map, 8 * PAGE, 8 * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, space + 4 * PAGE);
    CHECK(map == space + 4 * PAGE && map[1] == 'b');

    char *twin = mremap(map + 2 * PAGE, 0, PAGE, MREMAP_MAYMOVE);
    CHECK(twin != MAP_FAILED && twin[0] == 3);
    twin[0] = 'c';
    CHECK(map[2 * PAGE] == 'c' && munmap(twin, PAGE) == 0);
    CHECK(munmap(space + 2 * PAGE, 14 * PAGE) == 0);
}

static void protection(const char *path)
{
    int fd = make_file(path, 4);
    char *map = map_at(NULL, 4, PROT_READ, MAP_SHARED, fd, 0);

    CHECK(map[PAGE] == 2 && signal_from_store(map + PAGE, 'x') == SIGSEGV);
    CHECK(mprotect(map + PAGE, 2 * PAGE, BOTH) == 0);
    map[PAGE] = map[2 * PAGE] = 'a';
    CHECK(signal_from_store(map + 3 * PAGE, 'x') == SIGSEGV && msync(map, 4 * PAGE, MS_SYNC) == 0);
    CHECK(mprotect(map, 4 * PAGE, PROT_NONE) == 0 && signal_from_load(map + PAGE) == SIGSEGV);
    CHECK(mprotect(map, 4 * PAGE, BOTH) == 0);
    map[2 * PAGE] = map[3 * PAGE] = 'b';
    CHECK(byte_in_file(fd, PAGE) == 'a' && byte_in_file(fd, 2 * PAGE) == 'b');
    finish(map, 4, fd);
}

static void read_only(const char *path)
{
    int writer = make_file(path, 2);
    int reader = open(path, O_RDONLY);
    int write_only = open(path, O_WRONLY);

    CHECK_FAILS(mmap(NULL, PAGE, BOTH, MAP_SHARED, reader, 0), MAP_FAILED, EACCES);
    CHECK_FAILS(mmap(NULL, PAGE, PROT_READ, MAP_SHARED, write_only, 0), MAP_FAILED, EACCES);
    char *map = map_at(NULL, 2, PROT_READ, MAP_SHARED, reader, 0);
    CHECK_FAILS(mprotect(map, PAGE, BOTH), -1, EACCES);
    CHECK(map[0] == 1 && pwrite(writer, "a", 1, 0) == 1 && map[0] == 'a');
    CHECK(msync(map, PAGE, MS_SYNC) == 0 && close(writer) == 0 && close(write_only) == 0);
    finish(map, 2, reader);
}

static void fixed(const char *path)
{
    int fd = make_file(path, 8);
    char *map = map_file(fd, 6);

    map[PAGE] = 'a';
    map_at(map + PAGE, 1, BOTH, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
    map_at(map + 3 * PAGE, 1, BOTH, MAP_SHARED | MAP_FIXED, fd, 7);
    CHECK_FAILS(mmap(map, PAGE, BOTH, MAP_SHARED | MAP_FIXED_NOREPLACE, fd, 0), MAP_FAILED, EEXIST);
    CHECK(map[PAGE] == 0 && map[3 * PAGE] == 8 && map[4 * PAGE] == 5);
    map[PAGE] = map[3 * PAGE] = 'b';
    CHECK(msync(map, 6 * PAGE, MS_SYNC) == 0);
    map[4 * PAGE] = 'c';
    CHECK(byte_in_file(fd, PAGE) == 'a' && byte_in_file(fd, 7 * PAGE) == 'b');
    CHECK(byte_in_file(fd, 3 * PAGE) == 4);
    finish(map, 6, fd);
}

static void private_copy(const char *path)
{
    int fd = make_file(path, 2);
    char *shared = map_file(fd, 2);

    for (char round = 'a'; round != 'c'; round++) {
        shared[0] = round;
        char *copy = map_at(NULL, 2, BOTH, MAP_PRIVATE, fd, 0);
        CHECK(copy[0] == round && copy[PAGE] == 2);
        copy[PAGE] = 'x';
        CHECK(shared[PAGE] == 2 && munmap(copy, 2 * PAGE) == 0);
    }
    shared[0] = 'z';
    finish(shared, 2, fd);
}

static void past_the_end(const char *path)
{
    int fd = make_file(path, 1);
    char *map = map_file(fd, 8);

    CHECK(signal_from_load(map + PAGE) == SIGBUS && signal_from_store(map + 5 * PAGE, 1) == SIGBUS);
    CHECK(ftruncate(fd, 6 * PAGE) == 0 && map[PAGE] == 0);
    map[5 * PAGE] = map[2 * PAGE + 100] = 'a';
    CHECK(pwrite(fd, "b", 1, 6 * PAGE) == 1 && map[6 * PAGE] == 'b' && map[6 * PAGE + 1] == 0);
    CHECK(ftruncate(fd, 2 * PAGE + 50) == 0 && signal_from_load(map + 5 * PAGE) == SIGBUS);
    CHECK(map[2 * PAGE + 100] == 0 && ftruncate(fd, 8 * PAGE) == 0 && map[5 * PAGE] == 0);
    map[7 * PAGE] = 'c';
    CHECK(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, PAGE) == 0 && map[0] == 0);
    map[1] = 'd';
    finish(map, 8, fd);
}

/* Anything that allocates may take a hole, as a sanitizer does for a thread that starts. */
static void check_not_inherited(char *page, char parents_byte)
{
    unsigned char resident;

    if (mincore(page, PAGE, &resident) == 0)
        CHECK(signal_from_load(page) == SIGSEGV || *page != parents_byte);
    else
        CHECK_FAILS(msync(page, PAGE, MS_SYNC), -1, ENOMEM);
}

static void forked_child(const char *path)
{
    int fd = make_file(path, 4);
    char *map = map_file(fd, 4);

    map[0] = 'a';
    map[3 * PAGE] = 'z';
    CHECK(msync(map, PAGE, MS_SYNC) == 0 && close(fd) == 0);
    CHECK(mprotect(map + 2 * PAGE, PAGE, PROT_READ) == 0);
    CHECK(madvise(map + 3 * PAGE, PAGE, MADV_DONTFORK) == 0);
    pid_t child = fork();
    if (child == 0) {
        CHECK(map[0] == 'a' && signal_from_store(map + 2 * PAGE, 'x') == SIGSEGV);
        check_not_inherited(map + 3 * PAGE, 'z');
        map[PAGE] = 'b';
        CHECK(msync(map, 2 * PAGE, MS_SYNC) == 0);
        map[1] = 'c';
        _exit(0);
    }
    check_child(child);
    CHECK(map[1] == 'c' && map[PAGE] == 'b' && munmap(map, 4 * PAGE) == 0);
}

static void exec_keeps_stores(const char *path)
{
    int fd = make_file(path, 2);
    pid_t child = fork();

    if (child == 0) {
        map_file(fd, 2)[PAGE] = 'a';
        CHECK(execlp("true", "true", NULL) == 0);
    }
    check_child(child);
    CHECK(byte_in_file(fd, PAGE) == 'a' && close(fd) == 0);
}

/* Daemons do this, and then reuse the numbers. */
static void all_descriptors_closed(const char *path)
{
    char *map = map_file(make_file(path, 4), 4);

    map[0] = 'a';
    CHECK(msync(map, PAGE, MS_SYNC) == 0);
    closefrom(3);
    for (int fd = 700; fd < 710; fd++)
        CHECK(dup2(STDERR_FILENO, fd) == fd);
    map[1] = 'b';
    CHECK(map[3 * PAGE] == 4 && msync(map, PAGE, MS_SYNC) == 0);
    map[2] = 'c';
    CHECK(munmap(map, 4 * PAGE) == 0);
    for (int fd = 700; fd < 710; fd++)
        CHECK(close(fd) == 0);
}

static void locks_are_kept(const char *path)
{
    struct flock lock = {.l_type = F_WRLCK};
    int fd = make_file(path, 1);
    int other = open(path, O_RDWR);

    CHECK(fcntl(fd, F_SETLK, &lock) == 0 && munmap(map_file(fd, 1), PAGE) == 0);
    CHECK(fcntl(other, F_OFD_GETLK, &lock) == 0 && lock.l_type == F_WRLCK);
    CHECK(close(fd) == 0 && close(other) == 0);
}

static void advice_loses_nothing(const char *path)
{
    static const int advice[] = {MADV_DONTNEED, MADV_WILLNEED,   MADV_COLD,   MADV_PAGEOUT,
                                 MADV_RANDOM,   MADV_SEQUENTIAL, MADV_NORMAL, MADV_POPULATE_WRITE};
    int fd = make_file(path, 8);
    char *map = map_at(NULL, 8, BOTH, MAP_SHARED | MAP_POPULATE, fd, 0);

    for (size_t i = 0; i < ARRAY_COUNT(advice); i++) {
        map[i * PAGE] = 'a';
        CHECK(madvise(map, 8 * PAGE, advice[i]) == 0 && map[i * PAGE] == 'a');
    }
    CHECK(posix_madvise(map, PAGE, POSIX_MADV_DONTNEED) == 0 && map[0] == 'a');
    CHECK(posix_madvise(map, PAGE, 12345) == EINVAL);
    finish(map, 8, fd);
}

static void errors(const char *path)
{
    int fd = make_file(path, 2);
    char *map = map_file(fd, 2);

    /* NOLINTNEXTLINE(clang-analyzer-unix.StdCLibraryFunctions): it must be refused */
    CHECK_FAILS(mmap(NULL, 0, BOTH, MAP_SHARED, fd, 0), MAP_FAILED, EINVAL);
    CHECK_FAILS(mmap(NULL, PAGE, BOTH, MAP_SHARED, fd, 1), MAP_FAILED, EINVAL);
    CHECK_FAILS(mmap(NULL, PAGE, BOTH, MAP_SHARED, -1, 0), MAP_FAILED, EBADF);
    CHECK_FAILS(mmap(NULL, SIZE_MAX, BOTH, MAP_SHARED, fd, 0), MAP_FAILED, ENOMEM);
    CHECK_FAILS(munmap(map + 1, PAGE), -1, EINVAL);
    CHECK_FAILS(msync(map, PAGE, MS_SYNC | MS_ASYNC), -1, EINVAL);
    CHECK_FAILS(mremap(map, PAGE, 0, 0), MAP_FAILED, EINVAL);
    CHECK_FAILS(open("/proc/self/missing", O_RDONLY), -1, ENOENT);
    finish(map, 2, fd);
}

static void errno_is_kept(const char *path)
{
    int files[] = {make_file(path, 2), memfd_create("other", 0)};

    for (size_t i = 0; i < ARRAY_COUNT(files); i++) {
        errno = EXDEV;
        char *map = map_file(files[i], 2);
        CHECK(msync(map, PAGE, MS_SYNC) == 0 && mprotect(map, PAGE, PROT_READ) == 0);
        CHECK(madvise(map, PAGE, MADV_WILLNEED) == 0 && close(open("/dev/null", O_RDONLY)) == 0);
        finish(map, 2, files[i]);
        CHECK(errno == EXDEV); /* NOLINT(clang-analyzer-unix.Errno): the shim must leave it */
    }
}

struct worker {
    pthread_t thread;
    int fd;
    size_t page;
};

static void *store_and_sync(void *argument)
{
    const struct worker *worker = argument;
    char *map = map_at(NULL, 1, BOTH, MAP_SHARED, worker->fd, worker->page);

    for (size_t i = 0; i < 10; i++) {
        CHECK(msync(map, PAGE, MS_SYNC) == 0);
        map[i] = 'a';
        CHECK(munmap(map_file(worker->fd, THREADS), THREADS * PAGE) == 0);
    }
    CHECK(munmap(map, PAGE) == 0);
    return NULL;
}

static void threads(const char *path)
{
    struct worker workers[THREADS];
    int fd = make_file(path, THREADS);

    for (size_t i = 0; i < THREADS; i++) {
        workers[i] = (struct worker){.fd = fd, .page = i};
        CHECK(pthread_create(&workers[i].thread, NULL, store_and_sync, &workers[i]) == 0);
    }
    for (size_t i = 0; i < THREADS; i++)
        CHECK(pthread_join(workers[i].thread, NULL) == 0 && byte_in_file(fd, i * PAGE + 9) == 'a');
    CHECK(close(fd) == 0);
}

static void *store_late(void *stream)
{
    char *map = map_file(fileno(stream), 1);

    map[0] = 'a';
    CHECK(fputs("flushed at exit", stream) >= 0);
    return NULL;
}

/* The process must end with its last thread, and flush its streams as it does. */
static void first_thread_leaves(const char *path)
{
    int fd = make_file(path, 1);
    pid_t child = fork();

    if (child == 0) {
        pthread_t thread;
        CHECK(pthread_create(&thread, NULL, store_late, fdopen(fd, "a")) == 0);
#ifdef __SANITIZE_THREAD__ /* its thread would keep the process alive on any filesystem */
        CHECK(pthread_join(thread, NULL) == 0 && fflush(NULL) == 0);
        _exit(0);
#endif
        CHECK(pthread_detach(thread) == 0);
        pthread_exit(NULL);
    }
    check_child(child);
    CHECK(byte_in_file(fd, 0) == 'a' && byte_in_file(fd, PAGE) == 'f' && close(fd) == 0);
}

static void through_stdio(const char *path)
{
    FILE *stream = fopen(path, "w+");

    CHECK(stream && fputs("text", stream) >= 0 && fflush(stream) == 0);
    char *map = map_file(fileno(stream), 1);
    CHECK(fclose(stream) == 0 && strcmp(map, "text") == 0);
    map[0] = 'n';
    CHECK(munmap(map, PAGE) == 0);
}

int main(int argc, char **argv)
{
    static const struct test_case cases[] = {
        CASE(through_stdio),
        CASE(stores_and_writes),
        CASE(system_calls),
        CASE(partial_unmap),
        CASE(remap_in_place),
        CASE(remap_elsewhere),
        CASE(protection),
        CASE(read_only),
        CASE(fixed),
        CASE(private_copy),
        CASE(past_the_end),
        CASE(forked_child),
        CASE(exec_keeps_stores),
        CASE(all_descriptors_closed),
        CASE(locks_are_kept),
        CASE(advice_loses_nothing),
        CASE(errors),
        CASE(errno_is_kept),
        CASE(threads),
        CASE(first_thread_leaves),
    };

    (void)argc;
    return run_cases(cases, ARRAY_COUNT(cases), argv);
}
