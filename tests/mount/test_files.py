"""What programs expect of files and directories, on a real mount."""

import ctypes
import errno
import fcntl
import mmap
import os
import random
import socket
import stat
import struct
import time

import calls
import harness

PAGE = 4096
MIB = 1 << 20


def noise(size, seed=1):
    return random.Random(seed).randbytes(size)


class MountedTest(harness.TestCase):
    def setUp(self):
        super().setUp()
        self.mounted = self.mount(options="cache=16M")
        self.dir = self.mounted.dir
        self.file = self.dir / "file"

    def free_bytes(self):
        space = os.statvfs(self.dir)
        return space.f_bavail * space.f_frsize


class Names(MountedTest):
    def test_special_files_and_odd_names_outlive_the_mount(self):
        odd = os.fsdecode(b"\xff\n\x1b[ ,")
        os.mkfifo(self.dir / odd)
        (self.dir / ("n" * 255)).symlink_to("t" * 4095)
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(self.dir / "socket"))
        self.assert_errno(errno.ENAMETOOLONG, (self.dir / ("n" * 256)).touch)
        self.mounted.remount()
        self.assertEqual(os.listdir(self.dir), [odd, "n" * 255, "socket"])
        self.assertTrue((self.dir / odd).is_fifo() and (self.dir / "socket").is_socket())
        self.assertEqual(os.readlink(self.dir / ("n" * 255)), "t" * 4095)

    def test_a_listing_that_deletes_and_renames_sees_each_name_once(self):
        names = [f"{number:0100}" for number in range(700)]
        for name in names:
            (self.dir / name).touch()
        seen = []
        for entry in os.scandir(self.dir):
            seen.append(entry.name)
            if len(seen) % 2:
                os.unlink(entry)
            else:
                os.rename(entry, self.dir / f"new{entry.name}")
        self.assertEqual(seen, names)
        self.assertEqual(os.listdir(self.dir), [f"new{name}" for name in names[1::2]])

    def test_a_moved_directory_lists_its_new_parent(self):
        def parent_in_listing(path):
            descriptor = os.open(path, os.O_RDONLY)
            buffer = ctypes.create_string_buffer(PAGE)
            harness.libc.getdents64(descriptor, buffer, PAGE)
            os.close(descriptor)
            (second,) = struct.unpack_from("H", buffer, 16)
            return struct.unpack_from("Q", buffer, second)[0]

        (self.dir / "old/moved").mkdir(parents=True)
        os.listdir(self.dir / "old/moved")
        os.rename(self.dir / "old/moved", self.dir / "moved")
        self.assertEqual(parent_in_listing(self.dir / "moved"), self.dir.stat().st_ino)

    def test_an_unlinked_file_lives_until_it_is_closed(self):
        before = self.free_bytes()
        with open(self.file, "w+b", buffering=0) as file:
            self.file.unlink()
            file.write(noise(8 * MIB))
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            self.assertEqual(os.pread(file.fileno(), 9 * MIB, 0), noise(8 * MIB))
            self.assertEqual(os.fstat(file.fileno()).st_nlink, 0)
            self.assertLessEqual(self.free_bytes(), before - 8 * MIB)
        harness.wait_until(lambda: self.free_bytes() > before - MIB, "the space to come back")

    def test_a_crash_reclaims_an_unlinked_file(self):
        before = self.free_bytes()
        with open(self.file, "wb", buffering=0) as file:
            file.write(noise(8 * MIB))
            self.file.unlink()
            os.fsync(file.fileno())
            self.mounted.kill()
        self.mounted.start()
        self.assertGreater(self.free_bytes(), before - MIB)

    def test_a_nameless_file_is_kept_only_if_it_is_linked(self):
        kept, dropped = (os.open(self.dir, os.O_TMPFILE | os.O_WRONLY, 0o666) for _ in range(2))
        os.write(kept, b"kept")
        os.write(dropped, b"dropped")
        self.assertEqual(os.listdir(self.dir), [])
        os.link(f"/proc/self/fd/{kept}", self.file, src_dir_fd=kept, follow_symlinks=True)
        os.fsync(kept)
        os.fsync(dropped)
        self.mounted.kill()
        os.close(kept)
        os.close(dropped)
        self.mounted.start()
        self.assertEqual([path.read_text() for path in self.dir.iterdir()], ["kept"])
        self.assertEqual(self.file.stat().st_mode, stat.S_IFREG | 0o644)


class Contents(MountedTest):
    def test_holes_take_no_space_and_can_be_found(self):
        with open(self.file, "w+b", buffering=0) as file:
            os.pwrite(file.fileno(), b"x" * 3 * PAGE, 1 << 40)
            calls.fallocate(file.fileno(), calls.PUNCH_HOLE | calls.KEEP_SIZE, (1 << 40) + 1, 8191)
        self.mounted.remount()
        self.assertEqual(self.file.stat().st_blocks * 512, 2 * PAGE)
        with open(self.file, "rb", buffering=0) as file:
            self.assertEqual(file.seek(0, os.SEEK_DATA), 1 << 40)
            self.assertEqual(file.read(), b"x" + bytes(8191) + b"x" * PAGE)
            self.assertEqual(file.seek(1 << 40, os.SEEK_HOLE), (1 << 40) + PAGE)
            self.assert_errno(errno.ENXIO, file.seek, (1 << 40) + 3 * PAGE, os.SEEK_DATA)

    def test_a_store_into_a_hole_is_data_before_it_is_synced(self):
        with open(self.file, "w+b", buffering=0) as file:
            file.truncate(16 * PAGE)
            with mmap.mmap(file.fileno(), 0) as mapping:
                mapping[5 * PAGE] = 1
                self.assertEqual(file.seek(0, os.SEEK_DATA), 5 * PAGE)
                mapping[6 * PAGE] = 1
                self.assertEqual(file.seek(5 * PAGE, os.SEEK_HOLE), 7 * PAGE)

    def test_a_synced_mapping_survives_a_crash(self):
        self.file.write_bytes(bytes(MIB))
        os.utime(self.file, (1, 1))
        fd = os.open(self.file, os.O_RDWR)
        with mmap.mmap(fd, 0) as mapping:
            mapping[:] = noise(MIB)
            mapping.flush()
            self.assertGreater(self.file.stat().st_mtime, 1)
            self.mounted.kill()
        self.assertRaises(OSError, os.close, fd)  # it cannot know that nothing was lost
        self.mounted.start()
        self.assertEqual(self.file.read_bytes(), noise(MIB))

    def test_direct_and_buffered_io_agree(self):
        self.file.write_bytes(b"a" * 3 * MIB)
        direct = os.open(self.file, os.O_RDWR | os.O_DIRECT)
        self.addCleanup(os.close, direct)
        with mmap.mmap(-1, 2 * MIB) as aligned:
            aligned[:] = noise(2 * MIB)
            self.assertEqual(os.pwritev(direct, [aligned], PAGE), 2 * MIB)
            expected = b"a" * PAGE + noise(2 * MIB) + b"a" * (MIB - PAGE)
            self.assertEqual(self.file.read_bytes(), expected)
            self.assertEqual(os.preadv(direct, [aligned], 2 * MIB), MIB)
            self.assertEqual(aligned[:MIB], expected[2 * MIB :])

    def test_times_have_nanoseconds_and_move_when_they_should(self):
        self.file.write_text("text")
        os.utime(self.file, ns=(-1, 2**62 + 1))
        self.mounted.remount()
        self.assertEqual(self.file.stat().st_atime_ns, -1)
        self.assertEqual(self.file.stat().st_mtime_ns, 2**62 + 1)
        start = time.time_ns()
        self.file.read_text()
        self.assertGreaterEqual(self.file.stat().st_atime_ns, start)
        os.truncate(self.file, 1)
        self.assertTrue(start <= self.file.stat().st_mtime_ns <= time.time_ns())

    def test_locks_exclude_other_processes(self):
        def take(lock):
            with open(self.file, "r+b") as other:
                lock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)

        for lock in (fcntl.flock, fcntl.lockf):
            with open(self.file, "wb") as file:
                lock(file, fcntl.LOCK_EX)
                self.assert_errno(errno.EAGAIN, self.in_child, take, lock)
            self.in_child(take, lock)

    def test_chattr_sets_flags_that_children_inherit(self):
        harness.need_programs("chattr", "lsattr")
        self.run_command("chattr", "+xc", self.dir)
        self.file.touch()
        self.run_command("chattr", "-c", self.dir)
        self.assertIn("not supported", self.run_command("chattr", "+u", self.file, status=1).stderr)
        self.mounted.remount()
        listing = self.run_command("lsattr", "-d", self.dir, self.file).stdout.splitlines()
        flags = [set(line.split()[0]) - {"-"} for line in listing]
        self.assertEqual(flags, [{"x"}, {"x", "c"}])


class Permissions(MountedTest):
    def setUp(self):
        harness.need_root()
        super().setUp()

    def as_user(self, function, *arguments, groups=()):
        return self.in_child(function, *arguments, user=True, groups=groups)

    def mode_after(self, mode, change, user=True, groups=()):
        self.file.write_text("text")
        self.file.chmod(mode)
        self.in_child(change, user=user, groups=groups)
        return stat.S_IMODE(self.file.stat().st_mode)

    def changes(self):
        def through(flags, act):
            return lambda: act(os.open(self.file, flags))

        def copy(descriptor):
            os.copy_file_range(descriptor, descriptor, 1, 0, 2)

        return {
            "write": through(os.O_RDWR, lambda file: os.write(file, b"x")),
            "append": through(os.O_WRONLY | os.O_APPEND, lambda file: os.write(file, b"x")),
            "O_TRUNC": through(os.O_WRONLY | os.O_TRUNC, os.close),
            "truncate": lambda: os.truncate(self.file, 1),
            "fallocate": through(os.O_RDWR, lambda file: os.posix_fallocate(file, 0, PAGE)),
            "copy": through(os.O_RDWR, copy),
        }

    def test_a_change_by_a_user_drops_setuid_and_setgid(self):
        for name, change in self.changes().items():
            with self.subTest(name):
                self.assertEqual(self.mode_after(0o6777, change), 0o777)
                self.assertEqual(self.mode_after(0o6777, change, user=False), 0o6777)
                self.assertEqual(self.mode_after(0o2766, change), 0o766)
                self.assertEqual(self.mode_after(0o2766, change, groups=[0]), 0o2766)

    def test_a_change_drops_capabilities(self):
        capability = struct.pack("<5I", 0x02000000, 1, 0, 0, 0)
        for name, change in self.changes().items():
            with self.subTest(name):
                self.file.write_text("text")
                os.setxattr(self.file, "security.capability", capability)
                self.in_child(change)
                self.assertEqual(os.listxattr(self.file), [])

    def test_chown_drops_setuid_but_a_stranger_cannot(self):
        self.assertEqual(self.mode_after(0o6755, lambda: os.chown(self.file, -1, -1)), 0o6755)
        self.assertEqual(self.mode_after(0o6755, lambda: os.chown(self.file, 1, 1), False), 0o755)

    def test_a_sticky_directory_protects_its_files(self):
        self.dir.chmod(0o1777)
        self.file.touch()
        self.as_user((self.dir / "own").touch)
        self.assertEqual((self.dir / "own").stat().st_uid, harness.USER_UID)
        self.assert_errno(errno.EPERM, self.as_user, self.file.unlink)
        self.as_user((self.dir / "own").unlink)

    def test_acls_are_inherited_and_enforced(self):
        harness.need_programs("setfacl")
        self.run_command("setfacl", "-d", "-m", f"u:{harness.USER_UID}:r,o::-", self.dir)
        self.file.write_text("secret")
        self.mounted.remount()
        self.assertEqual(self.as_user(self.file.read_text), "secret")
        self.assert_errno(errno.EACCES, self.as_user, self.file.write_text, "changed")
        self.file.chmod(0o600)
        self.assert_errno(errno.EACCES, self.as_user, self.file.read_text)

    def test_trusted_attributes_are_not_listed_to_a_user(self):
        self.file.touch()
        os.setxattr(self.file, "trusted.hidden", b"")
        os.setxattr(self.file, "user.shown", noise(65536))
        self.assertEqual(self.as_user(os.listxattr, self.file), ["user.shown"])
        self.assertEqual(self.as_user(os.getxattr, self.file, "user.shown"), noise(65536))


if __name__ == "__main__":
    harness.main()
