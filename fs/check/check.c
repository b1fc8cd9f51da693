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
    checker->of_journal++;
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

struct phase {
    const char *name;
    int (*run)(struct checker *checker);
};

static const struct phase first_phases[] = {
    {"journal", check_own_rows},    {"chunks", check_chunks},   {"data", check_data},
    {"catalogue", check_catalogue}, {"history", check_history},
};

static const struct phase tree_phases[] = {
    {"inodes", check_inodes}, {"entries", check_entries},   {"tree", check_tree},
    {"links", check_links},   {"history", check_lost_past},
};

static const struct phase last_phases[] = {
    {"references", check_references},
    {"snapshots", check_snapshots},
};

static int run_phases(struct checker *checker, const struct phase *phases, size_t count)
{
    int rc = 0;

    for (size_t i = 0; i < count && !rc; i++) {
        checker->phase = phases[i].name;
        checker->ticks = 0;
        rc = tick(checker, 0, 0);
        if (!rc)
            rc = phases[i].run(checker);
        if (!rc)
            rc = checker->failure;
    }
    return rc;
}

int checker_walk_tree(struct checker *checker)
{
    int rc = run_phases(checker, tree_phases, ARRAY_COUNT(tree_phases));

    if (rc)
        checker->nodes.count = 0; /* their parents may go round in a circle still */
    flush_findings(checker);
    return rc;
}

/* While a rollback is unfinished the live tree is a snapshot, and may be one that is blocked. */
static int walk_first_tree(struct checker *checker)
{
    uint64_t problems = checker->problems;

    if (checker->role == ROLE_SNAPSHOT && checker->past_is_blocked && !checker->one_tree)
        return 0;

    int rc = checker_walk_tree(checker);

    if (checker->history.lineage.rolling_back && checker->problems != problems)
        plan_rollback(checker);
    return rc;
}

static bool choose_wanted(struct checker *checker)
{
    struct snapshot wanted;

    if (history_find_name(&checker->history, checker->wanted, &wanted))
        return false;
    choose_snapshot(checker, ARRAY_FIND(&checker->history.snapshots, wanted.serial));
    return true;
}

static int run_pass(struct checker *checker, struct error *error)
{
    int rc = run_phases(checker, first_phases, ARRAY_COUNT(first_phases));

    flush_findings(checker);
    if (!rc && checker->wanted && !choose_wanted(checker))
        return error_set(error, -ENOENT, "there is no snapshot named %s", checker->wanted);
    if (!rc)
        rc = walk_first_tree(checker);
    if (!rc)
        rc = run_phases(checker, last_phases, ARRAY_COUNT(last_phases));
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
    checker->lasting = 0;
    checker->of_journal = 0;
    checker->held = 0;
    checker->lost_past.count = 0;
    checker->past_is_blocked = false;
    checker->snapshot = NULL;
    history_destroy(&checker->history);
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
    free(checker->sound.items);
    free(checker->lost_past.items);
    free(checker->findings.items);
    free(checker->tallies.items);
    free(checker->nodes.items);
}

int checker_first_pass(struct checker *checker, struct error *error)
{
    int rc = run_pass(checker, error);

    checker->summary->found = checker->problems;
    checker->summary->remaining = checker->problems;
    checker->summary->lasting = checker->lasting;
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

int check_scene(const struct scene *scene, uint64_t next_ino, struct error *error)
{
    struct check_options options = {.mode = CHECK_ONLY};
    struct check_summary summary;
    struct checker checker;

    checker_init(&checker, &options, &summary);
    checker.journal = scene->history->journal;
    checker.scene = *scene;
    checker.role = ROLE_ARRIVAL;
    checker.next_ino = next_ino;

    int rc = checker_walk_tree(&checker);

    if (rc)
        error_errno(error, rc, "checking %s", checker.phase);
    else if (checker.problems)
        rc = error_set(error, -EBADMSG, "%s", summary.first.text);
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
    if (!rc) {
        checker->summary->remaining = checker->problems;
        checker->summary->lasting = checker->lasting;
    }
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
