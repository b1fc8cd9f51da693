#include "fs/process/pinned.h"

#include "fs/process/proc.h"
#include "util/macros.h"

#include <errno.h>
#include <linux/capability.h>
#include <stdlib.h>
#include <string.h>

#define AMOUNT_LABEL "\nVmPin:"
#define RIGHTS_LABEL "\nCapPrm:"
#define USUAL_STATUS_SIZE 4096
#define LARGEST_STATUS_SIZE MIB /* the lines follow a list of up to 65,536 groups */

struct status {
    int64_t amount;
    bool exempt;
};

static bool parse_status(const char *text, struct status *status)
{
    const char *amount = strstr(text, AMOUNT_LABEL);
    const char *rights = amount ? strstr(amount, RIGHTS_LABEL) : NULL;

    if (!rights || !strchr(rights + 1, '\n'))
        return false;
    status->amount = strtoll(amount + strlen(AMOUNT_LABEL), NULL, 10) * (int64_t)KIB;
    status->exempt = strtoull(rights + strlen(RIGHTS_LABEL), NULL, 16) & CAP_TO_MASK(CAP_IPC_LOCK);
    return true;
}

static bool ask_thread(void *status, int thread)
{
    char usual[USUAL_STATUS_SIZE];

    if (!proc_read(thread, "status", usual, sizeof(usual)))
        return false;
    if (strlen(usual) < sizeof(usual) - 1)
        return parse_status(usual, status);

    char *whole = malloc(LARGEST_STATUS_SIZE);
    bool found = whole && proc_read(thread, "status", whole, LARGEST_STATUS_SIZE) &&
                 parse_status(whole, status);

    free(whole);
    return found;
}

/* The first thread shows no memory once it has exited, though the others go on. */
static struct status read_status(pid_t process)
{
    struct status status = {.amount = -ESRCH};

    if (!ask_thread(&status, process))
        proc_each_number(process, "task", ask_thread, &status);
    return status;
}

int64_t pinned_bytes(pid_t process)
{
    return read_status(process).amount;
}

bool pinned_may_be_uncounted(pid_t process)
{
    return read_status(process).exempt;
}
