"""The flags of chattr. Where ext4 has an answer, the test asks it, and requires the same."""

import errno
import json
import mmap
import os
import shutil
import struct
import subprocess
from pathlib import Path

import harness
import release
from attributes import inodes
from attributes.inodes import chattr, lsattr
from crash.host_disk import host_for
from mount import calls

ZERO_RANGE = 0x10
ACL = struct.pack("<I" + "HHi" * 3, 2, 1, 7, -1, 4, 5, -1, 32, 0, -1)


def setUpModule():
    release.build()


def with_open(path, flags, action=lambda descriptor: None):
    descriptor = os.open(path, flags)
    try:
        action(descriptor)
    finally:
        os.close(descriptor)


def appending(action):
    return lambda top: with_open(top / "it", os.O_WRONLY | os.O_APPEND, action)


# Each is given a directory that holds "it", which has the flag, and "other", which is like it.
ON_EITHER = {
    "open to read": lambda top: with_open(top / "it", os.O_RDONLY),
    "rename": lambda top: os.rename(top / "it", top / "new"),
    "rename over": lambda top: os.rename(top / "other", top / "it"),
    "exchange": lambda top: calls.rename(top / "other", top / "it", calls.RENAME_EXCHANGE),
    "whiteout": lambda top: calls.rename(top / "it", top / "new", inodes.RENAME_WHITEOUT),
    "rename the parent": lambda top: (top.rename(f"{top}.moved"), os.rename(f"{top}.moved", top)),
    "chmod": lambda top: os.chmod(top / "it", 0o700),
    "chown": lambda top: os.chown(top / "it", 1, -1),
    "chgrp": lambda top: os.chown(top / "it", -1, 1),
    "chown to nobody new": lambda top: os.chown(top / "it", -1, -1),
    "set times": lambda top: os.utime(top / "it", (1, 2)),
    "touch": lambda top: os.utime(top / "it"),
    "set an xattr": lambda top: os.setxattr(top / "it", "user.new", b"1"),
    "remove an xattr": lambda top: os.removexattr(top / "it", "user.old"),
    "set an ACL": lambda top: os.setxattr(top / "it", "system.posix_acl_access", ACL),
    "add another flag": lambda top: chattr("+d", top / "it"),
    "add dirsync": lambda top: chattr("+D", top / "it"),
    "set the same flags": lambda top: chattr("+", top / "it"),
}
ON_FILES = {
    "open to write": lambda top: with_open(top / "it", os.O_WRONLY),
    "open for both": lambda top: with_open(top / "it", os.O_RDWR),
    "O_TRUNC": lambda top: with_open(top / "it", os.O_RDONLY | os.O_TRUNC),
    "O_TRUNC to append": lambda top: with_open(top / "it", os.O_WRONLY | os.O_APPEND | os.O_TRUNC),
    "append": appending(lambda fd: os.write(fd, b"more")),
    "append and read": lambda top: with_open(
        top / "it", os.O_RDWR | os.O_APPEND,
        lambda fd: (os.write(fd, b"more"), os.pread(fd, 9, 0))),
    "shrink": lambda top: os.truncate(top / "it", 1),
    "grow": lambda top: os.truncate(top / "it", 100),
    "ftruncate": appending(lambda fd: os.ftruncate(fd, 1)),
    "fallocate": appending(lambda fd: calls.fallocate(fd, 0, 0, 8192)),
    "preallocate": appending(lambda fd: calls.fallocate(fd, calls.KEEP_SIZE, 0, 8192)),
    "punch": appending(lambda fd: calls.fallocate(fd, calls.PUNCH_HOLE | calls.KEEP_SIZE, 0, 2)),
    "zero": appending(lambda fd: calls.fallocate(fd, ZERO_RANGE, 0, 2)),
    "link": lambda top: os.link(top / "it", top / "new"),
    "unlink": lambda top: os.unlink(top / "it"),
}
ON_DIRECTORIES = {
    "create": lambda top: (top / "it/new").touch(),
    "create with no name": lambda top: with_open(top / "it", os.O_TMPFILE | os.O_WRONLY),
    "mkdir": lambda top: os.mkdir(top / "it/new"),
    "mkfifo": lambda top: os.mkfifo(top / "it/new"),
    "symlink": lambda top: os.symlink("file", top / "it/new"),
    "link in": lambda top: os.link(top / "other/file", top / "it/new"),
    "link out": lambda top: os.link(top / "it/file", top / "new"),
    "move in": lambda top: os.rename(top / "other/file", top / "it/new"),
    "move over": lambda top: os.rename(top / "other/file", top / "it/file"),
    "move out": lambda top: os.rename(top / "it/file", top / "new"),
    "move within": lambda top: os.rename(top / "it/file", top / "it/new"),
    "exchange with": lambda top: calls.rename(top / "other/file", top / "it/file",
                                              calls.RENAME_EXCHANGE),
    "unlink in": lambda top: os.unlink(top / "it/file"),
    "rmdir in": lambda top: os.rmdir(top / "it/empty"),
    "rmdir a full one in": lambda top: os.rmdir(top / "it/full"),
    "rmdir": lambda top: os.rmdir(top / "it"),
    "write in": lambda top: (top / "it/file").write_text("new"),
}


def make_file(path):
    path.write_text("contents")


def make_directory(path):
    (path / "full/empty").mkdir(parents=True)
    (path / "empty").mkdir()
    make_file(path / "file")


def describe(top):
    def facts(path):
        attr = path.lstat()
        if not path.is_file() and not path.is_dir():
            return attr.st_mode
        return (attr.st_mode, attr.st_uid, attr.st_gid, attr.st_nlink, lsattr(path),
                sorted(os.listxattr(path)), path.is_file() and path.read_bytes())

    return {str(path.relative_to(top)): facts(path) for path in top.rglob("*")}


def outcome(function, *arguments):
    try:
        function(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]
    return "done"


class WithExt4(harness.TestCase):
    maxDiff = None

    def setUp(self):
        super().setUp()
        self.ext4 = Path(host_for(self, 64 << 20).path)
        self.mounted = self.mount(size="32M")

    def same_as_ext4(self, experiment):
        """Returns what the experiment found."""
        found = experiment(self.mounted.dir)
        self.assertEqual(found, experiment(self.ext4))
        return found


class Rules(WithExt4):
    def compare(self, make, operations):
        def attempt(top, flag, operation):
            top.mkdir()
            for name in ("it", "other"):
                make(top / name)
            os.setxattr(top / "it", "user.old", b"1")
            chattr(flag, top / "it")
            return outcome(operation, top), describe(top)

        for flag in ("+i", "+a", "+dAS"):
            results = set()
            for name, operation in operations.items():
                with self.subTest(flag=flag, operation=name):
                    results.add(self.same_as_ext4(
                        lambda top: attempt(top / f"{flag} {name}", flag, operation))[0])
            self.assertEqual("EPERM" in results, flag != "+dAS")

    def test_what_may_be_done_to_a_file(self):
        self.compare(make_file, {**ON_EITHER, **ON_FILES})

    def test_what_may_be_done_to_a_directory(self):
        self.compare(make_directory, {**ON_EITHER, **ON_DIRECTORIES})

    def test_what_is_inherited(self):
        def experiment(top):
            (top / "parent").mkdir()
            (top / "moved").touch()
            chattr("+adASD", top / "parent")
            make_directory(top / "parent/child")
            make_file(top / "parent/file")
            os.rename(top / "moved", top / "parent/moved")
            os.mkfifo(top / "parent/fifo")
            return describe(top / "parent")

        found = self.same_as_ext4(experiment)
        self.assertEqual([found[name][4] for name in ("child/full", "file", "moved")],
                         ["SdAD", "SdA", ""])
        self.mounted.remount()
        self.assertEqual(describe(self.mounted.dir / "parent"), found)

    def test_noatime(self):
        def moves(top, flag):
            top.mkdir()
            chattr(flag, top)
            make_directory(top / "directory")
            make_file(top / "file")
            (top / "symlink").symlink_to("file")
            paths = sorted(top.iterdir())
            for path in paths:
                os.utime(path, (1, 2), follow_symlinks=False)
            with_open(paths[1], os.O_RDONLY | os.O_DIRECT,
                      lambda descriptor: os.readv(descriptor, [mmap.mmap(-1, 4096)]))
            os.listdir(paths[0])
            os.readlink(paths[2])
            return [inodes.statx(path, inodes.AT_STATX_FORCE_SYNC)["st_atime_ns"] != 10**9
                    for path in paths]

        self.assertEqual(self.same_as_ext4(lambda top: moves(top / "with", "+A")), [False] * 3)
        self.assertEqual(self.same_as_ext4(lambda top: moves(top / "without", "+")), [True] * 3)

    def test_the_extended_ioctls_keep_what_they_cannot_name(self):
        def experiment(top):
            (top / "it").mkdir()
            chattr("+cDd", top / "it")
            before = inodes.extended_flags(top / "it")
            inodes.set_extended_flags(top / "it", inodes.XFLAG_APPEND | inodes.XFLAG_SYNC)
            return before, inodes.extended_flags(top / "it"), lsattr(top / "it")

        self.assertEqual(self.same_as_ext4(experiment)[2], "cSaD")


class Rights(WithExt4):
    def enter_user_namespace(self):
        """A process in a new one, whose users 0 to 9 are the machine's 1000 to 1009."""
        harness.need_programs("unshare", "nsenter")
        process = self.spawn("unshare", "--user", "sh", "-c", "echo && exec sleep 1000",
                             stdout=subprocess.PIPE)
        if not process.stdout.readline():
            harness.skip("needs user namespaces")
        for name in ("uid_map", "gid_map"):
            Path(f"/proc/{process.pid}/{name}").write_text("0 1000 10")
        return "nsenter", "--user", "--target", process.pid

    def attempts(self, prefix, owners):
        def experiment(top):
            top.chmod(0o755)
            results = {}
            for owner in owners:
                for flag in ("+d", "+c", "+i", "+a"):
                    path = top / f"{owner}{flag}"
                    path.touch()
                    os.chown(path, owner, owner)
                    self.run_command(*prefix, "chattr", flag, path, status=None)
                    results[path.name] = lsattr(path)
            return results

        harness.need_programs("chattr")
        return {name for name, flags in self.same_as_ext4(experiment).items() if flags}

    def test_the_root_of_a_user_namespace_may_flag_the_files_of_its_users(self):
        self.assertEqual(self.attempts(self.enter_user_namespace(), (0, 1000, 1005, 1010)),
                         {"1000+d", "1000+c", "1005+d", "1005+c"})

    def test_an_ordinary_user_may_flag_its_own(self):
        prefix = ("setpriv", "--reuid=1000", "--regid=1000", "--clear-groups")
        self.assertEqual(self.attempts(prefix, (0, 1000, 1001)), {"1000+d", "1000+c"})

    def test_capabilities_count_and_not_the_user(self):
        capabilities = "+fowner,+linux_immutable"
        prefix = ("setpriv", "--reuid=1000", "--regid=1000", "--clear-groups",
                  f"--inh-caps={capabilities}", f"--ambient-caps={capabilities}")
        self.assertEqual(self.attempts(prefix, (5,)), {"5+d", "5+c", "5+i", "5+a"})

    def test_pagerfs_attr_allows_what_chattr_does(self):
        prefix = self.enter_user_namespace()
        program = shutil.copy(harness.PAGERFS, self.tmp)
        for owner, status in ((1005, 0), (1010, 1)):
            path = self.mounted.dir / str(owner)
            path.touch()
            os.chown(path, owner, owner)
            self.run_command(*prefix, program, "attr", "+compress", path, status=status)
            self.assertEqual(lsattr(path), "" if status else "c")

    def test_the_root_of_a_user_namespace_keeps_setgid_as_it_sets_an_acl(self):
        harness.need_programs("setfacl")
        prefix = self.enter_user_namespace()

        def experiment(top):
            modes = []
            for group in (1005, 1010):
                path = top / str(group)
                path.touch()
                os.chown(path, 1000, group)
                path.chmod(0o2750)
                self.run_command(*prefix, "setfacl", "-m", "u:3:r", path)
                modes.append(path.stat().st_mode & 0o7777)
            return modes

        self.assertEqual(self.same_as_ext4(experiment), [0o2750, 0o750])


class Tools(WithExt4):
    def flagged_tree(self):
        top = self.mounted.dir
        make_directory(top / "directory")
        for name in ("immutable", "append", "plain"):
            make_file(top / "directory" / name)
        os.link(top / "directory/immutable", top / "directory/full/second name")
        os.link(top / "directory/immutable", top / "third name")
        for flags, name in (("+idAS", "directory/immutable"), ("+a", "directory/append"),
                            ("+a", "directory/full"), ("+iDd", "directory")):
            chattr(flags, top / name)
        return top

    def test_inspect_shows_them(self):
        self.flagged_tree()
        self.mounted.unmount()
        tree = json.loads(self.pagerfs("inspect", "--json", self.mounted.volume, "tree").stdout)
        flags = {entry["path"].strip("/"): entry["flags"] for entry in tree["entries"]}
        self.assertEqual(flags["directory"], ["immutable", "nodump", "dirsync"])
        self.assertEqual(flags["directory/append"], ["append"])
        self.assertIn("immutable,nodump,noatime,sync",
                      self.pagerfs("inspect", self.mounted.volume, "file", "third name").stdout)

    def test_the_calls_of_the_library_neither_show_nor_lose_them(self):
        path = self.flagged_tree() / "directory/append"
        self.pagerfs("attr", "+compress", path)
        self.assertEqual(lsattr(path), "ca")
        self.assertEqual(inodes.pagerfs_flags(path), 4)
        refusal = self.pagerfs("attr", "+compress", path.with_name("immutable"), status=1)
        self.assertIn("immutable", refusal.stderr.replace(str(path.with_name("immutable")), ""))

    def test_extract_keeps_them(self):
        expected = describe(self.flagged_tree())
        self.mounted.check()
        self.pagerfs("extract", self.mounted.volume, self.ext4 / "copy")
        self.assertEqual(describe(self.ext4 / "copy"), expected)

    def test_extract_says_which_it_could_not_keep(self):
        self.flagged_tree()
        self.mounted.unmount()
        result = self.run_command("setpriv", "--bounding-set=-linux_immutable", harness.PAGERFS,
                                  "extract", self.mounted.volume, self.ext4 / "copy")
        self.assertIn("lacks its flag immutable", result.stdout + result.stderr)
        self.assertEqual(lsattr(self.ext4 / "copy/third name"), "SdA")


class LastRelease(harness.TestCase):
    """Its daemon would ignore each of the new flags, and its fsck would strip them."""

    def setUp(self):
        super().setUp()
        harness.need_root()

    def old(self, *words, **arguments):
        return self.run_command(release.build() / "bin" / "pagerfs", *words, **arguments)

    def test_it_refuses_a_volume_from_the_first_use_of_any(self):
        for letter in "iadASD":
            mount = self.mount(self.mkfs("16M", "--format", "1"), "flush=86400")
            chattr(f"+{letter}", mount.dir)
            mount.kill()
            for words in (("fsck", "-y", mount.volume), ("mount", mount.volume, mount.dir)):
                result = self.old(*words, status=None)
                self.assertNotEqual(result.returncode, 0, letter)
                self.assertIn("need a newer pagerfs", result.stdout + result.stderr)
            self.fsck(mount.volume)

    def test_it_reads_a_volume_that_has_used_none(self):
        mount = self.mount(self.mkfs("16M", "--format", "1"))
        make_file(mount.dir / "file")
        chattr("+cx", mount.dir / "file")
        self.assert_errno(errno.EOPNOTSUPP, chattr, "+D", mount.dir / "file")
        calls.rename(mount.dir / "file", mount.dir / "moved", inodes.RENAME_WHITEOUT)
        expected = describe(mount.dir)
        mount.unmount()
        self.old("fsck", "-n", "--data", mount.volume)
        self.old("mount", mount.volume, mount.dir)
        try:
            self.assertEqual(describe(mount.dir), expected)
        finally:
            self.old("umount", mount.dir)


if __name__ == "__main__":
    harness.main()
