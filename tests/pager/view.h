/* One shared file, and mappings of it in this very process, through a real userfaultfd. */
#ifndef TESTS_PAGER_VIEW_H
#define TESTS_PAGER_VIEW_H

#include "tests/pager/backing.h"

#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define CACHE 4096

struct view {
    volatile char *bytes;
    uint64_t pages;
};

extern struct backing_file *file;
extern struct address_space *space;
extern struct view views[4];
extern size_t view_count;

void open_file(uint64_t cache_pages, uint64_t pages);

/* The file, and an address space. Skips the test where there is no full userfaultfd. */
void open_space(uint64_t cache_pages, uint64_t pages);

int teardown(void **state);

/* An untrapped mapping, and a trapped one. */
volatile char *map_memfd(uint64_t pages, bool writable, int flags);
volatile char *map(uint64_t pages, bool writable);
void unmap_all(void);

/* Tries a load, or a store of 'S'. */
bool gets_sigbus(volatile char *byte, bool store);

struct pager_stats cache_stats(void);
struct address_space_stats faults(void);
struct stat memfd_status(void);
enum vmo_slot_state state_of(uint64_t page);

/* Reads and clears the flag. */
bool was_modified(void);

/* A byte of the backing store. */
char stored(uint64_t offset);
void store(uint64_t offset, char byte);

#endif
