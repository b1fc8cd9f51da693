/* Makes any bytes safe to show in a terminal or a log. Thread-safe. */
#ifndef UTIL_ESCAPE_H
#define UTIL_ESCAPE_H

#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

/* Room for the escaped form of `length` bytes. */
#define ESCAPED_SIZE(length) (4 * (length) + 1)

/* Decodes the UTF-8 character that starts `text`. Returns its length, or 0 if it is not one. */
size_t escape_decode(const char *text, uint32_t *point);

/*
 * The length of the printable UTF-8 character that starts the string `text`. It is 0 for a control
 * character, for one that changes the direction of text, and for a byte that is not UTF-8.
 */
size_t escape_printable_length(const char *text);

/*
 * Copies `text`, with "\\" for a backslash and "\xNN" for each unprintable byte, so the bytes can
 * be recovered. Cuts the copy at a character if `size` is too small. Returns `to`.
 */
char *escape_text(char *to, size_t size, const char *text);

/* Writes `text`, of any length, escaped in the same way. */
void escape_print(FILE *out, const char *text);

#endif
