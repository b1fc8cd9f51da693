/*
 * Random updates against a model, across commits, checkpoints, cleaning, closes and kills.
 * After a kill the volume must hold a prefix of the updates, no shorter than the last commit.
 */
#include "tests/journal/fixture.h"

#include "util/bytes.h"

#include <stdlib.h>

#define ROWS 96
#define PAGES 1200 /* most of what 16 MiB offers, so the cleaner has work */
#define COUNTER_ROW ROWS
#define HISTORY 48 /* updates between commits, at most */

struct model {
    uint64_t number; /* of updates; stored in COUNTER_ROW */
    uint64_t held;
    struct {
        uint64_t seed; /* 0 if there is no row */
        size_t length;
    } rows[ROWS];
    struct model_page {
        uint64_t chunk; /* 0 for a hole */
        uint64_t seed;
        unsigned page;
        unsigned flags;
    } pages[PAGES];
};

struct run {
    struct fixture *fixture;
    uint64_t random;
    struct model now;
    struct model history[HISTORY]; /* since the last commit, which is the first */
    unsigned count;
};

static uint64_t below(struct run *run, uint64_t bound)
{
    return random_below(&run->random, bound);
}

static void change_rows(struct run *run, struct journal_update *update, struct model *model)
{
    for (uint64_t count = below(run, 6); count > 0; count--) {
        uint64_t number = below(run, ROWS);
        struct journal_key key = row_key(number);
        uint64_t seed = below(run, 3) ? random_next(&run->random) | 1 : 0;
        size_t length = below(run, 30) ? 8 * below(run, 4) : below(run, JOURNAL_VALUE_MAX + 1);

        assert_ok(seed ? put_row(update, number, seed, length) : journal_delete(update, &key));
        model->rows[number].seed = seed;
        model->rows[number].length = length;
    }
}

static void set_page(struct journal_update *update, struct model_page *page,
                     struct model_page value)
{
    if (page->chunk)
        assert_ok(journal_reference(update, page->chunk, page->page, 1, -1));
    *page = value;
}

static void share_or_punch(struct run *run, struct journal_update *update, struct model *model)
{
    struct model_page source = model->pages[below(run, PAGES)];

    if (source.chunk)
        assert_ok(journal_reference(update, source.chunk, source.page, 1, 1));
    set_page(update, &model->pages[below(run, PAGES)], source);
}

static void change_held(struct run *run, struct journal_update *update, struct model *model)
{
    uint64_t held = below(run, 20);

    assert_ok(journal_hold(update, (int64_t)held - (int64_t)model->held));
    model->held = held;
}

static void finish(struct run *run, struct journal_update *update, struct model *model)
{
    struct journal_key key = row_key(COUNTER_ROW);

    if (below(run, 20) == 0) {
        journal_abort(update);
        return;
    }
    model->number++;
    assert_ok(journal_put(update, &key, &model->number, sizeof(model->number)));
    assert_ok(journal_end(update));
    run->now = run->history[run->count++] = *model;
}

static void transact(struct run *run)
{
    struct journal *journal = run->fixture->journal;
    unsigned pages = below(run, 2) ? 1 : 1 + (unsigned)below(run, JOURNAL_CHUNK_PAGES);
    unsigned flags = pages <= 4 && below(run, 2) ? JOURNAL_COMPRESS : 0;
    uint64_t first = below(run, PAGES - pages + 1);
    uint64_t seed = random_next(&run->random);
    struct model model = run->now;
    struct journal_chunk *chunk;
    struct journal_update *update;

    assert_ok(journal_reserve(journal, JOURNAL_REPLACE, pages));
    chunk = append_chunk(run->fixture, seed, pages, flags);
    if (below(run, 50) == 0)
        assert_true(journal_clean(journal) >= 0);
    assert_ok(journal_begin(journal, JOURNAL_REPLACE, &update));
    assert_ok(journal_adopt(update, chunk));
    for (unsigned page = 0; page < pages; page++)
        set_page(update, &model.pages[first + page],
                 (struct model_page){journal_chunk_id(chunk), seed + page, page, flags});
    share_or_punch(run, update, &model);
    change_rows(run, update, &model);
    change_held(run, update, &model);
    finish(run, update, &model);
    journal_chunk_put(journal, chunk);
    journal_release(journal, pages);
}

static int expect_next_row(void *context, const struct journal_row *row)
{
    const struct model *model = ((void **)context)[0];
    uint64_t *next = ((void **)context)[1];

    while (*next < ROWS && !model->rows[*next].seed)
        ++*next;
    assert_int_equal(get_be64(row->key.bytes + 1), (*next)++);
    return 0;
}

static void verify_rows(struct run *run)
{
    struct journal_key from = row_key(0);
    uint64_t next = 0;

    for (uint64_t number = 0; number < ROWS; number++) {
        if (run->now.rows[number].seed)
            assert_row(run->fixture, number, run->now.rows[number].seed,
                       run->now.rows[number].length);
        else
            assert_int_equal(find_row(run->fixture, number), -ENOENT);
    }
    assert_ok(journal_scan(run->fixture->journal, &from, 1, expect_next_row,
                           (void *[]){&run->now, &next}));
    assert_int_equal(next, run->now.number ? ROWS + 1 : 0);
}

static void verify_pages(struct run *run, unsigned stride)
{
    for (uint64_t i = below(run, stride); i < PAGES; i += stride) {
        const struct model_page *page = &run->now.pages[i];

        if (page->chunk)
            assert_ok(read_page(run->fixture, page->chunk, page->page, page->seed, page->flags));
    }
    assert_int_equal(space_of(run->fixture).held, run->now.held);
}

static void note_commit(struct run *run)
{
    run->history[0] = run->now;
    run->count = 1;
}

static void kill_and_recover(struct run *run)
{
    uint64_t number = 0;
    struct journal_row row = {
        .key = row_key(COUNTER_ROW), .value = &number, .capacity = sizeof(number)};

    crash(run->fixture);
    journal_get(run->fixture->journal, NULL, &row);
    assert_in_range(number, run->history[0].number, run->now.number);
    run->now = run->history[number - run->history[0].number];
}

static void disturb(struct run *run)
{
    uint64_t choice = below(run, 20);

    if (choice < 2)
        kill_and_recover(run);
    else if (choice == 2)
        reopen(run->fixture);
    else if (choice == 3)
        assert_ok(journal_checkpoint(run->fixture->journal));
    else
        assert_ok(journal_commit(run->fixture->journal));
    note_commit(run);
    verify_rows(run);
    verify_pages(run, choice < 3 ? 16 : 200);
    if (run->fixture->options.manual)
        assert_counts(run->fixture);
}

static void run_model(struct fixture *fixture, uint64_t seed)
{
    struct run *run = calloc(1, sizeof(*run));

    run->fixture = fixture;
    run->random = seed;
    note_commit(run);
    for (uint64_t left = test_setting("STEPS", 1500); left > 0; left--) {
        transact(run);
        if (run->count == HISTORY || below(run, 12) == 0)
            disturb(run);
    }
    fixture->options.manual = true;
    reopen(fixture);
    verify_rows(run);
    verify_pages(run, 1);
    assert_counts(fixture);
    free(run);
}

static void without_threads(void **state)
{
    run_model(*state, test_setting("SEED", 1));
}

static void with_threads(void **state)
{
    struct fixture *fixture = *state;

    fixture->options.manual = false;
    reopen(fixture);
    run_model(fixture, test_setting("SEED", 1) + 1000);
}

int main(void)
{
    const struct CMUnitTest tests[] = {BOTH_FORMATS_TEST(without_threads),
                                       BOTH_FORMATS_TEST(with_threads)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
