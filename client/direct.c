#include "client/direct.h"

#include "client/kernel.h"
#include "client/lock.h"
#include "client/session.h"

#include <pthread.h>

static int fetch_memfd(struct daemon *daemon, const struct region *region)
{
    int memfd;
    struct exchange exchange = {
        .request = {.type = PAGERFS_REQUEST_MEMFD, .ticket = region->ticket}, .received = &memfd};

    int rc = daemon ? daemon_call(daemon, &exchange) : -EMFILE;
    return rc ? rc : memfd;
}

/*
 * The pages stay inaccessible until the daemon traps them. The kernel registers no shared mapping
 * of a read-only descriptor, but a private one that is never written shows the same pages.
 */
static int map_memfd(struct daemon *daemon, struct region *region, int placement)
{
    int rc = daemon ? session_start(daemon) : -EMFILE;
    int memfd = rc ? rc : fetch_memfd(daemon, region);
    if (memfd < 0)
        return memfd;

    size_t length = region_length(region);
    int sharing = region->open_flags & PAGERFS_OPEN_WRITABLE ? MAP_SHARED : MAP_PRIVATE;
    rc = kernel_mmap(&region->start, length, PROT_NONE, sharing | placement, memfd, region->offset);
    region->end = region->start + length;
    KERNEL(close, memfd);
    return rc;
}

static int attach(struct daemon *daemon, const struct region *region, bool storable)
{
    struct exchange exchange = {.request = {.type = PAGERFS_REQUEST_ATTACH,
                                            .argument = storable,
                                            .ticket = region->ticket,
                                            .address = region->start,
                                            .offset = region->offset,
                                            .length = region_length(region)}};

    return daemon_call(daemon, &exchange);
}

static void detach(const struct region *region)
{
    struct daemon *daemon = daemon_named(&region->daemon);
    struct exchange exchange = {.request = {.type = PAGERFS_REQUEST_DETACH,
                                            .address = region->start,
                                            .length = region_length(region)}};

    if (daemon && daemon->in_session)
        daemon_call(daemon, &exchange);
}

/* A child's copy of the mapping would not be trapped, so it gets none, and maps its own. */
static int activate(struct daemon *daemon, const struct region *region)
{
    KERNEL(madvise, region->start, region_length(region), MADV_NOHUGEPAGE);
    int rc = KERNEL(madvise, region->start, region_length(region), MADV_DONTFORK);
    if (!rc)
        rc = attach(daemon, region, region->storable);
    if (!rc) {
        rc = KERNEL(mprotect, region->start, region_length(region), (long)region->protection);
        if (rc)
            detach(region);
    }
    if (rc)
        KERNEL(munmap, region->start, region_length(region));
    return rc;
}

int direct_map_private(const struct region *file, uintptr_t *address, size_t length, int protection,
                       int flags, uint64_t offset)
{
    int memfd = fetch_memfd(daemon_named(&file->daemon), file);
    if (memfd < 0)
        return memfd;
    int rc = kernel_mmap(address, length, protection, flags, memfd, offset);
    KERNEL(close, memfd);
    return rc;
}

/* Failing the file itself, a page of the memfd makes the daemon keep the file and its tickets. */
static int make_tether(struct region *region, int fd)
{
    int rc = kernel_mmap(&region->tether, page_size(), PROT_NONE, MAP_PRIVATE, fd, 0);
    if (rc != -ENODEV)
        return rc;
    return direct_map_private(region, &region->tether, page_size(), PROT_NONE, MAP_PRIVATE, 0);
}

int direct_map(struct region *region, int placement, int fd)
{
    struct daemon *daemon = daemon_named(&region->daemon);

    int rc = map_memfd(daemon, region, placement);
    if (rc)
        return rc;
    direct_forget(region->start, region->end, region->tether);
    rc = activate(daemon, region);
    if (rc)
        return rc;

    /* It comes last, so that it cannot take the place that the program asked for. */
    if (!region->tether)
        rc = make_tether(region, fd);
    if (rc) {
        KERNEL(munmap, region->start, region_length(region));
        detach(region);
        return rc;
    }
    table_insert(region);
    return 0;
}

int direct_allow_stores(struct region *region)
{
    struct daemon *daemon = daemon_named(&region->daemon);

    int rc = daemon ? attach(daemon, region, true) : -EMFILE;
    if (rc)
        return rc;
    /* Pages that were mapped for reading carry no write protection of the daemon's. */
    rc = KERNEL(madvise, region->start, region_length(region), MADV_DONTNEED_LOCKED);
    region->storable = rc == 0;
    return rc;
}

void direct_forget(uintptr_t start, uintptr_t end, uintptr_t kept)
{
    table_split(start, end);
    for (struct region *region; (region = table_next(start)) && region->start < end;) {
        uintptr_t tether = region->tether;

        if (region->kind == REGION_DIRECT)
            detach(region);
        table_remove(region);
        if (tether && tether != kept && !table_uses_tether(tether))
            KERNEL(munmap, tether, page_size());
    }
}

/* ---- fork ---- */

static bool hold_place(struct region *region)
{
    return kernel_mmap(&region->start, region_length(region), PROT_NONE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0) == 0;
}

static void map_again(struct region *region)
{
    struct daemon *daemon = daemon_named(&region->daemon);

    if (map_memfd(daemon, region, MAP_FIXED) != 0 || activate(daemon, region) != 0)
        session_lose(region);
}

static void restart_in_child(void)
{
    int saved = errno;

    daemons_restart();
    for (struct region *region = table_next(0); region;) {
        uintptr_t end = region->end;

        if (region->not_forked)
            direct_forget(region->start, end, 0);
        region = table_next(end);
    }

    /* Starting a thread maps its stack, which must not land in a hole that fork has left. */
    FOR_EACH_REGION (region, 0, UINTPTR_MAX) {
        if (region->kind == REGION_DIRECT && !hold_place(region))
            region->kind = REGION_LOST;
    }
    FOR_EACH_REGION (region, 0, UINTPTR_MAX) {
        if (region->kind == REGION_DIRECT)
            map_again(region);
    }
    client_unlock();
    errno = saved;
}

static void install_fork_handlers(void)
{
    pthread_atfork(client_lock, client_unlock, restart_in_child);
}

/*
 * Not a constructor: handlers run in the child in the order they were installed, and an
 * allocator's must have run before this one starts a thread.
 */
void direct_follow_forks(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, install_fork_handlers);
}
