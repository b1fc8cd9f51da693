/* The pagerfs command: finds the verb, parses its arguments and runs it. */
#include "cli/help.h"
#include "cli/verb.h"
#include "util/suggest.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const struct verb *find_verb(const char *name)
{
    for (const struct verb *const *verb = verbs; *verb; verb++) {
        if (strcmp((*verb)->name, name) == 0)
            return *verb;
    }
    return NULL;
}

static int unknown_verb(const char *name)
{
    struct suggestion suggestion = {.typed = name};

    for (const struct verb *const *verb = verbs; *verb; verb++)
        suggestion_offer(&suggestion, (*verb)->name);
    suggestion_offer(&suggestion, "--help");
    suggestion_offer(&suggestion, "--version");
    if (suggestion.best)
        fail("unknown verb '%s'; did you mean '%s'?", name, suggestion.best);
    else
        fail("unknown verb '%s'", name);
    fputs("Try 'pagerfs --help'.\n", stderr);
    return EXIT_USAGE;
}

/* Output that was lost, to a full disk for one, must not pass for success. */
static int finish_output(int status, int failure)
{
    if (fflush(stdout) == 0 && !ferror(stdout))
        return status;
    fail_errno(errno ? -errno : -EIO, "cannot write to standard output");
    return status ? status : failure;
}

static int run_verb(const struct verb *verb, char **words)
{
    struct arguments arguments;
    int status = arguments_parse(verb, words, &arguments);

    if (status == 0 && arguments.help)
        help_verb(verb);
    else if (status == 0)
        status = verb->run(&arguments);
    arguments_free(&arguments);
    return finish_output(status, failure_status(verb));
}

static int show_help(const char *name)
{
    const struct verb *verb = name ? find_verb(name) : NULL;

    if (name && !verb)
        return unknown_verb(name);
    if (verb)
        help_verb(verb);
    else
        help_overview(stdout);
    return finish_output(EXIT_SUCCESS, EXIT_FAILURE);
}

int main(int argc, char **argv)
{
    const struct verb *verb;

    setvbuf(stderr, NULL, _IOLBF, 0);
    if (argc < 2) {
        help_overview(stderr);
        return EXIT_USAGE;
    }
    if (strcmp(argv[1], "--help") == 0 || strcmp(argv[1], "-h") == 0 ||
        strcmp(argv[1], "help") == 0)
        return show_help(argv[2]);
    if (strcmp(argv[1], "--version") == 0 || strcmp(argv[1], "-V") == 0) {
        puts(PACKAGE_STRING);
        return finish_output(EXIT_SUCCESS, EXIT_FAILURE);
    }
    verb = find_verb(argv[1]);
    return verb ? run_verb(verb, argv + 2) : unknown_verb(argv[1]);
}
