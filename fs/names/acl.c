#include "fs/names/acl.h"

#include "fs/names/xattr_row.h"
#include "util/bytes.h"

#include <errno.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#define ACCESS_NAME "system.posix_acl_access"
#define DEFAULT_NAME "system.posix_acl_default"

#define HEADER_SIZE sizeof(struct posix_acl_xattr_header)
#define ENTRY_SIZE sizeof(struct posix_acl_xattr_entry)
#define PERMISSIONS_AT offsetof(struct posix_acl_xattr_entry, e_perm)
#define MINIMAL_SIZE (HEADER_SIZE + 3 * ENTRY_SIZE) /* owner, group, other: just a mode */
#define LARGEST_SIZE 4096                           /* all that the kernel will read */

/* The three entries that stand for the mode. The group's is the mask, if there is a mask. */
enum {
    OTHER_CLASS,
    GROUP_CLASS,
    OWNER_CLASS,
    CLASSES
};

struct acl {
    size_t size;
    size_t class_at[CLASSES]; /* where each one's permissions are in `bytes` */
    uint8_t bytes[LARGEST_SIZE];
};

bool acl_is_name(const char *name)
{
    return strcmp(name, ACCESS_NAME) == 0 || strcmp(name, DEFAULT_NAME) == 0;
}

/* Tags are single bits that come in rising order. Only those of named users and groups repeat. */
static bool may_follow(unsigned tag, unsigned previous)
{
    if (tag == 0 || tag > ACL_OTHER || (tag & (tag - 1)))
        return false;
    return tag > previous || (tag == previous && (tag & (ACL_USER | ACL_GROUP)));
}

/* Checks the bytes, and finds the classes. */
static bool parse(struct acl *acl)
{
    unsigned needed = ACL_USER_OBJ | ACL_GROUP_OBJ | ACL_OTHER;
    unsigned previous = 0;
    unsigned seen = 0;

    if (acl->size < MINIMAL_SIZE || acl->size > LARGEST_SIZE ||
        (acl->size - HEADER_SIZE) % ENTRY_SIZE || get_le32(acl->bytes) != POSIX_ACL_XATTR_VERSION)
        return false;
    for (size_t at = HEADER_SIZE; at < acl->size; at += ENTRY_SIZE) {
        unsigned tag = get_le16(acl->bytes + at);

        if (!may_follow(tag, previous) || get_le16(acl->bytes + at + PERMISSIONS_AT) > S_IRWXO)
            return false;
        if (tag & (ACL_USER | ACL_GROUP))
            needed |= ACL_MASK;
        else if (tag == ACL_USER_OBJ)
            acl->class_at[OWNER_CLASS] = at + PERMISSIONS_AT;
        else
            acl->class_at[tag == ACL_OTHER ? OTHER_CLASS : GROUP_CLASS] = at + PERMISSIONS_AT;
        seen |= previous = tag;
    }
    return (seen & needed) == needed;
}

bool acl_is_possible(mode_t mode, const char *name, const void *value, size_t size)
{
    struct acl acl = {.size = size};

    if (size > LARGEST_SIZE || S_ISLNK(mode) || (strcmp(name, DEFAULT_NAME) == 0 && !S_ISDIR(mode)))
        return false;
    memcpy(acl.bytes, value, size);
    return parse(&acl);
}

static mode_t get_permissions(const struct acl *acl)
{
    mode_t mode = 0;

    for (unsigned i = 0; i < CLASSES; i++)
        mode |= (mode_t)get_le16(acl->bytes + acl->class_at[i]) << (3 * i);
    return mode;
}

static void set_permissions(struct acl *acl, mode_t mode)
{
    for (unsigned i = 0; i < CLASSES; i++)
        put_le16(acl->bytes + acl->class_at[i], (mode >> (3 * i)) & S_IRWXO);
}

/* -ENODATA if the inode has no such list. */
static int load(struct update *update, uint64_t ino, const char *name, struct acl *acl)
{
    struct inode_row *row;
    int rc = update_edit(update, ino, &row);

    if (rc || row->xattrs == 0)
        return rc ? rc : -ENODATA;

    ssize_t size = xattr_row_get(update->fs, update, ino, name, acl->bytes, sizeof(acl->bytes));

    if (size < 0)
        return (int)size;
    acl->size = (size_t)size;
    return parse(acl) ? 0 : -EBADMSG;
}

static int store(struct update *update, uint64_t ino, const char *name, const struct acl *acl)
{
    return xattr_row_put(update, ino, name, acl->bytes, acl->size, 0);
}

static int drop(struct update *update, uint64_t ino, const char *name)
{
    int rc = xattr_row_delete(update, ino, name);

    return rc == -ENODATA ? 0 : rc;
}

int acl_set(struct update *update, uint64_t ino, const char *name, const void *value, size_t size,
            bool drop_setgid)
{
    bool is_default = strcmp(name, DEFAULT_NAME) == 0;
    struct acl acl = {.size = size};
    struct inode_row *row;
    int rc = update_edit(update, ino, &row);

    if (rc)
        return rc;
    if (S_ISLNK(row->mode))
        return -EOPNOTSUPP;
    if (size == 0 || size == HEADER_SIZE)
        return drop(update, ino, name);
    if (size > LARGEST_SIZE)
        return -E2BIG;
    memcpy(acl.bytes, value, size);
    if (!parse(&acl))
        return -EINVAL;
    if (is_default)
        return S_ISDIR(row->mode) ? store(update, ino, name, &acl) : -EACCES;
    row->mode &= ~(mode_t)(ACCESSPERMS | (drop_setgid ? S_ISGID : 0));
    row->mode |= get_permissions(&acl);
    return size == MINIMAL_SIZE ? drop(update, ino, name) : store(update, ino, name, &acl);
}

int acl_follow_mode(struct update *update, uint64_t ino)
{
    struct inode_row *row;
    struct acl acl;
    int rc = update_edit(update, ino, &row);

    if (rc == 0)
        rc = load(update, ino, ACCESS_NAME, &acl);
    if (rc)
        return rc == -ENODATA ? 0 : rc;
    set_permissions(&acl, row->mode);
    return store(update, ino, ACCESS_NAME, &acl);
}

int acl_inherit(struct update *update, uint64_t dir, uint64_t ino, mode_t umask)
{
    struct inode_row *row;
    struct acl acl;
    int rc = update_edit(update, ino, &row);

    if (rc)
        return rc;
    rc = load(update, dir, DEFAULT_NAME, &acl);
    if (rc == -ENODATA) {
        row->mode &= ~(umask & ACCESSPERMS);
        return 0;
    }
    if (rc == 0 && S_ISDIR(row->mode))
        rc = store(update, ino, DEFAULT_NAME, &acl);
    if (rc)
        return rc;
    row->mode &= get_permissions(&acl) | ~(mode_t)ACCESSPERMS;
    set_permissions(&acl, row->mode);
    return acl.size == MINIMAL_SIZE ? 0 : store(update, ino, ACCESS_NAME, &acl);
}
