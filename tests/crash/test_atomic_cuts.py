"""Real power cuts while tests/crash/stamper commits atomic files. CRASH_ROUNDS is for each case."""

import itertools
import random
import time

import harness
from crash.host_disk import host_for, mount_on
from crash.load import PAGE, pages_of, step_of

MIB = 1 << 20
CACHE = 4 * MIB
ROUNDS = harness.setting("CRASH_ROUNDS", 3)
SEED = harness.setting("CRASH_SEED", 1)
STAMPER = harness.BUILD / "tests" / "crash" / "stamper"
NO_DIRECT_MAPPINGS = 77


class Stamper:
    def __init__(self, test, way, paths):
        self.output = test.new_path("stamps")
        self.errors = test.new_path("errors")
        with open(self.output, "wb") as output, open(self.errors, "wb") as errors:
            self.process = test.spawn(STAMPER, way, *paths, stdout=output, stderr=errors)

    def acknowledged(self):
        """The stamps, oldest first. A line that is not whole yet is left out."""
        return [int(line) for line in self.output.read_text().split("\n")[:-1]]

    def require_running(self):
        if self.process.poll() == NO_DIRECT_MAPPINGS:
            harness.skip(self.errors.read_text().strip())
        if self.process.poll() is not None:
            raise AssertionError(f"status {self.process.poll()}: {self.errors.read_text()}")

    def wait_for_commit(self):
        """Returns how long that took."""
        start = time.monotonic()
        harness.wait_until(lambda: self.require_running() or self.acknowledged(), "a commit", 120)
        return time.monotonic() - start


class AtomicFiles(harness.TestCase):
    def cut_rounds(self, names, pages):
        disk = host_for(self, 384 * MIB)
        mount = mount_on(self, disk, "96M", f"cache={CACHE},flush=1")
        paths = [mount.dir / name for name in names]
        for path in paths:
            path.write_bytes(pages_of(0, pages))
        self.pagerfs("attr", "+atomic", *paths)
        pauses = random.Random(SEED)
        ways = itertools.cycle(("write", "cache", "direct"))
        for way in itertools.islice(ways, ROUNDS):
            self.pagerfs("attr", "+dax" if way == "direct" else "-dax", *paths)
            stamper = Stamper(self, way, paths)
            time.sleep(pauses.uniform(0, 1.5 * stamper.wait_for_commit()))
            stamper.require_running()
            oldest = stamper.acknowledged()[-1]
            disk.cut_power()
            mount.kill()
            stamper.process.kill()
            stamper.process.wait()
            disk.power_on()
            self.fsck(mount.volume)
            mount.start()
            stamp = self.require_one_stamp(paths, pages, way)
            self.assertIn(stamp, range(oldest, stamper.acknowledged()[-1] + 2), way)
        print(f"{ROUNDS} cuts, {stamp} commits")

    def require_one_stamp(self, paths, pages, way):
        files = [path.read_bytes() for path in paths]
        stamp = step_of(files[0])
        for data in files:
            stamps = {step_of(data[at : at + 4]) for at in range(0, len(data), PAGE)}
            self.assertEqual(stamps, {stamp}, way)
            self.assertTrue(data == pages_of(stamp, pages), f"{way}: a page is torn or missing")
        return stamp

    def test_one_file(self):
        self.cut_rounds(["file"], 100)

    def test_two_files_in_one_commit(self):
        self.cut_rounds(["first", "second"], 100)

    def test_a_file_four_times_the_cache(self):
        self.cut_rounds(["file"], 4 * CACHE // PAGE)


if __name__ == "__main__":
    harness.main()
