#include "pager/vmo/cow_child.h"

#include "pager/base/arena.h"
#include "pager/base/cache.h"
#include "pager/base/object.h"
#include "pager/core/page.h"

#include <string.h>

static void clip(struct vmo *cow_child, uint64_t first, uint64_t size)
{
    cow_child->visible = min_u64(cow_child->visible, size > first ? size - first : 0);
}

void cow_child_init(struct vmo *cow_child, struct vmo *parent, uint64_t first)
{
    cow_child->target = cow_child;
    cow_child->origin = parent->target;
    cow_child->origin_base = parent->base + first;
    cow_child->visible = cow_child->pages;
    clip(cow_child, first, handle_pages(parent));
    clip(cow_child, cow_child->origin_base, handle_pages(cow_child->origin));
    LIST_INSERT_HEAD(&cow_child->object->cow_children, cow_child, cow_child_link);
}

void cow_children_clip(struct object *object)
{
    struct vmo *cow_child;
    LIST_FOREACH (cow_child, &object->cow_children, cow_child_link)
        clip(cow_child, cow_child->origin_base, handle_pages(cow_child->origin));
}

static struct page *fork_from(struct vmo *cow_child, uint64_t index)
{
    struct page key = {.index = index};
    return RB_NFIND(page_tree, &cow_child->forks, &key);
}

static void drop_forks(struct vmo *cow_child, uint64_t first, uint64_t end)
{
    struct page *fork;
    while ((fork = fork_from(cow_child, first)) && fork->index < end) {
        RB_REMOVE(page_tree, &cow_child->forks, fork);
        cache_remove(fork);
    }
}

void cow_child_destroy(struct vmo *cow_child)
{
    drop_forks(cow_child, 0, NO_END);
    intervals_clear(&cow_child->zeros);
    LIST_REMOVE(cow_child, cow_child_link);
}

struct source cow_child_resolve(struct vmo *target, uint64_t first, uint64_t end)
{
    uint64_t count = end - first;
    for (; target->origin; first += target->origin_base, target = target->origin) {
        struct page *fork = fork_from(target, first);
        if (fork && fork->index == first)
            return (struct source){.count = 1, .fork = fork};
        uint64_t zeros_end;
        bool zero = intervals_get(&target->zeros, first, &zeros_end);
        count = min_u64(count, min_u64(zeros_end, fork ? fork->index : NO_END) - first);
        if (zero || first >= target->visible)
            return (struct source){.count = count};
        count = min_u64(count, target->visible - first);
    }
    return (struct source){.count = count, .in_root = true, .root_index = first};
}

int64_t cow_child_read(struct access *access, struct vmo *cow_child, void *to, uint64_t offset,
                       uint64_t length)
{
    struct source source =
        cow_child_resolve(cow_child, pages_down(offset), pages_up(offset + length));
    uint64_t within = offset % PAGER_PAGE_SIZE;
    length = min_u64(length, to_bytes(source.count) - within);
    if (source.in_root)
        return access_read(access, to, to_bytes(source.root_index) + within, length);
    if (source.fork)
        memcpy(to, arena_buffer(&access->object->pager->arena, source.fork) + within, length);
    else
        memset(to, 0, length);
    return (int64_t)length;
}

/* A step. Without `copy`, the caller overwrites the whole page. */
static int64_t make_fork(struct access *access, struct vmo *cow_child, uint64_t index, bool copy)
{
    struct pager *pager = access->object->pager;
    struct page *fork = fork_from(cow_child, index);
    if (fork && fork->index == index)
        return 1;
    char bytes[PAGER_PAGE_SIZE];
    int64_t step = cache_fits_unevictable(pager, 1) ? access_credit(access, 1) : -ENOMEM;
    if (step > 0 && copy)
        step = cow_child_read(access, cow_child, bytes, to_bytes(index), sizeof(bytes));
    if (step <= 0)
        return step;

    access->credit--;
    cache_borrow(pager, &fork, 1, false);
    if (copy)
        memcpy(arena_buffer(&pager->arena, fork), bytes, sizeof(bytes));
    fork->index = index;
    RB_INSERT(page_tree, &cow_child->forks, fork);
    cache_admit(fork, access->object, PAGE_FORKED);
    return 1;
}

int64_t cow_child_fork(struct access *access, struct vmo *cow_child, uint64_t index)
{
    return make_fork(access, cow_child, index, true);
}

static int64_t zero_pages(struct vmo *cow_child, uint64_t first, uint64_t end)
{
    int error = intervals_set(&cow_child->zeros, first, end, 1);
    if (error)
        return error;
    drop_forks(cow_child, first, end);
    return (int64_t)to_bytes(end - first);
}

int64_t cow_child_write(struct access *access, struct vmo *cow_child, const void *from,
                        uint64_t offset, uint64_t length)
{
    uint64_t index = pages_down(offset);
    uint64_t within = offset % PAGER_PAGE_SIZE;
    if (!from && within == 0 && length >= PAGER_PAGE_SIZE)
        return zero_pages(cow_child, index, pages_down(offset + length));

    length = min_u64(length, PAGER_PAGE_SIZE - within);
    int64_t step = make_fork(access, cow_child, index, length < PAGER_PAGE_SIZE);
    if (step <= 0)
        return step;
    char *to = arena_buffer(&access->object->pager->arena, fork_from(cow_child, index)) + within;
    if (from)
        memcpy(to, from, length);
    else
        memset(to, 0, length);
    return (int64_t)length;
}
