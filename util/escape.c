#include "util/escape.h"

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

static bool printable(uint32_t point)
{
    bool control = point < 0x20 || (point >= 0x7f && point < 0xa0);
    bool surrogate = point >= 0xd800 && point <= 0xdfff;
    bool layout = (point >= 0x2028 && point <= 0x202e) || (point >= 0x2066 && point <= 0x2069);

    return !control && !surrogate && !layout && point <= 0x10ffff;
}

size_t escape_printable_length(const char *text)
{
    static const uint32_t least_for_length[] = {0, 0, 0x80, 0x800, 0x10000};
    const uint8_t *bytes = (const uint8_t *)text;
    size_t length;
    uint32_t point;

    if (bytes[0] < 0x80)
        return printable(bytes[0]) ? 1 : 0;
    if (bytes[0] < 0xc0 || bytes[0] > 0xf7)
        return 0;
    length = bytes[0] < 0xe0 ? 2 : bytes[0] < 0xf0 ? 3 : 4;
    point = bytes[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (bytes[i] & 0x3f);
    }
    return point >= least_for_length[length] && printable(point) ? length : 0;
}

char *escape_text(char *to, size_t size, const char *text)
{
    size_t used = 0;

    while (*text) {
        size_t length = escape_printable_length(text);
        char piece[8];

        if (length == 0)
            snprintf(piece, sizeof(piece), "\\x%02x", (uint8_t)*text);
        else if (*text == '\\')
            snprintf(piece, sizeof(piece), "\\\\");
        else
            snprintf(piece, sizeof(piece), "%.*s", (int)length, text);
        if (used + strlen(piece) >= size)
            break;
        memcpy(to + used, piece, strlen(piece) + 1);
        used += strlen(piece);
        text += length ? length : 1;
    }
    to[used] = '\0';
    return to;
}
