#include "pager/vmo/clone.h"

#include "pager/base/arena.h"
#include "pager/base/cache.h"
#include "pager/base/object.h"
#include "pager/core/page.h"

#include <string.h>

static void clip(struct vmo *clone, uint64_t first, uint64_t size)
{
    clone->visible = min_u64(clone->visible, size > first ? size - first : 0);
}

void clone_init(struct vmo *clone, struct vmo *parent, uint64_t first)
{
    clone->target = clone;
    clone->origin = parent->target;
    clone->origin_base = parent->base + first;
    clone->visible = clone->pages;
    clip(clone, first, handle_pages(parent));
    clip(clone, clone->origin_base, handle_pages(clone->origin));
    LIST_INSERT_HEAD(&clone->object->clones, clone, clone_link);
}

void clones_clip(struct object *object)
{
    struct vmo *clone;
    LIST_FOREACH (clone, &object->clones, clone_link)
        clip(clone, clone->origin_base, handle_pages(clone->origin));
}

static struct page *fork_from(struct vmo *clone, uint64_t index)
{
    struct page key = {.index = index};
    return RB_NFIND(page_tree, &clone->forks, &key);
}

static void drop_forks(struct vmo *clone, uint64_t first, uint64_t end)
{
    struct page *fork;
    while ((fork = fork_from(clone, first)) && fork->index < end) {
        RB_REMOVE(page_tree, &clone->forks, fork);
        cache_remove(fork);
    }
}

void clone_destroy(struct vmo *clone)
{
    drop_forks(clone, 0, NO_END);
    intervals_clear(&clone->zeros);
    LIST_REMOVE(clone, clone_link);
}

struct source clone_resolve(struct vmo *target, uint64_t first, uint64_t end)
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

int64_t clone_read(struct access *access, struct vmo *clone, void *to, uint64_t offset,
                   uint64_t length)
{
    struct source source = clone_resolve(clone, pages_down(offset), pages_up(offset + length));
    uint64_t within = offset % PAGER_PAGE_SIZE;
    length = min_u64(length, to_bytes(source.count) - within);
    if (source.in_root)
        return access_read(access, to, to_bytes(source.root_index) + within, length);
    if (source.fork)
        memcpy(to, arena_frame(&access->object->pager->arena, source.fork) + within, length);
    else
        memset(to, 0, length);
    return (int64_t)length;
}

/* A step. Without `copy`, the caller overwrites the whole page. */
static int64_t make_fork(struct access *access, struct vmo *clone, uint64_t index, bool copy)
{
    struct pager *pager = access->object->pager;
    struct page *fork = fork_from(clone, index);
    if (fork && fork->index == index)
        return 1;
    char bytes[PAGER_PAGE_SIZE];
    int64_t step = cache_can_hold(pager, 1) ? access_credit(access, 1) : -ENOMEM;
    if (step > 0 && copy)
        step = clone_read(access, clone, bytes, to_bytes(index), sizeof(bytes));
    if (step <= 0)
        return step;

    access->credit--;
    cache_borrow(pager, &fork, 1, false);
    if (copy)
        memcpy(arena_frame(&pager->arena, fork), bytes, sizeof(bytes));
    fork->index = index;
    RB_INSERT(page_tree, &clone->forks, fork);
    cache_admit(fork, access->object, PAGE_FORKED);
    return 1;
}

int64_t clone_fork(struct access *access, struct vmo *clone, uint64_t index)
{
    return make_fork(access, clone, index, true);
}

static int64_t zero_pages(struct vmo *clone, uint64_t first, uint64_t end)
{
    int error = intervals_set(&clone->zeros, first, end, 1);
    if (error)
        return error;
    drop_forks(clone, first, end);
    return (int64_t)to_bytes(end - first);
}

int64_t clone_write(struct access *access, struct vmo *clone, const void *from, uint64_t offset,
                    uint64_t length)
{
    uint64_t index = pages_down(offset);
    uint64_t within = offset % PAGER_PAGE_SIZE;
    if (!from && within == 0 && length >= PAGER_PAGE_SIZE)
        return zero_pages(clone, index, pages_down(offset + length));

    length = min_u64(length, PAGER_PAGE_SIZE - within);
    int64_t step = make_fork(access, clone, index, length < PAGER_PAGE_SIZE);
    if (step <= 0)
        return step;
    char *to = arena_frame(&access->object->pager->arena, fork_from(clone, index)) + within;
    if (from)
        memcpy(to, from, length);
    else
        memset(to, 0, length);
    return (int64_t)length;
}
