"""Memory that a program pins in a mapping, as direct I/O and io_uring's fixed buffers do."""

import errno
import os
import signal
import subprocess
from pathlib import Path

import harness
import support
from attributes.inodes import chattr
from support import MIB, PAGE, RUN

QUIET = "flush=3600,cache=8M"
FALLOC_PUNCH_HOLE = ("fallocate", "--punch-hole", "--length", PAGE)


class Pinning(support.TestCase):
    def start(self, size=4 * MIB, options=f"dax=always,{QUIET}", prefix=RUN, source=""):
        self.volume = self.dax_mount(options)
        self.path = self.make_file(self.volume, size)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = (*prefix, support.PROGRAMS / "pinner", self.path, self.volume.dir / source)
        process = self.spawn(*command, text=True, **pipes)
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


class InFlight(Pinning):
    """The read stays in flight because it is of another mount, whose daemon is stopped."""

    def loop_device(self, image):
        """It goes when its last descriptor does."""
        harness.need_root()
        harness.need_programs("losetup")
        attach = ("losetup", "--find", "--show", "--read-only", "--direct-io=on", image)
        device = self.run_command(*attach).stdout.strip()
        self.addCleanup(os.close, os.open(device, os.O_RDONLY))
        self.run_command("losetup", "--detach", device)
        return device

    def start_read(self, way, direct=True):
        self.other = self.mount(options="dax=always")
        source = self.other.dir / "source"
        source.write_bytes(b"R" * PAGE)
        if not direct:  # then its reads are direct, whatever their flags
            self.addCleanup(self.puppet(source, shim=True).end, 9)
        self.start(source=self.loop_device(source) if direct else source)
        self.do(f"source {int(direct)}")
        os.stat(source)
        os.kill(self.other.pid, signal.SIGSTOP)
        self.addCleanup(os.kill, self.other.pid, signal.SIGCONT)
        threads = Path(f"/proc/{self.other.pid}/task")
        harness.wait_until(
            lambda: all("(stopped)" in file.read_text() for file in threads.glob("*/status")),
            "the daemon to stop",
        )
        self.do(f"{way} 0")
        harness.wait_until(lambda: self.volume.stats()["dax"]["write_faults"], "the pin")

    def sync_meanwhile(self):
        self.do(*("store 8 64", "sync") * 6)

    def assert_read_is_durable(self):
        os.kill(self.other.pid, signal.SIGCONT)
        self.do("finish", "sync")
        self.assert_durable(b"R")

    def test_a_read_by_another_thread_outlasts_syncs(self):
        self.start_read("by-thread")
        self.sync_meanwhile()
        self.assert_read_is_durable()

    def test_so_does_one_by_aio(self):
        self.start_read("by-aio")
        self.sync_meanwhile()
        self.assert_read_is_durable()

    def test_and_one_by_io_uring(self):
        self.start_read("by-ring")
        self.sync_meanwhile()
        self.assert_read_is_durable()

    def test_the_page_of_a_thread_s_read_is_not_evicted(self):
        self.start_read("by-thread")
        self.sync_meanwhile()
        self.fill_the_cache()
        self.assert_read_is_durable()

    def test_nor_is_that_of_one_that_the_fuse_server_makes_direct(self):
        self.start_read("by-thread", direct=False)
        self.sync_meanwhile()
        self.fill_the_cache()
        self.assert_read_is_durable()

    def test_nor_that_of_an_asynchronous_one(self):
        self.start_read("by-aio")
        self.sync_meanwhile()
        self.fill_the_cache()
        self.assert_read_is_durable()

    def assert_loads_more_than_the_cache(self, *lines):
        source = self.new_path("source")
        source.write_bytes(b"L" * 12 * MIB)
        self.start(12 * MIB, source=source)
        self.do(*lines, "sync")
        self.assert_durable(b"L" * (12 * MIB // PAGE))

    def test_direct_reads_that_end_may_pass_through_the_whole_cache(self):
        self.assert_loads_more_than_the_cache("source 1", "load 64")

    def test_so_may_one_long_read_of_a_file_on_the_same_mount(self):
        self.start(12 * MIB, source="source")
        source = self.make_file(self.volume, 0, "source")
        source.write_bytes(b"L" * 12 * MIB)
        self.addCleanup(self.puppet(source, shim=True).end, 9)
        self.do("source 0", f"load {12 * MIB // PAGE}", "sync")
        self.assert_durable(b"L" * (12 * MIB // PAGE))

    def test_so_may_one_long_ordinary_read(self):
        self.assert_loads_more_than_the_cache("source 0", f"load {12 * MIB // PAGE}")

    def bytes_read_by_a_sync(self):
        def total():
            return int(Path(f"/proc/{self.volume.pid}/io").read_text().split()[1])  # rchar

        before = total()
        self.do("sync")
        return total() - before

    def test_syncs_stop_comparing_once_no_thread_can_be_reading(self):
        self.start()
        self.do("spin", "store 0 1024", "sync")
        harness.wait_until(lambda: self.bytes_read_by_a_sync() < MIB, "a cheap sync")


class Lasting(Pinning):
    """From Linux 7.2, VmPin leaves out root's pins. `Counted` has those of other users."""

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

    def test_even_if_it_replaced_another_of_its_size(self):
        self.start()
        self.do("pin 4 2", "sync", "store 0 2", "unpin", "pin 0 2", "unmap")
        self.fill_the_cache()
        self.read_and_sync_in_turn()
        self.assert_durable(b"BC")

    def test_a_ring_with_no_descriptor_keeps_its_buffer(self):
        self.start()
        self.do("pin 0 2", "close-ring", "sync")
        self.fill_the_cache()
        self.read_and_sync_in_turn()
        self.assert_durable(b"BC")

    def test_and_a_hole_under_its_buffer_fails_the_sync(self):
        self.start()
        self.do("pin 0 2", "close-ring")
        self.run_command(*FALLOC_PUNCH_HOLE, self.path, status=None)
        self.do("read 0 65")
        self.assert_errno(errno.EIO, self.do, "sync")

    def test_a_hole_punched_after_the_pin_has_ended_does_no_harm(self):
        self.start()
        self.do("pin 0 2")
        self.assert_errno(errno.EBUSY, chattr, "+i", self.path)
        self.do("unpin")
        self.run_command(*FALLOC_PUNCH_HOLE, self.path)
        self.do("sync")
        self.assert_durable(b"\0\1")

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

    def test_even_if_it_is_pinned_with_no_fault(self):
        self.start(24 * MIB)
        self.do("pin 4 2", "sync", "store 0 2", "unpin", "pin 0 2", "sync")
        self.do(f"store 8 {24 * MIB // PAGE - 8}", "read 1 67", "sync")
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

    def test_and_a_file_that_is_cut_short_under_a_buffer_and_grows_again(self):
        self.start()
        self.do("pin 0 2")
        os.truncate(self.path, 0)
        os.truncate(self.path, 4 * MIB)
        self.assert_syncs_fail_until_unpinned()

    def test_but_not_if_it_grows_only_once_the_pin_has_ended(self):
        self.start()
        self.do("pin 0 2", "read 0 65")
        os.truncate(self.path, PAGE)
        self.do("sync", "unpin")
        os.truncate(self.path, 4 * MIB)
        self.do("sync", "pin 0 2", "read 1 66", "sync")
        self.assert_durable(b"AB")

    def test_a_loss_that_no_sync_has_reported_outlasts_the_close(self):
        self.start()
        self.do("pin 0 2")
        self.run_command(*FALLOC_PUNCH_HOLE, self.path, status=None)
        self.do("read 0 65")
        self.pinner.end()
        self.assert_nothing_held(self.volume)
        with open(self.path, "rb") as file:
            self.assert_errno(errno.EIO, os.fsync, file.fileno())
            os.fsync(file.fileno())


class Counted(Pinning):
    """Without CAP_IPC_LOCK, every Linux counts a buffer in VmPin."""

    def start(self, *arguments):
        harness.need_root()
        harness.need_programs("setpriv")
        super().start(*arguments, prefix=("setpriv", "--bounding-set=-ipc_lock", *RUN))

    assert_syncs_fail_until_unpinned = Lasting.assert_syncs_fail_until_unpinned
    test_unmapping = Lasting.test_a_pin_that_outlasts_its_mapping
    test_eviction = Lasting.test_even_if_it_is_pinned_with_no_fault
    test_a_pin_elsewhere = Lasting.test_a_pin_elsewhere_leaves_a_large_mapping_working
    test_a_hole = Lasting.test_so_does_a_hole_punched_under_a_buffer
    test_regrowth = Lasting.test_and_a_file_that_is_cut_short_under_a_buffer_and_grows_again
    test_no_descriptor = Lasting.test_a_ring_with_no_descriptor_keeps_its_buffer


if __name__ == "__main__":
    harness.main()
