#include "tests/crash/snapshots.h"

#include "fs/snapshot/snapshot.h"
#include "fs/transfer/transfer.h"
#include "tests/support/test.h"
#include "util/macros.h"

#include <errno.h>
#include <inttypes.h>

#define READ_MAX (5 * FS_PAGE_SIZE + 1)

/* The last stream that was sent, until the model takes it. */
static uint8_t sent_bytes[MODEL_SLOTS * MODEL_FILE_SIZE + 4 * MIB];
static size_t sent_length;

static const struct model_snapshot *holder_of(const struct model *model,
                                              const struct picture *picture)
{
    for (unsigned slot = 0; slot < MODEL_SNAPSHOTS; slot++) {
        if (picture && model->snapshots[slot].picture == picture)
            return &model->snapshots[slot];
    }
    return NULL;
}

static unsigned count_later(const struct model *model, const struct model_snapshot *aim)
{
    unsigned count = 0;

    for (unsigned slot = 0; slot < MODEL_SNAPSHOTS; slot++)
        count += model_is_later(&model->snapshots[slot], aim);
    return count;
}

bool snapshots_apply(const struct operation *operation, const struct model *model)
{
    if (operation->slot >= MODEL_SNAPSHOTS || operation->other >= MODEL_SNAPSHOTS)
        return false;

    const struct model_snapshot *snapshot = &model->snapshots[operation->slot];
    const struct model_snapshot *other = &model->snapshots[operation->other];
    const struct model_stream *stream = &snapshot->sent;
    switch (operation->kind) {
    case OP_SNAPSHOT:
        return !snapshot->picture;
    case OP_SEND_CHANGES:
        return other->picture && model_is_later(snapshot, other);
    case OP_RECEIVE:
    case OP_RECEIVE_PART:
        return !snapshot->picture && stream->picture &&
               (!stream->base || holder_of(model, stream->base));
    default:
        return snapshot->picture;
    }
}

/* ---- On the filesystem ---- */

static int keep_bytes(void *, const void *bytes, size_t length)
{
    assert_in_range(length, 0, sizeof(sent_bytes) - sent_length);
    memcpy(sent_bytes + sent_length, bytes, length);
    sent_length += length;
    return 0;
}

static ssize_t give_bytes(void *context, void *buffer, size_t length)
{
    struct model_stream *rest = context;

    length = min_u64(min_u64(length, READ_MAX), rest->length);
    memcpy(buffer, rest->bytes, length);
    rest->bytes += length;
    rest->length -= length;
    return (ssize_t)length;
}

static int perform(const struct operation *operation, struct model *model, struct fs *fs,
                   struct error *error)
{
    struct model_stream rest = model->snapshots[operation->slot].sent;
    const char *name = model_name(operation->slot);
    int rc;

    switch (operation->kind) {
    case OP_SNAPSHOT:
        return snapshot_create(fs, name, NULL, error);
    case OP_DELETE_SNAPSHOT:
        return snapshot_delete(fs, name, false, error);
    case OP_RECEIVE:
        return transfer_receive(fs, give_bytes, &rest, NULL, error);
    case OP_RECEIVE_PART:
        rest.length -= 1 + operation->length % rest.length;
        rc = transfer_receive(fs, give_bytes, &rest, NULL, error);
        assert_int_not_equal(rc, 0);
        return rc == -EBADMSG ? 0 : rc;
    default:
        sent_length = 0;
        return transfer_send(fs, name,
                             operation->kind == OP_SEND ? NULL : model_name(operation->other),
                             keep_bytes, NULL, error);
    }
}

int snapshots_perform(const struct operation *operation, struct model *model, struct fs *fs)
{
    struct error error = {0};
    int rc = perform(operation, model, fs, &error);

    if (rc < 0 && test_setting("CRASH_VERBOSE", 0))
        print_message("%s\n", error.text);
    assert_true(rc == 0 || error.text[0]);
    /* An attempt that failed may have done all but the commit. */
    if (model->snapshots[operation->slot].in_doubt &&
        rc == (operation->kind == OP_DELETE_SNAPSHOT ? -ENOENT : -EEXIST))
        return journal_commit(fs_journal(fs));
    return rc;
}

int snapshots_roll_back(struct model *model, unsigned slot, const char *path,
                        const struct fs_options *options, struct error *error)
{
    const struct model_snapshot *aim = &model->snapshots[slot];
    uint64_t later = count_later(model, aim);
    bool is_retry = model->rolling_back;
    uint64_t dropped = 0;

    model->rolling_back = aim;
    int rc = snapshot_rollback(path, options, model_name(slot), later > 0, &dropped, error);
    if (rc == 0 && dropped != later && !(is_retry && dropped == 0))
        fail_msg("the rollback dropped %" PRIu64 " snapshots, not %" PRIu64, dropped, later);
    return rc;
}

/* ---- On the model ---- */

static void expect_send(const struct operation *operation, struct model *model)
{
    struct model_snapshot *snapshot = &model->snapshots[operation->slot];

    snapshot->sent = (struct model_stream){
        .picture = snapshot->picture,
        .base = operation->kind == OP_SEND ? NULL : model->snapshots[operation->other].picture,
        .bytes = memcpy(model_allocate(model, sent_length), sent_bytes, sent_length),
        .length = sent_length,
    };
}

/* It goes on from its base only if that was received, and ends a line that is not live. */
static uint64_t line_of_arrival(struct model *model, const struct model_stream *stream)
{
    const struct model_snapshot *base = holder_of(model, stream->base);

    if (base && base->received && base->line != model->live_line && count_later(model, base) == 0)
        return base->line;
    return ++model->time;
}

void snapshots_expect(const struct operation *operation, struct model *model, int64_t result)
{
    struct model_snapshot *snapshot = &model->snapshots[operation->slot];

    if (operation->kind == OP_SEND || operation->kind == OP_SEND_CHANGES) {
        if (result == 0)
            expect_send(operation, model);
        return;
    }
    if (operation->kind == OP_RECEIVE_PART || result == -ENOSPC || snapshot->in_doubt)
        return;
    snapshot->in_doubt = true;
    if (operation->kind == OP_DELETE_SNAPSHOT)
        return;
    if (operation->kind == OP_SNAPSHOT) {
        snapshot->line = model->live_line;
        snapshot->picture = model_take_picture(model);
    } else {
        snapshot->line = line_of_arrival(model, &snapshot->sent);
        snapshot->picture = snapshot->sent.picture;
    }
    snapshot->received = operation->kind == OP_RECEIVE;
    snapshot->time = ++model->time;
}

void snapshots_acknowledge(const struct operation *operation, struct model *model)
{
    struct model_snapshot *snapshot = &model->snapshots[operation->slot];

    snapshot->in_doubt = false;
    if (operation->kind == OP_DELETE_SNAPSHOT)
        snapshot->picture = NULL;
}
