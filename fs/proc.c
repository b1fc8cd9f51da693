#include "fs/proc.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

bool proc_read(pid_t thread, const char *name, char *text, size_t size)
{
    char path[64];

    snprintf(path, sizeof(path), "/proc/%d/task/%d/%s", thread, thread, name);

    int fd = open(path, O_RDONLY | O_CLOEXEC);

    if (fd < 0)
        return false;

    ssize_t length = read(fd, text, size - 1);

    close(fd);
    text[length > 0 ? length : 0] = '\0';
    return length > 0;
}
