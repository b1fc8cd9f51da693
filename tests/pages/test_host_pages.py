"""Machines with 16 KiB and 64 KiB pages, as pretend.c shows them to the command and to LMDB."""

import errno
import os
import shutil
import struct
import sys
from unittest import mock

import harness

sys.path.append(str(harness.SOURCE / "tests" / "dax"))
import support  # noqa: E402
import test_control as control  # noqa: E402

KIB = 1 << 10
PROGRAMS = harness.BUILD / "tests" / "pages"
LARGE_SIZES = (16 * KIB, 64 * KIB)
INDEX_PAGE_MAX = 32 * KIB
INDEX_PAGE_FIELD = 16 + 24  # in LMDB's first meta page, on a 64-bit machine


def index_page_size(volume):
    with open(volume / "index", "rb") as index:
        return struct.unpack_from("=I", index.read(64), INDEX_PAGE_FIELD)[0]


class HostPages(support.TestCase):
    def setUp(self):
        self.enterContext(mock.patch.object(harness, "PAGERFS", PROGRAMS / "pagerfs"))
        self.enterContext(mock.patch.dict(os.environ))
        super().setUp()

    @staticmethod
    def move_to(page_size):
        """Every later command runs on such a machine."""
        os.environ["HOST_PAGE_SIZE"] = str(page_size)

    def churn(self, verb, mount, seed, steps=300):
        self.run_command(PROGRAMS / "churn", verb, mount.dir, seed, steps)

    def test_freeing_a_frame_spares_its_neighbours(self):
        for size in LARGE_SIZES:
            self.move_to(size)
            mount = self.dax_mount("passthrough,cache=8M")
            self.churn("run", mount, 1)
            mount.remount("")
            self.churn("check", mount, 1)
            mount.check()

    def test_frames_that_move_to_a_memfd_give_their_memory_back(self):
        self.move_to(64 * KIB)
        mount = self.dax_mount("passthrough,cache=64M")
        path = self.make_file(mount, 32 * support.MIB)
        before = support.proportional_memory(mount.pid, "Anonymous")
        with open(path, "rb"):
            after = support.proportional_memory(mount.pid, "Anonymous")
        self.assertGreater(before - after, 16 * support.MIB)

    def test_growth_clears_the_rest_of_the_last_host_page(self):
        for size in LARGE_SIZES:
            self.move_to(size)
            mount = self.dax_mount("passthrough")
            with open(self.make_file(mount, 1), "r+b", buffering=0) as file:
                # What a mapping could store there on such a machine.
                with open(support.memfds_of(mount.pid)[0], "r+b") as pages:
                    os.pwrite(pages.fileno(), b"j" * (size - 1), 1)
                file.truncate(size)
                self.assertEqual(file.read(), b"\1".ljust(size, b"\0"))

    def test_a_reservation_may_cover_the_last_host_page(self):
        size = 16 * KIB
        self.move_to(size)
        mount = self.mount()
        with open(self.make_file(mount, 5000, sparse=True), "r+b") as file:
            with control.connect(os.getxattr(file.name, "system.pagerfs.control")) as channel:

                def reserve(length):
                    ticket = control.ticket_of(file)
                    packet = control.request(control.RESERVE, ticket, argument=1, length=length)
                    control.ask(channel, packet)

                reserve(size)
                self.assert_errno(errno.EFAULT, reserve, 2 * size)
            self.assertEqual(os.fstat(file.fileno()).st_blocks * 512, 2 * support.PAGE)

    def test_run_says_that_it_makes_no_direct_mappings_and_keeps_the_shim(self):
        self.move_to(16 * KIB)
        # The shim is sought beside the command's own folder.
        (self.tmp / "bin").mkdir()
        (self.tmp / "client").symlink_to(harness.BUILD / "client")
        command = shutil.copy(harness.PAGERFS, self.tmp / "bin")
        result = self.run_command(command, "run", "cat", "/proc/self/maps")
        self.assertRegex(result.stderr, "without direct mappings: .* 4 KiB pages")
        self.assertIn("libpagerfs-shim.so", result.stdout)

    def test_a_volume_moves_between_machines(self):
        sizes = (4 * KIB, *LARGE_SIZES)
        for home in sizes:
            self.move_to(home)
            mount = self.mount(size="64M")
            self.assertEqual(index_page_size(mount.volume), min(home, INDEX_PAGE_MAX))
            for seed, size in enumerate(sizes):
                self.churn("run", mount, seed, 60)
                mount.unmount()
                self.move_to(size)
                self.fsck(mount.volume)
                mount.start()
                self.churn("check", mount, seed, 60)
            mount.check()

    def test_an_index_from_another_machine_is_repaired_without_its_second_meta_page(self):
        for home, away in ((16 * KIB, 4 * KIB), (4 * KIB, 64 * KIB), (64 * KIB, 16 * KIB)):
            self.move_to(home)
            mount = self.mount(self.mkfs("16M", "--format", "1"))
            names = {f"name{number}" for number in range(200)}
            for name in names:
                (mount.dir / name).write_text(name)
            # The log no longer tells how the names were made, once it has been written over.
            for _ in range(12):
                self.make_file(mount, 2 * support.MIB).unlink()
            mount.unmount()
            size = index_page_size(mount.volume)
            with open(mount.volume / "index", "r+b") as index:
                os.pwrite(index.fileno(), bytes(size), size)

            self.move_to(away)
            self.pagerfs("fsck", "-y", mount.volume, status=1)
            mount.start()
            found = {path.name for path in mount.dir.glob("name*") if path.read_text() == path.name}
            self.assertEqual(found, names)
            mount.check()


if __name__ == "__main__":
    harness.main()
