"""The shelf, and the files on it: what shows, who may read it, and that nothing changes it."""

import errno
import mmap
import os
import shutil
import stat
import subprocess
from pathlib import Path

import harness
import shelves
from attributes import inodes
from shelves import shelf, tree

MIB = 1 << 20


def populate(top):
    (top / "dir" / "deeper").mkdir(parents=True)
    (top / "empty").mkdir()
    (top / "file").write_bytes(os.urandom(300_000))
    (top / "dir" / "tiny").write_text("tiny")
    (top / "dir" / os.fsdecode(b"\xff\n")).touch()
    with open(top / "sparse", "wb") as file:
        os.pwrite(file.fileno(), b"end", MIB)
    os.link(top / "file", top / "dir" / "link")
    (top / "symlink").symlink_to("dir/tiny")
    os.mkfifo(top / "fifo")
    os.setxattr(top / "file", "user.colour", b"blue")
    os.setxattr(top / "dir", "user.large", os.urandom(5000))


class Shelf(shelves.TestCase):
    def test_each_snapshot_stays_as_it_was(self):
        mount = self.mount()
        top = mount.dir
        populate(top)
        trees = {"one": tree(top)}
        self.take(mount, "one")
        with open(top / "file", "r+b") as file:
            file.write(b"x" * 10_000)
            file.truncate(100_001)
        os.removexattr(top / "file", "user.colour")
        (top / "dir").rename(top / "empty" / "moved")
        (top / "sparse").chmod(0o600)
        trees["two"] = tree(top)
        self.take(mount, "two")
        shutil.rmtree(top / "empty")
        for _ in range(2):
            self.assertEqual({name: tree(shelf(mount) / name) for name in trees}, trees)
            mount.remount()
        self.snapshot("delete", top, "two")
        one = shelf(mount) / "one"
        self.assertEqual(tree(one), trees["one"])
        self.assertTrue((one / "file").samefile(one / "dir" / "link"))
        self.assertFalse((one / "file").samefile(top / "file"))
        self.assertTrue((one / ".." / ".." / "..").samefile(top))
        self.assertFalse((one / ".pagerfs").exists())

    def test_the_kernel_learns_of_each_that_comes_and_goes(self):
        mount = self.mount()
        hidden = mount.dir / ".pagerfs"
        for contents in ("first", "second"):
            self.assertFalse(hidden.exists())
            (mount.dir / "file").write_text(contents)
            self.take(mount, "one")
            self.assertEqual(os.listdir(mount.dir), ["file"])
            self.assertEqual(os.listdir(hidden), ["snapshots"])
            for _ in range(2):
                self.assertEqual(os.listdir(shelf(mount)), ["one"])
                self.assertFalse((shelf(mount) / "two").exists())
                self.assertEqual((self.take(mount, "two") / "file").read_text(), contents)
                self.assertEqual(os.listdir(shelf(mount)), ["one", "two"])
                self.snapshot("delete", mount.dir, "two")
            self.snapshot("delete", mount.dir, "one")
        self.assertFalse(hidden.exists())

    def test_a_working_directory_outlasts_other_snapshots(self):
        mount = self.mount()
        (mount.dir / "dir").mkdir()
        inside = self.take(mount, "one") / "dir"
        sleeper = self.spawn("cat", cwd=inside, stdin=subprocess.PIPE)
        self.take(mount, "two")
        self.snapshot("delete", mount.dir, "two")
        self.refused("exists already", "create", mount.dir, "one")
        self.assertEqual(os.readlink(f"/proc/{sleeper.pid}/cwd"), str(inside))
        sleeper.communicate()

    def test_a_real_entry_hides_the_shelf_until_it_goes(self):
        ends = {
            "unlink": (Path.touch, Path.unlink),
            "rmdir": (Path.mkdir, Path.rmdir),
            "rename": (Path.mkdir, lambda path: path.rename(path.with_name("other"))),
        }
        mount = self.mount()
        hidden = mount.dir / ".pagerfs"
        for name, (make, remove) in ends.items():
            with self.subTest(name):
                make(hidden)
                self.assertIn("hides", self.snapshot("create", mount.dir, name).stderr)
                self.assertEqual(os.listdir(mount.dir), [".pagerfs"])
                self.assertFalse(shelf(mount).exists())
                remove(hidden)
                self.assertEqual(os.listdir(shelf(mount) / name), [".pagerfs"])
                self.snapshot("delete", mount.dir, name)

    def test_no_real_entry_displaces_the_shelf(self):
        mount = self.mount()
        hidden = mount.dir / ".pagerfs"
        (mount.dir / "dir").mkdir()
        self.take(mount, "one")
        self.assert_errno(errno.EEXIST, hidden.mkdir)
        self.assert_errno(errno.EROFS, (mount.dir / "dir").rename, hidden)
        self.assert_errno(errno.EROFS, hidden.rename, mount.dir / "other")
        self.assert_errno(errno.EROFS, hidden.rmdir)
        (mount.dir / "dir" / ".pagerfs").mkdir()
        self.assertEqual(os.listdir(shelf(mount)), ["one"])

    def test_every_change_is_refused(self):
        mount = self.mount()
        populate(mount.dir)
        top = self.take(mount, "one")
        before = tree(top)
        file, live = top / "file", mount.dir / "sparse"
        atime = file.stat().st_atime_ns
        changes = [
            (os.open, file, os.O_WRONLY), (os.open, file, os.O_RDWR),
            (os.open, file, os.O_RDONLY | os.O_TRUNC), (os.open, top, os.O_TMPFILE | os.O_RDWR),
            (os.truncate, file, 0), (os.unlink, file), (os.rmdir, top / "empty"), (os.rmdir, top),
            (os.rename, file, top / "other"), (os.rename, file, mount.dir / "other"),
            (os.rename, live, file), (os.rename, top, shelf(mount) / "two"),
            (os.link, file, mount.dir / "other"), (os.removexattr, file, "user.colour"),
            (inodes.chattr, "+d", file), (inodes.chattr, "+d", top),
        ]
        for directory in (top, top / "dir", shelf(mount), shelf(mount).parent):
            new = directory / "new"
            changes += [(os.open, new, os.O_CREAT), (os.mkdir, new), (os.mkfifo, new),
                        (os.symlink, "x", new), (os.link, live, new), (os.rename, live, new)]
        for path in (file, top, shelf(mount), shelf(mount).parent):
            changes += [(os.chmod, path, 0o777), (os.chown, path, os.getuid(), os.getgid()),
                        (os.utime, path), (os.setxattr, path, "user.new", b"x")]
        for function, *arguments in changes:
            with self.subTest(function.__name__, arguments=arguments):
                self.assert_errno(errno.EROFS, function, *arguments)
        for words in (["attr", "+atomic", file], ["discard", file], ["txn", file, "--", "true"]):
            self.assertIn(os.strerror(errno.EROFS), self.pagerfs(*words, status=None).stderr)
        with open(file, "rb") as reader:
            self.assert_errno(errno.EACCES, mmap.mmap, reader.fileno(), 0)
            os.fsync(reader.fileno())
        mount.remount()
        self.assertEqual(tree(top), before)
        self.assertEqual(file.stat().st_atime_ns, atime)

    def test_permissions_hold_as_they_were(self):
        harness.need_root()
        harness.need_programs("setfacl")
        mount = self.mount(options="allow_other")
        (mount.dir / "closed").mkdir(0o700)
        modes = {"open": 0o644, "secret": 0o600, "granted": 0o600, "closed/inner": 0o644}
        for name, mode in modes.items():
            (mount.dir / name).write_text(name)
            (mount.dir / name).chmod(mode)
        self.run_command("setfacl", "-m", f"u:{harness.USER_UID}:r", mount.dir / "granted")
        top = self.take(mount, "one")
        (mount.dir / "open").chmod(0o600)
        (mount.dir / "secret").chmod(0o644)
        self.assertEqual(self.in_child(os.listdir, shelf(mount), user=True), ["one"])
        for name in ("open", "granted"):
            self.assertEqual(self.in_child((top / name).read_text, user=True), name)
        for name in ("secret", "closed/inner"):
            self.assert_errno(errno.EACCES, self.in_child, (top / name).read_text, user=True)

    def test_its_programs_run(self):
        mount = self.mount()
        program = Path(shutil.copy(shutil.which("echo"), mount.dir))
        top = self.take(mount, "one")
        program.write_text("no longer a program")
        self.assertTrue((top / "echo").stat().st_mode & stat.S_IXUSR)
        self.assertEqual(self.run_command(top / "echo", "hello").stdout, "hello\n")

    def test_a_copy_out_of_it_shares_pages(self):
        mount = self.mount()
        data = os.urandom(4 * MIB)
        (mount.dir / "file").write_bytes(data)
        top = self.take(mount, "one")
        (mount.dir / "file").unlink()
        live = mount.stats()["space"]["live_pages"]
        self.run_command("cp", top / "file", mount.dir / "copy")
        self.pagerfs("clone", top / "file", mount.dir / "clone")
        self.pagerfs("sync", mount.dir)
        self.assertEqual(mount.stats()["space"]["live_pages"], live)
        self.snapshot("delete", mount.dir, "one")
        mount.remount()
        for name in ("copy", "clone"):
            self.assertTrue((mount.dir / name).read_bytes() == data)


if __name__ == "__main__":
    harness.main()
