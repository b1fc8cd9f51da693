#include "fs/process/proc.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

static bool is_ours;

/* In a new pid namespace, /proc may still be the old one's, and its numbers other processes. */
static void examine_proc(void)
{
    char self[16] = "";

    is_ours = readlink("/proc/self", self, sizeof(self) - 1) > 0 &&
              strtol(self, NULL, 10) == (long)getpid();
}

static bool can_see(pid_t thread)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, examine_proc);
    return is_ours && thread > 0;
}

static bool read_text(const char *path, char *text, size_t size)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);

    if (fd < 0)
        return false;

    ssize_t length = read(fd, text, size - 1);

    close(fd);
    text[length > 0 ? length : 0] = '\0';
    return length > 0;
}

bool proc_read(pid_t thread, const char *name, char *text, size_t size)
{
    char path[PROC_PATH_SIZE];

    snprintf(path, sizeof(path), "/proc/%d/task/%d/%s", thread, thread, name);
    return can_see(thread) && read_text(path, text, size);
}

bool proc_read_whole(pid_t process, const char *name, char *text, size_t size)
{
    char path[PROC_PATH_SIZE];

    snprintf(path, sizeof(path), "/proc/%d/%s", process, name);
    return can_see(process) && read_text(path, text, size);
}

pid_t proc_last_pid(void)
{
    char text[16];

    if (!read_text("/proc/sys/kernel/ns_last_pid", text, sizeof(text)))
        return 0;
    return (pid_t)strtol(text, NULL, 10);
}

/* The second field is a name in parentheses, which may hold anything. */
const char *proc_stat_field(const char *stat, int number)
{
    const char *field = strrchr(stat, ')');

    for (int at = 2; field && at < number; at++)
        field = strchr(field + 1, ' ');
    return field ? field + 1 : NULL;
}

static pid_t read_status_number(pid_t thread, const char *label)
{
    char text[512];
    const char *line = proc_read(thread, "status", text, sizeof(text)) ? strstr(text, label) : NULL;

    return line ? (pid_t)strtol(line + strlen(label), NULL, 10) : 0;
}

static bool has_thread(pid_t process, pid_t thread)
{
    return process > 0 && thread > 0 && (tgkill(process, thread, 0) == 0 || errno == EPERM);
}

pid_t proc_process_of(pid_t thread, pid_t guess)
{
    if (!can_see(thread))
        return 0;
    if (has_thread(guess, thread))
        return guess;
    return has_thread(thread, thread) ? thread : read_status_number(thread, "\nTgid:");
}

bool proc_is_own_thread(pid_t thread)
{
    return has_thread(getpid(), thread);
}

/* By then it has the new address space, with no program in it. The fourth number is the code's. */
bool proc_is_in_exec(pid_t thread)
{
    char text[128];
    const char *field = proc_read(thread, "statm", text, sizeof(text)) ? text : NULL;

    for (int skipped = 0; field && skipped < 3; skipped++)
        field = strchr(field + 1, ' ');
    return field && strtol(field, NULL, 10) == 0;
}

void proc_name(pid_t process, char name[PROC_NAME_SIZE])
{
    if (!proc_read(process, "comm", name, PROC_NAME_SIZE))
        memcpy(name, "?", sizeof("?"));
    name[strcspn(name, "\n")] = '\0';
}

static pid_t parent_of(pid_t process)
{
    return read_status_number(process, "\nPPid:");
}

size_t proc_lineage(pid_t process, pid_t lineage[PROC_ANCESTORS_MAX])
{
    size_t count = 0;

    for (; process > 0 && count < PROC_ANCESTORS_MAX; process = parent_of(process))
        lineage[count++] = process;
    return count;
}

/* A parent that ends during the walk breaks it, and its children have a new one by then. */
bool proc_descends(pid_t process, pid_t ancestor)
{
    for (pid_t broke_at = 0;;) {
        pid_t at = process;
        pid_t last = 0;

        for (; at > 0 && at != ancestor; at = parent_of(at))
            last = at;
        if (at > 0 || last <= 1 || last == broke_at)
            return at > 0;
        broke_at = last;
    }
}

/* A line is such as "7f00-7f80 rw-s 00000000 00:2f 17    /mnt/file". */
int proc_find_mapping(pid_t thread, dev_t device, uint64_t ino, char path[PATH_MAX])
{
    char line[PATH_MAX + 128];
    char wanted[48];
    int found = 0;

    snprintf(line, sizeof(line), "/proc/%d/maps", thread);
    snprintf(wanted, sizeof(wanted), " %02x:%02x %llu ", major(device), minor(device),
             (unsigned long long)ino);

    FILE *maps = can_see(thread) ? fopen(line, "re") : NULL;

    if (!maps)
        return -1;
    while (!found && fgets(line, sizeof(line), maps)) {
        const char *rights = strchr(line, ' ');
        const char *name = strchr(line, '/');

        found = name && strstr(line, wanted) && rights[4] == 's';
        if (found)
            snprintf(path, PATH_MAX, "%.*s", (int)strcspn(name, "\n"), name);
    }
    fclose(maps);
    return found;
}

bool proc_each_number(pid_t process, const char *folder, proc_visitor *visit, void *context)
{
    char path[PROC_PATH_SIZE];
    bool stopped = false;

    snprintf(path, sizeof(path), "/proc/%d/%s", process, folder);

    DIR *listing = can_see(process) ? opendir(path) : NULL;

    if (!listing)
        return false;
    for (const struct dirent *entry; !stopped && (entry = readdir(listing));)
        stopped = entry->d_name[0] != '.' && visit(context, (int)strtol(entry->d_name, NULL, 10));
    closedir(listing);
    return stopped;
}

struct child_visit {
    proc_visitor *visit;
    void *context;
};

static bool visit_children(void *context, int thread)
{
    const struct child_visit *children = context;
    char text[4096];
    char *end;

    if (!proc_read(thread, "children", text, sizeof(text)))
        return false;
    for (char *at = text;; at = end) {
        int child = (int)strtol(at, &end, 10);

        if (*end != ' ' || end == at)
            return false;
        if (children->visit(children->context, child))
            return true;
    }
}

bool proc_each_child(pid_t process, proc_visitor *visit, void *context)
{
    return proc_each_number(process, "task", visit_children, &(struct child_visit){visit, context});
}
