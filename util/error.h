/*
 * A message that travels beside a negative errno and gathers context on its way up:
 * "replay: segment 12: bad checksum". The caller owns the struct, and may pass NULL.
 */
#ifndef UTIL_ERROR_H
#define UTIL_ERROR_H

struct error {
    char text[1024];
};

#define PRINTF_LIKE(string, first) __attribute__((format(printf, string, first)))

/* Replaces the message. Returns `code`. */
int error_set(struct error *error, int code, const char *format, ...) PRINTF_LIKE(3, 4);

/* Replaces the message and ends it with ": " and the text of the negative errno. Returns `code`. */
int error_errno(struct error *error, int code, const char *format, ...) PRINTF_LIKE(3, 4);

/* Puts context and ": " before the message. Returns `code`. */
int error_wrap(struct error *error, int code, const char *format, ...) PRINTF_LIKE(3, 4);

#endif
