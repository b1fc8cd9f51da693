#include "util/uuid.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static bool dash_before(size_t byte)
{
    return byte == 4 || byte == 6 || byte == 8 || byte == 10;
}

bool uuid_from_text(const char *text, uint8_t uuid[UUID_SIZE])
{
    bool dashed = strchr(text, '-') != NULL;

    for (size_t i = 0; i < UUID_SIZE; i++, text += 2) {
        if (dashed && dash_before(i) && *text++ != '-')
            return false;
        if (!isxdigit((uint8_t)text[0]) || !isxdigit((uint8_t)text[1]))
            return false;
        uuid[i] = (uint8_t)strtoul((char[]){text[0], text[1], '\0'}, NULL, 16);
    }
    return *text == '\0';
}

char *uuid_to_text(char text[UUID_TEXT_SIZE], const uint8_t uuid[UUID_SIZE])
{
    size_t used = 0;

    for (size_t i = 0; i < UUID_SIZE; i++)
        used += snprintf(text + used, UUID_TEXT_SIZE - used, "%s%02x", dash_before(i) ? "-" : "",
                         uuid[i]);
    return text;
}
