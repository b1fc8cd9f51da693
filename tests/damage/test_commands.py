"""fsck, scrub and extract as a user runs them, on volumes that were filled through a mount."""

import contextlib
import errno
import hashlib
import os
import pty
import random
import stat

import harness

PAGE = 4096
DATA = random.Random(1).randbytes(40 * PAGE)


def flip_page(volume, page):
    """Damages the log's copy of one page of DATA."""
    with open(volume / "log", "r+b") as log:
        log.seek(log.read().index(DATA[page * PAGE : (page + 1) * PAGE]))
        log.write(bytes([DATA[page * PAGE] ^ 1]))


def fingerprint(volume):
    return {path.name: hashlib.sha1(path.read_bytes()).digest() for path in volume.iterdir()}


def describe(top):
    """All that extract promises to keep of a tree."""
    tree = {}
    for path in top.rglob("*"):
        status = path.lstat()
        tree[path.relative_to(top)] = (
            (status.st_mode, status.st_uid, status.st_gid, status.st_mtime_ns, status.st_rdev),
            status.st_nlink if not stat.S_ISDIR(status.st_mode) else None,
            path.read_bytes() if stat.S_ISREG(status.st_mode) else None,
            os.readlink(path) if path.is_symlink() else None,
            {name: os.getxattr(path, name) for name in os.listxattr(path, follow_symlinks=False)},
        )
    return tree


class Commands(harness.TestCase):
    def fill(self):
        mount = self.mount(size="16M")
        (mount.dir / "dir").mkdir()
        (mount.dir / "dir/odd\x1b name").write_bytes(DATA)
        (mount.dir / "other").write_text("unharmed")
        return mount

    def test_a_bad_page_from_scrub_to_repair(self):
        mount = self.fill()
        self.pagerfs("sync", mount.dir)
        self.assertIn("41 pages verified, 0 problems", self.pagerfs("scrub", mount.dir).stdout)
        self.assertIn("in use", self.pagerfs("fsck", "-y", mount.volume, status=8).stderr)
        mount.unmount()
        flip_page(mount.volume, 33)
        told = f"/dir/odd\\x1b name: offset {33 * PAGE}, {PAGE} bytes: the data fails its checksum"

        mount.start("ro")
        self.assertIn(f"{mount.dir}{told}", self.pagerfs("scrub", mount.dir, status=3).stdout)
        self.assert_errno(errno.EIO, (mount.dir / "dir/odd\x1b name").read_bytes)
        mount.unmount()

        before = fingerprint(mount.volume)
        self.pagerfs("fsck", mount.volume)  # it reads no data
        for mode in ("-n", "-p"):
            said = self.pagerfs("fsck", mode, "--data", mount.volume, status=4).stdout
            self.assertIn(told, said)
            self.assertIn("'pagerfs fsck -y --data'", said)  # without --data it would find nothing
        copy = self.new_path("copy")
        self.assertIn(told, self.pagerfs("extract", mount.volume, copy, status=3).stdout)
        self.assertEqual(fingerprint(mount.volume), before)
        rescued = DATA[: 33 * PAGE] + bytes(PAGE) + DATA[34 * PAGE :]
        self.assertEqual(os.listdir(copy / "dir"), ["odd\x1b name.damaged"])
        self.assertEqual((copy / "dir/odd\x1b name.damaged").read_bytes(), rescued)

        self.assertIn(told, self.pagerfs("fsck", "-y", "--data", mount.volume, status=1).stdout)
        mount.start("")
        self.assertEqual(os.listdir(mount.dir / "dir"), [])
        (found,) = (mount.dir / "lost+found").iterdir()
        self.assertRegex(found.name, "^#[0-9]+.damaged.odd")
        self.assertEqual(found.read_bytes(), rescued)
        self.assertEqual(os.getxattr(found, "user.pagerfs.path"), b"/dir/odd\x1b name")
        self.assertEqual(os.getxattr(found, "user.pagerfs.lost"), b"%d+%d" % (33 * PAGE, PAGE))
        self.assertEqual((mount.dir / "other").read_text(), "unharmed")

    def test_scrub_beside_a_writer(self):
        mount = self.fill()
        script = 'while dd if=/dev/urandom of="$0" bs=64k count=8 conv=fsync status=none; do :; done'
        writer = self.spawn("sh", "-c", script, mount.dir / "busy")
        for _ in range(10):
            self.pagerfs("scrub", mount.dir)
        self.assertIsNone(writer.poll())

    def test_extract_keeps_everything(self):
        mount = self.fill()
        top = mount.dir
        (top / "dir/link").hardlink_to(top / "other")
        (top / "escape").symlink_to(self.tmp / "outside")
        (top / ".extracting").write_text("a name that extract would like for itself")
        os.mkfifo(top / "fifo")
        with open(top / "sparse", "wb") as sparse:
            sparse.seek(8 << 20)
            sparse.write(DATA[:5000])
            sparse.truncate((8 << 20) + 100)
            sparse.truncate(9 << 20)
        os.setxattr(top / "other", "user.note", b"\0bytes")
        if harness.IS_ROOT:
            os.mknod(top / "null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
            os.chown(top / "other", 12, 34)
        (top / "other").chmod(0o4551)
        (top / "dir").chmod(0o2750)
        os.utime(top / "escape", ns=(1, 123456789), follow_symlinks=False)
        expected = describe(top)
        mount.unmount()

        copy = self.new_path("copy")
        self.pagerfs("extract", mount.volume, copy)
        self.assertEqual(describe(copy), expected)
        self.assertLess((copy / "sparse").stat().st_blocks, 64)
        self.assertFalse((self.tmp / "outside").exists())
        self.assertIn("not empty", self.pagerfs("extract", mount.volume, copy, status=1).stderr)

        (mount.volume / "index").unlink()
        self.pagerfs("extract", mount.volume, self.tmp / "rebuilt")
        self.assertEqual(describe(self.tmp / "rebuilt"), expected)

        # With no anchor either, what is left is the records.
        with open(mount.volume / "log", "r+b") as log:
            for block in (2, 3, 60, 61):
                os.pwrite(log.fileno(), bytes(PAGE), block * PAGE)
        for verb in (["mount", mount.volume, top], ["inspect", mount.volume]):
            self.assertIn("pagerfs fsck", self.pagerfs(*verb, status=1).stderr)
        self.assertIn("pagerfs extract", self.pagerfs("fsck", "-y", mount.volume, status=12).stderr)
        salvage = self.new_path("salvage")
        self.pagerfs("extract", mount.volume, salvage, status=3)
        self.assertEqual(describe(salvage), expected)

    def test_a_tree_deeper_than_any_path(self):
        mount = self.mount(size="16M")
        fd = os.open(mount.dir, os.O_RDONLY)
        for _ in range(100):
            os.mkdir("d" * 200, dir_fd=fd)
            inner = os.open("d" * 200, os.O_RDONLY, dir_fd=fd)
            os.close(fd)
            fd = inner
        os.close(fd)
        mount.unmount()
        copy = self.new_path("copy")
        limited = ("prlimit", "--nofile=20", harness.PAGERFS)
        self.assertIn("101 inodes", self.run_command(*limited, "extract", mount.volume, copy).stdout)
        self.run_command("rm", "-r", copy)

    def test_a_rebuilt_index_keeps_its_owner(self):
        harness.need_root()
        for version, finding in ((1, "meta page"), (2, "the log has every row")):
            volume = self.mkfs("16M", "--format", version, user=True)
            before = (volume / "index").stat()
            with open(volume / "index", "r+b") as index:
                index.write(bytes(PAGE))
            self.assertIn(finding, self.pagerfs("fsck", "-p", volume, status=1).stdout)
            after = (volume / "index").stat()
            self.assertEqual((after.st_uid, after.st_mode), (before.st_uid, before.st_mode))
            self.assertEqual(sorted(os.listdir(volume)), ["index", "log"])
        (volume / "index").unlink()
        self.pagerfs("upgrade", volume)
        self.assertEqual((volume / "index").stat().st_uid, before.st_uid)

    def test_progress_only_on_a_terminal(self):
        volume = self.mkfs("16M")
        self.assertEqual(self.pagerfs("fsck", volume).stderr, "")
        terminal, inner = pty.openpty()
        self.pagerfs("fsck", volume, stderr=inner)
        os.close(inner)
        self.assertRegex(os.read(terminal, 4096), rb"\[#* *\] +\d+%.*\r +\r$")
        os.close(terminal)

    def test_a_mount_that_rebuilds_says_so_and_shows_progress_on_a_terminal(self):
        mount = self.fill()
        expected = describe(mount.dir)
        mount.unmount()
        (mount.volume / "index").unlink()
        terminal, inner = pty.openpty()
        self.pagerfs("mount", mount.volume, mount.dir, stderr=inner)
        os.close(inner)
        try:
            self.assertEqual(describe(mount.dir), expected)
        finally:
            self.pagerfs("umount", mount.dir)
        said = b""
        with open(terminal, "rb", buffering=0) as screen, contextlib.suppress(OSError):
            while True:
                said += screen.read(4096)
        self.assertRegex(said, rb"index is missing; rebuilding[^%]*\[#* *\] +\d+%.*\r +\r$")

    def test_modes_exclude_each_other(self):
        self.pagerfs("fsck", "-n", "-y", self.tmp, status=16)


if __name__ == "__main__":
    harness.main()
