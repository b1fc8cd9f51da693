/*
 * The *host page* is the machine's unit of memory: 4, 16 or 64 KiB. A plain *page* is always 4 KiB.
 * The kernel maps, protects, caches, writes back and frees only whole host pages.
 */
#ifndef UTIL_HOST_PAGE_H
#define UTIL_HOST_PAGE_H

#include <stdint.h>
#include <unistd.h>

static inline uint64_t host_page_size(void)
{
    return (uint64_t)getpagesize();
}

#endif
