/* What a host has really given a file, as far as it will say. */
#ifndef JOURNAL_DISK_HOST_MAP_H
#define JOURNAL_DISK_HOST_MAP_H

#include "util/array.h"

#include <sys/stat.h>

struct host_span {
    uint64_t start; /* bytes */
    uint64_t end;
};

struct host_spans {
    ARRAY(struct host_span) list;
    uint64_t bytes;
};

struct host_map {
    struct stat status;
    struct host_spans holes; /* if the host hides where they are, one span holds them all */
    struct host_spans shared;
    bool moves; /* the host never overwrites it in place */
};

/* Maps the first `size` bytes; those past the end are a hole. Free the map even after an error. */
int host_map_read(struct host_map *map, int fd, uint64_t size);
void host_map_free(struct host_map *map);

#endif
