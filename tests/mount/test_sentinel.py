"""A daemon that is killed while it waits for its own mount must still end."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import harness

MNT_FORCE = 1

# Each msync leaves the daemon to pull in the other pages.
WRITER = """
import mmap, os, sys
size = 8 << 20
fd = os.open(sys.argv[1], os.O_RDWR)
os.ftruncate(fd, size)
pages = mmap.mmap(fd, size)
try:
    while True:
        for at in range(0, size, 2 * mmap.PAGESIZE):
            pages[at] = 1
        pages.flush(0, mmap.PAGESIZE)
except OSError:
    os._exit(0)
"""


def children_of(pid):
    return Path(f"/proc/{pid}/task/{pid}/children").read_text().split()


def is_stopped_in_the_kernels_cache(pid):
    """Stops the process, and leaves it so if one of its threads is waiting for a page."""
    os.kill(pid, signal.SIGSTOP)
    try:
        tasks = list(Path(f"/proc/{pid}/task").iterdir())
        states = [(task / "stat").read_text().rpartition(") ")[2][0] for task in tasks]
        waits = [(task / "syscall").read_text() for task, state in zip(tasks, states)
                 if state == "D"]
        # sync_file_range(fd, 0, 0, WRITE_AND_WAIT), whatever its number here
        if set(states) <= {"T", "D"} and any(" 0x0 0x0 0x7 " in call for call in waits):
            return True
    except (FileNotFoundError, ProcessLookupError):
        pass  # a thread has ended
    os.kill(pid, signal.SIGCONT)
    return False


class Sentinel(harness.TestCase):
    def test_a_daemon_killed_in_a_pull_ends_and_frees_its_programs(self):
        harness.need_root()
        mount = self.mount()
        path = mount.dir / "file"
        path.touch()
        self.pagerfs("attr", "+atomic", path)
        writer = self.spawn(sys.executable, "-c", WRITER, path)
        harness.wait_until(lambda: is_stopped_in_the_kernels_cache(mount.pid), "a pull", 90)
        mount.process.kill()
        try:
            mount.process.wait(timeout=20)
        except subprocess.TimeoutExpired:
            harness.libc.umount2(os.fsencode(mount.dir), MNT_FORCE)
            self.fail("the daemon did not end")
        self.assertIn(writer.wait(timeout=20), (0, -signal.SIGBUS))
        mount.kill()
        mount.start()

    def test_it_ends_with_its_daemon(self):
        mount = self.mount()
        (sentinel,) = children_of(mount.pid)
        arguments = Path(f"/proc/{sentinel}/cmdline")
        harness.wait_until(lambda: arguments.read_bytes().startswith(b"fuse-sentinel"), "its name")
        mount.unmount()
        self.assertFalse(Path(f"/proc/{sentinel}").exists())


if __name__ == "__main__":
    harness.main()
