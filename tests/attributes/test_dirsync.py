"""Changes of names that must be durable when their call returns, under real power cuts."""

import errno
import os
import stat

import harness
from attributes import inodes
from crash.host_disk import host_for, mount_on
from mount import calls

NEVER_FLUSH = "flush=86400"


def link_a_nameless_file(top):
    descriptor = os.open(top / "in", os.O_TMPFILE | os.O_WRONLY)
    inodes.link_open_file(descriptor, top / "in/linked")
    os.close(descriptor)


# Each works on what those before it left. "in" is the directory that may have a flag.
CHANGES = {
    "create": lambda top: os.close(os.open(top / "in/file", os.O_CREAT | os.O_RDONLY)),
    "mkdir": lambda top: os.mkdir(top / "in/directory"),
    "mknod": lambda top: os.mkfifo(top / "in/fifo"),
    "symlink": lambda top: os.symlink("file", top / "in/symlink"),
    "link": lambda top: os.link(top / "in/file", top / "in/link"),
    "link a nameless file": link_a_nameless_file,
    "rename": lambda top: os.rename(top / "in/link", top / "in/renamed"),
    "rename out": lambda top: os.rename(top / "in/renamed", top / "out/renamed"),
    "rename in, over a name": lambda top: os.rename(top / "out/renamed", top / "in/linked"),
    "exchange": lambda top: calls.rename(top / "in/fifo", top / "in/file", calls.RENAME_EXCHANGE),
    "whiteout": lambda top: calls.rename(top / "in/file", top / "out/x", inodes.RENAME_WHITEOUT),
    "unlink": lambda top: os.unlink(top / "in/symlink"),
    "rmdir": lambda top: os.rmdir(top / "in/directory"),
}


def names_under(top):
    return {str(path.relative_to(top)): (path.lstat().st_ino, stat.S_IFMT(path.lstat().st_mode))
            for path in top.rglob("*")}


class Dirsync(harness.TestCase):
    def prepare(self, option="defaults", flag=None):
        self.disk = host_for(self, 64 << 20)
        self.mounted = mount_on(self, self.disk, "16M", f"{NEVER_FLUSH},{option}")
        top = self.mounted.dir
        (top / "in").mkdir()
        (top / "out").mkdir()
        if flag:
            inodes.chattr(flag, top / "in")
        self.pagerfs("sync", top)
        return top

    def crash(self):
        self.disk.cut_power()
        self.mounted.kill()
        self.disk.power_on()
        self.mounted.start()

    def require_durable(self, top, names):
        for name in names:
            CHANGES[name](top)
            expected = names_under(top)
            self.crash()
            self.assertEqual(names_under(top), expected, name)

    def test_the_mount_option_covers_every_change(self):
        self.require_durable(self.prepare("dirsync"), CHANGES)

    def test_sync_implies_it(self):
        self.require_durable(self.prepare("sync"), ("create", "link", "rename"))

    def test_the_flag_covers_every_change_in_its_directory(self):
        self.require_durable(self.prepare(flag="+D"), CHANGES)

    def test_the_flag_sync_implies_it(self):
        self.require_durable(self.prepare(flag="+S"), ("create", "link", "rename", "rename out"))

    def test_other_directories_do_not_pay_for_it(self):
        top = self.prepare(flag="+D")
        (top / "out/directory").mkdir()
        self.crash()
        self.assertFalse((top / "out/directory").exists())

    def test_a_commit_that_fails_is_reported_and_the_kernel_learns_what_stands(self):
        for name in ("create", "mkdir", "unlink", "rename"):
            with self.subTest(name):
                top = self.prepare("dirsync")
                for earlier in ("symlink", "link"):
                    (top / "in" / earlier).touch()
                paths = [top / "in" / name
                         for name in ("file", "directory", "symlink", "link", "renamed")]
                before = [path.exists() for path in paths]
                self.disk.cut_power()
                self.assert_errno(errno.EIO, CHANGES[name], top)
                harness.wait_until(lambda: [path.exists() for path in paths] != before,
                                   "the kernel to look again")
                self.mounted.kill()


if __name__ == "__main__":
    harness.main()
