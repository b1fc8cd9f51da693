"""mkfs, mount, umount and grow, with the daemon in the background as people run it."""

import fcntl
import hashlib
import json
import os
import signal
import socket
from pathlib import Path

import harness
from crash.host_disk import host_for

MIB = 1 << 20


def digest(volume):
    return {path.name: hashlib.sha1(path.read_bytes()).digest() for path in volume.iterdir()}


def is_free(volume):
    fd = os.open(volume, os.O_RDONLY)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    except BlockingIOError:
        return False
    finally:
        os.close(fd)


def daemon_of(volume):
    """The process that serves a volume of this test."""
    for process in Path("/proc").glob("[0-9]*"):
        try:
            if os.fsencode(volume) in (process / "cmdline").read_bytes().split(b"\0"):
                return int(process.name)
        except OSError:
            continue
    raise AssertionError(f"no daemon has {volume}")


class Mounting(harness.TestCase):
    def setUp(self):
        super().setUp()
        harness.need_fuse()
        self.dir = self.tmp / "mnt"
        self.dir.mkdir()

    def mounted(self, *options):
        volume = self.mkfs("16M")
        self.pagerfs("mount", *options, volume, self.dir)
        return volume

    def test_mkfs_overwrites_nothing_unless_forced(self):
        volume = self.mkfs("16m", "-L", "first")
        before = digest(volume)
        self.assertIn("--force", self.pagerfs("mkfs", volume, "16M", status=1).stderr)
        self.assertEqual(digest(volume), before)
        uuid = "00112233-4455-6677-8899-aabbccddeeff"
        self.assertEqual(self.pagerfs("mkfs", "-qfLsecond", "-U", uuid, volume, "32MiB").stdout, "")
        found = json.loads(self.pagerfs("inspect", "--json", volume).stdout)
        self.assertEqual((found["label"], found["uuid"], found["size"]), ("second", uuid, 32 * MIB))

    def test_odd_paths_and_an_ordinary_user(self):
        home = self.tmp / os.fsdecode(b"a b,c\\d\te\xff")
        (home / "-m").mkdir(parents=True)
        for path in (home, home / "-m"):
            os.chown(path, harness.USER_UID, harness.USER_GID)
        as_user = {"user": True, "cwd": home}
        self.pagerfs("mkfs", "-s16M", "v/", **as_user)
        self.pagerfs("mount", "--", "v/", "-m/", **as_user)
        self.in_child((home / "-m/file").write_text, "kept", user=True)
        self.pagerfs("grow", "-s", "+16M", "v", **as_user)
        self.assertIn("file", self.pagerfs("inspect", "./-m", "tree", **as_user).stdout)
        self.pagerfs("umount", "./-m/", **as_user)
        self.assertTrue(is_free(home / "v"))
        self.assertIn("size                  4 B", self.pagerfs("inspect", home / "v", "file", "file").stdout)

    def test_a_mount_may_not_overlap_its_volume(self):
        volume = self.mkfs("16M")
        (volume / "inner").mkdir()
        for directory, message in [
            (volume, "would hide its own volume"),
            (self.tmp, "would hide its own volume"),
            (volume / "inner", "inside the volume"),
            (self.tmp / "gone", "No such file"),
            (volume / "log", "Not a directory"),
        ]:
            self.assertIn(message, self.pagerfs("mount", volume, directory, status=1).stderr)

    def test_the_reason_for_a_failure_comes_back_from_the_daemon(self):
        (self.tmp / "empty").mkdir()
        said = self.pagerfs("mount", self.tmp / "empty", self.dir, status=1).stderr
        self.assertIn("not a pagerfs volume", said)
        self.assertFalse(harness.is_mounted(self.dir))

    def test_a_damaged_index_is_never_a_bare_signal(self):
        volume = self.mkfs("16M", "--format", "1")
        os.truncate(volume / "index", 8192)
        for words in (["mount", volume, self.dir], ["inspect", volume, "tree"]):
            self.assertIn("fsck", self.pagerfs(*words, status=1).stderr)

    def test_a_volume_in_use_is_refused(self):
        volume = self.mounted()
        said = self.pagerfs("mount", volume, self.dir, status=1).stderr
        self.assertIn(f"already mounted on {self.dir}", said)
        (self.dir / "sub").mkdir()
        self.assertIn("not a mount point", self.pagerfs("umount", self.dir / "sub", status=1).stderr)
        with open(self.dir / "file", "w"):
            self.assertIn("busy", self.pagerfs("umount", self.dir, status=1).stderr)
        self.pagerfs("umount", volume)
        self.assertTrue(is_free(volume))

    def test_umount_says_when_a_bind_mount_keeps_the_volume(self):
        harness.need_root()
        volume = self.mounted()
        other = self.tmp / "other"
        other.mkdir()
        self.run_command("mount", "--bind", self.dir, other)
        self.assertIn("still mounted elsewhere", self.pagerfs("umount", self.dir, status=1).stderr)
        self.pagerfs("umount", other)
        self.assertTrue(is_free(volume))

    def test_umount_reports_a_failed_last_flush(self):
        disk = host_for(self, 128 * MIB)
        volume = self.mkfs("16M", path=Path(disk.path) / "volume")
        self.pagerfs("mount", "-o", "flush=600", volume, self.dir)
        self.addCleanup(harness.detach, self.dir)
        (self.dir / "file").write_text("lost")
        disk.cut_power()
        self.assertIn("last flush", self.pagerfs("umount", self.dir, status=1).stderr)
        self.assertFalse(harness.is_mounted(self.dir))

    def test_sigterm_flushes_and_the_daemon_logs_to_syslog(self):
        harness.need_root()
        if not harness.enter_namespace():
            harness.skip("needs a mount namespace")
        volume = self.mkfs("16M")
        # The daemon gets a /dev whose log socket is this test's.
        dev = self.tmp / "dev"
        dev.mkdir()
        self.run_command("mount", "-t", "tmpfs", "tmpfs", dev)
        self.run_command("cp", "-a", "/dev/fuse", "/dev/null", "/dev/urandom", dev)
        self.run_command("mount", "--bind", dev, "/dev")
        self.addCleanup(harness.detach, "/dev")
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as syslog:
            syslog.bind(str(dev / "log"))
            syslog.settimeout(30)
            self.pagerfs("mount", "-o", "flush=600", volume, self.dir)
            self.assertRegex(syslog.recv(4096).decode(), rf"pagerfs\[\d+\]: mounted {volume} on")
            (self.dir / "file").write_text("kept")
            os.kill(daemon_of(volume), signal.SIGTERM)
            self.assertIn(b"unmounted", syslog.recv(4096))
        self.assertFalse(harness.is_mounted(self.dir))
        self.assertEqual((self.mount(volume).dir / "file").read_text(), "kept")

    def crash(self):
        mount = self.mount(size="16M", directory=self.dir)
        (self.dir / "file").write_text("kept")
        self.pagerfs("sync", self.dir)
        mount.kill(leave_stale=True)
        return mount.volume

    def test_a_stale_mount_is_cleared(self):
        volume = self.crash()
        self.assertIn("has died", self.pagerfs("stats", self.dir, status=1).stderr)
        self.pagerfs("mount", volume, f"{self.dir}/")
        self.assertEqual((self.dir / "file").read_text(), "kept")
        self.pagerfs("umount", self.dir)
        self.assertFalse(harness.is_mounted(self.dir))

    def test_read_only_media_mount_after_a_crash(self):
        harness.need_root()
        volume = self.crash()
        self.pagerfs("umount", self.dir)
        before = digest(volume)
        self.run_command("mount", "--bind", "-o", "ro", volume, volume)
        self.assertIn("-o ro", self.pagerfs("mount", volume, self.dir, status=1).stderr)
        self.pagerfs("mount", "-o", "ro", volume, self.dir)
        self.assertEqual((self.dir / "file").read_text(), "kept")
        self.assertIn("ead-only", self.pagerfs("grow", "-s", "1G", self.dir, status=1).stderr)
        second = self.tmp / "second"
        second.mkdir()
        self.pagerfs("mount", "-o", "ro", volume, second)
        self.pagerfs("umount", second)
        self.pagerfs("umount", self.dir)
        self.assertTrue(is_free(volume))
        self.assertEqual(digest(volume), before)

    def test_grow_mounted_or_not(self):
        volume = self.mkfs("16M")
        self.assertIn("32 MiB", self.pagerfs("grow", "--size", "32M", volume).stdout)
        mount = self.mount(volume)
        before = os.statvfs(mount.dir)
        self.assertIn("64 MiB", self.pagerfs("grow", "--size", "+32M", mount.dir).stdout)
        self.assertGreater((os.statvfs(mount.dir).f_blocks - before.f_blocks) * before.f_frsize, 16 * MIB)
        self.assertIn("shrink", self.pagerfs("grow", "--size", "16M", mount.dir, status=1).stderr)


if __name__ == "__main__":
    harness.main()
