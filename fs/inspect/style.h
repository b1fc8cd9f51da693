/* Drawing for a terminal, in a way that still reads without colour and in plain ASCII. */
#ifndef FS_INSPECT_STYLE_H
#define FS_INSPECT_STYLE_H

#include <stdint.h>
#include <stdio.h>

#define DURATION_TEXT_SIZE 24

struct style {
    bool cursor; /* it can be moved */
    bool color;
    bool unicode;
    unsigned columns;
};

enum color {
    COLOR_PLAIN = 0,
    COLOR_BOLD = 1,
    COLOR_FAINT = 2,
    COLOR_RED = 31,
    COLOR_GREEN = 32,
    COLOR_YELLOW = 33,
    COLOR_BLUE = 34,
    COLOR_MAGENTA = 35,
    COLOR_CYAN = 36,
};

/* One cell of a map, and what the legend calls it. */
struct symbol {
    const char *name;
    const char *glyph;
    enum color color;
};

/* What suits `out`: colour only on a terminal and without NO_COLOR, Unicode in a UTF-8 locale. */
struct style style_of(FILE *out);

void style_print(FILE *out, const struct style *style, enum color color, const char *text);

/* Prints each glyph and its name, on one line. */
void style_legend(FILE *out, const struct style *style, const struct symbol *symbols, size_t count);

/* Writes "40 ns", "1.5 ms" or the like. Returns `text`. */
char *duration_format(char text[DURATION_TEXT_SIZE], uint64_t nanoseconds);

#endif
