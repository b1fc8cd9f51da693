"""Programs that call pagerfs_begin, and find themselves inside a `pagerfs txn`."""

import errno
import socket
import subprocess
from types import SimpleNamespace

import harness
from dax.support import Puppet
from txn import callers

# Forks a process that serves a connection in place of the standard input and output.
FORK = """
import socket

def fork_to(address):
    if pid := os.fork():
        return pid
    channel = socket.socket(socket.AF_UNIX)
    channel.connect(address)
    for stream in (0, 1):
        os.dup2(channel.fileno(), stream)
    serve()
    os._exit(0)
"""


class Guests(callers.TestCase):
    def setUp(self):
        super().setUp()
        self.start()
        self.other = self.make("other")
        self.command = self.caller(
            self.path, prefix=(harness.PAGERFS, "txn", self.path, self.other, "--"),
            stderr=subprocess.DEVNULL)
        self.command(f"exec({FORK!r})")
        self.one, self.two = self.child(), self.child()

    def child(self):
        """A child of the command, with an open of its own."""
        address = str(self.new_path("socket"))
        with socket.create_server(address, family=socket.AF_UNIX) as server:
            pid = self.command(f"fork_to({address!r})")
            with server.accept()[0] as channel:
                streams = [self.enterContext(channel.makefile(mode)) for mode in "wr"]
        process = SimpleNamespace(stdin=streams[0], stdout=streams[1], pid=pid)
        child = callers.Caller(Puppet(process))
        child.open(self.path)
        return child

    def end(self, child, status):
        child.send(f"os._exit({status})")
        self.command(f"os.waitpid({child.process.pid}, 0)")

    def finish(self, status, data, *children):
        for child in children:
            self.end(child, 0)
        self.command.send("os._exit(0)")
        self.assertEqual((self.command.process.wait(), self.path.read_bytes()), (status, data))

    def test_they_take_turns(self):
        self.one("begin(fd); os.pwrite(fd, b'1', 0)")
        self.assert_errno(errno.EBUSY, self.two, "begin(fd, NOWAIT)")
        self.assert_errno(errno.EBUSY, self.two, "os.fsync(fd)")
        self.assert_errno(errno.EDEADLK, self.one, "begin(fd)")
        self.two.send("begin(fd)")
        self.wait_for_waiters(self.path, self.two.process)
        self.one("discard(fd)")
        self.two.answer()
        self.two("os.pwrite(fd, b'2', 1); os.fsync(fd)")
        self.finish(0, b"o2d", self.one, self.two)

    def test_the_call_that_would_close_a_circle_is_refused(self):
        for child in (self.one, self.two):
            child.open(self.other, name="other")
        self.one("begin(fd)")
        self.two("begin(other)")
        self.one.send("begin(other)")
        self.wait_for_waiters(self.other, self.one.process)
        self.assert_errno(errno.EDEADLK, self.two, "begin(fd)")
        self.two("discard(other)")
        self.one.answer()
        self.finish(0, b"old", self.one, self.two)

    def assert_half_is_never_committed(self, abandon, *others):
        self.one("begin(fd); os.pwrite(fd, b'1', 0)")
        abandon()
        self.two("begin(fd); os.pwrite(fd, b'2', 1)")
        self.assert_errno(errno.EIO, self.two, "os.fsync(fd)")
        self.two("discard(fd)")
        self.finish(125, b"old", self.two, *others)

    def test_an_exit_with_an_error_abandons_the_turn(self):
        self.assert_half_is_never_committed(lambda: self.end(self.one, 1))

    def test_an_exit_with_0_abandons_the_turn(self):
        self.assert_half_is_never_committed(lambda: self.end(self.one, 0))

    def test_a_close_abandons_the_turn(self):
        self.assert_half_is_never_committed(lambda: self.one("os.close(fd)"), self.one)

    def test_a_discard_that_takes_the_commands_changes_along_fails_its_commit(self):
        self.command("os.pwrite(fd, b'c', 0)")
        self.one("begin(fd); os.pwrite(fd, b'1', 1); discard(fd)")
        self.command("os.pwrite(fd, b'c', 2)")
        self.finish(125, b"old", self.one, self.two)

    def test_the_commands_discard_fails_the_commit_of_the_guest(self):
        self.one("begin(fd); os.pwrite(fd, b'1', 0)")
        self.command("discard(fd)")
        self.one("os.pwrite(fd, b'1', 1)")
        self.assert_errno(errno.EIO, self.one, "os.fsync(fd)")
        self.finish(125, b"old", self.one, self.two)


if __name__ == "__main__":
    harness.main()
