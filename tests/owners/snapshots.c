#include "tests/owners/snapshots.h"

#include "tests/owners/observer.h"
#include "tests/owners/results.h"
#include "tests/owners/rules.h"
#include "tests/support/test.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#define KEPT_MAX 6
#define STEPS_PER_ACTION 60

static struct kept {
    unsigned time; /* 0 if it does not exist */
    unsigned line;
    bool is_received;
    struct image images[FILES];
} snapshots[KEPT_MAX];

static uint64_t seed;
static unsigned now;
static unsigned live_line;

/* Names come back, so the kernel must not remember what they meant. */
static int name_of(const struct kept *kept)
{
    return (int)(kept - snapshots);
}

static struct kept *any_place(void)
{
    return &snapshots[random_below(&seed, KEPT_MAX)];
}

static bool is_later(const struct kept *kept, const struct kept *than)
{
    return than->time && kept->line == than->line && kept->time > than->time;
}

static bool ends_its_line(const struct kept *last)
{
    FOR_EACH_IN (kept, snapshots) {
        if (is_later(kept, last))
            return false;
    }
    return true;
}

static void check(const struct kept *kept)
{
    char directory[32];

    snprintf(directory, sizeof(directory), ".pagerfs/snapshots/%d", name_of(kept));
    if (!kept->time) {
        if (access(directory, F_OK) == 0 || errno != ENOENT)
            give_up("%s should not exist", directory);
        return;
    }
    FOR_EACH_IN (file, world.files) {
        trace_concern(bit_of_file(file));
        observer_check_copy(file, directory, &kept->images[file - world.files]);
    }
}

static void take(struct kept *kept)
{
    bool meets_changes = false;

    ask_for("create %d", name_of(kept));
    *kept = (struct kept){.time = ++now, .line = live_line};
    FOR_EACH_IN (file, world.files) {
        kept->images[file - world.files] = file->committed;
        meets_changes |= differs(file);
    }
    tally.snapshots_in_transactions += meets_changes;
}

static void resend(struct kept *kept)
{
    const struct kept *base = any_place();
    bool has_base = is_later(kept, base);

    if (has_base)
        ask_for("resend %d %d", name_of(kept), name_of(base));
    else
        ask_for("resend %d", name_of(kept));
    kept->time = 0;
    if (!has_base || !base->is_received || base->line == live_line || !ends_its_line(base))
        kept->line = ++now;
    kept->is_received = true;
    kept->time = ++now;
}

void snapshots_start(uint64_t first_seed)
{
    seed = first_seed;
}

void snapshots_step(void)
{
    struct kept *kept = any_place();

    if (!random_one_in(&seed, STEPS_PER_ACTION))
        return;
    trace_concern(~0U);
    if (!kept->time) {
        take(kept);
    } else if (random_one_in(&seed, 4)) {
        resend(kept);
    } else {
        check(kept);
        ask_for("delete %d", name_of(kept));
        kept->time = 0;
    }
    check(kept);
}

void snapshots_check_all(void)
{
    FOR_EACH_IN (kept, snapshots)
        check(kept);
}

void snapshots_roll_back(void)
{
    struct kept *aim = any_place();

    trace_concern(~0U);
    if (!aim->time)
        take(aim);
    ask_for("rollback %d", name_of(aim));
    live_line = aim->line;
    FOR_EACH_IN (kept, snapshots) {
        if (is_later(kept, aim))
            kept->time = 0;
    }
    FOR_EACH_IN (file, world.files)
        file_restart(file, &aim->images[file - world.files]);
}
