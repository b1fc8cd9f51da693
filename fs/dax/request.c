#include "fs/dax/request.h"

#include "fs/dax/inodes.h"
#include "fs/dax/session.h"
#include "fs/dax/ticket.h"
#include "pager/mapping.h"
#include "util/host_page.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/falloc.h>

struct call {
    struct dax *dax;
    const struct pagerfs_control_request *request;
    struct session *session; /* NULL if it named none */
    struct dax_use use;
    int memfd;
};

/* The use keeps the mode from changing, and D1 forbids a memfd to an inode in the page cache. */
static int share(struct call *call)
{
    struct dax_inode *inode = call->use.inode;

    pthread_mutex_lock(&inode->lock);
    int rc = inode->mode == MODE_VMO ? mode_share(call->dax, inode) : -ENODEV;
    pthread_mutex_unlock(&inode->lock);
    return rc;
}

static int serve_memfd(struct call *call)
{
    bool writable = call->use.writable &&
                    fs_check_open(call->dax->config.fs, call->use.inode->ino, O_RDWR) == 0;
    int rc = share(call);

    call->memfd = rc ? rc : vmo_open_memfd(fs_file_vmo(call->use.file), writable);
    return call->memfd < 0 ? call->memfd : 0;
}

static int serve_attach(struct call *call)
{
    const struct pagerfs_control_request *request = call->request;
    bool storable = request->argument;

    int rc = storable && !call->use.writable ? -EACCES : share(call);
    if (!rc && storable)
        rc = fs_file_map_writable(call->use.file);
    if (rc)
        return rc;
    if (storable)
        mode_expect_stores(call->dax, call->use.inode);

    rc = session_attach(call->session, &call->use, request->address, request->length,
                        request->offset, storable);
    if (!rc)
        dax_count(call->dax, &call->dax->stats.direct_maps, 1);
    return rc;
}

static int serve_detach(struct call *call)
{
    return session_detach(call->session, call->request->address, call->request->length);
}

static int serve_moor(struct call *call)
{
    session_heal(call->session);
    return session_moor(call->session, call->request->address, call->request->length);
}

static int serve_sync(struct call *call)
{
    const struct dax_kernel *kernel = &call->dax->config.kernel;
    struct fs_span span = {call->use.file, call->request->offset, call->request->length};
    bool whole = span.offset == 0 && span.length >= vmo_stream_size(fs_file_vmo(span.file));

    dax_count(call->dax, &call->dax->stats.syncs, 1);
    kernel->hear_closes(kernel->context, call->use.inode->ino);
    vmo_recall(fs_file_vmo(span.file));
    int rc = whole ? fs_fsync(span.file) : fs_sync_range(span.file, span.offset, span.length);
    session_heal(call->session);
    return rc;
}

/* A mapping through the page cache is unknown to the VMO, so its space is held in the file. */
static int reserve_in_file(struct call *call, uint64_t length)
{
    const struct dax_kernel *kernel = &call->dax->config.kernel;

    int rc = fs_fallocate(call->use.file, FALLOC_FL_KEEP_SIZE, call->request->offset, length);
    kernel->invalidate(kernel->context, call->use.inode->ino, false);
    return rc;
}

static int serve_reserve(struct call *call)
{
    const struct pagerfs_control_request *request = call->request;
    struct vmo *vmo = fs_file_vmo(call->use.file);
    struct vmo_mapping_stats mappings = {0};
    uint64_t end = align_up(vmo_stream_size(vmo), FS_PAGE_SIZE);

    /* A client counts in host pages, of which the last may reach past the file's last page. */
    if (request->offset >= end ||
        request->offset + request->length > align_up(end, host_page_size()))
        return -EFAULT;
    uint64_t length = min_u64(request->length, end - request->offset);

    if (!request->argument)
        return 0;
    if (!call->use.writable)
        return -EACCES;

    vmo_get_mapping_stats(vmo, &mappings);
    if (!mappings.trapped_writable && !mappings.untrapped_writable)
        return reserve_in_file(call, length);
    int rc = vmo_reserve(vmo, request->offset, length,
                         !inodes_is_atomic(call->dax, call->use.inode->ino));
    session_heal(call->session);
    return rc;
}

static int serve_advise(struct call *call)
{
    static const enum vmo_hint hints[] = {
        [PAGERFS_ADVICE_PREFETCH] = VMO_PREFETCH,
        [PAGERFS_ADVICE_DONT_NEED] = VMO_DONT_NEED,
        [PAGERFS_ADVICE_ALWAYS_NEED] = VMO_ALWAYS_NEED,
    };

    return fs_hint(call->use.file, hints[call->request->argument], call->request->offset,
                   call->request->length);
}

enum field {
    SESSION = 1 << 0,
    TICKET = 1 << 1,
    ADDRESS = 1 << 2, /* and the length */
    OFFSET = 1 << 3,  /* likewise */
};

static const struct service {
    int (*serve)(struct call *call);
    unsigned fields;
    uint32_t largest_argument;
} services[] = {
    [PAGERFS_REQUEST_MEMFD] = {serve_memfd, TICKET, 0},
    [PAGERFS_REQUEST_ATTACH] = {serve_attach, SESSION | TICKET | ADDRESS | OFFSET, 1},
    [PAGERFS_REQUEST_DETACH] = {serve_detach, SESSION | ADDRESS, 0},
    [PAGERFS_REQUEST_SYNC] = {serve_sync, TICKET | OFFSET, 0},
    [PAGERFS_REQUEST_RESERVE] = {serve_reserve, TICKET | OFFSET, 1},
    [PAGERFS_REQUEST_MOOR] = {serve_moor, SESSION | ADDRESS, 1},
    [PAGERFS_REQUEST_ADVISE] = {serve_advise, TICKET | OFFSET, PAGERFS_ADVICE_ALWAYS_NEED},
};

static bool is_page_range(uint64_t start, uint64_t length)
{
    return length > 0 && (start | length) % FS_PAGE_SIZE == 0 && start < PAGER_MAX_SIZE &&
           length <= PAGER_MAX_SIZE - start;
}

static int check(const struct service *service, const struct pagerfs_control_request *request)
{
    if (request->argument > service->largest_argument)
        return -EINVAL;
    if ((service->fields & ADDRESS) && !is_page_range(request->address, request->length))
        return -EINVAL;
    if ((service->fields & OFFSET) && !is_page_range(request->offset, request->length))
        return -EINVAL;
    return 0;
}

static int serve_with_ticket(const struct service *service, struct call *call, int socket)
{
    int rc = use_begin(call->dax, &call->request->ticket, socket, &call->use);

    if (rc)
        return rc;
    rc = service->serve(call);
    use_end(call->dax, &call->use);
    return rc;
}

int request_serve(struct dax *dax, int socket, const struct pagerfs_control_request *request,
                  int *memfd)
{
    if (request->type >= ARRAY_COUNT(services) || !services[request->type].serve)
        return -EOPNOTSUPP;

    const struct service *service = &services[request->type];
    int rc = check(service, request);
    if (rc)
        return rc;

    struct call call = {dax, request, session_find(dax, &request->session), .memfd = -1};
    if ((service->fields & SESSION) && !call.session)
        return -ESRCH;
    rc = service->fields & TICKET ? serve_with_ticket(service, &call, socket)
                                  : service->serve(&call);
    session_put(call.session);
    *memfd = call.memfd;
    return rc == -EBADMSG ? -EIO : rc;
}
