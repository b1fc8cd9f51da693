"""Every way to read a file or its attributes agrees, in each way of mapping."""

import errno
import os
import tarfile

import harness
from dax.support import MIB, PAGE
from durable import ways
from durable.ways import WAYS

SET_TIME = 1_000_000_000


class TestCase(ways.TestCase):
    def setUp(self):
        super().setUp()
        self.start()

    def each_way(self, check, size=4 * PAGE, sparse=False):
        """Calls `check(way, path, program)`. The program has the file as `fd`, and as `m`."""
        for way in WAYS:
            with self.subTest(way):
                path = self.make_file(self.mounted, size, f"{way}/file", sparse)
                path.stat()  # the kernel now has its attributes
                program = self.program(way)
                program(f"path = {str(path)!r}; fd = os.open(path, os.O_RDWR); m = Mapping(path)")
                self.assert_way(way, path)
                try:
                    check(way, path, program)
                finally:
                    program.end()


class Contents(TestCase):
    @staticmethod
    def stale_readers(program, fd, change, sync="None"):
        """Has each reader read a page, and read it again after each of several changes."""
        return program(
            "sorted({name for name, read in READERS.items() for value in b'abcdefgh'"
            " for data in [bytes([value]) * PAGE]"
            f" if (read({fd}, PAGE, PAGE), {change}, {sync}, read({fd}, PAGE, PAGE))[-1] != data}})"
        )

    def test_a_write_is_seen_at_once(self):
        def check(way, path, program):
            program("reader = os.open(path, os.O_RDONLY)")
            for fd in ("fd", "reader"):
                self.assertEqual(self.stale_readers(program, fd, "by_write(fd, data, PAGE)"), [])

        self.each_way(check)

    def test_a_store_is_seen_at_once(self):
        def check(way, path, program):
            program("reader = os.open(path, os.O_RDONLY)")
            self.assertEqual(self.stale_readers(program, "reader", "m.put(PAGE, data)"), [])
            if way != "passthrough":
                self.assertEqual(self.stale_readers(program, "fd", "m.put(PAGE, data)"), [])

        self.each_way(check)

    def test_a_store_is_seen_after_a_sync(self):
        def check(way, path, program):
            stale = self.stale_readers(program, "fd", "m.put(PAGE, data)", "os.fsync(fd)")
            self.assertEqual(stale, [])

        self.each_way(check)

    def test_a_read_into_a_pinned_page_is_seen_after_a_sync(self):
        path = self.make_file(self.mounted, 4 * PAGE, "direct/file")
        program = self.program("direct")
        program(f"fd = os.open({str(path)!r}, os.O_RDWR); m = Mapping({str(path)!r})")
        program("page = (ctypes.c_char * PAGE).from_address(m.address + PAGE); ring.pin(page)")
        change = "ring.run(Ring.READ_FIXED, foreign(data), page)"
        self.assertEqual(self.stale_readers(program, "fd", change, "os.fsync(fd)"), [])

    def test_a_splice_leaves_no_lasting_copy(self):
        def check(way, path, program):
            program("READERS['splice'](fd, 0, 4); m.put(0, b'news')")
            harness.wait_until(lambda: program("READERS['splice'](fd, 0, 4)") == b"news",
                               "the store to show", timeout=10)

        self.each_way(check)

    def test_read_ahead_leaves_no_stale_copy_for_another_program(self):
        path = self.make_file(self.mounted, 4 * MIB, "direct/file")
        writer, reader = self.program("direct"), self.program("direct")
        writer(f"m = Mapping({str(path)!r})")
        reader(f"fd = os.open({str(path)!r}, os.O_RDONLY)")
        for value in b"abc":
            reader(f"os.posix_fadvise(fd, 0, {4 * MIB}, os.POSIX_FADV_WILLNEED)")
            writer(f"m.put(0, bytes([{value}]) * m.size)")
            seen = reader(f"{{READERS['sendfile'](fd, at, 1) for at in range(0, {4 * MIB}, PAGE)}}")
            self.assertEqual(seen, {bytes([value])})

    def test_read_ahead_does_not_hang_a_writer_that_maps_the_file_again(self):
        path = self.make_file(self.mounted, 4 * MIB, "direct/file")
        program = self.program("direct")
        program(f"import mmap; fd = os.open({str(path)!r}, os.O_RDWR); m = Mapping({str(path)!r})")
        for access in ("mmap.ACCESS_WRITE", "mmap.ACCESS_COPY"):
            for value in range(20):
                program(f"m.put(0, bytes([{value}]) * m.size)")
                program("os.posix_fadvise(fd, 0, m.size, os.POSIX_FADV_WILLNEED);"
                        f"again = mmap.mmap(fd, m.size, access={access})")
                self.assertEqual(program("set(again[::PAGE])"), {value})
                program("again.close()")

    def test_a_busy_writer_does_not_starve_a_splice(self):
        def check(way, path, program):
            read = "lambda: {READERS['splice'](fd, 0, 2) for _ in range(100)}"
            self.assertEqual(program(f"while_storing(m.address, m.size, {read})"), {b"\1\1"})

        self.each_way(check, size=MIB)

    def test_a_long_sendfile_ends(self):
        def check(way, path, program):
            program("m.put(m.size - 4, b'last'); copy = os.memfd_create('copy')")
            self.assertEqual(program("os.sendfile(copy, fd, 0, m.size)"), 8 * MIB)
            self.assertEqual(program("os.pread(copy, 5, m.size - 5)"), b"\1last")

        self.each_way(check, size=8 * MIB)

    def test_a_mapping_sees_a_copy_and_a_hole(self):
        def check(way, path, program):
            program("m.put(0, b'a' * PAGE); m.put(PAGE, b'b' * 3 * PAGE)")
            program("READERS['splice'](fd, 0, 4 * PAGE)")
            program("os.copy_file_range(fd, fd, PAGE, 0, PAGE); fallocate(fd, 3, 2 * PAGE, PAGE)")
            expected = b"a" * 2 * PAGE + bytes(PAGE) + b"b" * PAGE
            self.assertEqual(program("m.get(0, m.size)"), expected)
            self.assertEqual(program("{read(fd, 0, m.size) for read in READERS.values()}"),
                             {expected})

        self.each_way(check)


class Holes(TestCase):
    def test_blocks_count_each_store(self):
        def check(way, path, program):
            self.assertEqual(path.stat().st_blocks, 0)
            for count in range(1, 5):
                program(f"m.put({count * 50 * PAGE}, b'data')")
                self.assertEqual(path.stat().st_blocks, count * PAGE // 512)

        self.each_way(check, MIB, sparse=True)

    def test_blocks_count_a_store_to_a_hole_that_came_later(self):
        def check(way, path, program):
            path.stat()
            program("fallocate(fd, 3, 0, m.size); os.fsync(fd)")
            self.assertEqual(program("os.fstat(fd).st_blocks"), 0)
            program("m.put(0, b'data')")
            self.assertEqual(program("os.fstat(fd).st_blocks"), PAGE // 512)

        self.each_way(check)

    def test_blocks_count_a_store_with_no_descriptor_left(self):
        def check(way, path, program):
            program("os.close(fd)")
            path.stat()
            program("m.put(0, b'data')")
            entry, = os.scandir(path.parent)
            self.assertEqual(entry.stat().st_blocks, PAGE // 512)

        self.each_way(check, sparse=True)

    def test_blocks_count_a_transaction_that_has_left_the_cache(self):
        self.mounted.remount("cache=4M,flush=3600")
        path = self.make_file(self.mounted, 8 * MIB, sparse=True)
        self.pagerfs("attr", "+atomic", path)
        with open(path, "r+b", buffering=0) as file:
            file.write(b"\1" * 8 * MIB)
            self.assertGreater(self.mounted.stats()["fs"]["pages_swapped"], 0)
            self.assertEqual(path.stat().st_blocks, 8 * MIB // 512)
            os.fsync(file.fileno())

    def test_a_stat_does_not_swallow_the_error_of_a_refused_store(self):
        mount = self.mount(size="16M")
        path = self.make_file(mount, MIB, sparse=True)
        with open(mount.dir / "filler", "wb", buffering=0) as filler, self.assertRaises(OSError):
            while True:
                filler.write(b"\1" * MIB)
        program = self.puppet(path)
        program(f"fd = os.open({str(path)!r}, os.O_RDWR); m.put(0, b'n' * m.size)")
        path.stat()
        self.assert_errno(errno.ENOSPC, program, "os.close(fd)")
        self.assertIn("stores through the page cache were lost", mount.log())

    def test_a_stat_that_races_with_the_close_leaves_the_mount_free(self):
        """The daemon opens the file itself, to have its pages written."""
        paths = [str(self.make_file(self.mounted, MIB, f"file {number}", sparse=True))
                 for number in range(30)]
        program = self.program("page cache")
        for path in paths:
            program(f"fd = os.open({path!r}, os.O_RDWR)")
            program.send("os.close(fd)")
            os.stat(path)
            program.process.stdout.readline()
        self.mounted.unmount()

    def test_seeking_finds_each_store(self):
        def check(way, path, program):
            self.assert_errno(errno.ENXIO, program, "os.lseek(fd, 0, os.SEEK_DATA)")
            program("m.put(100 * PAGE, b'data')")
            self.assertEqual(program("os.lseek(fd, 0, os.SEEK_DATA)"), 100 * PAGE)
            program("m.put(0, b'data')")
            self.assertEqual(program("os.lseek(fd, 0, os.SEEK_HOLE)"), PAGE)

        self.each_way(check, MIB, sparse=True)

    def test_tar_and_cp_save_the_stores(self):
        harness.need_programs("tar")

        def check(way, path, program):
            archive, copy = self.new_path("archive"), self.new_path("copy")
            program("m.put(100 * PAGE, b'data')")
            self.run_command("tar", "--sparse", "-cf", archive, "-C", path.parent, path.name)
            with tarfile.open(archive) as saved:
                self.assertEqual(saved.extractfile(path.name).read().strip(b"\0"), b"data")
            program("m.put(101 * PAGE, b'more')")
            self.run_command("cp", "--sparse=always", path, copy)
            self.assertEqual(copy.read_bytes().replace(b"\0", b""), b"datamore")

        self.each_way(check, MIB, sparse=True)


class Times(TestCase):
    def assert_time_lasts(self):
        self.mounted.remount()
        self.assertEqual([self.path(way).stat().st_mtime for way in WAYS], [SET_TIME] * len(WAYS))

    def set_time_between(self, before, after):
        def check(way, path, program):
            # A long run of stores, so that a direct mapping is granted pages ahead.
            program(f"m.put(0, b'n' * 100 * PAGE); {before}")
            program(f"os.utime(path, ({SET_TIME}, {SET_TIME})); {after}")
            self.assertEqual(path.stat().st_mtime, SET_TIME)

        self.each_way(check, MIB)
        self.assert_time_lasts()

    def test_a_time_outlasts_the_unmap(self):
        self.set_time_between("pass", "m.unmap(); os.close(fd)")

    def test_a_time_outlasts_a_sync(self):
        self.set_time_between("pass", "m.sync(); os.fsync(fd)")

    def test_a_time_set_after_the_close_lasts(self):
        self.set_time_between("os.close(fd)", "m.unmap()")

    def test_a_time_set_after_the_unmap_lasts(self):
        self.set_time_between("os.close(fd); m.unmap()", "pass")

    def test_a_later_store_to_the_same_page_moves_the_time(self):
        def check(way, path, program):
            program(f"m.put(0, b'one'); os.utime(path, ({SET_TIME}, {SET_TIME}))")
            program("m.put(0, b'two'); os.fsync(fd)")
            self.assertGreater(path.stat().st_mtime, SET_TIME)

        self.each_way(check)

    def test_the_time_is_final_once_the_writer_has_ended(self):
        times = []

        def check(way, path, program):
            os.utime(path, (SET_TIME, SET_TIME))
            program("os.close(fd); m.put(0, b'data')")
            times.append(program("(m.unmap(), os.stat(path).st_mtime_ns)[1]"))
            self.assertGreater(times[-1], SET_TIME * 10**9)

        self.each_way(check)
        self.mounted.remount()
        self.assertEqual([self.path(way).stat().st_mtime_ns for way in WAYS], times)

    def test_reading_a_writable_mapping_moves_no_time(self):
        def check(way, path, program):
            os.utime(path, (SET_TIME, SET_TIME))
            program("m.touch_all(); READERS['splice'](fd, 0, 1); os.fsync(fd)")

        self.each_way(check)
        self.assert_time_lasts()


if __name__ == "__main__":
    harness.main()
