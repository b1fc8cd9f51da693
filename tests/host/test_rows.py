"""With its host full, a volume refuses each kind of change that only adds rows, and goes on."""

import errno
import os
import shutil

import harness
from host.hosts import HostTest
from space.filling import MIB, PAGE, pattern
from space.test_full import KEEP_SIZE, PUNCH_HOLE, fallocate

SIZE = 400 * MIB  # room for more holes than the index has room for rows


def punch(file, page):
    fallocate(file, PUNCH_HOLE | KEEP_SIZE, page * PAGE, PAGE)


class FullHost(HostTest):
    def setUp(self):
        super().setUp()
        self.disk = self.host("ext4", 640 * MIB)
        self.volume = self.mount(self.mkfs("512M", path=self.disk / "volume"), "cache=4M")
        self.path = self.volume.dir / "file"
        self.write(self.volume.dir / "kept", MIB)
        self.write(self.volume.dir / "source", MIB)

    def repeat_until_refused(self, change, steps):
        """Returns the step that got ENOSPC."""
        self.fill_host(self.disk)
        for step in steps:
            try:
                change(step)
            except OSError as error:
                self.assertEqual(os.strerror(error.errno), os.strerror(errno.ENOSPC))
                self.assertGreater(steps.index(step), 10)
                return step
        return self.fail("nothing was refused")

    def require_it_to_go_on(self, delete):
        self.write(self.volume.dir / "kept", MIB, seed=1)
        self.volume.remount()
        delete()
        self.write(self.volume.dir / "after", MIB)
        self.volume.remount()
        self.verify(self.volume.dir / "kept", MIB, seed=1)

    def make_clones(self, file):
        with self.open(self.volume.dir / "source") as source:
            for offset in range(0, SIZE, MIB):
                os.copy_file_range(source.fileno(), file.fileno(), MIB, 0, offset)
        os.fsync(file.fileno())

    def test_punching_space_that_is_held(self):
        with self.open(self.path) as file:
            fallocate(file, 0, 0, SIZE)
            self.repeat_until_refused(lambda page: punch(file, page), range(1, SIZE // PAGE, 2))
            fallocate(file, PUNCH_HOLE | KEEP_SIZE, 0, SIZE // 2)  # this one takes rows away
        self.require_it_to_go_on(self.path.unlink)

    def test_cloning_into_space_that_is_held(self):
        with self.open(self.path) as file, self.open(self.volume.dir / "source") as source:
            fallocate(file, 0, 0, SIZE)
            self.repeat_until_refused(
                lambda at: os.copy_file_range(source.fileno(), file.fileno(), PAGE, 0, at),
                range(PAGE, SIZE, 2 * PAGE))
        self.require_it_to_go_on(self.path.unlink)

    def test_punching_in_a_transaction_that_must_still_commit(self):
        with self.open(self.path) as file:
            self.make_clones(file)
        self.pagerfs("attr", "+atomic", self.path)
        with self.open(self.path) as file:
            end = self.repeat_until_refused(lambda page: punch(file, page),
                                            range(1, SIZE // PAGE, 2))
            os.fsync(file.fileno())
            self.assertEqual(os.pread(file.fileno(), 3 * PAGE, (end - 2) * PAGE),
                             bytes(PAGE) + b"".join(pattern(0, page * PAGE % MIB, PAGE)
                                                    for page in (end - 1, end)))
        self.require_it_to_go_on(self.path.unlink)

    def test_giving_files_longer_names(self):
        self.path.mkdir()
        (self.path / "0").touch()
        for number in range(1, 6000):
            os.link(self.path / "0", self.path / str(number))
        self.repeat_until_refused(
            lambda number: os.rename(f"{self.path}/{number}", f"{self.path}/{number:0255}"),
            range(6000))
        self.require_it_to_go_on(lambda: shutil.rmtree(self.path))


if __name__ == "__main__":
    harness.main()
