/*
 * Random steps by several processes on a mount, each checked against the manual:
 *
 *     model ACTOR MOUNT SEED STEPS STEPS_PER_CUT STEPS_PER_VIEW
 *
 * Making a view gives the daemon time to catch up, so a run with fewer of them meets more races.
 *
 * test_model.py runs it, and does what it asks for on standard output: "cut" the power and kill the
 * daemon, "mount" again, or one of the things in snapshots.h. A line on standard input says that it
 * is done. The seed fixes the steps, except where they follow a choice that the manual leaves to
 * the daemon.
 */
#include "tests/owners/ends.h"
#include "tests/owners/moves.h"
#include "tests/owners/observer.h"
#include "tests/owners/results.h"
#include "tests/owners/rules.h"
#include "tests/owners/snapshots.h"
#include "tests/owners/waiter.h"
#include "tests/support/test.h"
#include "util/macros.h"

#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <unistd.h>

#define STEPS_PER_SCENE 200

static const char *actor_program;
static const char *mount_point;
static struct actor ancestor; /* of every process; it opens nothing */
static uint64_t seed;
static struct handle *last_handle;
static struct file *scene; /* most new opens are of this file, so that processes meet there */

static unsigned below(unsigned bound)
{
    return (unsigned)random_below(&seed, bound);
}

/* ---- Choices ---- */

static struct process *any_process(void)
{
    struct process *process = &world.processes[below(PROCESSES_MAX)];

    return process->is_alive ? process : NULL;
}

static struct process *free_process(void)
{
    struct process *process = any_process();

    return process && !is_waiting(process) ? process : NULL;
}

static struct file *any_file(void)
{
    return below(4) ? scene : &world.files[below(FILES)];
}

/* Often the last one, as programs do several things in a row. */
static struct handle *any_handle(void)
{
    if (!last_handle || below(5) < 2)
        last_handle = &world.processes[below(PROCESSES_MAX)].handles[below(HANDLES_MAX)];
    return last_handle->open && !is_waiting(last_handle->process) ? last_handle : NULL;
}

/* Within `limit` cells, unless that is 0; and as often whole pages as not. */
static struct span any_span(unsigned limit)
{
    struct span span = {below(limit ? limit : 1), 1 + below(PAGE_CELLS + 1)};

    if (below(2))
        span = (struct span){span.first - span.first % PAGE_CELLS, PAGE_CELLS * (1 + below(2))};
    if (limit && span.first + span.count > limit)
        span.count = limit - span.first;
    return span;
}

static unsigned size_of(const struct handle *handle)
{
    return handle->open->file->now.size;
}

static enum mapping writable_mapping(const struct handle *handle)
{
    return handle->open->file->is_dax ? DIRECT : SHARED;
}

/* ---- Steps of a process ---- */

static bool step_spawn(void)
{
    return move_fork(NULL, &ancestor);
}

static bool step_fork(void)
{
    struct handle *handle = any_handle();

    return handle && move_fork(handle->process, NULL);
}

static bool step_end(void)
{
    struct handle *handle = below(2) ? any_handle() : NULL;
    struct process *process = handle ? handle->process : any_process();

    return process && move_end(process, (enum end)below(END_KILL + 1));
}

static bool step_open(void)
{
    static const int modes[] = {
        O_RDWR,
        O_RDWR,
        O_RDWR,
        O_RDWR,
        O_RDWR,
        O_RDWR,
        O_RDWR,
        O_RDONLY,
        O_WRONLY,
        O_RDWR | O_TRUNC,
        O_RDWR | O_APPEND,
        O_WRONLY | O_APPEND,
    };
    struct process *process = free_process();
    struct file *file = any_file();
    struct handle *handle =
        process ? move_open(process, file, modes[below(ARRAY_COUNT(modes))]) : NULL;

    last_handle = handle;
    return handle;
}

static bool step_overtake(void)
{
    struct process *process = free_process();
    struct file *file = any_file();
    struct span span = any_span(CELLS_MAX);
    bool appends = below(2) && file->now.size + span.count <= CELLS_MAX;
    struct handle *handle = NULL;

    if (process && file->transaction.phase == IDLE)
        handle = move_open(process, file, O_RDWR);
    if (!handle)
        return false;
    if (!file->is_flagged)
        move_begin(handle, BEGIN_WAITING);
    move_write(handle, any_span(CELLS_MAX));
    move_overtake(handle, appends ? O_WRONLY | O_APPEND : O_RDWR, span);
    return true;
}

/* ---- Steps with a handle ---- */

static bool step_map(struct handle *handle)
{
    return move_map(handle, below(6) ? writable_mapping(handle) : below(2) ? READ_ONLY : PRIVATE);
}

static bool step_drop(struct handle *handle)
{
    bool has_unmapped = move_unmap(handle);

    return (handle->open && move_close(handle)) || has_unmapped;
}

static bool step_lock(struct handle *handle)
{
    return move_lock(handle, below(2) ? BY_FLOCK : BY_LOCKF);
}

static bool step_write(struct handle *handle)
{
    return move_write(handle, any_span(CELLS_MAX));
}

static bool step_store(struct handle *handle)
{
    return move_store(handle, any_span(size_of(handle)));
}

static bool step_punch(struct handle *handle)
{
    return move_punch(handle, any_span(size_of(handle)));
}

static bool step_truncate(struct handle *handle)
{
    return move_truncate(handle, below(8) ? below(CELLS_MAX + 1) : size_of(handle));
}

static bool step_read(struct handle *handle)
{
    return move_read(handle, below(CELLS_MAX));
}

static bool step_load(struct handle *handle)
{
    return move_load(handle, below(CELLS_MAX));
}

static bool step_advise(struct handle *handle)
{
    return move_advise(handle, below(2) ? POSIX_FADV_WILLNEED : POSIX_FADV_DONTNEED);
}

static bool step_look(struct handle *handle)
{
    struct file *file = handle->open->file;

    if (file->transaction.is_spoiled)
        return false;
    trace_concern(bit_of_file(file));
    observer_settle(file);
    observer_check_now(file);
    observer_let_go(file);
    return true;
}

static bool step_begin(struct handle *handle)
{
    return move_begin(handle, (enum begin_call)below(BEGIN_F2FS + 1));
}

static bool step_commit(struct handle *handle)
{
    return move_commit(handle, (enum commit_call)below(COMMIT_F2FS + 1));
}

static bool step_discard(struct handle *handle)
{
    return move_discard(handle, below(2));
}

static bool step_commit_page(struct handle *handle)
{
    return move_commit_page(handle, below(PAGES_MAX));
}

static bool step_discard_page(struct handle *handle)
{
    return move_discard_page(handle, below(PAGES_MAX));
}

static const struct step {
    unsigned weight;
    bool (*of_process)(void);
    bool (*with_handle)(struct handle *handle);
} steps[] = {
    {3, .of_process = step_spawn},         {4, .of_process = step_fork},
    {3, .of_process = step_end},           {12, .of_process = step_open},
    {1, .of_process = step_overtake},      {3, .with_handle = move_dup},
    {40, .with_handle = step_map},         {2, .with_handle = move_unmap},
    {4, .with_handle = move_close},        {12, .with_handle = step_drop},
    {5, .with_handle = step_lock},         {12, .with_handle = move_unlock},
    {24, .with_handle = step_write},       {70, .with_handle = step_store},
    {3, .with_handle = step_punch},        {5, .with_handle = step_truncate},
    {8, .with_handle = step_read},         {14, .with_handle = step_load},
    {3, .with_handle = move_stat},         {4, .with_handle = step_advise},
    {4, .with_handle = move_write_back},   {3, .with_handle = step_look},
    {16, .with_handle = step_begin},       {36, .with_handle = step_commit},
    {12, .with_handle = step_discard},     {5, .with_handle = step_commit_page},
    {5, .with_handle = step_discard_page},
};

static bool try_a_step(void)
{
    const struct step *step = steps;
    unsigned total = 0;

    FOR_EACH_IN (each, steps)
        total += each->weight;
    for (unsigned lot = below(total); lot >= step->weight; step++)
        lot -= step->weight;
    if (step->of_process)
        return step->of_process();

    struct handle *handle = any_handle();
    return handle && step->with_handle(handle);
}

static void check_committed(void)
{
    FOR_EACH_IN (file, world.files) {
        if (files_to_check & bit_of_file(file))
            observer_check_committed(file);
    }
    files_to_check = 0;
}

/* ---- Power ---- */

static void arrive(void)
{
    require(chdir(mount_point), mount_point);
    observer_arrive();
    ancestor = actor_start(actor_program);
    if (actor_call(&ancestor, "register .") != 0)
        give_up("the actor cannot map files directly");
}

static void leave(void)
{
    clear_world();
    actor_kill(&ancestor);
    observer_leave();
    require(chdir("/"), "/");
}

/* Starts a commit, if someone has one to make, and does not wait. Returns its file, or NULL. */
static const struct file *start_a_commit(void)
{
    FOR_EACH_IN (process, world.processes) {
        FOR_EACH_IN (handle, process->handles) {
            if (!handle->open || handle->fd < 0 || is_waiting(process) ||
                is_awaited(handle->open->file) || !differs(handle->open->file) ||
                expect_commit(handle, BY_SYNC) != GIVES_OK)
                continue;
            actor_order(&process->actor, "fsync %d", handle->fd);
            return handle->open->file;
        }
    }
    return NULL;
}

static void cut_power(void)
{
    trace_concern(~0U);

    const struct file *in_flight = below(2) ? start_a_commit() : NULL;
    trace("the power is cut");
    ask_for("cut");
    leave();
    ask_for("mount");
    arrive();
    FOR_EACH_IN (file, world.files) {
        trace_concern(bit_of_file(file));

        struct image found = observer_read(file);
        if (!may_survive(file, &found) &&
            !(file == in_flight && images_equal(&found, &file->now))) {
            image_trace("found", &found);
            image_trace("last synced", &file->durable);
            give_up("%s is in a state that no commit left", file->name);
        }
        file_restart(file, &found);
    }
    snapshots_check_all();
}

static void roll_back(void)
{
    leave();
    snapshots_roll_back();
    arrive();
    FOR_EACH_IN (file, world.files) {
        trace_concern(bit_of_file(file));
        observer_check_now(file);
    }
    snapshots_check_all();
}

static void describe(unsigned files)
{
    FOR_EACH_IN (file, world.files) {
        if (files & bit_of_file(file))
            file_trace(file);
    }
}

int main(int argc, char **argv)
{
    if (argc != 7)
        give_up("usage: model ACTOR MOUNT SEED STEPS STEPS_PER_CUT STEPS_PER_VIEW");
    actor_program = argv[1];
    mount_point = argv[2];
    seed = strtoull(argv[3], NULL, 10);

    uint64_t step_count = strtoull(argv[4], NULL, 10);
    uint64_t steps_per_cut = max_u64(strtoull(argv[5], NULL, 10), 1);
    uint64_t steps_per_view = max_u64(strtoull(argv[6], NULL, 10), 1);

    /* Orphans come here, and are reaped at once. */
    require(prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0), "prctl");
    signal(SIGCHLD, SIG_IGN);
    trace_at_failure(describe);
    world.stamp = 2;
    snapshots_start(~seed);
    arrive();
    FOR_EACH_IN (file, world.files) {
        observer_create(file);
        file->is_unsettled = true;
        observer_settle(file);
    }
    for (uint64_t step = 0; step < step_count; step++) {
        if (step % STEPS_PER_SCENE == 0)
            scene = &world.files[below(FILES)];
        while (!try_a_step())
            continue;
        require_still_waiting();
        if (step % steps_per_view == 0)
            check_committed();
        snapshots_step();
        if ((step + 1) % steps_per_cut == 0)
            cut_power();
        if ((step + 1) % (2 * steps_per_cut) == steps_per_cut)
            roll_back();
    }
    leave();
    printf("{\"commits\": %" PRIu64 ", \"forced_commits\": %" PRIu64
           ", \"failed_commits\": %" PRIu64 ", \"refusals\": %" PRIu64 ", \"aborts\": %" PRIu64
           ", \"undecided\": %" PRIu64 ", \"waits\": %" PRIu64
           ", \"snapshots_in_transactions\": %" PRIu64 "}\n",
           tally.commits, tally.forced_commits, tally.failed_commits, tally.refusals, tally.aborts,
           tally.undecided, tally.waits, tally.snapshots_in_transactions);
    return EXIT_SUCCESS;
}
