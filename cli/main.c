/* The pagerfs command: finds the verb, parses its arguments and runs it. */
#include "cli/common/verb.h"
#include "cli/help.h"
#include "journal/journal.h"
#include "util/suggest.h"

#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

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

    /* A command inherits the signals that are ignored, and a handler would undo that. */
    if (!(verb->flags & VERB_OPTIONS_FIRST))
        journal_catch_faults();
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

/* The verb that a link such as mkfs.pagerfs or mount.fuse.pagerfs stands for; or NULL. */
static const struct verb *find_link(const char *program)
{
    const char *name = basename(program);
    char verb[16];

    if (fnmatch("*.pagerfs", name, 0) != 0)
        return NULL;
    snprintf(verb, sizeof(verb), "%.*s", (int)strcspn(name, "."), name);
    if (strcmp(verb, "mount") == 0)
        return &helper_mount;
    return strcmp(verb, "umount") == 0 ? &helper_umount : find_verb(verb);
}

/* With a standard descriptor closed, a volume's log could get its number, and then our messages. */
static bool fill_standard_descriptors(void)
{
    for (int fd = 0; fd <= STDERR_FILENO; fd++) {
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDONLY) != fd)
            return false;
    }
    return true;
}

int main(int argc, char **argv)
{
    const struct verb *verb = argc > 0 ? find_link(argv[0]) : NULL;

    if (!fill_standard_descriptors())
        return EXIT_FAILURE;
    setvbuf(stderr, NULL, _IOLBF, 0);
    if (verb)
        return run_verb(verb, argv + 1);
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
    if (verb)
        return run_verb(verb, argv + 2);
    if (argc == 5 && strcmp(argv[3], "-o") == 0) /* mount.fuse3 runs "pagerfs VOLUME DIR -o LIST" */
        return run_verb(&helper_mount, argv + 1);
    return unknown_verb(argv[1]);
}
