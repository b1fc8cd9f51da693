/* References to pagers and objects, and checks on the arguments of calls. */
#ifndef PAGER_BASE_OBJECT_H
#define PAGER_BASE_OBJECT_H

#include "pager/base/state.h"

/* Drops a reference and the pager's lock. The last one frees the pager. */
void unlock_and_release_pager(struct pager *pager);

/* Drops a reference to the object's memory. The caller holds no lock. */
void object_release(struct object *object);

/* Whether the bytes lie within so many pages. */
bool bytes_fit(uint64_t offset, uint64_t length, uint64_t pages);

/* The rest need the object's lock. */

/* Lets a thread that waits for the lock have it first, in the middle of a long task. */
void object_yield(struct object *object);

uint64_t handle_pages(const struct vmo *vmo);

/* -ERANGE unless the bytes lie inside the handle. */
int check_bytes(const struct vmo *vmo, uint64_t offset, uint64_t length);

/* As check_bytes, and -EINVAL for a copy-on-write child or a slice. */
int check_whole(const struct vmo *vmo, uint64_t offset, uint64_t length);

/* As check_whole, and -EINVAL for an unaligned range. */
int check_pages(const struct vmo *vmo, uint64_t offset, uint64_t length);

/* As check_pages, and -EBADFD once the object is detached. */
int check_reply(const struct vmo *vmo, uint64_t offset, uint64_t length);

#endif
