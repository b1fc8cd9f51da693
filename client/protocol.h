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

/* ---- Mappings ---- */

/* ---- Administration ---- */

#endif
