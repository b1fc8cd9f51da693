#include "tests/pager/view.h"

#include "util/host_page.h"

#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>

#ifndef UFFD_FEATURE_POISON
#define UFFD_FEATURE_POISON (1 << 14)
#endif

struct backing_file *file;
struct address_space *space;
static int uffd;
struct view views[4];
size_t view_count;

void open_file(uint64_t cache_pages, uint64_t pages)
{
    backing_open(cache_pages, true);
    file = backing_add(pages * PAGE, 2 * pages + CACHE);
    assert_ok(vmo_share(file->vmo));
}

void open_space(uint64_t cache_pages, uint64_t pages)
{
    open_file(cache_pages, pages);
    struct uffdio_api api = {
        .api = UFFD_API,
        .features = UFFD_FEATURE_MISSING_SHMEM | UFFD_FEATURE_MINOR_SHMEM |
                    UFFD_FEATURE_WP_HUGETLBFS_SHMEM | UFFD_FEATURE_POISON,
    };
    uffd = (int)syscall(SYS_userfaultfd, O_CLOEXEC);
    if (uffd < 0 || ioctl(uffd, UFFDIO_API, &api) || host_page_size() != PAGE) {
        (void)dprintf(
            9, "SKIP: trapped mappings need Linux 6.6, a full userfaultfd and 4 KiB pages\n");
        assert_null(getenv("CI"));
        skip();
    }
    assert_ok(address_space_create(uffd, &space));
}

volatile char *map_memfd(uint64_t pages, bool writable, int flags)
{
    int fd = vmo_open_memfd(file->vmo, writable);
    void *bytes =
        mmap(NULL, pages * PAGE, PROT_READ | (writable || flags == MAP_PRIVATE ? PROT_WRITE : 0),
             flags, fd, 0);
    assert_true(bytes != MAP_FAILED);
    close(fd);
    views[view_count++] = (struct view){bytes, pages};
    return bytes;
}

volatile char *map(uint64_t pages, bool writable)
{
    volatile char *bytes = map_memfd(pages, writable, writable ? MAP_SHARED : MAP_PRIVATE);
    struct uffdio_register call = {
        .range = {(uintptr_t)bytes, pages * PAGE},
        .mode = UFFDIO_REGISTER_MODE_MISSING | UFFDIO_REGISTER_MODE_MINOR |
                (writable ? UFFDIO_REGISTER_MODE_WP : 0),
    };
    assert_ok(ioctl(uffd, UFFDIO_REGISTER, &call));
    assert_ok(address_space_map(space, (uintptr_t)bytes, pages * PAGE, file->vmo, 0, writable));
    return bytes;
}

void unmap_all(void)
{
    for (; view_count; view_count--)
        munmap((void *)views[view_count - 1].bytes, views[view_count - 1].pages * PAGE);
}

int teardown(void **state)
{
    (void)state;
    unmap_all();
    address_space_destroy(space);
    space = NULL;
    backing_close();
    return 0;
}

static sigjmp_buf escape;

static void on_sigbus(int number)
{
    siglongjmp(escape, number);
}

bool gets_sigbus(volatile char *byte, bool store)
{
    struct sigaction old;
    volatile bool signalled = true;
    sigaction(SIGBUS, &(struct sigaction){.sa_handler = on_sigbus}, &old);
    if (sigsetjmp(escape, 1) == 0) {
        if (store)
            *byte = 'S';
        else
            (void)*byte;
        signalled = false;
    }
    sigaction(SIGBUS, &old, NULL);
    return signalled;
}

struct pager_stats cache_stats(void)
{
    struct pager_stats result;
    pager_get_stats(backing.pager, &result);
    return result;
}

struct address_space_stats faults(void)
{
    struct address_space_stats result;
    address_space_get_stats(space, &result);
    return result;
}

enum vmo_slot_state state_of(uint64_t page)
{
    return vmo_slot_state(file->vmo, page * PAGE, NULL);
}

bool was_modified(void)
{
    struct vmo_stats result;
    assert_ok(vmo_query_stats(file->vmo, true, &result));
    return result.modified;
}

char stored(uint64_t offset)
{
    pthread_mutex_lock(&file->lock);
    char byte = file->bytes[offset];
    pthread_mutex_unlock(&file->lock);
    return byte;
}

void store(uint64_t offset, char byte)
{
    pthread_mutex_lock(&file->lock);
    file->bytes[offset] = byte;
    pthread_mutex_unlock(&file->lock);
}

struct stat memfd_status(void)
{
    struct stat status;
    int fd = vmo_open_memfd(file->vmo, false);
    assert_ok(fstat(fd, &status));
    close(fd);
    return status;
}
