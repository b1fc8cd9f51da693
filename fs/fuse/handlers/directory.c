/* Requests on an open directory. The daemon keeps nothing for one. */
#include "fs/fuse/channel/wire.h"
#include "fs/fuse/handlers/handlers.h"
#include "util/macros.h"

#include <errno.h>

struct listing {
    fuse_req_t req;
    bool with_attributes;
    char *buffer;
    size_t capacity;
    size_t length;
};

/* Told ENOSYS, the kernel stops asking to open directories, and caches their listings. */
void on_opendir(fuse_req_t req, fuse_ino_t dir, struct fuse_file_info *info)
{
    (void)dir;
    if (server_of(req)->offered & FUSE_NO_OPENDIR_SUPPORT)
        reply_status(req, -ENOSYS);
    else
        fuse_reply_open(req, info);
}

/* A name whose inode cannot be read is still listed. Node 0 makes the kernel look it up. */
static size_t add_with_attributes(const struct listing *listing, const struct fs_entry *entry)
{
    struct fuse_entry_param found = {.attr = {.st_ino = entry->ino, .st_mode = entry->type}};
    struct stat attr;

    if (fs_getattr(fs_of(listing->req), entry->ino, &attr) == 0 &&
        (attr.st_mode & S_IFMT) == entry->type)
        found = entry_of(listing->req, &attr);
    return fuse_add_direntry_plus(listing->req, listing->buffer + listing->length,
                                  listing->capacity - listing->length, entry->name, &found,
                                  (off_t)entry->offset);
}

static size_t add_name(const struct listing *listing, const struct fs_entry *entry)
{
    struct stat attr = {.st_ino = entry->ino, .st_mode = entry->type};

    return fuse_add_direntry(listing->req, listing->buffer + listing->length,
                             listing->capacity - listing->length, entry->name, &attr,
                             (off_t)entry->offset);
}

static int add_entry(void *context, const struct fs_entry *entry)
{
    struct listing *listing = context;
    size_t size =
        listing->with_attributes ? add_with_attributes(listing, entry) : add_name(listing, entry);

    if (size > listing->capacity - listing->length)
        return 1;
    listing->length += size;
    return 0;
}

/* The entries before an error are sent. The next request starts at it, and reports it. */
static void list(fuse_req_t req, fuse_ino_t dir, size_t size, off_t offset, bool with_attributes)
{
    struct listing listing = {req, with_attributes, wire_scratch(), min_u64(size, FRONT_IO_MAX), 0};
    int rc = fs_readdir(fs_of(req), dir, (uint64_t)offset, add_entry, &listing);

    if (rc && listing.length == 0)
        reply_status(req, rc);
    else
        fuse_reply_buf(req, listing.buffer, listing.length);
}

void on_readdir(fuse_req_t req, fuse_ino_t dir, size_t size, off_t offset,
                struct fuse_file_info *info)
{
    (void)info;
    list(req, dir, size, offset, false);
}

void on_readdirplus(fuse_req_t req, fuse_ino_t dir, size_t size, off_t offset,
                    struct fuse_file_info *info)
{
    (void)info;
    list(req, dir, size, offset, true);
}

void on_fsyncdir(fuse_req_t req, fuse_ino_t dir, int data_only, struct fuse_file_info *info)
{
    (void)dir;
    (void)data_only;
    (void)info;
    reply_status(req, fs_sync_names(fs_of(req)));
}
