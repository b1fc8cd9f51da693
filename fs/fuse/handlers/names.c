/* Requests that look up, add and remove names. */
#include "fs/fuse/handlers/dirsync.h"
#include "fs/fuse/handlers/handlers.h"
#include "fs/fuse/handlers/origins.h"
#include "fs/fuse/handlers/views.h"
#include "fs/names/shelf.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

/* A snapshot brings these names, and so does the end of a real entry that hid the shelf. */
static bool may_appear_unasked(fuse_ino_t dir, const char *name)
{
    return dir == SHELF_INO || (dir == FS_ROOT_INO && strcmp(name, SHELF_NAME) == 0);
}

void on_lookup(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    struct stat attr;
    uint64_t view = views_look_up(server_of(req), dir, name);
    int rc = view ? fs_getattr(fs_of(req), view, &attr) : fs_lookup(fs_of(req), dir, name, &attr);
    bool by_handle = strcmp(name, ".") == 0;

    if (rc == 0 && by_handle && origins_refuse(req, &attr))
        rc = -ESTALE;

    /* Inode 0 is a miss that the kernel may remember. */
    if (rc == -ENOENT && !by_handle && !may_appear_unasked(dir, name))
        reply_entry(req, 0, &(struct stat){.st_ino = 0});
    else
        reply_entry(req, rc, &attr);
}

/* The kernel forgets an inode all at once, when it evicts it, so lookups need no counting. */
void on_forget(fuse_req_t req, fuse_ino_t ino, uint64_t lookups)
{
    (void)lookups;
    fs_forget(fs_of(req), ino);
    fuse_reply_none(req);
}

void on_forget_many(fuse_req_t req, size_t count, struct fuse_forget_data *forgets)
{
    for (size_t i = 0; i < count; i++)
        fs_forget(fs_of(req), forgets[i].ino);
    fuse_reply_none(req);
}

struct fs_new_inode new_inode_of(fuse_req_t req, mode_t mode)
{
    const struct fuse_ctx *caller = fuse_req_ctx(req);

    return (struct fs_new_inode){
        .mode = mode,
        .umask = caller->umask,
        .uid = caller->uid,
        .gid = caller->gid,
    };
}

/* Answers a request that has changed `name`. The reply has `attr`, unless that is NULL. */
static void conclude(fuse_req_t req, int rc, fuse_ino_t dir, const char *name,
                     const struct stat *attr)
{
    struct server *server = server_of(req);

    if (rc == 0)
        rc = dirsync_commit(server, dir);
    if (attr)
        reply_entry(req, rc, attr);
    else
        reply_status(req, rc);
    dirsync_after_reply(server, rc, dir, name);
}

static void create(fuse_req_t req, fuse_ino_t dir, const char *name,
                   const struct fs_new_inode *spec)
{
    struct stat attr;

    conclude(req, fs_create(fs_of(req), dir, name, spec, &attr), dir, name, &attr);
}

void on_mknod(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode, dev_t rdev)
{
    struct fs_new_inode spec = new_inode_of(req, mode);

    spec.rdev = rdev;
    create(req, dir, name, &spec);
}

void on_mkdir(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode)
{
    struct fs_new_inode spec = new_inode_of(req, S_IFDIR | mode);

    create(req, dir, name, &spec);
}

void on_symlink(fuse_req_t req, const char *target, fuse_ino_t dir, const char *name)
{
    struct fs_new_inode spec = new_inode_of(req, S_IFLNK);

    spec.target = target;
    create(req, dir, name, &spec);
}

void on_readlink(fuse_req_t req, fuse_ino_t ino)
{
    char target[FS_SYMLINK_MAX + 1];
    int rc = fs_readlink(fs_of(req), ino, target);

    if (rc)
        reply_status(req, rc);
    else
        fuse_reply_readlink(req, target);
}

void on_link(fuse_req_t req, fuse_ino_t ino, fuse_ino_t dir, const char *name)
{
    struct stat attr;

    conclude(req, fs_link(fs_of(req), ino, dir, name, &attr), dir, name, &attr);
}

void on_unlink(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    conclude(req, fs_unlink(fs_of(req), dir, name), dir, name, NULL);
}

void on_rmdir(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    conclude(req, fs_rmdir(fs_of(req), dir, name), dir, name, NULL);
}

/* The kernel keeps the listing of a directory that has moved, with the old ".." in it. */
static void drop_listing(struct server *server, fuse_ino_t dir, const char *name)
{
    struct stat attr;

    if (fs_lookup(server->fs, dir, name, &attr) == 0 && S_ISDIR(attr.st_mode))
        notify_contents(server, attr.st_ino, 0, 0);
}

static int rename_as_asked(fuse_req_t req, fuse_ino_t from_dir, const char *from, fuse_ino_t to_dir,
                           const char *to, unsigned flags)
{
    if (!(flags & RENAME_WHITEOUT))
        return fs_rename(fs_of(req), from_dir, from, to_dir, to, flags);

    struct fs_new_inode owner = new_inode_of(req, S_IFCHR);

    return fs_rename_whiteout(fs_of(req), from_dir, from, to_dir, to,
                              flags & ~(unsigned)RENAME_WHITEOUT, owner.uid, owner.gid);
}

void on_rename(fuse_req_t req, fuse_ino_t from_dir, const char *from, fuse_ino_t to_dir,
               const char *to, unsigned flags)
{
    struct server *server = server_of(req);
    int rc = rename_as_asked(req, from_dir, from, to_dir, to, flags);

    if (rc == 0 && from_dir != to_dir) {
        drop_listing(server, to_dir, to);
        if (flags & RENAME_EXCHANGE)
            drop_listing(server, from_dir, from);
        rc = dirsync_commit(server, from_dir);
    }
    conclude(req, rc, to_dir, to, NULL);
    dirsync_after_reply(server, rc, from_dir, from);
}
