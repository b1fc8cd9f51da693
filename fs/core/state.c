#include "fs/core/state.h"

#include <errno.h>

int volume_writable(struct fs *fs)
{
    return fs->options.journal.read_only || journal_failure(fs->journal) ? -EROFS : 0;
}

struct journal *fs_journal(struct fs *fs)
{
    return fs->journal;
}

struct pager *fs_pager(struct fs *fs)
{
    return fs->pager;
}
