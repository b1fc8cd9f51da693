"""Capacity over time. The settings scale these up, and the figures that they print are in the docs."""

import array
import os
import random
import shutil
import time

import harness
from space.filling import MIB, NOISE, PAGE, SpaceTest, available, pattern

ROUNDS = harness.setting("SPACE_ROUNDS", 2)
LARGE_MIB = harness.setting("SPACE_LARGE_MIB", 32)
TINY_MIB = harness.setting("SPACE_TINY_MIB", 16)
OVERWRITE_MIB = harness.setting("SPACE_OVERWRITE_MIB", 16)
OVERWRITE_KIB = harness.setting("SPACE_OVERWRITE_KIB", 4)
OVERWRITE_PERCENT = harness.setting("SPACE_OVERWRITE_PERCENT", 90)
WRITES_PER_SYNC = 256


class Capacity(SpaceTest):
    def fill_rounds(self, volume_mib, file_size, ballast=0):
        mount = self.mount(size=f"{volume_mib}M")
        self.write(mount.dir / "ballast", ballast)
        directory = mount.dir / "files"
        offered = available(mount)
        stored = []
        for _ in range(ROUNDS):
            count = self.fill_with_files(mount, directory, file_size)
            mount.remount()
            self.verify_files(directory, count, file_size)
            stored.append(sum(entry.stat().st_size for entry in os.scandir(directory)))
            shutil.rmtree(directory)
            harness.wait_until(lambda: available(mount) >= offered - PAGE, "the space to return")
        print(f"{volume_mib} MiB in files of {file_size} bytes: df offers {offered}; stored {stored}")
        self.assertGreaterEqual(min(stored), 0.995 * stored[0])
        return min(stored)

    def test_large_files_lose_no_capacity(self):
        share = self.fill_rounds(LARGE_MIB, 4 * MIB) / (LARGE_MIB * MIB)
        print(f"usable: {share:.1%}")
        self.assertGreaterEqual(share, 0.85 if LARGE_MIB >= 4096 else 0.5)

    def test_tiny_files_lose_no_capacity(self):
        # Rows are stored without their zero bytes, so in one second of 256 an inode is smaller.
        while not 1 <= int(time.time()) % 256 < 250:
            time.sleep(0.1)
        self.fill_rounds(TINY_MIB, 100, ballast=4 * MIB)

    def test_the_first_tiny_files_deleted_give_room(self):
        """The rows of pages that were not yet flushed must not take the volume past its capacity."""
        mount = self.mount(size="16M")
        self.write(mount.dir / "ballast", 5 * MIB)
        self.fill_with_files(mount, mount.dir / "files", 100)
        for number in range(32):
            (mount.dir / "files" / str(number)).unlink()
        self.write(mount.dir / "next", 100)

    def test_a_volume_of_4_gib_offers_85_percent(self):
        self.assertGreaterEqual(available(self.mount(size="4G")), 0.85 * 4096 * MIB)

    def test_a_file_of_100_bytes_takes_under_600(self):
        mount = self.mount(size="64M")
        offered = available(mount)
        for number in range(2000):
            (mount.dir / f"a-name-of-usual-length-{number}").write_bytes(NOISE[number:][:100])
        mount.remount()
        print(f"a file of 100 bytes takes {(offered - available(mount)) / 2000:.0f}")
        self.assertLess(offered - available(mount), 600 * 2000)

    def test_an_empty_volume_of_16_gib_has_an_index_under_64_mib(self):
        mount = self.mount(options="cache=1G", size="16G")
        self.assertLess((mount.volume / "index").stat().st_size, 64 * MIB)

    def overwrite(self, file, seeds, unit, count):
        """Returns the seconds of the slowest write, and of the slowest fsync."""
        choices = random.Random(1)
        slowest = {os.pwrite: 0.0, os.fsync: 0.0}

        def timed(function, *arguments):
            start = time.monotonic()
            result = function(file.fileno(), *arguments)
            slowest[function] = max(slowest[function], time.monotonic() - start)
            return result

        for number in range(1, count + 1):
            place = choices.randrange(len(seeds))
            seeds[place] = number
            data = pattern(number, place * unit, unit)
            self.assertEqual(timed(os.pwrite, data, place * unit), unit)
            if number % WRITES_PER_SYNC == 0 or number == count:
                timed(os.fsync)
        return slowest.values()

    def test_random_overwrites_of_five_times_the_capacity(self):
        mount = self.mount(size=f"{OVERWRITE_MIB}M")
        path, unit, capacity = mount.dir / "file", OVERWRITE_KIB * 1024, available(mount)
        seeds = array.array("I", [0]) * (capacity * OVERWRITE_PERCENT // 100 // unit)
        self.write(path, len(seeds) * unit)
        mount.remount()

        start = time.monotonic()
        with self.open(path) as file:
            write, sync = self.overwrite(file, seeds, unit, 5 * capacity // unit)
        seconds = time.monotonic() - start
        journal = mount.stats()["journal"]
        print(
            f"{OVERWRITE_MIB} MiB, {OVERWRITE_KIB} KiB writes, {seconds:.0f} s: "
            f"write amplification {journal['written_bytes'] / journal['user_bytes']:.2f}, "
            f"slowest write {1000 * write:.0f} ms, slowest fsync {1000 * sync:.0f} ms, "
            f"longest wait for the cleaner or a checkpoint {journal['longest_stall_ns'] / 1e6:.0f} ms"
        )

        mount.remount()
        with open(path, "rb") as file:
            for place, seed in enumerate(seeds):
                self.assertTrue(file.read(unit) == pattern(seed, place * unit, unit), place)


if __name__ == "__main__":
    harness.main()
