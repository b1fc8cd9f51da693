/* The userfaultfd calls that serving another process takes. None wakes a thread but uffd_wake. */
#ifndef PAGER_CORE_UFFD_H
#define PAGER_CORE_UFFD_H

#include <stdint.h>

struct uffd_fault {
    uint64_t address; /* of the page */
    bool write;
    bool mapped; /* the page is there, but write-protected */
};

bool uffd_is_genuine(int fd);

/*
 * Never blocks. Returns 0, -EAGAIN if there is no fault, or another error if there never will be.
 */
int uffd_next_fault(int uffd, struct uffd_fault *fault);

/*
 * Maps the memfd's pages, in place of any poison, and skips those that are mapped. Returns -EFAULT
 * at a page that the memfd lacks.
 */
int uffd_map(int uffd, uint64_t address, uint64_t length, bool protect);

/* Skips the parts of the range that are not registered any more. */
void uffd_protect(int uffd, uint64_t address, uint64_t length);

int uffd_unprotect(int uffd, uint64_t address, uint64_t length);

/* The page must be neither mapped nor protected. */
int uffd_poison(int uffd, uint64_t address);

void uffd_wake(int uffd, uint64_t address, uint64_t length);

#endif
