#include "fs/fuse/channel/front.h"

#include <errno.h>
#include <sys/eventfd.h>

void server_stop(struct server *server)
{
    int saved = errno;

    eventfd_write(server->stop_event, 1);
    errno = saved;
}
