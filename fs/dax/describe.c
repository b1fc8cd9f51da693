#include "fs/dax/describe.h"

#include "fs/dax/inodes.h"
#include "fs/dax/passthrough.h"

bool describe_is_dax(struct dax *dax, uint64_t ino, enum dax_reason *reason)
{
    *reason = dax->config.policy == DAX_NEVER ? REASON_DAX_NEVER : REASON_NOT_DAX;
    if (dax->config.policy != DAX_BY_FLAG)
        return dax->config.policy == DAX_ALWAYS;
    return fs_has_flag(dax->config.fs, ino, FS_DAX);
}

const char *describe_reason(enum dax_reason reason)
{
    static const char *const clauses[] = {
        [REASON_NOT_DAX] = "it was not a DAX file when it was opened",
        [REASON_DAX_NEVER] = "the mount has dax=never",
        [REASON_REGISTERED] = "it was opened under `pagerfs run` or through libpagerfs",
        [REASON_WRITE_ONLY] = "it was opened for writing only, which needs no passthrough",
        [REASON_PASSTHROUGH] = "an ordinary program opened it; msync cannot reach the daemon",
        [REASON_PASSTHROUGH_OFF] = "passthrough is off or unavailable",
        [REASON_ATOMIC] = "passthrough is never used for an atomic file",
        [REASON_APPEND_ONLY] = "passthrough is never used for an append-only file",
        [REASON_TOO_LARGE] = "passthrough needs the whole file to fit the cache",
        [REASON_TOO_MANY] = "too many files are mapped for one more to use passthrough",
        [REASON_NOT_LOADED] = "passthrough could not load the whole file",
    };

    return clauses[reason];
}

static const char *idle_outlook(struct dax *dax, uint64_t ino)
{
    enum dax_reason reason;

    if (!describe_is_dax(dax, ino, &reason))
        return reason == REASON_DAX_NEVER
                   ? "it is not open; with dax=never it would use the page cache"
                   : "it is not open; it is not a DAX file, so it would use the page cache";
    if (passthrough_outlook(dax, ino) == REASON_PASSTHROUGH)
        return "it is not open; it would be direct under `pagerfs run`, and otherwise passthrough";
    return "it is not open; it would be direct under `pagerfs run`, and otherwise in the page "
           "cache";
}

void dax_describe(struct dax *dax, uint64_t ino, const char **way, const char **why)
{
    *way = "none";
    *why = NULL;
    pthread_mutex_lock(&dax->lock);
    const struct dax_inode *inode = inodes_find(dax, ino);
    if (inode && inode->mode != MODE_IDLE) {
        *way = inode->mode == MODE_PAGE_CACHE ? "page cache"
               : inode->passthrough           ? "passthrough"
                                              : "direct";
        *why = describe_reason(inode->reason);
    }
    pthread_mutex_unlock(&dax->lock);
    if (!*why)
        *why = idle_outlook(dax, ino);
}
