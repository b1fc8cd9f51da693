/* The reply to STATX, a request that libfuse 3.14 and the headers of its time do not know. */
#ifndef FS_FUSE_CHANNEL_STATX_H
#define FS_FUSE_CHANNEL_STATX_H

#include "fs/fuse/channel/front.h"

#define OPCODE_STATX 52 /* from Linux 6.6 */

/* Adds the birth time to `attr`. The kernel may keep the answer for `seconds`. */
void reply_statx(fuse_req_t req, const struct stat *attr, uint64_t seconds);

#endif
