/* Turns the extents of a file into records. Those of a stream must come in order of key. */
#ifndef FS_TRANSFER_SEND_PAGES_H
#define FS_TRANSFER_SEND_PAGES_H

#include "fs/history/extent.h"
#include "fs/transfer/sources.h"
#include "fs/transfer/stream.h"

struct page_sender {
    struct stream_out *out;
    struct sources sources;
    uint64_t unreadable; /* the page of a file that could not be read, plus one; or 0 */
    alignas(FS_PAGE_SIZE) uint8_t pages[RECORD_DATA_MAX];
};

/* Sends the pages in which `extent` differs from `had`, the file as the receiver has it. */
int send_pages(struct page_sender *sender, const struct extent_map *had,
               const struct extent *extent);

#endif
