#include "cli/common/admin.h"
#include "cli/common/transfer.h"
#include "cli/common/verb.h"
#include "util/escape.h"
#include "util/size.h"

#include <unistd.h>

static void print_json(const struct pagerfs_ioc_end_transfer *result)
{
    struct json json = {.out = stdout};

    json_begin_object(&json, NULL);
    admin_describe_snapshot(&json, &result->snapshot);
    json_string(&json, "from", result->base[0] ? result->base : NULL);
    json_uint(&json, "stream_bytes", result->stream_bytes);
    json_uint(&json, "pages_written", result->pages_written);
    json_uint(&json, "pages_shared", result->pages_shared);
    json_end_object(&json);
}

static void print_text(const struct pagerfs_ioc_end_transfer *result)
{
    char size[SIZE_TEXT_SIZE];

    fputs("Received the snapshot ", stdout);
    escape_print(stdout, result->snapshot.name);
    printf(", in a stream of %s.\n", size_format(size, result->stream_bytes));
}

static int run_receive(const struct arguments *arguments)
{
    const char *path = arguments->operands[0];
    struct pagerfs_ioc_end_transfer result;
    struct target target;
    struct error error = {""};

    if (isatty(STDIN_FILENO))
        return fail_usage(arguments, "a stream cannot be typed; take it from a file or a pipe");
    if (admin_open_mount(path, &target, &error))
        return fail("%s", error.text);

    int rc = admin_check_writable(target.fd, "receive", &error);

    if (rc == 0)
        rc = transfer_from_stdin(target.fd, &result, &error);
    close(target.fd);
    if (rc)
        return fail("%s: %s", path, error.text);
    result.snapshot.name[sizeof(result.snapshot.name) - 1] = '\0';
    result.base[sizeof(result.base) - 1] = '\0';
    if (option_given(arguments, "json"))
        print_json(&result);
    else
        print_text(&result);
    return 0;
}

const struct verb verb_receive = {
    .name = "receive",
    .summary = "add the snapshot in a stream from 'pagerfs send'",
    .operands = "DIR",
    .description =
        "Reads a stream from standard input, and adds its snapshot to the volume, whole\n"
        "or not at all. No live file changes; 'pagerfs snapshot rollback' makes the\n"
        "snapshot the live tree. It is for root and the user who mounted.\n",
    .examples = "pagerfs receive /backup < monday.stream\n"
                "ssh HOST pagerfs send --from monday /data tuesday | pagerfs receive /backup\n",
    .options =
        (const struct verb_option[]){
            {"json", 0, NULL, "print the result as JSON"},
            {0},
        },
    .min_operands = 1,
    .max_operands = 1,
    .run = run_receive,
};
