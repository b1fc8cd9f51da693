/*
 * A verb of the command. It describes itself once, here; its parsing, its --help, suggestions and
 * completion all follow from that, and a test holds the man page to it.
 *
 * To add one: define `const struct verb verb_NAME` in cli/verbs/NAME.c, list it in cli/verbs.c and
 * cli/Module.am, and describe it in man/pagerfs.1 and docs/commands.md.
 */
#ifndef CLI_COMMON_VERB_H
#define CLI_COMMON_VERB_H

#include "util/error.h"

#include <stddef.h>
#include <stdint.h>

#define EXIT_USAGE 2
#define ANY_NUMBER SIZE_MAX

struct verb_option {
    const char *name;  /* the long form, without its dashes */
    char letter;       /* the short form, or 0 */
    const char *value; /* what it takes, such as "SIZE"; NULL for a switch */
    const char *help;  /* one short line */
};

/* For each verb that opens a volume itself. */
#define INDEX_OPTION {"index", 0, "DIR", "where the index is kept, as with mount -o index=DIR"}

enum verb_flag {
    VERB_OPTIONS_FIRST = 1 << 0, /* the first operand ends the options: the rest is a command */
    VERB_DASH_OPERANDS = 1 << 1, /* a word like "-dax" is an operand; it has no short options */
    VERB_HELPER = 1 << 2,        /* a program of its own, which mount(8) or umount(8) runs */
    VERB_KEEPS_DASHES = 1 << 3,  /* "--" is an operand too, wherever it stands */
};

struct arguments;

struct verb {
    const char *name;
    const char *summary;               /* one line, in lower case, for the list of verbs */
    const char *operands;              /* as the usage line shows them, such as "VOLUME DIR" */
    const char *description;           /* lines of at most 80 columns, each ending in a newline */
    const char *examples;              /* likewise */
    const struct verb_option *options; /* ended by an entry with no name; or NULL */
    size_t min_operands;
    size_t max_operands;
    unsigned flags;
    int usage_status;   /* the exit status for bad arguments; 0 means EXIT_USAGE */
    int failure_status; /* for other failures, lost output among them; 0 means EXIT_FAILURE */

    /* Returns the exit status. The caller checks that standard output was written. */
    int (*run)(const struct arguments *arguments);
};

#define FOR_EACH_OPTION(option, verb)                                                              \
    for (const struct verb_option *(option) = (verb)->options; (option) && (option)->name;         \
         (option)++)

extern const struct verb *const verbs[]; /* ended by NULL */
extern const struct verb helper_mount;
extern const struct verb helper_umount;

/* ---- What the user typed ---- */

struct given_option {
    const struct verb_option *option;
    const char *value;
};

struct arguments {
    const struct verb *verb;
    char **operands; /* ended by NULL; their number is within the verb's bounds */
    size_t count;
    struct given_option *options; /* in the order typed */
    size_t option_count;
    bool help;
};

/* Parses the words after the verb. Returns 0, or the exit status after printing an error. */
int arguments_parse(const struct verb *verb, char **words, struct arguments *arguments);
void arguments_free(struct arguments *arguments);

/* Options are asked for by their long name. The last value given wins; NULL if there was none. */
bool option_given(const struct arguments *arguments, const char *name);
const char *option_value(const struct arguments *arguments, const char *name);

/* Leaves `number` alone if the option was not given. Returns 0, or prints a usage error. */
int option_number(const struct arguments *arguments, const char *name, uint64_t *number);

/*
 * Finds `word` among `choices`, which ends with NULL, and returns its index. Otherwise it prints a
 * usage error that calls the word a `what` and suggests the nearest choice, and returns -1.
 */
int choose_word(const struct arguments *arguments, const char *what, const char *word,
                const char *const *choices);

/* ---- Messages. They go to standard error, escaped, so a path may be passed as it is. ---- */

/* Prints "pagerfs: MESSAGE". */
void notify(const char *format, ...) PRINTF_LIKE(1, 2);

/* The same, for a failure. Returns EXIT_FAILURE. */
int fail(const char *format, ...) PRINTF_LIKE(1, 2);

/* The same, ending in ": " and the text of the negative errno `code`. */
int fail_errno(int code, const char *format, ...) PRINTF_LIKE(2, 3);

/* Prints the message and points to the verb's --help. Returns its status for bad arguments. */
int fail_usage(const struct arguments *arguments, const char *format, ...) PRINTF_LIKE(2, 3);

/* What comes before the verb's name on a command line. */
const char *verb_prefix(const struct verb *verb);

int failure_status(const struct verb *verb);

#endif
