/*
 * Writes JSON to a stream, one line for each top-level value. Not thread-safe; errors of the stream
 * are the caller's to check.
 *
 * The output is valid UTF-8 whatever it is given. In a string, each byte that is not UTF-8 becomes
 * the escape \udcNN, as in Python's "surrogateescape", so a file name can be recovered exactly.
 *
 * `key` names a member of an object. It is NULL for an element of an array, and at the top.
 */
#ifndef UTIL_JSON_H
#define UTIL_JSON_H

#include <stdint.h>
#include <stdio.h>

/* Start with `struct json json = {.out = stream};`. */
struct json {
    FILE *out;
    unsigned depth;
    bool needs_comma;
};

void json_begin_object(struct json *json, const char *key);
void json_end_object(struct json *json);
void json_begin_array(struct json *json, const char *key);
void json_end_array(struct json *json);

void json_string(struct json *json, const char *key, const char *value); /* NULL gives null */
void json_uint(struct json *json, const char *key, uint64_t value);
void json_double(struct json *json, const char *key, double value); /* null unless finite */
void json_bool(struct json *json, const char *key, bool value);

#endif
