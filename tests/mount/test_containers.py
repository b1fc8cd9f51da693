"""Daemons in a pid or a user namespace of their own, and idmapped mounts."""

import ctypes
import errno
import os
import signal
import struct
import subprocess
from pathlib import Path

import harness
from dax import support
from harness import libc

AT_FDCWD = -100
AT_EMPTY_PATH = 0x1000
OPEN_TREE_CLONE = 1
MOVE_MOUNT_F_EMPTY_PATH = 4
MOUNT_ATTR_IDMAP = 0x100000

# An idmapped mount swaps these two, keeps root, and maps no other.
VISITOR = 2000
STORED = 1000


def check(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def access_list(mode):
    """An ACL that says the same as `mode`."""
    entries = ((0x01, mode >> 6 & 7), (0x04, mode >> 3 & 7), (0x20, mode & 7))
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry, -1) for entry in entries)


def append(path):
    with open(path, "a") as file:
        file.write("more")


class Base(support.TestCase):
    def setUp(self):
        super().setUp()
        harness.need_root()
        harness.need_programs("unshare", "nsenter", "setpriv")

    def new_directory(self):
        directory = self.new_path("directory")
        directory.mkdir()
        return directory

    def as_user(self, function, *arguments):
        def call():
            os.setgroups([])
            os.setgid(VISITOR)
            os.setuid(VISITOR)
            return function(*arguments)

        return self.in_child(call)

    def pagerfs_as_user(self, *words, status=0):
        ids = [f"--reuid={VISITOR}", f"--regid={VISITOR}", "--clear-groups"]
        with open(harness.PAGERFS, "rb") as program:  # the build may lie under a private home
            return self.run_command("setpriv", *ids, f"/proc/self/fd/{program.fileno()}", *words,
                                    pass_fds=[program.fileno()], status=status)


class Idmapped(Base):
    """`self.view` is an idmapped mount of `self.base`."""

    def setUp(self):
        super().setUp()
        self.base = self.mount(options="idmap", size="16M")
        if "idmap is off" in self.base.log():
            harness.skip("needs Linux 6.12")
        self.base.dir.chmod(0o777)
        self.view = self.idmapped(self.base.dir)

    def idmapped(self, directory):
        holder = self.spawn("unshare", "--user", "sh", "-c", "echo; exec sleep 600",
                            stdout=subprocess.PIPE)
        holder.stdout.readline()
        lines = f"0 0 1\n{STORED} {VISITOR} 1\n{VISITOR} {STORED} 1\n"
        for name in ("uid_map", "gid_map"):
            Path(f"/proc/{holder.pid}/{name}").write_text(lines)
        view = self.new_directory()
        namespace = os.open(f"/proc/{holder.pid}/ns/user", os.O_RDONLY)
        tree = check(libc.open_tree(AT_FDCWD, os.fsencode(directory), OPEN_TREE_CLONE))
        try:
            change = struct.pack("4Q", MOUNT_ATTR_IDMAP, 0, 0, namespace)
            check(libc.mount_setattr(tree, b"", AT_EMPTY_PATH, change, len(change)))
            check(libc.move_mount(tree, b"", AT_FDCWD, os.fsencode(view), MOVE_MOUNT_F_EMPTY_PATH))
        finally:
            os.close(tree)
            os.close(namespace)
        self.addCleanup(harness.detach, view)
        return view

    def stored_file(self, owner, group, mode):
        """Makes a file with these ids in the volume, and gives its path in the view."""
        path = self.base.dir / self.new_path("file").name
        path.write_text("text")
        os.chown(path, owner, group)
        path.chmod(mode)
        return self.view / path.name

    def test_root_allows_them_by_default_unless_it_cannot_see_everyone(self):
        mount = self.mount(size="16M")
        if os.readlink("/proc/self/ns/pid") == "pid:[4026531836]":
            harness.detach(self.idmapped(mount.dir))
        else:
            self.assert_errno(errno.EINVAL, self.idmapped, mount.dir)
        mount.remount("noidmap")
        self.assert_errno(errno.EINVAL, self.idmapped, mount.dir)

    def test_new_inodes_are_stored_with_the_mapped_ids(self):
        def create():
            (self.view / "file").touch()
            (self.view / "directory").mkdir()
            (self.view / "link").symlink_to("file")
            os.mkfifo(self.view / "fifo")
            return os.fstat(os.open(self.view, os.O_TMPFILE | os.O_RDWR)).st_uid

        self.assertEqual(self.as_user(create), VISITOR)
        for name in ("file", "directory", "link", "fifo"):
            shown, stored = os.lstat(self.view / name), os.lstat(self.base.dir / name)
            self.assertEqual((shown.st_uid, shown.st_gid), (VISITOR, VISITOR))
            self.assertEqual((stored.st_uid, stored.st_gid), (STORED, STORED))

    def test_flags_are_for_the_owner_that_the_mount_shows(self):
        mine = self.stored_file(STORED, STORED, 0o666)
        theirs = self.stored_file(VISITOR, VISITOR, 0o666)
        for path, status in [
            (mine, 0), (self.base.dir / mine.name, 1), (theirs, 1), (self.base.dir / theirs.name, 0)
        ]:  # fmt: skip
            self.pagerfs_as_user("attr", "+compress", path, status=status)
        self.pagerfs("attr", "-compress", theirs)

    def test_what_the_mount_does_not_map_is_not_the_user_nobodys(self):
        unmapped = self.stored_file(3000, 3000, 0o666)
        self.assertEqual(unmapped.stat().st_uid, harness.USER_UID)
        said = self.pagerfs("attr", "+compress", unmapped, user=True, status=1).stderr
        self.assertRegex(said, "owner|not permitted")

    def test_setgid_stays_for_a_member_of_the_group_that_the_mount_shows(self):
        def set_list(path):
            os.setxattr(path, "system.posix_acl_access", access_list(0o666))

        for change in (append, set_list):
            for group, left in ((STORED, 0o2666), (VISITOR, 0o666)):
                with self.subTest(change=change.__name__, group=group):
                    path = self.stored_file(STORED, group, 0o2666)
                    self.as_user(change, path)
                    self.assertEqual(path.stat().st_mode & 0o7777, left)

    def test_a_user_is_still_no_administrator(self):
        path = self.stored_file(STORED, STORED, 0o666)
        os.setxattr(path, "trusted.hidden", b"")
        self.assertEqual(os.listxattr(path), ["trusted.hidden"])
        self.assertEqual(self.as_user(os.listxattr, path), [])
        self.pagerfs("inspect", self.view, "tree")
        said = self.pagerfs_as_user("inspect", self.view, "tree", status=1).stderr
        self.assertIn("only root", said)

    def test_a_users_copy_up_keeps_trusted_attributes(self):
        name = self.stored_file(0, 0, 0o666).name
        os.setxattr(self.base.dir / name, "trusted.kept", b"value")
        upper, merged = self.new_directory(), self.new_directory()
        self.run_command("mount", "-t", "tmpfs", "tmpfs", upper)
        (upper / "files").mkdir()
        (upper / "work").mkdir()
        layers = f"lowerdir={self.base.dir},upperdir={upper}/files,workdir={upper}/work"
        self.run_command("mount", "-t", "overlay", "-o", layers, "none", merged)
        self.addCleanup(harness.detach, merged)
        self.assertEqual(self.as_user(os.listxattr, merged / name), [])
        self.as_user(append, merged / name)
        self.assertEqual(os.getxattr(upper / "files" / name, "trusted.kept"), b"value")


class Contained(Base):
    def start(self, namespaces, options, user=False, volume=None):
        """Mounts under unshare(1). Returns the daemon's pid as seen from here."""
        self.volume = volume or self.mkfs("16M", user=user)
        self.dir = self.new_directory()
        self.log = self.new_path("log")
        with open(self.log, "wb") as log:
            self.outer = self.spawn("unshare", "--kill-child", *namespaces, harness.PAGERFS,
                                    "mount", "-f", "-o", options, self.volume, self.dir,
                                    user=user, stderr=log)
        harness.wait_until(lambda: self.outer.poll() is not None or "mounted" in self.said(), "it")
        self.assertIsNone(self.outer.poll(), self.said())
        return int(Path(f"/proc/{self.outer.pid}/task/{self.outer.pid}/children").read_text())

    def said(self):
        return self.log.read_text()

    def stop(self, daemon):
        os.kill(daemon, signal.SIGTERM)
        self.assertEqual(self.outer.wait(), 0, self.said())
        self.fsck(self.volume)

    def test_callers_outside_its_pid_namespace(self):
        daemon = self.start(["--pid"], "dax=always")
        file = self.dir / "file"
        file.write_text("text")
        os.setxattr(file, "trusted.name", b"")
        file.chmod(0o6777)
        self.assertEqual(os.listxattr(file), ["trusted.name"])
        self.assertEqual(self.as_user(os.listxattr, file), [])
        self.as_user(append, file)
        self.assertEqual(file.stat().st_mode & 0o7777, 0o777)
        self.assertIn("file", self.pagerfs("inspect", self.dir, "tree").stdout)
        self.pagerfs("inspect", self.dir, "tree", user=True, status=1)
        puppet = self.puppet(file, shim=True)
        puppet("m.put(0, b'T') or m.sync()")
        self.assertEqual(self.mapping_of(self, file)[0], "page cache")
        puppet.end()
        self.assertEqual(file.read_text(), "Textmore")
        self.stop(daemon)
        self.assertFalse(harness.is_mounted(self.dir))

    def test_with_idmap_a_caller_that_it_cannot_see_is_a_stranger(self):
        self.start(["--pid"], "idmap")
        (self.dir / "file").write_text("text")
        self.assertEqual((self.dir / "file").stat().st_uid, 0)
        self.pagerfs("inspect", self.dir, "tree", user=True, status=1)
        self.pagerfs("inspect", self.dir, "tree", status=1)
        self.pagerfs("umount", self.dir)
        self.assertEqual(self.outer.wait(), 0, self.said())

    def test_it_does_not_go_to_the_background_of_a_namespace_that_would_end(self):
        command = ["unshare", "--pid", "--fork", harness.PAGERFS, "mount"]
        directory = self.new_directory()
        result = self.run_command(*command, self.mkfs("16M"), directory, status=1)
        self.assertIn("--foreground", result.stderr)
        self.assertFalse(harness.is_mounted(directory))

    def test_an_ordinary_users_container(self):
        namespaces = ["--map-root-user", "--mount", "--pid", "--mount-proc"]
        volume = self.new_path("volume")
        self.run_command("unshare", "-r", harness.PAGERFS, "mkfs", volume, "16M", user=True)
        daemon = self.start(namespaces, "passthrough", user=True, volume=volume)
        self.assertNotIn("cannot be changed", self.said())
        self.assertIn("passthrough is off", self.said())
        script = """set -e; cd "$1"
            echo kept >file; mkdir directory; chown 0:0 file; stat -c %u:%g file
            "$0" attr +compress file; "$0" inspect . tree >/dev/null; "$0" scrub . >/dev/null
            "$0" mount -o remount,ro "$2" "$1"
        """
        result = self.run_command("nsenter", "-t", daemon, "-U", "-m", "-p",
                                  "--preserve-credentials", "sh", "-c", script, harness.PAGERFS,
                                  self.dir, self.volume, user=True)
        self.assertEqual(result.stdout, "0:0\n")
        self.stop(daemon)
        self.assertEqual((self.mount(self.volume).dir / "file").read_text(), "kept\n")

    def test_it_says_when_the_namespace_lacks_the_volumes_owner(self):
        daemon = self.start(["--map-root-user", "--mount"], "rw", user=True)
        self.assertIn(f"lacks its owner, user {harness.USER_UID}", self.said())
        self.stop(daemon)


if __name__ == "__main__":
    harness.main()
