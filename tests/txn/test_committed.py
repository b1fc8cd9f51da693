"""Views of the last commit: pagerfs_open_committed and `pagerfs clone --committed`."""

import errno
import os

import harness
from txn import callers
from txn.ways import MIB

READ_VIEW = "os.pread(committed(fd), 99, 0)"


class Views(callers.TestCase):
    def setUp(self):
        super().setUp()
        self.start()

    def reader(self, path, **arguments):
        return self.caller(path, "os.O_RDONLY", **arguments)

    def live_bytes(self):
        self.pagerfs("sync", self.fs.dir)
        return self.fs.stats()["space"]["live_pages"] * 4096

    def rewrite(self, path):
        with open(path, "r+b", buffering=0) as file:
            file.write(os.urandom(path.stat().st_size))
            os.fsync(file.fileno())

    def test_it_stays_at_the_commit_before_the_call(self):
        owner, reader = self.owner(self.path, b"longer"), self.reader(self.path)
        reader("view = committed(fd); os.close(fd)")
        reader("m = mmap.mmap(view, 0, access=mmap.ACCESS_READ)")
        owner("os.fsync(fd)")
        self.assertEqual(reader("m[:], os.pread(view, 99, 0)"), (b"old", b"old"))
        self.assertEqual(owner(READ_VIEW), b"longer")
        owner("os.ftruncate(fd, 0); os.fsync(fd)")
        self.path.unlink()
        reader("os.posix_fadvise(view, 0, 0, os.POSIX_FADV_DONTNEED)")
        self.assertEqual(reader("m[:], os.fstat(view).st_size"), (b"old", 3))

    def test_it_has_what_a_transaction_has_cut_off(self):
        data = os.urandom(MIB + 100)
        path = self.make("large", data)
        owner = self.owner(path)
        owner("os.ftruncate(fd, 5000)")
        self.assertTrue(owner(f"os.pread(committed(fd), {2 * MIB}, 0)") == data)

    def test_outside_a_transaction_it_has_every_write(self):
        caller = self.caller(self.path)
        caller("m = mmap.mmap(fd, 0); m[:] = b'new'; os.pwrite(fd, b'er', 3)")
        self.assertEqual(caller(READ_VIEW), b"newer")

    def test_it_is_read_only_close_on_exec_and_nameless(self):
        caller = self.caller(self.path)
        view = caller("(view := committed(fd))")
        self.assertFalse(caller("os.get_inheritable(view)"))
        self.assert_errno(errno.EBADF, caller, "os.write(view, b'x')")
        self.assert_errno(errno.EACCES, caller, "mmap.mmap(view, 0)")
        link = f"/proc/{caller.process.pid}/fd/{view}"
        self.assertRaises(OSError, os.open, link, os.O_RDWR)
        self.assertRaises(OSError, os.truncate, link, 0)
        harness.wait_until(lambda: not os.path.exists(os.readlink(link)), "its name to go")
        self.assertEqual(os.listdir(self.fs.dir), ["file"])
        self.assertEqual(caller("os.pread(view, 99, 0)"), b"old")

    def test_it_takes_space_only_for_what_is_overwritten_and_gives_that_back(self):
        path = self.make("large", os.urandom(4 * MIB))
        before = self.live_bytes()
        reader = self.reader(path)
        reader("view = committed(fd); m = mmap.mmap(view, 0, access=mmap.ACCESS_READ)")
        reader("os.close(view)")
        self.assertEqual(self.live_bytes(), before)
        self.rewrite(path)
        self.assertEqual(self.live_bytes(), before + 4 * MIB)
        reader("m.close()")
        harness.wait_until(lambda: self.live_bytes() == before, "the space to come back")

    def test_a_crash_with_one_open_leaks_nothing(self):
        path = self.make("large", os.urandom(4 * MIB))
        before = self.live_bytes()
        self.reader(path)("committed(fd)")
        self.rewrite(path)
        self.fs.kill()
        self.fsck(self.fs.volume)
        self.fs.start()
        harness.wait_until(lambda: self.live_bytes() == before, "the space to come back")

    def test_refusals(self):
        caller = self.caller()
        self.assert_errno(errno.EBADF, caller, "committed(-1)")
        self.assert_errno(errno.ENOTTY, caller, "committed(0)")
        for path, flags, error in (
            (self.path, "os.O_WRONLY", errno.EBADF),
            (self.path, "os.O_PATH", errno.EBADF),
            (self.fs.dir, "os.O_RDONLY", errno.EISDIR),
            (self.tmp / "elsewhere", "os.O_RDWR | os.O_CREAT", errno.ENOTTY),
        ):
            with self.subTest(flags):
                caller.open(path, flags)
                self.assert_errno(error, caller, "committed(fd)")

    def test_of_a_file_whose_directory_is_gone(self):
        (self.fs.dir / "folder").mkdir()
        path = self.make("folder/file")
        owner = self.owner(path)
        path.unlink()
        path.parent.rmdir()
        self.assertEqual(owner(READ_VIEW), b"old")

    def test_of_a_file_that_is_bind_mounted_by_itself(self):
        harness.need_root()
        directory, bound = self.tmp / "a b\\040\n", self.tmp / "bound"
        directory.mkdir()
        bound.touch()
        self.fs = self.mount(directory=directory, size="16M")
        self.run_command("mount", "--bind", self.make("file"), bound)
        self.addCleanup(harness.detach, bound)
        self.owner(bound)
        self.assertEqual(self.reader(bound)(READ_VIEW), b"old")
        self.pagerfs("clone", "--committed", bound, directory / "backup")

    def test_of_a_file_on_a_detached_mount(self):
        owner = self.owner(self.path)
        owner.open(self.fs.dir, "os.O_RDONLY", "top")
        harness.detach(self.fs.dir)
        self.assert_errno(errno.ENOENT, owner, READ_VIEW)
        owner("os.fchdir(top)")
        self.assertEqual(owner(READ_VIEW), b"old")
        owner.kill()
        self.fs.wait()

    def test_for_a_user_who_may_only_read(self):
        harness.need_root()
        self.fs.remount("allow_other")
        (self.fs.dir / "folder").mkdir()
        path = self.make("folder/file")
        self.owner(path)
        reader = self.reader(path, user=True)
        self.assertEqual(reader(READ_VIEW), b"old")
        path.parent.chmod(0o700)
        path.chmod(0o600)
        self.assertEqual(reader(READ_VIEW), b"old")

    def test_on_a_read_only_volume(self):
        self.fs.remount("ro")
        reader = self.reader(self.path)
        reader("os.read(fd, 1)")
        self.assertEqual(reader("os.read(committed(fd), 99)"), b"old")

    def test_beside_a_direct_mapping(self):
        self.need_direct()
        self.fs.remount("dax=always")
        owner = self.caller(self.path, shim=True)
        owner("m = mmap.mmap(fd, 0); begin(fd); m[:] = b'new'")
        for caller in (owner, self.reader(self.path)):
            self.assertEqual(caller("mmap.mmap(committed(fd), 0, prot=mmap.PROT_READ)[:]"), b"old")

    def test_a_backup_beside_a_writer(self):
        backup, plain = self.fs.dir / "backup", self.fs.dir / "plain"
        self.path.chmod(0o640)
        owner = self.owner(self.path, b"longer")
        self.pagerfs("clone", "--committed", self.path, backup)
        self.pagerfs("clone", self.path, plain)
        owner("os.fsync(fd)")
        self.crash(self.fs)
        self.assertEqual((backup.read_bytes(), plain.read_bytes()), (b"old", b"longer"))
        self.assertEqual(backup.stat().st_mode, self.path.stat().st_mode)

    def test_a_backup_shares_its_pages(self):
        data = os.urandom(4 * MIB)
        path = self.make("large", data)
        self.owner(path)
        before = self.live_bytes()
        self.pagerfs("clone", "--committed", path, self.fs.dir / "backup")
        self.assertEqual(self.live_bytes(), before)
        self.assertTrue((self.fs.dir / "backup").read_bytes() == data)


if __name__ == "__main__":
    harness.main()
