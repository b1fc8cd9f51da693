/*
 * The phase "catalogue". The other phases need one that makes sense, so this mends the copy in
 * memory as it plans the same for the rows.
 */
#include "fs/check/checker.h"

#include "fs/check/rows.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

struct reading {
    struct checker *checker;
    bool has_lineage;
    bool lineage_is_damaged;
};

static void plan_lineage(struct checker *checker)
{
    uint8_t value[LINEAGE_ROW_SIZE];
    struct journal_key key;

    key_lineage(&key);
    lineage_encode(&checker->history.lineage, value);
    plan_put(checker, STAGE_CATALOGUE, &key, value, sizeof(value));
}

void plan_snapshot(struct checker *checker, enum stage stage, const struct snapshot *snapshot)
{
    uint8_t value[SNAPSHOT_ROW_MAX];
    struct journal_key key;

    key_snapshot(&key, snapshot->serial);
    plan_put(checker, stage, &key, value, snapshot_encode(snapshot, value));
}

static void name_by_serial(struct snapshot *snapshot)
{
    snprintf(snapshot->name, sizeof(snapshot->name), "#%" PRIu64, snapshot->serial);
}

int catalogue_adopt(struct checker *checker, uint64_t serial, uint32_t line)
{
    struct history *history = &checker->history;
    struct snapshot *place = ARRAY_ADD(&history->snapshots);

    if (!place)
        return -ENOMEM;
    for (; place > history->snapshots.items && place[-1].serial > serial; place--)
        place[0] = place[-1];
    *place =
        (struct snapshot){.serial = serial, .line = line, .deleted = true, .next_ino = INO_LIMIT};
    name_by_serial(place);
    problem(checker, CHECK_UNSAFE, 0, "snapshot %s is lost: it has rows, and no name", place->name);
    if (serial >= history->lineage.next_serial) {
        history->lineage.next_serial = serial + 1;
        plan_lineage(checker);
    }
    plan_snapshot(checker, STAGE_CATALOGUE, place);
    return 0;
}

static int read_row(void *context, const struct journal_row *row)
{
    struct reading *reading = context;
    struct checker *checker = reading->checker;
    struct snapshot snapshot;
    struct lineage lineage;

    if (row->key.length == 1) {
        reading->has_lineage = lineage_decode(row, &lineage) == 0;
        reading->lineage_is_damaged = !reading->has_lineage;
        if (reading->has_lineage)
            checker->history.lineage = lineage;
    } else if (snapshot_decode(row, &snapshot) || snapshot.serial + 1 == SERIAL_LIMIT) {
        problem(checker, CHECK_UNSAFE, 0, "a snapshot is lost: its row does not decode");
        plan_erase(checker, STAGE_CATALOGUE, &row->key);
    } else {
        struct snapshot *added = ARRAY_ADD(&checker->history.snapshots);

        if (!added)
            return -ENOMEM;
        *added = snapshot;
    }
    return 0;
}

/* ---- Which line is live. A mount takes back every other tip, so a wrong one loses files. ---- */

/* As history_next_line, but it gets past keys that are too short to have a line. */
static int next_line(struct journal *journal, uint32_t from, uint32_t *line)
{
    struct journal_row row = {};
    int rc = from < LINE_LIMIT ? 0 : -ENOENT;

    key_file(&row.key, (uint64_t)from << INO_BITS, ROW_INODE);
    while (!rc && !(rc = journal_seek(journal, NULL, 1, &row)) && !key_ino(&row.key))
        key_advance(&row.key);
    *line = key_top(&row.key);
    return rc;
}

static int stop_at_first(void *, const struct journal_key *, const struct journal_row *,
                         const struct journal_row *)
{
    return 1;
}

/* Only the live tip keeps changes that no snapshot has (H4), and snapshots are taken only of it. */
static unsigned signs_of_life(struct history *history, uint32_t line)
{
    const struct snapshot *newest =
        ARRAY_FIND(&history->snapshots, history_keeper(history, line, TIP).serial);
    struct scene tip = scene_of_tip(history, line);

    if (!newest)
        return 3 + (line == 0);

    struct scene scene = scene_of_snapshot(history, newest);

    return 1 + 2 * (scene_compare(&scene, &tip, stop_at_first, NULL) != 0) + !newest->received;
}

static int guess_live_line(struct history *history)
{
    unsigned most = 0;
    int rc;

    for (uint32_t line = 0; !(rc = next_line(history->journal, line, &line)); line++) {
        unsigned signs = signs_of_life(history, line);

        if (signs > most) {
            most = signs;
            history->lineage.live_line = line;
        }
    }
    return rc == -ENOENT ? 0 : rc;
}

/* Returns whether the lineage changed, or an error. */
static int check_live_line(const struct reading *reading)
{
    struct checker *checker = reading->checker;
    struct history *history = &checker->history;
    uint32_t line;
    int rc = next_line(checker->journal, history->lineage.live_line, &line);
    bool has_rows = !rc && line == history->lineage.live_line;

    if (rc == -ENOENT)
        rc = next_line(checker->journal, 0, &line);
    if (rc && rc != -ENOENT)
        return rc;
    if ((has_rows || rc) && !reading->lineage_is_damaged &&
        (reading->has_lineage || history->snapshots.count == 0))
        return 0;
    rc = guess_live_line(history);
    problem(checker, CHECK_UNSAFE, 0,
            "the row that says which tree is live is lost or wrong: taking the likeliest");
    return rc ? rc : 1;
}

/* ---- The rest of the lineage ---- */

/* Returns whether the lineage changed. */
static bool check_rollback(struct checker *checker)
{
    struct history *history = &checker->history;
    struct lineage *lineage = &history->lineage;
    const struct snapshot *target = ARRAY_FIND(&history->snapshots, lineage->rolling_back);
    bool possible = target && !target->deleted && target->line == lineage->live_line;

    if (!lineage->rolling_back)
        return false;
    for (size_t i = 0; i < history->snapshots.count; i++) {
        struct snapshot *snapshot = &history->snapshots.items[i];

        if (snapshot->line != lineage->live_line || snapshot->serial <= lineage->rolling_back)
            continue;
        snapshot->deleted = true;
        if (!possible)
            plan_snapshot(checker, STAGE_CATALOGUE, snapshot);
    }
    if (possible)
        return false;
    problem(checker, CHECK_UNSAFE, 0,
            "a rollback has lost its snapshot, so any file may be of before or after it");
    lineage->rolling_back = 0;
    return true;
}

static int check_lineage(const struct reading *reading)
{
    struct checker *checker = reading->checker;
    struct history *history = &checker->history;
    size_t count = history->snapshots.count;
    uint64_t least = count ? history->snapshots.items[count - 1].serial + 1 : 1;
    int changed = check_live_line(reading);

    if (changed < 0)
        return changed;
    if (history->lineage.next_serial < least) {
        if (reading->has_lineage)
            problem(checker, CHECK_SAFE, 0,
                    "the snapshot counter is %" PRIu64 ", and should be %" PRIu64,
                    history->lineage.next_serial, least);
        history->lineage.next_serial = least;
        changed = true;
    }
    if (check_rollback(checker) || changed)
        plan_lineage(checker);
    return 0;
}

/* ---- The snapshots ---- */

static int by_name(const void *left, const void *right)
{
    const struct snapshot *a = left;
    const struct snapshot *b = right;

    return a->deleted - b->deleted ?: strcmp(a->name, b->name) ?: array_compare(a, b);
}

static void check_names(struct checker *checker)
{
    struct snapshot *items = checker->history.snapshots.items;
    size_t count = checker->history.snapshots.count;

    if (count < 2)
        return;
    qsort(items, count, sizeof(*items), by_name);
    for (size_t i = count - 1; i > 0; i--) {
        if (items[i].deleted || strcmp(items[i].name, items[i - 1].name) != 0)
            continue;
        name_by_serial(&items[i]);
        problem(checker, CHECK_UNSAFE, 0, "two snapshots are named %s: the newer becomes %s",
                items[i - 1].name, items[i].name);
        plan_snapshot(checker, STAGE_CATALOGUE, &items[i]);
    }
    qsort(items, count, sizeof(*items), array_compare);
}

static void choose_scene(struct checker *checker)
{
    struct history *history = &checker->history;

    history->live_keeper = history_keeper(history, history->lineage.live_line, TIP);
    checker->scene = scene_of_live(history);
    checker->role = checker->scene.serial == TIP ? ROLE_LIVE : ROLE_SNAPSHOT;
    checker->summary->snapshots = 0;
    for (size_t i = 0; i < history->snapshots.count; i++)
        checker->summary->snapshots += !history->snapshots.items[i].deleted;
}

static int read_again(struct checker *checker)
{
    struct reading reading = {.checker = checker};
    struct journal_key first;

    checker->history.lineage = (struct lineage){.next_serial = 1};
    checker->history.snapshots.count = 0;
    key_lineage(&first);

    int rc = journal_scan(checker->journal, &first, 1, read_row, &reading);

    if (!rc)
        rc = check_lineage(&reading);
    if (!rc)
        check_names(checker);
    return rc;
}

int check_catalogue(struct checker *checker)
{
    int rc = history_load(&checker->history, checker->journal);

    if ((!rc || rc == -EBADMSG) && journal_has_feature(checker->journal, JOURNAL_FEATURE_SNAPSHOTS))
        rc = read_again(checker);
    if (!rc)
        choose_scene(checker);
    return rc;
}
