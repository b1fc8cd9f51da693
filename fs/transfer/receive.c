/* Reads a stream into an arrival, and lets that appear only if it is a sound tree. */
#include "fs/check/check.h"
#include "fs/transfer/applier.h"
#include "fs/transfer/stream.h"

#include <inttypes.h>

static int begin(struct fs *fs, const struct record_begin *head, struct arrival *arrival,
                 struct error *error)
{
    const struct snapshot *coming = &head->snapshot;
    struct snapshot found;

    if (history_find_id(fs_history(fs), coming->id, &found) == 0)
        return error_set(error, -EEXIST, "the volume has this snapshot already, as '%s'",
                         found.name);
    if (head->base[0] && history_find_id(fs_history(fs), head->base_id, &found) != 0) {
        bool namesake = history_find_name(fs_history(fs), head->base, &found) == 0;

        return error_set(error, -ENOENT, "the stream builds on the snapshot '%s', %s", head->base,
                         namesake ? "and the one of that name here is another"
                                  : "which this volume lacks");
    }

    int rc = arrival_begin(fs, coming, head->base[0] ? head->base_id : NULL, arrival, error);

    return rc == -EINVAL ? error_wrap(error, -EBADMSG, "the stream is unsound") : rc;
}

static int explain(const struct applier *applier, uint64_t offset, int rc, struct error *error)
{
    if (applier->objection)
        return error_set(error, rc, "the stream is unsound: the record at byte %" PRIu64 " %s",
                         offset, applier->objection);
    if (rc == -ENOSPC)
        return error_set(error, rc, "the volume has no room for the snapshot '%s'",
                         applier->arrival->snapshot.name);
    if (rc == -EBADMSG)
        return error_set(error, rc, "the volume is damaged; run 'pagerfs fsck'");
    return error_errno(error, rc, "cannot store inode %" PRIu64, applier->ino);
}

static int apply_all(struct stream_in *in, struct applier *applier, struct error *error)
{
    for (;;) {
        uint64_t offset = in->offset;
        struct record record;
        int rc = stream_get(in, &record);

        if (rc || record.type == RECORD_END)
            return rc;
        rc = apply_record(applier, &record);
        if (rc)
            return explain(applier, offset, rc, error);
    }
}

static int check_tip(const struct arrival *arrival, struct error *error)
{
    int rc = check_scene(&arrival->tip, arrival->snapshot.next_ino, error);

    return rc == -EBADMSG ? error_wrap(error, rc, "the stream is unsound") : rc;
}

static int receive(struct fs *fs, struct stream_in *in, struct transfer_receipt *receipt,
                   struct error *error)
{
    struct arrival arrival = {};
    struct applier applier = {.arrival = &arrival};
    struct record first;
    int rc = stream_get(in, &first);

    if (rc == 0)
        rc = begin(fs, &first.begin, &arrival, error);
    if (rc)
        return rc;
    rc = apply_all(in, &applier, error);
    if (rc == 0)
        rc = check_tip(&arrival, error);
    if (rc) {
        arrival_abort(&arrival);
        return rc;
    }
    rc = arrival_finish(&arrival, error);
    if (rc || !receipt)
        return rc;
    *receipt = (struct transfer_receipt){
        .snapshot = arrival.snapshot,
        .stream_bytes = in->offset,
        .pages_written = applier.pages_written,
        .pages_shared = applier.pages_shared,
    };
    memcpy(receipt->base, first.begin.base, sizeof(receipt->base));
    return 0;
}

int transfer_receive(struct fs *fs, transfer_reader *read, void *context,
                     struct transfer_receipt *receipt, struct error *error)
{
    struct stream_in *in = calloc(1, sizeof(*in));

    if (!in)
        return error_errno(error, -ENOMEM, "cannot receive");
    in->read = read;
    in->context = context;
    in->error = error;

    int rc = receive(fs, in, receipt, error);

    free(in);
    return rc;
}
