"""Calls that go round the shim under `pagerfs run`, as Go's do, are an ordinary program's."""

import errno
import os
import platform

import harness
import support
from support import PAGE

# openat and mmap.
CALL_NUMBERS = {"x86_64": (257, 9), "aarch64": (56, 222), "riscv64": (56, 222)}
AT_FDCWD = -100
CREATE = os.O_RDWR | os.O_CREAT


class Bypass(support.TestCase):
    def setUp(self):
        super().setUp()
        if platform.machine() not in CALL_NUMBERS:
            harness.skip("needs the numbers of this machine's system calls")
        openat, mmap = CALL_NUMBERS[platform.machine()]
        self.volume = self.dax_mount()
        self.path = self.make_file(self.volume, PAGE)
        self.other = self.make_file(self.volume, PAGE, "other")
        self.program = self.puppet(self.other, shim=True, cwd=self.volume.dir)
        for line in (
            "libc.syscall.restype = ctypes.c_long; libc.fopen.restype = ctypes.c_void_p",
            "word = lambda value: ctypes.c_long(value) if isinstance(value, int) else value",
            "raw = lambda *arguments: call('syscall', *map(word, arguments))",
            f"raw_open = lambda name: raw({openat}, {AT_FDCWD}, name, {CREATE}, 0o644)",
            f"raw_map = lambda fd: raw({mmap}, 0, {PAGE}, 3, mmap.MAP_SHARED, fd, 0)",
        ):
            self.program(line)

    def way(self, name):
        return self.mapping_of(self.volume, self.volume.dir / name)[0]

    def test_a_raw_open_and_mmap_use_the_page_cache(self):
        self.program("ctypes.memmove(raw_map(raw_open(b'file')), b'raw', 3) and None")
        self.assertEqual((self.way("file"), self.way("other")), ("page cache", "direct"))
        self.assertEqual(self.path.read_bytes()[:4], b"raw\1")

    def test_so_does_a_raw_open_that_the_c_library_maps(self):
        self.program("n = mmap.mmap(raw_open(b'file'), 0); n[:3] = b'raw'; n.flush()")
        self.assertEqual(self.way("file"), "page cache")

    def test_no_open_that_never_reaches_the_daemon_leaves_its_announcement(self):
        os.mkfifo(self.volume.dir / "fifo")
        attempts = (
            "libc.open(b'missing', os.O_RDWR)",
            "libc.open(b'file', os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o644)",
            "libc.open(b'.', os.O_RDONLY)",
            "libc.open(b'.', os.O_RDWR | os.O_CREAT, 0o644)",
            "libc.open(b'file', os.O_PATH)",
            "libc.open(b'fifo', os.O_RDWR | os.O_CREAT, 0o644)",
            "libc.fopen(b'missing', b'r')",
            "libc.fopen(b'file', b'wx')",
        )
        for number, attempt in enumerate(attempts):
            self.program(f"{attempt}; raw_open(b'new{number}')")
            self.assertEqual(self.way(f"new{number}"), "page cache", attempt)

    def test_every_open_through_the_shim_is_direct(self):
        opens = (
            "libc.open(b'file', os.O_RDWR)",
            "libc.creat(b'a', 0o644)",
            "libc.fopen(b'b', b'w+')",
            "libc.mkstemp(ctypes.create_string_buffer(b'cXXXXXX'))",
            "libc.open(b'.', os.O_RDWR | os.O_TMPFILE, 0o644)",
        )
        for call in opens:
            before = self.volume.stats()["dax"]["direct_opens"]
            self.program(call)
            self.assertEqual(self.volume.stats()["dax"]["direct_opens"], before + 1, call)

    def test_threads_that_open_both_ways_at_once(self):
        before = self.volume.stats()["dax"]
        self.program("import threading; shim_open = lambda name: libc.creat(name, 0o644)")
        self.program("many = lambda f, stem: [f(b'%s%d' % (stem, i)) for i in range(100)]")
        self.program("jobs = ((raw_open, b'raw'), (shim_open, b'shim'))")
        self.program("threads = [threading.Thread(target=many, args=job) for job in jobs]")
        self.program("[t.start() for t in threads]; [t.join() for t in threads]")
        after = self.volume.stats()["dax"]
        for counter in ("page_cache_opens", "direct_opens"):
            self.assertEqual(after[counter] - before[counter], 100, counter)

    def test_a_raw_mmap_of_a_file_on_its_vmo_fails_and_is_logged(self):
        self.assert_errno(errno.ENODEV, self.program, "raw_map(raw_open(b'other'))")
        self.assertIn("shared mmap fails with ENODEV", self.volume.log())


if __name__ == "__main__":
    harness.main()
