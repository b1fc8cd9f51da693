"""Shrinking a volume: mounted or not, in a file or on a device, and while it is in use."""

import json
import os
import random
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import harness
from crash.host_disk import LoopDevice, need_loop_device
from space.filling import MIB, PAGE, SpaceTest, pattern

KEPT = 6 * MIB


class Shrinking(SpaceTest):
    def crowd_the_end(self, mount):
        """Leaves one file, in the middle of a volume of 46 MiB."""
        self.write(mount.dir / "gone", 18 * MIB)
        self.write(mount.dir / "kept", KEPT, seed=1)
        (mount.dir / "gone").unlink()

    def least(self, target):
        answer = self.pagerfs("shrink", target).stdout
        return int(re.search(r"can shrink to (\d+) MiB", answer).group(1))

    def require_whole(self, mount):
        """After a kill it must need no repair, and must keep the promise of space."""
        mount.kill()
        mount.start()
        self.verify(mount.dir / "kept", KEPT, seed=1)
        self.verify(mount.dir / "fill", self.fill(mount))
        for view in ("segments", "journal"):
            self.assertTrue(json.loads(self.pagerfs("inspect", "--json", mount.dir, view).stdout))
        mount.unmount()
        self.pagerfs("fsck", "-n", mount.volume)

    def test_while_a_writer_and_a_reader_are_at_work(self):
        mount = self.mount(size="46M")
        self.write(mount.dir / "busy", MIB)
        self.crowd_the_end(mount)
        seeds = [0] * (MIB // PAGE)
        started, stop = threading.Event(), threading.Event()

        def write():
            choices = random.Random(1)
            with self.open(mount.dir / "busy") as file:
                while not stop.is_set():
                    for page in choices.sample(range(len(seeds)), 64):
                        seeds[page] += 1
                        data = pattern(seeds[page], page * PAGE, PAGE)
                        self.assertEqual(os.pwrite(file.fileno(), data, page * PAGE), PAGE)
                    os.fsync(file.fileno())
                    started.set()

        def read():
            while not stop.is_set():
                self.pagerfs("hint", "dontneed", mount.dir / "kept")
                self.verify(mount.dir / "kept", KEPT, seed=1)

        with ThreadPoolExecutor() as pool:
            jobs = [pool.submit(write), pool.submit(read)]
            try:
                self.assertTrue(started.wait(60))
                for _ in range(int(os.environ.get("SHRINK_ROUNDS", 2))):
                    self.pagerfs("grow", "--size", "46M", mount.dir)
                    result = self.pagerfs("shrink", "--size", "-25M", mount.dir)
                    self.assertIn("21 MiB", result.stdout)
            finally:
                stop.set()
            for job in jobs:
                job.result()
        self.assertEqual((mount.volume / "log").stat().st_size, 21 * MIB)
        self.require_whole(mount)
        mount.start()
        written = b"".join(pattern(seed, page * PAGE, PAGE) for page, seed in enumerate(seeds))
        self.assertTrue((mount.dir / "busy").read_bytes() == written)

    def test_it_says_how_small_the_volume_can_get(self):
        mount = self.mount(size="46M")
        self.crowd_the_end(mount)
        (mount.dir / "not synced").write_bytes(pattern(2, 0, 2 * MIB))
        least = self.least(mount.dir)
        mount.unmount()
        self.assertEqual(self.least(mount.volume), least)
        self.pagerfs("shrink", "--dry-run", "--size", f"{least}M", mount.volume)
        self.pagerfs("shrink", "--dry-run", "--size", f"{least - 1}M", mount.volume, status=1)
        for size in (f"{least - 1}M", "0", "-1T"):
            refusal = self.pagerfs("shrink", "--size", size, mount.volume, status=1)
            self.assertIn(f"can shrink to {least} MiB", refusal.stderr)
        self.assertIn("grow", self.pagerfs("shrink", "-s", "1G", mount.volume, status=1).stderr)
        self.pagerfs("shrink", "--size", "+1M", mount.volume, status=2)
        self.assertEqual((mount.volume / "log").stat().st_size, 46 * MIB)
        self.pagerfs("shrink", "--size", f"{least}M", mount.volume)
        self.assertEqual((mount.volume / "log").stat().st_size, least * MIB)
        self.assertIn("as small as it can get", self.pagerfs("shrink", mount.volume).stdout)
        mount.start()
        self.require_whole(mount)

    def test_a_device_can_be_cut_afterwards(self):
        need_loop_device()
        device = LoopDevice(self.tmp, 46 * MIB)
        self.addCleanup(device.close)
        volume = self.new_path("volume")
        self.pagerfs("mkfs", "--log-device", device.path, volume)
        mount = self.mount(volume)
        self.crowd_the_end(mount)
        self.pagerfs("shrink", "--size", "20M", mount.dir)
        device.resize(20 * MIB)
        self.require_whole(mount)


if __name__ == "__main__":
    harness.main()
