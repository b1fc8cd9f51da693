/*
 * Makes the Nth write, flush or allocation fail. One fault is planned at a time, and it strikes
 * only the thread that planned it, between fault_enter and fault_leave.
 */
#ifndef TESTS_CRASH_FAULT_H
#define TESTS_CRASH_FAULT_H

enum fault_site {
    FAULT_NOWHERE,
    FAULT_LOG_WRITE,
    FAULT_LOG_FLUSH,
    FAULT_INDEX_WRITE,
    FAULT_INDEX_FLUSH,
    FAULT_ALLOCATION,
};

struct fault {
    enum fault_site site;
    unsigned spared; /* the calls that succeed first */
    bool lasting;    /* every later one fails too */
    unsigned struck; /* the calls that have failed */
};

/* The caller keeps `fault` until it plans another, or NULL. */
void fault_plan(struct fault *fault);

void fault_enter(void);

/* Returns whether the thread had entered. */
bool fault_leave(void);

/* Counts a call, and says whether it must fail. */
bool fault_strikes(enum fault_site site);

#endif
