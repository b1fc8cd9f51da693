/*
 * A persistent hash table with commit and abort, and no log.
 *
 * The table lives in a mapped file and is changed with ordinary stores, in any order. pagerfs_begin
 * waits for other processes, fsync commits all the stores, pagerfs_discard undoes them all, and
 * after a crash the file is as it was at a commit. So there is no lock and no recovery code, and
 * nothing is ever serialised.
 *
 *     cc store.c $(pkg-config --cflags --libs pagerfs) -o store
 *     printf '%s\n' 'set ada 1815' commit 'set ada 0' abort 'get ada' | ./store /mnt/data/people
 */
#include <pagerfs.h>

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAGIC "store 1"
#define BUCKETS 16381
#define KEY_SIZE 60
#define VALUE_SIZE 192
#define GROWTH 1024           /* entries that the file gains at a time */
#define MAX_ENTRIES (1 << 20) /* mapped from the start, so that the table never moves */

/* Links are indexes, because the file has another address each time. Entry 0 stands for none. */
struct entry {
    uint32_t next;
    char key[KEY_SIZE];
    char value[VALUE_SIZE];
};

/* All state is in the file. A copy kept elsewhere would not be undone by an abort. */
struct table {
    char magic[sizeof(MAGIC)];
    uint32_t capacity; /* entries that the file has room for */
    uint32_t used;     /* entries ever handed out */
    uint32_t free;     /* a list of deleted entries */
    uint32_t buckets[BUCKETS];
    struct entry entries[];
};

struct store {
    const char *path;
    int fd;
    struct table *table;
    bool in_transaction;
};

/* Exiting is always safe: the changes since the last commit go with the process. */
static void check(int rc, const char *what)
{
    if (rc < 0)
        errx(EXIT_FAILURE, "%s: %s", what, rc == -ENOTTY ? "not on pagerfs" : strerror(-rc));
}

static size_t table_size(uint32_t capacity)
{
    return sizeof(struct table) + capacity * sizeof(struct entry);
}

static void store_commit(struct store *store)
{
    if (fsync(store->fd) < 0)
        err(EXIT_FAILURE, "commit");
    store->in_transaction = false;
}

static void store_abort(struct store *store)
{
    check(pagerfs_discard(store->fd, 0, PAGERFS_TO_END), "abort");
    store->in_transaction = false;
}

/* The file's size is part of the transaction too. */
static void resize(struct store *store, uint32_t capacity)
{
    if (capacity > MAX_ENTRIES)
        errx(EXIT_FAILURE, "the table is full");
    if (ftruncate(store->fd, (off_t)table_size(capacity)) < 0)
        err(EXIT_FAILURE, "grow");
    store->table->capacity = capacity;
}

static void store_format(struct store *store)
{
    resize(store, GROWTH);
    memcpy(store->table->magic, MAGIC, sizeof(MAGIC));
    store->table->used = 1;
}

/* The file is looked at only after the call, because until then it may be another's. */
static void store_begin(struct store *store)
{
    struct stat attr;

    check(pagerfs_begin(store->fd, 0), store->path);
    store->in_transaction = true;
    if (fstat(store->fd, &attr) < 0)
        err(EXIT_FAILURE, "%s", store->path);
    if (attr.st_size == 0)
        store_format(store);
    else if (memcmp(store->table->magic, MAGIC, sizeof(MAGIC)) != 0 ||
             (size_t)attr.st_size != table_size(store->table->capacity))
        errx(EXIT_FAILURE, "%s: not a store", store->path);
}

/*
 * Plain mmap would do too. This maps a DAX file directly where it may, and so not by passthrough.
 */
static struct store store_open(const char *path)
{
    struct store store = {.path = path};
    void *address;

    pagerfs_register(path, 0);
    store.fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0666);
    if (store.fd < 0)
        err(EXIT_FAILURE, "%s", path);
    check(pagerfs_map(store.fd, 0, table_size(MAX_ENTRIES), PAGERFS_MAP_WRITE, &address), path);
    store.table = address;
    return store;
}

/* The link that leads to the key's entry, or the empty link that ends its chain. */
static uint32_t *find(struct table *table, const char *key)
{
    uint32_t hash = 2166136261U; /* FNV-1a */

    for (const char *c = key; *c; c++)
        hash = (hash ^ (unsigned char)*c) * 16777619U;
    uint32_t *link = &table->buckets[hash % BUCKETS];
    while (*link && strcmp(table->entries[*link].key, key) != 0)
        link = &table->entries[*link].next;
    return link;
}

static uint32_t allocate(struct store *store)
{
    struct table *table = store->table;
    uint32_t index = table->free;

    if (index) {
        table->free = table->entries[index].next;
        table->entries[index].next = 0;
        return index;
    }
    if (table->used == table->capacity)
        resize(store, table->capacity + GROWTH);
    return table->used++;
}

static void store_set(struct store *store, const char *key, const char *value)
{
    if (strlen(key) >= KEY_SIZE || strlen(value) >= VALUE_SIZE)
        errx(EXIT_FAILURE, "a key holds %d bytes, and a value %d", KEY_SIZE - 1, VALUE_SIZE - 1);
    uint32_t *link = find(store->table, key);
    if (!*link)
        *link = allocate(store);
    snprintf(store->table->entries[*link].key, KEY_SIZE, "%s", key);
    snprintf(store->table->entries[*link].value, VALUE_SIZE, "%s", value);
}

static const char *store_get(struct store *store, const char *key)
{
    uint32_t index = *find(store->table, key);

    return index ? store->table->entries[index].value : "(none)";
}

static void store_delete(struct store *store, const char *key)
{
    struct table *table = store->table;
    uint32_t *link = find(table, key);
    uint32_t index = *link;

    if (index) {
        *link = table->entries[index].next;
        table->entries[index].next = table->free;
        table->free = index;
    }
}

static void store_list(struct store *store)
{
    const struct table *table = store->table;

    for (size_t bucket = 0; bucket < BUCKETS; bucket++) {
        for (uint32_t i = table->buckets[bucket]; i; i = table->entries[i].next)
            printf("%s %s\n", table->entries[i].key, table->entries[i].value);
    }
}

static void obey(struct store *store, char *line)
{
    const char *command = strtok(line, " \n");
    const char *key = strtok(NULL, " \n");
    const char *value = strtok(NULL, "\n");

    if (!command)
        return;
    if (!store->in_transaction)
        store_begin(store);
    if (strcmp(command, "set") == 0 && key && value)
        store_set(store, key, value);
    else if (strcmp(command, "get") == 0 && key)
        puts(store_get(store, key));
    else if (strcmp(command, "delete") == 0 && key)
        store_delete(store, key);
    else if (strcmp(command, "list") == 0)
        store_list(store);
    else if (strcmp(command, "commit") == 0)
        store_commit(store);
    else if (strcmp(command, "abort") == 0)
        store_abort(store);
    else
        errx(EXIT_FAILURE, "commands: set KEY VALUE, get KEY, delete KEY, list, commit, abort");
}

int main(int argc, char **argv)
{
    char *line = NULL;
    size_t size = 0;

    if (argc != 2)
        errx(EXIT_FAILURE, "usage: store FILE < COMMANDS");
    struct store store = store_open(argv[1]);
    while (getline(&line, &size, stdin) > 0) {
        obey(&store, line);
        fflush(stdout);
    }
    free(line);
    return EXIT_SUCCESS;
}
