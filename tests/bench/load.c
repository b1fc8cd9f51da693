/* Runs one workload. bench.py calls it; so can you, under perf. */
#include "tests/bench/load.h"

#include <err.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const struct {
    const char *name;
    workload *run;
} workloads[] = {
    {"write", write_file},
    {"overwrite", overwrite_file},
    {"read", read_file},
    {"random-read", read_random},
    {"random-write", write_random},
    {"append", append_and_sync},
    {"threads", sync_in_threads},
    {"warm-read", read_warm},
    {"warm-write", write_warm},
    {"msync", store_and_sync},
    {"msync-one", store_one_and_sync},
    {"fill", fill_mapping},
    {"verify", verify_mapping},
    {"warm-copy", copy_warm},
    {"create", create_files},
    {"unlink", unlink_files},
    {"populate", populate},
    {"probe", probe_population},
    {"touch", touch_population},
    {"change", change_population},
    {"latency", overwrite_with_reader},
    {"steady", write_steadily},
    {"steady-sync", sync_steadily},
    {"bare", commit_bare},
};

static int usage(void)
{
    fputs("usage: load WORKLOAD PATH [mib=N] [count=N] [first=N] [fanout=N] [ms=N] [seed=N]\n"
          "workloads:",
          stderr);
    for (size_t i = 0; i < ARRAY_COUNT(workloads); i++)
        fprintf(stderr, " %s", workloads[i].name);
    fputc('\n', stderr);
    return EXIT_FAILURE;
}

static bool parse_setting(const char *word, const char *prefix, uint64_t unit, uint64_t *value)
{
    size_t length = strlen(prefix);
    char *end;

    if (strncmp(word, prefix, length) != 0)
        return false;
    errno = 0;
    *value = strtoull(word + length, &end, 10) * unit;
    return errno == 0 && end != word + length && *end == '\0';
}

static bool parse_word(const char *word, struct load *load)
{
    return parse_setting(word, "mib=", MIB, &load->size) ||
           parse_setting(word, "count=", 1, &load->count) ||
           parse_setting(word, "first=", 1, &load->first) ||
           parse_setting(word, "fanout=", 1, &load->fanout) ||
           parse_setting(word, "seed=", 1, &load->seed) ||
           parse_setting(word, "ms=", MILLISECOND, &load->duration);
}

int main(int argc, char **argv)
{
    struct load load = {.size = MIB, .count = 1, .duration = SECOND};

    if (argc < 3)
        return usage();
    load.path = argv[2];
    for (int i = 3; i < argc; i++) {
        if (!parse_word(argv[i], &load) || load.size == 0)
            errx(EXIT_FAILURE, "bad setting: %s", argv[i]);
    }
    random_seed(load.seed);
    for (size_t i = 0; i < ARRAY_COUNT(workloads); i++) {
        if (strcmp(argv[1], workloads[i].name) == 0) {
            workloads[i].run(&load);
            return EXIT_SUCCESS;
        }
    }
    return usage();
}
