/*
 * Checks of what the code promises itself. They are on in the sanitizer builds and with
 * `configure --enable-invariants`. Elsewhere a condition is compiled but never evaluated, so it
 * must have no effect. Bytes from a disk or a client are never checked this way: they get an error.
 *
 * A state machine has one function that checks what its states promise. It begins with
 * `if (!CHECK_INVARIANTS) return;`, and each line cites the numbered invariant that it checks.
 */
#ifndef UTIL_INVARIANT_H
#define UTIL_INVARIANT_H

#ifndef CHECK_INVARIANTS
#define CHECK_INVARIANTS 0
#endif

/* Logs the place and the condition, and aborts, if checks are on and `condition` is false. */
#define INVARIANT(condition)                                                                       \
    (CHECK_INVARIANTS && !(condition) ? invariant_broken(__FILE__, __LINE__, #condition) : (void)0)

[[noreturn]] void invariant_broken(const char *file, int line, const char *condition);

#endif
