"""Which way each file is cached, and that every program sees the same bytes whichever it is."""

import ctypes
import errno
import os
import signal

import harness
import support
from support import MIB, PAGE

SYS_CACHESTAT = 451


def cached_by_kernel(fd):
    """The bytes of a file in the page cache. mincore would count the memfd's instead."""
    whole, counts = (ctypes.c_uint64 * 2)(), (ctypes.c_uint64 * 5)()
    assert harness.libc.syscall(SYS_CACHESTAT, fd, whole, counts, 0) == 0
    return counts[0] * PAGE


class Sharing(support.TestCase):
    def test_every_way_sees_the_others_at_once_in_one_copy(self):
        size = 16 * MIB
        mount = self.dax_mount("passthrough")
        path = self.make_file(mount, size)
        mount.remount()
        idle = support.proportional_memory(mount.pid, "Pss_Anon")
        direct = self.puppet(path, shim=True)
        ordinary = self.puppet(path)
        reader = os.open(path, os.O_RDONLY)
        self.addCleanup(os.close, reader)

        direct("m.put(0, b'd')")
        self.assertEqual(direct("serve_in_child()"), "child")
        direct("m.put(1, b'c')")
        ordinary("m.put(2, b'p')")
        self.assertEqual(direct("m.get(0, 3)"), b"dcp")
        self.assertEqual(direct("os._exit(0)"), 0)
        for seen in (direct("m.get(0, 3)"), ordinary("m.get(0, 3)"), os.pread(reader, 3, 0)):
            self.assertEqual(seen, b"dcp")
        self.assertEqual(direct("m.touch_all()"), ordinary("m.touch_all()"))
        self.assertEqual(len(os.pread(reader, size, 0)), size)

        stats = mount.stats()
        self.assertEqual((stats["fs"]["bytes_read"], stats["dax"]["direct_maps"]), (0, 2))
        memfd = sum(link.stat().st_blocks * 512 for link in support.memfds_of(mount.pid))
        mapped = sum(
            support.proportional_memory(puppet.process.pid, "Pss_Shmem")
            for puppet in (direct, ordinary)
        )
        daemon = support.proportional_memory(mount.pid, "Pss_Anon") - idle
        cached = cached_by_kernel(reader)
        print(f"file {size}: memfd {memfd}, mapped {mapped}, daemon {daemon}, cached {cached}")
        self.assertEqual((memfd, cached), (size, 0))
        self.assertAlmostEqual(mapped, size, delta=size / 100)
        if not harness.sanitizer():
            self.assertLess(daemon, size / 2)

    def test_the_page_cache_and_attributes_are_right_after_each_switch(self):
        mount = self.dax_mount()
        path = self.make_file(mount, PAGE)
        for number in range(2, 6):
            before = path.read_bytes(), path.stat().st_mtime_ns
            puppet = self.puppet(shim=True)
            puppet(f"fd = os.open({str(path)!r}, 2); os.ftruncate(fd, {number * PAGE})")
            self.assertEqual(puppet("mmap.mmap(fd, 0, mmap.MAP_PRIVATE)[0]"), before[0][0])
            grown = path.stat().st_mtime_ns
            puppet(f"m = Mapping({str(path)!r}); m.put(0, bytes([{number}]))")
            puppet.end(signal.SIGKILL)
            self.assertEqual(path.read_bytes(), bytes([number]) + before[0][1:] + bytes(PAGE))
            self.assertGreater(path.stat().st_mtime_ns, grown)
        self.assertEqual(mount.stats()["dax"]["unmappable_opens"], 0)

    def test_stores_move_mtime_while_the_file_is_mapped(self):
        for options, shim in (("dax=always", True), ("passthrough", False)):
            mount = self.dax_mount(options)
            path = self.make_file(mount, PAGE)
            puppet = self.puppet(path, shim=shim)
            for text, moves in ((b"a", True), (b"", False), (b"b", True)):
                before = path.stat().st_mtime_ns
                puppet(f"m.put(0, {text})")
                self.pagerfs("sync", mount.dir)
                self.assertEqual(path.stat().st_mtime_ns > before, moves, (options, text))

    def test_a_mapping_counts_as_an_open(self):
        for options, shim in (("dax=always", True), ("passthrough", False)):
            mount = self.dax_mount(f"{options},cache=8M")
            path = self.make_file(mount, MIB)
            puppet = self.puppet(path, shim=shim)
            path.unlink()
            self.make_file(mount, 16 * MIB, "evicts").unlink()
            self.assertIn("busy", self.pagerfs("umount", mount.dir, status=1).stderr.lower())
            self.assertEqual(puppet("m.touch_all()"), MIB // PAGE)
            puppet("m.unmap()")
            harness.wait_until(lambda: mount.stats()["space"]["live_pages"] == 0, "the orphan")
            self.pagerfs("umount", mount.dir)
            mount.wait()


class Choice(support.TestCase):
    def test_the_flag_and_the_mount_option(self):
        mount = self.dax_mount("")
        (mount.dir / "dir").mkdir()
        self.pagerfs("attr", "+dax", mount.dir / "dir")
        plain = self.make_file(mount, PAGE)
        flagged = self.make_file(mount, PAGE, "dir/inherits").rename(mount.dir / "flagged")
        for options, ways in (
            ("dax=inode", ["page cache", "direct"]),
            ("dax=always", ["direct", "direct"]),
            ("dax=never", ["page cache", "page cache"]),
        ):
            mount.remount(options)
            puppet = self.puppet(plain, shim=True)
            puppet(f"other = Mapping({str(flagged)!r})")
            self.assertEqual([self.mapping_of(mount, path)[0] for path in (plain, flagged)], ways)
            puppet.end()

    def test_whoever_comes_first_decides(self):
        mount = self.dax_mount()
        path = self.make_file(mount, PAGE)
        ordinary, client = self.puppet(path), self.puppet(path, shim=True)
        self.assertEqual(
            self.mapping_of(mount, path), ("page cache", "passthrough is off or unavailable")
        )
        client("m.put(0, b'a'); m.unmap()")
        self.assertEqual(ordinary("m.get(0)"), b"a")
        ordinary("m.put(1, b'b'); m.unmap()")

        client(f"m = Mapping({str(path)!r}); m.put(2, b'c')")
        self.assertEqual(self.mapping_of(mount, path)[0], "direct")
        self.assert_errno(errno.ENODEV, ordinary, f"Mapping({str(path)!r})")
        self.assertIn("ENODEV", mount.log())
        with open(path, "r+b", buffering=0) as file:
            self.assertEqual((file.read(3), file.write(b"d")), (b"abc", 1))
        self.assertEqual(client("m.get(0, 4)"), b"abcd")

    def test_passthrough_falls_back(self):
        mount = self.dax_mount("passthrough,cache=8M")
        self.assertIn("msync", mount.log())
        large, atomic = self.make_file(mount, 9 * MIB), self.make_file(mount, PAGE, "atomic")
        self.pagerfs("attr", "+atomic", atomic)
        for path, cause in ((large, "fit the cache"), (atomic, "atomic")):
            self.puppet(path)("m.put(0, b'a'); m.sync()")
            way, why = self.mapping_of(mount, path)
            self.assertEqual(way, "page cache")
            self.assertIn(cause, why)

    def test_an_ordinary_users_mount_has_no_passthrough(self):
        harness.need_root()
        mount = self.dax_mount("passthrough,allow_other", user=True)
        self.assertIn("CAP_SYS_ADMIN", mount.log())

        # Nor does root hand its userfaultfd to that user's daemon.
        self.puppet(self.make_file(mount, PAGE), shim=True)("m.put(0, b'a')")
        self.assertEqual(mount.stats()["dax"]["direct_opens"], 0)


class Passthrough(support.TestCase):
    def test_a_reader_moves_atime(self):
        mount = self.dax_mount("passthrough")
        path = mount.dir / "file"
        path.write_bytes(b"data")
        os.utime(path, (1, 2))
        os.close(os.open(path, os.O_RDONLY | os.O_NOATIME))
        self.assertEqual(path.stat().st_atime, 1)
        self.assertEqual(path.read_bytes(), b"data")
        self.assertGreaterEqual(mount.stats()["dax"]["passthrough_opens"], 2)
        self.assertGreater(path.stat().st_atime, 2)

    def test_stores_are_found(self):
        mount = self.dax_mount("passthrough,flush=3600")
        path = self.make_file(mount, 4 * PAGE)
        self.puppet(path)(f"m.put(0, b'f'); os.fsync(os.open({str(path)!r}, os.O_RDONLY))")
        self.crash(mount)
        self.puppet(path)("m.put(1, b'u'); m.unmap()")
        self.assert_nothing_held(mount)
        mount.remount("passthrough,flush=1")
        self.puppet(path)("m.put(2, b't')")
        harness.wait_until(lambda: mount.stats()["fs"]["pages_flushed"], "the periodic flush")
        self.assertEqual(path.read_bytes()[:4], b"fut\1")
        self.pagerfs("sync", mount.dir)
        self.crash(mount)
        self.assertEqual(path.read_bytes()[:4], b"fut\1")

    def test_copies_and_seeks_see_stores_that_no_flush_has_found(self):
        mount = self.dax_mount("passthrough,flush=3600")
        path = self.make_file(mount, MIB, sparse=True)
        puppet = self.puppet(path)
        with open(path, "rb") as source, open(mount.dir / "copy", "wb") as copy:
            puppet(f"m.put({8 * PAGE}, b'a')")
            self.assertLessEqual(os.lseek(source.fileno(), 0, os.SEEK_DATA), 8 * PAGE)
            os.fsync(source.fileno())
            puppet("m.put(0, b'b')")
            self.assertEqual(os.copy_file_range(source.fileno(), copy.fileno(), MIB, 0, 0), MIB)
        self.assertEqual((mount.dir / "copy").read_bytes()[: 9 * PAGE : 8 * PAGE], b"ba")

    def test_a_descriptor_from_before_passthrough_still_maps(self):
        mount = self.dax_mount("passthrough")
        path = self.make_file(mount, PAGE)
        client = self.puppet(shim=True)
        client(f"fd = os.open({str(path)!r}, os.O_RDWR)")
        ordinary = self.puppet(path, write=False)
        with open(path, "rb"):
            client("m = mmap.mmap(fd, 0); m[0] = 97; private = mmap.mmap(fd, 0, mmap.MAP_PRIVATE)")
        self.assertEqual((client("private[0]"), ordinary("m.get(0)")), (97, b"a"))
        ordinary.end()
        client("os.closerange(3, 100)")
        self.assertIn("mapped", self.pagerfs("umount", mount.dir, status=1).stderr)
        self.assertEqual(client("serve_in_child()"), "child")
        client("m[1] = 98; m.flush()")
        self.crash(mount)
        self.assertEqual(path.read_bytes()[:2], b"ab")

    def test_limits(self):
        mount = self.dax_mount("passthrough,cache=8M", size="64M")
        path = self.make_file(mount, MIB)
        hollow = self.make_file(mount, 4 * MIB, "hollow", sparse=True)
        with open(path, "r+b", buffering=0) as file:
            self.assert_errno(errno.ENOSPC, file.truncate, 9 * MIB)
            self.assert_errno(errno.ENOSPC, os.pwrite, file.fileno(), b"a", 9 * MIB)
        self.assertIn("passthrough file", mount.log())
        with self.assertRaises(OSError), open(mount.dir / "filler", "wb", buffering=0) as filler:
            while True:
                filler.write(bytes(MIB))
        self.assert_errno(errno.ENOSPC, os.open, hollow, os.O_RDWR)
        self.assertEqual(hollow.read_bytes(), bytes(4 * MIB))
        self.assert_nothing_held(mount)

    def test_descriptors_are_bounded(self):
        mount = self.dax_mount("passthrough", prefix=("prlimit", "--nofile=192"))
        paths = [self.make_file(mount, PAGE, f"file{number}") for number in range(40)]
        puppet = self.puppet()
        puppet(f"maps = [Mapping(path) for path in {list(map(str, paths))}]")
        puppet("for m in maps: m.put(0, b'a')")
        self.assertEqual(mount.stats()["dax"]["passthrough_files"], 32)
        self.assertIn("too many", self.mapping_of(mount, paths[-1])[1])
        puppet.end()
        self.assert_nothing_held(mount)
        mount.remount()
        self.assertEqual({path.read_bytes()[:1] for path in paths}, {b"a"})


class Clients(support.TestCase):
    def test_a_stopped_client_blocks_nobody_and_its_stores_are_written(self):
        mount = self.dax_mount("dax=always,cache=8M")
        path = self.make_file(mount, 16 * MIB)
        stopped = self.puppet(path, shim=True)
        stopped("m.put(0, b's')")
        stopped.process.send_signal(signal.SIGSTOP)
        self.puppet(path, shim=True)("m.put(1, b'o'); m.touch_all(); m.sync()")
        os.truncate(path, MIB)
        self.pagerfs("sync", mount.dir)
        self.crash(mount)
        self.assertEqual(path.read_bytes(), b"so" + b"\1" * (MIB - 2))

    def test_the_very_next_opener_sees_a_killed_writer_rolled_back(self):
        mount = self.dax_mount()
        path = self.make_file(mount, PAGE)
        self.pagerfs("attr", "+atomic", path)
        for number in range(2, 8):
            puppet = self.puppet(path, shim=True)
            puppet(f"m.put(0, bytes([{number}])); m.sync(); m.put(0, b'x')")
            puppet(f"os.ftruncate(os.open({str(path)!r}, os.O_RDWR), {MIB})")
            puppet.end(signal.SIGKILL)
            self.assertEqual(path.stat().st_size, PAGE)
            self.assertEqual(path.read_bytes(), bytes([number]) + b"\1" * (PAGE - 1))

    def test_a_bad_checksum_is_sigbus(self):
        mount = self.dax_mount()
        mount.check_at_end = False
        path = mount.dir / "file"
        marked = b"to be damaged".ljust(PAGE, b"!")
        path.write_bytes(b"\1" * PAGE + marked + b"\1" * PAGE)
        mount.unmount()
        with open(mount.volume / "log", "r+b") as log:
            log.seek(log.read().index(marked))
            log.write(b"?")
        mount.start()
        puppet = self.puppet(path, shim=True)
        self.assertEqual(puppet(f"m.get(0) + m.get({2 * PAGE})"), b"\1\1")
        puppet.send(f"m.get({PAGE})")
        self.assertEqual(puppet.end(), -signal.SIGBUS)


if __name__ == "__main__":
    harness.main()
