"""What stays the same for an inode's whole life: its birth time, and its file handle."""

import errno
import os
import stat
import time

import harness
import release
from attributes import inodes
from crash.host_disk import host_for, mount_on

NEVER_FLUSH = "flush=86400"

KINDS = {
    "file": lambda path: path.write_text("contents"),
    "directory": os.mkdir,
    "symlink": lambda path: path.symlink_to("file"),
    "fifo": os.mkfifo,
    "device": lambda path: os.mknod(path, stat.S_IFBLK | 0o600, os.makedev(259, 70000)),
}


def setUpModule():
    release.build()


def make_each_kind(top):
    for name, make in KINDS.items():
        make(top / name)
    return [top / name for name in KINDS]


class BirthTimes(harness.TestCase):
    def test_statx_agrees_with_stat_and_adds_the_birth_time(self):
        harness.need_root()
        mount = self.mount()
        before = time.time_ns()
        paths = make_each_kind(mount.dir)
        after = time.time_ns()
        births = [inodes.statx(path)["st_birthtime_ns"] for path in paths]
        self.assertEqual(sorted([before, *births, after]), [before, *births, after])
        for path in paths:
            os.chown(path, 12, 34, follow_symlinks=False)
            os.utime(path, ns=(-5, 7), follow_symlinks=False)
        for flags in (0, inodes.AT_STATX_FORCE_SYNC):
            mount.remount()
            for path, birth in zip(paths, births):
                plain = path.lstat()
                found = inodes.statx(path, flags)
                self.assertEqual(found.pop("st_birthtime_ns"), birth)
                self.assertEqual(found, {name: getattr(plain, name) for name in found})


class Handles(harness.TestCase):
    def setUp(self):
        super().setUp()
        harness.need_root()

    def assert_stale(self, mount, handles):
        for handle in handles:
            self.assert_errno(errno.ESTALE, inodes.stat_by_handle, mount.dir, handle)

    def assert_open(self, mount, handles, paths):
        """The handles go first, so the kernel knows none of the inodes by name."""
        found = [inodes.stat_by_handle(mount.dir, handle).st_ino for handle in handles]
        self.assertEqual(found, [path.lstat().st_ino for path in paths])

    def test_the_handle_of_an_inode_that_a_power_cut_lost_opens_no_other(self):
        disk = host_for(self, 96 << 20)
        mount = mount_on(self, disk, "32M", NEVER_FLUSH)
        paths = make_each_kind(mount.dir)
        numbers = [path.lstat().st_ino for path in paths]
        handles = [inodes.handle_of(path) for path in paths]
        disk.cut_power()
        mount.kill()
        disk.power_on()
        mount.start()
        make_each_kind(mount.dir)
        self.assertEqual([path.lstat().st_ino for path in paths], numbers)
        self.assert_stale(mount, handles)
        mount.remount()
        self.assert_stale(mount, handles)

    def test_a_handle_opens_nothing_in_a_volume_that_took_the_place_of_its_own(self):
        mount = self.mount()
        handles = [inodes.handle_of(path) for path in make_each_kind(mount.dir)]
        mount.unmount()
        self.mkfs("32M", "--force", path=mount.volume)
        mount.start()
        make_each_kind(mount.dir)
        self.assert_stale(mount, handles)

    def test_a_handle_lasts_as_long_as_its_inode(self):
        mount = self.mount()
        paths = make_each_kind(mount.dir)
        handles = [inodes.handle_of(path) for path in paths]
        root = inodes.handle_of(mount.dir)
        paths = [path.rename(f"{path}.moved") for path in paths]
        self.pagerfs("sync", mount.dir)
        mount.kill()
        mount.start()
        self.assert_open(mount, [root, *handles], [mount.dir, *paths])
        mount.remount()
        os.listdir(mount.dir)  # READDIRPLUS tells the generation too
        self.assertEqual([inodes.handle_of(path) for path in paths], handles)
        for path in paths:
            (os.rmdir if path.is_dir() else os.unlink)(path)
        self.assert_stale(mount, handles)

    def test_handles_outlive_a_time_under_the_last_release(self):
        old = release.build() / "bin" / "pagerfs"
        mount = self.mount(self.mkfs("128M", "--format", "1"))
        ours = make_each_kind(mount.dir)
        handles = [inodes.handle_of(path) for path in ours]
        mount.unmount()

        self.run_command(old, "fsck", "-n", mount.volume)
        daemon = self.spawn(old, "mount", "--foreground", mount.volume, mount.dir)
        harness.wait_until(lambda: harness.is_mounted(mount.dir), "the mount")
        for path in ours:
            os.chown(path, 1, 1, follow_symlinks=False)
        theirs = make_each_kind(mount.dir / "directory")
        handles += [inodes.handle_of(path) for path in theirs]
        daemon.terminate()
        self.assertEqual(daemon.wait(), 0)

        mount.start()
        self.assert_open(mount, handles, ours + theirs)


if __name__ == "__main__":
    harness.main()
