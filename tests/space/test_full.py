"""What a full volume, and a full host, must still do."""

import ctypes
import errno
import os
import random
import shutil

import harness
from crash.host_disk import host_for, mount_on
from space.filling import MIB, PAGE, SpaceTest, available, pattern

KEEP_SIZE = 1
PUNCH_HOLE = 2

# Rows take space too, so sizes are exact only to within this.
SLACK = 32 * PAGE


def fallocate(file, mode, offset, length):
    if harness.libc.fallocate(file.fileno(), mode, ctypes.c_int64(offset), ctypes.c_int64(length)):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class FullVolume(SpaceTest):
    def setUp(self):
        super().setUp()
        self.volume = self.mount(options="cache=4M", size="16M")
        self.file = self.volume.dir / "fill"

    def test_all_that_df_offers_is_accepted_and_kept(self):
        offered = available(self.volume)
        size = self.fill(self.volume)
        self.assertAlmostEqual(size, offered, delta=offered // 50)
        self.volume.remount()
        self.verify(self.file, size)

    def test_overwrites_through_a_mapping_succeed(self):
        size = self.fill(self.volume)
        pages = list(range(size // PAGE))
        self.store(self.file, pages, seed=1)
        random.Random(1).shuffle(pages)
        for part in range(8):
            self.store(self.file, pages[part::8], seed=2)
        self.volume.remount()
        self.verify(self.file, size, seed=2)

    def test_overwrites_by_write_succeed(self):
        size = self.fill(self.volume)
        self.write(self.file, size, seed=1)
        self.volume.remount()
        self.verify(self.file, size, seed=1)

    def test_a_store_into_a_hole_fails_at_msync(self):
        sparse = self.volume.dir / "sparse"
        with self.open(sparse) as file:
            file.truncate(MIB)
        size = self.fill(self.volume)
        self.assert_errno(errno.ENOSPC, self.store, sparse, range(MIB // PAGE), 1)
        self.volume.remount()
        self.verify(self.file, size)

    def require_space_at_once(self, free):
        """`free(size)` must give back half of the file that filled the volume."""
        size = self.fill(self.volume)
        free(size)
        self.write(self.volume.dir / "next", size // 2 - SLACK, seed=1)
        self.volume.remount()
        self.verify(self.volume.dir / "next", size // 2 - SLACK, seed=1)

    def test_unlink_gives_space_at_once(self):
        self.require_space_at_once(lambda size: self.file.unlink())

    def test_truncate_gives_space_at_once(self):
        self.require_space_at_once(lambda size: os.truncate(self.file, size // 2 - 100))

    def test_punching_gives_space_at_once(self):
        def punch(size):
            with self.open(self.file) as file:
                fallocate(file, PUNCH_HOLE | KEEP_SIZE, size // 4 + 100, size // 2)

        self.require_space_at_once(punch)

    def test_a_rename_over_a_file_gives_space_at_once(self):
        (self.volume.dir / "empty").touch()
        self.require_space_at_once(lambda size: (self.volume.dir / "empty").rename(self.file))

    def test_punching_works_where_it_frees_nothing(self):
        """Each hole splits an extent, and the pages stay with the clone."""
        self.write(self.volume.dir / "original", 2 * MIB)
        self.pagerfs("clone", self.volume.dir / "original", self.volume.dir / "clone")
        self.fill(self.volume)
        with self.open(self.volume.dir / "clone") as file:
            for offset in range(0, 2 * MIB, 4 * PAGE):
                fallocate(file, PUNCH_HOLE | KEEP_SIZE, offset + 1, 2 * PAGE)
            os.fsync(file.fileno())
        self.verify(self.volume.dir / "original", 2 * MIB)

    def test_a_volume_full_of_names_can_be_emptied(self):
        before = available(self.volume)
        self.write(self.file, before - MIB)
        self.assertGreater(self.fill_with_files(self.volume, self.volume.dir / "names", 0), 200)
        shutil.rmtree(self.volume.dir / "names")
        self.file.unlink()
        self.assertAlmostEqual(self.fill(self.volume), before, delta=before // 50)

    def test_fallocate_holds_its_space_once_across_remounts(self):
        held, size = self.volume.dir / "held", 4 * MIB
        before = available(self.volume)
        for mode in (KEEP_SIZE, 0, 0):
            with self.open(held) as file:
                fallocate(file, mode, 0, size)
            self.volume.remount()
            self.assertAlmostEqual(available(self.volume), before - size, delta=size // 10)
        self.write(held, size // 2)
        self.assertAlmostEqual(available(self.volume), before - size, delta=size // 10)

        self.fill(self.volume)
        self.volume.remount()
        self.write(held, size // 4, offset=size // 2)
        self.store(held, range(size // PAGE * 3 // 4, size // PAGE), seed=0)
        self.volume.remount()
        self.verify(held, size)

    def test_a_fallocate_that_is_refused_holds_nothing(self):
        before = available(self.volume)
        with self.open(self.file) as file:
            self.assert_errno(errno.ENOSPC, fallocate, file, 0, 0, 2 * before)
        self.assertAlmostEqual(available(self.volume), before, delta=SLACK)

    def test_a_page_that_was_once_tiny_or_short_keeps_its_promise(self):
        def make(name, *steps):
            with self.open(self.volume.dir / name) as file:
                for step in steps:
                    step(file)
                    os.fsync(file.fileno())

        def header(file):
            os.pwrite(file.fileno(), b"h" * 100, 0)

        def hold(file):
            fallocate(file, 1, 0, PAGE)  # FALLOC_FL_KEEP_SIZE

        names = [f"{way}{number}" for way in ("before", "after") for number in range(300)]
        for name in names:
            make(name, *((hold, header) if name.startswith("before") else (header, hold, header)))
        make("grown", header, lambda file: file.truncate(MIB))
        self.fill(self.volume)
        for name in ("grown", *names):
            self.write(self.volume.dir / name, PAGE)

    def test_tiny_files_can_be_overwritten(self):
        mount = self.volume
        self.write(mount.dir / "ballast", 5 * MIB)
        count = self.fill_with_files(mount, mount.dir / "files", 100)
        for number in range(count):
            with self.open(mount.dir / "files" / str(number)) as file:
                file.write(pattern(number + 1, 0, 100))
        mount.remount()
        for number in range(0, count, 97):
            self.verify(mount.dir / "files" / str(number), 100, number + 1)


class FullHost(SpaceTest):
    def setUp(self):
        super().setUp()
        self.disk = host_for(self, 128 * MIB)
        self.volume = mount_on(self, self.disk, "32M", "cache=16M,flush=3600")

    def fill_host(self):
        with self.open(os.path.join(self.disk.path, "filler")) as file:
            size = 0
            for step in (16 * MIB, MIB, PAGE):
                try:
                    while True:
                        fallocate(file, 0, size, step)
                        size += step
                except OSError as error:
                    self.assertEqual(error.errno, errno.ENOSPC)
        self.assertEqual(os.statvfs(self.disk.path).f_bavail, 0)

    def test_accepted_writes_reach_the_disk(self):
        """Single pages, far apart, are the most that the index can be asked to take."""
        path, offsets = self.volume.dir / "sparse", range(0, 4000 * PAGE, 2 * PAGE)
        with self.open(path) as file:
            for offset in offsets:
                os.pwrite(file.fileno(), pattern(0, offset, PAGE), offset)
            self.fill_host()
            os.fsync(file.fileno())
        self.volume.remount()
        with self.open(path) as file:
            for offset in offsets:
                self.assertEqual(os.pread(file.fileno(), PAGE, offset), pattern(0, offset, PAGE))

    def test_the_volume_refuses_in_time_and_still_deletes(self):
        self.fill_host()
        count = self.fill_with_files(self.volume, self.volume.dir / "files", 100)
        self.assertGreater(count, 100)
        self.volume.remount()
        self.verify_files(self.volume.dir / "files", count, 100)
        shutil.rmtree(self.volume.dir / "files")
        self.write(self.volume.dir / "after", MIB)


if __name__ == "__main__":
    harness.main()
