/*
 * A page that lives in a memfd takes a struct whose buffer has no memory. So buffers and memfd
 * pages together can never outnumber the structs, however the cache is divided between them.
 *
 * The system takes memory back only in whole host pages, so a buffer that is not wanted keeps its
 * memory until the others in its host page are not wanted either.
 */
#include "pager/base/arena.h"

#include "util/array.h"
#include "util/host_page.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#ifndef MADV_DONTNEED_LOCKED
#define MADV_DONTNEED_LOCKED 24
#endif

#define HUGE_PAGES 512
#define TRIM_PAGES 256

/* Keeps the buffers that fills borrow warm when memfd pages take the whole cache. */
#define SPARE_PAGES 1024

static void *map_anonymous(size_t size)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (memory == MAP_FAILED)
        return NULL;
    /* Where it is allowed: the cache must not wait for its own paging. */
    (void)mlock2(memory, size, MLOCK_ONFAULT);
    return memory;
}

static char *map_buffers(uint64_t count)
{
    size_t alignment = to_bytes(HUGE_PAGES);
    char *memory = map_anonymous(to_bytes(count) + alignment);
    if (!memory)
        return NULL;
    size_t lead = align_up((uintptr_t)memory, alignment) - (uintptr_t)memory;
    if (lead)
        munmap(memory, lead);
    munmap(memory + lead + to_bytes(count), alignment - lead);
    (void)madvise(memory + lead, to_bytes(count), MADV_HUGEPAGE);
    return memory + lead;
}

/* The structs, and then `wanted`. */
static size_t records_size(uint64_t count)
{
    return count * (sizeof(struct page) + sizeof(bool));
}

int arena_init(struct arena *arena, uint64_t capacity)
{
    uint64_t group = pages_up(host_page_size());
    uint64_t count = align_up(capacity + min_u64(capacity, SPARE_PAGES), group);
    if (count > SIZE_MAX / 2 / PAGER_PAGE_SIZE)
        return -ENOMEM;
    *arena = (struct arena){.group = group, .count = count, .high = count, .split_high = count};
    TAILQ_INIT(&arena->warm);
    TAILQ_INIT(&arena->cold);
    arena->pages = map_anonymous(records_size(count));
    if (!arena->pages)
        return -ENOMEM;
    arena->wanted = (bool *)(arena->pages + count);
    arena->buffers = map_buffers(count);
    if (!arena->buffers) {
        munmap(arena->pages, records_size(count));
        return -ENOMEM;
    }
    return 0;
}

void arena_destroy(struct arena *arena)
{
    munmap(arena->buffers, to_bytes(arena->count));
    munmap(arena->pages, records_size(arena->count));
}

/* A huge page would put memory back under buffers that must have none. */
static void forbid_huge_pages(struct arena *arena, uint64_t first, uint64_t end)
{
    (void)madvise(arena->buffers + to_bytes(first), to_bytes(end - first), MADV_NOHUGEPAGE);
}

static void free_host_pages(struct arena *arena, uint64_t first, uint64_t end)
{
    if (arena->split_low < arena->low) {
        arena->split_low = min_u64(align_up(arena->low, HUGE_PAGES), arena->count);
        forbid_huge_pages(arena, 0, arena->split_low);
    }
    char *start = arena->buffers + to_bytes(first);
    size_t size = to_bytes(end - first);
    if (madvise(start, size, MADV_DONTNEED_LOCKED) == 0)
        return;
    /* Before Linux 5.18, locked memory cannot be given back. */
    munlock(arena->buffers, to_bytes(arena->count));
    (void)madvise(start, size, MADV_DONTNEED);
}

/* Whether any buffer is wanted in the host page that starts with buffer `first`. */
static bool group_is_wanted(const struct arena *arena, uint64_t first)
{
    return memchr(arena->wanted + first, true, arena->group) != NULL;
}

static void drop_buffers(struct arena *arena, uint64_t first, uint64_t end)
{
    memset(arena->wanted + first, false, end - first);
    first = align_down(first, arena->group);
    end = align_up(end, arena->group);
    if (group_is_wanted(arena, first))
        first += arena->group;
    if (first < end && group_is_wanted(arena, end - arena->group))
        end -= arena->group;
    if (first < end)
        free_host_pages(arena, first, end);
}

void arena_claim_buffer(struct arena *arena, const struct page *page)
{
    arena->wanted[page - arena->pages] = true;
}

void arena_drop_buffer(struct arena *arena, const struct page *page)
{
    uint64_t number = (uint64_t)(page - arena->pages);
    drop_buffers(arena, number, number + 1);
}

bool arena_trim(struct arena *arena)
{
    uint64_t numbers[TRIM_PAGES];
    size_t count = 0;
    struct page *page;
    while (count < TRIM_PAGES && (page = TAILQ_LAST(&arena->warm, page_list))) {
        TAILQ_REMOVE(&arena->warm, page, link);
        TAILQ_INSERT_HEAD(&arena->cold, page, link);
        numbers[count++] = (uint64_t)(page - arena->pages);
    }
    qsort(numbers, count, sizeof(numbers[0]), array_compare);
    for (size_t start = 0, i = 0; i < count; i++) {
        if (i + 1 == count || numbers[i + 1] != numbers[i] + 1) {
            drop_buffers(arena, numbers[start], numbers[i] + 1);
            start = i + 1;
        }
    }
    return count > 0;
}

static struct page *pop(struct page_list *list)
{
    struct page *page = TAILQ_FIRST(list);
    TAILQ_REMOVE(list, page, link);
    return page;
}

static struct page *take_with_buffer(struct arena *arena)
{
    if (!TAILQ_EMPTY(&arena->warm))
        return pop(&arena->warm);
    if (arena->low < arena->high)
        return &arena->pages[arena->low++];
    return pop(&arena->cold);
}

static struct page *take_without_buffer(struct arena *arena)
{
    if (TAILQ_EMPTY(&arena->cold) && arena->low < arena->high) {
        if (--arena->high < arena->split_high) {
            arena->split_high = align_down(arena->high, HUGE_PAGES);
            forbid_huge_pages(arena, arena->split_high, arena->count);
        }
        return &arena->pages[arena->high];
    }
    if (TAILQ_EMPTY(&arena->cold))
        arena_trim(arena);
    return pop(&arena->cold);
}

struct page *arena_take(struct arena *arena, bool in_memfd)
{
    struct page *page = in_memfd ? take_without_buffer(arena) : take_with_buffer(arena);
    memset(page, 0, sizeof(*page));
    page->in_memfd = in_memfd;
    if (!in_memfd)
        arena_claim_buffer(arena, page);
    return page;
}

void arena_give(struct arena *arena, struct page *page)
{
    struct page_list *list = page->in_memfd ? &arena->cold : &arena->warm;
    TAILQ_INSERT_HEAD(list, page, link);
}
