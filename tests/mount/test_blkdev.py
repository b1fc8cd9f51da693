"""-o blkdev: sync, syncfs and umount wait for the disk, and the loop device goes with the mount."""

import ctypes
import errno
import os
import signal
import subprocess
from pathlib import Path

import harness
from crash.host_disk import host_for, mount_on, need_loop_device
from dax import support
from dax.support import MIB, PAGE

OPTIONS = "blkdev,flush=600"
WAYS = {"page cache": "dax=never", "direct": "dax=always", "passthrough": "passthrough"}

# sync(2) flushes every filesystem, those of other tests included, so only the soak calls it.
WHOLE_MACHINE = harness.setting("WHOLE_MACHINE", 0)


def syncfs(directory):
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        if harness.libc.syncfs(descriptor) != 0:
            raise OSError(ctypes.get_errno(), "syncfs")
    finally:
        os.close(descriptor)


class LoopWatch:
    """One use of a loop device. Its number may be another test's the moment that it is free."""

    def __init__(self, device):
        self.path = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop")
        self.identity = self.path.stat().st_ino

    def is_free(self):
        try:
            return self.path.stat().st_ino != self.identity
        except FileNotFoundError:
            return True

    def wait(self):
        harness.wait_until(self.is_free, "the loop device to be freed")


class Base(support.TestCase):
    def setUp(self):
        super().setUp()
        need_loop_device()

    def blkdev_mount(self, options=OPTIONS, **arguments):
        mount = self.mount(options=options, size="16M", **arguments)
        return mount, LoopWatch(mount.dir.stat().st_dev)


class Durability(Base):
    def changed_mount(self, way):
        """A mount with unsynced names, writes and stores, and the program that made the stores."""
        self.need_direct()
        disk = host_for(self, 96 * MIB)
        mount = mount_on(self, disk, "32M", f"{OPTIONS},{WAYS[way]}")
        path = self.make_file(mount, 2 * PAGE)
        puppet = self.puppet(path, shim=way == "direct")
        self.assertEqual(self.mapping_of(mount, path)[0], way)
        (mount.dir / "directory").mkdir()
        (mount.dir / "directory/written").write_bytes(b"w" * MIB)
        puppet(f"m.put({PAGE}, b'stored')")
        return disk, mount, puppet

    def assert_kept(self, disk, mount):
        disk.power_on()
        mount.start()
        self.assertEqual((mount.dir / "file").read_bytes()[PAGE:PAGE + 6], b"stored")
        self.assertEqual((mount.dir / "directory/written").read_bytes(), b"w" * MIB)
        mount.check()

    def cut_after(self, barrier):
        for way in WAYS:
            with self.subTest(way):
                disk, mount, puppet = self.changed_mount(way)
                if "before Linux 6.18" in mount.log():
                    harness.skip("needs Linux 6.18")
                barrier(mount.dir)
                disk.cut_power()
                puppet.end(signal.SIGKILL)
                mount.kill()
                self.assert_kept(disk, mount)

    def test_a_sync_of_the_filesystem_outlives_a_cut(self):
        self.cut_after(syncfs)
        if WHOLE_MACHINE:
            self.cut_after(lambda _: os.sync())

    def test_a_plain_umount_outlives_a_kill_and_a_cut(self):
        for way in WAYS:
            with self.subTest(way):
                disk, mount, puppet = self.changed_mount(way)
                puppet.end()
                self.assertEqual(harness.libc.umount2(os.fsencode(mount.dir), 0), 0)
                mount.process.kill()
                disk.cut_power()
                self.assertIn(mount.process.wait(), (0, -signal.SIGKILL))
                mount.process = None
                self.assert_kept(disk, mount)

    def test_a_failed_flush_is_reported(self):
        disk = host_for(self, 96 * MIB)
        mount = mount_on(self, disk, "32M", OPTIONS)
        (mount.dir / "file").write_text("lost")
        disk.cut_power()
        self.assert_errno(errno.EIO, syncfs, mount.dir)
        self.assertIn("last flush", self.pagerfs("umount", mount.dir, status=1).stderr)
        mount.wait(status=1)


class Life(Base):
    def row_of(self, directory):
        return next(row for row in harness.mount_table() if row[0] == directory)

    def test_the_table_shows_the_volume_and_the_options(self):
        volume = self.mkfs("16M", path=self.tmp / os.fsdecode(b"a b,c\\d\xff"))
        mount, loop = self.blkdev_mount("blkdev,ro,noexec,noatime,dirsync,nodev", volume=volume)
        _, kind, source, options = self.row_of(mount.dir)
        self.assertEqual((kind, source), ("fuseblk.pagerfs", str(volume)))
        self.assertLess({"ro", "noexec", "noatime", "dirsync", "nodev"}, set(options))
        self.assertNotIn("nosuid", options)
        syncfs(mount.dir)
        mount.remount("")
        loop.wait()
        self.assertEqual(self.row_of(mount.dir)[1], "fuse.pagerfs")
        said = self.pagerfs("mount", "-o", "remount,blkdev", volume, mount.dir, status=1).stderr
        self.assertIn("cannot add blkdev", said)

    def test_the_verbs_know_the_mount(self):
        mount, loop = self.blkdev_mount()
        (mount.dir / "file").write_text("text")
        for target in (mount.dir, mount.volume):
            self.assertIn("file", self.pagerfs("inspect", target, "tree").stdout)
            self.pagerfs("stats", target)
            self.pagerfs("scrub", target)
            self.pagerfs("grow", "--size", "+16M", target)
        self.pagerfs("sync", mount.dir)
        self.pagerfs("clone", mount.dir / "file", mount.dir / "copy")
        said = self.pagerfs("mount", mount.volume, mount.dir, status=1).stderr
        self.assertIn("already mounted", said)
        for state in ("ro", "rw"):
            self.pagerfs("mount", "-o", f"remount,blkdev,{state}", mount.volume, mount.dir)
            self.assertIn(state, self.row_of(mount.dir)[3])
        self.pagerfs("umount", mount.volume)
        mount.wait()
        loop.wait()

    def test_the_volume_is_free_when_umount_returns(self):
        mount, _ = self.blkdev_mount()
        (mount.dir / "file").write_bytes(bytes(4 * MIB))
        self.assertEqual(harness.libc.umount2(os.fsencode(mount.dir), 0), 0)
        self.assertIn("unmounted", mount.log())
        mount.wait()

    def test_sigterm_unmounts(self):
        mount, loop = self.blkdev_mount()
        (mount.dir / "file").write_text("kept")
        mount.terminate()
        self.assertFalse(harness.is_mounted(mount.dir))
        loop.wait()
        mount.start()
        self.assertEqual((mount.dir / "file").read_text(), "kept")

    def test_a_detached_mount_ends_with_its_last_file(self):
        mount, loop = self.blkdev_mount()
        with open(mount.dir / "file", "w") as file:
            self.pagerfs("umount", "--lazy", mount.dir)
            file.write("kept")
        mount.wait()
        loop.wait()
        mount.start()
        self.assertEqual((mount.dir / "file").read_text(), "kept")

    def test_a_stale_mount_is_cleared_with_its_device(self):
        mount, loop = self.blkdev_mount()
        mount.kill(leave_stale=True)
        self.assertIn("has died", self.pagerfs("stats", mount.dir, status=1).stderr)
        self.pagerfs("mount", "-o", "blkdev", mount.volume, mount.dir)
        loop.wait()
        loop = LoopWatch(mount.dir.stat().st_dev)
        self.pagerfs("umount", mount.dir)
        self.assertFalse(harness.is_mounted(mount.dir))
        loop.wait()

    def kill_container(self, *namespaces):
        volume = self.mkfs("16M")
        directory = self.new_path("mount")
        directory.mkdir()
        first = self.spawn("unshare", *namespaces, harness.PAGERFS, "mount", "-f", "-o", "blkdev",
                           volume, directory, stderr=subprocess.PIPE)
        self.assertIn(b"mounted", next(line for line in first.stderr if b"6.18" not in line))
        device = os.stat(f"/proc/{first.pid}/root{directory}").st_dev
        loop = LoopWatch(device)
        first.kill()
        try:
            harness.wait_until(lambda: first.poll() is not None and loop.is_free(), "its end", 20)
        except AssertionError:
            self.abort_connection(device)
            raise

    def test_a_killed_daemon_takes_its_mount_namespace_with_it(self):
        self.kill_container("--mount")
        for _ in range(10):  # its processes die in any order
            self.kill_container("--mount-proc", "--pid", "--kill-child")

    def abort_connection(self, device):
        """Nothing else frees a process that waits for its own answer."""
        control = self.new_path("connections")
        control.mkdir()
        self.run_command("mount", "-t", "fusectl", "none", control)
        (control / str(os.major(device) << 20 | os.minor(device)) / "abort").write_text("1")

    def test_only_root_may(self):
        directory = self.new_path("mount")
        directory.mkdir()
        words = [harness.PAGERFS, "mount", "-o", "blkdev", self.mkfs("16M", user=True), directory]
        self.assertIn("needs root", self.run_command(*words, user=True, status=1).stderr)
        words[-2] = self.mkfs("16M")
        self.assertIn("needs root", self.run_command("unshare", "-Urm", *words, status=1).stderr)


if __name__ == "__main__":
    harness.main()
