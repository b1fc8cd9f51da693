#include "fs/fuse/options.h"

#include "util/macros.h"
#include "util/size.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define FLUSH_SECONDS_MAX 86400

typedef int value_parser(struct mount_options *options, const char *value, struct error *error);

/* An option parses a value, or else stores a switch, or else is accepted and has no effect. */
struct known_option {
    const char *name;
    value_parser *parse; /* given NULL if there is no "=" */
    size_t offset;
    bool is_switch;
    bool value;
};

static int parse_cache(struct mount_options *options, const char *value, struct error *error)
{
    char least[SIZE_TEXT_SIZE];
    uint64_t size;

    if (!value)
        return error_set(error, -EINVAL, "needs a size, as in cache=256M");
    if (size_parse(value, &size, error))
        return -EINVAL;
    if (size < FS_CACHE_MIN)
        return error_set(error, -EINVAL, "'%s' is too small: the least is %s", value,
                         size_format(least, FS_CACHE_MIN));
    options->fs.cache_size = size;
    return 0;
}

static int parse_flush(struct mount_options *options, const char *value, struct error *error)
{
    char *unit;

    if (!value)
        return error_set(error, -EINVAL, "needs a number of seconds, as in flush=5");

    double number = strtod(value, &unit);
    bool in_ms = strcmp(unit, "ms") == 0;
    double ms = in_ms ? number : number * 1000;

    if ((*unit && !in_ms && strcmp(unit, "s") != 0) || !(ms >= 1 && ms <= FLUSH_SECONDS_MAX * 1e3))
        return error_set(error, -EINVAL, "'%s' is not a number of seconds from 0.001 to %d", value,
                         FLUSH_SECONDS_MAX);
    options->fs.flush_ms = (unsigned)((ms * 2 + 1) / 2);
    return 0;
}

static int parse_index(struct mount_options *options, const char *value, struct error *error)
{
    if (!value || !*value)
        return error_set(error, -EINVAL, "needs a directory, as in index=/var/cache/pagerfs");
    if (strlen(value) >= sizeof(options->index_directory))
        return error_set(error, -EINVAL, "the path is too long");
    memcpy(options->index_directory, value, strlen(value) + 1);
    return 0;
}

static int parse_dax(struct mount_options *options, const char *value, struct error *error)
{
    if (!value || strcmp(value, "always") == 0)
        options->dax = MOUNT_DAX_ALWAYS;
    else if (strcmp(value, "inode") == 0)
        options->dax = MOUNT_DAX_INODE;
    else if (strcmp(value, "never") == 0)
        options->dax = MOUNT_DAX_NEVER;
    else
        return error_set(error, -EINVAL, "'%s' is not inode, always or never", value);
    options->dax_given = true;
    return 0;
}

static int choose_atime(struct mount_options *options, bool strict, const char *value,
                        struct error *error)
{
    if (value)
        return error_set(error, -EINVAL, "takes no value");
    options->fs.no_atime = false;
    options->fs.strict_atime = strict;
    return 0;
}

static int parse_relatime(struct mount_options *options, const char *value, struct error *error)
{
    return choose_atime(options, false, value, error);
}

static int parse_strictatime(struct mount_options *options, const char *value, struct error *error)
{
    return choose_atime(options, true, value, error);
}

static int choose_idmap(struct mount_options *options, enum mount_idmap choice, const char *value,
                        struct error *error)
{
    if (value)
        return error_set(error, -EINVAL, "takes no value");
    options->idmap = choice;
    return 0;
}

static int parse_idmap(struct mount_options *options, const char *value, struct error *error)
{
    return choose_idmap(options, MOUNT_IDMAP_ON, value, error);
}

static int parse_noidmap(struct mount_options *options, const char *value, struct error *error)
{
    return choose_idmap(options, MOUNT_IDMAP_OFF, value, error);
}

#define SWITCH(word, field, setting)                                                               \
    {.name = (word),                                                                               \
     .offset = offsetof(struct mount_options, field),                                              \
     .is_switch = true,                                                                            \
     .value = (setting)}

static const struct known_option known[] = {
    {.name = "cache", .parse = parse_cache},
    {.name = "flush", .parse = parse_flush},
    {.name = "index", .parse = parse_index},
    {.name = "dax", .parse = parse_dax},
    SWITCH("remount", remount, true),
    SWITCH("passthrough", passthrough, true),
    SWITCH("blkdev", blkdev, true),
    {.name = "idmap", .parse = parse_idmap},
    {.name = "noidmap", .parse = parse_noidmap},
    SWITCH("compress", fs.compress, true),
    SWITCH("nopool", fs.no_pool, true),
    SWITCH("ro", fs.journal.read_only, true),
    SWITCH("rw", fs.journal.read_only, false),
    SWITCH("allow_other", allow_other, true),
    SWITCH("suid", suid, true),
    SWITCH("nosuid", suid, false),
    SWITCH("dev", dev, true),
    SWITCH("nodev", dev, false),
    SWITCH("exec", exec, true),
    SWITCH("noexec", exec, false),
    SWITCH("sync", sync, true),
    SWITCH("async", sync, false),
    SWITCH("dirsync", dirsync, true),
    SWITCH("noatime", fs.no_atime, true),
    SWITCH("atime", fs.no_atime, false),
    {.name = "relatime", .parse = parse_relatime},
    {.name = "strictatime", .parse = parse_strictatime},
    SWITCH("nostrictatime", fs.strict_atime, false),

    /* These are meant for mount(8) or systemd, or ask for what is always so. */
    {.name = "defaults"},
    {.name = "default_permissions"},
    {.name = "acl"},
    {.name = "user_xattr"},
    {.name = "auto"},
    {.name = "noauto"},
    {.name = "nofail"},
    {.name = "_netdev"},
    {.name = "user"},
    {.name = "nouser"},
    {.name = "users"},
    {.name = "owner"},
    {.name = "group"},
    {.name = "comment"},
    {.name = "user_id"},
    {.name = "group_id"},
    {.name = "blksize"},
    {.name = "idmapped"},
    {.name = "diratime"},
    {.name = "nodiratime"},
    {.name = "norelatime"},
    {.name = "lazytime"},
    {.name = "nolazytime"},
    {.name = "iversion"},
    {.name = "noiversion"},
    {.name = "silent"},
    {.name = "loud"},
};

void mount_options_init(struct mount_options *options)
{
    bool root = geteuid() == 0;

    *options = (struct mount_options){.allow_other = root, .suid = root, .dev = root, .exec = true};
}

const char *mount_option_name(size_t index)
{
    return index < ARRAY_COUNT(known) ? known[index].name : NULL;
}

static int apply(struct mount_options *options, const struct known_option *option,
                 const char *value, struct error *error)
{
    if (option->parse)
        return option->parse(options, value, error);
    if (!option->is_switch)
        return 0;
    if (value)
        return error_set(error, -EINVAL, "takes no value");
    *((bool *)((char *)options + option->offset)) = option->value;
    return 0;
}

static int parse_word(struct mount_options *options, char *word, struct error *error)
{
    char *value = word;
    const char *name = strsep(&value, "=");

    for (size_t i = 0; i < ARRAY_COUNT(known); i++) {
        if (strcmp(name, known[i].name) == 0) {
            int rc = apply(options, &known[i], value, error);

            return rc ? error_wrap(error, rc, "mount option %s", name) : 0;
        }
    }
    if (options->sloppy || strncasecmp(name, "x-", 2) == 0)
        return 0;
    snprintf(options->unknown, sizeof(options->unknown), "%s", name);
    return error_set(error, -EINVAL, "unknown mount option '%s'", name);
}

int mount_options_parse(struct mount_options *options, const char *list, struct error *error)
{
    char *copy = strdup(list);
    char *rest = copy;
    int rc = 0;

    if (!copy)
        return error_errno(error, -ENOMEM, "mount options");
    options->unknown[0] = '\0';
    while (rest && rc == 0) {
        char *word = strsep(&rest, ",");

        word += strspn(word, " ");
        if (*word)
            rc = parse_word(options, word, error);
    }
    free(copy);
    if (options->passthrough && !options->dax_given)
        options->dax = MOUNT_DAX_ALWAYS;
    return rc;
}
