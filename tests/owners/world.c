#include "tests/owners/world.h"

#include <fcntl.h>
#include <inttypes.h>
#include <string.h>

struct world world = {.files = {
                          {.name = "flagged", .is_flagged = true},
                          {.name = "plain"},
                          {.name = "flagged-dax", .is_flagged = true, .is_dax = true},
                          {.name = "plain-dax", .is_dax = true},
                      }};

unsigned bit_of_file(const struct file *file)
{
    return 1U << (file - world.files);
}

unsigned bit_of_process(const struct process *process)
{
    return process ? 1U << (process - world.processes) : 0;
}

struct part *part_of(struct process *process, const struct file *file)
{
    return &process->parts[file - world.files];
}

unsigned pages_of(struct span span)
{
    unsigned pages = 0;

    for (unsigned cell = span.first; cell < span.first + span.count; cell++)
        pages |= 1U << (cell / PAGE_CELLS);
    return pages;
}

bool can_read(const struct open *open)
{
    return (open->flags & O_ACCMODE) != O_WRONLY;
}

bool can_write(const struct open *open)
{
    return (open->flags & O_ACCMODE) != O_RDONLY;
}

bool can_store(const struct open *open)
{
    return can_read(open) && can_write(open) && !open->file->is_dax;
}

bool has_mapping(const struct process *process, const struct file *file, enum mapping mapping)
{
    FOR_EACH_IN (handle, process->handles) {
        if (handle->open && handle->open->file == file && handle->mapping == mapping)
            return true;
    }
    return false;
}

bool has_descriptor(const struct process *process, const struct file *file)
{
    FOR_EACH_IN (handle, process->handles) {
        if (handle->open && handle->open->file == file && handle->fd >= 0 &&
            can_write(handle->open))
            return true;
    }
    return false;
}

unsigned holders_of(const struct open *open)
{
    unsigned holders = 0;

    FOR_EACH_IN (process, world.processes) {
        FOR_EACH_IN (handle, process->handles) {
            if (handle->open == open)
                holders |= bit_of_process(process);
        }
    }
    return holders;
}

unsigned storers_of(const struct file *file)
{
    unsigned storers = 0;

    FOR_EACH_IN (open, world.opens) {
        if (open->file == file && can_store(open))
            storers |= holders_of(open);
    }
    return storers;
}

/* Linux goes on naming the process that took a flock, even if it has ended and others have its
 * open. */
unsigned lockers_of(const struct file *file)
{
    if (file->lock == UNLOCKED)
        return 0;
    return (file->locking_process ? bit_of_process(file->locking_process) : 1U << PROCESSES_MAX) |
           (file->lock == BY_FLOCK ? holders_of(file->locking_open) : 0);
}

bool images_equal(const struct image *a, const struct image *b)
{
    return memcmp(a, b, sizeof(*a)) == 0;
}

void image_resize(struct image *image, unsigned size)
{
    for (unsigned cell = size; cell < CELLS_MAX; cell++)
        image->cells[cell] = 0;
    image->size = size;
}

void image_fill(struct image *image, struct span span, uint32_t stamp)
{
    for (unsigned cell = span.first; cell < span.first + span.count && cell < image->size; cell++)
        image->cells[cell] = stamp;
}

void image_copy(struct image *to, const struct image *from, unsigned pages)
{
    for (unsigned cell = 0; cell < to->size; cell++) {
        if (pages & 1U << (cell / PAGE_CELLS))
            to->cells[cell] = from->cells[cell];
    }
}

void file_restart(struct file *file, const struct image *image)
{
    *file = (struct file){file->name,    file->is_flagged,    file->is_dax,
                          .now = *image, .committed = *image, .durable = *image};
}

static int pid_of(const struct process *process)
{
    return process ? process->actor.pid : 0;
}

static void open_trace(const struct open *open)
{
    trace("  open %d: flags %d, opener %d, wrote %d, stored %#x, causes %#x, has lost %d",
          (int)(open - world.opens), open->flags, pid_of(open->opener), open->wrote, open->stored,
          open->doubt.causes, open->doubt.has_lost);
    FOR_EACH_IN (process, world.processes) {
        FOR_EACH_IN (handle, process->handles) {
            if (handle->open == open)
                trace("    in %d: descriptor %d, mapping %d at %" PRIu64 ", has begun %d",
                      pid_of(process), handle->fd, handle->mapping, handle->address,
                      part_of(process, open->file)->has_begun);
        }
    }
}

void file_trace(const struct file *file)
{
    const struct transaction *transaction = &file->transaction;

    trace("%s: phase %d, owner %d, open %d, stored %d, spoiled %d, doomed %d; lock %d of %d",
          file->name, transaction->phase, pid_of(transaction->owner),
          transaction->open ? (int)(transaction->open - world.opens) : -1, transaction->stored,
          transaction->is_spoiled, transaction->is_doomed, file->lock,
          pid_of(file->locking_process));
    FOR_EACH_IN (open, world.opens) {
        if (open->file == file)
            open_trace(open);
    }
}

void image_trace(const char *label, const struct image *image)
{
    trace("%s, %u cells:", label, image->size);
    for (unsigned cell = 0; cell < image->size; cell += PAGE_CELLS) {
        const uint32_t *page = image->cells + cell;

        trace("  at %5u: %u %u %u %u", cell * CELL, page[0], page[1], page[2], page[3]);
    }
}
