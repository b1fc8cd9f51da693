/* Defaults that let a program built with a sanitizer run under the shim. Its own settings win. */
#include "client/shim/next.h"

const char *__asan_default_options(void);
const char *__tsan_default_options(void);

/* It would refuse to be loaded second, in case the first library replaces malloc. */
EXPORTED const char *__asan_default_options(void)
{
    return "verify_asan_link_order=0";
}

/* A forked child starts a thread to guard its mappings. */
EXPORTED const char *__tsan_default_options(void)
{
    return "die_after_fork=0";
}
