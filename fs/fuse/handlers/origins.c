#include "fs/fuse/handlers/origins.h"

#include "util/macros.h"

#include <stdatomic.h>
#include <string.h>

#define ORIGIN_MAGIC 0xfb

/* The kernel's struct ovl_fb, with the handle of a FUSE file. */
struct __attribute__((packed)) origin {
    uint8_t version;
    uint8_t magic;
    uint8_t length;
    uint8_t flags;
    uint8_t type;
    uint8_t uuid[16];
    uint32_t ino_high;
    uint32_t ino_low;
    uint32_t generation;
};

static uint64_t key_of(fuse_req_t req, uint64_t ino)
{
    return (uint64_t)fuse_req_ctx(req)->pid << 40 ^ ino;
}

static _Atomic uint64_t *slot_of(fuse_req_t req, uint64_t key)
{
    struct server *server = server_of(req);

    return &server->origins[key % ARRAY_COUNT(server->origins)];
}

void origins_note(fuse_req_t req, const char *name, const char *value, size_t length)
{
    struct origin origin;

    if (length != sizeof(origin) ||
        (strcmp(name, "trusted.overlay.origin") != 0 && strcmp(name, "user.overlay.origin") != 0))
        return;
    memcpy(&origin, value, sizeof(origin));

    uint64_t key = key_of(req, (uint64_t)origin.ino_high << 32 | origin.ino_low);

    if (origin.magic == ORIGIN_MAGIC)
        *slot_of(req, key) = key;
}

/* With index=on, overlayfs would delete its copy of a file of several links that had no origin. */
bool origins_refuse(fuse_req_t req, const struct stat *attr)
{
    uint64_t key = key_of(req, attr->st_ino);

    return atomic_compare_exchange_strong(slot_of(req, key), &key, 0) && !S_ISDIR(attr->st_mode) &&
           attr->st_nlink == 1;
}
