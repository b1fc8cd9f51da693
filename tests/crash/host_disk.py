"""A host filesystem of a test's own, whose power can be cut and whose space can run out.

    disk = HostDisk(scratch_directory, 256 << 20)
    try:
        ...                 # make a volume under disk.path, mount it, start the writers
        acknowledged = ...  # read this before the cut: a sync that races with it proves nothing
        disk.cut_power()
        ...                 # kill the writers and the daemon, unmount pagerfs
        disk.power_on()     # only what had reached the loop device is left
    finally:
        disk.close()
"""

import fcntl
import os
import shutil
import struct
import subprocess
import tempfile
import time
from pathlib import Path

import harness

FS_IOC_SHUTDOWN = 0x8004587D
SHUTDOWN_NO_LOG_FLUSH = 2
COMMAND_SECONDS = 120
BUSY_SECONDS = 30

# How to make each kind of host, and how to mount it.
KINDS = {
    "ext4": (("-b", "4096", "-m", "0", "-E", "lazy_journal_init,nodiscard"), "noinit_itable"),
    "xfs": (("-K", "-m", "reflink=1"), "defaults"),
    "btrfs": (("-K", "--mixed"), "defaults"),  # or else df shows 0 for long after it was full
}


def unavailable():
    """Why this machine cannot give a test a loop device, or None if it can."""
    if os.geteuid() != 0:
        return "loop devices need root"
    for program in ("losetup", "mkfs.ext4"):
        if not shutil.which(program):
            return f"{program} is not installed"
    if subprocess.run(["losetup", "--find"], capture_output=True, check=False).returncode:
        return "no loop device is free"
    return None


def _run(*command):
    result = subprocess.run(
        command, capture_output=True, text=True, timeout=COMMAND_SECONDS, check=False
    )
    if result.returncode:
        raise OSError(f"{' '.join(command)}: {result.stderr.strip()}")
    return result.stdout.strip()


class LoopDevice:
    """The block device `path`, over a new sparse file in `directory`."""

    def __init__(self, directory, size):
        descriptor, image = tempfile.mkstemp(".img", "loop-", directory)
        self.image = os.path.realpath(image)
        try:
            os.ftruncate(descriptor, size)
            self.path = _run("losetup", "--find", "--show", self.image)
        except OSError:
            os.unlink(self.image)
            raise
        finally:
            os.close(descriptor)

    def resize(self, size):
        os.truncate(self.image, size)
        _run("losetup", "--set-capacity", self.path)

    def holds(self, descriptor):
        """Whether an open file lies on a filesystem on this very device."""
        device = os.fstat(descriptor).st_dev
        backing = f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop/backing_file"
        try:
            with open(backing, "rb") as file:
                return file.read().rstrip(b"\n") == os.fsencode(self.image)
        except FileNotFoundError:
            return False

    def close(self):
        _run("losetup", "--detach", self.path)
        os.unlink(self.image)


class HostDisk:
    """A new filesystem on a loop device, mounted at `path` inside `directory`."""

    def __init__(self, directory, size, kind="ext4"):
        self.kind = kind
        self.device = LoopDevice(directory, size)
        self.path = tempfile.mkdtemp(prefix="host-", dir=directory)
        self._mounted = False
        try:
            _run(f"mkfs.{kind}", "-q", *KINDS[kind][0], self.device.path)
            self._mount()
        except OSError:
            self.close()
            raise

    def cut_power(self):
        """Drops all that ext4 has not written to the device, and fails its I/O from now on."""
        descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            # Were the mount gone, the directory would belong to the machine's own filesystem.
            if not self.device.holds(descriptor):
                raise OSError(f"{self.path} is not on {self.device.image}: not shutting it down")
            fcntl.ioctl(descriptor, FS_IOC_SHUTDOWN, struct.pack("I", SHUTDOWN_NO_LOG_FLUSH))
        finally:
            os.close(descriptor)

    def power_on(self):
        """Mounts the filesystem afresh. Whatever had a file open on it must have ended."""
        self._unmount()
        self._mount()

    def close(self):
        self._unmount()
        self.device.close()
        os.rmdir(self.path)

    def _mount(self):
        _run("mount", "-t", self.kind, "-o", KINDS[self.kind][1], self.device.path, self.path)
        self._mounted = True

    def _unmount(self):
        # A killed process may take a moment to let go of its files.
        deadline = time.monotonic() + BUSY_SECONDS
        while self._mounted:
            try:
                _run("umount", self.path)
                self._mounted = False
            except OSError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.02)


def need_loop_device():
    if reason := unavailable():
        harness.skip(reason)


def host_for(test, size, kind="ext4"):
    """A HostDisk that is closed when the harness.TestCase ends, after its later mounts."""
    need_loop_device()
    harness.need_programs(f"mkfs.{kind}")
    disk = HostDisk(test.tmp, size, kind)
    test.addCleanup(disk.close)
    return disk


def mount_on(test, disk, size, options=""):
    """Mounts a new volume that lies on the disk."""
    return test.mount(test.mkfs(size, path=Path(disk.path) / "volume"), options)
