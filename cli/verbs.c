/* Every verb, in the order that --help lists them. */
#include "cli/common/verb.h"

/* clang-format off */
#define EVERY_VERB(X) \
    /* Volumes. */ \
    X(mkfs) X(mount) X(umount) X(grow) X(shrink) X(upgrade) \
    /* Snapshots. */ \
    X(snapshot) X(send) X(receive) \
    /* Looking inside. */ \
    X(inspect) X(identify) X(stats) X(trace) \
    /* Checking and repair. */ \
    X(fsck) X(scrub) X(extract) \
    /* Mappings. */ \
    X(run) \
    /* Files. */ \
    X(txn) X(attr) X(hint) X(sync) X(discard) X(clone)
/* clang-format on */

#define DECLARE(name) extern const struct verb verb_##name;
#define ADDRESS(name) &verb_##name,

EVERY_VERB(DECLARE)

const struct verb *const verbs[] = {EVERY_VERB(ADDRESS) NULL};
