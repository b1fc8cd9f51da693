/* The mount option `remount`: changing the kernel's flags of a live mount. It needs root. */
#ifndef CLI_COMMON_REMOUNT_H
#define CLI_COMMON_REMOUNT_H

#include "fs/fuse/options.h"

/* The daemon's own options stay as they are. A change to read-only is durable on return. */
int remount(const char *directory, const struct mount_options *options, struct error *error);

#endif
