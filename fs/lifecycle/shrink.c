/* Shrinking an open volume. Room that is only set aside must not count against the new size. */
#include "fs/core/space.h"
#include "fs/core/state.h"

uint64_t fs_least_size(struct fs *fs)
{
    uint64_t size;

    pool_suspend(fs);
    size = journal_least_size(fs->journal);
    pool_resume(fs);
    return size;
}

int fs_shrink(struct fs *fs, uint64_t size, struct error *error)
{
    int rc = volume_writable(fs);

    if (rc)
        return error_errno(error, rc, "cannot shrink the log");
    pool_suspend(fs);
    rc = journal_shrink(fs->journal, size, error);
    pool_resume(fs);
    return rc;
}
