/* The mapping calls of libpagerfs. The Python test chooses the mount that each case needs. */
#include "client/pagerfs.h"
#include "tests/dax/cases.h"
#include "util/macros.h"

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

const char *__tsan_default_options(void);

/* A forked child starts a thread to guard its mappings. */
const char *__tsan_default_options(void)
{
    return "die_after_fork=0";
}

static char *map_as(int fd, size_t pages, unsigned flags, int way)
{
    void *map;

    CHECK(pagerfs_map(fd, 0, pages * PAGE, flags, &map) == 0);
    CHECK(pagerfs_mapping_way(map) == way);
    return map;
}

/* Leaves "synced" in the first page. The test kills the daemon and looks for it. */
static void use_every_call(const char *path, int way)
{
    int fd = make_file(path, 4);
    char *map = map_as(fd, 8, PAGERFS_MAP_WRITE, way);

    CHECK(close(fd) == 0 && map[3 * PAGE] == 4);
    CHECK(pagerfs_reserve(map + 10, 3 * PAGE) == 0 && pagerfs_reserve(map, 5 * PAGE) == -EFAULT);
    memcpy(map + 10, "synced", sizeof("synced"));
    CHECK(pagerfs_sync(map + 10, 6) == 0);
    CHECK(pagerfs_unmap(map + PAGE, PAGE) == 0 && pagerfs_sync(map, 3 * PAGE) == -ENOMEM);
    CHECK(pagerfs_mapping_way(map + PAGE) == -ENOMEM && map[2 * PAGE] == 3);
    CHECK(pagerfs_unmap(map, PAGE) == 0 && pagerfs_unmap(map + 2 * PAGE, 6 * PAGE) == 0);
}

static void direct(const char *path)
{
    CHECK(pagerfs_register(path, 0) == 0);
    use_every_call(path, PAGERFS_WAY_DIRECT);
}

static void page_cache(const char *path)
{
    void *map;
    int fd = make_file(path, 1);

    CHECK(pagerfs_map(fd, 0, PAGE, PAGERFS_MAP_DIRECT, &map) == -ENODEV && close(fd) == 0);
    use_every_call(path, PAGERFS_WAY_PAGE_CACHE);
}

static void other_filesystem(const char *path)
{
    CHECK(pagerfs_register(path, 0) == -ENOTTY);
    page_cache(path);
}

static void passthrough(const char *path)
{
    CHECK(pagerfs_register(path, 0) == -EPERM);
    use_every_call(path, PAGERFS_WAY_PASSTHROUGH);
}

static void user_mode(const char *path)
{
    int ends[2];

    CHECK(pagerfs_register(path, 0) == -EPERM);
    CHECK(pagerfs_register(path, PAGERFS_REGISTER_USER_MODE) == 0);
    int fd = make_file(path, 4);
    char *map = map_as(fd, 4, PAGERFS_MAP_WRITE, PAGERFS_WAY_DIRECT_USER_MODE);

    CHECK(pipe(ends) == 0 && write(ends[1], "ab", 2) == 2);
    CHECK_FAILS(read(ends[0], map + PAGE, 1), -1, EFAULT);
    CHECK(pagerfs_reserve(map + PAGE, PAGE) == 0 && read(ends[0], map + PAGE, 1) == 1);
    CHECK(pagerfs_sync(map, 4 * PAGE) == 0 && read(ends[0], map + PAGE + 1, 1) == 1);
    CHECK(byte_in_file(fd, PAGE + 1) == 'b' && pagerfs_unmap(map, 4 * PAGE) == 0 && close(fd) == 0);
    use_every_call(path, PAGERFS_WAY_DIRECT_USER_MODE);
}

static void bad_arguments(const char *path)
{
    void *map;
    char local;

    CHECK(pagerfs_api_version() == PAGERFS_API_VERSION);
    CHECK(pagerfs_register(path, 0x80) == -EINVAL && pagerfs_register(NULL, 0) == -EINVAL);
    CHECK(pagerfs_register("/missing/file", 0) == -ENOENT && pagerfs_register(path, 0) == 0);
    CHECK(close(make_file(path, 1)) == 0);
    int fd = open(path, O_RDONLY);
    CHECK(pagerfs_map(fd, 0, PAGE, PAGERFS_MAP_WRITE, &map) == -EACCES && map == NULL);
    CHECK(pagerfs_map(fd, 0, 0, 0, &map) == -EINVAL && pagerfs_map(fd, 1, 1, 0, &map) == -EINVAL);
    CHECK(pagerfs_map(fd, 0, 1, 0x80, &map) == -EINVAL && pagerfs_map(-1, 0, 1, 0, &map) == -EBADF);
    CHECK(pagerfs_sync(&local, 1) == -ENOMEM && pagerfs_unmap(&local, 1) == -ENOMEM);
    map = map_as(fd, 1, 0, PAGERFS_WAY_DIRECT);
    CHECK(pagerfs_sync(map, SIZE_MAX) == -ENOMEM && pagerfs_sync(map, 0) == 0);
    CHECK(pagerfs_unmap(map, PAGE) == 0 && close(fd) == 0);
}

static void child_stays_registered(const char *path)
{
    CHECK(pagerfs_register(path, 0) == 0);
    pid_t child = fork();
    if (child == 0) {
        use_every_call(path, PAGERFS_WAY_DIRECT);
        _exit(0);
    }
    check_child(child);
}

/* The volume is smaller than the file. Reserved pages take stores, and stores again, when full. */
static void reserve_on_full_volume(const char *path)
{
    const size_t pages = GIB / PAGE;
    const size_t reserved = 256;

    CHECK(pagerfs_register(path, 0) == 0);
    int fd = make_file(path, 0);
    CHECK(ftruncate(fd, (off_t)(pages * PAGE)) == 0);
    char *map = map_as(fd, pages, PAGERFS_MAP_WRITE, PAGERFS_WAY_DIRECT);
    CHECK(pagerfs_reserve(map, pages * PAGE) == -ENOSPC &&
          pagerfs_reserve(map, reserved * PAGE) == 0);

    size_t refused = 2 * reserved;
    while (refused < pages && signal_from_store(map + refused * PAGE, 1) == 0)
        refused++;
    CHECK(refused < pages && pagerfs_reserve(map + refused * PAGE, 64 * MIB) == -ENOSPC);
    for (int round = 1; round <= 2; round++) {
        memset(map, round, reserved * PAGE);
        CHECK(pagerfs_sync(map, reserved * PAGE) == 0);
    }

    /* With room made, the refused page can be reserved and stored to. */
    CHECK(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 8 * MIB) == 0);
    CHECK(pagerfs_reserve(map + refused * PAGE, PAGE) == 0);
    CHECK(signal_from_store(map + refused * PAGE, 1) == 0);
    CHECK(pagerfs_unmap(map, pages * PAGE) == 0 && close(fd) == 0);
}

/* It stops itself once the file is mapped, and the test kills the daemon meanwhile. */
static void daemon_dies(const char *path)
{
    CHECK(pagerfs_register(path, 0) == 0);
    int fd = make_file(path, 4);
    char *map = map_as(fd, 4, PAGERFS_MAP_WRITE, PAGERFS_WAY_DIRECT);

    CHECK(raise(SIGSTOP) == 0 && signal_from_load(map + 3 * PAGE) == SIGBUS);
    CHECK(pagerfs_sync(map, PAGE) == -EIO && pagerfs_reserve(map, PAGE) == -EIO);
    CHECK(pagerfs_mapping_way(map) == -EIO && signal_from_store(map, 1) == SIGBUS);
    CHECK(pagerfs_unmap(map, 4 * PAGE) == 0);
}

int main(int argc, char **argv)
{
    static const struct test_case cases[] = {
        CASE(direct),
        CASE(page_cache),
        CASE(other_filesystem),
        CASE(passthrough),
        CASE(user_mode),
        CASE(bad_arguments),
        CASE(child_stays_registered),
        CASE(reserve_on_full_volume),
        CASE(daemon_dies),
    };

    (void)argc;
    return run_cases(cases, ARRAY_COUNT(cases), argv);
}
