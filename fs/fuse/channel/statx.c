#include "fs/fuse/channel/statx.h"

#include "fs/format/flag_table.h"

#include <sys/sysmacros.h>

/* The kernel's struct fuse_statx_out. Its last member has the layout of struct statx. */
struct statx_reply {
    uint64_t valid_seconds;
    uint32_t valid_nanoseconds;
    uint32_t flags;
    uint64_t spare[2];
    struct statx attr;
};

static_assert(sizeof(struct statx_reply) == 288, "the size that the kernel expects");

static struct statx_timestamp timestamp_of(struct timespec time)
{
    return (struct statx_timestamp){.tv_sec = time.tv_sec, .tv_nsec = (uint32_t)time.tv_nsec};
}

static struct statx statx_of(const struct stat *attr, const struct fs_birth *birth)
{
    return (struct statx){
        .stx_mask = STATX_BASIC_STATS | STATX_BTIME,
        .stx_blksize = (uint32_t)attr->st_blksize,
        .stx_nlink = (uint32_t)attr->st_nlink,
        .stx_uid = attr->st_uid,
        .stx_gid = attr->st_gid,
        .stx_mode = (uint16_t)attr->st_mode,
        .stx_ino = attr->st_ino,
        .stx_size = (uint64_t)attr->st_size,
        .stx_blocks = (uint64_t)attr->st_blocks,
        .stx_atime = timestamp_of(attr->st_atim),
        .stx_btime = timestamp_of(birth->time),
        .stx_ctime = timestamp_of(attr->st_ctim),
        .stx_mtime = timestamp_of(attr->st_mtim),
        .stx_rdev_major = major(attr->st_rdev),
        .stx_rdev_minor = minor(attr->st_rdev),
    };
}

/* Linux does not pass these on to the program yet. */
static void add_attributes(struct statx *attr, unsigned flags)
{
    for (size_t i = 0; i < FLAG_COUNT; i++) {
        attr->stx_attributes_mask |= flag_table[i].attribute;
        attr->stx_attributes |= flags & flag_table[i].flag ? flag_table[i].attribute : 0;
    }
}

void reply_statx(fuse_req_t req, const struct stat *attr, uint64_t seconds)
{
    struct statx_reply reply = {.valid_seconds = seconds};
    struct fs_birth birth;
    unsigned flags;
    int rc = fs_get_birth(fs_of(req), attr->st_ino, &birth);

    if (rc == 0)
        rc = fs_get_flags(fs_of(req), attr->st_ino, &flags);
    if (rc) {
        reply_status(req, rc);
        return;
    }
    reply.attr = statx_of(attr, &birth);
    add_attributes(&reply.attr, flags);
    fuse_reply_buf(req, (const char *)&reply, sizeof(reply));
}
