"""Processes that make libpagerfs's calls as a test dictates, in lines of Python."""

import ast
import json
import os
import shutil

import harness
from dax import support

LIBRARY = harness.BUILD / "tests" / "txn" / ".libs" / "libcalls.so"

# The numbers of F2FS's ioctls are those of <linux/f2fs.h>, not taken from pagerfs.
PRELUDE = """
import fcntl, signal, struct, threading
NOWAIT = 1
START, COMMIT, ABORT, GET_FEATURES = 0xF501, 0xF502, 0xF505, 0x8004F50C

def checked(result):
    if result < 0:
        raise OSError(-result, "libpagerfs")
    return result

def begin(fd, flags=0):
    return checked(library.pagerfs_begin(fd, flags))

def discard(fd):
    return checked(library.pagerfs_discard(fd, ctypes.c_uint64(0), ctypes.c_uint64(-1)))

def committed(fd):
    return checked(library.pagerfs_open_committed(fd))

def features(fd):
    return struct.unpack("I", fcntl.ioctl(fd, GET_FEATURES, bytes(4)))[0]
"""


class Caller:
    """`caller("begin(fd)")` gives the value or raises the OSError. `send` does not wait for it."""

    def __init__(self, puppet):
        self.process = puppet.process
        self.send = puppet.send

    def answer(self):
        reply = self.process.stdout.readline()
        if not reply:
            raise AssertionError(f"the caller ended with status {self.process.wait()}")
        error, value = ast.literal_eval(reply)
        if error:
            raise OSError(error, os.strerror(error))
        return value

    def __call__(self, line):
        self.send(line)
        return self.answer()

    def open(self, path, flags="os.O_RDWR", name="fd"):
        self(f"{name} = os.open({str(path)!r}, {flags})")

    def kill(self):
        self.process.kill()
        self.process.wait()


class TestCase(support.TestCase):
    """`self.fs` is a mount, and `self.path` a durable file on it that holds "old"."""

    def start(self, options="", **arguments):
        self.fs = self.mount(options=options, size="64M", **arguments)
        self.path = self.make("file")

    def make(self, name, data=b"old"):
        path = self.fs.dir / name
        with open(path, "wb", buffering=0) as file:
            file.write(data)
            os.fsync(file.fileno())
        return path

    def caller(self, path=None, flags="os.O_RDWR", **arguments):
        """Starts one, with `path` open as `fd`."""
        library = self.tmp / LIBRARY.name  # where any user can reach it
        if not library.exists():
            shutil.copy(LIBRARY, library)
        caller = Caller(self.puppet(**arguments))
        caller(f"library = ctypes.CDLL({str(library)!r}); exec({PRELUDE!r})")
        if path:
            caller.open(path, flags)
        return caller

    def owner(self, path, data=b"new", **arguments):
        """A caller in mid-transaction."""
        caller = self.caller(path, **arguments)
        caller(f"begin(fd); os.pwrite(fd, {data!r}, 0)")
        return caller

    def inspect(self, path):
        return json.loads(self.pagerfs("inspect", "--json", self.fs.dir, "file", path.name).stdout)

    def wait_for_waiters(self, path, *processes):
        def waiters():
            return [waiter["process"] for waiter in self.inspect(path)["waiting"]]

        harness.wait_until(lambda: waiters() == [each.pid for each in processes], "the queue")
