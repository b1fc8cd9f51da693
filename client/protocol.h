/*
 * What programs and the daemon say to each other. Once released, nothing here changes its meaning.
 *
 * A program proves its right to a file by sending an ioctl on a descriptor that it has open. Every
 * struct has fixed-width fields and no implicit padding, so it is the same for 32-bit programs.
 * The daemon checks every field: it trusts no client.
 *
 * ioctl numbers: 0x00-0x1f files, 0x20-0x3f mappings, 0x40-0x5f administration.
 */
#ifndef CLIENT_PROTOCOL_H
#define CLIENT_PROTOCOL_H

#include <stdint.h>
#include <sys/ioctl.h>

#define PAGERFS_IOC_TYPE 0xf5

/* ---- Files ---- */

#define PAGERFS_FLAG_DAX 0x1U
#define PAGERFS_FLAG_ATOMIC 0x2U
#define PAGERFS_FLAG_COMPRESS 0x4U

struct pagerfs_flag_change {
    uint32_t set;
    uint32_t clear;
};

#define PAGERFS_IOC_GET_FLAGS _IOR(PAGERFS_IOC_TYPE, 0x00, uint32_t)

/* For the owner or root. */
#define PAGERFS_IOC_CHANGE_FLAGS _IOW(PAGERFS_IOC_TYPE, 0x01, struct pagerfs_flag_change)

#define PAGERFS_COMMIT_FILES_MAX 32
#define PAGERFS_COMMIT_RANGES_MAX 256

/* A range is cut at the end of the file, so UINT64_MAX is a length that runs to there. */
struct pagerfs_ioc_range {
    uint64_t offset;
    uint64_t length;
};

/*
 * Makes the calling thread's next fsync of this descriptor a *handover*: the kernel sends its dirty
 * pages and waits for them, and the daemon, committing nothing, answers EINPROGRESS. If that fsync
 * fails in any other way it may not have arrived, and the thread must cancel.
 *
 * Gives the descriptor's ticket, a secret that stands for it until it is closed.
 */
#define PAGERFS_IOC_BEGIN_HANDOVER _IOR(PAGERFS_IOC_TYPE, 0x02, uint64_t)
#define PAGERFS_IOC_CANCEL_HANDOVER _IO(PAGERFS_IOC_TYPE, 0x03)

struct pagerfs_ioc_commit {
    uint64_t count;
    struct pagerfs_ioc_span {
        uint64_t ticket;
        struct pagerfs_ioc_range range;
    } spans[PAGERFS_COMMIT_RANGES_MAX];
};

/* Makes what the daemon has of the spans durable as one. EXDEV for a ticket of another mount. */
#define PAGERFS_IOC_COMMIT _IOW(PAGERFS_IOC_TYPE, 0x04, struct pagerfs_ioc_commit)

/* These two need a descriptor that is open for writing. */
#define PAGERFS_IOC_DISCARD _IOW(PAGERFS_IOC_TYPE, 0x05, struct pagerfs_ioc_range)
#define PAGERFS_IOC_FORGET_WRITES _IOW(PAGERFS_IOC_TYPE, 0x06, struct pagerfs_ioc_range)

#define PAGERFS_IOC_WILL_NEED _IOW(PAGERFS_IOC_TYPE, 0x07, struct pagerfs_ioc_range)
#define PAGERFS_IOC_DONT_NEED _IOW(PAGERFS_IOC_TYPE, 0x08, struct pagerfs_ioc_range)
#define PAGERFS_IOC_ALWAYS_NEED _IOW(PAGERFS_IOC_TYPE, 0x09, struct pagerfs_ioc_range)

/* ---- Mappings ---- */

/* ---- Administration ---- */

#endif
