#include "journal/archive/ring.h"

#include <errno.h>

#define NUMBER_SIZE 4

int ring_add(struct ring *ring, uint64_t number, const struct sweep *sweep)
{
    struct ring_segment *segment;

    if (ring->count && ring->items[ring->count - 1].number == number)
        return 0;
    segment = ARRAY_ADD(ring);
    if (!segment)
        return -ENOMEM;
    *segment = (struct ring_segment){number, *sweep};
    return 0;
}

size_t ring_obsolete(const struct ring *ring, const struct sweep *now)
{
    size_t count = 0;

    while (count + 1 < ring->count && sweep_lapped(&ring->items[count + 1].opened, now))
        count++;
    return count;
}

void ring_drop(struct ring *ring, size_t count)
{
    if (count == 0)
        return;
    ring->count -= count;
    memmove(ring->items, ring->items + count, ring->count * sizeof(*ring->items));
}

int ring_encode(const struct ring *ring, uint8_t **note, size_t *length)
{
    *note = malloc(ring->count * (NUMBER_SIZE + SWEEP_SIZE_MAX) + 1);
    *length = 0;
    for (size_t i = 0; *note && i < ring->count; i++) {
        put_le32(*note + *length, (uint32_t)ring->items[i].number);
        *length += NUMBER_SIZE;
        *length += sweep_encode(&ring->items[i].opened, *note + *length);
    }
    return *note ? 0 : -ENOMEM;
}

int ring_decode(const uint8_t *note, size_t length, struct ring *ring)
{
    for (size_t offset = 0; offset < length;) {
        struct sweep sweep;
        int size = -EBADMSG;

        if (length - offset > NUMBER_SIZE)
            size = sweep_decode(note + offset + NUMBER_SIZE, length - offset - NUMBER_SIZE, &sweep);
        if (size < 0)
            return size;
        if (ring_add(ring, get_le32(note + offset), &sweep))
            return -ENOMEM;
        offset += NUMBER_SIZE + (size_t)size;
    }
    return 0;
}
