/* What the programs in this folder share. A failed check ends the program with status 1. */
#ifndef TESTS_DAX_CASES_H
#define TESTS_DAX_CASES_H

#include <errno.h>
#include <stddef.h>
#include <sys/types.h>

#define PAGE ((size_t)4096)

#define CHECK(condition) ((condition) ? (void)0 : check_failed(__FILE__, __LINE__, #condition))
#define CHECK_FAILS(call, failure, error) CHECK((call) == (failure) && errno == (error))

[[noreturn]] void check_failed(const char *file, int line, const char *condition);

struct test_case {
    const char *name;
    void (*run)(const char *path); /* given a file of the same name, in the directory */
};

/* clang-format off */
#define CASE(function) {#function, function}
/* clang-format on */

/* `argv` is a directory, and the names of the cases to run; none means all. */
int run_cases(const struct test_case *cases, size_t count, char **argv);

/* Makes a file whose page i is filled with the byte i + 1, durably. Returns it open for both. */
int make_file(const char *path, size_t pages);

char byte_in_file(int fd, size_t offset);

/* The signal that a load or a store raises, or 0. */
int signal_from_load(const char *address);
int signal_from_store(char *address, char value);

/* Requires that a child exits with status 0. */
void check_child(pid_t child);

#endif
