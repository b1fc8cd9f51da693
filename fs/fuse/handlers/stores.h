/*
 * Stores that the daemon has not heard of, where a file's attributes depend on them. Linux sends
 * neither stat nor utime the dirty pages of its cache first.
 */
#ifndef FS_FUSE_HANDLERS_STORES_H
#define FS_FUSE_HANDLERS_STORES_H

#include "fs/fuse/channel/front.h"

/* fs_getattr, with st_blocks counting every hole that a mapping has filled. */
int stores_getattr(fuse_req_t req, uint64_t ino, struct stat *attr);

/*
 * Call it before mtime is set, or an earlier store would replace that. Not with a change of size.
 */
void stores_before_setting_time(struct server *server, uint64_t ino);

/*
 * Returns once the kernel's dirty pages of every file have arrived, which syncfs does not wait for
 * on every kernel. `refused` gets 0, or an error with which the volume has refused such a page
 * since the last call, outside a transaction.
 */
int stores_pull_all(struct server *server, int *refused);

/* That, and then fs_sync. The kernel gives a refusal to syncfs by itself. */
int stores_sync_all(struct server *server);

/* Says that the volume refused a page that the kernel wrote back. */
void stores_log_refusal(struct handle *handle, int error);

#endif
