/* Runs the phases, once to check and again and again to repair. checker.h explains the scheme. */
#include "fs/check/checker.h"

#include "util/macros.h"

#include <errno.h>

/* A repair can uncover work for an earlier stage, but never without end. */
#define PASSES_MAX (4 * STAGE_NONE)

static void journal_problem(void *context, bool lossy, const char *text)
{
    struct checker *checker = context;

    problem(checker, lossy ? CHECK_UNSAFE : CHECK_SAFE, 0, "%s", text);
    checker->journal_damaged = true;
    checker->read_data |= lossy;
}

static int journal_tick(void *context, uint64_t done, uint64_t total)
{
    return tick(context, done, total);
}

struct journal_examiner checker_examiner(struct checker *checker)
{
    return (struct journal_examiner){journal_problem, journal_tick, checker,
                                     checker->options->index_directory};
}

static int check_own_rows(struct checker *checker)
{
    struct journal_examiner examiner = checker_examiner(checker);

    return journal_check(checker->journal, &examiner);
}

static const struct {
    const char *name;
    int (*run)(struct checker *checker);
} phases[] = {
    {"journal", check_own_rows}, {"chunks", check_chunks},         {"data", check_data},
    {"inodes", check_inodes},    {"entries", check_entries},       {"tree", check_tree},
    {"links", check_links},      {"references", check_references},
};

static int run_pass(struct checker *checker, struct error *error)
{
    int rc = 0;

    for (size_t i = 0; i < ARRAY_COUNT(phases) && !rc; i++) {
        checker->phase = phases[i].name;
        checker->ticks = 0;
        rc = tick(checker, 0, 0);
        if (!rc)
            rc = phases[i].run(checker);
        if (!rc)
            rc = checker->failure;
    }
    if (rc)
        checker->nodes.count = 0; /* their parents may go round in a circle still */
    flush_findings(checker);
    return rc ? error_errno(error, rc, "checking %s", checker->phase) : 0;
}

static void forget_pass(struct checker *checker)
{
    plan_clear(checker);
    tallies_free(checker);
    checker->nodes.count = 0;
    checker->problems = 0;
    checker->unsafe = 0;
    checker->held = 0;
}

void checker_init(struct checker *checker, const struct check_options *options,
                  struct check_summary *summary)
{
    *summary = (struct check_summary){0};
    *checker = (struct checker){
        .options = options, .summary = summary, .read_data = options->data, .phase = "volume"};
    plan_clear(checker);
}

void checker_free(struct checker *checker)
{
    flush_findings(checker);
    forget_pass(checker);
    free(checker->bad.items);
    free(checker->findings.items);
    free(checker->tallies.items);
    free(checker->nodes.items);
}

int checker_first_pass(struct checker *checker, struct error *error)
{
    int rc = run_pass(checker, error);

    checker->summary->found = checker->problems;
    checker->summary->remaining = checker->problems;
    return rc;
}

int check_journal(struct journal *journal, const struct check_options *options,
                  struct check_summary *summary, struct error *error)
{
    struct checker checker;

    checker_init(&checker, options, summary);
    checker.journal = journal;

    int rc = checker_first_pass(&checker, error);
    checker_free(&checker);
    return rc;
}

static bool may_repair(const struct checker *checker)
{
    enum check_mode mode = checker->options->mode;

    return mode == CHECK_REPAIR || (mode == CHECK_PREEN && !checker->unsafe);
}

static int repair_rows(struct checker *checker, struct error *error)
{
    checker->repairing = true;
    for (unsigned pass = 1;; pass++) {
        forget_pass(checker);

        int rc = run_pass(checker, error);
        if (rc || checker->stage == STAGE_NONE || !may_repair(checker) || pass == PASSES_MAX)
            return rc;
        checker->phase = "repair";
        rc = plan_apply(checker);
        if (rc)
            return error_errno(error, rc, "repairing");
    }
}

static int repair(struct checker *checker, const char *path, struct error *error)
{
    struct journal_examiner examiner = checker_examiner(checker);
    struct journal_options options = {.manual = true, .index_directory = examiner.index_directory};
    int rc = checker->journal_damaged ? journal_mend(path, &examiner, error) : 0;

    if (!rc)
        rc = journal_open(path, &options, &checker->journal, error);
    if (rc)
        return rc;
    rc = repair_rows(checker, error);

    int closed = journal_close(checker->journal);
    if (!rc && closed)
        return error_errno(error, closed, "storing the repairs");
    if (!rc)
        checker->summary->remaining = checker->problems;
    return rc;
}

int check_volume(const char *path, const struct check_options *options,
                 struct check_summary *summary, struct error *error)
{
    struct checker checker;
    struct journal_view view;

    checker_init(&checker, options, summary);

    struct journal_examiner examiner = checker_examiner(&checker);
    int rc = journal_examine(path, options->mode == CHECK_ONLY ? JOURNAL_TO_CHECK : JOURNAL_TO_MEND,
                             &examiner, &view, error);
    if (!rc) {
        checker.journal = view.journal;
        rc = checker_first_pass(&checker, error);
        journal_abandon(checker.journal);
    }
    if (!rc && summary->found && may_repair(&checker))
        rc = repair(&checker, path, error);
    checker_free(&checker);
    return rc;
}
