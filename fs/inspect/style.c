#include "fs/inspect/style.h"

#include "util/clock.h"

#include <inttypes.h>
#include <langinfo.h>
#include <locale.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define DEFAULT_COLUMNS 80

static bool locale_is_utf8(void)
{
    locale_t locale = newlocale(LC_CTYPE_MASK, "", (locale_t)0);
    bool utf8 = locale && strcmp(nl_langinfo_l(CODESET, locale), "UTF-8") == 0;

    if (locale)
        freelocale(locale);
    return utf8;
}

struct style style_of(FILE *out)
{
    struct style style = {.columns = DEFAULT_COLUMNS};
    const char *no_color = getenv("NO_COLOR");
    const char *term = getenv("TERM");
    struct winsize window;

    if (!isatty(fileno(out)))
        return style;
    style.cursor = term && strcmp(term, "dumb") != 0;
    style.color = style.cursor && !(no_color && *no_color);
    style.unicode = locale_is_utf8();
    if (ioctl(fileno(out), TIOCGWINSZ, &window) == 0 && window.ws_col > 0)
        style.columns = window.ws_col;
    return style;
}

void style_print(FILE *out, const struct style *style, enum color color, const char *text)
{
    if (style->color && color != COLOR_PLAIN)
        fprintf(out, "\033[%dm%s\033[0m", color, text);
    else
        fputs(text, out);
}

void style_legend(FILE *out, const struct style *style, const struct symbol *symbols, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        style_print(out, style, symbols[i].color, symbols[i].glyph);
        fprintf(out, " %s%s", symbols[i].name, i + 1 < count ? "  " : "\n");
    }
}

char *duration_format(char text[DURATION_TEXT_SIZE], uint64_t nanoseconds)
{
    double value = (double)nanoseconds;

    if (nanoseconds < MICROSECOND)
        snprintf(text, DURATION_TEXT_SIZE, "%" PRIu64 " ns", nanoseconds);
    else if (nanoseconds < MILLISECOND)
        snprintf(text, DURATION_TEXT_SIZE, "%.0f us", value / MICROSECOND);
    else if (nanoseconds < SECOND)
        snprintf(text, DURATION_TEXT_SIZE, "%.1f ms", value / MILLISECOND);
    else
        snprintf(text, DURATION_TEXT_SIZE, "%.1f s", value / SECOND);
    return text;
}
