"""Every way to write and to ask for durability. It runs inside a puppet, after puppet.py."""

import ctypes
import fcntl
import mmap
import os
import struct
import threading

PAGE = 4096
system = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def completed(result):
    """Both kinds of asynchronous I/O give a negative errno."""
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


def aligned(data):
    """A copy that O_DIRECT accepts."""
    buffer = mmap.mmap(-1, len(data))
    buffer[:] = data
    return buffer


def address_of(buffer):
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


class Aio:
    """Linux AIO, one request at a time. The layouts are for a little-endian machine."""

    PREAD, PWRITE, FSYNC, FDSYNC = range(4)

    def __init__(self):
        self.library = ctypes.CDLL("libaio.so.1")
        self.context = ctypes.c_void_p()
        completed(self.library.io_setup(1, ctypes.byref(self.context)))

    def run(self, opcode, fd, buffer=None, offset=0, flags=0):
        where = (address_of(buffer), len(buffer)) if buffer else (0, 0)
        request = ctypes.create_string_buffer(
            struct.pack("=QIIHhIQQq16x", 0, 0, flags, opcode, 0, fd, *where, offset)
        )
        event = ctypes.create_string_buffer(32)
        requests = (ctypes.c_void_p * 1)(ctypes.addressof(request))
        one = ctypes.c_long(1)
        completed(self.library.io_submit(self.context, one, requests))
        completed(self.library.io_getevents(self.context, one, one, event, None))
        return completed(struct.unpack_from("=q", event, 16)[0])


class Ring:
    """io_uring, one request at a time."""

    SETUP, ENTER, REGISTER = 425, 426, 427  # the same on every architecture
    FSYNC, READ_FIXED, READ, WRITE = 3, 4, 22, 23
    DATASYNC = 1

    def __init__(self):
        parameters = ctypes.create_string_buffer(120)
        self.fd = checked(system.syscall(self.SETUP, 1, parameters))
        self.submit_tail, = struct.unpack_from("=I", parameters, 44)
        self.done_head, _, _, _, _, self.results = struct.unpack_from("=6I", parameters, 80)
        self.slots, = struct.unpack_from("=I", parameters, 4)
        self.rings = mmap.mmap(self.fd, mmap.PAGESIZE)
        self.requests = mmap.mmap(self.fd, 64, offset=0x10000000)
        self.count = 0

    def pin(self, buffer):
        vector = struct.pack("PN", address_of(buffer), len(buffer))
        checked(system.syscall(self.REGISTER, self.fd, 0, vector, 1))

    def run(self, opcode, fd, buffer=None, offset=0, flags=0):
        where = (address_of(buffer), len(buffer)) if buffer else (0, 0)
        result_at = self.results + self.count % self.slots * 16 + 8
        self.count += 1
        self.requests[:] = struct.pack("=BxxxiQQII32x", opcode, fd, offset, *where, flags)
        struct.pack_into("=I", self.rings, self.submit_tail, self.count)
        checked(system.syscall(self.ENTER, self.fd, 1, 1, 1, None, ctypes.c_size_t(0)))
        struct.pack_into("=I", self.rings, self.done_head, self.count)
        return completed(struct.unpack_from("=i", self.rings, result_at)[0])


aio = Aio()
ring = Ring()


def foreign(data):
    """A descriptor of a file on another filesystem."""
    fd = os.memfd_create("source")
    os.pwrite(fd, data, 0)
    return fd


# ---- Ways to put `data` at `offset` ----


def by_write(fd, data, offset, flags=0):
    os.pwritev(fd, [aligned(data)], offset, flags)


def by_aio(fd, data, offset, flags=0):
    aio.run(Aio.PWRITE, fd, aligned(data), offset, flags)


def by_ring(fd, data, offset, flags=0):
    ring.run(Ring.WRITE, fd, aligned(data), offset, flags)


def by_write_after_fcntl(fd, data, offset):
    fcntl.fcntl(fd, fcntl.F_SETFL, os.O_DIRECT)
    by_write(os.dup(fd), data, offset)


def by_splice(fd, data, offset):
    reader, writer = os.pipe()
    os.write(writer, data)
    os.splice(reader, fd, len(data), offset_dst=offset)
    os.close(reader)
    os.close(writer)


def by_sendfile(fd, data, offset):
    os.lseek(fd, offset, os.SEEK_SET)
    os.sendfile(fd, foreign(data), 0, len(data))


def fallocate(fd, mode, offset, length):
    checked(system.fallocate64(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


# ---- Ways to read ----


def through_pipe(fill):
    reader, writer = os.pipe()
    try:
        return os.read(reader, fill(writer))
    finally:
        os.close(reader)
        os.close(writer)


def read_asynchronously(queue, opcode, fd, offset, length):
    buffer = mmap.mmap(-1, length)
    return buffer[:queue.run(opcode, fd, buffer, offset)]


def read_mapped(fd, offset, length, sharing):
    with mmap.mmap(fd, 0, sharing, mmap.PROT_READ) as view:
        return view[offset:offset + length]


def read_direct(fd, offset, length):
    flags = fcntl.fcntl(fd, fcntl.F_GETFL)
    buffer = mmap.mmap(-1, length)
    fcntl.fcntl(fd, fcntl.F_SETFL, flags | os.O_DIRECT)
    count = os.preadv(fd, [buffer], offset)
    fcntl.fcntl(fd, fcntl.F_SETFL, flags)
    return buffer[:count]


def read_copy(fd, offset, length):
    directory = os.path.dirname(os.readlink(f"/proc/self/fd/{fd}"))
    with open(f"{directory}/copy", "w+b", buffering=0) as copy:
        os.copy_file_range(fd, copy.fileno(), length, offset, 0)
        return copy.read()


READERS = {
    "pread": lambda fd, at, length: os.pread(fd, length, at),
    "O_DIRECT": read_direct,
    "AIO": lambda *where: read_asynchronously(aio, Aio.PREAD, *where),
    "io_uring": lambda *where: read_asynchronously(ring, Ring.READ, *where),
    "MAP_SHARED": lambda *where: read_mapped(*where, mmap.MAP_SHARED),
    "MAP_PRIVATE": lambda *where: read_mapped(*where, mmap.MAP_PRIVATE),
    "sendfile": lambda fd, at, length: through_pipe(lambda to: os.sendfile(to, fd, at, length)),
    "splice": lambda fd, at, length: through_pipe(lambda to: os.splice(fd, to, length, at)),
    "copy_file_range": read_copy,
}


def while_storing(address, length, function):
    """Calls a function while another thread stores to a range as fast as it can."""
    done = threading.Event()

    def store():
        while not done.is_set():
            ctypes.memset(address, 1, length)

    thread = threading.Thread(target=store)
    thread.start()
    try:
        return function()
    finally:
        done.set()
        thread.join()
