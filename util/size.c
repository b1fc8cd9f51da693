#include "util/size.h"

#include <ctype.h>
#include <errno.h>
#include <stdckdint.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#define DIGITS "0123456789"

static const char units[] = "KMGTPE";

/* The power of two that a suffix stands for, or -1. */
static int unit_shift(const char *suffix)
{
    if (*suffix == '\0' || strcasecmp(suffix, "B") == 0)
        return 0;

    const char *unit = strchr(units, toupper((unsigned char)*suffix));
    const char *rest = suffix + 1;

    if (!unit || (*rest && strcasecmp(rest, "B") != 0 && strcasecmp(rest, "iB") != 0))
        return -1;
    return 10 * (int)(unit - units + 1);
}

static bool scale_whole(const char *digits, size_t count, int shift, uint64_t *bytes)
{
    uint64_t value = 0;

    for (size_t i = 0; i < count; i++) {
        if (ckd_mul(&value, value, 10) || ckd_add(&value, value, digits[i] - '0'))
            return false;
    }
    *bytes = value << shift;
    return value <= (uint64_t)INT64_MAX >> shift;
}

/* Works from the last digit, so that the result is exact and nothing overflows. */
static uint64_t scale_fraction(const char *digits, size_t count, int shift)
{
    uint64_t bytes = 0;

    while (count-- > 0)
        bytes = (bytes + ((uint64_t)(digits[count] - '0') << shift)) / 10;
    return bytes;
}

int size_parse(const char *text, uint64_t *bytes, struct error *error)
{
    size_t whole = strspn(text, DIGITS);
    const char *fraction = text + whole + (text[whole] == '.');
    size_t places = strspn(fraction, DIGITS);
    const char *suffix = fraction + places;
    int shift = unit_shift(suffix + strspn(suffix, " "));
    uint64_t value;

    if (whole + places == 0 || shift < 0 || (places > 0 && shift == 0))
        return error_set(error, -EINVAL, "'%s' is not a size, such as 512M or 1.5G", text);
    if (!scale_whole(text, whole, shift, &value))
        return error_set(error, -ERANGE, "'%s' is too large: sizes are below 8 EiB", text);
    *bytes = value + scale_fraction(fraction, places, shift);
    return 0;
}

char *size_format(char text[SIZE_TEXT_SIZE], uint64_t bytes)
{
    double value = (double)bytes / 1024;
    const char *unit = units;

    if (bytes < 1024) {
        snprintf(text, SIZE_TEXT_SIZE, "%u B", (unsigned)bytes);
        return text;
    }
    for (; value >= 1023.95; unit++)
        value /= 1024;

    unsigned short tenths = (unsigned short)((value * 20 + 1) / 2);

    if (tenths % 10 == 0)
        snprintf(text, SIZE_TEXT_SIZE, "%d %ciB", tenths / 10, *unit);
    else
        snprintf(text, SIZE_TEXT_SIZE, "%d.%d %ciB", tenths / 10, tenths % 10, *unit);
    return text;
}
