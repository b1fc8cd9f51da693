/* What else a block device may hold: the filesystems and tables that libblkid knows. */
#ifndef JOURNAL_DISK_SIGNATURE_H
#define JOURNAL_DISK_SIGNATURE_H

#include "util/error.h"

/*
 * Returns 1 and describes the first that it finds, as in "a filesystem of type ext4"; 0 if there is
 * none; or a negative errno.
 */
int signature_find(const char *path, struct error *found);

/* Erases them all, durably, so that no tool takes the device for what it was. */
int signature_erase(const char *path);

#endif
