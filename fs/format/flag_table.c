#include "fs/format/flag_table.h"

#include <linux/fs.h>

/* To statx, DAX would promise MAP_SYNC. */
const struct flag_info flag_table[FLAG_COUNT] = {
    {FS_DAX, "dax", FS_DAX_FL, FS_XFLAG_DAX, 0},
    {FS_ATOMIC, "atomic", 0, 0, 0},
    {FS_COMPRESS, "compress", FS_COMPR_FL, 0, STATX_ATTR_COMPRESSED},
    {FS_IMMUTABLE, "immutable", FS_IMMUTABLE_FL, FS_XFLAG_IMMUTABLE, STATX_ATTR_IMMUTABLE},
    {FS_APPEND_ONLY, "append", FS_APPEND_FL, FS_XFLAG_APPEND, STATX_ATTR_APPEND},
    {FS_NO_DUMP, "nodump", FS_NODUMP_FL, FS_XFLAG_NODUMP, STATX_ATTR_NODUMP},
    {FS_NO_ATIME, "noatime", FS_NOATIME_FL, FS_XFLAG_NOATIME, 0},
    {FS_SYNC, "sync", FS_SYNC_FL, FS_XFLAG_SYNC, 0},
    {FS_DIRSYNC, "dirsync", FS_DIRSYNC_FL, 0, 0},
};

static_assert(FLAGS_ALL == (1U << FLAG_COUNT) - 1, "every flag has a row");

unsigned flags_of_type(mode_t mode)
{
    if (S_ISREG(mode))
        return FLAGS_ALL & ~FS_DIRSYNC;
    return S_ISDIR(mode) ? FLAGS_ALL & ~FS_ATOMIC : FS_NO_DUMP | FS_NO_ATIME;
}

unsigned flags_inherited(unsigned directory, mode_t mode)
{
    return directory & flags_of_type(mode) & ~(unsigned)FLAGS_PROTECTING;
}
