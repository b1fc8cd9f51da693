#include "cli/help.h"

#include <string.h>

#define OPTION_COLUMN 26

void help_overview(FILE *out)
{
    fputs("Usage: pagerfs VERB [OPTION]... [OPERAND]...\n\n"
          "pagerfs is a copy-on-write filesystem that makes mmap safe to build on.\n\n"
          "Verbs:\n",
          out);
    for (const struct verb *const *verb = verbs; *verb; verb++)
        fprintf(out, "  %-9s %s\n", (*verb)->name, (*verb)->summary);
    fputs("\nExamples:\n"
          "  pagerfs mkfs --size 4G ~/volume\n"
          "  pagerfs mount ~/volume ~/mnt\n"
          "  pagerfs umount ~/mnt\n\n"
          "'pagerfs VERB --help' describes a verb; 'pagerfs --version' gives the version.\n",
          out);
}

static void print_option(const struct verb_option *option)
{
    int width = option->letter ? printf("  -%c, ", option->letter) : printf("      ");

    width += printf("--%s", option->name);
    if (option->value)
        width += printf(" %s", option->value);
    printf("%*s  %s\n", width < OPTION_COLUMN ? OPTION_COLUMN - width : 0, "", option->help);
}

static void print_indented(const char *lines)
{
    while (*lines) {
        int length = (int)strcspn(lines, "\n");

        printf("  %.*s\n", length, lines);
        lines += length + (lines[length] == '\n');
    }
}

void help_verb(const struct verb *verb)
{
    static const struct verb_option help = {"help", 'h', NULL, "show this text"};

    printf("Usage: %s%s %s%s\n\n%s\nOptions:\n", verb_prefix(verb), verb->name,
           verb->options ? "[OPTION]... " : "", verb->operands, verb->description);
    FOR_EACH_OPTION (option, verb)
        print_option(option);
    print_option(&help);
    printf("\nExamples:\n");
    print_indented(verb->examples);
}
