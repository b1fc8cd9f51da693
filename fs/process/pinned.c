#include "fs/process/pinned.h"

#include "fs/process/proc.h"
#include "util/macros.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define LABEL "\nVmPin:"
#define USUAL_STATUS_SIZE 4096
#define LARGEST_STATUS_SIZE MIB /* the line follows a list of up to 65,536 groups */

static int64_t find_amount(const char *status)
{
    const char *line = strstr(status, LABEL);
    char *end = NULL;
    int64_t kib = line ? strtoll(line + strlen(LABEL), &end, 10) : 0;

    return end && strncmp(end, " kB", 3) == 0 ? kib * (int64_t)KIB : -ESRCH;
}

static bool ask_thread(void *context, int thread)
{
    int64_t *amount = context;
    char usual[USUAL_STATUS_SIZE];

    if (!proc_read(thread, "status", usual, sizeof(usual)))
        return false;
    *amount = find_amount(usual);
    if (*amount < 0 && strlen(usual) == sizeof(usual) - 1) {
        char *whole = malloc(LARGEST_STATUS_SIZE);

        if (whole && proc_read(thread, "status", whole, LARGEST_STATUS_SIZE))
            *amount = find_amount(whole);
        free(whole);
    }
    return *amount >= 0;
}

/* The first thread shows no memory once it has exited, though the others go on. */
int64_t pinned_bytes(pid_t process)
{
    int64_t amount = -ESRCH;

    if (!ask_thread(&amount, process))
        proc_each_number(process, "task", ask_thread, &amount);
    return amount;
}
