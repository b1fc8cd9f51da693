/*
 * The phase "history": one scan of the past rows, their CHANGED rows, and the tips that the phase
 * "inodes" does not count (H2 and H3). It knows no paths, and not whether any snapshot sees a row.
 * So where a snapshot may have suffered, it leaves the verdict to the phase "snapshots".
 */
#include "fs/check/checker.h"

#include "fs/check/rows.h"
#include "util/bytes.h"

#include <errno.h>
#include <inttypes.h>

#define SKIP_LIVE_TIP 1

struct census {
    struct checker *checker;
    bool has_feature;
    uint64_t dangling; /* extents that name pages which are gone */
    uint64_t unlisted; /* past rows with no CHANGED row */
    uint64_t unbacked; /* and the reverse */
    uint64_t misplaced;
    struct past last;
};

static void reject(struct checker *checker, const struct journal_key *key)
{
    problem(checker, CHECK_UNSAFE, 0, "a row does not decode");
    plan_erase(checker, STAGE_CATALOGUE, key);
    checker->past_is_blocked |= key->bytes[0] == TABLE_PAST;
}

/* Returns whether the row names pages that are gone. */
static bool count_value(struct census *census, const struct journal_row *row)
{
    struct checker *checker = census->checker;
    struct extent extent;

    if (!row_is_data(row, &extent)) {
        checker->thorough |= !row_decodes(row);
        return false;
    }
    tally_extent(checker, &extent);
    if (!missing_pages(checker, &extent))
        return false;
    census->dangling++;
    return true;
}

static int visit_tip(struct census *census, const struct journal_row *row)
{
    struct checker *checker = census->checker;
    const struct journal_key *key = &row->key;
    bool live = key->length >= KEY_INODE_PREFIX && key_top(key) == checker->scene.line;

    if (live && checker->role == ROLE_LIVE && !checker->wanted)
        return SKIP_LIVE_TIP;
    if (!key_is_of_file(key) || !key_own_ino(key) || !(live || census->has_feature))
        reject(checker, key);
    else if (count_value(census, row))
        plan_erase(checker, STAGE_PAST, key);
    return 0;
}

static int note_lost(struct checker *checker, const struct past *past)
{
    struct past *lost = ARRAY_ADD(&checker->lost_past);

    if (!lost)
        return -ENOMEM;
    *lost = *past;
    return 0;
}

static int exists(struct journal *journal, const struct journal_key *key, bool *found)
{
    int rc = journal_get(journal, NULL, &(struct journal_row){.key = *key});

    *found = rc == 0;
    return rc == -ENOENT ? 0 : rc;
}

static int check_listed(struct census *census, const struct past *past)
{
    struct journal_key key;
    bool listed;

    key_changed(&key, past->serial, &past->of);

    int rc = exists(census->checker->journal, &key, &listed);

    if (!rc && !listed) {
        census->unlisted++;
        plan_put(census->checker, STAGE_PAST, &key, "", 0);
    }
    return rc;
}

static int visit_past(struct census *census, const struct journal_row *row, const struct past *past)
{
    struct checker *checker = census->checker;
    const struct snapshot *snapshot = ARRAY_FIND(&checker->history.snapshots, past->serial);
    bool twice = past->serial == census->last.serial && key_order(&past->of, &census->last.of) == 0;
    bool doubtful = twice || (snapshot && snapshot->line != key_top(&past->of));
    bool unseen = snapshot && !snapshot->deleted && key_own_ino(&past->of) >= snapshot->next_ino;
    struct journal_row saved = *row;

    census->last = *past;
    saved.key = past->of;

    bool dangling = past->existed && count_value(census, &saved);

    if (doubtful || unseen) {
        census->misplaced++;
        plan_erase(checker, STAGE_PAST, &row->key);
        return doubtful ? note_lost(checker, past) : 0;
    }
    if (dangling)
        plan_forget(checker, &row->key);

    int rc = snapshot ? 0 : catalogue_adopt(checker, past->serial, key_top(&past->of));

    return rc ? rc : check_listed(census, past);
}

static int visit_changed(struct census *census, const struct journal_key *changed,
                         struct past *past)
{
    struct journal_key key;
    bool found = false;
    int rc = 0;

    for (int existed = 1; existed >= 0 && !rc && !found; existed--) {
        past->existed = existed;
        key_past(&key, past);
        rc = exists(census->checker->journal, &key, &found);
    }
    if (rc || found)
        return rc;
    census->unbacked++;
    plan_erase(census->checker, STAGE_PAST, changed);
    return note_lost(census->checker, past);
}

static int visit_row(void *context, const struct journal_row *row)
{
    struct census *census = context;
    uint8_t table = row->key.bytes[0];
    struct past past;
    int rc = tick(census->checker, 0, 0);

    if (rc || (table == TABLE_SNAPSHOT && census->has_feature))
        return rc;
    if (table == TABLE_FILE)
        return visit_tip(census, row);
    if (table == TABLE_PAST && census->has_feature && past_decode(&row->key, &past) == 0 &&
        past.serial + 1 < SERIAL_LIMIT)
        return visit_past(census, row, &past);
    if (table == TABLE_CHANGED && census->has_feature &&
        changed_decode(&row->key, &past.serial, &past.of) == 0)
        return visit_changed(census, &row->key, &past);
    reject(census->checker, &row->key);
    return 0;
}

static void report(struct checker *checker, uint64_t count, const char *text)
{
    if (count)
        problem(checker, CHECK_SAFE, 0, "%s: %" PRIu64, text, count);
}

int check_history(struct checker *checker)
{
    struct census census = {
        checker, .has_feature = journal_has_feature(checker->journal, JOURNAL_FEATURE_SNAPSHOTS)};
    struct journal_key from = {.length = 1, .bytes = {TABLE_FILE}};
    int rc = journal_scan(checker->journal, &from, 0, visit_row, &census);

    if (rc == SKIP_LIVE_TIP) { /* after the last line, the carry gives the next table */
        put_be64(from.bytes, ((uint64_t)TABLE_FILE * LINE_LIMIT + checker->scene.line + 1) << 32);
        from.length = checker->scene.line + 1 < LINE_LIMIT ? KEY_LINE_PREFIX : 1;
        rc = journal_scan(checker->journal, &from, 0, visit_row, &census);
    }
    report(checker, census.dangling, "extents of snapshots that name missing data");
    report(checker, census.unlisted, "past rows that are not listed as changed");
    report(checker, census.unbacked, "rows that are listed as changed, and have no past row");
    report(checker, census.misplaced, "past rows that do not fit their snapshot");
    return rc;
}
