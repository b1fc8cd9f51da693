#include "fs/fuse/ioctl/admin.h"

#include "client/protocol.h"
#include "fs/check/scrub.h"
#include "fs/fuse/channel/caller.h"
#include "fs/fuse/handlers/stores.h"
#include "fs/fuse/ioctl/snapshots.h"
#include "fs/fuse/ioctl/transfers.h"
#include "fs/inspect/stats.h"
#include "fs/snapshot/snapshot.h"
#include "journal/host.h"
#include "util/macros.h"

#include <errno.h>
#include <linux/fs.h>
#include <stdio.h>

static int sync_volume(struct ioctl_call *call)
{
    return stores_sync_all(call->server);
}

static int prepare_unmount(struct ioctl_call *call)
{
    return dax_has_hidden_mappings(call->server->dax) ? -EBUSY : sync_volume(call);
}

static int get_stats(struct ioctl_call *call)
{
    struct pagerfs_ioc_stats *reply = call->data;
    struct stats stats;

    stats_gather(call->server->fs, &stats);
    dax_get_stats(call->server->dax, &stats.dax);
    for (size_t i = 0; stat_fields[i].name && i < PAGERFS_STATS_MAX; i++) {
        snprintf(reply->stats[i].name, sizeof(reply->stats[i].name), "%s", stat_fields[i].name);
        reply->stats[i].value = *stat_value(&stats, &stat_fields[i]);
        reply->count = i + 1;
    }
    return 0;
}

static int grow(struct ioctl_call *call)
{
    struct pagerfs_ioc_grow *request = call->data;
    struct error error = {""};

    request->status = journal_grow(fs_journal(call->server->fs), request->size, &error);
    snprintf(request->message, sizeof(request->message), "%s", error.text);
    return 0;
}

static int shrink(struct ioctl_call *call)
{
    struct pagerfs_ioc_shrink *request = call->data;
    struct error error = {""};

    if (request->flags & ~PAGERFS_SHRINK_DRY_RUN)
        return -EINVAL;
    request->status = 0;
    if (request->flags & PAGERFS_SHRINK_DRY_RUN)
        request->least = fs_least_size(call->server->fs);
    else
        request->status = fs_shrink(call->server->fs, request->size, &error);
    snprintf(request->message, sizeof(request->message), "%s", error.text);
    return 0;
}

static int scrub(struct ioctl_call *call)
{
    return scrub_step(fs_history(call->server->fs), call->data);
}

int ioctl_trim(struct ioctl_call *call)
{
    struct fstrim_range *range = call->data;
    uint64_t trimmed;

    if (!caller_may_administer(call->req))
        return -EPERM;

    fs_statfs(call->server->fs, &(struct statvfs){0}); /* waits for deletes that are under way */

    int rc = journal_trim(fs_journal(call->server->fs), range->start, range->len, range->minlen,
                          &trimmed);

    range->len = trimmed;
    return rc;
}

static const struct {
    unsigned command;
    bool for_anyone; /* it reveals no name, and does nothing that fsync could not */
    int (*run)(struct ioctl_call *call);
} commands[] = {
    {PAGERFS_IOC_SYNC, true, sync_volume},
    {PAGERFS_IOC_PREPARE_UNMOUNT, true, prepare_unmount},
    {PAGERFS_IOC_STATS, true, get_stats},
    {PAGERFS_IOC_GROW, false, grow},
    {PAGERFS_IOC_SHRINK, false, shrink},
    {PAGERFS_IOC_START_REPORT, false, admin_start_report},
    {PAGERFS_IOC_READ_REPORT, false, admin_read_report},
    {PAGERFS_IOC_SCRUB, false, scrub},
    {PAGERFS_IOC_CREATE_SNAPSHOT, false, snapshots_create},
    {PAGERFS_IOC_DELETE_SNAPSHOT, false, snapshots_delete},
    {PAGERFS_IOC_START_SEND, false, transfers_start_send},
    {PAGERFS_IOC_START_RECEIVE, false, transfers_start_receive},
    {PAGERFS_IOC_CARRY, false, transfers_carry},
    {PAGERFS_IOC_END_TRANSFER, false, transfers_end},
};

int ioctl_admin(struct ioctl_call *call)
{
    for (size_t i = 0; i < ARRAY_COUNT(commands); i++) {
        if (commands[i].command != call->command)
            continue;
        if (call->handle)
            return -ENOTDIR;
        if (!commands[i].for_anyone && !caller_may_administer(call->req))
            return -EPERM;
        return commands[i].run(call);
    }
    return -ENOTTY;
}
