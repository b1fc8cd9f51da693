"""A mount, and processes that run actor.c on it. A file is spelled with a letter for each page."""

import errno
import fcntl
import functools
import mmap
import os
import select
import signal
import socket
import struct
from pathlib import Path

import harness

ACTOR = harness.BUILD / "tests" / "owners" / "actor"
KERNEL = tuple(map(int, os.uname().release.split(".")[:2]))
PAGE = 4096
TO_END = (1 << 64) - 1
MAP_SIZE = 16 << 20  # every file is mapped this far, whatever its size
PAGERFS_MAP_WRITE = 1
PAGERFS_MAP_DIRECT = 2
STATS_MAX = 250
STAT = struct.Struct("56sQ")

# The daemon sees no pid of any actor.
OWN_PID_NAMESPACE = ("unshare", "--pid", "--fork", "--kill-child")


def need_direct():
    if not harness.IS_ROOT or KERNEL < (6, 6):
        harness.skip("direct mappings need root and Linux 6.6")


def need_awaited_writebacks():
    if KERNEL < (6, 16):
        harness.skip("needs Linux 6.16, whose munmap waits until the daemon has its stores")


def stamp(letter):
    return ord(letter) * 0x01010101


def fill(letters):
    return b"".join(letter.encode() * PAGE for letter in letters)


def spell(data):
    """The inverse of fill, with "." for zeros and "?" for a mixture."""
    pages = (data[at:at + PAGE] for at in range(0, len(data), PAGE))
    return "".join(chr(page[0] or ord(".")) if page == page[:1] * PAGE else "?" for page in pages)


class Actor:
    """`actor.fsync(fd)` gives that order and returns its answer; a failure is an OSError."""

    def __init__(self, test, channel, pid):
        self.test = test
        self.channel = channel
        self.pid = pid
        self.pidfd = os.pidfd_open(pid)
        test.actors.append(self)

    def __getattr__(self, verb):
        return functools.partial(self.call, verb)

    def call(self, *words):
        self.order(*words)
        return self.answer()

    def order(self, *words):
        self.channel.send(os.fsencode(" ".join(map(str, words))))

    def answer(self):
        text = self.channel.recv(64)
        self.test.assertTrue(text, "the actor has ended")
        if int(text) < 0:
            raise OSError(-int(text), os.strerror(-int(text)))
        return int(text)

    def committed(self):
        """The answer to a commit that the manual allows to fail with EIO."""
        try:
            self.answer()
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return False
        return True

    def fork(self):
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            socket.send_fds(self.channel, [b"fork"], [theirs.fileno()])
        child = Actor(self.test, ours, self.answer())
        child.answer()
        return child

    def exit(self, status=0):
        self.order("exit", status)
        self._await_end()

    def kill(self):
        signal.pidfd_send_signal(self.pidfd, signal.SIGKILL)
        self._await_end()

    def _await_end(self):
        select.select([self.pidfd], [], [])
        os.close(self.pidfd)
        self.channel.close()
        self.test.actors.remove(self)


class Handle:
    """An actor's open of a file, and its mapping unless the way is "write"."""

    def __init__(self, actor, way, fd, address):
        self.actor = actor
        self.way = way
        self.fd = fd
        self.address = address

    @classmethod
    def open(cls, actor, path, way, flags=os.O_RDWR):
        fd = actor.open(flags, path)
        address = None
        if way == "cache":
            address = actor.mmap(fd, MAP_SIZE, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED)
        elif way == "direct":
            address = actor.map(fd, MAP_SIZE, PAGERFS_MAP_WRITE | PAGERFS_MAP_DIRECT)
        return cls(actor, way, fd, address)

    def fork(self):
        """The same open and mapping, in a new child."""
        return Handle(self.actor.fork(), self.way, self.fd, self.address)

    def order_to_put(self, page, letter):
        place = ("store", self.address + page * PAGE) if self.address else self._at("write", page)
        return (*place, PAGE, stamp(letter))

    def order_to_get(self, page):
        place = ("load", self.address + page * PAGE) if self.address else self._at("read", page)
        return (*place, PAGE)

    def _at(self, verb, page):
        return verb, self.fd, page * PAGE

    def put(self, page, letter):
        self.actor.call(*self.order_to_put(page, letter))

    def write(self, page, letter):
        self.actor.write(self.fd, page * PAGE, PAGE, stamp(letter))

    def get(self, page):
        found = self.actor.call(*self.order_to_get(page))
        return "?" if found == 0xFFFFFFFF else chr(found & 0xFF or ord("."))

    def begin(self):
        self.actor.begin(self.fd, 0)

    def sync(self):
        self.actor.fsync(self.fd)

    def try_sync(self):
        self.actor.order("fsync", self.fd)
        return self.actor.committed()

    def discard(self):
        self.actor.discard(self.fd, 0, TO_END)

    def unmap(self):
        if self.address:
            self.actor.call("unmap" if self.way == "direct" else "munmap", self.address, MAP_SIZE)
            self.address = None

    def close(self):
        self.unmap()
        self.actor.close(self.fd)


class StageTest(harness.TestCase):
    """A subclass names the way in which actors reach a file: "write", "cache" or "direct"."""

    way = "write"
    prefix = ()

    def setUp(self):
        super().setUp()
        if self.way == "direct":
            need_direct()
        if self.prefix:
            harness.need_root()
        self.actors = []
        self.fs = self.new_mount("dax=always" if self.way == "direct" else "")
        self.errors = self.new_path("errors")
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs, open(self.errors, "wb") as errors:
            self.ancestor = Actor(self, ours, self.spawn(ACTOR, stdin=theirs, stderr=errors).pid)
        self.actors.remove(self.ancestor)
        self.addCleanup(self._clear_stage)

    def new_mount(self, options):
        return self.mount(options=options, size="64M", prefix=self.prefix)

    def _clear_stage(self):
        self.actors.append(self.ancestor)
        self.kill_actors()
        self.assertEqual(self.errors.read_text(errors="replace"), "")

    def kill_actors(self):
        while self.actors:
            self.actors[-1].kill()

    def actor(self):
        actor = self.ancestor.fork()
        if self.way == "direct":
            actor.register(self.fs.dir)
        return actor

    def open(self, path, actor=None, way=None, flags=os.O_RDWR):
        """Opens and maps a file, by default in a new actor."""
        return Handle.open(actor or self.actor(), path, way or self.way, flags)

    def make(self, letters="oooo", atomic=True):
        """A durable file that nobody has open."""
        path = self.fs.dir / self.new_path("file").name
        with open(path, "wb", buffering=0) as file:
            file.write(fill(letters))
            os.fsync(file.fileno())
        if atomic:
            self.pagerfs("attr", "+atomic", path)
        self.await_no_opens()
        return path

    def stats(self):
        """The daemon's counters by their dotted names, at less cost than a process."""
        reply = bytearray(8 + STATS_MAX * STAT.size)
        directory = os.open(self.fs.dir, os.O_RDONLY)
        try:
            fcntl.ioctl(directory, 2 << 30 | len(reply) << 16 | 0xF542, reply)
        finally:
            os.close(directory)
        rows = STAT.iter_unpack(reply[8:])
        return {name.rstrip(b"\0").decode(): value for name, value in rows}

    def open_files(self):
        return self.stats()["fs.open_files"]

    def await_no_opens(self):
        harness.wait_until(lambda: self.open_files() == 0, "the last close")

    def saved(self, path):
        """What is left of a file when every actor has been killed and the volume mounted again."""
        self.kill_actors()
        self.fs.remount()
        return spell(Path(path).read_bytes())
