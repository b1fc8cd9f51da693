/* Copy-on-write clones. All calls need the object's lock; access.h says what a step is. */
#ifndef PAGER_VMO_CLONE_H
#define PAGER_VMO_CLONE_H

#include "pager/core/access.h"

/* Makes `clone`, whose size is set, see `parent` from page `first` on. */
void clone_init(struct vmo *clone, struct vmo *parent, uint64_t first);
void clone_destroy(struct vmo *clone);

/* Hides from every clone, for good, what lies past the root's size. */
void clones_clip(struct object *object);

/* Where a run of pages of the root or of a clone comes from. */
struct source {
    uint64_t count;
    bool in_root;
    uint64_t root_index;
    struct page *fork; /* NULL for zeros */
};

struct source clone_resolve(struct vmo *target, uint64_t first, uint64_t end);

/* Steps that count bytes. A NULL source is zeros. */
int64_t clone_read(struct access *access, struct vmo *clone, void *to, uint64_t offset,
                   uint64_t length);
int64_t clone_write(struct access *access, struct vmo *clone, const void *from, uint64_t offset,
                    uint64_t length);

/* A step: gives the clone a page of its own. */
int64_t clone_fork(struct access *access, struct vmo *clone, uint64_t index);

#endif
