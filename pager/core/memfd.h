/* The memfd of a shared object. All calls need the object's lock. */
#ifndef PAGER_CORE_MEMFD_H
#define PAGER_CORE_MEMFD_H

#include "pager/base/state.h"

/* Bytes past the memfd's end read as zeros. */
int memfd_read(struct object *object, void *to, uint64_t offset, size_t length);

/* A NULL source is zeros. */
int memfd_write(struct object *object, const void *from, uint64_t offset, size_t length);

/* Writes the buffers of borrowed pages to [first, end), as far as the stream size. */
int memfd_write_buffers(struct object *object, struct page **pages, uint64_t first, uint64_t end);

/* Frees whole pages and unmaps them everywhere, and zeroes parts of pages. */
void memfd_punch(struct object *object, uint64_t offset, uint64_t length);

/* Gives memory to the holes of a range, as only a page that exists can be mapped. */
int memfd_allocate(struct object *object, uint64_t first, uint64_t end);

/* The first page from `index` on that may have memory, or NO_END. Those before it are zeros. */
uint64_t memfd_next_data(struct object *object, uint64_t index);

int memfd_resize(struct object *object, uint64_t size);

/* vmo_share. */
int memfd_share(struct object *object);

/* Empties and closes the memfd, if there is one. No page may be left in it. */
void memfd_close(struct object *object);

#endif
