#include "fs/fuse/handlers/views.h"

#include "fs/fuse/channel/loop.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#define PREFIX ".pagerfs-view-"
#define UNOPENED_MAX 1024 /* of one open */

static size_t count_unopened(struct server *server, const struct handle *maker)
{
    const struct view_name *name;
    size_t count = 0;

    pthread_mutex_lock(&server->handles_lock);
    LIST_FOREACH (name, &server->view_names, link)
        count += name->maker == maker;
    pthread_mutex_unlock(&server->handles_lock);
    return count;
}

int views_make(struct ioctl_call *call)
{
    struct server *server = call->server;
    uint64_t secret[2];

    if (count_unopened(server, call->handle) >= UNOPENED_MAX)
        return -EMFILE;
    if (getrandom(secret, sizeof(secret), 0) != sizeof(secret))
        return -EIO;

    struct view_name *name = calloc(1, sizeof(*name));

    fs_settle(server->fs, call->ino, false);

    int rc = name ? fs_make_view(call->handle->file, &name->ino) : -ENOMEM;

    if (rc) {
        free(name);
        return rc;
    }
    snprintf(name->secret.name, sizeof(name->secret.name), PREFIX "%016" PRIx64 "%016" PRIx64,
             secret[0], secret[1]);
    name->maker = call->handle;
    memcpy(call->data, &name->secret, sizeof(name->secret));
    pthread_mutex_lock(&server->handles_lock);
    LIST_INSERT_HEAD(&server->view_names, name, link);
    pthread_mutex_unlock(&server->handles_lock);
    return 0;
}

uint64_t views_look_up(struct server *server, uint64_t dir, const char *name)
{
    struct view_name *view;
    uint64_t ino = 0;

    if (strncmp(name, PREFIX, strlen(PREFIX)) != 0)
        return 0;
    pthread_mutex_lock(&server->handles_lock);
    LIST_FOREACH (view, &server->view_names, link) {
        if (strcmp(view->secret.name, name) == 0) {
            view->dir = dir;
            ino = view->ino;
        }
    }
    pthread_mutex_unlock(&server->handles_lock);
    return ino;
}

static struct view_name *take(struct server *server, uint64_t ino, const struct handle *maker)
{
    struct view_name *name;

    pthread_mutex_lock(&server->handles_lock);
    LIST_FOREACH (name, &server->view_names, link) {
        if (name->ino == ino || name->maker == maker) {
            LIST_REMOVE(name, link);
            break;
        }
    }
    pthread_mutex_unlock(&server->handles_lock);
    if (name)
        fs_forget(server->fs, name->ino);
    return name;
}

struct view_name *views_take_name(struct server *server, uint64_t ino)
{
    return take(server, ino, NULL);
}

/* Or the kernel would keep the view's pages cached long after it was closed. */
void views_retire_name(struct server *server, struct view_name *name)
{
    if (!name)
        return;
    loop_step_aside();
    fuse_lowlevel_notify_inval_entry(server->session, name->dir, name->secret.name,
                                     strlen(name->secret.name));
    free(name);
}

void views_abandon(struct server *server, const struct handle *maker)
{
    for (struct view_name *name; (name = take(server, 0, maker));)
        free(name);
}
