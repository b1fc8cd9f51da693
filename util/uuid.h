/* UUIDs in their usual text form. Pure functions. */
#ifndef UTIL_UUID_H
#define UTIL_UUID_H

#include <stdint.h>

#define UUID_SIZE 16
#define UUID_TEXT_SIZE 37

/* Takes either case, with all four dashes or with none. */
bool uuid_from_text(const char *text, uint8_t uuid[UUID_SIZE]);

/* Returns `text`. */
char *uuid_to_text(char text[UUID_TEXT_SIZE], const uint8_t uuid[UUID_SIZE]);

#endif
