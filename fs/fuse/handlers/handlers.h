/* The handlers that server.c gives to libfuse, and what they share, by the file that has them. */
#ifndef FS_FUSE_HANDLERS_HANDLERS_H
#define FS_FUSE_HANDLERS_HANDLERS_H

#include "fs/fuse/channel/front.h"

/* init.c */
void on_init(void *context, struct fuse_conn_info *connection);

/* names.c */
void on_lookup(fuse_req_t req, fuse_ino_t dir, const char *name);
void on_forget(fuse_req_t req, fuse_ino_t ino, uint64_t lookups);
void on_forget_many(fuse_req_t req, size_t count, struct fuse_forget_data *forgets);
void on_mknod(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode, dev_t rdev);
void on_mkdir(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode);
void on_symlink(fuse_req_t req, const char *target, fuse_ino_t dir, const char *name);
void on_readlink(fuse_req_t req, fuse_ino_t ino);
void on_link(fuse_req_t req, fuse_ino_t ino, fuse_ino_t dir, const char *name);
void on_unlink(fuse_req_t req, fuse_ino_t dir, const char *name);
void on_rmdir(fuse_req_t req, fuse_ino_t dir, const char *name);
void on_rename(fuse_req_t req, fuse_ino_t from_dir, const char *from, fuse_ino_t to_dir,
               const char *to, unsigned flags);

struct fs_new_inode new_inode_of(fuse_req_t req, mode_t mode); /* owned by the caller */

/* directory.c */
void on_opendir(fuse_req_t req, fuse_ino_t dir, struct fuse_file_info *info);
void on_readdir(fuse_req_t req, fuse_ino_t dir, size_t size, off_t offset,
                struct fuse_file_info *info);
void on_readdirplus(fuse_req_t req, fuse_ino_t dir, size_t size, off_t offset,
                    struct fuse_file_info *info);
void on_fsyncdir(fuse_req_t req, fuse_ino_t dir, int data_only, struct fuse_file_info *info);

/* attributes.c */
void on_getattr(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *info);
void on_setattr(fuse_req_t req, fuse_ino_t ino, struct stat *attr, int which,
                struct fuse_file_info *info);
void on_statfs(fuse_req_t req, fuse_ino_t ino);

/* xattr.c */
void on_setxattr(fuse_req_t req, fuse_ino_t ino, const char *name, const char *value, size_t size,
                 int flags);
void on_getxattr(fuse_req_t req, fuse_ino_t ino, const char *name, size_t size);
void on_listxattr(fuse_req_t req, fuse_ino_t ino, size_t size);
void on_removexattr(fuse_req_t req, fuse_ino_t ino, const char *name);

/* open.c */
void on_open(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *info);
void on_create(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode,
               struct fuse_file_info *info);
void on_flush(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *info);
void on_release(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *info);

void handle_close(struct server *server, struct handle *handle);

bool handle_any_writer(struct server *server, uint64_t ino); /* looks at every open */

/* Truncates through `handle` or, if that is NULL or read-only, through an open of its own. */
int handle_truncate(fuse_req_t req, uint64_t ino, const struct handle *handle, uint64_t size);

/* io.c */
void on_read(fuse_req_t req, fuse_ino_t ino, size_t size, off_t offset,
             struct fuse_file_info *info);
void on_write(fuse_req_t req, fuse_ino_t ino, const char *data, size_t size, off_t offset,
              struct fuse_file_info *info);
void on_fsync(fuse_req_t req, fuse_ino_t ino, int data_only, struct fuse_file_info *info);
void on_fallocate(fuse_req_t req, fuse_ino_t ino, int mode, off_t offset, off_t length,
                  struct fuse_file_info *info);
void on_lseek(fuse_req_t req, fuse_ino_t ino, off_t offset, int whence,
              struct fuse_file_info *info);
void on_copy(fuse_req_t req, fuse_ino_t from_ino, off_t from_offset, struct fuse_file_info *from,
             fuse_ino_t to_ino, off_t to_offset, struct fuse_file_info *to, size_t length,
             int flags);

/* ioctl.c */
void on_ioctl(fuse_req_t req, fuse_ino_t ino, unsigned command, void *argument,
              struct fuse_file_info *info, unsigned flags, const void *in, size_t in_size,
              size_t out_size);

#endif
