"""Drives puppet.c, so that one test can run for each way of reaching a file's bytes."""

import errno
import os
import subprocess
from pathlib import Path

import harness

PAGE = 4096
MIB = 1 << 20
TO_END = (1 << 64) - 1
MIXED = 256

# What pagerfs_register says when the machine does not allow direct mappings.
NO_DIRECT = (errno.EPERM, errno.EOPNOTSUPP)


def need_direct():
    if not harness.IS_ROOT or tuple(map(int, os.uname().release.split(".")[:2])) < (6, 6):
        harness.skip("direct mappings need root and Linux 6.6")


class Puppet:
    """`puppet.put(fd, 0, PAGE, 65)` runs that command; a failure is an OSError."""

    def __init__(self, test, way, user=False):
        prefix = [harness.PAGERFS, "run", "--"] if way == "shim" else []
        self.way = way
        self.test = test
        self.log = test.new_path("puppet")
        with open(self.log, "wb") as log:
            self.process = test.spawn(*prefix, harness.BUILD / "tests/txn/puppet", way, user=user,
                                      stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log,
                                      bufsize=0)
        test.addCleanup(self.check_log)
        test.addCleanup(self.kill)

    def check_log(self):
        """A puppet is always killed, so its status cannot tell that a sanitizer spoke."""
        text = self.log.read_text(errors="replace")
        if harness.SANITIZER_REPORT.search(text):
            self.test.fail(text)

    def __getattr__(self, command):
        def call(*words):
            self.process.stdin.write(os.fsencode(" ".join(map(str, (command, *words))) + "\n"))
            answer = self.process.stdout.readline()
            if not answer:
                raise AssertionError(f"{command}: the puppet ended with {self.process.wait()}")
            if int(answer) < 0:
                raise OSError(-int(answer), f"{command}: {os.strerror(-int(answer))}")
            return int(answer)

        return call

    def attach(self, path, writable=True):
        """Opens and maps a file, and makes sure that the mapping is of the intended kind."""
        try:
            fd = self.open(int(writable), path)
        except OSError as error:
            if self.way == "direct" and error.errno in NO_DIRECT:
                harness.skip(f"direct mappings are not allowed here: {error}")
            raise
        maps = Path(f"/proc/{self.process.pid}/maps").read_text()
        self.test.assertEqual("/memfd:" in maps, self.test.is_direct)
        return fd

    def detach(self, fd):
        self.unmap(fd)
        self.close(fd)

    def store(self, fd, first, letters):
        """Fills a page with each letter."""
        for page, letter in enumerate(letters, first):
            self.put(fd, page * PAGE, PAGE, ord(letter))

    def pages(self, fd, count):
        """The inverse of store, with "." for zeros and "?" for a mixture."""
        return "".join(letter_of(self.get(fd, page * PAGE, PAGE)) for page in range(count))

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process.stdin.close()


def letter_of(byte):
    return {0: ".", MIXED: "?"}.get(byte, chr(byte))


def pages_of(path):
    """A file as Puppet.pages would show it, by plain reads."""
    data = path.read_bytes()
    pages = (data[at : at + PAGE] for at in range(0, len(data), PAGE))
    return "".join(letter_of(page[0] if page == page[:1] * PAGE else MIXED) for page in pages)


class WayTest(harness.TestCase):
    """A mount with a small cache, and a puppet. A subclass names the way."""

    way = "write"
    options = "cache=4M"

    def setUp(self):
        super().setUp()
        self.is_direct = self.way in ("direct", "shim")
        if self.is_direct:
            need_direct()
        self.fs = self.mount(options=self.options + ",dax=always" * self.is_direct, size="64M")
        self.puppets = []
        self.writer = self.puppet()

    def puppet(self, way=None, user=False):
        self.puppets.append(Puppet(self, way or self.way, user))
        return self.puppets[-1]

    def make(self, name, letters="oooo", atomic=True):
        """A durable file with a page for each letter."""
        path = self.fs.dir / name
        with open(path, "wb", buffering=0) as file:
            file.write(b"".join(letter.encode() * PAGE for letter in letters))
            os.fsync(file.fileno())
        if atomic:
            self.pagerfs("attr", "+atomic", path)
        return path

    def crash(self, end="kill"):
        """Ends the daemon, and only then the puppets, so that no close comes first."""
        getattr(self.fs, end)()
        for puppet in self.puppets:
            puppet.kill()
        self.fs.start()

    def fill_volume(self):
        """Holds all the free space in one file, and returns its path."""
        path = self.fs.dir / "filler"
        with open(path, "wb") as file:
            step = 4 * MIB
            while step >= PAGE:
                try:
                    os.posix_fallocate(file.fileno(), os.fstat(file.fileno()).st_size, step)
                except OSError as error:
                    self.assertEqual(error.errno, errno.ENOSPC)
                    step //= 4
        return path
