#include "pager/core/mappings.h"

void mapping_protect(const struct mapping *mapping, uint64_t first, uint64_t end)
{
    first = max_u64(first, mapping->first);
    end = min_u64(end, mapping->end);
    if (mapping->writable && first < end)
        uffd_protect(mapping->aspace->uffd, mapping_address(mapping, first), to_bytes(end - first));
}

void mappings_protect(struct object *object, uint64_t first, uint64_t end)
{
    const struct mapping *mapping;
    LIST_FOREACH (mapping, &object->mappings, by_object)
        mapping_protect(mapping, first, end);
}

bool mappings_moor(struct object *object, uint64_t index, bool writable)
{
    struct mapping *mapping;
    uint64_t end;
    LIST_FOREACH (mapping, &object->mappings, by_object) {
        if ((mapping->writable || !writable) && intervals_get(&mapping->moored, index, &end))
            return true;
    }
    return false;
}
