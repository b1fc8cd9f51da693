#include "journal/disk/index_home.h"

#include "journal/disk/host_file.h"
#include "util/path.h"
#include "util/uuid.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define COPIES_MAX 1000
#define STEM_SIZE (PATH_MAX + UUID_TEXT_SIZE + 16)
#define DEATH_GRACE_US 20000 /* a killed process lets go of its locks one by one */

/* An index shows every name, so the last directory is private. */
static int make_directories(char *path)
{
    for (char *slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        mkdir(path, 0755); /* a failure shows below */
        *slash = '/';
    }
    return mkdir(path, 0700) == 0 || errno == EEXIST ? 0 : -errno;
}

/* -EAGAIN if a copy of the volume has the name. */
static int take_name(const char *stem, bool read_only, bool patient, int *lock)
{
    char path[STEM_SIZE + sizeof(".lock")];
    int flags = (read_only ? O_RDONLY : O_RDWR | O_CREAT) | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC;
    int rc;

    snprintf(path, sizeof(path), "%s.lock", stem);
    *lock = open(path, flags, 0600);
    if (*lock < 0)
        return read_only ? 0 : -errno;
    rc = file_lock(*lock, read_only);
    if (rc == -EAGAIN && patient) {
        usleep(DEATH_GRACE_US);
        rc = file_lock(*lock, read_only);
    }
    if (rc) {
        close(*lock);
        *lock = -1;
    }
    return rc;
}

static int take_first_free(const char *home, const uint8_t *uuid, bool read_only, char *stem,
                           int *lock)
{
    char text[UUID_TEXT_SIZE];
    int rc;

    snprintf(stem, STEM_SIZE, "%s/%s", home, uuid_to_text(text, uuid));
    rc = take_name(stem, read_only, true, lock);
    for (unsigned copy = 2; rc == -EAGAIN && copy <= COPIES_MAX; copy++) {
        snprintf(stem, STEM_SIZE, "%s/%s-%u", home, text, copy);
        rc = take_name(stem, read_only, false, lock);
    }
    return rc;
}

int index_home_take(const char *directory, const uint8_t *uuid, bool read_only, char **path,
                    int *lock, struct error *error)
{
    char stem[STEM_SIZE];
    char home[PATH_MAX];
    int rc = path_resolve(directory, home);

    *path = NULL;
    *lock = -1;
    if (rc == 0 && !read_only)
        rc = make_directories(home);
    if (rc == 0)
        rc = take_first_free(home, uuid, read_only, stem, lock);
    if (rc == -EAGAIN)
        return error_set(error, -EBUSY, "%d copies of the volume have their index in %s already",
                         COPIES_MAX, directory);
    if (rc == 0 && asprintf(path, "%s.index", stem) < 0) {
        *path = NULL;
        rc = -ENOMEM;
    }
    if (rc == 0)
        return 0;
    if (*lock >= 0)
        close(*lock);
    *lock = -1;
    error_errno(error, rc, "cannot keep the index in %s (index= or --index names another place)",
                directory);
    return rc;
}

void index_home_discard(const char *directory, const uint8_t *uuid)
{
    char path[STEM_SIZE + sizeof(".index")];
    char text[UUID_TEXT_SIZE];
    char stem[STEM_SIZE];
    int lock;

    snprintf(stem, sizeof(stem), "%s/%s", directory, uuid_to_text(text, uuid));
    snprintf(path, sizeof(path), "%s.index", stem);
    if (access(path, F_OK) != 0 || take_name(stem, false, false, &lock) != 0)
        return;
    unlink(path);
    snprintf(path, sizeof(path), "%s.lock", stem);
    unlink(path);
    close(lock);
}
