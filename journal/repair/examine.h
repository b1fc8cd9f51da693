/* What mending shares with journal_examine. */
#ifndef JOURNAL_REPAIR_EXAMINE_H
#define JOURNAL_REPAIR_EXAMINE_H

#include "journal/repair/audit.h"

/* Opens a volume of format 2 read-only. -EBADMSG if its index and its archive are both damaged. */
int open_audited(const char *path, const struct journal_examiner *examiner,
                 struct journal **journal, struct audit *audit, struct error *error);

/* Returns `rc`. The advice that other commands give would send the user round in a circle. */
int drop_advice(struct error *error, int rc);

#endif
