#include "journal/repair/audit.h"

#include "journal/archive/trail.h"
#include "journal/core/checkpoint.h"
#include "journal/core/state.h"
#include "journal/index/check_index.h"
#include "journal/index/index_private.h"
#include "util/log.h"

static int check_archive(struct journal *journal)
{
    struct superblock super;
    struct trail trail;
    int rc;

    pthread_mutex_lock(&journal->checkpoint_lock);
    super = journal_superblock(journal);
    rc = trail_init(&trail, &journal->volume.device, &super);
    if (rc == 0)
        rc = trail_find(&trail, &journal->archive.anchor.edition, false);
    pthread_mutex_unlock(&journal->checkpoint_lock);
    counter_add(&journal->counters.read_bytes, trail.walk.read_bytes);
    trail_destroy(&trail);
    return rc;
}

int journal_audit(struct journal *journal, struct audit *audit)
{
    struct index *index = journal->rows.index;
    unsigned rebuilds = tree_rebuilds(index);
    int rc = tree_verify(index);

    *audit = (struct audit){.index_damaged = tree_rebuilds(index) != rebuilds};
    if (rc)
        return rc;
    rc = check_archive(journal);
    if (rc != -EBADMSG)
        return rc;
    audit->archive_damaged = true;
    audit->index_stuck = index->past_healing;
    if (journal->read_only)
        return 0;
    log_line(LOG_WARNING, "the log's copy of the rows is damaged; writing it anew from the index");
    return checkpoint_renew_archive(journal);
}

static int verify_superblocks(struct journal *journal, struct error *error)
{
    uint8_t *block = device_buffer(1);
    struct superblock super;
    int rc = block ? 0 : error_errno(error, -ENOMEM, "cannot read the superblocks");

    pthread_mutex_lock(&journal->grow_lock);
    for (unsigned copy = 0; copy < 2 && !rc; copy++) {
        if (device_read(&journal->volume.device, superblock_address(copy), block, 1) ||
            superblock_decode(block, &super))
            rc = error_set(error, -EBADMSG, "superblock %u is damaged", copy);
    }
    pthread_mutex_unlock(&journal->grow_lock);
    free(block);
    return rc;
}

static int verify_flat(struct index *index, struct error *error)
{
    pthread_mutex_lock(&index->write_lock);
    int rc = index_verify(index->fd, error);
    pthread_mutex_unlock(&index->write_lock);
    return rc;
}

static int verify_archived(struct journal *journal, struct error *error)
{
    struct audit audit;
    int rc = journal_audit(journal, &audit);

    if (rc == -EBADMSG)
        return error_set(error, rc, "the index and the log's copy of its rows are both damaged");
    if (!rc && audit.archive_damaged && journal->read_only)
        return error_set(error, -EBADMSG, "the log's copy of the rows is damaged");
    return rc ? error_errno(error, rc, "cannot check the rows") : 0;
}

int journal_verify(struct journal *journal, struct error *error)
{
    int rc = journal->archived ? verify_archived(journal, error)
                               : verify_flat(journal->rows.index, error);

    return rc ? rc : verify_superblocks(journal, error);
}
