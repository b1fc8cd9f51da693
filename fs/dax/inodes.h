/* The table of inodes that are open or mapped, and their moves on to and off their VMOs. */
#ifndef FS_DAX_INODES_H
#define FS_DAX_INODES_H

#include "fs/dax/state.h"

/* The caller holds the lock of `dax`. NULL if it is idle. */
struct dax_inode *inodes_find(struct dax *dax, uint64_t ino);

/* Takes a reference. NULL if memory is short. */
struct dax_inode *inodes_get(struct dax *dax, uint64_t ino);
void inodes_put(struct dax *dax, struct dax_inode *inode);

bool inodes_is_atomic(struct dax *dax, uint64_t ino);

/* ---- The caller holds the inode's lock. ---- */

/* Checks what its mode promises (dax.h). */
void mode_check_invariants(const struct dax_inode *inode);

/* Gives an idle inode its mode. */
void mode_use_page_cache(struct dax *dax, struct dax_inode *inode, enum dax_reason reason);
int mode_use_vmo(struct dax *dax, struct dax_inode *inode, enum dax_reason reason);

/* Gives the VMO its memfd. -EMFILE past the limit. */
int mode_share(struct dax *dax, struct dax_inode *inode);

/*
 * Makes the inode idle, unless it has an open or a use. Passthrough mappings keep it too, unless
 * `force`; it returns false if they alone did.
 */
bool mode_try_end(struct dax *dax, struct dax_inode *inode, bool force);

/* Says that mappings may store to it from now on. This one needs only a reference. */
void mode_expect_stores(struct dax *dax, struct dax_inode *inode);

#endif
