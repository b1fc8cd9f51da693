"""A program that maps files as it is told to. Each line of input is Python; each gets one reply."""

import ctypes
import mmap
import os
import sys

libc = ctypes.CDLL(None, use_errno=True)
libc.mmap.restype = ctypes.c_void_p
libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t] + [ctypes.c_int] * 3 + [ctypes.c_long]


def call(name, *arguments):
    result = getattr(libc, name)(*arguments)
    if result in (-1, ctypes.c_void_p(-1).value):
        raise OSError(ctypes.get_errno(), name)
    return result


class Mapping:
    """Unlike Python's own, it keeps no descriptor."""

    def __init__(self, path, write=True):
        fd = os.open(path, os.O_RDWR if write else os.O_RDONLY)
        try:
            self.size = os.fstat(fd).st_size
            protection = mmap.PROT_READ | (mmap.PROT_WRITE if write else 0)
            self.address = call("mmap", None, self.size, protection, mmap.MAP_SHARED, fd, 0)
        finally:
            os.close(fd)

    def get(self, offset, length=1):
        return ctypes.string_at(self.address + offset, length)

    def put(self, offset, data):
        ctypes.memmove(self.address + offset, data, len(data))

    def touch_all(self):
        return sum(self.get(offset)[0] for offset in range(0, self.size, 4096))

    def call(self, name, *arguments, offset=0, length=None):
        start = ctypes.c_void_p(self.address + offset)
        return call(name, start, ctypes.c_size_t(length or self.size), *arguments)

    def sync(self, **where):
        self.call("msync", 4, **where)

    def unmap(self):
        self.call("munmap")


def serve():
    for line in iter(sys.stdin.readline, ""):
        try:
            try:
                code = compile(line, "line", "eval")
            except SyntaxError:
                code = compile(line, "line", "exec")
            reply = None, eval(code, globals())
        except OSError as error:
            reply = error.errno, None
        print(repr(reply), flush=True)


def serve_in_child():
    """The child takes the orders until it is told to exit, and its status is then the reply."""
    child = os.fork()
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) if child else "child"


serve()
