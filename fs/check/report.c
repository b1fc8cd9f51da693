/* Findings, the paths that they name, and progress. */
#include "fs/check/checker.h"
#include "fs/check/rows.h"

#include "fs/names/shelf.h"

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

#define TICKS_PER_CALL 256

struct name_search {
    uint64_t ino;
    struct entry_row *entry;
};

static int match_ino(void *context, const struct journal_row *row)
{
    struct name_search *search = context;

    return entry_row_decode(row, search->entry) == 0 && search->entry->ino == search->ino;
}

static bool find_name(struct checker *checker, const struct node *node, struct entry_row *entry)
{
    struct name_search search = {.ino = node->ino, .entry = entry};

    if (read_entry_at(&checker->scene, node->dir, node->cookie, entry) == 0 &&
        entry->ino == node->ino)
        return true;
    return scan_rows(&checker->scene, node->dir, ROW_NAME, match_ino, &search) == 1;
}

static char *prepend(char *start, const char *text)
{
    size_t length = strlen(text);

    return memcpy(start - length, text, length); // NOLINT(bugprone-not-null-terminated-result)
}

const char *node_path(struct checker *checker, uint64_t ino, char buffer[PATH_MAX])
{
    char *start = buffer + PATH_MAX - 1;
    char top[32];

    *start = '\0';
    while (ino != FS_ROOT_INO) {
        const struct node *node = ARRAY_FIND(&checker->nodes, ino);
        struct entry_row entry;

        if (!node || !node->dir || !find_name(checker, node, &entry) ||
            (size_t)(start - buffer) < strlen(entry.name) + 1 + sizeof(top)) {
            snprintf(top, sizeof(top), "<inode %" PRIu64 ">", ino);
            return prepend(start, top);
        }
        start = prepend(prepend(start, entry.name), "/");
        ino = node->dir;
    }
    return *start ? start : "/";
}

/* A snapshot's paths are those that a mount shows. */
static const char *full_path(struct checker *checker, const struct queued_finding *queued,
                             char *joined, size_t size)
{
    const struct snapshot *snapshot = checker->snapshot;
    char buffer[PATH_MAX];
    const char *path = queued->ino == FS_ROOT_INO ? "" : node_path(checker, queued->ino, buffer);

    snprintf(joined, size, "%s%s%s%s%s%s", snapshot ? "/" SHELF_NAME "/" SHELF_INNER_NAME "/" : "",
             snapshot ? snapshot->name : "", snapshot && path[0] == '<' ? "/" : "", path,
             queued->name ? "/" : "", queued->name ? queued->name : "");
    return joined[0] ? joined : "/";
}

static void tell(struct checker *checker, const struct queued_finding *queued)
{
    char joined[PATH_MAX + 3 * FS_NAME_MAX];
    struct error *first = &checker->summary->first;
    struct check_finding finding = {
        .level = queued->level,
        .phase = queued->phase,
        .path = queued->ino ? full_path(checker, queued, joined, sizeof(joined)) : NULL,
        .offset = queued->offset,
        .length = queued->length,
        .text = queued->text,
    };

    if (!first->text[0] && finding.level != CHECK_NOTE)
        error_set(first, 0, "%s: %s", finding.path ? finding.path : finding.phase, finding.text);
    if (checker->options->report)
        checker->options->report(checker->options->context, &finding);
}

void flush_findings(struct checker *checker)
{
    for (size_t i = 0; i < checker->findings.count; i++) {
        struct queued_finding *queued = &checker->findings.items[i];

        if (queued->text)
            tell(checker, queued);
        free(queued->name);
        free(queued->text);
    }
    checker->findings.count = 0;
}

static void queue(struct checker *checker, struct queued_finding finding, const char *name,
                  const char *text)
{
    checker->problems += finding.level != CHECK_NOTE;
    checker->unsafe += finding.level == CHECK_UNSAFE;
    if (checker->repairing && finding.level != CHECK_NOTE)
        return;
    if (checker->role == ROLE_ARRIVAL && checker->problems > 1)
        return;

    struct queued_finding *queued = ARRAY_ADD(&checker->findings);
    if (queued) {
        *queued = finding;
        queued->phase = checker->phase;
        queued->name = name ? strdup(name) : NULL;
        queued->text = strdup(text);
    }
    if (!queued || !queued->text || (name && !queued->name))
        checker->failure = -ENOMEM;
}

void problem(struct checker *checker, enum check_level level, uint64_t ino, const char *format, ...)
{
    char text[512];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    queue(checker, (struct queued_finding){.level = level, .ino = ino}, NULL, text);
}

void entry_problem(struct checker *checker, enum check_level level, uint64_t dir, const char *name,
                   const char *text)
{
    queue(checker, (struct queued_finding){.level = level, .ino = dir}, name, text);
}

void range_problem(struct checker *checker, uint64_t ino, uint64_t offset, uint64_t length,
                   const char *text)
{
    struct queued_finding finding = {
        .level = CHECK_UNSAFE, .ino = ino, .offset = offset, .length = length};

    queue(checker, finding, NULL, text);
}

void unreadable_problem(struct checker *checker, uint64_t ino, uint64_t offset, uint64_t length,
                        const char *text)
{
    checker->lasting += checker->snapshot != NULL;
    range_problem(checker, ino, offset, length, text);
}

int tick(struct checker *checker, uint64_t done, uint64_t total)
{
    const struct check_options *options = checker->options;
    const char *phase = checker->phase;

    if (checker->snapshot && !checker->one_tree) { /* one bar for all of them */
        phase = "snapshots";
        done = (uint64_t)(checker->snapshot - checker->history.snapshots.items);
        total = checker->history.snapshots.count;
    }
    if (checker->ticks++ % TICKS_PER_CALL == 0 && options->progress &&
        !options->progress(options->context, phase, done, total))
        return -ECANCELED;
    return checker->failure;
}
