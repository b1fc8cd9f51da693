/*
 * What programs and the daemon say to each other. Once released, nothing here changes its meaning.
 *
 * A program proves its right to a file by sending an ioctl on a descriptor that it has open. Every
 * struct has fixed-width fields and no implicit padding, so it is the same for 32-bit programs.
 * The daemon checks every field: it trusts no client.
 *
 * ioctl numbers: 0x00-0x1f files, 0x20-0x3f mappings, 0x40-0x5f administration. A range
 * that fills up goes on in the next 32 that are free, from 0x60.
 */
#ifndef CLIENT_PROTOCOL_H
#define CLIENT_PROTOCOL_H

#include <stdint.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/un.h>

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

#define PAGERFS_COMMIT_FILES_MAX 16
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
 * Gives the descriptor's voucher, a secret that stands for it until it is closed.
 */
#define PAGERFS_IOC_BEGIN_HANDOVER _IOR(PAGERFS_IOC_TYPE, 0x02, uint64_t)
#define PAGERFS_IOC_CANCEL_HANDOVER _IO(PAGERFS_IOC_TYPE, 0x03)

struct pagerfs_ioc_commit {
    uint64_t count;
    struct pagerfs_ioc_span {
        uint64_t voucher;
        struct pagerfs_ioc_range range;
    } spans[PAGERFS_COMMIT_RANGES_MAX];
};

/* Makes what the daemon has of the spans durable as one. EXDEV for a voucher of another mount. */
#define PAGERFS_IOC_COMMIT _IOW(PAGERFS_IOC_TYPE, 0x04, struct pagerfs_ioc_commit)

/* These two need a descriptor that is open for writing. */
#define PAGERFS_IOC_DISCARD _IOW(PAGERFS_IOC_TYPE, 0x05, struct pagerfs_ioc_range)
#define PAGERFS_IOC_FORGET_WRITES _IOW(PAGERFS_IOC_TYPE, 0x06, struct pagerfs_ioc_range)

#define PAGERFS_IOC_WILL_NEED _IOW(PAGERFS_IOC_TYPE, 0x07, struct pagerfs_ioc_range)
#define PAGERFS_IOC_DONT_NEED _IOW(PAGERFS_IOC_TYPE, 0x08, struct pagerfs_ioc_range)
#define PAGERFS_IOC_ALWAYS_NEED _IOW(PAGERFS_IOC_TYPE, 0x09, struct pagerfs_ioc_range)

#define PAGERFS_BEGIN_NOWAIT 0x1U

/*
 * The caller and all its descendants own the file, and a new transaction begins after each commit.
 * That lasts until a commit or discard of the whole file through this same descriptor, or its end,
 * or the caller's. Meanwhile the file's names cannot change. ESRCH if the daemon cannot see the
 * caller's process. The descriptor is good for nothing else.
 */
#define PAGERFS_BEGIN_COMMAND 0x2U

/* Numbers from 0x0a to 0x1b are left to F2FS, whose ioctls have the same type. */
#define PAGERFS_IOC_BEGIN _IOW(PAGERFS_IOC_TYPE, 0x1c, uint32_t)

/*
 * Freezes the file's last commit, and gives a secret name for it. That name can be opened once, for
 * reading, in any directory of the mount, while this descriptor is open.
 */
struct pagerfs_ioc_view {
    char name[64];
};

#define PAGERFS_IOC_MAKE_VIEW _IOR(PAGERFS_IOC_TYPE, 0x1d, struct pagerfs_ioc_view)

/* F2FS's atomic writes, by the numbers that Linux gives them. */
#define PAGERFS_IOC_F2FS_START _IO(PAGERFS_IOC_TYPE, 1)
#define PAGERFS_IOC_F2FS_COMMIT _IO(PAGERFS_IOC_TYPE, 2)
#define PAGERFS_IOC_F2FS_ABORT _IO(PAGERFS_IOC_TYPE, 5)
#define PAGERFS_IOC_F2FS_FEATURES _IOR(PAGERFS_IOC_TYPE, 12, uint32_t)
#define PAGERFS_F2FS_ATOMIC_WRITE 0x4U

/* ---- Mappings ---- */

struct pagerfs_token {
    uint8_t bytes[16]; /* random */
};

/*
 * Every file of a mount has this unlisted attribute, so a program can find the daemon by a path
 * before it opens anything. The value is a token. The control socket is a SOCK_SEQPACKET in the
 * abstract namespace, named by the prefix and then that token in lower-case hexadecimal.
 */
#define PAGERFS_CONTROL_XATTR "system.pagerfs.control"
#define PAGERFS_CONTROL_PREFIX "pagerfs/"

/*
 * Reading the first of these unlisted attributes, of any file, announces the calling thread's next
 * open of a regular file on that mount. Reading the second takes that back. Both are empty.
 */
#define PAGERFS_ANNOUNCE_XATTR "system.pagerfs.announce"
#define PAGERFS_WITHDRAW_XATTR "system.pagerfs.withdraw"

/* Makes that address, and returns its length. */
static inline socklen_t pagerfs_control_address(const struct pagerfs_token *name,
                                                struct sockaddr_un *address)
{
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    char *end = stpcpy(address->sun_path + 1, PAGERFS_CONTROL_PREFIX);
    for (size_t i = 0; i < sizeof(name->bytes); i++) {
        *end++ = "0123456789abcdef"[name->bytes[i] >> 4];
        *end++ = "0123456789abcdef"[name->bytes[i] & 15];
    }
    return (socklen_t)(end - (char *)address);
}

/* The rights of one open, for as long as that open or a kernel mapping of it lasts. */
struct pagerfs_ticket {
    uint64_t ino;
    uint64_t open;
    struct pagerfs_token secret;
};

#define PAGERFS_OPEN_READABLE 0x1U
#define PAGERFS_OPEN_WRITABLE 0x2U
#define PAGERFS_OPEN_ATOMIC 0x4U       /* it has the flag, or is in a transaction */
#define PAGERFS_OPEN_ON_VMO 0x8U       /* it can be mapped directly */
#define PAGERFS_OPEN_PASSTHROUGH 0x10U /* the kernel maps the VMO's pages for it */

struct pagerfs_open_info {
    struct pagerfs_ticket ticket;
    uint32_t flags;
    uint32_t reserved;
};

#define PAGERFS_IOC_GET_TICKET _IOR(PAGERFS_IOC_TYPE, 0x20, struct pagerfs_open_info)

/* A daemon answers every version up to its own, and a later one with -EPROTONOSUPPORT. */
#define PAGERFS_CONTROL_VERSION 1

/* A connection carries one request at a time. Each type lists the fields that it uses. */
enum pagerfs_request_type {
    /*
     * While this connection lasts, the DAX files that its process opens go on their VMOs. The
     * argument is a pagerfs_opens.
     */
    PAGERFS_REQUEST_REGISTER = 1,

    /*
     * Carries a userfaultfd, and the reply names the session. The session and its mappings last as
     * long as this connection, on which nothing more is said.
     */
    PAGERFS_REQUEST_SESSION = 2,

    /* ticket. The reply carries the file's memfd, which is writable if the ticket is. */
    PAGERFS_REQUEST_MEMFD = 3,

    /*
     * session, ticket, address, offset, length; argument is 1 for a mapping that may be stored to.
     * The daemon registers the range, a mapping of the memfd, and serves its faults.
     */
    PAGERFS_REQUEST_ATTACH = 4,

    PAGERFS_REQUEST_DETACH = 5,  /* session, address, length */
    PAGERFS_REQUEST_SYNC = 6,    /* session or zeros, ticket, offset, length */
    PAGERFS_REQUEST_RESERVE = 7, /* likewise */
    PAGERFS_REQUEST_MOOR = 8,    /* session, address, length: for use by system calls */
    PAGERFS_REQUEST_ADVISE = 9,  /* ticket, offset, length; argument is a pagerfs_advice */
};

enum pagerfs_opens {
    PAGERFS_OPENS_ALL = 0,
    PAGERFS_OPENS_ANNOUNCED = 1,
};

enum pagerfs_advice {
    PAGERFS_ADVICE_PREFETCH = 0,
    PAGERFS_ADVICE_DONT_NEED = 1,
    PAGERFS_ADVICE_ALWAYS_NEED = 2,
};

struct pagerfs_control_request {
    uint16_t version;
    uint16_t type;
    uint32_t argument;
    struct pagerfs_token session;
    struct pagerfs_ticket ticket;
    uint64_t address;
    uint64_t offset;
    uint64_t length;
};

struct pagerfs_control_reply {
    int32_t status; /* 0 or a negative errno */
    uint32_t reserved;
    struct pagerfs_token session;
};

/*
 * ---- Administration ----
 *
 * These are sent on a directory. All but the first three are for root and the user who mounted.
 */

/* Makes everything durable, the kernel's dirty pages included, except open transactions. */
#define PAGERFS_IOC_SYNC _IO(PAGERFS_IOC_TYPE, 0x40)

/* The same, but EBUSY while a file is mapped in a way that the kernel does not know of. */
#define PAGERFS_IOC_PREPARE_UNMOUNT _IO(PAGERFS_IOC_TYPE, 0x41)

#define PAGERFS_STATS_MAX 250

struct pagerfs_ioc_stats {
    uint64_t count;
    struct pagerfs_ioc_stat {
        char name[56];
        uint64_t value;
    } stats[PAGERFS_STATS_MAX];
};

#define PAGERFS_IOC_STATS _IOR(PAGERFS_IOC_TYPE, 0x42, struct pagerfs_ioc_stats)

struct pagerfs_ioc_grow {
    uint64_t size;
    int32_t status; /* out: 0 or a negative errno, which `message` explains */
    uint32_t reserved;
    char message[1024];
};

#define PAGERFS_IOC_GROW _IOWR(PAGERFS_IOC_TYPE, 0x43, struct pagerfs_ioc_grow)

#define PAGERFS_SHRINK_DRY_RUN 0x1U /* change nothing, and give `least` */

struct pagerfs_ioc_shrink {
    uint64_t size;
    uint64_t least; /* out: the smallest size that would be accepted now */
    int32_t status; /* out: 0 or a negative errno, which `message` explains */
    uint32_t flags;
    char message[1024];
};

#define PAGERFS_IOC_SHRINK _IOWR(PAGERFS_IOC_TYPE, 0x46, struct pagerfs_ioc_shrink)

#define PAGERFS_VIEW_SUPER 0
#define PAGERFS_VIEW_SEGMENTS 1
#define PAGERFS_VIEW_JOURNAL 2
#define PAGERFS_VIEW_TREE 3
#define PAGERFS_VIEW_FILE 4
#define PAGERFS_VIEW_TRACE 5
#define PAGERFS_VIEW_SNAPSHOT_LIST 6
#define PAGERFS_VIEW_SNAPSHOT_DIFF 7 /* `path` is "OLD/NEW", or "OLD/" for the live tree */

#define PAGERFS_REPORT_JSON 0x1U
#define PAGERFS_REPORT_COLOR 0x2U
#define PAGERFS_REPORT_UNICODE 0x4U

#define PAGERFS_PATH_SIZE 4096

struct pagerfs_ioc_start_report {
    uint64_t id;    /* out */
    uint64_t limit; /* of commits; 0 for all */
    uint32_t view;
    uint32_t flags;
    uint32_t columns;
    uint32_t reserved;
    char path[PAGERFS_PATH_SIZE]; /* from the directory that the ioctl is sent on */
};

/* The report lasts until it is read to its end or its reader exits. EBUSY for a second trace. */
#define PAGERFS_IOC_START_REPORT _IOWR(PAGERFS_IOC_TYPE, 0x44, struct pagerfs_ioc_start_report)

#define PAGERFS_REPORT_STOP 0x1U /* in: finish early */
#define PAGERFS_REPORT_END 0x2U  /* out: `status` is the result, and `data` explains it */

#define PAGERFS_REPORT_DATA_SIZE 16000

struct pagerfs_ioc_read_report {
    uint64_t id;
    uint32_t flags;
    int32_t status;
    uint64_t length; /* out; 0 if nothing came within a short wait */
    char data[PAGERFS_REPORT_DATA_SIZE];
};

#define PAGERFS_IOC_READ_REPORT _IOWR(PAGERFS_IOC_TYPE, 0x45, struct pagerfs_ioc_read_report)

#define PAGERFS_SCRUB_DAMAGE_MAX 64

struct pagerfs_ioc_scrub {
    uint8_t place[384]; /* zeros at first, and then as the last step left it; the rest is output */
    uint64_t pages;     /* verified by this step */
    uint32_t finished;
    uint32_t count;
    struct pagerfs_ioc_damage {
        uint64_t ino; /* as stat gives it, also in a snapshot; in no order */
        uint64_t offset;
        uint64_t length; /* 0 if it is one of the inode's rows that is damaged */
    } damage[PAGERFS_SCRUB_DAMAGE_MAX];
    char message[256]; /* damage that is no one file's, or "" */
};

/* Verifies the next part of the volume. */
#define PAGERFS_IOC_SCRUB _IOWR(PAGERFS_IOC_TYPE, 0x50, struct pagerfs_ioc_scrub)

#define PAGERFS_SNAPSHOT_NAME_SIZE 256

#define PAGERFS_SNAPSHOT_BY_TIME 0x1U /* create: name it after the time */
#define PAGERFS_SNAPSHOT_FORCE 0x2U   /* delete: even if a file in it is open */

struct pagerfs_ioc_snapshot {
    char name[PAGERFS_SNAPSHOT_NAME_SIZE]; /* in and out */
    uint32_t flags;
    int32_t status; /* out, as the rest is: 0 or a negative errno, which `message` explains */
    uint8_t id[16];
    int64_t seconds; /* when it was taken */
    uint32_t nanoseconds;
    uint32_t reserved;
    char message[1024];
};

/* Both are durable on return. The first fetches the kernel's dirty pages. */
#define PAGERFS_IOC_CREATE_SNAPSHOT _IOWR(PAGERFS_IOC_TYPE, 0x51, struct pagerfs_ioc_snapshot)
#define PAGERFS_IOC_DELETE_SNAPSHOT _IOWR(PAGERFS_IOC_TYPE, 0x52, struct pagerfs_ioc_snapshot)

/*
 * A transfer is a send or a receive: a START, any number of CARRY, and an END. It is cancelled if
 * the process that started it ends or, where the daemon cannot see that process, falls silent.
 * After that its id gives ETIMEDOUT. No call waits for long: repeat a START or an END that gives
 * EAGAIN.
 */
#define PAGERFS_TRANSFERS_MAX 8     /* at once on a mount; past that, EMFILE */
#define PAGERFS_TRANSFER_SILENCE 30 /* seconds */

struct pagerfs_ioc_start_transfer {
    uint64_t id;                           /* out */
    uint64_t flags;                        /* 0 */
    char name[PAGERFS_SNAPSHOT_NAME_SIZE]; /* these two are for a send */
    char from[PAGERFS_SNAPSHOT_NAME_SIZE]; /* or "" */
};

#define PAGERFS_IOC_START_SEND _IOWR(PAGERFS_IOC_TYPE, 0x58, struct pagerfs_ioc_start_transfer)
#define PAGERFS_IOC_START_RECEIVE _IOWR(PAGERFS_IOC_TYPE, 0x59, struct pagerfs_ioc_start_transfer)

#define PAGERFS_CARRY_OVER 0x1U /* out: the daemon gives or takes no more */

struct pagerfs_ioc_carry {
    uint64_t id;
    uint32_t flags;
    uint32_t length; /* in: the most to move. Out: what was moved. Either may be 0. */
    uint8_t data[16000];
};

/* Gives the next bytes of a send's stream, or takes those of a receive's. */
#define PAGERFS_IOC_CARRY _IOWR(PAGERFS_IOC_TYPE, 0x5a, struct pagerfs_ioc_carry)

#define PAGERFS_TRANSFER_CANCEL 0x1U

struct pagerfs_ioc_end_transfer {
    uint64_t id;
    uint64_t flags;

    /* Out. Of a send, only the snapshot's `status` and `message` say anything. */
    struct pagerfs_ioc_snapshot snapshot;
    char base[PAGERFS_SNAPSHOT_NAME_SIZE];
    uint64_t stream_bytes;
    uint64_t pages_written;
    uint64_t pages_shared;
};

/* Says that the stream has ended, and gives the result. A snapshot that was received is durable. */
#define PAGERFS_IOC_END_TRANSFER _IOWR(PAGERFS_IOC_TYPE, 0x5b, struct pagerfs_ioc_end_transfer)

#endif
