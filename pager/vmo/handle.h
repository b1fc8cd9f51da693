/* The end of a handle and of its object (vmo.c). */
#ifndef PAGER_VMO_HANDLE_H
#define PAGER_VMO_HANDLE_H

#include "pager/base/state.h"

/* Detaches the object with no COMPLETE, and drops all that it holds. The caller has its lock. */
void object_abandon(struct object *object);

/* Drops one of a handle's users. The caller holds no lock. */
void handle_release(struct vmo *vmo);

#endif
