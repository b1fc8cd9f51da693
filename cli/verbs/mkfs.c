#include "cli/common/verb.h"
#include "fs/fs.h"
#include "util/escape.h"
#include "util/macros.h"
#include "util/path.h"
#include "util/size.h"
#include "util/uuid.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DEFAULT_SIZE GIB

static int read_size(const struct arguments *arguments, struct journal_layout *layout)
{
    const char *text = option_value(arguments, "size");
    struct error error;

    if (text && arguments->count > 1)
        return fail_usage(arguments, "the size is given twice");
    if (!text)
        text = arguments->operands[1];
    layout->size =
        layout->log_device || path_is_block_device(arguments->operands[0]) ? 0 : DEFAULT_SIZE;
    if (text && size_parse(text, &layout->size, &error))
        return fail_usage(arguments, "%s", error.text);
    if (text && layout->size < JOURNAL_MIN_SIZE) {
        char least[SIZE_TEXT_SIZE];

        return fail_usage(arguments, "'%s' is too small: the least is %s", text,
                          size_format(least, JOURNAL_MIN_SIZE));
    }
    return 0;
}

static int read_format(const struct arguments *arguments, struct journal_layout *layout)
{
    const char *text = option_value(arguments, "format");

    if (text && strcmp(text, "1") != 0 && strcmp(text, "2") != 0)
        return fail_usage(arguments, "'%s' is not a format: there are 1 and 2", text);
    layout->format = text ? (unsigned)(text[0] - '0') : 0;
    return 0;
}

static int describe(const char *path, const char *index_directory)
{
    const struct journal_options options = {
        .read_only = true, .manual = true, .index_directory = index_directory};
    char room[SIZE_TEXT_SIZE];
    struct journal_space space;
    struct journal *journal;
    struct error error;

    if (journal_open(path, &options, &journal, &error))
        return fail("%s: %s", path, error.text);
    journal_get_space(journal, &space);
    journal_close(journal);
    printf("Made the volume ");
    escape_print(stdout, path);
    printf(", with room for %s.\n", size_format(room, space.available * JOURNAL_PAGE_SIZE));
    return EXIT_SUCCESS;
}

static int run_mkfs(const struct arguments *arguments)
{
    const char *path = arguments->operands[0];
    const char *uuid_text = option_value(arguments, "uuid");
    uint8_t uuid[UUID_SIZE];
    struct journal_layout layout = {
        .label = option_value(arguments, "label"),
        .log_device = option_value(arguments, "log-device"),
        .uuid = uuid_text ? uuid : NULL,
        .force = option_given(arguments, "force"),
        .index_directory = option_value(arguments, "index"),
    };
    struct error error;
    int status = read_size(arguments, &layout);

    if (status == 0)
        status = read_format(arguments, &layout);
    if (status)
        return status;
    if (uuid_text && !uuid_from_text(uuid_text, uuid))
        return fail_usage(arguments, "'%s' is not a UUID", uuid_text);
    if (fs_format(path, &layout, &error))
        return fail("%s: %s", path, error.text);
    return option_given(arguments, "quiet") ? EXIT_SUCCESS : describe(path, layout.index_directory);
}

const struct verb verb_mkfs = {
    .name = "mkfs",
    .summary = "make a volume",
    .operands = "VOLUME [SIZE]",
    .description =
        "Makes an empty volume. VOLUME is a block device, or else a directory, which is\n"
        "created if it is missing and takes all of its space from the host at once.\n"
        "A device keeps its index in /var/cache/pagerfs.\n",
    .examples = "pagerfs mkfs ~/volume\n"
                "pagerfs mkfs --size 20G --label data /srv/data.pagerfs\n"
                "pagerfs mkfs /dev/sdb1\n",
    .options =
        (const struct verb_option[]){
            {"size", 's', "SIZE", "size of the log (default: 1G, or the whole device)"},
            {"label", 'L', "LABEL", "a name for the volume, of up to 63 bytes"},
            {"uuid", 'U', "UUID", "its identity (default: a random one)"},
            {"log-device", 0, "DEVICE", "put a directory's log on a block device"},
            INDEX_OPTION,
            {"format", 0, "N", "1 for older releases to open (default: 2)"},
            {"force", 'f', NULL, "overwrite a volume, or a device that holds data"},
            {"quiet", 'q', NULL, "print nothing but errors"},
            {0},
        },
    .min_operands = 1,
    .max_operands = 2,
    .usage_status = EXIT_FAILURE,
    .run = run_mkfs,
};
