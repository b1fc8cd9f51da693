#include "pager/core/memfd.h"

#include "pager/base/arena.h"
#include "pager/core/page.h"
#include "pager/core/stores.h"
#include "pager/mapping.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

/* ---- Bytes ---- */

/* To the user pager, ENOSPC would mean that its own store is full. */
static int last_error(void)
{
    return errno == ENOSPC ? -ENOMEM : -errno;
}

int memfd_read(struct object *object, void *to, uint64_t offset, size_t length)
{
    /* The kernel refuses a read that would end past the largest offset. */
    size_t readable = min_u64(length, INT64_MAX - offset);
    size_t done = 0;
    while (done < readable) {
        ssize_t got =
            pread(object->shared.memfd, (char *)to + done, readable - done, (off_t)(offset + done));
        if (got == 0)
            break;
        if (got < 0 && errno != EINTR)
            return last_error();
        done += got > 0 ? (size_t)got : 0;
    }
    memset((char *)to + done, 0, length - done);
    return 0;
}

int memfd_write(struct object *object, const void *from, uint64_t offset, size_t length)
{
    static const char zeros[PAGER_PAGE_SIZE];
    for (size_t done = 0; done < length;) {
        ssize_t put = pwrite(object->shared.memfd, from ? (const char *)from + done : zeros,
                             from ? length - done : min_u64(length - done, sizeof(zeros)),
                             (off_t)(offset + done));
        if (put < 0 && errno != EINTR)
            return last_error();
        done += put > 0 ? (size_t)put : 0;
    }
    return 0;
}

int memfd_write_buffers(struct object *object, struct page **pages, uint64_t first, uint64_t end)
{
    struct iovec parts[PAGER_BATCH_PAGES];
    size_t total = 0;
    for (size_t i = 0; i < end - first; i++) {
        size_t length = min_u64(PAGER_PAGE_SIZE, object->stream_size - to_bytes(first + i));
        parts[i] = (struct iovec){arena_buffer(&object->pager->arena, pages[i]), length};
        total += length;
    }
    if (pwritev(object->shared.memfd, parts, (int)(end - first), (off_t)to_bytes(first)) ==
        (ssize_t)total)
        return 0;
    if (!object->untrapped.count)
        memfd_punch(object, to_bytes(first), to_bytes(end - first)); /* I7 */
    return -ENOMEM;
}

static int change_space(struct object *object, int mode, uint64_t offset, uint64_t length)
{
    length = min_u64(length, INT64_MAX - offset);
    while (
        fallocate(object->shared.memfd, mode | FALLOC_FL_KEEP_SIZE, (off_t)offset, (off_t)length)) {
        if (errno != EINTR)
            return last_error();
    }
    return 0;
}

void memfd_punch(struct object *object, uint64_t offset, uint64_t length)
{
    object->shared.drops++;
    /* Only a seal could refuse it, and this memfd takes none. */
    (void)change_space(object, FALLOC_FL_PUNCH_HOLE, offset, length);
}

int memfd_allocate(struct object *object, uint64_t first, uint64_t end)
{
    return change_space(object, 0, to_bytes(first), to_bytes(end - first));
}

uint64_t memfd_next_data(struct object *object, uint64_t index)
{
    off_t found = lseek(object->shared.memfd, (off_t)to_bytes(index), SEEK_DATA);
    if (found < 0)
        return errno == ENXIO ? NO_END : index;
    return pages_down((uint64_t)found);
}

int memfd_resize(struct object *object, uint64_t size)
{
    if (size > INT64_MAX)
        return -EFBIG;
    return ftruncate(object->shared.memfd, (off_t)size) ? last_error() : 0;
}

void memfd_close(struct object *object)
{
    if (!is_shared(object))
        return;
    (void)memfd_resize(object, 0);
    close(object->shared.memfd);
    object->shared.memfd = -1;
    object->shared.residue = false;
}

/* ---- Moving pages in and out ---- */

static int move_in(struct page *page)
{
    struct pager *pager = page->object->pager;
    int error = memfd_write_buffers(page->object, &page, page->index, page->index + 1);
    if (error)
        return error;
    pager_lock(pager);
    arena_drop_buffer(&pager->arena, page);
    pager_unlock(pager);
    page->in_memfd = true;
    return 0;
}

/* Each batch is punched once it is out, so that the pages are never all in memory twice. */
static void move_all_out(struct object *object)
{
    struct pager *pager = object->pager;
    size_t moved = 0;
    FOR_PAGES (page, object, 0, NO_END) {
        if (!page->in_memfd)
            continue;
        pager_lock(pager);
        arena_claim_buffer(&pager->arena, page);
        pager_unlock(pager);
        int error = memfd_read(object, arena_buffer(&pager->arena, page), to_bytes(page->index),
                               PAGER_PAGE_SIZE);
        if (error)
            object->shared.error = error;
        page->in_memfd = page->unallocated = false;
        if (++moved % PAGER_BATCH_PAGES == 0)
            memfd_punch(object, 0, to_bytes(page->index + 1));
    }
    memfd_close(object);
}

int memfd_share(struct object *object)
{
    if (object->detached)
        return -EBADFD;
    if (is_shared(object))
        return 0;
    if (pages_pinned(object, stream_end(object), NO_END))
        return -EBADFD;
    pages_drop(object, stream_end(object), NO_END);
    object->shared.memfd = memfd_create("pagerfs", MFD_CLOEXEC);
    if (object->shared.memfd < 0)
        return -errno;
    int error =
        fchmod(object->shared.memfd, S_IRUSR) ? -errno : memfd_resize(object, object->stream_size);
    for (struct page *page = page_from(object, 0); page && !error; page = page_after(page))
        error = move_in(page);
    if (error)
        move_all_out(object);
    return error;
}

int vmo_share(struct vmo *vmo)
{
    object_lock(vmo->object);
    int error = vmo->whole ? memfd_share(vmo->object) : -EINVAL;
    object_unlock(vmo->object);
    return error;
}

int vmo_unshare(struct vmo *vmo)
{
    struct object *object = vmo->object;
    if (!vmo->whole)
        return -EINVAL;
    object_lock(object);
    int error =
        object->untrapped.count || object->writers || !LIST_EMPTY(&object->mappings) ? -EBUSY : 0;
    if (!error && is_shared(object))
        error = stores_settle(object);
    if (!error && is_shared(object))
        move_all_out(object);
    object_unlock(object);
    return error;
}

/* ---- Descriptors ---- */

/* A description of its own, so that the holder can change nothing about ours. */
static int reopen(struct object *object, bool writable)
{
    if (!is_shared(object))
        return -EBADFD;
    char path[32];
    (void)snprintf(path, sizeof(path), "/proc/self/fd/%d", object->shared.memfd);
    /* O_NONBLOCK: a holder's lease must not make us wait. */
    int flags = (writable ? O_RDWR : O_RDONLY) | O_CLOEXEC | O_NONBLOCK;
    int fd = open(path, flags);
    if (fd < 0 && errno == EACCES && fchmod(object->shared.memfd, S_IRUSR | S_IWUSR) == 0) {
        fd = open(path, flags);
        int saved = errno;
        (void)fchmod(object->shared.memfd, S_IRUSR);
        errno = saved;
    }
    return fd < 0 ? -errno : fd;
}

int vmo_open_memfd(struct vmo *vmo, bool writable)
{
    object_lock(vmo->object);
    int fd = vmo->whole ? reopen(vmo->object, writable) : -EINVAL;
    object_unlock(vmo->object);
    return fd;
}

/* A write lease is refused while the file is open elsewhere. Our own descriptor does not count. */
static int probe_lease(struct object *object)
{
    int fd = reopen(object, false);
    if (fd < 0)
        return fd == -EWOULDBLOCK ? 1 : fd;
    /* If the lease were broken in the moment that we hold it, SIGIO would kill the process. */
    int result = fcntl(fd, F_SETSIG, SIGURG) || fcntl(fd, F_SETLEASE, F_WRLCK) ? -errno : 0;
    if (result == 0)
        (void)fcntl(fd, F_SETLEASE, F_UNLCK);
    close(fd);
    return result == -EAGAIN ? 1 : result;
}

int vmo_memfd_in_use(struct vmo *vmo)
{
    object_lock(vmo->object);
    int result = is_shared(vmo->object) ? probe_lease(vmo->object) : 0;
    object_unlock(vmo->object);
    return result;
}
