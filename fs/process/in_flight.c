#include "fs/process/in_flight.h"

#include "fs/process/pinned.h"
#include "fs/process/proc.h"
#include "util/clock.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/xattr.h>
#include <unistd.h>

/*
 * Linux does not show which call a running thread is in. But a read whose device has stalled goes
 * to sleep, once the device's queue is full, long before it has used this much processor time.
 */
#define LONGEST_SUBMISSION (50 * MILLISECOND)

#define FUSE_READ_PART MIB /* what Linux pins and asks for at a time */

#define RING_NAME "anon_inode:[io_uring]"

struct thread_record {
    uint64_t thread;
    uint64_t ended;
    uint64_t likely;
    struct address_range buffer; /* of a read that is not known to have ended */

    /* When it was first seen in what may be its present read, or 0, and its counters then. */
    uint64_t since;
    uint64_t reads;
    uint64_t run_time;
};

/* What one look has found so far. */
struct look {
    struct in_flight *flight;
    uint64_t time;
    pid_t guide; /* a live thread: the first shows nothing once it has exited */
    address_ranges mappings;
    address_ranges buffers;
    ARRAY(struct thread_record) threads;
    ARRAY(uint64_t) unclaimed; /* the inodes of mapped rings whose descriptor has not been found */
    size_t descriptors;
    bool failed;
    bool maps_socket;
    bool asynchronous; /* it has an io_uring or an AIO context */
    bool fixed_files;  /* of an io_uring, whose flags are not shown */
    bool fixed_buffers;
    bool closed_ring; /* one that is in use with no descriptor, and so shows nothing */
    bool device;
    bool calls_hidden;
    int direct; /* whether a descriptor has O_DIRECT, or -1 until that is needed */
};

enum io_pin address_ranges_pin(const address_ranges *ranges, uint64_t start, uint64_t end)
{
    enum io_pin strongest = IO_PIN_NONE;

    for (size_t i = 0; i < ranges->count; i++) {
        const struct address_range *range = &ranges->items[i];

        if (range->start < end && start < range->end && range->pin > strongest)
            strongest = range->pin;
    }
    return strongest;
}

uint64_t address_ranges_lasting(const address_ranges *ranges, uint64_t start, uint64_t end)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < ranges->count; i++) {
        const struct address_range *range = &ranges->items[i];

        if (range->start < end && start < range->end && range->pin == IO_PIN_LASTING)
            bytes += min_u64(range->end, end) - max_u64(range->start, start);
    }
    return bytes;
}

static bool is_mapped(const struct look *look, uint64_t start, uint64_t end)
{
    return address_ranges_pin(&look->mappings, start, end) != IO_PIN_NONE;
}

static void add_range(struct look *look, address_ranges *ranges, struct address_range range)
{
    struct address_range *added = ARRAY_ADD(ranges);

    if (added)
        *added = range;
    else
        look->failed = true;
}

static bool starts_with(const char *text, const char *prefix)
{
    return strncmp(text, prefix, strlen(prefix)) == 0;
}

/* Returns false if the file cannot be read to its end, or is empty. */
static bool each_line(const char *path, void (*visit)(void *, const char *), void *context)
{
    FILE *file = fopen(path, "re");
    char *line = NULL;
    size_t size = 0;
    bool any = false;

    if (!file)
        return false;
    for (; getline(&line, &size, file) > 0; any = true)
        visit(context, line);
    any &= !ferror(file);
    free(line);
    fclose(file);
    return any;
}

/* ---- Mappings ---- */

/* The inode of the ring that a line such as "7f00-7f80 rw-s 00000000 00:2f 17 NAME" maps, or 0. */
static uint64_t ring_of_mapping(const char *line)
{
    const char *field = strstr(line, " " RING_NAME) ? line : NULL;

    for (int skipped = 0; field && skipped < 4; skipped++)
        field = strchr(field + 1, ' ');
    return field ? strtoull(field, NULL, 10) : 0;
}

static uint64_t *find_unclaimed(const struct look *look, uint64_t ring)
{
    for (size_t i = 0; i < look->unclaimed.count; i++) {
        if (look->unclaimed.items[i] == ring)
            return &look->unclaimed.items[i];
    }
    return NULL;
}

static void note_mapped_ring(struct look *look, uint64_t ring)
{
    look->asynchronous = true;
    if (find_unclaimed(look, ring))
        return;

    uint64_t *added = ARRAY_ADD(&look->unclaimed);

    if (added)
        *added = ring;
    else
        look->failed = true;
}

/* A ring shows here even if its descriptor was closed. */
static void note_mapping(void *context, const char *line)
{
    struct look *look = context;
    char *rest;
    uint64_t start = strtoull(line, &rest, 16);
    uint64_t ring = ring_of_mapping(line);

    if (ring)
        note_mapped_ring(look, ring);
    if (strstr(line, " /memfd:pagerfs "))
        add_range(look, &look->mappings,
                  (struct address_range){start, strtoull(rest + 1, NULL, 16), IO_PIN_POSSIBLE});
    look->asynchronous |= strstr(line, " /[aio] ") != NULL;
    look->maps_socket |= strstr(line, " socket:[") != NULL;
}

static bool read_mappings(void *context, int thread)
{
    struct look *look = context;
    char path[PROC_PATH_SIZE];

    look->guide = thread;
    snprintf(path, sizeof(path), "/proc/%d/maps", thread);
    return each_line(path, note_mapping, look);
}

static void note_closed_ring(void *context, const char *line)
{
    struct look *look = context;

    look->closed_ring |= find_unclaimed(look, ring_of_mapping(line)) != NULL;
}

/* The mappings are read again, as a ring that ended during the look has no descriptor either. */
static void find_closed_rings(struct look *look)
{
    char path[PROC_PATH_SIZE];

    snprintf(path, sizeof(path), "/proc/%d/maps", look->guide);
    if (look->unclaimed.count && !each_line(path, note_closed_ring, look))
        look->failed = true;
    if (look->closed_ring && look->flight->uncounted)
        add_range(look, &look->buffers, (struct address_range){0, UINT64_MAX, IO_PIN_LASTING});
}

/* ---- Descriptors ---- */

struct descriptor {
    char link[PROC_PATH_SIZE];
    char target[48]; /* the start of it; empty if the descriptor has been closed */
};

static void read_descriptor(struct look *look, int fd, struct descriptor *found)
{
    snprintf(found->link, sizeof(found->link), "/proc/%d/fd/%d", look->guide, fd);

    ssize_t length = readlink(found->link, found->target, sizeof(found->target) - 1);

    look->failed |= length < 0 && errno != ENOENT;
    found->target[length > 0 ? length : 0] = '\0';
}

static bool is_harmless_device(const char *path)
{
    static const char *const harmless[] = {
        "/dev/null",   "/dev/zero",        "/dev/full",    "/dev/random", "/dev/urandom",
        "/dev/kmsg",   "/dev/tty",         "/dev/pts/",    "/dev/ptmx",   "/dev/console",
        "/dev/fuse",   "/dev/userfaultfd", "/dev/net/tun", "/dev/input/", "/dev/snd/",
        "/dev/hidraw", "/dev/hvc",
    };

    for (size_t i = 0; i < ARRAY_COUNT(harmless); i++) {
        if (starts_with(path, harmless[i]))
            return true;
    }
    return false;
}

/* A driver can pin what it likes, as those of VFIO, RDMA, cameras and graphics cards do. */
static bool is_device(const struct look *look, const struct descriptor *found)
{
    struct statx status;
    char protocol[8] = "";

    if (starts_with(found->target, "socket:"))
        return look->maps_socket &&
               getxattr(found->link, "system.sockprotoname", protocol, sizeof(protocol) - 1) > 0 &&
               strcmp(protocol, "XDP") == 0;
    if (starts_with(found->target, "anon_inode:[vfio"))
        return true;
    return starts_with(found->target, "/dev/") && !is_harmless_device(found->target) &&
           statx(AT_FDCWD, found->link, AT_STATX_DONT_SYNC, STATX_TYPE, &status) == 0 &&
           S_ISCHR(status.stx_mode);
}

struct ring {
    struct look *look;
    long unlisted; /* fixed buffers, or -1 before their heading */
};

/* A buffer's line is such as "    0: 0x7f0000000000/4096", or has "<none>". */
static void note_ring_line(void *context, const char *line)
{
    struct ring *ring = context;

    if (starts_with(line, "ino:")) {
        uint64_t *claimed = find_unclaimed(ring->look, strtoull(strchr(line, ':') + 1, NULL, 10));

        if (claimed)
            *claimed = ring->look->unclaimed.items[--ring->look->unclaimed.count];
    } else if (starts_with(line, "UserFiles:")) {
        ring->look->fixed_files |= strtol(strchr(line, ':') + 1, NULL, 10) > 0;
    } else if (starts_with(line, "UserBufs:")) {
        ring->unlisted = strtol(strchr(line, ':') + 1, NULL, 10);
    } else if (ring->unlisted > 0 && line[strspn(line, " 0123456789")] == ':') {
        char *rest;
        uint64_t start = strtoull(strchr(line, ':') + 1, &rest, 16);
        uint64_t end = start + (*rest == '/' ? strtoull(rest + 1, NULL, 10) : 0);

        ring->unlisted--;
        /* Wherever it is: the pager hears of an unmapping only once the mapping has gone. */
        if (start && start < end) {
            ring->look->fixed_buffers = true;
            add_range(ring->look, &ring->look->buffers,
                      (struct address_range){start, end, IO_PIN_LASTING});
        }
    }
}

/* Linux leaves the buffers out while the ring is locked. */
static void read_ring(struct look *look, int fd)
{
    struct ring ring = {look, -1};
    char path[PROC_PATH_SIZE];

    look->asynchronous = true;
    snprintf(path, sizeof(path), "/proc/%d/fdinfo/%d", look->guide, fd);
    if (!each_line(path, note_ring_line, &ring) || ring.unlisted != 0)
        look->failed |= look->flight->uncounted || pinned_bytes(look->guide) != 0;
}

static bool note_descriptor(void *context, int fd)
{
    struct look *look = context;
    struct descriptor found;

    look->descriptors++;
    read_descriptor(look, fd, &found);
    if (strcmp(found.target, RING_NAME) == 0)
        read_ring(look, fd);
    look->device |= is_device(look, &found);
    return false;
}

static bool is_file(struct look *look, int fd)
{
    struct descriptor found;

    read_descriptor(look, fd, &found);
    return found.target[0] == '/' && !is_harmless_device(found.target);
}

/* The number that follows `label` in a thread's file, or 0. */
static uint64_t read_number(pid_t thread, const char *name, const char *label, int base)
{
    char text[256];
    const char *at = proc_read(thread, name, text, sizeof(text)) ? strstr(text, label) : NULL;

    return at ? strtoull(at + strlen(label), NULL, base) : 0;
}

static bool is_direct(void *context, int fd)
{
    struct look *look = context;
    char name[24];

    snprintf(name, sizeof(name), "fdinfo/%d", fd);
    return is_file(look, fd) && (read_number(look->guide, name, "flags:", 8) & O_DIRECT);
}

static bool has_direct(struct look *look)
{
    if (look->direct < 0)
        look->direct = proc_each_number(look->guide, "fd", is_direct, look);
    return look->direct;
}

/* ---- Threads ---- */

enum doing {
    DOING_OTHER,
    DOING_UNKNOWN, /* Linux does not say */
    DOING_RUNNING,
    DOING_READ,        /* of a file, into a direct mapping */
    DOING_VECTOR_READ, /* of a file, into memory that Linux does not show */
};

/* A thread that is blocked shows its call's number and arguments, such as "0 0x3 0x7f00 0x1000". */
static enum doing what_is_it_doing(struct look *look, pid_t thread, int *fd,
                                   struct address_range *buffer)
{
    char text[256];
    char *rest;

    if (!proc_read(thread, "syscall", text, sizeof(text))) {
        look->calls_hidden |= errno == EPERM || errno == EACCES;
        return DOING_UNKNOWN;
    }

    long call = strtol(text, &rest, 10);

    if (rest == text)
        return DOING_RUNNING;
    *fd = (int)strtoull(rest, &rest, 16);

    uint64_t start = strtoull(rest, &rest, 16);
    uint64_t end = start + strtoull(rest, &rest, 16);
    bool plain = call == SYS_read || call == SYS_pread64;
    bool vector = call == SYS_readv || call == SYS_preadv || call == SYS_preadv2;

    if (plain ? !is_mapped(look, start, end) : !vector)
        return DOING_OTHER;
    if (!is_file(look, *fd))
        return DOING_OTHER;
    *buffer = (struct address_range){start, end, IO_PIN_POSSIBLE};
    return plain ? DOING_READ : DOING_VECTOR_READ;
}

/* A FUSE server can make any read a direct one. */
static bool waits_for_fuse(pid_t thread)
{
    char where[64];

    return proc_read(thread, "wchan", where, sizeof(where)) &&
           (strstr(where, "request_wait_answer") || strstr(where, "fuse"));
}

/* A thread that reads again and again is never seen idle, but its count of reads goes up. */
static void note_progress(const struct look *look, struct thread_record *record, enum doing doing)
{
    pid_t thread = (pid_t)record->thread;
    uint64_t reads = read_number(thread, "io", "syscr:", 10);
    uint64_t run_time = read_number(thread, "schedstat", "", 10);
    bool ran = doing == DOING_RUNNING && record->run_time &&
               run_time >= record->run_time + LONGEST_SUBMISSION;

    if (record->since && (reads > record->reads || ran)) {
        record->ended = record->since;
        record->buffer.pin = IO_PIN_NONE;
    } else if (record->since && doing == DOING_RUNNING) {
        return;
    }
    record->since = look->time;
    record->reads = reads;
    record->run_time = run_time;
}

static void examine_thread(struct look *look, struct thread_record *record)
{
    pid_t thread = (pid_t)record->thread;
    struct address_range buffer = {0};
    int fd = -1;
    enum doing doing = what_is_it_doing(look, thread, &fd, &buffer);
    bool anywhere = false; /* it may have pins outside its buffer */

    if (doing == DOING_OTHER) {
        *record = (struct thread_record){record->thread, .ended = look->time, .likely = look->time};
        return;
    }
    note_progress(look, record, doing);
    if (doing == DOING_READ) {
        if (is_direct(look, fd) ||
            (buffer.end - buffer.start <= FUSE_READ_PART && waits_for_fuse(thread)))
            buffer.pin = IO_PIN_IN_FLIGHT;
        record->buffer = buffer;
    } else if (doing == DOING_VECTOR_READ) {
        anywhere = is_direct(look, fd) || waits_for_fuse(thread);
    } else {
        anywhere = has_direct(look);
    }
    record->likely = anywhere ? max_u64(record->likely, record->ended) : look->time;
    if (record->buffer.pin != IO_PIN_NONE)
        add_range(look, &look->buffers, record->buffer);
}

static bool note_thread(void *context, int thread)
{
    struct look *look = context;
    struct in_flight *flight = look->flight;
    const struct thread_record *old = ARRAY_FIND(&flight->threads, (uint64_t)thread);
    struct thread_record *record = ARRAY_ADD(&look->threads);

    if (!record)
        return look->failed = true;
    *record = old ? *old
                  : (struct thread_record){(uint64_t)thread, .ended = flight->looked,
                                           .likely = flight->looked};
    examine_thread(look, record);
    return false;
}

/* ---- Looking ---- */

static void conclude(struct look *look)
{
    struct in_flight *flight = look->flight;
    bool pins = look->device || look->closed_ring ||
                (look->asynchronous && (look->fixed_files || has_direct(look)));
    uint64_t ended = look->device || look->asynchronous ? 0 : look->time;
    uint64_t likely = pins ? 0 : look->time;

    for (size_t i = 0; i < look->threads.count; i++) {
        ended = min_u64(ended, look->threads.items[i].ended);
        likely = min_u64(likely, look->threads.items[i].likely);
    }
    flight->ended = max_u64(flight->ended, ended);
    flight->likely = max_u64(flight->likely, likely);
    flight->looked = look->time;
    flight->obstacle = look->device         ? "has a device open"
                       : look->asynchronous ? "uses io_uring or AIO"
                       : look->calls_hidden ? "does not show its system calls"
                                            : NULL;

    qsort(look->threads.items, look->threads.count, sizeof(struct thread_record), array_compare);
    free(flight->threads.items);
    memcpy(&flight->threads, &look->threads, sizeof(flight->threads));
    free(flight->buffers.items);
    flight->buffers = look->buffers;
}

void in_flight_look(struct in_flight *flight)
{
    struct look look = {flight, .time = clock_now(), .direct = -1};

    errno = 0;
    if (proc_each_number(flight->process, "task", read_mappings, &look)) {
        proc_each_number(flight->process, "task", note_thread, &look);
        proc_each_number(look.guide, "fd", note_descriptor, &look);
        /* It may have made a ring with a right that it has given up since. */
        if (look.fixed_buffers && !flight->uncounted)
            flight->uncounted = pinned_bytes(look.guide) == 0;
        find_closed_rings(&look);
    } else if (errno == EACCES || errno == EPERM) {
        flight->obstacle = "cannot be examined";
    }
    /* A listing that could not be opened seems empty, but every client has a socket. */
    if (!look.failed && look.threads.count && look.descriptors) {
        conclude(&look);
    } else {
        free(look.threads.items);
        free(look.buffers.items);
    }
    free(look.mappings.items);
    free(look.unclaimed.items);
}

void in_flight_init(struct in_flight *flight, pid_t process)
{
    uint64_t now = clock_now();

    *flight = (struct in_flight){process, .ended = now, .likely = now, .looked = now};
    flight->uncounted = pinned_may_be_uncounted(process);
}

void in_flight_destroy(struct in_flight *flight)
{
    free(flight->threads.items);
    free(flight->buffers.items);
}
