#include "fs/fuse/channel/mount_flags.h"

#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/sysmacros.h>
#include <unistd.h>

/* The third field. Spaces inside a field are escaped. */
static bool is_of_device(const char *line, dev_t device)
{
    char wanted[32];
    const char *field = strchr(line, ' ');
    int length = snprintf(wanted, sizeof(wanted), " %u:%u ", major(device), minor(device));

    field = field ? strchr(field + 1, ' ') : NULL;
    return field && strncmp(field, wanted, (size_t)length) == 0;
}

/* The superblock's options come last, and FUSE always adds some of its own after this one. */
static void read_table(struct mount_flags *flags)
{
    char *line = NULL;
    size_t size = 0;

    fflush(flags->table); /* or rewinding could reuse what is buffered */
    clearerr(flags->table);
    if (fseek(flags->table, 0, SEEK_SET))
        return;
    while (getline(&line, &size, flags->table) > 0) {
        if (is_of_device(line, flags->device)) {
            flags->sync = strstr(strrchr(line, ' '), ",sync,") != NULL;
            break;
        }
    }
    free(line);
}

/* If the set cannot be had, asking it fails, and the table is read each time. */
void mount_flags_watch(struct mount_flags *flags, dev_t device, bool sync)
{
    struct epoll_event event = {.events = EPOLLPRI};

    *flags = (struct mount_flags){.device = device, .sync = sync};
    pthread_mutex_init(&flags->lock, NULL);
    flags->table = fopen("/proc/self/mountinfo", "re");
    if (!flags->table)
        return;
    flags->changes = epoll_create1(EPOLL_CLOEXEC);
    if (flags->changes >= 0 &&
        epoll_ctl(flags->changes, EPOLL_CTL_ADD, fileno(flags->table), &event)) {
        close(flags->changes);
        flags->changes = -1;
    }
    read_table(flags);
}

void mount_flags_end(struct mount_flags *flags)
{
    if (!flags->table)
        return;
    if (flags->changes >= 0)
        close(flags->changes);
    fclose(flags->table);
}

bool mount_flags_sync(struct mount_flags *flags)
{
    if (!flags->table)
        return flags->sync;

    struct epoll_event change;

    pthread_mutex_lock(&flags->lock);
    if (epoll_wait(flags->changes, &change, 1, 0) != 0)
        read_table(flags);

    bool sync = flags->sync;

    pthread_mutex_unlock(&flags->lock);
    return sync;
}
