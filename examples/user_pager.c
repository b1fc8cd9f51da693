/*
 * A user pager with no filesystem: a terabyte of squares, in a cache of one megabyte.
 *
 * The 64-bit word number N holds N * N until it is changed. Changed pages are written back to a
 * small table, and a write is refused once the table could not hold it.
 *
 *     cc user_pager.c -pthread $(pkg-config --cflags --libs pagerfs-pager)
 */
#include <pager.h>

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SIZE (UINT64_C(1) << 40)
#define WORDS (PAGER_PAGE_SIZE / sizeof(uint64_t))
#define SLOTS 4

static struct pager *pager;
static struct vmo *vmo;

/* The backing store. Only the pager's thread uses the table. */
static struct slot {
    uint64_t offset;
    uint64_t words[WORDS];
} slots[SLOTS];
static size_t used_slots;
static _Atomic uint64_t promised_slots;

static void check(int error, const char *what)
{
    if (error < 0) {
        (void)fprintf(stderr, "%s: %s\n", what, strerror(-error));
        exit(EXIT_FAILURE);
    }
}

static struct slot *find_slot(uint64_t offset)
{
    for (size_t i = 0; i < used_slots; i++) {
        if (slots[i].offset == offset)
            return &slots[i];
    }
    return NULL;
}

static void load_page(uint64_t offset, uint64_t *words)
{
    const struct slot *slot = find_slot(offset);
    for (uint64_t i = 0, n = offset / sizeof(uint64_t); i < WORDS; i++, n++)
        words[i] = slot ? slot->words[i] : n * n;
}

static void serve_read(const struct pager_request *request)
{
    struct vmo_fill *fill;
    check(vmo_fill_begin(vmo, request->offset, request->length, &fill), "fill");
    for (size_t i = 0; i < fill->count; i++) {
        if (fill->pages[i])
            load_page(fill->offset + i * PAGER_PAGE_SIZE, fill->pages[i]);
    }
    vmo_fill_end(vmo, fill);
}

/* A write is granted only if it can be written back. */
static void serve_dirty(const struct pager_request *request)
{
    uint64_t pages = request->length / PAGER_PAGE_SIZE;
    uint64_t charged;
    if (used_slots + promised_slots + pages > SLOTS) {
        check(vmo_op_fail(vmo, request->offset, request->length, -ENOSPC), "fail");
        return;
    }
    promised_slots += pages;
    (void)vmo_op_dirty(vmo, request->offset, request->length, &charged);
    promised_slots -= pages - charged;
}

static void release(void *context, uint64_t pages)
{
    (void)context;
    promised_slots -= pages;
}

static void write_back(uint64_t offset)
{
    struct slot *slot = find_slot(offset);
    if (!slot)
        slot = &slots[used_slots++];
    slot->offset = offset;
    check(vmo_writeback_begin(vmo, offset, PAGER_PAGE_SIZE, false), "begin");
    check(vmo_writeback_copy(vmo, slot->words, offset, PAGER_PAGE_SIZE), "copy");
    check(vmo_writeback_end(vmo, offset, PAGER_PAGE_SIZE), "end");
    printf("pager: wrote back the page at %#" PRIx64 "\n", offset);
}

/* This program never zeroes or grows the VMO, so no range is `is_zero`. */
static void flush(void)
{
    struct vmo_range range;
    size_t found;
    while (vmo_query_dirty(vmo, 0, SIZE, &range, 1, &found, NULL) == 0 && found)
        write_back(range.offset);
}

static void *serve(void *argument)
{
    struct pager_request request;
    while (pager_wait(pager, -1, &request) == 0 && request.command != PAGER_COMPLETE) {
        if (request.command == PAGER_READ)
            serve_read(&request);
        else if (request.command == PAGER_DIRTY)
            serve_dirty(&request);
        else if (request.command == PAGER_WRITEBACK)
            flush();
    }
    flush();
    return argument;
}

static uint64_t get(uint64_t n)
{
    uint64_t word;
    check(vmo_read(vmo, &word, n * sizeof(word), sizeof(word)), "read");
    return word;
}

static int put(uint64_t n, uint64_t word)
{
    return vmo_write(vmo, &word, n * sizeof(word), sizeof(word));
}

static bool play(void)
{
    bool right = true;
    for (uint64_t n = 0; n < 1000 * WORDS; n += WORDS)
        right &= get(n) == n * n;
    printf("word 3000000000 is %" PRIu64 "\n", get(3000000000));

    uint64_t changed = 0;
    int error;
    while ((error = put(changed << 30, 7)) == 0)
        right &= get(changed++ << 30) == 7;
    printf("changed %" PRIu64 " pages, and then: %s\n", changed, strerror(-error));
    return right && changed == SLOTS && error == -ENOSPC;
}

int main(void)
{
    struct pager_config config = {.cache_size = 1 << 20, .release = release};
    pthread_t thread;
    check(pager_create(&config, &pager), "pager");
    check(vmo_create(pager, VMO_TRAP_DIRTY, 0, SIZE, &vmo), "VMO");
    check(-pthread_create(&thread, NULL, serve, NULL), "thread");

    bool right = play();

    vmo_detach(vmo);
    pthread_join(thread, NULL);
    vmo_close(vmo);
    pager_destroy(pager);
    return right && used_slots == SLOTS && promised_slots == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
