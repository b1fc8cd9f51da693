/*
 * The shim's open and its kin. The daemon decides at OPEN how a file is cached, so each of these
 * first announces itself to the mount that the path leads to, if that is pagerfs. An open that goes
 * round the shim is then an ordinary program's. No other mount is disturbed, and one that appears
 * later is found like any other.
 */
#include "client/shim/next.h"

#include "client/lock.h"
#include "client/mapping.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

/* The C library calls these in place of open when a program is built with _FORTIFY_SOURCE. */
int __open_2(const char *path, int flags);
int __open64_2(const char *path, int flags);
int __openat_2(int at, const char *path, int flags);
int __openat64_2(int at, const char *path, int flags);

/* After a failure the file is simply opened as any other program's would be. */
static bool announce(int directory, const char *path, int flags, struct location *where)
{
    bool nameless = (flags & O_TMPFILE) == O_TMPFILE;
    int saved = errno;

    if (!path || (flags & O_PATH) || ((flags & O_DIRECTORY) && !nameless) || !client_may_lock())
        return false;
    int rc = mapping_announce_open(directory, path, nameless || (flags & O_CREAT), where);
    errno = saved;
    return rc == 0;
}

static void withdraw(const struct location *where)
{
    int saved = errno;

    mapping_withdraw_open(where);
    errno = saved;
}

static int flags_of(const char *stream_mode)
{
    return stream_mode[0] == 'r' ? 0 : O_CREAT;
}

static void *find_next(void **cache, const char *name)
{
    void *function = __atomic_load_n(cache, __ATOMIC_RELAXED);

    if (!function) {
        function = dlsym(RTLD_NEXT, name);
        __atomic_store_n(cache, function, __ATOMIC_RELAXED);
    }
    return function;
}

#define NEXT(name)                                                                                 \
    ({                                                                                             \
        static void *cache;                                                                        \
        (typeof(name) *)find_next(&cache, #name);                                                  \
    })

/* The mode is there to be read only if the flags need it. */
#define MODE_AFTER(flags)                                                                          \
    ({                                                                                             \
        va_list rest;                                                                              \
        va_start(rest, flags);                                                                     \
        mode_t mode =                                                                              \
            ((flags) & O_CREAT) || ((flags) & O_TMPFILE) == O_TMPFILE ? va_arg(rest, mode_t) : 0;  \
        va_end(rest);                                                                              \
        mode;                                                                                      \
    })

/* Defines a function whose parameters include `path`. WRAP adds its large-file twin. */
#define WRAP_ONE(type, name, parameters, directory, flags, ...)                                    \
    EXPORTED type name parameters                                                                  \
    {                                                                                              \
        struct location where;                                                                     \
        bool announced = announce(directory, path, flags, &where);                                 \
        type result = NEXT(name)(__VA_ARGS__);                                                     \
        if (announced && result == _Generic(result, int: -1, default: NULL))                       \
            withdraw(&where);                                                                      \
        return result;                                                                             \
    }
#define WRAP(type, name, ...)                                                                      \
    WRAP_ONE(type, name, __VA_ARGS__)                                                              \
    WRAP_ONE(type, name##64, __VA_ARGS__)

/* clang-format off */
/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */
WRAP(int, open, (const char *path, int flags, ...), AT_FDCWD, flags, path, flags, MODE_AFTER(flags))
WRAP(int, openat, (int at, const char *path, int flags, ...), at, flags,
     at, path, flags, MODE_AFTER(flags))
WRAP(int, creat, (const char *path, mode_t mode), AT_FDCWD, O_CREAT, path, mode)
WRAP(FILE *, fopen, (const char *path, const char *mode), AT_FDCWD, flags_of(mode), path, mode)
WRAP(FILE *, freopen, (const char *path, const char *mode, FILE *stream), AT_FDCWD, flags_of(mode),
     path, mode, stream)
WRAP(int, mkstemp, (char *path), AT_FDCWD, O_CREAT, path)
WRAP(int, mkstemps, (char *path, int suffix), AT_FDCWD, O_CREAT, path, suffix)
WRAP(int, mkostemp, (char *path, int flags), AT_FDCWD, O_CREAT, path, flags)
WRAP(int, mkostemps, (char *path, int suffix, int flags), AT_FDCWD, O_CREAT, path, suffix, flags)
WRAP_ONE(int, __open_2, (const char *path, int flags), AT_FDCWD, flags, path, flags)
WRAP_ONE(int, __open64_2, (const char *path, int flags), AT_FDCWD, flags, path, flags)
WRAP_ONE(int, __openat_2, (int at, const char *path, int flags), at, flags, at, path, flags)
WRAP_ONE(int, __openat64_2, (int at, const char *path, int flags), at, flags, at, path, flags)
/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */
/* clang-format on */
