#include "fs/snapshot/snapshot.h"
#include "cli/common/admin.h"
#include "cli/common/progress.h"
#include "cli/common/verb.h"
#include "client/protocol.h"
#include "fs/names/shelf.h"
#include "util/escape.h"

#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

/* What follows the action's word. */
struct order {
    const struct arguments *arguments;
    const char *path;
    struct target target;
    const char *names[2]; /* NULL where none was typed */
    char typed[2][FS_NAME_MAX + 1];
    bool json;
    bool force;
};

struct action {
    const char *operands;
    size_t min_names;
    size_t max_names;
    bool has_force;
    bool needs_mount;
    int (*run)(const struct order *order, struct error *error);
};

/* ---- create and delete ---- */

static int call(const struct order *order, unsigned long command, const char *action,
                struct pagerfs_ioc_snapshot *request, struct error *error)
{
    if (admin_check_writable(order->target.fd, action, error))
        return -EROFS;
    snprintf(request->name, sizeof(request->name), "%s", order->names[0] ?: "");

    int rc = admin_call(order->target.fd, command, request, action, error);

    request->name[sizeof(request->name) - 1] = '\0';
    if (rc || request->status == 0)
        return rc;
    return error_set(error, request->status, "%.*s", (int)sizeof(request->message),
                     request->message);
}

static void print_json(const struct pagerfs_ioc_snapshot *snapshot)
{
    struct json json = {.out = stdout};

    json_begin_object(&json, NULL);
    admin_describe_snapshot(&json, snapshot);
    json_end_object(&json);
}

/* The shelf's directories have numbers that no real entry can have. */
static void warn_if_hidden(const struct order *order)
{
    struct stat attr;

    if (fstatat(order->target.fd, SHELF_NAME, &attr, AT_SYMLINK_NOFOLLOW) == 0 &&
        attr.st_ino != SHELF_TOP_INO)
        notify("%s/%s hides the snapshots: rename it to browse them", order->target.point,
               SHELF_NAME);
}

/* The name stands alone, for `name=$(pagerfs snapshot create DIR)`. */
static int create(const struct order *order, struct error *error)
{
    struct pagerfs_ioc_snapshot request = {.flags = order->names[0] ? 0 : PAGERFS_SNAPSHOT_BY_TIME};

    syncfs(order->target.fd); /* sends the dirty pages of all files at once; the daemon waits */

    int rc = call(order, PAGERFS_IOC_CREATE_SNAPSHOT, "take a snapshot", &request, error);

    if (rc)
        return rc;
    if (order->json) {
        print_json(&request);
    } else {
        escape_print(stdout, request.name);
        putchar('\n');
    }
    warn_if_hidden(order);
    return 0;
}

static int delete(const struct order *order, struct error *error)
{
    struct pagerfs_ioc_snapshot request = {.flags = order->force ? PAGERFS_SNAPSHOT_FORCE : 0};
    int rc = call(order, PAGERFS_IOC_DELETE_SNAPSHOT, "delete a snapshot", &request, error);

    if (rc == 0 && order->json)
        print_json(&request);
    return rc;
}

/* ---- list and diff ---- */

/* Changes that are still in memory count too. */
static int report(const struct order *order, enum inspect_topic topic, const char *names,
                  bool sync_first, struct error *error)
{
    const struct inspect_request request = {
        .topic = topic,
        .style = style_of(stdout),
        .json = order->json,
        .path = names,
    };

    if (order->target.fd < 0)
        return admin_report_unmounted(order->path, option_value(order->arguments, "index"),
                                      &request, error);

    int rc = sync_first ? admin_sync(order->target.fd, error) : 0;

    if (rc == 0 && (rc = admin_report(order->target.fd, &request, NULL, error)) == -EINVAL)
        return error_set(error, rc, "cannot look at snapshots: its daemon is too old");
    return rc;
}

/* A volume that cannot be synced can still be listed, and may need a snapshot deleted. */
static int list(const struct order *order, struct error *error)
{
    if (order->target.fd >= 0)
        admin_sync(order->target.fd, NULL);
    return report(order, INSPECT_SNAPSHOT_LIST, "", false, error);
}

static int diff(const struct order *order, struct error *error)
{
    char names[2 * PAGERFS_SNAPSHOT_NAME_SIZE];

    snprintf(names, sizeof(names), "%s/%s", order->names[0], order->names[1] ?: "");
    return report(order, INSPECT_SNAPSHOT_DIFF, names, !order->names[1], error);
}

/* ---- rollback ---- */

static void print_rollback(const struct order *order, uint64_t dropped)
{
    struct json json = {.out = stdout};

    if (order->json) {
        json_begin_object(&json, NULL);
        json_string(&json, "name", order->names[0]);
        json_uint(&json, "deleted_snapshots", dropped);
        json_end_object(&json);
        return;
    }
    fputs("Rolled back to ", stdout);
    escape_print(stdout, order->names[0]);
    if (dropped)
        printf(", and deleted %" PRIu64 " later snapshot%s", dropped, dropped == 1 ? "" : "s");
    puts(".");
}

static int rollback(const struct order *order, struct error *error)
{
    const struct fs_options options = {
        .journal = {.lock_wait_ms = LOCK_WAIT_MS,
                    .index_directory = option_value(order->arguments, "index"),
                    .progress = progress_of_rebuild},
        .cache_size = FS_CACHE_MIN,
    };
    uint64_t dropped;

    if (order->target.fd >= 0)
        return error_set(error, -EBUSY,
                         "the volume is mounted on %s: unmount it, and then roll back the volume",
                         order->target.point);

    int rc =
        snapshot_rollback(order->path, &options, order->names[0], order->force, &dropped, error);

    if (rc)
        return error_wrap(error, rc, "%s", order->path);
    print_rollback(order, dropped);
    return 0;
}

/* ---- The command line ---- */

static const char *const action_words[] = {"create", "list", "delete", "diff", "rollback", NULL};

/* In the order of their words. */
static const struct action actions[] = {
    {"DIR [NAME]", 0, 1, .needs_mount = true, .run = create},
    {"DIR|VOLUME", 0, 0, .run = list},
    {"DIR NAME", 1, 1, .has_force = true, .needs_mount = true, .run = delete},
    {"DIR|VOLUME OLD [NEW]", 1, 2, .run = diff},
    {"VOLUME NAME", 1, 1, .has_force = true, .run = rollback},
};

static int read_order(const struct arguments *arguments, const struct action *action,
                      struct order *order)
{
    const char *word = arguments->operands[0];
    struct error error;

    if (arguments->count < 2 + action->min_names)
        return fail_usage(arguments, "snapshot %s needs %s", word, action->operands);
    if (arguments->count > 2 + action->max_names)
        return fail_usage(arguments, "unexpected argument '%s'",
                          arguments->operands[2 + action->max_names]);
    *order = (struct order){
        .arguments = arguments,
        .path = arguments->operands[1],
        .json = option_given(arguments, "json"),
        .force = option_given(arguments, "force"),
    };
    if (order->force && !action->has_force)
        return fail_usage(arguments, "snapshot %s has no --force", word);
    for (size_t i = 2; i < arguments->count; i++) {
        if (admin_snapshot_name(order->typed[i - 2], arguments->operands[i], &error))
            return fail_usage(arguments, "%s", error.text);
        order->names[i - 2] = order->typed[i - 2];
    }
    return 0;
}

static int run_snapshot(const struct arguments *arguments)
{
    int chosen = choose_word(arguments, "action", arguments->operands[0], action_words);
    struct order order = {};
    struct error error;

    if (chosen < 0)
        return EXIT_USAGE;

    const struct action *action = &actions[chosen];
    int status = read_order(arguments, action, &order);

    if (status)
        return status;
    if ((action->needs_mount ? admin_open_mount : admin_open_target)(order.path, &order.target,
                                                                     &error))
        return fail("%s", error.text);
    status = action->run(&order, &error) ? fail("%s", error.text) : EXIT_SUCCESS;
    if (order.target.fd >= 0)
        close(order.target.fd);
    return status;
}

const struct verb verb_snapshot = {
    .name = "snapshot",
    .summary = "take, list, compare, delete and roll back to snapshots",
    .operands = "ACTION DIR|VOLUME [NAME]...",
    .description =
        "A snapshot is the whole volume at one moment, with the last commit of each file\n"
        "that is in a transaction. It can be read at DIR/.pagerfs/snapshots/NAME.\n"
        "\n"
        "Actions:\n"
        "  create DIR [NAME]     take one, and print its name (default: the time)\n"
        "  list DIR              show each, with the space that deleting it would free\n"
        "  delete DIR NAME       delete one, and free its space\n"
        "  diff DIR OLD [NEW]    show the paths that changed (default: until now)\n"
        "  rollback VOLUME NAME  make one the live tree of a volume that is not mounted\n"
        "\n"
        "list and diff also take a volume that is not mounted.\n",
    .examples = "pagerfs snapshot create ~/mnt monday\n"
                "pagerfs snapshot diff ~/mnt monday\n"
                "pagerfs snapshot rollback ~/volume monday\n",
    .options =
        (const struct verb_option[]){
            {"json", 'j', NULL, "print JSON"},
            {"force", 'f', NULL, "delete one in use; roll back past later ones"},
            INDEX_OPTION,
            {0},
        },
    .min_operands = 1,
    .max_operands = ANY_NUMBER,
    .run = run_snapshot,
};
