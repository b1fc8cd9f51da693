"""One mount on which a file can be had in each of the three ways of mapping."""

import fcntl
import os
import struct
from pathlib import Path

from crash.host_disk import host_for
from dax import support
from dax.support import MIB

WAYS = ("page cache", "direct", "passthrough")
CALLS = Path(__file__).parent / "calls.py"

# No timed flush may do the work of the call under test.
OPTIONS = "passthrough,dax=inode,flush=3600"

FS_IOC_GETFLAGS = 0x80006601 | struct.calcsize("l") << 16
FS_IOC_SETFLAGS = 0x40006602 | struct.calcsize("l") << 16
FS_COMPR_FL = 0x4
FS_SYNC_FL = 0x8
FS_DAX_FL = 0x02000000


def add_flag(path, flag):
    fd = os.open(path, os.O_RDONLY)
    try:
        flags, = struct.unpack_from("i", fcntl.ioctl(fd, FS_IOC_GETFLAGS, bytes(8)))
        fcntl.ioctl(fd, FS_IOC_SETFLAGS, struct.pack("i4x", flags | flag))
    finally:
        os.close(fd)


class TestCase(support.TestCase):
    def start(self, options="", volume=None):
        """Mounts, with a directory for each way."""
        self.mounted = self.dax_mount(",".join(filter(None, (OPTIONS, options))), volume=volume)
        for way in WAYS:
            (self.mounted.dir / way).mkdir()
            if way != "page cache":
                add_flag(self.mounted.dir / way, FS_DAX_FL)

    def start_on_disk(self, options=""):
        self.disk = host_for(self, 256 * MIB)
        self.start(options, self.mkfs("32M", path=Path(self.disk.path) / "volume"))

    def path(self, way, name="file"):
        return self.mounted.dir / way / name

    def program(self, way):
        """A puppet that has calls.py, and that maps the files of `way` in that way."""
        puppet = self.puppet(shim=way == "direct")
        puppet(f"exec({CALLS.read_text()!r})")
        return puppet

    def assert_way(self, way, path):
        name = path.relative_to(self.mounted.dir)
        report = self.pagerfs("inspect", "--json", self.mounted.dir, "file", name).stdout
        self.assertRegex(report, f'"mapping": ?"{way}"')

    def cut_power(self, programs=()):
        """The programs end only afterwards, so that their closes save nothing."""
        self.disk.cut_power()
        self.mounted.kill()
        for program in programs:
            program.end(9)
        self.disk.power_on()
        self.mounted.start()
