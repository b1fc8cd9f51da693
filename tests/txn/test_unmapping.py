"""Work on a directly mapped file, while its client waits with its address space locked."""

import errno
import os

import harness
from txn import callers

ROUNDS = harness.setting("TXN_ROUNDS", 100)
MNT_FORCE = 1
PAGE = 4096

# Linux keeps the address space locked until the stores to the old mapping are written back.
PROGRAM = """
MAP_FIXED = 0x10

def remap(mapping, fd):
    call("mmap", mapping.address, mapping.size, mmap.PROT_READ | mmap.PROT_WRITE,
         mmap.MAP_SHARED | MAP_FIXED, fd, 0)

def commit(fds):
    ranges = b"".join(struct.pack("iQq", fd, 0, -1) for fd in fds)
    checked(library.pagerfs_commit(ranges, ctypes.c_size_t(len(fds))))

def copy(fds):
    os.copy_file_range(fds[0], fds[1], 4096, 0, 4096)

def beside_remapping(work, rounds):
    done = threading.Event()

    def keep_remapping():
        while not done.is_set():
            cached.put(0, b"new")
            remap(cached, fds[1])

    cached.put(0, b"new")
    remap(cached, fds[1])
    thread = threading.Thread(target=keep_remapping)
    thread.start()
    for round in range(1, rounds + 1):
        direct.put(0, b"%3d" % (round % 1000))
        work(fds)
    done.set()
    thread.join()

def store_and_remap(length):
    cached.put(0, b"n" * length)
    direct.put(0, b"new")
    remap(cached, fds[1])
"""


class Unmapping(callers.TestCase):
    def map_both(self, names=("direct", "cached"), options="", size=2 * PAGE):
        self.need_direct()
        self.start(options)
        self.paths = {name: self.make(name, bytes(2 * PAGE)) for name in names}
        os.truncate(self.paths["cached"], size)
        self.pagerfs("attr", "+dax", self.paths["direct"])
        self.client = self.caller(shim=True)
        self.client(f"exec({PROGRAM!r})")
        paths = [str(self.paths[name]) for name in ("direct", "cached")]
        self.client(f"direct, cached = map(Mapping, {paths!r})")
        self.client(f"fds = [os.open(path, os.O_RDWR) for path in {paths!r}]")
        self.assertTrue(self.client("'/memfd:' in open('/proc/self/maps').read()"))

    def ends(self, line):
        """Runs it, and returns what the two files hold afterwards."""
        try:
            self.client(line)
        except AssertionError:  # a daemon that waits for an address space cannot be killed
            harness.libc.umount2(bytes(self.fs.dir), MNT_FORCE)
            raise
        self.client.kill()
        # The mount can stay busy for a moment after its client has ended.
        harness.wait_until(lambda: self.fs.stats()["fs"]["open_files"] == 0, "the last close")
        self.fs.remount()
        return self.paths["direct"].read_bytes(), self.paths["cached"].read_bytes()

    def commit_beside_remapping(self, *names):
        self.map_both(names)
        direct, cached = self.ends(f"beside_remapping(commit, {ROUNDS})")
        self.assertEqual((direct[:3], cached[:3]), (b"%3d" % (ROUNDS % 1000), b"new"))

    def test_a_commit_ends_if_the_directly_mapped_file_is_the_older(self):
        self.commit_beside_remapping("direct", "cached")

    def test_a_commit_ends_if_the_directly_mapped_file_is_the_younger(self):
        self.commit_beside_remapping("cached", "direct")

    def test_a_copy_out_of_the_directly_mapped_file_ends(self):
        self.map_both()
        direct, cached = self.ends(f"beside_remapping(copy, {ROUNDS})")
        self.assertEqual((direct[:3], cached[:3]), (b"%3d" % (ROUNDS % 1000), b"new"))
        self.assertEqual(cached[PAGE:], direct[:PAGE])

    def test_a_writeback_that_is_larger_than_the_cache_ends(self):
        self.map_both(options="cache=4M,flush=60", size=16 << 20)
        direct, cached = self.ends("store_and_remap(cached.size)")
        self.assertEqual((direct[:3], cached.count(b"n")), (b"new", 16 << 20))

    def test_a_writeback_to_a_full_volume_ends(self):
        self.map_both(options="flush=60", size=64 * PAGE)
        with open(self.fs.dir / "filler", "wb", buffering=0) as filler:
            with self.assertRaises(OSError) as refusal:
                while True:
                    filler.write(bytes(1 << 20))
        self.assertEqual(refusal.exception.errno, errno.ENOSPC)
        direct, cached = self.ends("store_and_remap(cached.size)")
        self.assertEqual((direct[:3], cached[:2 * PAGE]), (b"new", b"n" * 2 * PAGE))
        self.assertIn("stores through the page cache were lost", self.fs.log())


if __name__ == "__main__":
    harness.main()
