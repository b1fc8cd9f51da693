"""Immutable and append-only files, against opens, mappings and transactions that came first."""

import errno
import fcntl
import mmap
import os
import signal
import subprocess
import struct

import harness
from attributes.inodes import chattr, lsattr
from dax import support
from dax.support import PAGE
from mount import calls

ONES = b"\1" * (2 * PAGE)
FLAGS = ("+i", "+a")
WAYS = {"page cache": ("", False), "direct": ("dax=always", True),
        "passthrough": ("passthrough", False)}

BEGIN = 0x4004F51C
DISCARD = 0x4010F505
FORGET_WRITES = 0x4010F506
WHOLE_FILE = struct.pack("QQ", 0, 2**64 - 1)


def begin(descriptor):
    fcntl.ioctl(descriptor, BEGIN, struct.pack("I", 0))


class TestCase(support.TestCase):
    def setUp(self):
        super().setUp()
        harness.need_root()

    def new_file(self, mount):
        return self.make_file(mount, len(ONES), self.new_path("file").name)

    def open(self, path, flags=os.O_RDWR):
        descriptor = os.open(path, flags)
        self.addCleanup(os.close, descriptor)
        return descriptor

    def assert_stored(self, path, expected):
        """Both as a reader sees it, and as the daemon has it."""
        harness.wait_until(lambda: path.read_bytes() == expected, "the right contents", timeout=10)
        self.assertEqual(self.read_directly(path), expected)

    def read_directly(self, path):
        copy = self.new_path("copy")
        self.run_command("dd", "iflag=direct", "bs=64K", f"if={path}", f"of={copy}")
        return copy.read_bytes()

    def read_past_refusals(self, path):
        """A direct read first has the kernel's dirty pages written back, and reports a refusal."""
        copy = self.new_path("copy")
        words = ["dd", "iflag=direct", "bs=64K", "status=none", f"if={path}", f"of={copy}"]
        harness.wait_until(lambda: subprocess.run(words, check=False).returncode == 0, "a read")
        return copy.read_bytes()


class EarlierOpens(TestCase):
    def test_nothing_but_an_append_gets_through(self):
        for way, (options, _) in WAYS.items():
            mount = self.dax_mount(options)
            source = self.open(self.new_file(mount))
            for flag in FLAGS:
                with self.subTest(way=way, flag=flag):
                    path = self.new_file(mount)
                    self.try_everything(source, path, flag)
                    self.assert_stored(path, ONES + (b"end" if flag == "+a" else b""))

    def try_everything(self, source, path, flag):
        writer = self.open(path, os.O_WRONLY)
        appender = self.open(path, os.O_WRONLY | os.O_APPEND)
        path.read_bytes()
        chattr(flag, path)
        for change in (
            lambda: os.pwrite(writer, b"2", 5),
            lambda: os.pwrite(writer, b"22", len(ONES) - 1),
            lambda: os.ftruncate(writer, 0),
            lambda: os.ftruncate(writer, len(ONES)),
            lambda: calls.fallocate(writer, calls.PUNCH_HOLE | calls.KEEP_SIZE, 0, PAGE),
            lambda: os.copy_file_range(source, writer, PAGE, 0, 0),
            lambda: os.sendfile(writer, source, 0, 1),
            lambda: fcntl.ioctl(writer, FORGET_WRITES, WHOLE_FILE),
        ):
            self.assert_errno(errno.EPERM, change)
        if flag == "+a":
            os.write(appender, b"end")
        else:
            self.assert_errno(errno.EPERM, os.write, appender, b"end")
            self.assert_errno(errno.EPERM, calls.fallocate, writer, calls.KEEP_SIZE, 0, 8 * PAGE)
        fcntl.fcntl(appender, fcntl.F_SETFL, 0)
        self.assert_errno(errno.EPERM, os.pwrite, appender, b"2", 0)

    def test_they_work_again_when_the_flag_is_cleared(self):
        mount = self.mount()
        path = self.new_file(mount)
        descriptor = self.open(path)
        chattr("+i", path)
        self.assert_errno(errno.EPERM, os.pwrite, descriptor, b"2", 0)
        chattr("-i", path)
        os.pwrite(descriptor, b"3", 1)
        os.fsync(descriptor)
        self.assert_stored(path, b"\x013" + ONES[2:])

    def test_a_reader_does_not_keep_the_bytes_of_a_refused_write_in_its_mapping(self):
        path = self.new_file(self.mount())
        descriptor = self.open(path)
        with mmap.mmap(descriptor, 0, prot=mmap.PROT_READ) as view:
            self.assertEqual(view[:], ONES)
            chattr("+i", path)
            self.assert_errno(errno.EPERM, os.pwrite, descriptor, b"2", 0)
            harness.wait_until(lambda: view[:] == ONES, "the page to be dropped", timeout=10)


class Mappings(TestCase):
    def test_the_page_cache_keeps_earlier_stores_and_fails_the_sync_of_later_ones(self):
        mount = self.mount()
        for flag in FLAGS:
            path = self.new_file(mount)
            program = self.puppet(path)
            program("m.put(0, b'2')")
            chattr(flag, path)
            program("m.put(1, b'3')")
            self.assert_errno(errno.EPERM, program, "m.sync()")
            self.assert_stored(path, b"2" + ONES[1:])
            self.assertEqual(program("m.get(0, 2)"), b"2\1")
        self.assertIn("stores to a mapping are dropped", mount.log())

    def test_a_direct_mapping_keeps_earlier_stores_and_gets_sigbus_for_a_later_one(self):
        mount = self.dax_mount()
        for flag in FLAGS:
            for offset in (1, PAGE):
                path = self.new_file(mount)
                program = self.puppet(path, shim=True)
                program("m.put(0, b'2')")
                self.assertEqual(self.mapping_of(mount, path)[0], "direct")
                chattr(flag, path)
                self.assertEqual(program("m.get(0, 2)"), b"2\1")
                program.send(f"m.put({offset}, b'3')")
                self.assertEqual(program.end(), -signal.SIGBUS)
                self.assert_stored(path, b"2" + ONES[1:])

    def test_nothing_changes_once_chattr_has_returned_to_a_busy_file(self):
        changes = {"write": "os.pwrite(fd, b'%8d' % n, n % 2 * 4096)",
                   "store": "m.put(n % 2 * 4096, b'%8d' % n), n % 64 or m.sync()"}
        for options, shim in (WAYS["page cache"], WAYS["direct"]):
            mount = self.dax_mount(options)
            for change in changes.values():
                path = self.new_file(mount)
                program = self.puppet(path, shim=shim)
                program(f"fd = os.open({str(path)!r}, os.O_RDWR)")
                program.send(f"for n in range(2**60): {change}")
                harness.wait_until(lambda: self.read_directly(path) != ONES, "a change")
                chattr("+i", path)
                frozen = self.read_past_refusals(path)
                program.end()
                self.assertEqual(self.read_past_refusals(path), frozen)
                self.assert_stored(path, frozen)

    def test_the_flags_wait_for_a_passthrough_mapping_that_may_store(self):
        mount = self.dax_mount("passthrough")
        for flag in FLAGS:
            path = self.new_file(mount)
            program = self.puppet(path)
            program("m.put(0, b'2')")
            self.assertEqual(self.mapping_of(mount, path)[0], "passthrough")
            self.assert_errno(errno.EBUSY, chattr, flag, path)
            program.end()
            harness.wait_until(lambda: self.mapping_of(mount, path)[0] == "none", "its end")
            reader = self.puppet(path, write=False)
            chattr(flag, path)
            self.assertEqual(reader("m.get(0, 2)"), b"2\1")

    def test_an_open_to_read_and_append_cannot_be_mapped_for_stores(self):
        for way, (options, shim) in WAYS.items():
            with self.subTest(way):
                mount = self.dax_mount(options)
                path = self.new_file(mount)
                chattr("+a", path)
                reader, program = self.puppet(shim=shim), self.puppet(shim=shim)
                reader(f"fd = os.open({str(path)!r}, os.O_RDONLY)")
                program(f"fd = os.open({str(path)!r}, os.O_RDWR | os.O_APPEND)")
                with self.assertRaises(OSError) as refusal:
                    program("mmap.mmap(fd, 0).size()")
                self.assertIn(refusal.exception.errno, (errno.EACCES, errno.ENODEV))
                for count in range(1, 4):
                    program("os.write(fd, b'2')")
                    self.assertEqual(reader(f"os.pread(fd, 9, {len(ONES)})"), b"2" * count)
                self.assertEqual(program("mmap.mmap(fd, 0, mmap.MAP_PRIVATE)[-4:]"), b"\001222")


class Transactions(TestCase):
    def test_the_flags_wait_for_the_end_of_one(self):
        mount = self.mount()
        for flagged in (False, True):
            path = self.new_file(mount)
            if flagged:
                self.pagerfs("attr", "+atomic", path)
            descriptor = self.open(path)
            if not flagged:
                begin(descriptor)
            os.pwrite(descriptor, b"2", 0)
            for flag in FLAGS:
                self.assert_errno(errno.EBUSY, chattr, flag, path)
            self.assert_errno(errno.EINVAL if flagged else errno.EBUSY, chattr, "+S", path)
            chattr("+d", path)
            os.fsync(descriptor)
            chattr("+i", path)
            self.assertEqual(lsattr(path), "id")
            self.assert_stored(path, b"2" + ONES[1:])

    def test_stores_that_the_kernel_still_holds_are_a_transaction_too(self):
        path = self.new_file(self.mount())
        self.pagerfs("attr", "+atomic", path)
        program = self.puppet(path)
        program("m.put(0, b'2')")
        self.assert_errno(errno.EBUSY, chattr, "+i", path)

    def test_none_begins_on_a_file_that_is_immutable_or_synchronous(self):
        mount = self.mount()
        for flag, refusal in (("+i", errno.EPERM), ("+S", errno.EOPNOTSUPP)):
            path = self.new_file(mount)
            descriptor = self.open(path)
            chattr(flag, path)
            self.assert_errno(refusal, begin, descriptor)

    def test_a_flagged_file_commits_nothing_that_came_after_the_protection(self):
        mount = self.mount()
        for flag in FLAGS:
            path = self.new_file(mount)
            self.pagerfs("attr", "+atomic", path)
            descriptor = self.open(path)
            program = self.puppet(path)
            chattr(flag, path)
            self.assert_errno(errno.EPERM, os.pwrite, descriptor, b"2", PAGE)
            program("m.put(0, b'2')")
            self.assertRaises(OSError, program, "m.sync()")
            self.assertRaises(OSError, os.fsync, descriptor)
            self.assert_stored(path, ONES)

    def test_one_may_append_and_be_undone_but_not_overwrite(self):
        mount = self.mount()
        path = self.new_file(mount)
        writer = self.open(path, os.O_WRONLY)
        chattr("+a", path)
        appender = self.open(path, os.O_WRONLY | os.O_APPEND)
        os.write(appender, b"before")
        begin(appender)
        os.write(appender, b"undone")
        fcntl.ioctl(appender, DISCARD, WHOLE_FILE)
        begin(appender)
        os.write(appender, b"kept")
        self.assert_errno(errno.EPERM, os.pwrite, writer, b"2", 0)
        os.fsync(appender)
        self.assert_stored(path, ONES + b"beforekept")


if __name__ == "__main__":
    harness.main()
