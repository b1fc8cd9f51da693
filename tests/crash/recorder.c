#include "tests/crash/recorder.h"

#include "tests/crash/fault.h"
#include "tests/crash/interpose.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define AT_POSITION ((off_t) - 1)

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static LIST_HEAD(, watch) watches = LIST_HEAD_INITIALIZER(watches);

void watch_start(struct watch *watch, const struct disk *disk)
{
    *watch = (struct watch){.sparse = disk->sparse};
    for (enum volume_file file = 0; file < VOLUME_FILES; file++) {
        if (fstat(disk->fd[file], &watch->files[file]) < 0)
            abort();
    }
    pthread_mutex_lock(&lock);
    LIST_INSERT_HEAD(&watches, watch, link);
    pthread_mutex_unlock(&lock);
}

void watch_take(struct watch *watch, struct trace *trace)
{
    pthread_mutex_lock(&lock);
    trace_move(trace, &watch->trace);
    pthread_mutex_unlock(&lock);
}

void watch_stop(struct watch *watch, struct trace *trace)
{
    pthread_mutex_lock(&lock);
    LIST_REMOVE(watch, link);
    trace_move(trace, &watch->trace);
    pthread_mutex_unlock(&lock);
}

/* ---- A call on a watched file. It holds the lock, and no allocation within it fails. ---- */

struct call {
    struct watch *watch;
    struct event event;
    uint64_t old_size;
    bool fails;
    bool was_entered;
};

static bool find_watch(struct call *call, const struct stat *attr)
{
    LIST_FOREACH (call->watch, &watches, link) {
        for (call->event.file = 0; call->event.file < VOLUME_FILES; call->event.file++) {
            const struct stat *watched = &call->watch->files[call->event.file];

            if (watched->st_dev == attr->st_dev && watched->st_ino == attr->st_ino)
                return true;
        }
    }
    return false;
}

/* Returns false, and begins nothing, if the file is not watched. */
static bool call_begin(struct call *call, int fd, enum event_kind kind)
{
    static const enum fault_site sites[VOLUME_FILES][2] = {{FAULT_LOG_WRITE, FAULT_LOG_FLUSH},
                                                           {FAULT_INDEX_WRITE, FAULT_INDEX_FLUSH}};
    struct stat attr;

    if (fstat(fd, &attr) < 0 || !S_ISREG(attr.st_mode))
        return false;
    *call = (struct call){.event.kind = kind, .old_size = (uint64_t)attr.st_size};
    pthread_mutex_lock(&lock);
    if (!find_watch(call, &attr)) {
        pthread_mutex_unlock(&lock);
        return false;
    }
    call->fails = fault_strikes(sites[call->event.file][kind == EVENT_FLUSH]);
    call->was_entered = fault_leave();
    return true;
}

/* Records the event if it `happened`. Returns `result`, or -1 for a call that must fail. */
static ssize_t call_end(struct call *call, bool happened, ssize_t result)
{
    int error = call->fails ? EIO : errno;

    if (happened)
        trace_add(&call->watch->trace, &call->event);
    if (call->was_entered)
        fault_enter();
    pthread_mutex_unlock(&lock);
    errno = error;
    return call->fails ? -1 : result;
}

static void gather(struct event *event, const struct iovec *parts, int count)
{
    size_t length = 0;

    for (int i = 0; i < count; i++)
        length += parts[i].iov_len;
    /* The descriptor may have O_DIRECT. */
    event->data = must_have(aligned_alloc(DISK_BLOCK, align_up(length + 1, DISK_BLOCK)));
    for (int i = 0; i < count; i++) {
        memcpy(event->data + event->length, parts[i].iov_base, parts[i].iov_len);
        event->length += parts[i].iov_len;
    }
}

/* A write that fails leaves its first half behind. */
static ssize_t record_write(struct call *call, int fd, const struct iovec *parts, int count,
                            off_t offset)
{
    struct event *event = &call->event;

    gather(event, parts, count);
    if (call->fails)
        event->length = align_down(event->length / 2, DISK_BLOCK);
    event->offset = (uint64_t)(offset == AT_POSITION ? lseek(fd, 0, SEEK_CUR) : offset);
    event->synchronous = !call->fails && (fcntl(fd, F_GETFL) & O_DSYNC);
    ssize_t written = offset == AT_POSITION
                          ? REPLACED(write)(fd, event->data, event->length)
                          : REPLACED(pwrite)(fd, event->data, event->length, offset);
    if (written > 0)
        event->length = (uint64_t)written;
    else
        free(event->data);
    return call_end(call, written > 0, written);
}

static int record_flush(struct call *call)
{
    if (call->fails)
        call->event.kind = EVENT_FAILED_FLUSH;
    return (int)call_end(call, true, 0);
}

static int record_resize(struct call *call, int fd, int result)
{
    struct stat attr;

    if (result < 0 || fstat(fd, &attr) < 0)
        return (int)call_end(call, false, -1);
    call->event.offset = (uint64_t)attr.st_size;
    call->event.length = call->old_size - min_u64(call->old_size, call->event.offset);
    return (int)call_end(call, call->event.offset != call->old_size, result);
}

/*
 * ---- The C library's functions. A rig compares its recording with the files, so it notices a
 * change that is made by any other. ----
 */

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */

ssize_t write(int fd, const void *buffer, size_t length)
{
    struct iovec part = {(void *)buffer, length};
    struct call call;

    if (!call_begin(&call, fd, EVENT_WRITE))
        return REPLACED(write)(fd, buffer, length);
    return record_write(&call, fd, &part, 1, AT_POSITION);
}

ssize_t writev(int fd, const struct iovec *parts, int count)
{
    struct call call;

    if (!call_begin(&call, fd, EVENT_WRITE))
        return REPLACED(writev)(fd, parts, count);
    return record_write(&call, fd, parts, count, AT_POSITION);
}

ssize_t pwrite(int fd, const void *buffer, size_t length, off_t offset)
{
    struct iovec part = {(void *)buffer, length};
    struct call call;

    if (!call_begin(&call, fd, EVENT_WRITE))
        return REPLACED(pwrite)(fd, buffer, length, offset);
    return record_write(&call, fd, &part, 1, offset);
}

ssize_t pwritev(int fd, const struct iovec *parts, int count, off_t offset)
{
    struct call call;

    if (!call_begin(&call, fd, EVENT_WRITE))
        return REPLACED(pwritev)(fd, parts, count, offset);
    return record_write(&call, fd, parts, count, offset);
}

int fdatasync(int fd)
{
    struct call call;

    return call_begin(&call, fd, EVENT_FLUSH) ? record_flush(&call) : REPLACED(fdatasync)(fd);
}

int fsync(int fd)
{
    struct call call;

    return call_begin(&call, fd, EVENT_FLUSH) ? record_flush(&call) : REPLACED(fsync)(fd);
}

int ftruncate(int fd, off_t size)
{
    struct call call;

    if (!call_begin(&call, fd, EVENT_RESIZE))
        return REPLACED(ftruncate)(fd, size);
    return record_resize(&call, fd, call.fails ? -1 : REPLACED(ftruncate)(fd, size));
}

int fallocate(int fd, int mode, off_t offset, off_t length)
{
    struct call call;

    if (!call_begin(&call, fd, EVENT_RESIZE))
        return REPLACED(fallocate)(fd, mode, offset, length);
    if (call.watch->sparse && mode == 0 && (uint64_t)(offset + length) > call.old_size)
        return record_resize(&call, fd, REPLACED(ftruncate)(fd, offset + length));
    return record_resize(&call, fd,
                         call.fails ? -1 : REPLACED(fallocate)(fd, mode, offset, length));
}

int posix_fallocate(int fd, off_t offset, off_t length)
{
    return fallocate(fd, 0, offset, length) < 0 ? errno : 0;
}

/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */
