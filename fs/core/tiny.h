/*
 * Tiny files, whose one page is kept in a row. Such a page gives nothing back when it is
 * overwritten and may then need a whole one, so no page that has been promised room is ever made
 * tiny.
 */
#ifndef FS_CORE_TINY_H
#define FS_CORE_TINY_H

#include "fs/core/content.h"

/* These two need the content's `writeback` or `map` lock. */
bool tiny_is_first_page(struct content *content);

/* Whether the first page may be stored tiny: no page of the file has a block, or is held. */
bool tiny_is_allowed(struct content *content);

/* Gives a tiny first page a block, or -ENOSPC. The caller holds `writeback`, and not `map`. */
int tiny_enlarge(struct content *content);

#endif
