/*
 * What the immutable and append-only flags forbid of a file's contents. Each check gives 0 or
 * -EPERM. The flags change only under the content's `change`, so under it the answer lasts.
 */
#ifndef FS_CORE_PROTECT_H
#define FS_CORE_PROTECT_H

#include "fs/core/content.h"

/* For `from`: a change that appending could never make, such as a truncation or a store. */
#define PROTECT_REWRITE UINT64_MAX

/* Checks a change to the bytes at and after `from`. FS_SIZE_MAX is one that alters no byte. */
int protect_check(struct content *content, uint64_t from);

/* Logs that stores through the kernel's cache were refused, which their program may never hear. */
void protect_log_refusal(struct content *content);

#endif
