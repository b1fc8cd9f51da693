#include "util/escape.h"

#include <stdint.h>
#include <stdio.h>
#include <string.h>

size_t escape_decode(const char *text, uint32_t *point)
{
    static const uint32_t least_for_length[] = {0, 0, 0x80, 0x800, 0x10000};
    const uint8_t *bytes = (const uint8_t *)text;
    size_t length;

    *point = bytes[0];
    if (bytes[0] < 0x80)
        return 1;
    if (bytes[0] < 0xc0 || bytes[0] > 0xf7)
        return 0;
    length = bytes[0] < 0xe0 ? 2 : bytes[0] < 0xf0 ? 3 : 4;
    *point &= 0x7fU >> length;
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        *point = *point << 6 | (bytes[i] & 0x3f);
    }
    if (*point >= 0xd800 && *point <= 0xdfff)
        return 0;
    return *point >= least_for_length[length] && *point <= 0x10ffff ? length : 0;
}

size_t escape_printable_length(const char *text)
{
    uint32_t point;
    size_t length = escape_decode(text, &point);
    bool control = point < 0x20 || (point >= 0x7f && point < 0xa0);
    bool layout = (point >= 0x2028 && point <= 0x202e) || (point >= 0x2066 && point <= 0x2069);

    return control || layout ? 0 : length;
}

#define PIECE_SIZE 8

/* Escapes the first character of `text`, and returns its length there. */
static size_t escape_one(const char *text, char piece[PIECE_SIZE])
{
    size_t length = escape_printable_length(text);

    if (length == 0)
        snprintf(piece, PIECE_SIZE, "\\x%02x", (uint8_t)*text);
    else if (*text == '\\')
        snprintf(piece, PIECE_SIZE, "\\\\");
    else
        snprintf(piece, PIECE_SIZE, "%.*s", (int)length, text);
    return length ? length : 1;
}

char *escape_text(char *to, size_t size, const char *text)
{
    size_t used = 0;

    while (*text) {
        char piece[PIECE_SIZE];

        text += escape_one(text, piece);
        if (used + strlen(piece) >= size)
            break;
        memcpy(to + used, piece, strlen(piece) + 1);
        used += strlen(piece);
    }
    to[used] = '\0';
    return to;
}

void escape_print(FILE *out, const char *text)
{
    while (*text) {
        char piece[PIECE_SIZE];

        text += escape_one(text, piece);
        fputs(piece, out);
    }
}
