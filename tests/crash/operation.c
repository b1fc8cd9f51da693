#include "tests/crash/operation.h"

#include "tests/crash/snapshots.h"
#include "tests/crash/verify.h"
#include "tests/support/test.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>

enum trait {
    SLOT_FREE = 1 << 0,
    SLOT_USED = 1 << 1,
    SLOT_FILE = 1 << 2, /* a regular one, which the operation opens */
    OTHER_USED = 1 << 3,
    OTHER_FILE = 1 << 4,
    CHANGES_NAMES = 1 << 5,
    TAKES_SPACE = 1 << 6,
    SYNCS = 1 << 7,
    ON_SNAPSHOTS = 1 << 8,
};

static const struct {
    const char *name;
    unsigned traits;
} kinds[OPERATION_KINDS] = {
    [OP_CREATE] = {"create", SLOT_FREE | CHANGES_NAMES | TAKES_SPACE},
    [OP_MKDIR] = {"mkdir", SLOT_FREE | CHANGES_NAMES | TAKES_SPACE},
    [OP_LINK] = {"link", SLOT_FREE | OTHER_FILE | CHANGES_NAMES | TAKES_SPACE},
    [OP_REMOVE] = {"remove", SLOT_USED | CHANGES_NAMES},
    [OP_REMOVE_OPEN] = {"remove-open", SLOT_FILE | CHANGES_NAMES},
    [OP_RENAME] = {"rename", SLOT_USED | CHANGES_NAMES | TAKES_SPACE},
    [OP_EXCHANGE] = {"exchange", SLOT_USED | OTHER_USED | CHANGES_NAMES | TAKES_SPACE},
    [OP_TAG] = {"tag", SLOT_USED | CHANGES_NAMES | TAKES_SPACE},
    [OP_WRITE] = {"write", SLOT_FILE | TAKES_SPACE},
    [OP_TRUNCATE] = {"truncate", SLOT_FILE},
    [OP_PUNCH] = {"punch", SLOT_FILE},
    [OP_ZERO] = {"zero", SLOT_FILE | TAKES_SPACE},
    [OP_FALLOCATE] = {"fallocate", SLOT_FILE | TAKES_SPACE},
    [OP_CLONE] = {"clone", SLOT_FILE | OTHER_FILE | TAKES_SPACE},
    [OP_TOGGLE_COMPRESS] = {"toggle-compress", SLOT_FILE},
    [OP_TOGGLE_ATOMIC] = {"toggle-atomic", SLOT_FILE | SYNCS},
    [OP_DISCARD] = {"discard", SLOT_FILE},
    [OP_CLOSE] = {"close", SLOT_FILE},
    [OP_FSYNC] = {"fsync", SLOT_FILE | SYNCS},
    [OP_SYNC_RANGE] = {"sync-range", SLOT_FILE | SYNCS},
    [OP_SYNC] = {"sync", SYNCS},
    [OP_COMMIT] = {"commit", SYNCS},
    [OP_CHECKPOINT] = {"checkpoint", SYNCS},
    [OP_CLEAN] = {"clean", 0},
    [OP_GROW] = {"grow", 0},
    [OP_SHRINK] = {"shrink", 0},
    [OP_BEGIN] = {"begin", SLOT_FILE},
    [OP_SNAPSHOT] = {"snapshot", ON_SNAPSHOTS | SYNCS | TAKES_SPACE},
    [OP_DELETE_SNAPSHOT] = {"delete-snapshot", ON_SNAPSHOTS | SYNCS},
    [OP_SEND] = {"send", ON_SNAPSHOTS},
    [OP_SEND_CHANGES] = {"send-changes", ON_SNAPSHOTS},
    [OP_RECEIVE] = {"receive", ON_SNAPSHOTS | SYNCS | TAKES_SPACE},
    [OP_RECEIVE_PART] = {"receive-part", ON_SNAPSHOTS | TAKES_SPACE},
};

static uint8_t buffer[MODEL_FILE_SIZE];

static bool has(const struct operation *operation, enum trait trait)
{
    return kinds[operation->kind].traits & trait;
}

static struct model_file *file_at(const struct model *model, unsigned slot)
{
    return model->names->slots[slot].file;
}

const char *operation_name(const struct operation *operation)
{
    return kinds[operation->kind].name;
}

enum operation_kind operation_pick(uint64_t *random, const unsigned weights[OPERATION_KINDS])
{
    enum operation_kind picked = 0;
    unsigned total = 0;

    for (enum operation_kind kind = 0; kind < OPERATION_KINDS; kind++) {
        total += weights[kind];
        if (random_below(random, total) < weights[kind])
            picked = kind;
    }
    return picked;
}

bool operation_takes_space(const struct operation *operation, const struct model *model)
{
    const struct model_file *file = file_at(model, operation->slot);

    /* A transaction keeps the old bytes of a page that is partly punched. */
    return has(operation, TAKES_SPACE) ||
           (operation->kind == OP_PUNCH && (file->atomic || file->begun));
}

bool operation_is_sync(const struct operation *operation)
{
    return has(operation, SYNCS);
}

static bool is_regular(const struct model_file *file)
{
    return file && S_ISREG(file->type);
}

bool operation_applies(const struct operation *operation, const struct model *model)
{
    const struct model_file *file = file_at(model, operation->slot);
    const struct model_file *other = file_at(model, operation->other);

    if (has(operation, ON_SNAPSHOTS))
        return snapshots_apply(operation, model);
    if ((has(operation, SLOT_FREE) && file) || (has(operation, SLOT_USED) && !file) ||
        (has(operation, SLOT_FILE) && !is_regular(file)) ||
        (has(operation, OTHER_USED) && !other) ||
        (has(operation, OTHER_FILE) && !is_regular(other)))
        return false;
    switch (operation->kind) {
    case OP_RENAME:
        return file && file != other && (!other || other->type == file->type);
    case OP_EXCHANGE:
        return file != other;
    case OP_CLONE:
        return other && file != other && operation->source < other->visible->size;
    case OP_DISCARD:
        return file && (file->atomic || file->begun);
    case OP_BEGIN:
        return file && !file->atomic && !file->begun;
    case OP_TOGGLE_ATOMIC:
        return file && !file->begun;
    case OP_SYNC_RANGE:
        return file && !file->atomic && !file->begun &&
               operation->offset + operation->length <= file->visible->size;
    default:
        return true;
    }
}

/* ---- On the filesystem ---- */

/* The same until the model changes, and different ever after. */
static const uint8_t *data_to_write(const struct operation *operation, const struct model *model)
{
    uint64_t random = model->time;

    random_fill(&random, buffer, operation->length);
    for (uint64_t i = 64; operation->compressible && i < operation->length; i++)
        buffer[i] = i % 1024 < 64 ? buffer[i] : buffer[i - 64];
    return buffer;
}

static int open_file(struct fs *fs, struct model_file *file)
{
    return file->handle ? 0 : fs_file_open(fs, file->ino, O_RDWR, 0, &file->handle);
}

static void close_file(struct model_file *file)
{
    if (file->handle)
        fs_file_close(file->handle);
    file->handle = NULL;
}

/* Does what the kernel does once a name of `file` is gone. */
static void drop_name(const struct model *model, struct fs *fs, struct model_file *file,
                      bool keep_open)
{
    unsigned links = 0;

    for (unsigned slot = 0; slot < MODEL_SLOTS; slot++)
        links += file_at(model, slot) == file;
    if (!file || links > 1 || keep_open)
        return;
    close_file(file);
    fs_forget(fs, file->ino);
}

static int64_t make_inode(struct fs *fs, uint64_t parent, const char *name, mode_t type)
{
    struct stat attr;
    int rc = fs_create(fs, parent, name, &(struct fs_new_inode){.mode = type | 0755}, &attr);

    return rc < 0 ? rc : (int64_t)attr.st_ino;
}

static int64_t perform_on_names(const struct operation *operation, struct model *model,
                                struct fs *fs)
{
    struct model_file *file = file_at(model, operation->slot);
    struct model_file *other = file_at(model, operation->other);
    uint64_t parent = model_parent(model, operation->slot);
    const char *name = model_name(operation->slot);
    uint64_t tag = model->time + 1;
    int rc;

    switch (operation->kind) {
    case OP_CREATE:
    case OP_MKDIR:
        return make_inode(fs, parent, name, operation->kind == OP_MKDIR ? S_IFDIR : S_IFREG);
    case OP_LINK:
        return fs_link(fs, other->ino, parent, name, &(struct stat){0});
    case OP_TAG:
        return fs_setxattr(fs, file->ino, MODEL_TAG, buffer,
                           tag_value(tag, operation->length, buffer), 0);
    case OP_RENAME:
    case OP_EXCHANGE:
        rc = fs_rename(fs, parent, name, model_parent(model, operation->other),
                       model_name(operation->other),
                       operation->kind == OP_EXCHANGE ? RENAME_EXCHANGE : 0);
        if (rc == 0 && operation->kind == OP_RENAME)
            drop_name(model, fs, other, false);
        return rc;
    default:
        rc = S_ISDIR(file->type) ? fs_rmdir(fs, parent, name) : fs_unlink(fs, parent, name);
        if (rc == 0)
            drop_name(model, fs, file, operation->kind == OP_REMOVE_OPEN);
        return rc;
    }
}

static int change_flags(struct fs *fs, uint64_t ino, unsigned clear, unsigned toggle)
{
    unsigned flags;
    int rc = fs_get_flags(fs, ino, &flags);

    return rc < 0 ? rc : fs_set_flags(fs, ino, (flags & ~clear) ^ toggle);
}

/* The flag cannot change within a transaction, and its change is not durable by itself. */
static int toggle_atomic(struct fs *fs, const struct model_file *file)
{
    int rc = file->atomic ? fs_fsync(file->handle) : 0;

    if (rc == 0)
        rc = change_flags(fs, file->ino, FS_ATOMIC, file->atomic ? 0 : FS_ATOMIC);
    return rc < 0 ? rc : fs_fsync(file->handle);
}

static int64_t perform_on_file(const struct operation *operation, struct model *model,
                               struct fs *fs)
{
    struct model_file *file = file_at(model, operation->slot);
    struct model_file *other = file_at(model, operation->other);
    uint64_t offset = operation->offset;
    uint64_t length = operation->length;
    int rc;

    switch (operation->kind) {
    case OP_WRITE:
        return fs_write(file->handle, data_to_write(operation, model), length, offset, 0);
    case OP_TRUNCATE:
        return fs_truncate(file->handle, offset);
    case OP_PUNCH:
        return fs_fallocate(file->handle, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset,
                            length);
    case OP_ZERO:
        return fs_fallocate(file->handle, FALLOC_FL_ZERO_RANGE, offset, length);
    case OP_FALLOCATE:
        return fs_fallocate(file->handle, 0, offset, length);
    case OP_CLONE:
        rc = open_file(fs, other);
        return rc < 0 ? rc
                      : fs_copy(other->handle, operation->source, file->handle, offset, length);
    case OP_TOGGLE_COMPRESS:
        return change_flags(fs, file->ino, 0, FS_COMPRESS);
    case OP_TOGGLE_ATOMIC:
        return toggle_atomic(fs, file);
    case OP_BEGIN:
        return fs_begin(file->handle, FS_BEGIN_NOWAIT, NULL, NULL);
    case OP_DISCARD:
        return fs_discard(file->handle, 0, UINT64_MAX);
    case OP_FSYNC:
        return fs_fsync(file->handle);
    case OP_SYNC_RANGE:
        return fs_sync_spans(&(struct fs_span){file->handle, offset, length}, 1);
    default:
        close_file(file);
        return 0;
    }
}

static int perform_on_volume(const struct operation *operation, struct fs *fs)
{
    switch (operation->kind) {
    case OP_SYNC:
        return fs_sync(fs);
    case OP_COMMIT:
        return journal_commit(fs_journal(fs));
    case OP_CHECKPOINT:
        return journal_checkpoint(fs_journal(fs));
    case OP_CLEAN:
        return journal_clean(fs_journal(fs));
    case OP_SHRINK:
        return fs_shrink(fs, fs_least_size(fs), NULL);
    default:
        return journal_grow(fs_journal(fs), operation->offset, NULL);
    }
}

int64_t operation_perform(const struct operation *operation, struct model *model, struct fs *fs)
{
    int rc = has(operation, SLOT_FILE) ? open_file(fs, file_at(model, operation->slot)) : 0;

    if (rc < 0)
        return rc;
    if (has(operation, ON_SNAPSHOTS))
        return snapshots_perform(operation, model, fs);
    if (has(operation, CHANGES_NAMES))
        return perform_on_names(operation, model, fs);
    if (has(operation, SLOT_FILE))
        return perform_on_file(operation, model, fs);
    return perform_on_volume(operation, fs);
}

/* ---- On the model ---- */

static void expect_names(const struct operation *operation, struct model *model, uint64_t made)
{
    struct names *names = model_change_names(model);
    struct model_entry *entry = &names->slots[operation->slot];
    struct model_entry *other = &names->slots[operation->other];
    struct model_entry was = *entry;

    *entry = (struct model_entry){0};
    switch (operation->kind) {
    case OP_CREATE:
    case OP_MKDIR:
        entry->file = model_add_file(model, made, operation->kind == OP_MKDIR ? S_IFDIR : S_IFREG);
        break;
    case OP_LINK:
        *entry = *other;
        break;
    case OP_TAG:
        entry->file = was.file;
        for (unsigned slot = 0; slot < MODEL_SLOTS; slot++) {
            if (names->slots[slot].file == was.file)
                names->slots[slot].tag = names->time;
        }
        break;
    case OP_RENAME:
        names->moved = other->file ? was.file : NULL;
        *other = was;
        break;
    case OP_EXCHANGE:
        *entry = *other;
        *other = was;
        break;
    default:
        break;
    }
}

static void expect_write(const struct operation *operation, struct model *model,
                         const uint8_t *data, uint64_t length)
{
    struct version *version = model_change_file(model, file_at(model, operation->slot));

    if (operation->kind != OP_FALLOCATE)
        version_write(model, version, data, length, operation->offset);
    if (operation->kind != OP_PUNCH)
        version->size = max_u64(version->size, operation->offset + length);
}

static void expect_truncate(struct model *model, struct model_file *file, uint64_t size)
{
    struct version *version = model_change_file(model, file);

    version_write(model, version, NULL, MODEL_FILE_SIZE - size, size);
    version->size = size;
}

static void expect_clone(const struct operation *operation, struct model *model, uint64_t length)
{
    const struct version *source = file_at(model, operation->other)->visible;

    length = min_u64(length, source->size - operation->source);
    version_read(source, buffer, length, operation->source);
    expect_write(operation, model, buffer, length);
}

static void expect_file(const struct operation *operation, struct model *model, uint64_t count)
{
    struct model_file *file = file_at(model, operation->slot);

    switch (operation->kind) {
    case OP_WRITE:
        expect_write(operation, model, data_to_write(operation, model), count);
        break;
    case OP_TRUNCATE:
        expect_truncate(model, file, operation->offset);
        break;
    case OP_PUNCH:
    case OP_ZERO:
    case OP_FALLOCATE:
        expect_write(operation, model, NULL, operation->length);
        break;
    case OP_CLONE:
        expect_clone(operation, model, count);
        break;
    case OP_DISCARD:
    case OP_CLOSE:
        file->visible = file->history;
        file->begun = false;
        break;
    case OP_TOGGLE_ATOMIC:
    case OP_FSYNC:
        model_commit(model, file);
        break;
    default:
        break;
    }
}

void operation_expect(const struct operation *operation, struct model *model, int64_t result)
{
    if (has(operation, ON_SNAPSHOTS)) {
        snapshots_expect(operation, model, result);
    } else if (operation->kind == OP_BEGIN) {
        file_at(model, operation->slot)->begun = result == 0;
    } else if (has(operation, CHANGES_NAMES)) {
        if (result >= 0)
            expect_names(operation, model, (uint64_t)result);
    } else if (has(operation, SLOT_FILE) && result != -ENOSPC) {
        expect_file(operation, model, result < 0 ? operation->length : (uint64_t)result);
    } else if (operation->kind == OP_ZERO) {
        /* It punches first, and only then finds that it cannot hold the space. */
        struct operation punch = *operation;

        punch.kind = OP_PUNCH;
        expect_file(&punch, model, 0);
    }
}

void operation_acknowledge(const struct operation *operation, struct model *model)
{
    struct model_file *file = file_at(model, operation->slot);

    if (operation->kind == OP_SYNC_RANGE) {
        model_synced_pages(file, operation->offset, operation->length);
        return;
    }
    model_synced_names(model);
    if (has(operation, ON_SNAPSHOTS))
        snapshots_acknowledge(operation, model);
    if (operation->kind == OP_FSYNC)
        file->begun = false;
    if (operation->kind == OP_SYNC || operation->kind == OP_SNAPSHOT)
        model_synced_all(model);
    else if (has(operation, SLOT_FILE))
        model_synced_pages(file, 0, MODEL_FILE_SIZE);
    if (operation->kind == OP_TOGGLE_ATOMIC)
        file->atomic = !file->atomic;
}
