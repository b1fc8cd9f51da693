/* Sizes as people type and read them. Every unit is a power of 1024. Pure functions. */
#ifndef UTIL_SIZE_H
#define UTIL_SIZE_H

#include "util/error.h"

#include <stdint.h>

#define SIZE_TEXT_SIZE 16

/*
 * Reads "4096", "4G", "4g", "4GB", "4 GiB" or "1.5G", rounding down to a byte. Gives -EINVAL, or
 * -ERANGE past INT64_MAX, with a message that quotes the text.
 */
int size_parse(const char *text, uint64_t *bytes, struct error *error);

/* Writes "512 B", "4 KiB" or "1.5 GiB", rounded to a tenth. Returns `text`. */
char *size_format(char text[SIZE_TEXT_SIZE], uint64_t bytes);

#endif
