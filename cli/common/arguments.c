/*
 * The command line of a verb. getopt_long would take abbreviations, which a later option can make
 * ambiguous, and could not leave "-dax" to `attr` as an operand.
 */
#include "cli/common/verb.h"
#include "util/suggest.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct parser {
    struct arguments *arguments;
    char **next; /* the words not read yet */
};

/* `attached` is a value that came in the same word, or NULL. */
static int take_option(struct parser *parser, const struct verb_option *option,
                       const char *attached)
{
    struct arguments *arguments = parser->arguments;
    const char *value = attached;

    if (!option->value && attached)
        return fail_usage(arguments, "--%s takes no value", option->name);
    if (option->value && !attached) {
        if (!*parser->next)
            return fail_usage(arguments, "--%s needs a value: %s", option->name, option->value);
        value = *parser->next++;
    }
    arguments->options[arguments->option_count++] = (struct given_option){option, value};
    return 0;
}

static int parse_long(struct parser *parser, const char *name)
{
    struct suggestion suggestion = {.typed = name};
    size_t length = strcspn(name, "=");

    FOR_EACH_OPTION (option, parser->arguments->verb) {
        if (strlen(option->name) == length && strncmp(option->name, name, length) == 0)
            return take_option(parser, option, name[length] ? name + length + 1 : NULL);
        suggestion_offer(&suggestion, option->name);
    }
    suggestion_offer(&suggestion, "help");
    if (suggestion.best)
        return fail_usage(parser->arguments, "unknown option '--%s'; did you mean '--%s'?", name,
                          suggestion.best);
    return fail_usage(parser->arguments, "unknown option '--%s'", name);
}

static const struct verb_option *find_letter(const struct verb *verb, char letter)
{
    FOR_EACH_OPTION (option, verb) {
        if (option->letter == letter)
            return option;
    }
    return NULL;
}

static int parse_letters(struct parser *parser, const char *letters)
{
    const struct verb *verb = parser->arguments->verb;

    /* Read as letters, "-force" or "-size" could do something quite different. */
    FOR_EACH_OPTION (option, verb) {
        if (letters[1] && strcmp(option->name, letters) == 0)
            return fail_usage(parser->arguments, "unknown option '-%s'; did you mean '--%s'?",
                              letters, letters);
    }
    for (; *letters; letters++) {
        const struct verb_option *option = find_letter(verb, *letters);

        if (!option)
            return fail_usage(parser->arguments, "unknown option '-%c'", *letters);
        if (option->value)
            return take_option(parser, option, letters[1] ? letters + 1 : NULL);
        take_option(parser, option, NULL);
    }
    return 0;
}

static int parse_words(struct parser *parser)
{
    struct arguments *arguments = parser->arguments;
    unsigned flags = arguments->verb->flags;
    bool options_ended = false;
    int status = 0;

    while (*parser->next && status == 0 && !arguments->help) {
        char *word = *parser->next++;
        bool dashed = !options_ended && word[0] == '-' && word[1];

        if (dashed && strcmp(word, "--") == 0) {
            options_ended = true;
            if (flags & VERB_KEEPS_DASHES)
                arguments->operands[arguments->count++] = word;
        } else if (dashed && (strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0)) {
            arguments->help = true;
        } else if (dashed && word[1] == '-') {
            status = parse_long(parser, word + 2);
        } else if (dashed && !(flags & VERB_DASH_OPERANDS)) {
            status = parse_letters(parser, word + 1);
        } else {
            arguments->operands[arguments->count++] = word;
            options_ended = options_ended || (flags & VERB_OPTIONS_FIRST);
        }
    }
    return status;
}

static int check_operands(const struct arguments *arguments)
{
    const struct verb *verb = arguments->verb;

    if (arguments->count < verb->min_operands)
        return fail_usage(arguments, "%s needs %s", verb->name, verb->operands);
    if (arguments->count > verb->max_operands)
        return fail_usage(arguments, "unexpected argument '%s'",
                          arguments->operands[verb->max_operands]);
    return 0;
}

int arguments_parse(const struct verb *verb, char **words, struct arguments *arguments)
{
    struct parser parser = {arguments, words};
    size_t count = 0;
    size_t letters = 0;
    int status;

    for (; words[count]; count++)
        letters += strlen(words[count]);
    *arguments = (struct arguments){
        .verb = verb,
        .operands = calloc(count + 1, sizeof(char *)),
        .options = calloc(letters + 1, sizeof(struct given_option)),
    };
    if (!arguments->operands || !arguments->options) {
        fail("out of memory");
        return failure_status(verb);
    }
    status = parse_words(&parser);
    return status || arguments->help ? status : check_operands(arguments);
}

void arguments_free(struct arguments *arguments)
{
    free(arguments->operands);
    free(arguments->options);
}

static const struct given_option *last_given(const struct arguments *arguments, const char *name)
{
    for (size_t i = arguments->option_count; i > 0; i--) {
        if (strcmp(arguments->options[i - 1].option->name, name) == 0)
            return &arguments->options[i - 1];
    }
    return NULL;
}

bool option_given(const struct arguments *arguments, const char *name)
{
    return last_given(arguments, name) != NULL;
}

const char *option_value(const struct arguments *arguments, const char *name)
{
    const struct given_option *given = last_given(arguments, name);

    return given ? given->value : NULL;
}

int option_number(const struct arguments *arguments, const char *name, uint64_t *number)
{
    const char *text = option_value(arguments, name);
    char *end;

    if (!text)
        return 0;
    errno = 0;
    *number = strtoull(text, &end, 10);
    if (!isdigit((uint8_t)*text) || *end || errno)
        return fail_usage(arguments, "--%s needs a whole number, not '%s'", name, text);
    return 0;
}

int choose_word(const struct arguments *arguments, const char *what, const char *word,
                const char *const *choices)
{
    struct suggestion suggestion = {.typed = word};

    for (int i = 0; choices[i]; i++) {
        if (strcmp(choices[i], word) == 0)
            return i;
        suggestion_offer(&suggestion, choices[i]);
    }
    if (suggestion.best)
        fail_usage(arguments, "unknown %s '%s'; did you mean '%s'?", what, word, suggestion.best);
    else
        fail_usage(arguments, "unknown %s '%s'", what, word);
    return -1;
}
