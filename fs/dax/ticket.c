#include "fs/dax/ticket.h"

#include "fs/dax/inodes.h"
#include "fs/dax/linger.h"
#include "fs/dax/token.h"
#include "util/clock.h"

#include <fcntl.h>
#include <poll.h>

/* A client can hang up and still keep its last request from ending, but only this long matters. */
#define REAP_PATIENCE (5 * SECOND)

static uint32_t open_flags_of(struct dax *dax, const struct dax_open *open)
{
    int access = open->flags & O_ACCMODE;

    return (access == O_RDONLY || access == O_RDWR ? PAGERFS_OPEN_READABLE : 0) |
           (access == O_WRONLY || access == O_RDWR ? PAGERFS_OPEN_WRITABLE : 0) |
           (inodes_is_atomic(dax, open->inode->ino) ? PAGERFS_OPEN_ATOMIC : 0) |
           (open->on_vmo ? PAGERFS_OPEN_ON_VMO : 0) |
           (open->backing_id ? PAGERFS_OPEN_PASSTHROUGH : 0);
}

static int make_secrets(struct dax_inode *inode)
{
    int rc = token_make(&inode->secrets[false]);

    if (!rc)
        rc = token_make(&inode->secrets[true]);
    inode->has_secrets = rc == 0;
    return rc;
}

int dax_get_ticket(struct dax *dax, struct dax_open *open, struct pagerfs_open_info *info)
{
    struct dax_inode *inode = open->inode;

    open->settled = open->replied = true;
    *info = (struct pagerfs_open_info){.flags = open_flags_of(dax, open)};

    /*
     * Every memfd can be read, so an open that cannot read gets a ticket that is good for nothing.
     */
    if (!(info->flags & PAGERFS_OPEN_READABLE))
        return 0;

    pthread_mutex_lock(&dax->lock);
    int rc = inode->has_secrets ? 0 : make_secrets(inode);
    if (!rc)
        info->ticket = (struct pagerfs_ticket){
            inode->ino, open->serial, inode->secrets[(info->flags & PAGERFS_OPEN_WRITABLE) != 0]};
    pthread_mutex_unlock(&dax->lock);
    return rc;
}

/* A passthrough mapping does not keep its open, so ours stand in for it. */
static struct fs_file *file_for(const struct dax_inode *inode, uint64_t serial, bool writable)
{
    const struct dax_open *open;

    LIST_FOREACH (open, &inode->opens, link) {
        if (open->serial == serial)
            return fs_file_writable(open->file) == writable ? open->file : NULL;
    }
    if (!inode->passthrough)
        return NULL;
    return writable ? inode->writer : inode->keeper;
}

static void link_use(struct dax_use *use)
{
    fs_file_ref(use->file);
    use->inode->references++;
    LIST_INSERT_HEAD(&use->inode->uses, use, link);
}

int use_begin(struct dax *dax, const struct pagerfs_ticket *ticket, int socket, struct dax_use *use)
{
    pthread_mutex_lock(&dax->lock);
    *use = (struct dax_use){.inode = inodes_find(dax, ticket->ino), .socket = socket};
    if (use->inode && use->inode->has_secrets) {
        use->writable = token_matches(&ticket->secret, &use->inode->secrets[true]);
        if (use->writable || token_matches(&ticket->secret, &use->inode->secrets[false]))
            use->file = file_for(use->inode, ticket->open, use->writable);
    }
    if (use->file)
        link_use(use);
    pthread_mutex_unlock(&dax->lock);
    return use->file ? 0 : -EBADF;
}

void use_copy(struct dax *dax, const struct dax_use *from, int socket, struct dax_use *use)
{
    *use = (struct dax_use){
        .inode = from->inode, .file = from->file, .writable = from->writable, .socket = socket};
    pthread_mutex_lock(&dax->lock);
    link_use(use);
    pthread_mutex_unlock(&dax->lock);
}

void use_end(struct dax *dax, struct dax_use *use)
{
    struct dax_inode *inode = use->inode;

    fs_file_close(use->file);
    pthread_mutex_lock(&dax->lock);
    LIST_REMOVE(use, link);
    bool last = LIST_EMPTY(&inode->uses) && LIST_EMPTY(&inode->opens);
    pthread_cond_broadcast(&dax->use_ended);
    pthread_mutex_unlock(&dax->lock);

    if (last)
        linger_or_end(dax, inode);
    inodes_put(dax, inode);
}

static bool has_dead_user(const struct dax_inode *inode)
{
    const struct dax_use *use;
    int asked = -1;

    LIST_FOREACH (use, &inode->uses, link) {
        struct pollfd peer = {.fd = use->socket};

        if (use->socket != asked && poll(&peer, 1, 0) > 0)
            return true;
        asked = use->socket;
    }
    return false;
}

void dax_reap(struct dax *dax, uint64_t ino)
{
    const struct dax_inode *inode;
    uint64_t deadline = 0;

    pthread_mutex_lock(&dax->lock);
    while ((inode = inodes_find(dax, ino)) && has_dead_user(inode)) {
        deadline = deadline ? deadline : clock_now() + REAP_PATIENCE;
        if (!clock_wait_until(&dax->use_ended, &dax->lock, deadline))
            break;
    }
    pthread_mutex_unlock(&dax->lock);
}

/* The next passthrough inode that has a use, by number; or 0. */
static uint64_t next_in_use(struct dax *dax, uint64_t after)
{
    uint64_t next = 0;

    pthread_mutex_lock(&dax->lock);
    for (const struct dax_inode *inode = dax->inodes; inode; inode = inode->hash.next) {
        if (inode->passthrough && !LIST_EMPTY(&inode->uses) && inode->ino > after &&
            (next == 0 || inode->ino < next))
            next = inode->ino;
    }
    pthread_mutex_unlock(&dax->lock);
    return next;
}

/*
 * A descriptor that was opened before its inode became passthrough cannot give a client a tether.
 */
bool dax_has_hidden_mappings(struct dax *dax)
{
    for (uint64_t ino = 0; (ino = next_in_use(dax, ino)) != 0;) {
        dax_reap(dax, ino);
        if (next_in_use(dax, ino - 1) == ino)
            return true;
    }
    return false;
}
