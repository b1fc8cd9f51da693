#include "client/session.h"

#include "client/kernel.h"
#include "client/lock.h"
#include "client/userfault.h"

#include <linux/close_range.h>
#include <pthread.h>
#include <semaphore.h>
#include <sys/prctl.h>

/* On the stack of the thread that starts the session, which holds the lock until `done`. */
struct startup {
    struct daemon *daemon;
    sem_t done;
    int rc;
};

/* Every page of a mapping of an empty file is past its end, which is SIGBUS. */
void session_lose(struct region *region)
{
    uintptr_t address = region->start;
    size_t length = region_length(region);

    int empty = KERNEL(memfd_create, "pagerfs-lost", MFD_CLOEXEC);
    if (empty < 0 ||
        kernel_mmap(&address, length, region->protection, MAP_SHARED | MAP_FIXED, empty, 0) != 0)
        kernel_mmap(&address, length, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
    if (empty >= 0)
        KERNEL(close, empty);
    region->kind = REGION_LOST;
}

static void end_session(struct daemon *daemon)
{
    client_lock();
    FOR_EACH_REGION (region, 0, UINTPTR_MAX) {
        if (region->kind == REGION_DIRECT && same_token(&region->daemon, &daemon->name))
            session_lose(region);
    }
    daemon->in_session = false;
    daemon->session = (struct pagerfs_token){0};
    client_unlock();
}

/* Returns the connection. Descriptors need no closing here: they go when the thread does. */
static int open_session(struct daemon *daemon)
{
    int rc = KERNEL(close_range, 0, ~0U, CLOSE_RANGE_UNSHARE);
    if (rc)
        return rc == -ENOSYS ? -EOPNOTSUPP : rc;

    int uffd = userfault_open(false);
    daemon->user_mode = uffd == -EPERM && daemon->accepts_user_mode;
    if (daemon->user_mode)
        uffd = userfault_open(true);
    int socket = uffd < 0 ? uffd : wire_connect(&daemon->name);
    if (socket < 0)
        return socket;

    struct exchange exchange = {.request.type = PAGERFS_REQUEST_SESSION, .sent = &uffd};
    rc = wire_exchange(socket, &exchange);
    if (rc)
        return rc;
    daemon->session = exchange.reply.session;
    daemon->in_session = true;
    return socket;
}

static void *guard_session(void *argument)
{
    struct startup *startup = argument;
    struct daemon *daemon = startup->daemon;
    char byte;

    prctl(PR_SET_NAME, GUARD_NAME);
    int socket = open_session(daemon);
    startup->rc = socket < 0 ? socket : 0;
    sem_post(&startup->done);
    if (socket < 0)
        return NULL;

    while (KERNEL(read, socket, &byte, sizeof(byte)) == -EINTR)
        continue;
    end_session(daemon);
    return NULL;
}

static void wait_without_cancelling(sem_t *semaphore)
{
    int state;

    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &state);
    while (sem_wait(semaphore) != 0)
        continue;
    pthread_setcancelstate(state, NULL);
}

int session_start(struct daemon *daemon)
{
    struct startup startup = {.daemon = daemon};
    pthread_t thread;

    if (daemon->in_session)
        return 0;

    /* The thread inherits the lock's mask, so it takes none of the program's signals. */
    sem_init(&startup.done, 0, 0);
    int rc = -pthread_create(&thread, NULL, guard_session, &startup);
    if (!rc) {
        pthread_detach(thread);
        wait_without_cancelling(&startup.done);
        rc = startup.rc;
    }
    sem_destroy(&startup.done);
    return rc;
}
