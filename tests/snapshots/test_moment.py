"""What a snapshot has of files that are in use, in each way of mapping."""

import errno
import os
import subprocess

import harness
import shelves
from crash.host_disk import need_loop_device
from dax.support import MIB, PAGE
from durable import ways
from durable.ways import WAYS

SIZE = 2 * MIB


class Moment(ways.TestCase, shelves.TestCase):
    def map_each(self, size, write=True, top=None):
        programs = {way: self.program(way) for way in WAYS}
        for way, program in programs.items():
            path = (top or self.mounted.dir) / way / "file"
            program(f"m = Mapping({str(path)!r}, {write})")
            self.assertEqual(program("m.size"), size)
            self.assert_way(way, path)
        return programs

    def assert_filled(self, path, letter, size):
        self.assertEqual(path.read_bytes().count(letter), size, path)

    def test_it_has_every_store_before_the_call_and_none_after(self):
        self.start()
        for way in WAYS:
            self.make_file(self.mounted, SIZE, f"{way}/file", sparse=True)
        programs = self.map_each(SIZE)
        for letter in "abc":
            for program in programs.values():
                program(f"m.put(0, b'{letter}' * m.size)")
            if letter != "c":
                self.take(self.mounted, letter)
        self.pagerfs("sync", self.mounted.dir)
        for way in WAYS:
            for letter in "ab":
                self.assert_filled(shelves.shelf(self.mounted) / letter / way / "file",
                                   letter.encode(), SIZE)
            self.assert_filled(self.path(way), b"c", SIZE)

    def test_an_ordinary_users_daemon_fetches_stores_too(self):
        mount = self.mount(user=True, options="allow_other,flush=3600")
        program = self.puppet(self.make_file(mount, SIZE), user=True)
        program("m.put(0, b'a' * m.size)")
        self.assert_filled(self.take(mount, "one") / "file", b"a", SIZE)

    def test_a_store_that_is_refused_fails_it(self):
        for user in (False, True):
            mount = self.mount(size="16M", user=user, options="allow_other" * user)
            program = self.puppet(self.make_file(mount, 8 * MIB, sparse=True), user=user)
            program("m.put(0, b'a' * m.size)")
            self.refused(os.strerror(errno.ENOSPC), "create", mount.dir, "one")
            self.assertEqual(self.listed(mount.dir), {})

    def test_its_files_can_be_mapped(self):
        self.start()
        for way in WAYS:
            self.path(way).write_bytes(b"o" * 3 * PAGE)
        top = self.take(self.mounted, "one")
        for way in WAYS:
            self.path(way).write_bytes(b"n" * PAGE)
        for program in self.map_each(3 * PAGE, write=False, top=top).values():
            self.assertEqual(program("m.get(0, m.size)"), b"o" * 3 * PAGE)
            self.assert_errno(errno.EACCES, program, "m.call('mprotect', 3)")
            program.end()
        self.snapshot("delete", self.mounted.dir, "one")

    def test_it_has_the_last_commit_of_a_transaction(self):
        self.start()
        programs = {}
        for way in ("page cache", "direct"):
            self.path(way).write_bytes(b"o" * 2 * PAGE)
            self.pagerfs("attr", "+atomic", self.path(way))
            programs[way] = program = self.program(way)
            program(f"fd = os.open({str(self.path(way))!r}, os.O_RDWR)")
            program(f"m = Mapping({str(self.path(way))!r})")
            program("m.put(0, b'c' * m.size); m.sync()")
            program("m.put(0, b'u' * PAGE); os.pwrite(fd, b'u' * 2 * PAGE, PAGE)")
        top = self.take(self.mounted, "one")
        for way, program in programs.items():
            program("os.fsync(fd)")
            self.assertEqual(self.path(way).read_bytes(), b"u" * 3 * PAGE)
            self.assertEqual((top / way / "file").read_bytes(), b"c" * 2 * PAGE)

    def test_it_has_nothing_of_a_command_that_is_running(self):
        mount = self.mount()
        path = mount.dir / "file"
        path.write_text("before\n")
        command = self.spawn(harness.PAGERFS, "txn", path, "--", "sh", "-c",
                             'echo after > "$0"; echo; read -r line', path,
                             stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        command.stdout.readline()
        top = self.take(mount, "one")
        command.communicate(b"\n")
        self.assertEqual((path.read_text(), (top / "file").read_text()), ("after\n", "before\n"))

    def test_create_and_delete_outlast_a_power_cut(self):
        self.start_on_disk()
        for way in WAYS:
            self.path(way).write_bytes(b"o" * MIB)
        self.take(self.mounted, "gone")
        programs = self.map_each(MIB)
        for program in programs.values():
            program("m.put(0, b'n' * m.size)")
        top = self.take(self.mounted, "kept")
        self.cut_power(programs.values())
        for way in WAYS:
            self.assert_filled(top / way / "file", b"n", MIB)
        self.snapshot("delete", self.mounted.dir, "gone")
        self.cut_power()
        self.assertEqual(list(self.listed(self.mounted.dir)), ["kept"])

    def assert_fetches_all(self, mount, call, inner="."):
        """With so many files, the kernel's own writeback lags behind."""
        program = self.puppet()
        paths = [mount.dir / str(number) for number in range(200)]
        for path in paths:
            path.write_bytes(b"o" * PAGE)
        program(f"fds = [os.open(path, os.O_RDWR) for path in {list(map(str, paths[::2]))}]")
        program(f"mappings = [Mapping(path) for path in {list(map(str, paths))}]")
        self.pagerfs("sync", mount.dir)
        program("for m in mappings: m.put(0, b'n' * m.size)")
        call()
        mount.kill()
        program.end(9)
        mount.start()
        self.assertEqual({(mount.dir / inner / path.name).read_bytes()[0] for path in paths},
                         {ord("n")})

    def test_it_waits_for_the_stores_of_many_files(self):
        mount = self.mount(options="flush=3600")
        self.assert_fetches_all(mount, lambda: self.take(mount, "one"), ".pagerfs/snapshots/one")

    def test_so_does_the_sync_verb(self):
        mount = self.mount(options="flush=3600")
        self.assert_fetches_all(mount, lambda: self.pagerfs("sync", mount.dir))

    def test_so_does_syncfs_under_blkdev(self):
        need_loop_device()
        mount = self.mount(options="flush=3600,blkdev")
        self.assert_fetches_all(mount, lambda: self.run_command("sync", "-f", mount.dir))


if __name__ == "__main__":
    harness.main()
