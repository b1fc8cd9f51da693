"""The control socket of the test's own mount, spoken to directly: its guards and bad input."""

import errno
import fcntl
import os
import socket
import struct

import harness
import support
from support import PAGE

GET_TICKET = 0x8028F520
BEGIN = 0x4004F51C
REGISTER, SESSION, MEMFD, ATTACH, DETACH, SYNC, RESERVE, HOLD, ADVISE = range(1, 10)


def request(kind, ticket=b"", *, version=1, argument=0, address=0, offset=0, length=PAGE):
    fields = version, kind, argument, b"", ticket, address, offset, length
    return struct.pack("=HHI16s32sQQQ", *fields)


def connect(name):
    channel = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    channel.connect(f"\0pagerfs/{name.hex()}")
    return channel


def ask(channel, packet, fds=()):
    """The descriptor that the reply carried, if any. A refusal is an OSError."""
    socket.send_fds(channel, [packet], fds)
    reply, received, _, _ = socket.recv_fds(channel, 64, 1)
    status = struct.unpack_from("=i", reply)[0] if reply else -errno.EPIPE
    if status:
        raise OSError(-status, os.strerror(-status))
    return received[0] if received else None


def ticket_of(fd):
    return fcntl.ioctl(fd, GET_TICKET, bytes(40))[:32]


class Control(support.TestCase):
    def setUp(self):
        super().setUp()
        self.volume = self.dax_mount()
        self.path = self.make_file(self.volume, PAGE)
        self.name = os.getxattr(self.path, "system.pagerfs.control")
        self.channel = self.connect()
        ask(self.channel, request(REGISTER))

    def connect(self):
        channel = connect(self.name)
        self.addCleanup(channel.close)
        return channel

    def ticket(self, flags, path=None):
        fd = os.open(path or self.path, flags)
        self.addCleanup(os.close, fd)
        return ticket_of(fd)

    def refuses(self, error, *arguments, fds=(), **fields):
        self.assert_errno(error, ask, self.channel, request(*arguments, **fields), fds)

    def test_a_sync_that_outlives_its_sender_commits_nothing_for_the_next_owner(self):
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as late:
            self.in_child(late.connect, f"\0pagerfs/{self.name.hex()}")
            with open(self.path, "r+b", buffering=0) as file:
                fcntl.ioctl(file, BEGIN, bytes(4))
                file.write(b"half")
                self.assert_errno(errno.ESRCH, ask, late, request(SYNC, ticket_of(file)))
        self.assertEqual(self.path.read_bytes(), b"\1" * PAGE)

    def test_a_ticket_gives_no_more_than_its_open(self):
        reader, writer = self.ticket(os.O_RDONLY), self.ticket(os.O_RDWR)
        other = self.ticket(os.O_RDONLY, self.make_file(self.volume, PAGE, "other"))
        for ticket, access in ((reader, os.O_RDONLY), (writer, os.O_RDWR)):
            with open(ask(self.channel, request(MEMFD, ticket)), "rb") as memfd:
                self.assertEqual(fcntl.fcntl(memfd, fcntl.F_GETFL) & os.O_ACCMODE, access)
                self.assertEqual(os.fstat(memfd.fileno()).st_mode & 0o277, 0)
        self.refuses(errno.EACCES, RESERVE, reader, argument=1)
        for wrong in (writer[:16], writer[:16] + reader[16:], other[:16] + reader[16:]):
            self.refuses(errno.EBADF, MEMFD, wrong)
        self.refuses(errno.EBADF, MEMFD, self.ticket(os.O_WRONLY))

        with open(self.path, "r+b") as closed:
            expired = ticket_of(closed)
        self.path.read_bytes()  # an open waits for earlier closes
        self.refuses(errno.EBADF, MEMFD, expired)

        # Nor does an expired ticket lead to an open that is still there, such as `writer`.
        ino, serial, secret = struct.unpack("=QQ16s", expired)
        for step in range(-8, 9):
            near = struct.pack("=QQ16s", ino, (serial + step) % 2**64, secret)
            self.refuses(errno.EBADF, MEMFD, near)

    def test_a_file_in_the_page_cache_has_no_memfd(self):
        self.channel.close()
        ticket = self.ticket(os.O_RDWR)
        self.channel = self.connect()
        self.refuses(errno.ENODEV, MEMFD, ticket)

    def test_bad_requests(self):
        ticket = self.ticket(os.O_RDWR)
        self.refuses(errno.EPROTONOSUPPORT, REGISTER, version=2)
        self.refuses(errno.EOPNOTSUPP, 999)
        self.refuses(errno.EINVAL, SESSION)
        with open(os.devnull) as not_a_userfaultfd:
            self.refuses(errno.EINVAL, SESSION, fds=[not_a_userfaultfd.fileno()] * 3)
        for kind in (ATTACH, DETACH, HOLD):
            self.refuses(errno.ESRCH, kind, ticket)
        for offset, length in ((1, PAGE), (0, 0), (PAGE, 2**64 - PAGE), (2**63, PAGE)):
            self.refuses(errno.EINVAL, SYNC, ticket, offset=offset, length=length)
        self.refuses(errno.EINVAL, ADVISE, ticket, argument=3)
        ask(self.channel, request(SYNC, ticket))
        self.assert_errno(errno.EPIPE, ask, self.channel, request(SYNC, ticket)[:-1])

    def test_a_client_that_reads_no_reply_is_dropped_and_leaves_nothing(self):
        before = len(os.listdir(f"/proc/{self.volume.pid}/fd"))
        deaf = self.connect()
        with self.assertRaises(ConnectionError), open(os.devnull) as unwanted:
            while True:
                socket.send_fds(deaf, [request(REGISTER)], [unwanted.fileno()] * 2)
        ask(self.channel, request(REGISTER))
        harness.wait_until(
            lambda: len(os.listdir(f"/proc/{self.volume.pid}/fd")) <= before, "its descriptors"
        )

    def test_connections_are_bounded(self):
        small = self.dax_mount(prefix=("prlimit", "--nofile=192"))
        self.name = os.getxattr(small.dir, "system.pagerfs.control")
        for _ in range(8):
            ask(self.connect(), request(REGISTER))
        self.assertEqual(self.connect().recv(1), b"")

    def test_other_users_are_kept_from_a_private_mount(self):
        harness.need_root()
        private = self.dax_mount(user=True)
        name = self.in_child(os.getxattr, private.dir, "system.pagerfs.control", user=True)

        def as_stranger():
            os.setuid(harness.USER_UID - 1)
            with connect(name) as channel:
                return channel.recv(1)

        self.assertEqual(self.in_child(as_stranger), b"")


if __name__ == "__main__":
    harness.main()
