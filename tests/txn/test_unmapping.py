"""A commit of several files, while a process that maps them has its address space locked."""

import harness
from txn import callers

ROUNDS = harness.setting("TXN_ROUNDS", 100)
MNT_FORCE = 1

# Linux keeps the address space locked until the stores to the old mapping are written back.
PROGRAM = """
MAP_FIXED = 0x10

def remap(mapping, fd, done):
    while not done.is_set():
        mapping.put(0, b"new")
        call("mmap", mapping.address, mapping.size, mmap.PROT_READ | mmap.PROT_WRITE,
             mmap.MAP_SHARED | MAP_FIXED, fd, 0)

def commit_beside_remapping(direct_path, cached_path, rounds):
    direct, cached = Mapping(direct_path), Mapping(cached_path)
    fds = [os.open(path, os.O_RDWR) for path in (direct_path, cached_path)]
    ranges = b"".join(struct.pack("iQq", fd, 0, -1) for fd in fds)
    done = threading.Event()
    thread = threading.Thread(target=remap, args=(cached, fds[1], done))
    thread.start()
    for round in range(1, rounds + 1):
        direct.put(0, b"%3d" % (round % 1000))
        checked(library.pagerfs_commit(ranges, ctypes.c_size_t(2)))
    done.set()
    thread.join()
    return "/memfd:" in open("/proc/self/maps").read()
"""


class Unmapping(callers.TestCase):
    def commit_beside_remapping(self, *names):
        self.need_direct()
        self.start()
        paths = {name: self.make(name) for name in names}
        self.pagerfs("attr", "+dax", paths["direct"])
        caller = self.caller(shim=True)
        caller(f"exec({PROGRAM!r})")
        arguments = str(paths["direct"]), str(paths["cached"]), ROUNDS
        try:
            self.assertTrue(caller(f"commit_beside_remapping{arguments!r}"), "no direct mapping")
        except AssertionError:  # a daemon that waits for an address space cannot be killed
            harness.libc.umount2(bytes(self.fs.dir), MNT_FORCE)
            raise
        caller.kill()
        self.fs.remount()
        self.assertEqual(paths["direct"].read_bytes(), b"%3d" % (ROUNDS % 1000))
        self.assertEqual(paths["cached"].read_bytes(), b"new")

    def test_it_ends_if_the_directly_mapped_file_is_the_older(self):
        self.commit_beside_remapping("direct", "cached")

    def test_it_ends_if_the_directly_mapped_file_is_the_younger(self):
        self.commit_beside_remapping("cached", "direct")


if __name__ == "__main__":
    harness.main()
