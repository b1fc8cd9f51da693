#include "tests/owners/moves.h"

#include "client/pagerfs.h"
#include "client/protocol.h"
#include "tests/owners/ends.h"
#include "tests/owners/observer.h"
#include "tests/owners/results.h"
#include "tests/owners/rules.h"
#include "tests/owners/waiter.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <unistd.h>

#define READ_AHEAD_BYTES (4 << 20)

/* ---- New opens, handles and processes ---- */

bool move_fork(struct process *parent, const struct actor *ancestor)
{
    struct process *child = NULL;

    FOR_EACH_IN (process, world.processes)
        child = process->is_alive ? child : process;
    if (!child)
        return false;
    trace_concern(parent ? files_of(parent) : 0);
    child->actor = actor_fork(parent ? &parent->actor : ancestor);
    child->is_alive = true;
    if (!parent)
        return true;
    child->ancestors = parent->ancestors | bit_of_process(parent);
    memcpy(child->handles, parent->handles, sizeof(child->handles));
    FOR_EACH_IN (handle, child->handles)
        handle->process = child;
    FOR_EACH_IN (handle, child->handles) {
        if (handle->open && handle->open->file->locking_open == handle->open)
            after_lock_change(handle->open->file);
        if (handle->open && handle->fd < 0 && needs_descriptor(handle))
            move_unmap(handle);
    }
    return true;
}

static struct handle *free_handle(struct process *process)
{
    FOR_EACH_IN (handle, process->handles) {
        if (!handle->open)
            return handle;
    }
    return NULL;
}

/* The process has a free handle. */
static struct handle *new_open(struct process *process, struct file *file, int flags)
{
    struct handle *handle = free_handle(process);
    struct open *open = world.opens;

    while (open->file)
        open++;
    *open = (struct open){file, flags, process, .opener_pid = process->actor.pid};
    *handle = (struct handle){.process = process, .open = open};
    concern(handle);
    return handle;
}

struct handle *move_open(struct process *process, struct file *file, int flags)
{
    bool truncates = flags & O_TRUNC;

    if (!free_handle(process) || (truncates && (file->now.size == 0 || !may_shrink(file))))
        return NULL;

    struct handle *handle = new_open(process, file, flags);
    unsigned allowed = truncates ? expect_change(handle) : GIVES_OK;
    if (truncates && file->transaction.phase == UNOWNED)
        allowed |= GIVES_EBUSY; /* a new open has made none of the stores */
    handle->fd = (int)CALL(handle, "open %d %s", flags, file->name);
    if (expect(handle->fd, allowed) != GIVES_OK) {
        *handle->open = (struct open){0};
        *handle = (struct handle){0};
        return NULL;
    }
    if (truncates)
        after_truncate(handle, 0);
    return handle;
}

bool move_dup(struct handle *handle)
{
    struct handle *copy = free_handle(handle->process);

    if (!copy || handle->fd < 0)
        return false;
    concern(handle);
    *copy = (struct handle){.process = handle->process, .open = handle->open};
    copy->fd = (int)succeed(CALL(handle, "dup %d", handle->fd));
    return true;
}

bool move_map(struct handle *handle, enum mapping mapping)
{
    const struct open *open = handle->open;
    bool is_dax = open->file->is_dax;
    bool is_writable = mapping == SHARED || mapping == DIRECT;

    if (handle->fd < 0 || handle->mapping != UNMAPPED || !can_read(open) ||
        (is_writable && !can_write(open)) ||
        (mapping != READ_ONLY && is_dax != (mapping == DIRECT)))
        return false;
    concern(handle);
    if (is_dax)
        ORDER(handle, "map %d %u %u", handle->fd, MAP_SIZE,
              PAGERFS_MAP_DIRECT | (is_writable ? PAGERFS_MAP_WRITE : 0));
    else
        ORDER(handle, "mmap %d %u %d %d", handle->fd, MAP_SIZE,
              mapping == READ_ONLY ? PROT_READ : PROT_READ | PROT_WRITE,
              mapping == PRIVATE ? MAP_PRIVATE : MAP_SHARED);
    handle->address = (uint64_t)succeed(actor_answer(&handle->process->actor));
    handle->mapping = mapping;
    handle->refused = 0;
    return true;
}

/* ---- Locks. Each is exclusive, and of the whole file. ---- */

bool move_lock(struct handle *handle, enum lock kind)
{
    if (handle->fd < 0 || !can_write(handle->open) || handle->open->file->lock != UNLOCKED)
        return false;

    struct file *file = concern(handle);
    observer_settle(file);
    if (kind == BY_FLOCK)
        succeed(CALL(handle, "flock %d %d", handle->fd, LOCK_EX));
    else
        succeed(CALL(handle, "lockf %d %d", handle->fd, F_LOCK));
    file->lock = kind;
    file->locking_process = handle->process;
    file->locking_open = kind == BY_FLOCK ? handle->open : NULL;
    after_lock_change(file);
    return true;
}

bool move_unlock(struct handle *handle)
{
    struct file *file = handle->open->file;
    bool has_lockf = file->lock == BY_LOCKF && file->locking_process == handle->process;

    if (handle->fd < 0 || (file->locking_open != handle->open && !has_lockf))
        return false;
    concern(handle);
    succeed(CALL(handle, "%s %d %d", has_lockf ? "lockf" : "flock", handle->fd,
                 has_lockf ? F_ULOCK : LOCK_UN));
    drop_lock(file);
    return true;
}

/* ---- Changes ---- */

static bool may_change(const struct handle *handle)
{
    return handle->fd >= 0 && can_write(handle->open) && !may_admit_waiter(handle);
}

static void order_write(const struct handle *handle, struct span span, uint32_t stamp)
{
    if (handle->open->flags & O_APPEND)
        ORDER(handle, "append %d %u %u", handle->fd, span.count * CELL, stamp);
    else
        ORDER(handle, "write %d %u %u %u", handle->fd, span.first * CELL, span.count * CELL, stamp);
}

bool move_write(struct handle *handle, struct span span)
{
    const struct file *file = handle->open->file;

    if (handle->open->flags & O_APPEND)
        span.first = file->now.size;
    if (!may_change(handle) || span.first + span.count > CELLS_MAX)
        return false;

    /* As on any filesystem, a write that fails may still reach a dirty page of an ordinary file. */
    unsigned allowed = expect_change(handle);
    if (allowed != GIVES_OK && file->transaction.phase == IDLE &&
        (file->unsynced_stores & pages_of(span)))
        return false;

    uint32_t stamp = next_stamp(concern(handle));
    order_write(handle, span, stamp);

    int64_t written = actor_answer(&handle->process->actor);
    if (expect(written, allowed) != GIVES_OK) {
        after_refused_write(handle, span);
        return true;
    }
    require_equal(written, span.count * CELL);
    after_write(handle, span, stamp);
    return true;
}

static void order_store(const struct handle *handle, struct span span, uint32_t stamp)
{
    ORDER(handle, "store %" PRIu64 " %u %u (at %u)", handle->address + span.first * CELL,
          span.count * CELL, stamp, span.first * CELL);
}

static bool store_directly(struct handle *handle, struct span span)
{
    const struct file *file = handle->open->file;
    unsigned allowed = expect_change(handle);
    unsigned end = span.first + span.count;

    /* Only a trapped store waits for an abort. These may have leave already, or meet the old end.
     */
    if (handle->open->doubt.causes || file->has_regrown)
        observer_settle(concern(handle));
    if (allowed == GIVES_EBUSY && !anyone_waits() && end <= file->committed.size) {
        uint32_t stamp = next_stamp(concern(handle));

        stamp &= file->is_flagged ? ~0U : ~STAMP_IN_TRANSACTION;
        order_store(handle, span, stamp);
        start_waiting(handle, span, stamp);
        return true;
    }
    if ((allowed & GIVES_EBUSY) || may_admit_waiter(handle))
        return false;

    uint32_t stamp = next_stamp(concern(handle));
    order_store(handle, span, stamp);

    int64_t result = actor_answer(&handle->process->actor);
    if (expect(result == -EFAULT ? -EIO : result, allowed) == GIVES_OK)
        after_direct_store(handle, span, stamp);
    else
        handle->refused |= pages_of(span);
    return true;
}

bool move_store(struct handle *handle, struct span span)
{
    if (handle->mapping == UNMAPPED || handle->mapping == READ_ONLY ||
        span.first + span.count > handle->open->file->now.size)
        return false;
    if (handle->mapping == DIRECT)
        return !(handle->refused & pages_of(span)) && store_directly(handle, span);
    if (is_cut_off(handle))
        return false; /* the store may be kept, or dropped at any later time */

    /* Nothing can make such a store wait for an abort that the daemon has yet to hear of. */
    struct file *file = concern(handle);
    observer_settle(file);

    uint32_t stamp = next_stamp(file);
    order_store(handle, span, stamp);
    succeed(actor_answer(&handle->process->actor));
    if (handle->mapping == SHARED)
        after_cached_store(handle, span, stamp);
    return true;
}

bool move_punch(struct handle *handle, struct span span)
{
    if (!may_change(handle) || span.first + span.count > handle->open->file->now.size)
        return false;
    concern(handle);

    unsigned allowed = expect_change(handle);
    if (expect(CALL(handle, "punch %d %u %u", handle->fd, span.first * CELL, span.count * CELL),
               allowed) == GIVES_OK)
        after_write(handle, span, 0);
    return true;
}

bool move_truncate(struct handle *handle, unsigned size)
{
    if (!may_change(handle) || !may_shrink(handle->open->file))
        return false;

    const struct file *file = concern(handle);
    unsigned allowed = expect_change(handle);
    bool is_change = size != file->now.size;
    int64_t result = CALL(handle, "truncate %d %u", handle->fd, size * CELL);

    if (expect(result, is_change ? allowed : GIVES_OK | (allowed & GIVES_EIO)) == GIVES_OK &&
        is_change)
        after_truncate(handle, size);
    return true;
}

/* All its orders are sent before any answer is read, so that nothing comes between them. */
void move_overtake(struct handle *handle, int flags, struct span span)
{
    struct process *process = handle->process;
    struct file *file = concern(handle);
    int fd = handle->fd; /* the lowest that is free, so the next open gets it too */

    succeed(CALL(handle, "truncate %d %d", fd, READ_AHEAD_BYTES));
    after_close(handle);
    handle = new_open(process, file, flags);
    handle->fd = fd;
    if (flags & O_APPEND)
        span.first = file->now.size;

    uint32_t stamp = next_stamp(file);
    ORDER(handle, "advise %d 0 0 %d", fd, POSIX_FADV_WILLNEED);
    ORDER(handle, "close %d", fd);
    ORDER(handle, "open %d %s", flags, file->name);
    order_write(handle, span, stamp);
    succeed(actor_answer(&process->actor));
    succeed(actor_answer(&process->actor));
    require_equal(actor_answer(&process->actor), fd);
    require_equal(actor_answer(&process->actor), span.count * CELL);
    after_write(handle, span, stamp);
    move_commit(handle, COMMIT_FSYNC);
}

/* ---- Reading ---- */

/* The bytes of a refused write may show, until the transaction that they spoiled has ended. */
static const struct image *image_to_read(const struct handle *handle, unsigned cell)
{
    struct file *file = handle->open->file;

    if (!can_read(handle->open) || cell >= file->now.size || file->transaction.is_spoiled)
        return NULL;
    observer_settle(concern(handle));
    return &file->now;
}

bool move_read(struct handle *handle, unsigned cell)
{
    const struct image *image = handle->fd >= 0 ? image_to_read(handle, cell) : NULL;

    if (image)
        require_equal(CALL(handle, "read %d %u %u", handle->fd, cell * CELL, CELL),
                      image->cells[cell]);
    return image;
}

bool move_load(struct handle *handle, unsigned cell)
{
    bool is_shared = handle->mapping != UNMAPPED && handle->mapping != PRIVATE;
    bool is_refused = handle->refused & pages_of((struct span){cell, 1});
    const struct image *image = is_shared && !is_refused ? image_to_read(handle, cell) : NULL;

    if (image)
        require_equal(CALL(handle, "load %" PRIu64 " %u (at %u)", handle->address + cell * CELL,
                           CELL, cell * CELL),
                      image->cells[cell]);
    return image;
}

bool move_stat(struct handle *handle)
{
    if (handle->fd < 0)
        return false;

    struct file *file = concern(handle);
    observer_settle(file);
    require_equal(CALL(handle, "size %d", handle->fd), file->now.size * CELL);
    return true;
}

bool move_advise(struct handle *handle, int advice)
{
    if (handle->fd < 0 || !can_read(handle->open))
        return false;
    concern(handle);
    succeed(CALL(handle, "advise %d 0 0 %d", handle->fd, advice));
    return true;
}

bool move_write_back(struct handle *handle)
{
    if (handle->fd < 0 || handle->open->file->is_dax)
        return false;
    concern(handle);
    succeed(CALL(handle, "writeback %d", handle->fd));
    return true;
}

/* ---- Transactions ---- */

bool move_begin(struct handle *handle, enum begin_call call)
{
    unsigned allowed = expect_begin(handle);
    bool must_wait = call != BEGIN_NOWAIT && (allowed & GIVES_EBUSY);

    if (handle->fd < 0 || (must_wait && (allowed != GIVES_EBUSY || anyone_waits())) ||
        (call == BEGIN_F2FS && allowed == GIVES_EDEADLK) || may_admit_waiter(handle))
        return false;

    struct file *file = concern(handle);
    if (call == BEGIN_F2FS)
        ORDER(handle, "ioctl %d %u (START)", handle->fd, PAGERFS_IOC_F2FS_START);
    else
        ORDER(handle, "begin %d %u", handle->fd, call == BEGIN_NOWAIT ? PAGERFS_NOWAIT : 0);
    if (allowed != GIVES_EBADF)
        after_asking_to_begin(handle);
    if (must_wait) {
        start_waiting(handle, (struct span){0}, 0);
        return true;
    }
    if (call == BEGIN_NOWAIT && allowed == GIVES_EDEADLK)
        allowed |= GIVES_EBUSY;
    if (expect(actor_answer(&handle->process->actor), allowed) == GIVES_OK) {
        after_begin(handle);
        files_to_check |= bit_of_file(file);
    }
    return true;
}

static bool has_begun(const struct handle *handle)
{
    const struct transaction *transaction = &handle->open->file->transaction;

    return handle->fd >= 0 && transaction->phase == BEGUN && transaction->open == handle->open &&
           standing_of(handle) == OWNER;
}

static bool order_commit(const struct handle *handle, enum commit_call call)
{
    bool by_mapping = call == COMMIT_MSYNC || call == COMMIT_MSYNC_PAGE;

    if (by_mapping ? handle->mapping != SHARED && handle->mapping != DIRECT : handle->fd < 0)
        return false;
    if (call == COMMIT_F2FS && !has_begun(handle))
        return false;
    concern(handle);
    if (by_mapping)
        ORDER(handle, "%s %" PRIu64 " %u", handle->mapping == DIRECT ? "sync" : "msync",
              handle->address, call == COMMIT_MSYNC ? MAP_SIZE : PAGE);
    else if (call == COMMIT_FSYNC)
        ORDER(handle, "fsync %d", handle->fd);
    else if (call == COMMIT_LIBRARY)
        ORDER(handle, "commit %d 0 %" PRIu64, handle->fd, PAGERFS_TO_END);
    else
        ORDER(handle, "ioctl %d %u (COMMIT)", handle->fd, PAGERFS_IOC_F2FS_COMMIT);
    return true;
}

bool move_commit(struct handle *handle, enum commit_call call)
{
    enum commit how = call == COMMIT_LIBRARY      ? BY_CALL
                      : call == COMMIT_MSYNC_PAGE ? BY_PARTIAL_SYNC
                                                  : BY_SYNC;
    unsigned allowed = expect_commit(handle, how);
    bool had_changes = differs(handle->open->file);

    if (!allowed || !order_commit(handle, call))
        return false;

    unsigned result = expect(actor_answer(&handle->process->actor), allowed);
    if (result == GIVES_OK) {
        after_commit(handle, how);
        tally.commits += had_changes;
        tally.forced_commits += had_changes && allowed == GIVES_OK;
        wake();
    } else if (result == GIVES_EIO) {
        after_failed_commit(handle);
        tally.failed_commits++;
    }
    return true;
}

bool move_discard(struct handle *handle, bool by_f2fs)
{
    unsigned allowed = expect_discard(handle);

    if (handle->fd < 0 || !allowed || (by_f2fs && !has_begun(handle)))
        return false;
    concern(handle);
    if (by_f2fs)
        ORDER(handle, "ioctl %d %u (ABORT)", handle->fd, PAGERFS_IOC_F2FS_ABORT);
    else
        ORDER(handle, "discard %d 0 %" PRIu64, handle->fd, PAGERFS_TO_END);

    int result = (int)actor_answer(&handle->process->actor);
    expect(result, allowed);
    after_discard(handle, result);
    wake();
    return true;
}

/* Whether the handle is the owner's, and the page is in the file but is not all of it. */
static bool owns_page(const struct handle *handle, unsigned page)
{
    const struct file *file = handle->open->file;

    return handle->fd >= 0 && file->transaction.open == handle->open &&
           standing_of(handle) == OWNER && file->now.size > PAGE_CELLS &&
           page * PAGE_CELLS < file->now.size;
}

bool move_commit_page(struct handle *handle, unsigned page)
{
    if (!owns_page(handle, page))
        return false;

    struct file *file = concern(handle);
    unsigned allowed = expect_commit(handle, BY_CALL);
    if (expect(CALL(handle, "commit %d %u %u", handle->fd, page * PAGE, PAGE), allowed) == GIVES_OK)
        after_ranged_commit(file, 1U << page);
    else
        after_failed_commit(handle);
    return true;
}

bool move_discard_page(struct handle *handle, unsigned page)
{
    if (!owns_page(handle, page))
        return false;

    concern(handle);
    succeed(CALL(handle, "discard %d %u %u", handle->fd, page * PAGE, PAGE));
    after_ranged_discard(handle, 1U << page);
    return true;
}
