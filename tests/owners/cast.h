/*
 * The model test's hold on its processes, each of which runs actor.c, and the trace of what they
 * did. Nothing here returns a failure of its own: that ends the test, with the trace.
 */
#ifndef TESTS_OWNERS_CAST_H
#define TESTS_OWNERS_CAST_H

#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#define PATIENCE_SECONDS 40 /* after which the daemon is taken to hang */
#define PRINTF_LIKE(at) __attribute__((format(printf, (at), (at) + 1)))

struct actor {
    pid_t pid;
    int pidfd;
    int channel;
};

/* Later lines of the trace concern these files, a bit for each. */
void trace_concern(unsigned files);
void trace(const char *format, ...) PRINTF_LIKE(1);

/* Sets what give_up calls first, to add what is known of the files to the trace. */
void trace_at_failure(void (*describe)(unsigned files));

/* Prints the last lines about the files of the present concern, and the message, and exits. */
[[noreturn]] void give_up(const char *format, ...) PRINTF_LIKE(1);

/* Returns the result of a system call, unless that is negative. */
int64_t require(int64_t result, const char *what);

/* Has test_model.py do something, and waits until it has. */
void ask_for(const char *format, ...) PRINTF_LIKE(1);

struct actor actor_start(const char *program);
struct actor actor_fork(const struct actor *parent);

/* These two return when the process has ended, and so has closed its descriptors. */
void actor_exit(const struct actor *actor, int status);
void actor_kill(const struct actor *actor);

void actor_order(const struct actor *actor, const char *format, ...) PRINTF_LIKE(2);
bool actor_has_answered(const struct actor *actor);
int64_t actor_answer(const struct actor *actor);

#define actor_call(actor, ...) (actor_order((actor), __VA_ARGS__), actor_answer(actor))

#endif
