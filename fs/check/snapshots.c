/* The phase "snapshots": each one as a tree, if that was asked for or any other row is wrong. */
#include "fs/check/checker.h"

#include "fs/history/past.h"

#include <errno.h>
#include <stdio.h>

void choose_snapshot(struct checker *checker, const struct snapshot *snapshot)
{
    checker->snapshot = snapshot;
    checker->scene = scene_of_snapshot(&checker->history, snapshot);
    checker->role = ROLE_SNAPSHOT;
    checker->nodes.count = 0;
}

/* In its place the snapshot would show a later state of the row, and no error. */
int check_lost_past(struct checker *checker)
{
    const struct scene *scene = &checker->scene;
    uint64_t told = 0;

    for (size_t i = 0; i < checker->lost_past.count && checker->role == ROLE_SNAPSHOT; i++) {
        const struct past *lost = &checker->lost_past.items[i];
        uint64_t ino = key_own_ino(&lost->of);
        struct past seen;

        if (key_top(&lost->of) != scene->line || lost->serial < scene->serial ||
            ino >= scene->next_ino || ino == told)
            continue;

        int rc = past_find(scene->history, NULL, &lost->of, scene->serial, &seen, NULL);

        if (rc && rc != -ENOENT)
            return rc;
        if (rc || seen.serial >= lost->serial) {
            problem(checker, CHECK_UNSAFE, ino, "one of its rows is lost");
            told = ino;
        }
    }
    return 0;
}

static void condemn(struct checker *checker, struct snapshot snapshot)
{
    char note[FS_NAME_MAX + 64];

    if (!checker->repairing)
        problem(checker, CHECK_NOTE, FS_ROOT_INO,
                "is beyond repair: 'fsck -y' deletes it, and 'extract --snapshot' copies it out");
    snapshot.deleted = true;
    snprintf(note, sizeof(note), "deleted snapshot %s, which was beyond repair", snapshot.name);
    plan_snapshot(checker, STAGE_RUINS, &snapshot);
    plan_note(checker, STAGE_RUINS, 0, note);
}

static int remember_sound(struct checker *checker, uint64_t serial)
{
    uint64_t *place = ARRAY_ADD(&checker->sound);

    if (!place)
        return -ENOMEM;
    for (; place > checker->sound.items && place[-1] > serial; place--)
        place[0] = place[-1];
    *place = serial;
    return 0;
}

static int check_snapshot(struct checker *checker, const struct snapshot *snapshot)
{
    uint64_t problems = checker->problems;
    uint64_t unsafe = checker->unsafe;
    uint64_t lasting = checker->lasting;

    choose_snapshot(checker, snapshot);

    int rc = checker_walk_tree(checker);

    if (rc || checker->problems == problems)
        return rc ? rc : remember_sound(checker, snapshot->serial);
    checker->phase = "snapshots";
    if (checker->unsafe - unsafe > checker->lasting - lasting) {
        checker->lasting = lasting;
        condemn(checker, *snapshot);
    } else if (checker->lasting > lasting && !checker->repairing) {
        problem(checker, CHECK_NOTE, FS_ROOT_INO,
                "those bytes give EIO and the rest can be read, until 'pagerfs snapshot delete'");
    }
    flush_findings(checker);
    return 0;
}

static bool needs_check(const struct checker *checker, const struct snapshot *snapshot)
{
    return !snapshot->deleted && snapshot->serial != checker->history.lineage.rolling_back &&
           !ARRAY_FIND(&checker->sound, snapshot->serial);
}

/* The live tree's nodes are set aside meanwhile: the notes of a repair need its paths. */
int check_snapshots(struct checker *checker)
{
    const struct history *history = &checker->history;
    typeof(checker->nodes) nodes = checker->nodes;
    struct scene scene = checker->scene;
    enum role role = checker->role;
    int rc = 0;

    checker->thorough |= checker->read_data || checker->problems > checker->of_journal;
    if (!checker->thorough || checker->one_tree || checker->past_is_blocked)
        return 0;
    flush_findings(checker);
    checker->nodes = (typeof(nodes)){};
    for (size_t i = 0; i < history->snapshots.count && !rc; i++) {
        if (needs_check(checker, &history->snapshots.items[i]))
            rc = check_snapshot(checker, &history->snapshots.items[i]);
    }
    free(checker->nodes.items);
    checker->nodes = nodes;
    checker->scene = scene;
    checker->role = role;
    checker->snapshot = NULL;
    return rc;
}
