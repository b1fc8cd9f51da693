"""Files so small that their bytes are kept in a row behave like any other."""

import os

import harness
from dax.support import PAGE
from durable import ways

TINY_MAX = 1024


class Tiny(ways.TestCase):
    def live_pages(self):
        self.pagerfs("sync", self.mounted.dir)
        return self.mounted.stats()["space"]["live_pages"]

    def test_stores_in_each_way_survive_a_crash_and_take_no_page(self):
        self.start()
        for way in ways.WAYS:
            self.path(way).write_bytes(b"a" * 100)
        self.mounted.remount()
        for way in ways.WAYS:
            program = self.program(way)
            program(f"fd = os.open({str(self.path(way))!r}, os.O_RDWR)")
            program(f"m = Mapping({str(self.path(way))!r})")
            self.assert_way(way, self.path(way))
            self.assertEqual(program("m.get(0, 4096)"), b"a" * 100 + bytes(PAGE - 100))
            program("m.put(90, b'b' * 20)")  # half of it lies past the end
            program("os.fsync(fd)")
            program.end()
        self.assertEqual(self.live_pages(), 0)
        self.mounted.kill()
        (self.mounted.volume / "index").unlink()
        self.mounted.start()
        for way in ways.WAYS:
            os.truncate(self.path(way), 200)
            self.assertEqual(self.path(way).read_bytes(), b"a" * 90 + b"b" * 10 + bytes(100))

    def test_one_grows_into_a_page_and_its_clone_stays(self):
        self.mounted = self.mount(size="16M")
        path, clone = self.mounted.dir / "file", self.mounted.dir / "clone"
        path.write_bytes(b"a" * TINY_MAX)
        self.pagerfs("clone", "--committed", path, clone)
        self.assertEqual(self.live_pages(), 0)
        with open(path, "ab") as file:
            file.write(b"b")
        self.assertEqual(self.live_pages(), 1)
        self.pagerfs("scrub", self.mounted.dir)
        self.mounted.remount()
        self.assertEqual(path.read_bytes(), b"a" * TINY_MAX + b"b")
        self.assertEqual(clone.read_bytes(), b"a" * TINY_MAX)


if __name__ == "__main__":
    harness.main()
