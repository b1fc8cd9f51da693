/*
 * A page may be named by many rows, so the chunks are read first, each once. Then the rows are
 * walked, and only an extent whose chunk may have failed is read again, to learn whose loss it is.
 */
#include "fs/check/scrub.h"

#include "fs/check/rows.h"
#include "journal/check.h"
#include "journal/disk/device.h"
#include "journal/format/format.h"
#include "util/macros.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#define STEP_WORK 2048   /* rows and pages */
#define FAILURES_MAX 256 /* inodes in a row whose rows cannot be read, before it gives up */
#define SUSPECT_BITS 320
#define STEP_IS_FULL 1

/* What the caller keeps between steps. */
struct place {
    struct journal_key key; /* of the next row; empty before the first step */
    unsigned failures;
    uint64_t chunk;      /* the next to read */
    uint64_t chunks_end; /* the first that is newer than the scrub */
    uint64_t told;       /* the last snapshot that was told of the next row's damage, or 0 */
    uint8_t suspects[SUSPECT_BITS / 8]; /* the bit of a failed chunk's id, modulo their number */
};

static_assert(sizeof(struct place) <= sizeof(((struct pagerfs_ioc_scrub *)NULL)->place),
              "the protocol has room for the place");

struct scrub {
    struct history *history;
    struct journal *journal;
    struct pagerfs_ioc_scrub *step;
    struct place place;
    void *buffer;
    unsigned work;
};

/* ---- Chunks ---- */

static int stop_at_first(void *, const struct journal_chunk_info *)
{
    return 1;
}

/* Without an end, a fast writer could keep a scrub going for ever. */
static uint64_t find_chunks_end(struct journal *journal)
{
    uint64_t last = 0;

    for (uint64_t bit = UINT64_C(1) << 62; bit; bit >>= 1)
        last |= journal_scan_chunks(journal, last | bit, stop_at_first, NULL) ? bit : 0;
    return last + 1;
}

/* A page that is freed during the read fails too, and the walk through the rows acquits it. */
static int scrub_chunk(void *context, const struct journal_chunk_info *chunk)
{
    struct scrub *scrub = context;
    uint32_t live = chunk_live_mask(chunk);
    uint32_t bad;

    scrub->place.chunk = chunk->id;
    if (chunk->id >= scrub->place.chunks_end || scrub->step->pages >= STEP_WORK)
        return STEP_IS_FULL;

    int rc = read_pages(scrub->journal, chunk->id, live, scrub->buffer, &bad);

    scrub->step->pages += (unsigned)__builtin_popcount(live);
    if (bad)
        scrub->place.suspects[chunk->id % SUSPECT_BITS / 8] |= 1U << chunk->id % 8;
    return rc;
}

static int scrub_chunks(struct scrub *scrub)
{
    struct place *place = &scrub->place;
    int rc = journal_scan_chunks(scrub->journal, place->chunk, scrub_chunk, scrub);

    if (rc == -EBADMSG) /* the rest are read through their rows */
        memset(place->suspects, UINT8_MAX, sizeof(place->suspects));
    if (rc == 0 || rc == -EBADMSG)
        place->chunk = place->chunks_end;
    return rc == STEP_IS_FULL || rc == -EBADMSG ? 0 : rc;
}

static bool is_suspect(const struct scrub *scrub, const struct extent *extent)
{
    struct journal_chunk_info chunk;

    return (scrub->place.suspects[extent->chunk % SUSPECT_BITS / 8] >> extent->chunk % 8 & 1) ||
           journal_get_chunk(scrub->journal, extent->chunk, &chunk) ||
           (extent_page_mask(extent) & ~chunk_live_mask(&chunk));
}

/* ---- Whose loss it is ---- */

struct loss {
    struct journal_row row; /* with its FILE key */
    struct extent extent;
    uint32_t bad; /* a bit for each page of the extent */
};

static void add_damage(struct scrub *scrub, uint64_t ino, uint64_t offset, uint64_t length)
{
    scrub->step->damage[scrub->step->count++] = (struct pagerfs_ioc_damage){ino, offset, length};
}

static bool has_room(const struct scrub *scrub)
{
    return scrub->step->count + JOURNAL_CHUNK_PAGES <= PAGERFS_SCRUB_DAMAGE_MAX;
}

/* `scene` is NULL for the row as it is stored under `key`. */
static bool has_value(struct journal *journal, const struct scene *scene,
                      const struct journal_key *key, const void *wanted)
{
    uint8_t value[EXTENT_ROW_SIZE];
    struct journal_row row = {*key, value, .capacity = sizeof(value)};
    int rc = scene ? scene_get(scene, NULL, &row) : journal_get(journal, NULL, &row);

    return rc == 0 && row.length == sizeof(value) && memcmp(value, wanted, sizeof(value)) == 0;
}

/* `number` is the snapshot's, or 0. */
static void tell(struct scrub *scrub, const struct scene *scene, uint64_t number,
                 const struct loss *loss)
{
    unsigned pages = (unsigned)(loss->extent.end - loss->extent.start);
    uint64_t ino = key_own_ino(&loss->row.key);
    struct inode_row inode;

    if (scene->line != key_top(&loss->row.key) ||
        !has_value(scrub->journal, scene, &loss->row.key, loss->row.value))
        return;
    if (read_inode(scene, ino, &inode))
        inode = (struct inode_row){.links = 1, .size = FS_SIZE_MAX};
    if (number && inode.links == 0) /* H5 */
        return;
    for (unsigned first = 0, end; first < pages; first = end) {
        uint64_t offset = (loss->extent.start + first) * FS_PAGE_SIZE;

        end = run_end(loss->bad, first, pages);
        if ((loss->bad >> first & 1) && offset < inode.size)
            add_damage(scrub, number << INO_BITS | ino, offset,
                       min_u64((end - first) * FS_PAGE_SIZE, inode.size - offset));
    }
}

/* Returns -EAGAIN if the step has no room for all of them. */
static int tell_all(struct scrub *scrub, const struct loss *loss)
{
    struct scene scene = scene_of_live(scrub->history);
    struct snapshot snapshot;

    if (!scrub->place.told)
        tell(scrub, &scene, 0, loss);
    while (history_next(scrub->history, scrub->place.told, &snapshot) == 0) {
        scene = scene_of_snapshot(scrub->history, &snapshot);
        tell(scrub, &scene, snapshot_number(snapshot.serial), loss);
        scrub->place.told = snapshot.serial;
        if (!has_room(scrub))
            return -EAGAIN;
    }
    return 0;
}

/* ---- Rows ---- */

/*
 * A freed page never comes back, so if the extent is still the same after the read, it kept the
 * page all along. Returns -EAGAIN if the row must be taken again.
 */
static int scrub_extent(struct scrub *scrub, const struct journal_key *stored, struct loss *loss)
{
    struct extent *extent = &loss->extent;

    if (extent_decode(&loss->row, extent))
        return -EBADMSG;
    if (extent->kind != EXTENT_DATA || !is_suspect(scrub, extent))
        return 0;

    int rc = read_pages(scrub->journal, extent->chunk, extent_page_mask(extent), scrub->buffer,
                        &loss->bad);

    scrub->work += (unsigned)(extent->end - extent->start);
    if (rc || !loss->bad)
        return rc;
    loss->bad >>= extent->chunk_page;
    return has_value(scrub->journal, NULL, stored, loss->row.value) ? tell_all(scrub, loss)
                                                                    : -EAGAIN;
}

static int scrub_value(struct scrub *scrub, const struct journal_row *row)
{
    struct past past = {row->key, .existed = true};

    if (row->key.bytes[0] == TABLE_PAST && past_decode(&row->key, &past))
        return -EBADMSG;
    if (!past.existed || past.of.length <= KEY_INODE_PREFIX ||
        past.of.bytes[KEY_INODE_PREFIX] != ROW_EXTENT)
        return 0;
    return scrub_extent(scrub, &row->key,
                        &(struct loss){.row = {past.of, row->value, .length = row->length}});
}

/* Goes on with the next inode. Returns -ENOENT if there is no hope of one. */
static int pass_damaged_row(struct scrub *scrub, uint64_t ino)
{
    struct place *place = &scrub->place;
    uint8_t table = place->key.bytes[0];

    if (table == TABLE_FILE && ino >> INO_BITS == scrub->history->lineage.live_line)
        add_damage(scrub, ino_own(ino), 0, 0);
    else
        strcpy(scrub->step->message, "a row of a snapshot is damaged: run pagerfs fsck");
    key_file(&place->key, ino + 1, ROW_INODE);
    place->key.bytes[0] = table;
    return ++place->failures < FAILURES_MAX && ino < UINT64_MAX ? 0 : -ENOENT;
}

/* Returns -ENOENT at the end of the table. */
static int scrub_row(struct scrub *scrub)
{
    uint8_t value[EXTENT_ROW_SIZE];
    struct place *place = &scrub->place;
    struct journal_row row = {.key = place->key, .value = value, .capacity = sizeof(value)};
    int rc = journal_seek(scrub->journal, NULL, 1, &row);

    if (!rc && key_order(&row.key, &place->key) != 0)
        place->told = 0;
    if (!rc)
        rc = scrub_value(scrub, &row);
    if (rc == -EBADMSG)
        return pass_damaged_row(scrub, max_u64(key_ino(&row.key), key_ino(&place->key)));
    if (rc && rc != -EAGAIN)
        return rc;
    place->failures = 0;
    place->key = row.key;
    if (!rc) {
        place->told = 0;
        key_advance(&place->key);
    }
    return 0;
}

static int scrub_rows(struct scrub *scrub)
{
    struct journal_key *key = &scrub->place.key;
    int rc = 0;

    for (; !rc && scrub->work < STEP_WORK && has_room(scrub); scrub->work++)
        rc = scrub_row(scrub);
    if (rc != -ENOENT || key->bytes[0] == TABLE_PAST)
        return rc;
    *key = (struct journal_key){1, {TABLE_PAST}};
    return 0;
}

/* ---- Steps ---- */

static int scrub_journal(struct scrub *scrub)
{
    struct error error;
    int rc = journal_verify(scrub->journal, &error);

    scrub->place = (struct place){.chunks_end = find_chunks_end(scrub->journal)};
    key_file(&scrub->place.key, FS_ROOT_INO, ROW_INODE);
    if (rc != -EBADMSG)
        return rc;
    snprintf(scrub->step->message, sizeof(scrub->step->message), "%.255s", error.text);
    return 0;
}

static int scrub_pages(struct scrub *scrub)
{
    scrub->buffer = device_buffer(JOURNAL_CHUNK_PAGES);
    if (!scrub->buffer)
        return -ENOMEM;

    int rc = scrub->place.chunk < scrub->place.chunks_end ? scrub_chunks(scrub) : scrub_rows(scrub);

    free(scrub->buffer);
    return rc;
}

int scrub_step(struct history *history, struct pagerfs_ioc_scrub *step)
{
    struct scrub scrub = {history, history->journal, .step = step};
    const struct journal_key *key = &scrub.place.key;

    memcpy(&scrub.place, step->place, sizeof(scrub.place));
    if (key->length > JOURNAL_KEY_MAX ||
        (key->length && key->bytes[0] != TABLE_FILE && key->bytes[0] != TABLE_PAST))
        return -EINVAL;
    *step = (struct pagerfs_ioc_scrub){0};

    int rc = key->length ? scrub_pages(&scrub) : scrub_journal(&scrub);
    memcpy(step->place, &scrub.place, sizeof(scrub.place));
    step->finished = rc == -ENOENT;
    return step->finished ? 0 : rc;
}
