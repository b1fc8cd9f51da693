"""What the pool, hints and shared pages save, in requests and in space. TXN_MIB sets the scale."""

import os

import harness
from txn.ways import MIB, PAGE

FILE_MIB = harness.setting("TXN_MIB", 40)
CACHE_MIB = max(FILE_MIB // 10, 4)


def write_file(path, mib, call_size=MIB):
    """Each MiB is full of its own number."""
    with open(path, "wb", buffering=0) as file:
        for number in range(mib):
            for _ in range(MIB // call_size):
                file.write(number.to_bytes(4, "little") * (call_size // 4))
        os.fsync(file.fileno())


def read_from_daemon(path):
    """Yields the number that fills each MiB."""
    with open(path, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        while block := file.read(MIB):
            yield int.from_bytes(block[:4], "little") if block == block[:4] * (MIB // 4) else None


class Savings(harness.TestCase):
    def new_mount(self, options=""):
        return self.mount(options=options, size=f"{max(FILE_MIB * 2, 256)}M")

    def test_the_pool_takes_the_place_of_dirty_requests(self):
        requests = {}
        for options in ("nopool", ""):
            mount = self.new_mount(options)
            write_file(mount.dir / "file", FILE_MIB, 64 * 1024)
            requests[options] = mount.stats()["pager"]["dirty_requests"]
        print(f"DIRTY requests: {requests['nopool']} without the pool, {requests['']} with it")
        self.assertLess(requests[""] * 100, requests["nopool"])

    def test_what_is_always_needed_outlasts_a_scan(self):
        mount = self.new_mount(f"cache={CACHE_MIB}M")
        hinted, control, big = (mount.dir / name for name in ("hinted", "control", "big"))
        sizes = {hinted: CACHE_MIB // 4, control: CACHE_MIB // 4, big: 10 * CACHE_MIB}
        for path, mib in sizes.items():
            write_file(path, mib)

        def requests_to_read(path):
            before = mount.stats()["pager"]["read_requests"]
            self.assertEqual(list(read_from_daemon(path)), list(range(sizes[path])))
            return mount.stats()["pager"]["read_requests"] - before

        self.pagerfs("hint", "alwaysneed", hinted)
        requests_to_read(control)
        requests_to_read(big)
        requests = requests_to_read(hinted), requests_to_read(control)
        print(f"READ requests after the scan: {requests[0]} with the hint, {requests[1]} without")
        self.assertEqual(requests[0], 0)
        self.assertGreater(requests[1], 0)

        self.pagerfs("hint", "alwaysneed", big)  # more than fits
        pager = mount.stats()["pager"]
        self.assertLessEqual(pager["clean_pages"] + pager["dirty_pages"], CACHE_MIB * MIB // PAGE)
        requests_to_read(control)

    def test_cp_shares_pages_and_neither_copy_affects_the_other(self):
        mount = self.new_mount()
        source, copy = mount.dir / "source", mount.dir / "copy"

        def used():
            self.pagerfs("sync", mount.dir)
            space = os.statvfs(mount.dir)
            return (space.f_blocks - space.f_bfree) * space.f_frsize

        write_file(source, FILE_MIB)
        before = used()
        self.run_command("cp", source, copy)
        cost = used() - before
        print(f"cp of {FILE_MIB} MiB took {cost} bytes, {cost / (FILE_MIB * MIB):.3%}")
        self.assertLess(cost * 100, FILE_MIB * MIB)

        for path, number in ((source, 1), (copy, 2)):
            with open(path, "r+b") as file:
                os.pwrite(file.fileno(), b"x", number * MIB + 5)
        mount.remount()
        rest = list(range(3, FILE_MIB))
        self.assertEqual(list(read_from_daemon(source)), [0, None, 2, *rest])
        source.unlink()
        mount.remount()
        self.assertEqual(list(read_from_daemon(copy)), [0, 1, None, *rest])


if __name__ == "__main__":
    harness.main()
