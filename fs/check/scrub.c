#include "fs/check/scrub.h"

#include "fs/check/rows.h"
#include "journal/check.h"
#include "journal/disk/device.h"
#include "util/macros.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#define STEP_WORK 2048   /* rows and pages */
#define FAILURES_MAX 256 /* inodes in a row whose rows cannot be read, before it gives up */

/* What the caller keeps between steps. */
struct place {
    struct journal_key key; /* of the next row; empty before the first step */
    unsigned failures;
};

static_assert(sizeof(struct place) <= sizeof(((struct pagerfs_ioc_scrub *)NULL)->place),
              "the protocol has room for the place");

struct scrub {
    struct journal *journal;
    struct pagerfs_ioc_scrub *step;
    struct place place;
    void *buffer;
};

static void add_damage(struct scrub *scrub, uint64_t ino, uint64_t offset, uint64_t length)
{
    scrub->step->damage[scrub->step->count++] = (struct pagerfs_ioc_damage){ino, offset, length};
}

/*
 * A page that is overwritten or deleted during the read fails too. A freed page never comes back,
 * so if the extent is still the same afterwards, it kept the page all along.
 */
static bool is_unchanged(struct journal *journal, const struct journal_row *row)
{
    uint8_t value[EXTENT_ROW_SIZE];
    struct journal_row now = {.key = row->key, .value = value, .capacity = sizeof(value)};

    return journal_get(journal, NULL, &now) == 0 && now.length == sizeof(value) &&
           memcmp(value, row->value, sizeof(value)) == 0;
}

/* Returns -EAGAIN if the extent changed meanwhile. */
static int scrub_extent(struct scrub *scrub, uint64_t ino, const struct journal_row *row)
{
    struct inode_row inode;
    struct extent extent;
    uint32_t bad;

    if (extent_decode(row, &extent))
        return -EBADMSG;
    if (extent.kind != EXTENT_DATA)
        return 0;

    unsigned pages = (unsigned)(extent.end - extent.start);
    int rc =
        read_pages(scrub->journal, extent.chunk, extent_page_mask(&extent), scrub->buffer, &bad);

    scrub->step->pages += pages;
    if (rc || !bad)
        return rc;
    if (!is_unchanged(scrub->journal, row))
        return -EAGAIN;

    uint64_t size = read_inode(scrub->journal, ino, &inode) ? FS_SIZE_MAX : inode.size;
    bad >>= extent.chunk_page;
    for (unsigned first = 0, end; first < pages; first = end) {
        uint64_t offset = (extent.start + first) * FS_PAGE_SIZE;

        end = run_end(bad, first, pages);
        if ((bad >> first & 1) && offset < size)
            add_damage(scrub, ino, offset, min_u64((end - first) * FS_PAGE_SIZE, size - offset));
    }
    return 0;
}

/* Returns -ENOENT at the end. */
static int scrub_row(struct scrub *scrub)
{
    uint8_t value[EXTENT_ROW_SIZE];
    struct place *place = &scrub->place;
    struct journal_row row = {.key = place->key, .value = value, .capacity = sizeof(value)};
    int rc = journal_seek(scrub->journal, NULL, 1, &row);
    uint64_t ino = max_u64(key_ino(&row.key), key_ino(&place->key));

    if (!rc && row.key.length > KEY_INODE_PREFIX && row.key.bytes[KEY_INODE_PREFIX] == ROW_EXTENT)
        rc = scrub_extent(scrub, ino, &row);
    if (rc == -EBADMSG) {
        add_damage(scrub, ino, 0, 0);
        key_file(&place->key, ino + 1, ROW_INODE);
        return ++place->failures < FAILURES_MAX && ino < INT64_MAX ? 0 : -ENOENT;
    }
    if (rc)
        return rc == -EAGAIN ? 0 : rc;
    place->failures = 0;
    place->key = row.key;
    key_advance(&place->key);
    return 0;
}

static int scrub_rows(struct scrub *scrub)
{
    const struct pagerfs_ioc_scrub *step = scrub->step;
    int rc = 0;

    scrub->buffer = device_buffer(JOURNAL_CHUNK_PAGES);
    if (!scrub->buffer)
        return -ENOMEM;
    for (unsigned rows = 0; !rc && rows + step->pages < STEP_WORK &&
                            step->count + JOURNAL_CHUNK_PAGES / 2 <= PAGERFS_SCRUB_DAMAGE_MAX;
         rows++)
        rc = scrub_row(scrub);
    free(scrub->buffer);
    return rc;
}

static int scrub_journal(struct scrub *scrub)
{
    struct error error;
    int rc = journal_verify(scrub->journal, &error);

    key_file(&scrub->place.key, FS_ROOT_INO, ROW_INODE);
    if (rc != -EBADMSG)
        return rc;
    snprintf(scrub->step->message, sizeof(scrub->step->message), "%.255s", error.text);
    return 0;
}

int scrub_step(struct journal *journal, struct pagerfs_ioc_scrub *step)
{
    struct scrub scrub = {.journal = journal, .step = step};
    const struct journal_key *key = &scrub.place.key;

    memcpy(&scrub.place, step->place, sizeof(scrub.place));
    if (key->length > JOURNAL_KEY_MAX || (key->length && key->bytes[0] != TABLE_FILE))
        return -EINVAL;
    *step = (struct pagerfs_ioc_scrub){0};

    int rc = key->length ? scrub_rows(&scrub) : scrub_journal(&scrub);
    memcpy(step->place, &scrub.place, sizeof(scrub.place));
    step->finished = rc == -ENOENT;
    return step->finished ? 0 : rc;
}
