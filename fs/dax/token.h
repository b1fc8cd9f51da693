/* Secrets that clients present. */
#ifndef FS_DAX_TOKEN_H
#define FS_DAX_TOKEN_H

#include "client/protocol.h"

#include <errno.h>
#include <stddef.h>
#include <sys/random.h>

static inline int token_make(struct pagerfs_token *token)
{
    return getrandom(token, sizeof(*token), 0) == sizeof(*token) ? 0 : -EIO;
}

/* Takes the same time wherever they differ. */
static inline bool token_matches(const struct pagerfs_token *a, const struct pagerfs_token *b)
{
    unsigned difference = 0;

    for (size_t i = 0; i < sizeof(a->bytes); i++)
        difference |= a->bytes[i] ^ b->bytes[i];
    return difference == 0;
}

#endif
