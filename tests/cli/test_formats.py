"""Every release must open the volumes in formats/, and find in them what their .json files say.

Those files never change. When the format gains a version, add a pair for it:
    NEW_SAMPLE=format-3 PYTHONPATH=../tests python3 ../tests/cli/test_formats.py
"""

import errno
import hashlib
import json
import os
import random
import shutil
import stat
import struct
import tarfile
from unittest import mock

import harness
import release

SAMPLES = harness.SOURCE / "tests/cli/formats"
SHELF = ".pagerfs/snapshots"
PAGE = 4096


def setUpModule():
    release.build()


def abridge(value):
    return value.hex() if len(value) <= 64 else "sha256 " + hashlib.sha256(value).hexdigest()


def describe(path):
    attr = path.lstat()
    facts = {"mode": oct(attr.st_mode), "owner": [attr.st_uid, attr.st_gid],
             "mtime": attr.st_mtime_ns}
    if stat.S_ISLNK(attr.st_mode):
        return {**facts, "target": os.readlink(path)}
    facts["xattrs"] = {name: abridge(os.getxattr(path, name)) for name in os.listxattr(path)}
    if stat.S_ISREG(attr.st_mode):
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        facts.update(size=attr.st_size, links=attr.st_nlink, sha256=digest)
    elif stat.S_ISCHR(attr.st_mode):
        facts["device"] = attr.st_rdev
    return facts


def contents(top):
    return {str(path.relative_to(top)): describe(path) for path in sorted(top.rglob("*"))}


class Formats(harness.TestCase):
    maxDiff = None

    def view(self, *words):
        return json.loads(self.pagerfs("inspect", "--json", *words).stdout)

    def flags(self, where):
        entries = self.view(where, "tree")["entries"]
        return {entry["path"]: entry["flags"] for entry in entries if entry["flags"]}

    def unpack(self, name):
        """Returns a copy of a sample, and what it should hold."""
        volume = self.new_path("volume")
        volume.mkdir()
        with tarfile.open(SAMPLES / f"{name}.tar.xz") as archive:
            for member in archive:
                with open(volume / member.name, "wb") as file:
                    shutil.copyfileobj(archive.extractfile(member), file)
        return volume, json.loads((SAMPLES / f"{name}.json").read_text())

    def check_sample(self, volume, expected, version):
        state = self.view(volume)
        self.assertEqual((state["format"], state["label"]), (version, "sample"))
        self.assertGreater(state["replayed_commits"], 0)
        self.assertEqual(self.flags(volume), expected["flags"])
        self.assertTrue(self.view(volume, "file", "compressed")["extents"][0]["compressed"])
        self.assertTrue(self.view(volume, "file", "clone")["extents"][0]["shared"])
        extents = self.view(volume, "file", "sparse")["extents"]
        self.assertIn("held", [row["kind"] for row in extents])
        self.fsck(volume)

        harness.need_root()  # to read the files of other users
        mount = self.mount(volume, "ro")
        self.assertEqual(contents(mount.dir), expected["files"])
        with_orphan = mount.stats()["space"]["live_pages"]
        mount.remount("rw")
        self.assertEqual(contents(mount.dir), expected["files"])
        harness.wait_until(
            lambda: mount.stats()["space"]["live_pages"] == with_orphan - 3, "the orphan to go"
        )
        (mount.dir / "new").write_text("written by this release")
        mount.remount()
        self.assertEqual((mount.dir / "new").read_text(), "written by this release")

    def assert_whole(self, volume, expected, version):
        self.assertEqual(self.view(volume)["format"], version)
        self.fsck(volume)
        self.assertEqual(self.flags(volume), expected["flags"])
        mount = self.mount(volume, "noatime")
        self.assertEqual(contents(mount.dir), expected["files"])
        mount.unmount()
        self.assertEqual("is not verified while it is mounted" in mount.log(), version == 1)
        self.fsck(volume)

    def check_upgrade(self, volume, expected):
        """A mount recovers a volume, so a copy is mounted, and the upgrade meets it as it was."""
        harness.need_root()
        self.assert_whole(shutil.copytree(volume, self.new_path("copy")), expected, 1)
        said = self.pagerfs("upgrade", volume).stdout
        self.assertIn("now has format 2", said)
        self.assert_whole(volume, expected, 2)
        (volume / "index").unlink()
        self.assert_whole(volume, expected, 2)
        return said

    def assert_too_new_for_the_release(self, volume):
        before = {path.name: abridge(path.read_bytes()) for path in volume.iterdir()}
        directory = self.new_path("mount")
        directory.mkdir()
        with self.the_release():
            for words in (("mount", volume, directory), ("fsck", "-y", volume),
                          ("grow", "--size", "32M", volume), ("inspect", volume)):
                result = self.pagerfs(*words, status=None)
                self.assertNotEqual(result.returncode, 0, words)
                self.assertIn("has format 2, which needs a newer pagerfs", result.stderr)
        after = {path.name: abridge(path.read_bytes()) for path in volume.iterdir()}
        self.assertEqual(after, before)

    @staticmethod
    def the_release():
        return mock.patch.object(harness, "PAGERFS", release.build() / "bin" / "pagerfs")

    def test_format_1(self):
        self.check_sample(*self.unpack("format-1"), 1)

    def test_format_2(self):
        volume, expected = self.unpack("format-2")
        self.assertEqual(os.listdir(volume), ["log"])
        states = [segment["state"] for segment in self.view(volume, "segments")["segments"]]
        self.assertGreater(states.count("archive"), 1)
        for name in ("tiny/1024", "tiny/late"):
            self.assertEqual(self.view(volume, "file", name)["extents"][0]["address"], 0)
        self.check_sample(volume, expected, 2)

    def test_snapshots(self):
        harness.need_root()
        volume, expected = self.unpack("snapshots")
        self.assertEqual(self.view(volume)["snapshots"], len(expected["snapshots"]))
        self.fsck(volume)
        mount = self.mount(volume, "ro")
        self.assertEqual(self.trees(mount), expected)
        mount.remount("rw")
        self.assertEqual(self.trees(mount), expected)
        mount.unmount()

        self.pagerfs("snapshot", "rollback", "--force", volume, "first")
        mount.start()
        del expected["snapshots"]["second"]
        self.assertEqual(self.trees(mount), {**expected, "files": expected["snapshots"]["first"]})

    @staticmethod
    def trees(mount):
        snapshots = {path.name: contents(path) for path in (mount.dir / SHELF).iterdir()}
        return {"files": contents(mount.dir), "snapshots": snapshots}

    def test_the_sample_of_format_1_is_upgraded(self):
        volume, expected = self.unpack("format-1")
        self.check_upgrade(volume, expected)
        self.assert_too_new_for_the_release(volume)

    def test_the_release_refuses_a_new_volume(self):
        volume = self.mkfs("16M")
        self.assert_too_new_for_the_release(volume)
        (volume / "index").unlink()
        self.assert_too_new_for_the_release(volume)

    def test_a_crashed_volume_of_the_release_is_upgraded(self):
        with self.the_release():
            volume, expected = self.make_crashed()
        self.assertGreater(self.view(volume)["replayed_commits"], 0)
        self.check_upgrade(volume, expected)

    def test_a_full_volume_of_the_release_is_upgraded(self):
        noise = random.Random(1).randbytes
        with self.the_release():
            mount = self.mount(size="16M")
            self.fill_tiny(mount.dir, noise)
            for size in (50 * PAGE, PAGE + 1, 100):
                with self.assertRaises(OSError) as caught:
                    for number in range(10000):
                        (mount.dir / f"{size}-{number}").write_bytes(noise(size))
                self.assertEqual(caught.exception.errno, errno.ENOSPC)
            expected = {"files": contents(mount.dir), "flags": {}}
            mount.unmount()
        self.assertIn("It was full, and has grown", self.check_upgrade(mount.volume, expected))

        mount.start()
        path = mount.dir / f"{50 * PAGE}-0"
        data = noise(50 * PAGE)
        with open(path, "r+b", buffering=0) as file:
            self.assertEqual(file.write(data), len(data))
            os.fsync(file.fileno())
        (mount.dir / f"{50 * PAGE}-1").unlink()
        mount.remount()
        self.assertEqual(path.read_bytes(), data)

    def fill_tiny(self, top, noise):
        (top / "tiny").mkdir()
        for size in (1, 100, 1024, 1025):
            (top / f"tiny/{size}").write_bytes(noise(size))

    def churn_rows(self, top):
        """More than a segment of rows, most of them written twice, that compress well."""
        (top / "rows").touch()
        for turn in range(20):
            os.setxattr(top / "rows", f"user.{turn % 12}", b"%5d" % turn * 10000)
            self.pagerfs("sync", top)

    def fill_before_checkpoint(self, top, noise):
        (top / "dir/empty").mkdir(parents=True)
        (top / "plain").write_bytes(noise(3 * PAGE + 5))
        os.link(top / "plain", top / "dir/link")
        os.chown(top / "plain", 1234, 5678)
        os.chmod(top / "plain", 0o4751)
        os.setxattr(top / "plain", "user.binary", noise(40))
        acl = [(1, 7, -1), (2, 5, 1234), (4, 5, -1), (16, 5, -1), (32, 0, -1)]
        packed = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in acl)
        os.setxattr(top / "dir", "system.posix_acl_default", packed)
        (top / "symlink").symlink_to("dir/link")
        os.mkfifo(top / "fifo")
        os.mknod(top / "device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
        (top / os.fsdecode(b"odd \n\xff")).write_bytes(b"")
        for name, flag in (("compressed", "+compress"), ("atomic", "+atomic"), ("doomed", "+dax")):
            (top / name).touch()
            self.pagerfs("attr", flag, top / name)
            with open(top / name, "r+b", buffering=0) as file:
                file.write(name.encode() * 9000)
                os.fsync(file.fileno())
        with open(top / "sparse", "wb") as file:
            os.pwrite(file.fileno(), noise(100), 300 * PAGE)
            os.posix_fallocate(file.fileno(), 10 * PAGE, 4 * PAGE)
            file.truncate(400 * PAGE)
        self.fill_tiny(top, noise)
        self.churn_rows(top)

    def fill_after_checkpoint(self, top, noise):
        self.pagerfs("clone", top / "plain", top / "clone")
        with open(top / "clone", "r+b") as file:
            os.pwrite(file.fileno(), noise(10), PAGE)
        (top / "doomed").unlink()
        (top / "late").write_bytes(noise(2 * PAGE))
        self.pagerfs("sync", top)
        os.truncate(top / "late", PAGE + 7)
        os.rename(top / "late", top / "dir/renamed")
        (top / "tiny/late").write_bytes(noise(300))
        self.pagerfs("clone", top / "tiny/100", top / "tiny/clone")
        os.utime(top / "fifo", ns=(1, -123456789))
        self.pagerfs("attr", "+dax", top / "dir")

    def make_crashed(self):
        """Returns a volume with one of everything and records to replay, and what it holds."""
        harness.need_root()
        noise = random.Random(1).randbytes
        mount = self.mount(self.mkfs("16M", "--label", "sample"))
        mount.check_at_end = False
        self.fill_before_checkpoint(mount.dir, noise)
        mount.remount()
        self.fill_after_checkpoint(mount.dir, noise)
        with open(mount.dir / "orphan", "wb", buffering=0) as orphan:
            orphan.write(noise(3 * PAGE))
            self.pagerfs("sync", mount.dir)
            (mount.dir / "orphan").unlink()
            expected = {"files": contents(mount.dir), "flags": self.flags(mount.dir)}
            self.pagerfs("sync", mount.dir)
            mount.kill()
        return mount.volume, expected

    def take_two(self, top, names, noise):
        (top / "dir").mkdir()
        (top / "dir/file").write_bytes(noise(2 * PAGE + 5))
        (top / "tiny").write_bytes(noise(100))
        (top / "symlink").symlink_to("tiny")
        os.setxattr(top / "tiny", "user.note", noise(10))
        self.pagerfs("snapshot", "create", top, names[0])
        with open(top / "dir/file", "r+b") as file:
            os.pwrite(file.fileno(), noise(10), PAGE)
        (top / "tiny").rename(top / "dir/moved")
        os.link(top / "dir/file", top / "link")
        self.pagerfs("snapshot", "create", top, names[1])
        (top / "symlink").unlink()

    def make_with_snapshots(self):
        """Returns a crashed volume with two lines, of which the received one is live."""
        noise = random.Random(1).randbytes
        sender = self.mount(size="16M")
        mount = self.mount(size="16M")
        mount.check_at_end = False
        self.take_two(mount.dir, ("first", "second"), noise)
        self.take_two(sender.dir, ("whole", "incremental"), noise)
        for words in ((sender.dir, "whole"), ("--from", "whole", sender.dir, "incremental")):
            with open(self.new_path("stream"), "w+b") as stream:
                self.pagerfs("send", *words, stdout=stream)
                stream.seek(0)
                self.pagerfs("receive", mount.dir, stdin=stream)
        mount.unmount()
        self.pagerfs("snapshot", "rollback", mount.volume, "incremental")
        mount.start()
        (mount.dir / "late").write_bytes(noise(PAGE))
        self.pagerfs("snapshot", "create", mount.dir, "after the rollback")
        os.truncate(mount.dir / "link", 7)
        expected = self.trees(mount)
        self.pagerfs("sync", mount.dir)
        mount.kill()
        return mount.volume, expected

    def make_sample(self):
        name = os.environ["NEW_SAMPLE"]
        make = self.make_with_snapshots if name.startswith("snapshots") else self.make_crashed
        volume, expected = make()
        with open(SAMPLES / f"{name}.json", "x") as file:
            print(json.dumps(expected, indent=1), file=file)
        with tarfile.open(SAMPLES / f"{name}.tar.xz", "x:xz") as archive:
            archive.add(volume / "log", "log")

    if "NEW_SAMPLE" in os.environ:
        test_a_new_sample_is_made = make_sample


if __name__ == "__main__":
    harness.main()
