/*
 * The model test's snapshots. Each must hold the last commit of every file, whatever the processes
 * were doing, and for as long as it exists. They change nothing that rules.h expects.
 *
 * It asks for "create NAME", "delete NAME", "resend NAME [BASE]" and "rollback NAME".
 */
#ifndef TESTS_OWNERS_SNAPSHOTS_H
#define TESTS_OWNERS_SNAPSHOTS_H

#include <stdint.h>

void snapshots_start(uint64_t seed);

/* Follows each step. Now and then it takes, deletes or receives one. */
void snapshots_step(void);

void snapshots_check_all(void);

/* Makes some snapshot the world's files. Nothing may be using the mount. */
void snapshots_roll_back(void);

#endif
