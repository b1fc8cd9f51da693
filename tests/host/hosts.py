"""Small hosts of each kind, and using up their space."""

import errno
import os
from pathlib import Path

import harness
from crash.host_disk import host_for
from space.filling import MIB, PAGE, SpaceTest

# Their images are sparse. mkfs.xfs makes nothing smaller.
SIZES = {"ext4": 128 * MIB, "xfs": 300 * MIB, "btrfs": 256 * MIB}

# `make soak-hosts` runs the tests of directories on the older format too.
FORMAT = ("--format", os.environ["HOST_FORMAT"]) if "HOST_FORMAT" in os.environ else ()


def room(host):
    """What the host has free, once it has done what it put off."""
    descriptor = os.open(host, os.O_RDONLY)
    harness.libc.syncfs(descriptor)
    os.close(descriptor)
    space = os.statvfs(host)
    return space.f_bavail * space.f_frsize


class HostTest(SpaceTest):
    def host(self, kind, size=None):
        self.kind = kind
        return Path(host_for(self, size or SIZES[kind], kind).path)

    def mkfs(self, size="128M", *words, **arguments):
        return super().mkfs(size, *words, *FORMAT, **arguments)

    def fill_host(self, host, leave=0):
        """Takes all of its free space but for about `leave` bytes. Unlink the result to undo it."""
        spared, filler = host / "spared", host / self.new_path("filler").name
        with self.open(spared) as file:
            if leave:
                os.posix_fallocate(file.fileno(), 0, leave)
        with self.open(filler) as file:
            for step in (16 * MIB, MIB, PAGE):
                try:
                    while True:
                        os.posix_fallocate(file.fileno(), os.fstat(file.fileno()).st_size, step)
                except OSError as error:
                    self.assertEqual(error.errno, errno.ENOSPC)
        spared.unlink()
        harness.wait_until(lambda: room(host) >= leave * 3 // 4, "the host to free a file")
        return filler

    def refuse_mount(self, volume, *words):
        """Returns the message."""
        directory = self.new_path("mount")
        directory.mkdir()
        result = self.pagerfs("mount", *words, volume, directory, status=None)
        if result.returncode == 0:
            self.pagerfs("umount", directory, status=None)
        self.assertEqual(result.returncode, 1, "it was mounted")
        return result.stderr
