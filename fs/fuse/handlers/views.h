/*
 * Handing a view to a program. FUSE cannot return a descriptor, so the view gets a secret name,
 * which any directory answers to until it has been opened once. Thread-safe.
 */
#ifndef FS_FUSE_HANDLERS_VIEWS_H
#define FS_FUSE_HANDLERS_VIEWS_H

#include "client/protocol.h"
#include "fs/fuse/handlers/ioctl_call.h"

/* A view that has not been opened yet. */
struct view_name {
    struct pagerfs_ioc_view secret;
    uint64_t ino;
    uint64_t dir; /* where it was last looked up */
    const struct handle *maker;
    LIST_ENTRY(view_name) link;
};

/* PAGERFS_IOC_MAKE_VIEW. `call->handle` is not NULL. */
int views_make(struct ioctl_call *call);

/* The view that a name stands for, or 0. */
uint64_t views_look_up(struct server *server, uint64_t dir, const char *name);

/* Takes an opened view's name away. The view then ends with its last open. NULL if it had none. */
struct view_name *views_take_name(struct server *server, uint64_t ino);

/* Makes the kernel forget that name, and frees it. It may wait for any request. Accepts NULL. */
void views_retire_name(struct server *server, struct view_name *name);

/* Drops the views that an open has made and nobody has opened. */
void views_abandon(struct server *server, const struct handle *maker);

#endif
