#include "tests/journal/fixture.h"

#include "util/bytes.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static int intercept(void *context, const struct device_request *request)
{
    struct fixture *fixture = context;
    uint64_t bad = fixture->bad_block * PAGE;

    fixture->requests[request->operation]++;
    if (fixture->failing[request->operation])
        return -EIO;
    if (request->operation == DEVICE_READ && bad && bad >= request->offset &&
        bad < request->offset + request->length)
        return -EIO;
    if (request->operation != DEVICE_FLUSH)
        return device_perform(request);
    if (fixture->flush_delay_us)
        usleep(fixture->flush_delay_us);
    return 0;
}

static int set_up(void **state, unsigned format)
{
    struct fixture *fixture = calloc(1, sizeof(*fixture));

    if (!fixture)
        return -1;
    fixture->directory = temp_dir_make();
    snprintf(fixture->path, sizeof(fixture->path), "%s/volume", fixture->directory);
    fixture->filter = (struct device_filter){intercept, fixture};
    fixture->options = (struct journal_options){.manual = true, .filter = &fixture->filter};
    fixture->format = format;
    *state = fixture;
    reformat(fixture, JOURNAL_MIN_SIZE);
    return 0;
}

int fixture_setup(void **state)
{
    return set_up(state, 0);
}

int fixture_setup_format_1(void **state)
{
    return set_up(state, 1);
}

int fixture_teardown(void **state)
{
    struct fixture *fixture = *state;

    kill_volume(fixture);
    temp_dir_remove(fixture->directory);
    free(fixture);
    return 0;
}

int try_open(struct fixture *fixture)
{
    return journal_open(fixture->path, &fixture->options, &fixture->journal, &fixture->error);
}

static void open_volume(struct fixture *fixture)
{
    if (try_open(fixture))
        fail_msg("%s", fixture->error.text);
}

void reformat(struct fixture *fixture, uint64_t size)
{
    struct journal_layout layout = {.size = size, .format = fixture->format, .force = true};

    kill_volume(fixture);
    assert_ok(journal_format(fixture->path, &layout, &fixture->error));
    open_volume(fixture);
}

void close_volume(struct fixture *fixture)
{
    struct journal *journal = fixture->journal;

    fixture->journal = NULL;
    assert_ok(journal_close(journal));
}

void kill_volume(struct fixture *fixture)
{
    if (fixture->journal)
        journal_abandon(fixture->journal);
    fixture->journal = NULL;
}

void reopen(struct fixture *fixture)
{
    close_volume(fixture);
    open_volume(fixture);
}

void crash(struct fixture *fixture)
{
    kill_volume(fixture);
    open_volume(fixture);
}

const char *file_path(struct fixture *fixture, const char *file)
{
    static char path[sizeof(fixture->path) + 16];

    snprintf(path, sizeof(path), "%s/%s", fixture->path, file);
    return path;
}

void flip_byte(struct fixture *fixture, const char *file, uint64_t offset)
{
    int fd = open(file_path(fixture, file), O_RDWR);
    uint8_t byte = 0;

    assert_int_equal(pread(fd, &byte, 1, (off_t)offset), 1);
    byte ^= 0x40;
    assert_int_equal(pwrite(fd, &byte, 1, (off_t)offset), 1);
    close(fd);
}

struct journal_info info_of(struct fixture *fixture)
{
    struct journal_info info;

    journal_get_info(fixture->journal, &info);
    return info;
}

struct journal_counters counters_of(struct fixture *fixture)
{
    struct journal_counters counters;

    journal_get_counters(fixture->journal, &counters);
    return counters;
}

struct journal_space space_of(struct fixture *fixture)
{
    struct journal_space space;

    journal_get_space(fixture->journal, &space);
    return space;
}

struct journal_chunk_info chunk_of(struct fixture *fixture, uint64_t id)
{
    struct journal_chunk_info chunk;

    assert_ok(journal_get_chunk(fixture->journal, id, &chunk));
    return chunk;
}

struct journal_key row_key(uint64_t number)
{
    struct journal_key key = {9, {JOURNAL_FIRST_USER_KEY}};

    put_be64(key.bytes + 1, number);
    return key;
}

int put_row(struct journal_update *update, uint64_t number, uint64_t seed, size_t length)
{
    struct journal_key key = row_key(number);
    uint8_t value[JOURNAL_VALUE_MAX];

    random_fill(&seed, value, length);
    return journal_put(update, &key, value, length);
}

void store_row(struct fixture *fixture, uint64_t number, uint64_t seed, size_t length)
{
    struct journal_update *update;

    assert_ok(journal_begin(fixture->journal, JOURNAL_NEW, &update));
    assert_ok(put_row(update, number, seed, length));
    assert_ok(journal_end(update));
}

void assert_row(struct fixture *fixture, uint64_t number, uint64_t seed, size_t length)
{
    uint8_t expected[JOURNAL_VALUE_MAX];
    uint8_t value[JOURNAL_VALUE_MAX];
    struct journal_row row = {.key = row_key(number), .value = value, .capacity = sizeof(value)};

    random_fill(&seed, expected, length);
    assert_ok(journal_get(fixture->journal, NULL, &row));
    assert_int_equal(row.length, length);
    assert_ok(memcmp(value, expected, length));
}

int find_row(struct fixture *fixture, uint64_t number)
{
    struct journal_row row = {.key = row_key(number)};

    return journal_get(fixture->journal, NULL, &row);
}

/* Every sector differs from every other page's, at little cost. */
void make_page(uint64_t seed, unsigned flags, uint8_t *page)
{
    memset(page, 0, PAGE);
    for (size_t offset = 0; offset < PAGE; offset += 512)
        random_fill(&seed, page + offset, flags & JOURNAL_COMPRESS ? 64 : 8);
}

struct filling {
    uint64_t seed;
    const struct journal_chunk_spec *spec;
};

static int fill_pages(void *context, void *buffer)
{
    const struct filling *filling = context;

    for (unsigned page = 0; page < filling->spec->pages; page++)
        make_page(filling->seed + page, filling->spec->flags, (uint8_t *)buffer + page * PAGE);
    return 0;
}

struct journal_chunk *append_chunk(struct fixture *fixture, uint64_t seed, unsigned pages,
                                   unsigned flags)
{
    struct journal_chunk_spec spec = {.owner = seed, .pages = pages, .flags = flags};
    struct filling filling = {seed, &spec};
    struct journal_chunk *chunk;

    assert_ok(journal_append(fixture->journal, &spec, fill_pages, &filling, &chunk));
    return chunk;
}

uint64_t adopt_chunk(struct fixture *fixture, struct journal_chunk *chunk)
{
    uint64_t id = journal_chunk_id(chunk);
    struct journal_update *update;

    assert_ok(journal_begin(fixture->journal, JOURNAL_REPLACE, &update));
    assert_ok(journal_adopt(update, chunk));
    assert_ok(journal_end(update));
    journal_chunk_put(fixture->journal, chunk);
    return id;
}

uint64_t store_chunk(struct fixture *fixture, uint64_t seed, unsigned pages, unsigned flags)
{
    uint64_t id;

    assert_ok(journal_reserve(fixture->journal, JOURNAL_REPLACE, pages));
    id = adopt_chunk(fixture, append_chunk(fixture, seed, pages, flags));
    journal_release(fixture->journal, pages);
    return id;
}

void drop_pages(struct fixture *fixture, uint64_t id, unsigned first, unsigned count)
{
    struct journal_update *update;

    assert_ok(journal_begin(fixture->journal, JOURNAL_REPLACE, &update));
    assert_ok(journal_reference(update, id, first, count, -1));
    assert_ok(journal_end(update));
}

int read_page(struct fixture *fixture, uint64_t id, unsigned page, uint64_t seed, unsigned flags)
{
    alignas(PAGE) uint8_t bytes[PAGE];
    uint8_t expected[PAGE];
    void *buffer = bytes;
    struct journal_read read = {id, page, 1, &buffer, 0};
    int rc = journal_read(fixture->journal, &read, 1);

    make_page(seed, flags, expected);
    assert_int_equal(read.bad, rc != 0);
    if (rc == 0)
        assert_ok(memcmp(bytes, expected, PAGE));
    return rc;
}

struct tally {
    struct journal_info info;
    uint32_t *live;
};

static int tally_chunk(void *context, const struct journal_chunk_info *chunk)
{
    const struct journal_info *info = &((struct tally *)context)->info;
    uint64_t segment = (chunk->address - info->first_segment) / (info->segment_size / PAGE);

    assert_true(segment < info->segments);
    ((struct tally *)context)->live[segment] += journal_chunk_live(chunk);
    return 0;
}

void assert_counts(struct fixture *fixture)
{
    struct tally tally = {info_of(fixture), NULL};
    struct journal_segment segment;
    uint64_t live = 0;

    tally.live = calloc(tally.info.segments, sizeof(*tally.live));
    assert_ok(journal_scan_chunks(fixture->journal, 0, tally_chunk, &tally));
    for (uint64_t number = 0; number < tally.info.segments; number++) {
        assert_ok(journal_get_segment(fixture->journal, number, &segment));
        assert_int_equal(segment.live, tally.live[number]);
        assert_true(segment.live == 0 || segment.state != JOURNAL_SEGMENT_FREE);
        live += segment.live;
    }
    assert_int_equal(space_of(fixture).live, live);
    free(tally.live);
}
