/*
 * Whether the kernel may still be storing to another process's direct mappings, through pages that
 * it pinned for I/O. Linux shows no such pin, so a look at /proc goes by what could hold one:
 *
 *   - a thread, for as long as it is in one call to read a file into a mapping;
 *   - an io_uring or an AIO context, a device or an AF_XDP socket, for as long as it exists.
 *
 * A look is "unlocked", as proc.h has it. One thread at a time may use a `struct in_flight`.
 */
#ifndef FS_PROCESS_IN_FLIGHT_H
#define FS_PROCESS_IN_FLIGHT_H

#include "pager/mapping.h"
#include "util/array.h"

#include <stdint.h>
#include <sys/types.h>

struct address_range {
    uint64_t start;
    uint64_t end;
    enum io_pin pin;
};

typedef ARRAY(struct address_range) address_ranges;

/* The strongest pin of the ranges that meet [start, end). */
enum io_pin address_ranges_pin(const address_ranges *ranges, uint64_t start, uint64_t end);

/* How many bytes of [start, end) have a lasting pin. One that has several counts for each. */
uint64_t address_ranges_lasting(const address_ranges *ranges, uint64_t start, uint64_t end);

/* Times are those of clock_now, and never go back. */
struct in_flight {
    pid_t process;
    uint64_t ended;  /* every pin that was taken before this time has ended */
    uint64_t likely; /* the same, but for `buffers`, and for pins of which there is no sign */

    address_ranges buffers; /* of reads into direct mappings, and its io_urings' fixed ones */
    bool uncounted;         /* VmPin may leave the fixed ones out; this never goes back either */
    const char *obstacle;   /* what keeps `ended` back for good, to follow "process 1 "; or NULL */

    uint64_t looked; /* when the last look that read all it needed began */
    ARRAY(struct thread_record) threads;
};

/* For a process that has no direct mapping yet. */
void in_flight_init(struct in_flight *flight, pid_t process);
void in_flight_destroy(struct in_flight *flight);

/* Moves the times on as far as it can. Whatever it cannot read keeps them back. */
void in_flight_look(struct in_flight *flight);

#endif
