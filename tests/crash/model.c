#include "tests/crash/model.h"

#include "tests/crash/trace.h"
#include "util/macros.h"

#include <stdlib.h>
#include <string.h>

struct allocation {
    struct allocation *next;
    uint64_t bytes[];
};

void *model_allocate(struct model *model, size_t size)
{
    struct allocation *allocation = must_have(calloc(1, sizeof(*allocation) + size));

    allocation->next = model->allocations;
    model->allocations = allocation;
    return allocation->bytes;
}

void model_start(struct model *model, uint64_t directory)
{
    static const struct names none;

    *model = (struct model){.directory = directory, .names = &none};
}

void model_clear(struct model *model)
{
    while (model->allocations) {
        struct allocation *next = model->allocations->next;

        free(model->allocations);
        model->allocations = next;
    }
    *model = (struct model){0};
}

uint64_t model_parent(const struct model *model, unsigned slot)
{
    return slot % 2 ? model->directory : FS_ROOT_INO;
}

const char *model_name(unsigned slot)
{
    static const char names[MODEL_SLOTS][2] = {"a", "b", "c", "d", "e", "f", "g", "h",
                                               "i", "j", "k", "l", "m", "n", "o", "p",
                                               "q", "r", "s", "t", "u", "v", "w", "x"};

    return names[slot];
}

struct names *model_change_names(struct model *model)
{
    struct names *names = model_allocate(model, sizeof(*names));

    *names = *model->names;
    names->older = model->names;
    names->time = ++model->time;
    names->moved = NULL;
    model->names = names;
    return names;
}

struct model_file *model_add_file(struct model *model, uint64_t ino, mode_t type)
{
    static const struct version empty;
    struct model_file *file = model_allocate(model, sizeof(*file));

    file->next = model->files;
    file->ino = ino;
    file->type = type;
    file->visible = file->history = &empty;
    model->files = file;
    return file;
}

struct version *model_change_file(struct model *model, struct model_file *file)
{
    struct version *version = model_allocate(model, sizeof(*version));

    *version = *file->visible;
    version->older = file->history;
    version->time = ++model->time;
    file->visible = version;
    if (!file->atomic && !file->begun)
        file->history = version;
    return version;
}

void model_commit(struct model *model, struct model_file *file)
{
    if (file->history != file->visible)
        file->history = model_change_file(model, file);
}

void version_write(struct model *model, struct version *version, const uint8_t *data,
                   uint64_t length, uint64_t offset)
{
    for (uint64_t done = 0, part; done < length; done += part) {
        const uint8_t **page = &version->pages[(offset + done) / FS_PAGE_SIZE];
        uint64_t within = (offset + done) % FS_PAGE_SIZE;

        part = min_u64(length - done, FS_PAGE_SIZE - within);
        if (!data && (!*page || part == FS_PAGE_SIZE)) {
            *page = NULL;
            continue;
        }
        uint8_t *copy = model_allocate(model, FS_PAGE_SIZE);
        if (*page)
            memcpy(copy, *page, FS_PAGE_SIZE);
        if (data)
            memcpy(copy + within, data + done, part);
        else
            memset(copy + within, 0, part);
        *page = copy;
    }
}

void version_read(const struct version *version, uint8_t *data, uint64_t length, uint64_t offset)
{
    for (uint64_t done = 0, part; done < length; done += part) {
        const uint8_t *page = version->pages[(offset + done) / FS_PAGE_SIZE];
        uint64_t within = (offset + done) % FS_PAGE_SIZE;

        part = min_u64(length - done, FS_PAGE_SIZE - within);
        if (page)
            memcpy(data + done, page + within, part);
        else
            memset(data + done, 0, part);
    }
}

const struct picture *model_take_picture(struct model *model)
{
    struct picture *picture = model_allocate(model, sizeof(*picture));

    picture->names = model->names;
    for (unsigned slot = 0; slot < MODEL_SLOTS; slot++) {
        const struct model_file *file = model->names->slots[slot].file;

        picture->contents[slot] = file ? file->history : NULL;
        picture->atomic[slot] = file && file->atomic;
    }
    return picture;
}

bool model_is_later(const struct model_snapshot *snapshot, const struct model_snapshot *aim)
{
    return snapshot->picture && snapshot->line == aim->line && snapshot->time > aim->time;
}

void model_roll_back(struct model *model)
{
    const struct model_snapshot *aim = model->rolling_back;
    struct names *names = model_change_names(model);

    memcpy(names->slots, aim->picture->names->slots, sizeof(names->slots));
    for (unsigned slot = 0; slot < MODEL_SLOTS; slot++) {
        struct model_file *file = names->slots[slot].file;

        if (!file)
            continue;
        file->atomic = aim->picture->atomic[slot];
        file->visible = aim->picture->contents[slot];
        file->history = model_change_file(model, file);
    }
    for (unsigned slot = 0; slot < MODEL_SNAPSHOTS; slot++) {
        if (model_is_later(&model->snapshots[slot], aim))
            model->snapshots[slot].picture = NULL;
    }
    model->live_line = aim->line;
    model->rolling_back = NULL;
    model_synced_all(model);
}

void model_synced_names(struct model *model)
{
    model->names_synced = model->names->time;
}

void model_synced_pages(struct model_file *file, uint64_t offset, uint64_t length)
{
    uint64_t end = min_u64(MODEL_PAGES, divide_up(offset + length, FS_PAGE_SIZE));

    file->size_synced = file->history->time;
    for (uint64_t page = offset / FS_PAGE_SIZE; page < end; page++)
        file->page_synced[page] = file->history->time;
}

void model_synced_all(struct model *model)
{
    model_synced_names(model);
    for (struct model_file *file = model->files; file; file = file->next)
        model_synced_pages(file, 0, MODEL_FILE_SIZE);
}
