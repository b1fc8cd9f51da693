#include "tests/crash/fault.h"

#include "tests/crash/interpose.h"

static thread_local struct fault *planned;
static thread_local bool entered;

void fault_plan(struct fault *fault)
{
    planned = fault;
}

void fault_enter(void)
{
    entered = true;
}

bool fault_leave(void)
{
    bool was_entered = entered;

    entered = false;
    return was_entered;
}

UNSANITIZED bool fault_strikes(enum fault_site site)
{
    if (!entered || !planned || planned->site != site)
        return false;
    if (planned->spared > 0) {
        planned->spared--;
        return false;
    }
    if (planned->struck > 0 && !planned->lasting)
        return false;
    planned->struck++;
    return true;
}
