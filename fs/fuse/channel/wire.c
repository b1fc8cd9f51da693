#include "fs/fuse/channel/wire.h"

#include "fs/fuse/channel/barrier.h"
#include "fs/fuse/channel/statx.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define SHORT_MESSAGE 512

/* What the thread's handler is answering. libfuse edits a request as it decodes it. */
static thread_local struct {
    struct wire_buffer *buffer;
    uint32_t opcode;
    bool drops_privileges;
    const struct handle *opened; /* while the reply to its OPEN or CREATE is sent */
} current;

static void note_offer(struct server *server, const struct fuse_in_header *header)
{
    struct fuse_init_in init = {0};
    size_t length = header->len - sizeof(*header);

    memcpy(&init, header + 1, length < sizeof(init) ? length : sizeof(init));
    server->offered = init.flags;
    if (init.flags & FUSE_INIT_EXT)
        server->offered |= (uint64_t)init.flags2 << 32;
}

/* Older headers have no name for max_stack_depth, which follows flags2. */
static void amend_init(const struct server *server, struct fuse_init_out *reply)
{
    uint64_t flags = server->wanted & server->offered;
    size_t depth_at = offsetof(struct fuse_init_out, flags2) + sizeof(reply->flags2);

    reply->flags |= (uint32_t)flags;
    reply->flags2 |= (uint32_t)(flags >> 32);
    memcpy((char *)reply + depth_at, &server->max_stack_depth, sizeof(server->max_stack_depth));
}

/* The reply ends with a struct fuse_open_out. Older headers call its backing_id padding. */
static void amend_open(const struct handle *handle, const struct iovec *reply)
{
    char *end = (char *)reply->iov_base + reply->iov_len;
    struct fuse_open_out *open = (struct fuse_open_out *)end - 1;
    int32_t backing_id = handle->dax.backing_id;

    open->open_flags = handle->reply_flags;
    memcpy(end - sizeof(backing_id), &backing_id, sizeof(backing_id));
}

/* The kernel pins the pages of each part by itself, which costs more than copying a short one. */
static ssize_t write_parts(int device, const struct iovec *parts, int count)
{
    char joined[SHORT_MESSAGE];

    if (count == 1)
        return write(device, parts[0].iov_base, parts[0].iov_len);
    if (count > 2 || parts[0].iov_len + parts[1].iov_len > sizeof(joined))
        return writev(device, parts, count);
    memcpy(joined, parts[0].iov_base, parts[0].iov_len);
    if (parts[1].iov_len)
        memcpy(joined + parts[0].iov_len, parts[1].iov_base, parts[1].iov_len);
    return write(device, joined, parts[0].iov_len + parts[1].iov_len);
}

static ssize_t send_message(int device, struct iovec *parts, int count, void *server)
{
    if (count == 2 && current.opcode == FUSE_INIT &&
        parts[1].iov_len >= sizeof(struct fuse_init_out))
        amend_init(server, parts[1].iov_base);
    if (count == 2 && current.opened)
        amend_open(current.opened, &parts[1]);
    return write_parts(device, parts, count);
}

static ssize_t read_message(int device, void *buffer, size_t size, void *server)
{
    (void)server;
    return read(device, buffer, size);
}

int wire_attach(struct server *server)
{
    static const struct fuse_custom_io io = {.read = read_message, .writev = send_message};

    server->device = fuse_session_fd(server->session);
    if (fcntl(server->device, F_SETFL, O_NONBLOCK))
        return -errno;
    return fuse_session_custom_io(server->session, &io, server->device);
}

/* Each of these begins as an older request does, and goes to the handler of that. */
static void translate(struct wire_buffer *buffer)
{
    buffer->opcode_sent = buffer->header.opcode;
    if (buffer->opcode_sent == OPCODE_STATX)
        buffer->header.opcode = FUSE_GETATTR;
    if (buffer->opcode_sent == FUSE_TMPFILE) {
        buffer->header.opcode = FUSE_CREATE;
        buffer->open.flags |= O_TMPFILE; /* overlayfs leaves it out */
    }
}

int wire_receive(int device, struct wire_buffer *buffer)
{
    size_t start = offsetof(struct wire_buffer, header);

    if (read(device, (char *)buffer + start, sizeof(*buffer) - start) >= 0) {
        translate(buffer);
        return 0;
    }
    if (errno == ECONNABORTED) /* the mount ended while this read was taking a request */
        return -ENODEV;
    return errno == EINTR || errno == ENOENT ? -EAGAIN : -errno; /* ENOENT: it was withdrawn */
}

static bool is_extended_setxattr(const struct server *server, const struct wire_buffer *buffer)
{
    return buffer->header.opcode == FUSE_SETXATTR &&
           (server->wanted & server->offered & FUSE_SETXATTR_EXT);
}

/* libfuse has not asked for the longer form, and expects the name where its extension lies. */
static void shorten_setxattr(struct wire_buffer *buffer)
{
    char *start = (char *)&buffer->header + sizeof(buffer->header);
    size_t rest = buffer->header.len - sizeof(buffer->header) - sizeof(buffer->setxattr);

    memmove(start + FUSE_COMPAT_SETXATTR_IN_SIZE, start + sizeof(buffer->setxattr), rest);
    buffer->header.len -= sizeof(buffer->setxattr) - FUSE_COMPAT_SETXATTR_IN_SIZE;
}

static bool drops_privileges(const struct server *server, const struct wire_buffer *buffer)
{
    switch (buffer->header.opcode) {
    case FUSE_WRITE:
        return buffer->write.write_flags & FUSE_WRITE_KILL_SUIDGID;
    case FUSE_OPEN:
        return buffer->open.open_flags & FUSE_OPEN_KILL_SUIDGID;
    case FUSE_SETATTR:
        return buffer->setattr_valid & FATTR_KILL_SUIDGID;
    case FUSE_SETXATTR:
        return is_extended_setxattr(server, buffer) &&
               (buffer->setxattr.setxattr_flags & FUSE_SETXATTR_ACL_KILL_SGID);
    default:
        return false;
    }
}

static void dispatch_to_libfuse(struct server *server, struct wire_buffer *buffer)
{
    if (buffer->header.opcode == FUSE_INIT)
        note_offer(server, &buffer->header);
    current.buffer = buffer;
    current.opcode = buffer->header.opcode;
    current.drops_privileges = drops_privileges(server, buffer);
    if (is_extended_setxattr(server, buffer))
        shorten_setxattr(buffer);
    fuse_session_process_buf(
        server->session, &(struct fuse_buf){.mem = &buffer->header, .size = buffer->header.len});
    current.opcode = 0;
}

void wire_dispatch(struct server *server, struct wire_buffer *buffer)
{
    if (buffer->header.opcode == FUSE_SYNCFS)
        barrier_sync(server, buffer->header.unique);
    else if (buffer->header.opcode == FUSE_DESTROY)
        barrier_destroy(server, buffer->header.unique);
    else
        dispatch_to_libfuse(server, buffer);
}

void wire_refuse(int device, uint64_t unique)
{
    struct fuse_out_header reply = {sizeof(reply), -ENOTCONN, unique};

    /* It fails for a request that wanted no reply. */
    [[maybe_unused]] ssize_t sent = writev(device, &(struct iovec){&reply, sizeof(reply)}, 1);
}

bool wire_is_serving(void)
{
    return current.opcode != 0;
}

pid_t wire_caller(void)
{
    return wire_is_serving() && current.opcode != FUSE_FLUSH ? (pid_t)current.buffer->header.pid
                                                             : 0;
}

bool wire_locks_inode(void)
{
    switch (current.opcode) {
    case FUSE_WRITE:
    case FUSE_SETATTR:
    case FUSE_FSYNC:
    case FUSE_FALLOCATE:
    case FUSE_COPY_FILE_RANGE:
    case FUSE_LSEEK:
        return true;
    default:
        return false;
    }
}

bool wire_drops_privileges(void)
{
    return current.drops_privileges;
}

bool wire_is_statx(void)
{
    return current.buffer->opcode_sent == OPCODE_STATX;
}

void *wire_scratch(void)
{
    return current.buffer->data;
}

int wire_reply_open(fuse_req_t req, const struct handle *handle, const struct stat *created)
{
    struct fuse_file_info info = {.fh = (uintptr_t)handle};
    int rc;

    current.opened = handle;
    if (created) {
        struct fuse_entry_param entry = entry_of(req, created);

        rc = fuse_reply_create(req, &entry, &info);
    } else {
        rc = fuse_reply_open(req, &info);
    }
    current.opened = NULL;
    return rc;
}

void wire_reply_own_open(fuse_req_t req)
{
    uint32_t flush = server_of(req)->own.parting ? 0 : FOPEN_NOFLUSH;
    struct fuse_open_out reply = {.open_flags = FOPEN_DIRECT_IO | FOPEN_KEEP_CACHE | flush};

    fuse_reply_buf(req, (const char *)&reply, sizeof(reply));
}
