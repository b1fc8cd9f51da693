"""Filling a mount, and measuring its space."""

import errno
import mmap
import os
import random
import struct

import harness

PAGE = 4096
MIB = 1 << 20
NOISE = random.Random(1).randbytes(MIB)


def available(mount):
    """What df offers, in bytes."""
    space = os.statvfs(mount.dir)
    return space.f_bavail * space.f_frsize


def pattern(seed, offset, length):
    """Bytes that do not compress, and that differ for each seed and page. `offset` is a page's."""
    pages = []
    for page in range(offset // PAGE, (offset + length + PAGE - 1) // PAGE):
        start = page * PAGE % MIB
        pages += (struct.pack("<II", seed, page), NOISE[start + 8 : start + PAGE])
    return b"".join(pages)[:length]


class SpaceTest(harness.TestCase):
    def open(self, path):
        """Opens or makes a file, for a `with` statement."""
        return open(os.open(path, os.O_RDWR | os.O_CREAT), "r+b", buffering=0)

    def write(self, path, size, seed=0, offset=0):
        """Requires that all of it is accepted, and syncs it."""
        with self.open(path) as file:
            for at in range(offset, offset + size, MIB):
                data = pattern(seed, at, min(MIB, offset + size - at))
                self.assertEqual(os.pwrite(file.fileno(), data, at), len(data))
            os.fsync(file.fileno())

    def store(self, path, pages, seed):
        """Overwrites those pages through a shared mapping, and syncs it."""
        with self.open(path) as file, mmap.mmap(file.fileno(), 0) as mapping:
            for page in pages:
                mapping[page * PAGE : (page + 1) * PAGE] = pattern(seed, page * PAGE, PAGE)
            mapping.flush()

    def verify(self, path, size, seed=0):
        self.assertEqual(path.stat().st_size, size)
        with open(path, "rb") as file:
            for at in range(0, size, MIB):
                expected = pattern(seed, at, min(MIB, size - at))
                self.assertTrue(file.read(MIB) == expected, f"{path} is wrong after byte {at}")

    def refused(self, mount, function, *arguments):
        """Whether the call gave ENOSPC, which it may only if df shows no room."""
        try:
            function(*arguments)
            return False
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
        self.assertEqual(available(mount), 0, "ENOSPC while df shows room")
        return True

    def fill(self, mount, name="fill", seed=0):
        """Writes a new file until ENOSPC, and syncs it. Returns its size."""
        with self.open(mount.dir / name) as file:
            while not self.refused(mount, file.write, pattern(seed, file.tell(), MIB)):
                self.assertEqual(file.tell() % PAGE, 0)
            os.fsync(file.fileno())
            return file.tell()

    def fill_with_files(self, mount, directory, size):
        """Makes files of `size` bytes, named by number, until ENOSPC. Returns how many are whole."""

        def make(number):
            with open(f"{directory}/{number}", "wb") as file:
                file.write(pattern(number, 0, size))

        directory.mkdir()
        count = 0
        while not self.refused(mount, make, count):
            count += 1
        return count

    def verify_files(self, directory, count, size):
        for number in range(count):
            with open(f"{directory}/{number}", "rb") as file:
                self.assertTrue(file.read() == pattern(number, 0, size), f"file {number} is wrong")
