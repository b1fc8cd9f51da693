/* What all of the pager's tests include. */
#ifndef TESTS_PAGER_COMMON_H
#define TESTS_PAGER_COMMON_H

#include "pager/mapping.h"
#include "tests/support/test.h"
#include "util/macros.h"

#include <errno.h>
#include <stdatomic.h>

#define PAGE PAGER_PAGE_SIZE

/* The parameter of a test that keeps its state in a global. */
// NOLINTNEXTLINE(bugprone-macro-parentheses)
#define TEST_STATE [[maybe_unused]] void **state

#endif
