/*
 * The kernel's messages themselves, for what libfuse 3.14 hides: newer INIT and OPEN flags,
 * TMPFILE, STATX, and the bits that say when a file must lose its privileges. Later versions of
 * libfuse work the same way.
 */
#ifndef FS_FUSE_CHANNEL_WIRE_H
#define FS_FUSE_CHANNEL_WIRE_H

#include "fs/fuse/channel/front.h"

/* One thread's room for a request, laid out so that the data of a WRITE starts on a page. */
struct wire_buffer {
    uint32_t opcode_sent; /* the header has the one that libfuse knows */
    uint8_t padding[FS_PAGE_SIZE - sizeof(uint32_t) - sizeof(struct fuse_in_header) -
                    sizeof(struct fuse_write_in)];
    struct fuse_in_header header;
    union {
        struct fuse_read_in read;
        struct fuse_write_in write;
        struct fuse_open_in open;
        struct fuse_release_in release;
        struct fuse_setxattr_in setxattr;
        uint32_t setattr_valid;
    };
    uint8_t data[FRONT_IO_MAX + FS_PAGE_SIZE];
};

/* Takes over the descriptor of a session that has just been mounted. */
int wire_attach(struct server *server);

/* Reads one request without waiting: -EAGAIN if there is none, -ENODEV after an unmount. */
int wire_receive(int device, struct wire_buffer *buffer);

/* Calls the request's handler. */
void wire_dispatch(struct server *server, struct wire_buffer *buffer);

/* Fails a request as the kernel would if the daemon had gone. */
void wire_refuse(int device, uint64_t unique);

/* Whether this thread is in a handler, and whether the kernel holds the file's lock for it. */
bool wire_is_serving(void);
bool wire_locks_inode(void);

/* The thread that waits for this one's reply, or 0. It is 0 for a FLUSH, which may be an exec's. */
pid_t wire_caller(void);

/* ---- For a handler, about its own request ---- */

/*
 * Whether this WRITE, SETATTR or truncating OPEN must clear the setuid and setgid bits, or this
 * SETXATTR the setgid bit.
 */
bool wire_drops_privileges(void);

/* Whether this GETATTR is a STATX, and needs the reply of one. */
bool wire_is_statx(void);

/* FRONT_IO_MAX page-aligned bytes for a reply. They overlie the request's names and data. */
void *wire_scratch(void);

/* Replies to OPEN or, given `created`, to CREATE. After an error no RELEASE will come. */
int wire_reply_open(fuse_req_t req, const struct handle *handle, const struct stat *created);

/* Replies to the daemon's own OPEN, which gets no handle and leaves the cache alone. */
void wire_reply_own_open(fuse_req_t req);

#endif
