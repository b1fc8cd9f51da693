"""Memory that a program pins in a mapping, as io_uring does for its fixed buffers."""

import errno
import subprocess

import harness
import support
from attributes.inodes import chattr
from support import MIB, PAGE, RUN

QUIET = "flush=3600,cache=8M"
FALLOC_PUNCH_HOLE = ("fallocate", "--punch-hole", "--length", PAGE)


class Pins(support.TestCase):
    def start(self, size=4 * MIB, options=f"dax=always,{QUIET}", prefix=RUN):
        self.volume = self.dax_mount(options)
        self.path = self.make_file(self.volume, size)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        process = self.spawn(*prefix, support.PROGRAMS / "pinner", self.path, text=True, **pipes)
        self.pinner = support.Puppet(process)
        self.addCleanup(self.pinner.end, 9)

    def do(self, *lines):
        for line in lines:
            self.pinner(line)

    def read_and_sync_in_turn(self):
        self.do("read 0 65", "sync", "read 0 66", "sync", "sync", "read 1 67", "sync")

    def fill_the_cache(self):
        self.make_file(self.volume, 24 * MIB, "other").read_bytes()

    def assert_durable(self, expected):
        """The first byte of each of the first pages."""
        self.crash(self.volume)
        self.assertEqual(self.path.read_bytes()[::PAGE][: len(expected)], expected)

    def test_every_read_into_a_direct_mapping_is_durable(self):
        self.start()
        self.do("pin 0 2")
        self.read_and_sync_in_turn()
        self.assert_durable(b"BC")

    def test_and_into_a_passthrough_mapping(self):
        self.start(options=f"passthrough,{QUIET}", prefix=())
        self.do("pin 0 2")
        self.read_and_sync_in_turn()
        self.assert_durable(b"BC")

    def test_linux_refuses_to_pin_the_page_cache(self):
        self.start(options="dax=never")
        self.assert_errno(errno.EFAULT, self.do, "pin 0 2")

    def test_the_periodic_flush_finds_a_read(self):
        self.start(options="dax=always,flush=1")
        self.do("pin 0 2", "sync", "sync")
        before = self.volume.stats()["fs"]["pages_flushed"]
        self.do("read 1 67")
        harness.wait_until(lambda: self.volume.stats()["fs"]["pages_flushed"] > before, "a flush")

    def test_a_file_cannot_become_immutable_under_a_pin_nor_be_pinned_afterwards(self):
        self.start()
        self.do("pin 0 2")
        self.assert_errno(errno.EBUSY, chattr, "+i", self.path)
        self.do("unpin")
        chattr("+i", self.path)
        self.assert_errno(errno.EFAULT, self.do, "pin 0 2")

    def test_a_sync_after_the_pin_has_ended(self):
        self.start()
        self.do("pin 0 2", "sync", "sync", "read 1 67", "unpin", "sync")
        self.assert_durable(b"\1C")

    def test_a_pin_that_outlasts_its_mapping(self):
        self.start()
        self.do("pin 0 2", "unmap")
        self.fill_the_cache()
        self.read_and_sync_in_turn()
        self.assert_durable(b"BC")

    def test_pinned_pages_are_not_evicted(self):
        self.start(24 * MIB)
        self.do("pin 0 2", "sync", f"store 2 {24 * MIB // PAGE - 2}", "sync", "read 1 67")
        self.assertEqual(self.path.read_bytes()[PAGE], 67)
        self.do("sync")
        self.assert_durable(b"\1C")

    def test_nor_are_those_of_a_later_buffer_of_the_same_size(self):
        self.start(24 * MIB)
        self.do("pin 2 2", "sync", "sync", "unpin", "pin 0 2", "sync")
        self.do(f"store 4 {24 * MIB // PAGE - 4}", "read 1 67", "sync")
        self.assert_durable(b"\1C")

    def test_a_pin_elsewhere_leaves_a_large_mapping_working(self):
        self.start(24 * MIB)
        self.do("pin-heap 0 256", f"store 0 {24 * MIB // PAGE}", "sync")
        self.crash(self.volume)
        self.assertEqual(set(self.path.read_bytes()[1::PAGE]), {ord("s")})

    def assert_syncs_fail_until_unpinned(self):
        self.do("read 0 65")
        for _ in range(2):
            self.assert_errno(errno.EIO, self.do, "sync")
        self.do("read 0 66", "unpin")
        self.assert_errno(errno.EIO, self.do, "sync")
        self.do("pin 0 1", "read 0 67", "sync")
        self.assert_durable(b"C")

    def test_a_buffer_larger_than_the_cache_fails_every_sync(self):
        harness.need_root()
        self.start(24 * MIB)
        self.do(f"pin 0 {24 * MIB // PAGE}")
        self.assert_syncs_fail_until_unpinned()

    def test_so_does_a_hole_punched_under_a_buffer(self):
        self.start()
        self.do("pin 0 2")
        self.run_command(*FALLOC_PUNCH_HOLE, self.path, status=None)
        self.assert_syncs_fail_until_unpinned()


if __name__ == "__main__":
    harness.main()
