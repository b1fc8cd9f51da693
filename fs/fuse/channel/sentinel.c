#include "fs/fuse/channel/sentinel.h"

#include "fs/fuse/channel/wire.h"
#include "util/host_page.h"
#include "util/packet.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define NAME "fuse-sentinel" /* not the daemon's, so that killing that by name spares this */
#define POLL_MS 1

/* What comes with a descriptor. */
enum {
    TO_HOLD,
    TO_GUARD
};

static struct {
    pid_t process;
    int socket;
    char *slots; /* shared: a host page for each */
    atomic_bool taken[SENTINEL_SLOTS];
} sentinel;

static char *slot_page(size_t slot)
{
    return sentinel.slots + slot * host_page_size();
}

/* ---- In the sentinel ---- */

static void take_name(void)
{
    char arguments[16384];
    FILE *file = fopen("/proc/self/cmdline", "re");
    size_t length = file ? fread(arguments, 1, sizeof(arguments), file) : 0;

    prctl(PR_SET_NAME, NAME);
    if (file)
        fclose(file);
    if (length > 0 && strncmp(arguments, program_invocation_name, length) == 0)
        strncpy(program_invocation_name, NAME, length - 1);
}

static void await_death(pid_t daemon)
{
    sigset_t signals;
    siginfo_t signal;

    sigfillset(&signals);
    sigprocmask(SIG_SETMASK, &signals, NULL);
    sigemptyset(&signals);
    sigaddset(&signals, SIGRTMAX);
    prctl(PR_SET_PDEATHSIG, SIGRTMAX);
    while (getppid() == daemon && !(sigwaitinfo(&signals, &signal) > 0 && signal.si_pid == daemon))
        continue;
}

/*
 * Until now the device has waited in the socket, where nothing takes this process for the daemon.
 */
static int receive_device(int socket)
{
    struct packet packet;
    char purpose = TO_HOLD;

    while (purpose != TO_GUARD) {
        packet_to_receive(&packet, &purpose, sizeof(purpose));
        if (recvmsg(socket, &packet.header, MSG_DONTWAIT) <= 0)
            return -1;
    }
    return packet_descriptor(&packet);
}

/* The daemon stays this process's parent for as long as it has a thread. */
static void keep_watch(pid_t daemon, int socket)
{
    dup2(socket, STDIN_FILENO);
    closefrom(STDIN_FILENO + 1);
    take_name();
    await_death(daemon);

    int device = receive_device(STDIN_FILENO);
    struct wire_buffer *buffer = calloc(1, sizeof(*buffer));

    while (device >= 0 && buffer && getppid() == daemon) {
        for (size_t i = 0; i < SENTINEL_SLOTS; i++) {
            const struct fuse_in_header *header =
                (void *)(slot_page(i) + offsetof(struct wire_buffer, header));

            if (header->unique)
                wire_refuse(device, header->unique);
        }
        while (wire_receive(device, buffer) == 0)
            wire_refuse(device, buffer->header.unique);
        poll(NULL, 0, POLL_MS);
    }
    free(buffer);
}

/* ---- In the daemon ---- */

void sentinel_start(void)
{
    void *slots = mmap(NULL, SENTINEL_SLOTS * host_page_size(), PROT_READ | PROT_WRITE,
                       MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pid_t daemon = getpid();
    int ends[2];

    if (slots == MAP_FAILED || socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends))
        return;
    sentinel.slots = slots;
    sentinel.process = fork();
    if (sentinel.process == 0) {
        keep_watch(daemon, ends[1]);
        _exit(0);
    }
    close(ends[1]);
    sentinel.socket = ends[0];
}

static void hand_over(int descriptor, char purpose)
{
    struct packet packet;

    packet_to_send(&packet, &purpose, sizeof(purpose), descriptor);
    if (sentinel.process > 0)
        sendmsg(sentinel.socket, &packet.header, MSG_DONTWAIT | MSG_NOSIGNAL);
}

void sentinel_guard(int device)
{
    hand_over(device, TO_GUARD);
}

void sentinel_hold(int descriptor)
{
    hand_over(descriptor, TO_HOLD);
}

void sentinel_stop(void)
{
    if (sentinel.process <= 0)
        return;
    kill(sentinel.process, SIGKILL);
    TEMP_FAILURE_RETRY(waitpid(sentinel.process, NULL, 0));
    close(sentinel.socket);
    sentinel.process = 0;
}

/* With an old size of 0, mremap maps a shared page a second time. */
int sentinel_take_slot(struct wire_buffer *buffer)
{
    for (int slot = 0; sentinel.slots && slot < SENTINEL_SLOTS; slot++) {
        if (atomic_exchange(&sentinel.taken[slot], true))
            continue;
        if (mremap(slot_page((size_t)slot), 0, host_page_size(), MREMAP_MAYMOVE | MREMAP_FIXED,
                   buffer) != MAP_FAILED)
            return slot;
        sentinel_return_slot(slot);
        break;
    }
    return -1;
}

void sentinel_return_slot(int slot)
{
    if (slot >= 0)
        sentinel.taken[slot] = false;
}
