/* One trial of a rig. rig.h says what that is. */
#ifndef TESTS_CRASH_TRIAL_H
#define TESTS_CRASH_TRIAL_H

#include "tests/crash/rig.h"

/* Judges the state that a cut in the rig's trace leaves, and sometimes one that follows from it. */
int trial_run(struct rig *rig, const struct cut *cut);

#endif
