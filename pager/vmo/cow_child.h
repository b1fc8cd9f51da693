/* Copy-on-write children. All calls need the object's lock; access.h says what a step is. */
#ifndef PAGER_VMO_COW_CHILD_H
#define PAGER_VMO_COW_CHILD_H

#include "pager/core/access.h"

/* Makes `cow_child`, whose size is set, see `parent` from page `first` on. */
void cow_child_init(struct vmo *cow_child, struct vmo *parent, uint64_t first);
void cow_child_destroy(struct vmo *cow_child);

/* Hides from every copy-on-write child, for good, what lies past the root's size. */
void cow_children_clip(struct object *object);

/* Where a run of pages of the root or of a copy-on-write child comes from. */
struct source {
    uint64_t count;
    bool in_root;
    uint64_t root_index;
    struct page *fork; /* NULL for zeros */
};

struct source cow_child_resolve(struct vmo *target, uint64_t first, uint64_t end);

/* Steps that count bytes. A NULL source is zeros. */
int64_t cow_child_read(struct access *access, struct vmo *cow_child, void *to, uint64_t offset,
                       uint64_t length);
int64_t cow_child_write(struct access *access, struct vmo *cow_child, const void *from,
                        uint64_t offset, uint64_t length);

/* A step: gives the copy-on-write child a page of its own. */
int64_t cow_child_fork(struct access *access, struct vmo *cow_child, uint64_t index);

#endif
