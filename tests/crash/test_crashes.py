"""Real mounts whose daemon is killed, or whose host loses power. CRASH_ROUNDS scales the tests."""

import os
import random
import shutil
import time

import harness
from crash.host_disk import host_for, mount_on
from crash.load import PAGE, Load, pages_of, sync_path

MIB = 1 << 20
ROUNDS = harness.setting("CRASH_ROUNDS", 2)
SEED = harness.setting("CRASH_SEED", 1)
VOLUME = "32M"
OPTIONS = "cache=4M,flush=1"


def available(mount):
    return os.statvfs(mount.dir).f_bavail


class UnderLoad(harness.TestCase):
    def crash_rounds(self, mount, crash):
        """`crash(load)` stops the load, and returns what had been acknowledged."""
        pauses = random.Random(SEED)
        syncs = 0
        for _ in range(ROUNDS):
            load = Load(self, mount.dir / "load")
            try:
                load.wait_for_first_syncs()
                time.sleep(pauses.uniform(0, 0.4))
                load.require_running()
                acknowledged = crash(load)
            finally:
                load.stop()
            self.fsck(mount.volume)
            mount.start()
            load.verify(acknowledged)
            shutil.rmtree(mount.dir / "load")
            syncs += sum(acknowledged)
        print(f"{ROUNDS} crashes, {syncs} acknowledged steps, none lost")

    def test_killing_the_daemon_loses_nothing_acknowledged(self):
        mount = self.mount(options=OPTIONS, size=VOLUME)

        def kill(load):
            mount.kill()
            load.stop()
            return load.acknowledged()

        self.crash_rounds(mount, kill)

    def test_a_power_cut_loses_nothing_acknowledged(self):
        disk = host_for(self, 256 * MIB)
        mount = mount_on(self, disk, VOLUME, OPTIONS)

        def cut_power(load):
            acknowledged = load.acknowledged()
            disk.cut_power()
            mount.kill()
            load.stop()
            disk.power_on()
            return acknowledged

        self.crash_rounds(mount, cut_power)


class Promises(harness.TestCase):
    def setUp(self):
        super().setUp()
        self.disk = host_for(self, 256 * MIB)

    def restart_after_cut(self, mount):
        self.disk.cut_power()
        mount.kill()
        self.disk.power_on()
        self.fsck(mount.volume)
        mount.start()

    def test_a_cut_does_lose_what_was_not_flushed(self):
        """Otherwise the tests here would prove nothing."""
        mount = mount_on(self, self.disk, VOLUME, "flush=3600")
        (mount.dir / "file").write_bytes(b"old")
        sync_path(mount.dir / "file")
        with open(mount.dir / "file", "r+b") as file:
            file.write(b"new")
        with open(os.path.join(self.disk.path, "host's"), "wb") as file:
            file.write(b"unsynced")
        self.restart_after_cut(mount)
        self.assertEqual((mount.dir / "file").read_bytes(), b"old")
        self.assertNotIn("host's", os.listdir(self.disk.path))

    def test_unsynced_changes_are_durable_within_the_flush_interval(self):
        mount = mount_on(self, self.disk, VOLUME, "flush=1")
        (mount.dir / "directory").mkdir()
        (mount.dir / "closed").write_bytes(pages_of(1, 30))
        with open(mount.dir / "open", "wb", buffering=0) as file:
            file.write(pages_of(2, 3)[:-1])
            # Changes that keep coming must not put the flush off. The second second is for the disk.
            deadline = time.monotonic() + 2
            while time.monotonic() < deadline:
                os.pwrite(file.fileno(), pages_of(2, 1), 0)
                time.sleep(0.05)
            self.disk.cut_power()
        self.restart_after_cut(mount)
        self.assertTrue((mount.dir / "directory").is_dir())
        self.assertEqual((mount.dir / "closed").read_bytes(), pages_of(1, 30))
        self.assertEqual((mount.dir / "open").read_bytes(), pages_of(2, 3)[:-1])

    def test_a_file_unlinked_while_open_is_reclaimed(self):
        mount = mount_on(self, self.disk, VOLUME)
        sync_path(mount.dir)
        before = available(mount)
        holder = os.open(mount.dir / "orphan", os.O_RDWR | os.O_CREAT)
        try:
            os.write(holder, pages_of(1, 2048))
            os.unlink(mount.dir / "orphan")
            os.fsync(holder)
            self.assertLessEqual(available(mount), before - 2048)
            self.restart_after_cut(mount)
        finally:
            harness.libc.close(holder)  # its mount is dead, so os.close might raise
        self.assertEqual(os.listdir(mount.dir), [])
        self.assertAlmostEqual(available(mount), before, delta=1)

    def test_no_sync_succeeds_once_the_disk_is_gone(self):
        mount = mount_on(self, self.disk, VOLUME)
        with open(mount.dir / "file", "wb", buffering=0) as file:
            file.write(b"x" * PAGE)
            os.fsync(file.fileno())
            file.write(b"y" * PAGE)
            self.disk.cut_power()
            for _ in range(3):
                self.assertRaises(OSError, os.fsync, file.fileno())
        self.restart_after_cut(mount)
        self.assertEqual((mount.dir / "file").read_bytes()[:PAGE], b"x" * PAGE)


if __name__ == "__main__":
    harness.main()
