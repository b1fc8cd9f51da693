#include "journal/archive/anchor.h"

#include <stdlib.h>

int anchor_read(const struct volume *volume, struct anchor *anchor)
{
    uint8_t *block = device_buffer(1);
    int result = -EBADMSG;

    if (!block)
        return -ENOMEM;
    for (unsigned i = 0; i < 4; i++) {
        struct anchor candidate;
        int rc = device_read(&volume->device, anchor_address(i / 2, i % 2), block, 1);

        if (rc && result)
            result = rc;
        if (rc || anchor_decode(block, &volume->super, &candidate))
            continue;
        if (result || candidate.generation > anchor->generation)
            *anchor = candidate;
        result = 0;
    }
    free(block);
    return result;
}

int anchor_write(const struct volume *volume, const struct anchor *anchor)
{
    alignas(BLOCK) uint8_t block[BLOCK];
    int rc = 0;

    anchor_encode(anchor, block);
    for (unsigned copy = 0; rc == 0 && copy < 2; copy++)
        rc = device_write(&volume->device, anchor_address(anchor->generation, copy), block, 1);
    return rc;
}
