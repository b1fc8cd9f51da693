/*
 * Two volumes, with no mount, change at random. They take and delete snapshots, send them to each
 * other and roll back to them, and all that they show is compared with a model.
 *
 * SNAPSHOT_RUNS runs of SNAPSHOT_STEPS steps have the seeds from TEST_SEED upwards.
 */
#include "fs/check/check.h"
#include "fs/snapshot/snapshot.h"
#include "fs/transfer/transfer.h"
#include "tests/snapshots/model/differences.h"
#include "tests/snapshots/model/live.h"
#include "tests/support/leaks.h"
#include "util/log.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>

#define SITES 2
#define KEPT_MAX 8 /* snapshots of each */

struct kept {
    struct snapshot snapshot; /* its serial is 0 if the place is free */
    struct tree tree;
};

static struct site {
    struct live live;
    struct kept kept[KEPT_MAX];
} sites[SITES];

static struct {
    uint64_t taken, deleted, received, incremental, rollbacks, dropped, differences;
} tally;

static struct error error;

#define FOR_EACH_KEPT(name, site)                                                                  \
    for (struct kept * (name) = (site)->kept; (name) < (site)->kept + KEPT_MAX; (name)++)          \
        if ((name)->snapshot.serial)

static void require(int rc)
{
    if (rc != 0)
        fail_msg("%s", error.text);
}

static struct fs *fs_of(const struct site *site)
{
    return site->live.volume->fs;
}

static struct kept *any_kept(struct site *site)
{
    struct kept *kept = &site->kept[below(KEPT_MAX)];

    return kept->snapshot.serial ? kept : NULL;
}

static struct kept *any_free_place(struct site *site)
{
    struct kept *kept = &site->kept[below(KEPT_MAX)];

    return kept->snapshot.serial ? NULL : kept;
}

static struct kept *find_kept(struct site *site, const char *name)
{
    FOR_EACH_KEPT (kept, site) {
        if (strcmp(kept->snapshot.name, name) == 0)
            return kept;
    }
    return NULL;
}

static bool is_later(const struct kept *kept, const struct kept *than)
{
    return kept->snapshot.line == than->snapshot.line &&
           kept->snapshot.serial > than->snapshot.serial;
}

/* ---- Checks ---- */

static uint64_t root_of(const struct site *site, const struct kept *kept)
{
    uint64_t root;

    assert_ok(test_find_snapshot(fs_of(site), kept->snapshot.name, &root));
    return root;
}

static void check_kept(const struct site *site, const struct kept *kept)
{
    tell("check %s", kept->snapshot.name);
    tree_check_frozen(&kept->tree, fs_of(site), root_of(site, kept));
}

static void check_all(struct site *site)
{
    int unlisted = 0;

    live_check(&site->live);
    FOR_EACH_KEPT (kept, site) {
        check_kept(site, kept);
        unlisted++;
    }
    for (struct snapshot each = {0}; !history_next(fs_history(fs_of(site)), each.serial, &each);)
        unlisted--;
    assert_int_equal(unlisted, 0);
}

static void check_one(struct site *site)
{
    const struct kept *kept = any_kept(site);

    if (kept)
        check_kept(site, kept);
    else
        live_check(&site->live);
}

static void check_closed_volume(const struct site *site)
{
    struct check_summary summary;

    require(check_volume(site->live.volume->path, &(struct check_options){.data = true}, &summary,
                         &error));
    if (summary.found)
        fail_msg("fsck: %s", summary.first.text);
}

static struct modelled_scene any_scene(struct site *site)
{
    struct history *history = fs_history(fs_of(site));
    const struct kept *kept = any_kept(site);

    tell("compare %s", kept ? kept->snapshot.name : "the live tree");
    if (kept)
        return (struct modelled_scene){scene_of_snapshot(history, &kept->snapshot), &kept->tree};
    assert_ok(fs_sync(fs_of(site)));
    return (struct modelled_scene){scene_of_live(history), &site->live.tree};
}

static void compare(struct site *site)
{
    struct modelled_scene old = below(8) ? any_scene(site) : (struct modelled_scene){0};
    struct modelled_scene new = any_scene(site);

    tally.differences += differences_check(&old, &new);
}

/* ---- Steps ---- */

static void change(struct site *site)
{
    live_change(&site->live);
}

static void take(struct site *site)
{
    struct kept *kept = any_free_place(site);
    char name[32];

    if (!kept)
        return;
    snprintf(name, sizeof(name), "snapshot %" PRIu64, ++tally.taken);
    tell("take %s", name);
    require(snapshot_create(fs_of(site), name, &kept->snapshot, &error));
    kept->tree = site->live.tree;

    uint64_t root = root_of(site, kept);
    for (unsigned i = 0; i < NODES; i++) {
        struct node *node = &kept->tree.nodes[i];
        bool is_as_live = !site->live.openings[i].in_transaction;

        if (tree_has(&kept->tree, i))
            node->rest =
                node_digest_rest(fs_of(site), is_as_live ? node->ino : ino_beside(root, node->ino));
    }
    /* Or else its files are first read when the live ones have changed. */
    if (below(2))
        check_kept(site, kept);
}

/* Opens some regular file of a snapshot, or returns NULL. */
static const struct contents *open_any(struct site *site, const struct kept *kept,
                                       struct fs_file **file)
{
    unsigned index = (unsigned)below(NODES);
    const struct node *node = &kept->tree.nodes[index];

    if (!tree_has(&kept->tree, index) || !S_ISREG(node->traits.mode))
        return NULL;
    assert_ok(
        fs_file_open(fs_of(site), ino_beside(root_of(site, kept), node->ino), O_RDONLY, 0, file));
    return &node->traits.contents;
}

static void copy_out(struct site *site)
{
    const struct kept *kept = any_kept(site);
    struct fs_file *file;
    const struct contents *contents = kept ? open_any(site, kept, &file) : NULL;

    if (!contents)
        return;
    live_copy_from(&site->live, file, contents);
    fs_file_close(file);
}

static void delete_one(struct site *site)
{
    struct kept *kept = any_kept(site);
    struct fs_file *file;

    if (!kept)
        return;

    const char *name = kept->snapshot.name;
    uint64_t root = root_of(site, kept);
    const struct contents *contents = open_any(site, kept, &file);
    tell("delete %s", name);
    if (contents) {
        assert_int_equal(snapshot_delete(fs_of(site), name, false, &error), -EBUSY);
        contents_check(contents, file);
    }
    require(snapshot_delete(fs_of(site), name, contents, &error));
    if (contents)
        fs_file_close(file);
    assert_true(fs_getattr(fs_of(site), root, &(struct stat){0}) < 0);
    assert_int_equal(test_find_snapshot(fs_of(site), name, &root), -ENOENT);
    kept->snapshot.serial = 0;
    tally.deleted++;
    check_one(site);
}

static int write_stream(void *stream, const void *bytes, size_t length)
{
    return fwrite(bytes, 1, length, stream) == length ? 0 : -EIO;
}

static ssize_t read_stream(void *stream, void *buffer, size_t length)
{
    return (ssize_t)fread(buffer, 1, 1 + below(length), stream);
}

/* Mostly one that the other volume has. */
static const struct kept *any_base(struct site *site, struct site *other, const struct kept *kept)
{
    const struct kept *chosen = NULL;
    unsigned count = 0;

    FOR_EACH_KEPT (base, site) {
        if (is_later(kept, base) && (find_kept(other, base->snapshot.name) || below(8) == 0) &&
            below(++count) == 0)
            chosen = base;
    }
    return chosen;
}

static void send_one(struct site *site)
{
    struct site *other = &sites[site == sites];
    const struct kept *kept = any_kept(site);
    struct kept *copy = any_free_place(other);
    struct transfer_receipt receipt;

    if (!kept || !copy || find_kept(other, kept->snapshot.name))
        return;

    const struct kept *base = any_base(site, other, kept);
    const char *from = base ? base->snapshot.name : NULL;
    FILE *stream = tmpfile();
    tell("send %s from %s", kept->snapshot.name, from ? from : "nothing");
    assert_non_null(stream);
    require(transfer_send(fs_of(site), kept->snapshot.name, from, write_stream, stream, &error));
    assert_ok(fseek(stream, 0, SEEK_SET));
    int rc = transfer_receive(fs_of(other), read_stream, stream, &receipt, &error);
    fclose(stream);
    if (from && !find_kept(other, from)) {
        assert_int_equal(rc, -ENOENT);
        return;
    }
    require(rc);
    copy->snapshot = receipt.snapshot;
    copy->tree = kept->tree;
    tally.received++;
    tally.incremental += from != NULL;
    check_kept(other, copy);
    check_one(other);
}

static void end_mount(struct site *site)
{
    struct test_volume *volume = site->live.volume;

    tell("unmount");
    if (below(2)) {
        test_volume_close(volume);
    } else {
        assert_ok(fs_sync(volume->fs));
        fs_abandon(volume->fs);
        volume->fs = NULL;
    }
    live_forget_opens(&site->live);
    check_closed_volume(site);
}

static void remount(struct site *site)
{
    end_mount(site);
    test_volume_open(site->live.volume);
    check_all(site);
}

static void roll_back(struct site *site)
{
    struct test_volume *volume = site->live.volume;
    const struct kept *aim = any_kept(site);
    uint64_t later = 0;
    uint64_t dropped;

    if (!aim)
        return;
    end_mount(site);
    tell("roll back to %s", aim->snapshot.name);
    FOR_EACH_KEPT (kept, site) {
        if (is_later(kept, aim)) {
            kept->snapshot.serial = 0;
            later++;
        }
    }
    const char *name = aim->snapshot.name;
    if (later)
        assert_int_equal(
            snapshot_rollback(volume->path, &volume->options, name, false, &dropped, &error),
            -ENOTEMPTY);
    require(snapshot_rollback(volume->path, &volume->options, name, later > 0, &dropped, &error));
    assert_int_equal(dropped, later);
    check_closed_volume(site);
    test_volume_open(volume);
    site->live.tree = aim->tree;
    site->live.last_ino = max_u64(site->live.last_ino, aim->snapshot.next_ino - 1);
    live_forget_opens(&site->live);
    tree_check_frozen(&aim->tree, volume->fs, FS_ROOT_INO);
    check_all(site);
    tally.rollbacks++;
    tally.dropped += dropped;
}

static void tidy(struct site *site)
{
    tell("checkpoint and clean");
    assert_ok(journal_checkpoint(fs_journal(fs_of(site))));
    assert_true(journal_clean(fs_journal(fs_of(site))) >= 0);
}

static void take_a_step(void)
{
    static const struct step {
        unsigned weight;
        void (*take)(struct site *site);
    } steps[] = {
        {900, change}, {26, take},   {20, delete_one}, {30, copy_out}, {30, send_one},
        {15, compare}, {2, remount}, {6, roll_back},   {3, tidy},      {10, check_one},
    };
    const struct step *chosen = steps;
    uint64_t site = below(SITES);
    unsigned total = 0;

    for (const struct step *step = steps; step < steps + ARRAY_COUNT(steps); step++) {
        total += step->weight;
        chosen = below(total) < step->weight ? step : chosen;
    }
    tell("-- volume %" PRIu64, site);
    chosen->take(&sites[site]);
}

static void run_seeded(uint64_t seed)
{
    struct fs_options options = {
        .journal.manual = true, .cache_size = FS_CACHE_MIN, .no_atime = true};

    model_random = seed;
    memset(sites, 0, sizeof(sites));
    for (struct site *site = sites; site < sites + SITES; site++)
        live_start(&site->live, test_volume_make(32 * MIB, &options));
    for (uint64_t steps = test_setting("SNAPSHOT_STEPS", 5000); steps > 0; steps--)
        take_a_step();
    for (struct site *site = sites; site < sites + SITES; site++) {
        remount(site);
        require(leaks_find(NULL, fs_of(site), &error));
        test_volume_free(site->live.volume);
    }
}

static void tell_log(int, const char *line)
{
    tell("%s", line);
}

static void every_snapshot_is_its_model(void **)
{
    uint64_t first = test_setting("TEST_SEED", 1);

    for (uint64_t seed = first; seed < first + test_setting("SNAPSHOT_RUNS", 1); seed++) {
        print_message("TEST_SEED=%" PRIu64 "\n", seed);
        run_seeded(seed);
    }
    print_message("%" PRIu64 " taken, %" PRIu64 " deleted, %" PRIu64 " received (%" PRIu64
                  " on a base), %" PRIu64 " rollbacks that dropped %" PRIu64 ", %" PRIu64
                  " rows found to differ\n",
                  tally.taken, tally.deleted, tally.received, tally.incremental, tally.rollbacks,
                  tally.dropped, tally.differences);
    assert_true(tally.deleted && tally.incremental && tally.dropped && tally.differences);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(every_snapshot_is_its_model)};

    log_set_sink(tell_log);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
