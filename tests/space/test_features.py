"""The cleaner's manners, compression, growing a volume, and a log on a block device."""

import os
import random
import time
from pathlib import Path

import harness
from crash.host_disk import LoopDevice, need_loop_device
from space.filling import MIB, PAGE, SpaceTest, available, pattern

TEXT = b"".join(b"line %7d of a file that compresses well\n" % n for n in range(100_000))


def wakeups(mount):
    """How many times the daemon's threads have run, and for how long."""
    tasks = sorted(Path(f"/proc/{mount.pid}/task").iterdir())
    return [(task / "schedstat").read_text() for task in tasks]


class Cleaner(SpaceTest):
    def churn(self, mount, share, pick, syncs):
        """Fills a share of the volume, and overwrites pages chosen by `pick(random, pages)`."""
        pages = int(available(mount) * share) // PAGE
        self.write(mount.dir / "file", pages * PAGE)
        choices = random.Random(1)
        with self.open(mount.dir / "file") as file:
            for _ in range(syncs):
                for page in (pick(choices, pages) for _ in range(128)):
                    os.pwrite(file.fileno(), pattern(0, page * PAGE, PAGE), page * PAGE)
                os.fsync(file.fileno())
        return pages * PAGE

    @staticmethod
    def anywhere(choices, pages):
        return choices.randrange(pages)

    @staticmethod
    def mostly_hot(choices, pages):
        """Nineteen writes in twenty go to one page in twenty, and those are spread evenly."""
        page = choices.randrange(pages)
        return page if choices.randrange(20) == 0 else page - page % 20

    def test_it_makes_room_for_a_writer_and_then_sleeps(self):
        mount = self.mount(options="cache=4M,flush=1", size="16M")
        size = self.churn(mount, 0.95, self.anywhere, syncs=40)
        self.assertGreater(mount.stats()["journal"]["segments_cleaned"], 0)

        def slept_through_a_flush_interval():
            before = wakeups(mount)
            time.sleep(1.2)
            return wakeups(mount) == before

        if "thread" not in harness.sanitizer():  # which has a timer of its own
            harness.wait_until(slept_through_a_flush_interval, "the daemon to sleep")
        mount.remount()
        self.verify(mount.dir / "file", size)

    def test_cold_data_is_kept_apart_from_hot(self):
        """Were they mixed, a skewed load would cost as much cleaning as an even one, or more."""
        moved = []
        for pick in (self.anywhere, self.mostly_hot):
            mount = self.mount(options="cache=4M", size="16M")
            self.churn(mount, 0.9, pick, syncs=100)
            counters = mount.stats()["journal"]
            moved.append(counters["cleaner_bytes"] / counters["user_bytes"])
        print(f"bytes moved for each byte written: even {moved[0]:.2f}, skewed {moved[1]:.2f}")
        self.assertLess(moved[1], 0.8 * moved[0])


class Compression(SpaceTest):
    def cost(self, mount, name, data):
        before = available(mount)
        with self.open(mount.dir / name) as file:
            self.assertEqual(file.write(data), len(data))
            os.fsync(file.fileno())
        mount.remount()
        self.assertTrue((mount.dir / name).read_bytes() == data)
        return before - available(mount)

    def test_the_option_compresses_only_where_it_pays(self):
        mount = self.mount(options="compress", size="16M")
        self.assertLess(self.cost(mount, "text", TEXT), len(TEXT) / 4)
        self.assertAlmostEqual(self.cost(mount, "noise", pattern(0, 0, MIB)), MIB, delta=MIB / 20)

    def test_the_attribute_compresses_its_own_files(self):
        mount = self.mount(size="16M")
        (mount.dir / "packed").mkdir()
        self.pagerfs("attr", "+compress", mount.dir / "packed")
        self.assertLess(self.cost(mount, "packed/text", TEXT), len(TEXT) / 4)
        self.assertGreater(self.cost(mount, "text", TEXT), 0.99 * len(TEXT))

    def test_a_volume_holds_more_than_its_size(self):
        mount = self.mount(options="compress", size="16M")
        for number in range(5):
            (mount.dir / str(number)).write_bytes(TEXT)
        mount.remount("")
        self.assertGreater(5 * len(TEXT), 16 * MIB)
        for number in range(5):
            self.assertTrue((mount.dir / str(number)).read_bytes() == TEXT)


class Growing(SpaceTest):
    def require_growth(self, mount, grow):
        """`grow()` must add 16 MiB to the full volume."""
        size = self.fill(mount)
        grow()
        added = self.fill(mount, "more", seed=1)
        self.assertGreater(added, 10 * MIB)
        mount.kill()
        mount.start()
        self.verify(mount.dir / "fill", size)
        self.verify(mount.dir / "more", added, seed=1)

    def test_while_mounted(self):
        mount = self.mount(size="16M")
        self.require_growth(mount, lambda: self.pagerfs("grow", "--size", "32M", mount.dir))

    def test_while_not_mounted(self):
        mount = self.mount(size="16M")

        def grow():
            mount.unmount()
            self.pagerfs("grow", "--size", "32M", mount.volume)
            mount.start()

        self.require_growth(mount, grow)

    def test_a_log_on_a_block_device(self):
        need_loop_device()
        device = LoopDevice(self.tmp, 16 * MIB)
        self.addCleanup(device.close)
        volume = self.new_path("volume")
        self.pagerfs("mkfs", "--log-device", device.path, volume)
        mount = self.mount(volume)

        def grow():
            refusal = self.pagerfs("grow", "--size", "32M", mount.dir, status=None)
            self.assertNotEqual(refusal.returncode, 0)
            device.resize(32 * MIB)
            self.pagerfs("grow", "--size", "32M", mount.dir)

        self.require_growth(mount, grow)
        self.assertTrue((volume / "log").is_block_device())
        self.assertIn(pattern(1, 0, PAGE), Path(device.image).read_bytes())


if __name__ == "__main__":
    harness.main()
