#include "fs/dax/session.h"

#include "fs/dax/pin_watch.h"
#include "fs/dax/ticket.h"
#include "fs/dax/token.h"
#include "pager/mapping.h"

#include <bsd/sys/tree.h>
#include <linux/userfaultfd.h>
#include <stdlib.h>
#include <unistd.h>

struct range {
    uint64_t start;
    uint64_t end;
    struct dax_use use;
    RB_ENTRY(range) node;
};

struct session {
    struct dax *dax;
    struct pagerfs_token name;
    int uffd; /* the address space owns it */
    int socket;
    pid_t process;
    struct pin_watch *pins;

    pthread_mutex_t lock;
    struct address_space *space; /* NULL once it has ended; cleared under both locks */
    RB_HEAD(range_tree, range) ranges;

    /* Under the lock of `struct dax`. */
    unsigned references;
    LIST_ENTRY(session) link;
};

static int compare_ranges(const struct range *a, const struct range *b)
{
    return (a->end > b->end) - (a->end < b->end);
}

/* NOLINTNEXTLINE: the expansion is not ours */
RB_GENERATE_INTERNAL(range_tree, range, node, compare_ranges, __attribute__((unused)) static)

/* ---- Ranges ---- */

static struct range *first_ending_after(struct session *session, uint64_t address)
{
    struct range key = {.end = address + 1};

    return RB_NFIND(range_tree, &session->ranges, &key);
}

static void add_range(struct session *session, struct range *range, const struct dax_use *use)
{
    use_copy(session->dax, use, session->socket, &range->use);
    RB_INSERT(range_tree, &session->ranges, range);
    dax_count(session->dax, &session->dax->stats.direct_mappings, 1);
}

static void drop_range(struct session *session, struct range *range)
{
    RB_REMOVE(range_tree, &session->ranges, range);
    use_end(session->dax, &range->use);
    dax_count(session->dax, &session->dax->stats.direct_mappings, -1);
    free(range);
}

/* Clears an interval. Returns `spare`, unless it was needed to cut a range in two. */
static struct range *carve(struct session *session, uint64_t start, uint64_t end,
                           struct range *spare)
{
    struct range *range = first_ending_after(session, start);

    if (range && range->start < start && range->end > end) {
        *spare = (struct range){.start = range->start, .end = start};
        range->start = end;
        add_range(session, spare, &range->use);
        return NULL;
    }
    while ((range = first_ending_after(session, start)) && range->start < end) {
        if (range->start < start)
            range->end = start;
        else if (range->end > end)
            range->start = end;
        else
            drop_range(session, range);
    }
    return spare;
}

/* ---- Lifetime ---- */

int session_create(struct dax *dax, int uffd, int socket, pid_t process, struct session **created,
                   struct pagerfs_token *name)
{
    struct session *session = calloc(1, sizeof(*session));

    int rc = session ? token_make(&session->name) : -ENOMEM;
    if (rc)
        close(uffd);
    else
        rc = address_space_create(uffd, &session->space);
    if (!rc && (rc = pin_watch_start(session->space, process, &session->pins)))
        address_space_destroy(session->space);
    if (rc) {
        free(session);
        return rc;
    }
    session->dax = dax;
    session->uffd = uffd;
    session->socket = socket;
    session->process = process;
    session->references = 1;
    pthread_mutex_init(&session->lock, NULL);
    pthread_mutex_lock(&dax->lock);
    LIST_INSERT_HEAD(&dax->sessions, session, link);
    pthread_mutex_unlock(&dax->lock);
    *name = session->name;
    *created = session;
    return 0;
}

static void add_faults(struct address_space *space, struct dax_stats *stats)
{
    struct address_space_stats faults;

    address_space_get_stats(space, &faults);
    stats->read_faults += faults.read_faults;
    stats->write_faults += faults.write_faults;
    stats->refused_faults += faults.refusals;
}

void sessions_count_faults(struct dax *dax, struct dax_stats *stats)
{
    const struct session *session;

    LIST_FOREACH (session, &dax->sessions, link)
        add_faults(session->space, stats);
}

void session_close(struct session *session)
{
    struct dax *dax = session->dax;
    struct address_space *space = session->space;

    pthread_mutex_lock(&session->lock);
    pthread_mutex_lock(&dax->lock);
    LIST_REMOVE(session, link);
    add_faults(space, &dax->stats);
    session->space = NULL;
    pthread_mutex_unlock(&dax->lock);

    address_space_destroy(space);
    for (struct range *range; (range = first_ending_after(session, 0));)
        drop_range(session, range);
    pthread_mutex_unlock(&session->lock);
    pin_watch_stop(session->pins);
    session_put(session);
}

struct session *session_find(struct dax *dax, const struct pagerfs_token *name)
{
    struct session *session;

    pthread_mutex_lock(&dax->lock);
    LIST_FOREACH (session, &dax->sessions, link) {
        if (token_matches(&session->name, name)) {
            session->references++;
            break;
        }
    }
    pthread_mutex_unlock(&dax->lock);
    return session;
}

void session_put(struct session *session)
{
    if (!session)
        return;
    pthread_mutex_lock(&session->dax->lock);
    bool last = --session->references == 0;
    pthread_mutex_unlock(&session->dax->lock);
    if (last) {
        pthread_mutex_destroy(&session->lock);
        free(session);
    }
}

/* ---- Requests ---- */

/* The client's own descriptor is out of the reach of the thread that maps. */
static int register_range(struct session *session, const struct range *range, bool writable)
{
    struct uffdio_register request = {
        .range = {range->start, range->end - range->start},
        .mode = UFFDIO_REGISTER_MODE_MISSING | UFFDIO_REGISTER_MODE_MINOR |
                (writable ? UFFDIO_REGISTER_MODE_WP : 0),
    };

    return ioctl(session->uffd, UFFDIO_REGISTER, &request) == 0 ? 0 : -errno;
}

static int enter_store(void *context, void *file)
{
    const struct session *session = context;

    return fs_enter_store(file, session->process);
}

static void leave_store(void *context, void *file)
{
    (void)context;
    fs_leave_store(file);
}

int session_attach(struct session *session, const struct dax_use *use, uint64_t address,
                   uint64_t length, uint64_t offset, bool storable)
{
    struct range *range = malloc(sizeof(*range));
    struct range *spare = malloc(sizeof(*spare));
    int rc = range && spare ? 0 : -ENOMEM;

    pthread_mutex_lock(&session->lock);
    if (!rc) {
        *range = (struct range){.start = address, .end = address + length};
        rc = session->space ? register_range(session, range, use->writable) : -ESRCH;
    }
    if (!rc)
        rc = address_space_map_gated(
            session->space, address, length, fs_file_vmo(use->file), offset, storable,
            &(struct store_gate){enter_store, leave_store, session, use->file});
    if (!rc) {
        spare = carve(session, range->start, range->end, spare);
        add_range(session, range, use);
        range = NULL;
    }
    pthread_mutex_unlock(&session->lock);
    free(range);
    free(spare);
    return rc;
}

int session_detach(struct session *session, uint64_t address, uint64_t length)
{
    struct range *spare = malloc(sizeof(*spare));

    if (!spare)
        return -ENOMEM;
    pthread_mutex_lock(&session->lock);
    int rc = session->space ? address_space_unmap(session->space, address, length) : -ESRCH;
    if (!rc)
        spare = carve(session, address, address + length, spare);
    pthread_mutex_unlock(&session->lock);
    free(spare);
    return rc;
}

int session_moor(struct session *session, uint64_t address, uint64_t length)
{
    int rc = 0;

    pthread_mutex_lock(&session->lock);
    for (const struct range *range = first_ending_after(session, address);
         !rc && range && range->start < address + length;
         range = first_ending_after(session, range->end))
        rc = fs_file_expect_untrapped(range->use.file);
    if (!rc)
        rc = session->space ? address_space_hold(session->space, address, length) : -ESRCH;
    pthread_mutex_unlock(&session->lock);
    return rc;
}

void session_heal(struct session *session)
{
    if (!session)
        return;
    pthread_mutex_lock(&session->lock);
    if (session->space)
        address_space_heal(session->space);
    pthread_mutex_unlock(&session->lock);
}
