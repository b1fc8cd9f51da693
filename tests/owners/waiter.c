#include "tests/owners/waiter.h"

#include "tests/owners/results.h"
#include "tests/owners/rules.h"

static struct {
    struct handle *handle; /* NULL if nobody waits */
    struct span span;      /* of a direct store; empty for a begin */
    uint32_t stamp;
} waiter;

bool anyone_waits(void)
{
    return waiter.handle;
}

bool is_waiting(const struct process *process)
{
    return waiter.handle && waiter.handle->process == process;
}

bool is_awaited(const struct file *file)
{
    return waiter.handle && waiter.handle->open->file == file;
}

bool may_admit_waiter(const struct handle *handle)
{
    const struct open *open = handle->open;

    return is_awaited(open->file) && standing_of(handle) != STRANGER && !open->wrote &&
           open != open->file->transaction.open &&
           ((holders_of(open) | bit_of_process(open->opener)) &
                bit_of_process(waiter.handle->process) ||
            open->opener_pid == waiter.handle->open->opener_pid);
}

void require_still_waiting(void)
{
    if (waiter.handle && actor_has_answered(&waiter.handle->process->actor)) {
        concern(waiter.handle);
        actor_answer(&waiter.handle->process->actor);
        give_up("it did not wait for the transaction to end");
    }
}

void start_waiting(struct handle *handle, struct span span, uint32_t stamp)
{
    waiter.handle = handle;
    waiter.span = span;
    waiter.stamp = stamp;
    tally.waits++;
}

void forget_waiter(void)
{
    waiter.handle = NULL;
}

void wake(void)
{
    struct handle *handle = waiter.handle;

    if (!handle || handle->open->file->transaction.phase != IDLE)
        return;
    waiter.handle = NULL;
    concern(handle);
    succeed(actor_answer(&handle->process->actor));
    if (waiter.span.count == 0)
        after_begin(handle);
    else
        after_direct_store(handle, waiter.span, waiter.stamp);
}

bool may_shrink(const struct file *file)
{
    return !is_awaited(file) || waiter.span.count == 0;
}
