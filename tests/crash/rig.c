#include "tests/crash/rig.h"

#include "tests/crash/trial.h"
#include "tests/support/test.h"
#include "util/log.h"
#include "util/macros.h"

#include <errno.h>
#include <inttypes.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <unistd.h>

#define TRIES_MAX 64

static void ignore_line(int priority, const char *line)
{
    (void)priority;
    (void)line;
}

/* A mount that lasts a millisecond would spend most of it on fresh memory from the kernel. */
static void make_memory_cheap(void)
{
    prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0);
    mallopt(M_MMAP_THRESHOLD, 3 * MIB / 2); /* LMDB clears a larger list, and uses little of it */
    mallopt(M_TRIM_THRESHOLD, 128 * MIB);
}

static void name_disk(struct rig *rig, struct disk *disk, const char *name)
{
    snprintf(disk->path, sizeof(disk->path), "%s/%s", rig->directory, name);
}

struct rig *rig_create(uint64_t size)
{
    return rig_create_format(size, 0);
}

struct rig *rig_create_format(uint64_t size, unsigned format)
{
    struct rig *rig = must_have(calloc(1, sizeof(*rig)));
    struct journal_layout layout = {.size = size, .format = format};

    make_memory_cheap();
    if (!test_setting("CRASH_VERBOSE", 0))
        log_set_sink(ignore_line);
    rig->options =
        (struct fs_options){.journal.manual = true, .cache_size = FS_CACHE_MIN, .no_atime = true};
    rig->tries = rig->one_in = 1;
    rig->fsck_one_in = 16;
    snprintf(rig->directory, sizeof(rig->directory), "%s/pagerfs-crash-XXXXXX",
             access("/dev/shm", W_OK) == 0 ? "/dev/shm" : P_tmpdir);
    assert_non_null(mkdtemp(rig->directory));
    name_disk(rig, &rig->live, "live");
    name_disk(rig, &rig->base, "base");
    name_disk(rig, &rig->trial, "trial");
    name_disk(rig, &rig->bare, "bare");
    rig->bare.bare = rig->bare.sparse = rig->trial.sparse = true;
    if (fs_format(rig->live.path, &layout, &rig->error) < 0)
        fail_msg("%s", rig->error.text);
    disk_open(&rig->live, NULL);
    disk_open(&rig->base, &rig->live);
    disk_open(&rig->trial, &rig->live);
    disk_open(&rig->bare, &rig->live);
    watch_start(&rig->watch, &rig->live);
    return rig;
}

void rig_destroy(struct rig *rig)
{
    rig_kill(rig);
    watch_stop(&rig->watch, &rig->trace);
    trace_clear(&rig->trace);
    disk_remove(&rig->live);
    disk_remove(&rig->base);
    disk_remove(&rig->trial);
    disk_remove(&rig->bare);
    assert_return_code(rmdir(rig->directory), errno);
    free(rig);
}

void rig_print_counts(const struct rig *rig)
{
    static const char *const names[ACTIVITIES] = {"use",     "recovery", "rebuild",  "upgrade",
                                                  "shrink",  "renewal",  "snapshot", "delete",
                                                  "receive", "rollback"};

    print_message("%" PRIu64 " crash states, %" PRIu64 " mounted both ways", rig->states,
                  rig->bare_states);
    for (enum activity activity = 0; activity < ACTIVITIES; activity++) {
        if (rig->states_in[activity])
            print_message(", %" PRIu64 " in %s", rig->states_in[activity], names[activity]);
    }
    print_message("\n");
}

int rig_mount(struct rig *rig)
{
    struct fs *fs;
    int rc = fs_open(rig->live.path, &rig->options, &fs, &rig->error);

    rig->fs = rc < 0 ? NULL : fs;
    return rc;
}

int rig_unmount(struct rig *rig)
{
    int rc = fs_close(rig->fs);

    rig->fs = NULL;
    return rc < 0 ? error_errno(&rig->error, rc, "unmount") : 0;
}

void rig_kill(struct rig *rig)
{
    if (rig->fs)
        fs_abandon(rig->fs);
    rig->fs = NULL;
}

/* Starts a new recording, with the live volume equal to the base. */
static void restart(struct rig *rig, bool cut_power)
{
    rig_kill(rig);
    watch_stop(&rig->watch, &rig->trace);
    if (cut_power) {
        struct cut cut = {.count = rig->trace.count, .seed = random_next(&rig->random)};

        disk_cut(&rig->base, &rig->trace, &cut);
        disk_touch(&rig->trial, &rig->trace);
        disk_touch(&rig->bare, &rig->trace);
    }
    disk_touch(&rig->live, &rig->trace);
    disk_restore(&rig->live, &rig->base);
    trace_clear(&rig->trace);
    rig->explored = 0;
    watch_start(&rig->watch, &rig->live);
}

void rig_cut_power(struct rig *rig)
{
    restart(rig, true);
}

void rig_reset(struct rig *rig)
{
    restart(rig, false);
}

/* Moves the explored events that are durable into the base. */
static void settle(struct rig *rig)
{
    struct trace durable = {0};
    struct trace rest = {0};

    for (size_t i = 0; i < rig->trace.count; i++)
        trace_add(trace_flushed(&rig->trace, rig->explored, i) ? &durable : &rest,
                  &rig->trace.events[i]);
    disk_replay(&rig->base, &durable);
    disk_touch(&rig->trial, &durable);
    disk_touch(&rig->bare, &durable);
    rig->explored -= durable.count;
    rig->trace.count = 0;
    trace_move(&rig->trace, &rest);
    trace_clear(&durable);
}

int rig_audit(struct rig *rig)
{
    watch_take(&rig->watch, &rig->trace);
    disk_restore(&rig->trial, &rig->base);
    disk_replay(&rig->trial, &rig->trace);
    if (!disk_equal(&rig->trial, &rig->live))
        return error_set(&rig->error, -EPROTO, "the volume changed in a way that is not recorded");
    return 0;
}

/* ---- Trials ---- */

static bool is_new(const uint64_t *digests, size_t last)
{
    for (size_t i = 0; i < last; i++) {
        if (digests[i] == digests[last])
            return false;
    }
    return true;
}

static int try_moment(struct rig *rig, size_t count, bool within)
{
    uint64_t digests[TRIES_MAX];

    if (!random_one_in(&rig->random, rig->one_in))
        return 0;
    for (size_t i = 0; i < min_u64(rig->tries, TRIES_MAX); i++) {
        struct cut cut = {count, within, random_next(&rig->random)};

        digests[i] = disk_cut(NULL, &rig->trace, &cut);
        int rc = is_new(digests, i) ? trial_run(rig, &cut) : 0;
        if (rc < 0)
            return error_wrap(&rig->error, rc, "cut %s event %zu of %zu",
                              within ? "within" : "after", count, rig->trace.count);
    }
    return 0;
}

void rig_skip(struct rig *rig)
{
    watch_take(&rig->watch, &rig->trace);
    rig->explored = rig->trace.count;
}

int rig_explore(struct rig *rig)
{
    watch_take(&rig->watch, &rig->trace);
    while (rig->explored < rig->trace.count) {
        struct event *event = &rig->trace.events[rig->explored++];

        if (rig->flushes_fail_silently && event->kind == EVENT_FLUSH && event->file == LOG_FILE)
            event->kind = EVENT_FAILED_FLUSH;
        if (!event_is_barrier(event))
            continue;
        int rc = try_moment(rig, rig->explored, true);
        if (rc < 0)
            return rc;
        if (rig->settles)
            settle(rig);
    }
    return 0;
}

int rig_explore_now(struct rig *rig)
{
    int rc = rig_explore(rig);

    return rc < 0 ? rc : try_moment(rig, rig->explored, false);
}
