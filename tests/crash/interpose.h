/* For a file that replaces functions of the C library. */
#ifndef TESTS_CRASH_INTERPOSE_H
#define TESTS_CRASH_INTERPOSE_H

#include <dlfcn.h>

/* A sanitizer allocates while it starts, when instrumented code cannot run yet. */
#define UNSANITIZED __attribute__((no_sanitize("address", "thread", "undefined")))

/* The function that `name` would have been: a sanitizer's, or the C library's. */
#define REPLACED(name)                                                                             \
    ({                                                                                             \
        static void *found;                                                                        \
        if (!__atomic_load_n(&found, __ATOMIC_RELAXED))                                            \
            __atomic_store_n(&found, dlsym(RTLD_NEXT, #name), __ATOMIC_RELAXED);                   \
        (typeof(&(name)))__atomic_load_n(&found, __ATOMIC_RELAXED);                                \
    })

#endif
