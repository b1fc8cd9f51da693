"""Each way to ask for durability, in each way of mapping, against a real power cut.

A sync saves only its own file and those that were closed. So every case has a file of its own,
which stays open until the cut, and one cut judges them all.
"""

import errno
import os
import signal
from pathlib import Path

import harness
from dax.support import MIB, PAGE
from durable import ways
from durable.ways import WAYS

OLD = b"o" * 2 * PAGE
NEW = b"n" * PAGE
WRITTEN = OLD[:PAGE] + NEW
PUNCHED = OLD[:100] + bytes(PAGE) + OLD[100 + PAGE:]
GROWN = OLD + bytes(PAGE)

# What is done to `fd`, and what the file then holds. None of these reaches the journal unasked,
# so none can ride on another's commit.
CHANGES = {
    "write": ("by_write(fd, NEW, PAGE)", WRITTEN),
    "long write": ("by_write(fd, NEW * 300, 0)", NEW * 300),
    "append": ("by_write(fd, NEW, 0, os.RWF_APPEND)", OLD + NEW),
    "write after fcntl": ("by_write_after_fcntl(fd, NEW, PAGE)", WRITTEN),
    "AIO": ("by_aio(fd, NEW, PAGE)", WRITTEN),
    "io_uring": ("by_ring(fd, NEW, PAGE)", WRITTEN),
    "splice": ("by_splice(fd, NEW, PAGE)", WRITTEN),
    "sendfile": ("by_sendfile(fd, NEW, PAGE)", WRITTEN),
    "copy_file_range": ("os.copy_file_range(fd, fd, 100, 0, 2 * PAGE)", OLD + OLD[:100]),
    "ftruncate": ("os.ftruncate(fd, 3 * PAGE)", GROWN),
    "fallocate": ("fallocate(fd, 0, 0, 3 * PAGE)", GROWN),
    "punch": ("fallocate(fd, 0x03, 100, PAGE)", PUNCHED),
    "zero range": ("fallocate(fd, 0x10, 100, PAGE)", PUNCHED),
}

SYNCS = {
    "fsync": "os.fsync(fd)",
    "fdatasync": "os.fdatasync(fd)",
    "fsync of a reader": "os.fsync(os.open(path, os.O_RDONLY))",
    "AIO fsync": "aio.run(Aio.FSYNC, fd)",
    "AIO fdsync": "aio.run(Aio.FDSYNC, fd)",
    "io_uring fsync": "ring.run(Ring.FSYNC, fd)",
    "io_uring datasync": "ring.run(Ring.FSYNC, fd, flags=Ring.DATASYNC)",
    "msync": "m.sync()",
    "msync of a range": "m.sync(offset=PAGE, length=PAGE)",
}


class Matrix(ways.TestCase):
    def judge(self, cases, prepare=lambda path: None, before=lambda: None):
        """A case is (way, name, flags of open, statement, contents afterwards)."""
        cases = list(cases)
        for way, name, *_ in cases:
            self.path(way, name).write_bytes(OLD)
            prepare(self.path(way, name))
        programs = {way: self.program(way) for way in WAYS}
        for way, program in programs.items():
            paths = [str(self.path(way, case[1])) for case in cases if case[0] == way]
            program(f"NEW = b'n' * PAGE; mappings = {{path: Mapping(path) for path in {paths}}}")
        self.pagerfs("sync", self.mounted.dir)  # after the last close
        before()
        for way, name, flags, statement, _ in cases:
            programs[way](f"path = {str(self.path(way, name))!r}; m = mappings[path]")
            programs[way](f"fd = os.open(path, {flags}); {statement}")
        for way, name, *_ in {case[0]: case for case in cases}.values():
            self.assert_way(way, self.path(way, name))
        self.cut_power(programs.values())
        lost = [f"{way}: {name}" for way, name, *_, contents in cases
                if self.path(way, name).read_bytes() != contents]
        self.assertEqual(lost, [])

    @staticmethod
    def changes(flags=os.O_RDWR, label=""):
        for way in WAYS:
            for name, (statement, contents) in CHANGES.items():
                yield way, f"{name}{label}", flags, statement, contents

    def test_what_nobody_asked_for_is_lost(self):
        """Otherwise the other tests would prove nothing."""
        self.start_on_disk()
        unasked = [(*case[:-1], OLD) for case in self.changes() if case[1] != "long write"]
        self.judge([*unasked, ("direct", "synced", os.O_RDWR, "os.fsync(fd)", OLD)])

    def test_flags_of_open(self):
        self.start_on_disk()
        self.judge([
            *self.changes(os.O_RDWR | os.O_SYNC, ", O_SYNC"),
            *self.changes(os.O_RDWR | os.O_DSYNC, ", O_DSYNC"),
            *((way, f"{name}, {extra:#o}", os.O_WRONLY | os.O_DSYNC | extra, *CHANGES[name])
              for way in WAYS
              for name in ("write", "AIO", "io_uring")
              for extra in (0, os.O_DIRECT)),
        ])

    def test_flags_of_one_write(self):
        self.start_on_disk()
        self.judge(
            (way, f"{call}, {flag}, {extra:#o}", os.O_RDWR | extra,
             f"{call}(fd, NEW, PAGE, os.{flag})", WRITTEN)
            for way in WAYS
            for call in ("by_write", "by_aio", "by_ring")
            for flag in ("RWF_SYNC", "RWF_DSYNC")
            for extra in (0, os.O_DIRECT)
        )

    def test_calls_that_sync(self):
        self.start_on_disk()
        self.judge(
            (way, f"{name} after {change}", os.O_RDWR, f"{change}; {sync}", WRITTEN)
            for way in WAYS
            for name, sync in SYNCS.items()
            for change in ("by_write(fd, NEW, PAGE)", "m.put(PAGE, NEW)")
            if not (way == "passthrough" and name.startswith("msync"))  # Linux keeps it to itself
        )

    def test_a_sync_of_a_range_leaves_no_zeros_for_an_append(self):
        self.start_on_disk()
        append = "by_write(fd, NEW, 2 * PAGE)"
        self.judge([
            ("direct", "file", os.O_RDWR, f"{append}; m.sync(length=PAGE)", OLD + NEW),
            ("passthrough", "file", os.O_RDWR,
             f"{append}; by_write(fd, NEW, PAGE, os.RWF_DSYNC)", WRITTEN + NEW),
        ])

    def test_the_mount_option(self):
        self.start_on_disk("sync")
        self.judge(self.changes())

    def test_the_mount_option_given_later(self):
        self.start_on_disk()
        remount = ("mount", "-i", "-o", "remount,sync", self.mounted.dir)
        self.judge(self.changes(), before=lambda: self.run_command(*remount))

    def test_the_flag_of_the_file(self):
        self.start_on_disk()
        self.judge(self.changes(), prepare=lambda path: ways.add_flag(path, ways.FS_SYNC_FL))

    def test_the_sync_command(self):
        self.start_on_disk()
        programs = [self.program(way) for way in WAYS]
        for way, program in zip(WAYS, programs):
            self.path(way).write_bytes(OLD)
            program(f"m = Mapping({str(self.path(way))!r})")
        self.pagerfs("sync", self.mounted.dir)  # after the last close
        for program in programs:
            program("m.put(PAGE, b'n' * PAGE)")
        self.pagerfs("sync", self.mounted.dir)
        self.cut_power(programs)
        self.assertEqual([self.path(way).read_bytes() for way in WAYS], [WRITTEN] * len(WAYS))


class OneAtATime(ways.TestCase):
    def test_attributes_on_a_synchronous_mount(self):
        """These go to the journal at once, where any commit would save them: each has its cut."""
        self.start_on_disk("sync")
        path = self.path("page cache")
        path.write_bytes(OLD)
        changes = {
            "chmod": lambda: path.chmod(0o600),
            "utime": lambda: os.utime(path, (1, 2)),
            "setxattr": lambda: os.setxattr(path, "user.name", b"value"),
            "removexattr": lambda: os.removexattr(path, "user.name"),
            "chattr": lambda: ways.add_flag(path, ways.FS_COMPR_FL),
            "truncate": lambda: os.truncate(path, PAGE),
            "O_TRUNC": lambda: os.close(os.open(path, os.O_WRONLY | os.O_TRUNC)),
        }

        def state():
            status = path.stat()
            times = status.st_mtime_ns, status.st_ctime_ns
            return status.st_mode, times, status.st_size, os.listxattr(path)

        for name, change in changes.items():
            change()
            expected = state()
            self.cut_power()
            self.assertEqual(state(), expected, name)

    def test_a_synchronous_write_fails_once_the_disk_is_gone(self):
        self.start_on_disk()
        programs = [self.program(way) for way in WAYS]
        for way, program in zip(WAYS, programs):
            program(f"fd = os.open({str(self.path(way))!r}, os.O_RDWR | os.O_CREAT | os.O_DSYNC)")
        self.disk.cut_power()
        try:
            self.assert_errno(errno.EIO, programs[1], "os.write(fd, b'data')")
            for program in programs:
                self.assertRaises(OSError, program, "os.write(fd, b'data')")
        finally:
            self.cut_power(programs)

    def test_a_synchronous_write_commits_an_atomic_file(self):
        """Its truncation does not, or a crash could leave the file empty."""
        self.start_on_disk()
        programs = {way: self.program(way) for way in WAYS}
        for way, program in programs.items():
            for name in ("written", "truncated"):
                self.path(way, name).write_bytes(OLD)
                self.pagerfs("attr", "+atomic", self.path(way, name))
            flags = os.O_RDWR | os.O_SYNC | os.O_TRUNC
            program(f"os.write(os.open({str(self.path(way, 'written'))!r}, {flags}), b'new')")
            program(f"os.open({str(self.path(way, 'truncated'))!r}, {flags})")
        self.cut_power(programs.values())
        for way in WAYS:
            self.assertEqual(self.path(way, "written").read_bytes(), b"new", way)
            self.assertEqual(self.path(way, "truncated").read_bytes(), OLD, way)

    def test_the_flags_for_sync_and_atomic_refuse_each_other(self):
        self.start()
        atomic, synchronous = self.path("page cache", "atomic"), self.path("page cache")
        atomic.touch()
        synchronous.touch()
        self.pagerfs("attr", "+atomic", atomic)
        ways.add_flag(synchronous, ways.FS_SYNC_FL)
        self.assert_errno(errno.EINVAL, ways.add_flag, atomic, ways.FS_SYNC_FL)
        self.pagerfs("attr", "+atomic", synchronous, status=1)

    def test_map_sync_is_refused(self):
        """It promises that a store is durable with no call at all."""
        self.start()
        for way in WAYS:
            self.path(way).write_bytes(OLD)
            program = self.program(way)
            program(f"fd = os.open({str(self.path(way))!r}, os.O_RDWR)")
            self.assert_errno(errno.EOPNOTSUPP, program, "mmap.mmap(fd, PAGE, 0x80003).close()")


class ClosedFiles(ways.TestCase):
    WRITERS = {
        "created": "fd = os.open(path, os.O_WRONLY | os.O_CREAT); os.write(fd, data); os.close(fd)",
        "O_RDWR": "fd = os.open(path, os.O_RDWR | os.O_CREAT); os.write(fd, data); os.close(fd)",
        "stored": "fd = os.open(path, os.O_RDWR | os.O_CREAT); os.ftruncate(fd, len(data)); "
                  "m = Mapping(path); m.put(0, data); m.unmap(); os.close(fd)",
        "still mapped": "fd = os.open(path, os.O_RDWR | os.O_CREAT); os.ftruncate(fd, len(data)); "
                        "m = Mapping(path); m.put(0, data); os.close(fd)",
    }

    def close_files_then(self, ask):
        """The last file is closed and the commit asked for with no pause between."""
        self.start_on_disk()
        marker = self.path("direct", "marker")
        marker.write_bytes(OLD)
        programs = {way: self.program(way) for way in WAYS}
        asker = programs["direct"]
        asker(f"marker = {str(marker)!r}; mark = Mapping(marker); mark.put(0, b'!')")
        asker("open_marker = os.open(marker, os.O_RDWR)")
        files = [(way, name) for way in WAYS for name in self.WRITERS] + [("direct", "last")]
        for way, name in files:
            statement = self.WRITERS.get(name) or f"{self.WRITERS['created']}; {ask}"
            programs[way](f"path = {str(self.path(way, name))!r}; data = b'n' * 9999; {statement}")
        self.cut_power(programs.values())
        lost = [file for file in files
                if not self.path(*file).exists() or self.path(*file).read_bytes() != b"n" * 9999]
        self.assertEqual(lost, [])

    def test_an_fsync_of_another_file_saves_them(self):
        self.close_files_then("os.fsync(open_marker)")

    def test_an_fsync_of_a_directory_saves_them(self):
        self.close_files_then("os.fsync(os.open(os.path.dirname(marker), os.O_RDONLY))")

    def test_a_synchronous_write_saves_them(self):
        self.close_files_then("by_write(open_marker, b'!', 0, os.RWF_DSYNC)")

    def test_an_msync_of_a_direct_mapping_saves_them(self):
        self.close_files_then("mark.sync(length=PAGE)")

    def test_no_sync_overtakes_a_close(self):
        """Nobody waits for these closes, so the stopped daemon finds them and the sync together."""
        self.start_on_disk()
        self.path("direct").write_bytes(OLD)
        paths = [str(self.path("page cache", f"file {number}")) for number in range(300)]
        for ask in ("m.sync()", "os.fsync(fd)"):
            program = self.program("direct")
            program(f"path = {str(self.path('direct'))!r}; fd = os.open(path, os.O_RDWR)")
            program("m = Mapping(path); m.sync()")
            program(f"fds = [os.open(path, os.O_WRONLY | os.O_CREAT) for path in {paths}]")
            program("[os.write(each, b'data') for each in fds]")
            resume = f"threading.Timer(0.1, os.kill, ({self.mounted.pid}, {signal.SIGCONT:d}))"
            program(f"{resume}.start(); os.kill({self.mounted.pid}, {signal.SIGSTOP:d}); "
                    f"[os.close(each) for each in fds]; {ask}")
            self.cut_power([program])
            self.assertEqual({Path(path).read_bytes() for path in paths}, {b"data"}, ask)
            for path in paths:
                os.unlink(path)

    def test_writeback_starts_at_the_close(self):
        self.start()
        self.path("page cache").write_bytes(bytes([1]) * MIB)
        harness.wait_until(lambda: self.mounted.stats()["fs"]["pages_flushed"] == MIB // PAGE,
                           "the writeback", timeout=10)


if __name__ == "__main__":
    harness.main()
