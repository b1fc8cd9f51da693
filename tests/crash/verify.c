#include "tests/crash/verify.h"

#include "fs/format/format.h"
#include "tests/support/volume.h"
#include "util/macros.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>

#define MISMATCH (-EPROTO)

struct listing {
    struct {
        uint64_t ino; /* 0 if the slot is free */
        mode_t type;
        uint64_t tag;
    } slots[MODEL_SLOTS];
    const struct model *model;
    uint64_t parent; /* being listed */
    struct error *error;
};

struct contents {
    uint64_t size;
    uint8_t bytes[MODEL_FILE_SIZE + 1];
};

static struct contents found;

size_t tag_value(uint64_t tag, uint64_t padding, uint8_t value[TAG_SIZE_MAX])
{
    size_t length = min_u64(sizeof(tag) + padding, TAG_SIZE_MAX);
    uint64_t random = tag * TAG_SIZE_MAX + length;

    memcpy(value, &tag, sizeof(tag));
    random_fill(&random, value + sizeof(tag), length - sizeof(tag));
    return length;
}

/* ---- Reading the filesystem ---- */

static int read_tag(struct fs *fs, uint64_t ino, uint64_t *tag)
{
    static uint8_t value[TAG_SIZE_MAX];
    static uint8_t expected[TAG_SIZE_MAX];
    ssize_t length = fs_getxattr(fs, ino, MODEL_TAG, value, sizeof(value));

    if (length < (ssize_t)sizeof(*tag))
        return length < 0 ? (int)length : MISMATCH;
    memcpy(tag, value, sizeof(*tag));
    tag_value(*tag, (size_t)length - sizeof(*tag), expected);
    return memcmp(value, expected, (size_t)length) == 0 ? 0 : MISMATCH;
}

static int note_entry(void *context, const struct fs_entry *entry)
{
    struct listing *listing = context;
    unsigned slot = (unsigned)(entry->name[0] - 'a');

    if (entry->name[0] == '.' || strcmp(entry->name, MODEL_DIRECTORY) == 0)
        return 0;
    if (slot >= MODEL_SLOTS || strcmp(entry->name, model_name(slot)) != 0 ||
        model_parent(listing->model, slot) != ino_own(listing->parent) || listing->slots[slot].ino)
        return error_set(listing->error, MISMATCH, "stray entry %s", entry->name);
    listing->slots[slot].ino = entry->ino;
    listing->slots[slot].type = entry->type;
    return 0;
}

static int list_names(const struct model *model, struct fs *fs, uint64_t root,
                      struct listing *listing, struct error *error)
{
    *listing = (struct listing){.model = model, .error = error};
    for (unsigned slot = 0; slot < 2; slot++) {
        listing->parent = ino_beside(root, model_parent(model, slot));
        int rc = fs_readdir(fs, listing->parent, 0, note_entry, listing);
        if (rc < 0)
            return rc == MISMATCH ? rc : error_errno(error, rc, "readdir");
    }
    for (unsigned slot = 0; slot < MODEL_SLOTS; slot++) {
        uint64_t ino = listing->slots[slot].ino;
        int rc = ino ? read_tag(fs, ino, &listing->slots[slot].tag) : 0;

        if (rc < 0 && rc != -ENODATA)
            return error_errno(error, rc, "getxattr of %s", model_name(slot));
    }
    return 0;
}

/* Fills `found`. */
static int read_file(struct fs *fs, uint64_t ino, struct error *error)
{
    struct fs_file *handle = NULL;
    struct stat attr;
    int rc = fs_getattr(fs, ino, &attr);

    if (rc == 0)
        rc = fs_file_open(fs, ino, O_RDONLY, 0, &handle);
    if (rc < 0)
        return error_errno(error, rc, "open");
    ssize_t length = fs_read(handle, found.bytes, sizeof(found.bytes), 0);
    fs_file_close(handle);
    if (length < 0)
        return error_errno(error, (int)length, "read");
    if (length != attr.st_size || length > (ssize_t)MODEL_FILE_SIZE)
        return error_set(error, MISMATCH, "read %zd of %jd bytes", length, (intmax_t)attr.st_size);
    found.size = (uint64_t)length;
    return 0;
}

/* ---- Contents ---- */

/* The next older version, unless this one was already there at the time `synced`. */
static const struct version *older_since(const struct version *version, uint64_t synced)
{
    return version->time > synced ? version->older : NULL;
}

/* Whether a page that was found is the version's below byte `cut`, and zeros from there on. */
static bool page_is(const struct version *version, uint64_t page, uint64_t cut)
{
    static const uint8_t zeros[FS_PAGE_SIZE];
    const uint8_t *bytes = found.bytes + page * FS_PAGE_SIZE;
    uint64_t length = min_u64(FS_PAGE_SIZE, found.size - page * FS_PAGE_SIZE);

    cut = min_u64(cut, length);
    return memcmp(bytes, version->pages[page] ? version->pages[page] : zeros, cut) == 0 &&
           memcmp(bytes + cut, zeros, length - cut) == 0;
}

static bool file_is(const struct version *version)
{
    if (found.size != version->size)
        return false;
    for (uint64_t page = 0; page * FS_PAGE_SIZE < found.size; page++) {
        if (!page_is(version, page, FS_PAGE_SIZE))
            return false;
    }
    return true;
}

static bool page_allowed(const struct model_file *file, uint64_t page, uint64_t synced)
{
    for (const struct version *old = file->history; old; old = older_since(old, synced)) {
        if (page_is(old, page, FS_PAGE_SIZE))
            return true;
        /* A truncation within the page may outlive a write that came before it. */
        for (const struct version *later = file->history; later != old; later = later->older) {
            if (later->size / FS_PAGE_SIZE == page &&
                page_is(old, page, later->size % FS_PAGE_SIZE))
                return true;
        }
    }
    return false;
}

static bool size_allowed(const struct model_file *file, uint64_t synced)
{
    for (const struct version *old = file->history; old; old = older_since(old, synced)) {
        const struct version *before = older_since(old, synced);

        if (found.size == old->size)
            return true;
        /* A long write may be flushed part of the way. */
        if (before && before->size < found.size && found.size < old->size &&
            found.size % FS_PAGE_SIZE == 0)
            return true;
    }
    return false;
}

/* `moved` is the time of the file's last surviving rename over another, or 0. */
static int judge_plain(const struct model_file *file, uint64_t moved, struct error *error)
{
    if (!size_allowed(file, max_u64(moved, file->size_synced)))
        return error_set(error, MISMATCH, "size %" PRIu64 " is not allowed; the newest is %" PRIu64,
                         found.size, file->history->size);
    for (uint64_t page = 0; page * FS_PAGE_SIZE < found.size; page++) {
        if (!page_allowed(file, page, max_u64(moved, file->page_synced[page])))
            return error_set(error, MISMATCH, "page %" PRIu64 " is %s", page,
                             page_allowed(file, page, 0) ? "too old" : "garbage");
    }
    return 0;
}

static int judge_atomic(const struct model_file *file, struct error *error)
{
    for (const struct version *old = file->history; old;
         old = older_since(old, file->size_synced)) {
        if (file_is(old))
            return 0;
    }
    return error_set(error, MISMATCH, "the atomic file, of %" PRIu64 " bytes, is no allowed commit",
                     found.size);
}

/* ---- Names ---- */

static bool names_are(const struct names *names, const struct listing *listing)
{
    for (unsigned slot = 0; slot < MODEL_SLOTS; slot++) {
        const struct model_file *file = names->slots[slot].file;

        if (ino_own(listing->slots[slot].ino) != (file ? file->ino : 0) ||
            listing->slots[slot].type != (file ? file->type : 0) ||
            listing->slots[slot].tag != names->slots[slot].tag)
            return false;
    }
    return true;
}

static const struct model_file *regular_file(const struct names *names, unsigned slot)
{
    const struct model_file *file = names->slots[slot].file;

    return file && S_ISREG(file->type) ? file : NULL;
}

static uint64_t time_moved(const struct names *names, const struct model_file *file)
{
    while (names && names->moved != file)
        names = names->older;
    return names ? names->time : 0;
}

static int judge_files(const struct names *names, struct fs *fs, struct error *error)
{
    for (unsigned slot = 0; slot < MODEL_SLOTS; slot++) {
        const struct model_file *file = regular_file(names, slot);

        if (!file)
            continue;
        int rc = read_file(fs, file->ino, error);
        if (rc == 0)
            rc = file->atomic ? judge_atomic(file, error)
                              : judge_plain(file, time_moved(names, file), error);
        if (rc < 0)
            return error_wrap(error, rc, "file %s", model_name(slot));
    }
    return 0;
}

/* Finds the newest allowed names that the filesystem has, along with allowed contents. */
static int find_names(const struct model *model, struct fs *fs, const struct names **match,
                      struct error *error)
{
    struct listing listing;
    int rc = list_names(model, fs, FS_ROOT_INO, &listing, error);

    if (rc < 0)
        return rc;
    rc = error_set(error, MISMATCH, "the names are not as they were at any time since the sync");
    for (*match = model->names; *match && (*match)->time >= model->names_synced;
         *match = (*match)->older) {
        if (names_are(*match, &listing) && (rc = judge_files(*match, fs, error)) != MISMATCH)
            break;
    }
    return rc;
}

/* ---- Snapshots ---- */

static int judge_picture(const struct model *model, const struct picture *picture, struct fs *fs,
                         uint64_t root, struct error *error)
{
    struct listing listing;
    int rc = list_names(model, fs, root, &listing, error);

    if (rc == 0 && !names_are(picture->names, &listing))
        return error_set(error, MISMATCH, "the names are wrong");
    for (unsigned slot = 0; slot < MODEL_SLOTS && rc == 0; slot++) {
        uint64_t ino = listing.slots[slot].ino;

        if (!regular_file(picture->names, slot) || (rc = read_file(fs, ino, error)) < 0)
            continue;
        if (!file_is(picture->contents[slot]) ||
            fs_has_flag(fs, ino, FS_ATOMIC) != picture->atomic[slot])
            return error_set(error, MISMATCH, "file %s is wrong", model_name(slot));
    }
    return rc;
}

/* `aim` is that of a rollback that has been done, or NULL. */
static int judge_snapshots(const struct model *model, const struct model_snapshot *aim,
                           struct fs *fs, struct error *error)
{
    for (unsigned slot = 0; slot < MODEL_SNAPSHOTS; slot++) {
        const struct model_snapshot *snapshot = &model->snapshots[slot];
        bool may_exist = snapshot->picture && !(aim && model_is_later(snapshot, aim));
        uint64_t root;
        int rc = test_find_snapshot(fs, model_name(slot), &root);

        if (rc == -ENOENT)
            rc = may_exist && !snapshot->in_doubt ? error_set(error, MISMATCH, "it is lost") : 0;
        else if (rc < 0)
            error_errno(error, rc, "lookup");
        else if (!may_exist)
            rc = error_set(error, MISMATCH, "it should not exist");
        else
            rc = judge_picture(model, snapshot->picture, fs, root, error);
        if (rc < 0)
            return error_wrap(error, rc, "snapshot %s", model_name(slot));
    }
    return 0;
}

/* ---- The whole ---- */

int verify_recovered(void *context, struct fs *fs, struct error *error)
{
    const struct model *model = context;
    const struct model_snapshot *aim = model->rolling_back;
    const struct names *match;
    int rc = find_names(model, fs, &match, error);

    if (rc == 0)
        rc = judge_snapshots(model, NULL, fs, error);
    if (rc != MISMATCH || !aim)
        return rc;

    struct error as_old = *error;
    rc = judge_picture(model, aim->picture, fs, FS_ROOT_INO, error);
    if (rc == 0)
        rc = judge_snapshots(model, aim, fs, error);
    return rc < 0 ? error_wrap(error, rc, "not as before (%s), nor rolled back", as_old.text) : 0;
}

static void adopt_found(struct model *model, struct model_file *file)
{
    if (!file_is(file->history)) {
        struct version *version = model_change_file(model, file);

        memset(version->pages, 0, sizeof(version->pages));
        version->size = found.size;
        version_write(model, version, found.bytes, found.size, 0);
        file->history = version;
    }
    file->visible = file->history;
}

int verify_and_adopt(struct model *model, struct fs *fs, struct error *error)
{
    const struct names *match;
    int rc = find_names(model, fs, &match, error);

    if (rc == 0)
        rc = judge_snapshots(model, NULL, fs, error);
    if (rc < 0)
        return rc;
    model->names = match; /* the later ones are gone for good */
    for (unsigned slot = 0; slot < MODEL_SLOTS && rc == 0; slot++) {
        if (regular_file(match, slot) &&
            (rc = read_file(fs, match->slots[slot].file->ino, error)) == 0)
            adopt_found(model, match->slots[slot].file);
    }
    return rc;
}

int verify_visible(const struct model *model, struct fs *fs, struct error *error)
{
    struct listing listing;
    int rc = list_names(model, fs, FS_ROOT_INO, &listing, error);

    if (rc == 0 && !names_are(model->names, &listing))
        return error_set(error, MISMATCH, "the live volume has the wrong names");
    for (unsigned slot = 0; slot < MODEL_SLOTS && rc == 0; slot++) {
        const struct model_file *file = regular_file(model->names, slot);

        if (file && (rc = read_file(fs, file->ino, error)) == 0 && !file_is(file->visible))
            return error_set(error, MISMATCH, "live file %s reads wrongly", model_name(slot));
    }
    return rc < 0 ? rc : judge_snapshots(model, NULL, fs, error);
}
