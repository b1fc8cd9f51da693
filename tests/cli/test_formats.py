"""Every release must open the volumes in formats/, and find in them what their .json files say.

Those files never change. When the format gains a version, add a pair for it:
    NEW_SAMPLE=format-2 PYTHONPATH=../tests python3 ../tests/cli/test_formats.py
"""

import hashlib
import json
import os
import random
import shutil
import stat
import struct
import tarfile

import harness

SAMPLES = harness.SOURCE / "tests/cli/formats"
PAGE = 4096


def describe(path):
    attr = path.lstat()
    facts = {"mode": oct(attr.st_mode), "owner": [attr.st_uid, attr.st_gid], "mtime": attr.st_mtime_ns}
    if stat.S_ISLNK(attr.st_mode):
        return {**facts, "target": os.readlink(path)}
    facts["xattrs"] = {name: os.getxattr(path, name).hex() for name in os.listxattr(path)}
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

    def test_format_1(self):
        expected = json.loads((SAMPLES / "format-1.json").read_text())
        volume = self.tmp / "volume"
        volume.mkdir()
        with tarfile.open(SAMPLES / "format-1.tar.xz") as archive:
            for name in ("log", "index"):
                with open(volume / name, "wb") as file:
                    shutil.copyfileobj(archive.extractfile(name), file)

        state = self.view(volume)
        self.assertEqual((state["format"], state["label"]), (1, "sample"))
        self.assertGreater(state["replayed_commits"], 0)
        self.assertEqual(self.flags(volume), expected["flags"])
        self.assertTrue(self.view(volume, "file", "compressed")["extents"][0]["compressed"])
        self.assertTrue(self.view(volume, "file", "clone")["extents"][0]["shared"])
        self.assertIn("held", [row["kind"] for row in self.view(volume, "file", "sparse")["extents"]])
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

    def fill_after_checkpoint(self, top, noise):
        self.pagerfs("clone", top / "plain", top / "clone")
        with open(top / "clone", "r+b") as file:
            os.pwrite(file.fileno(), noise(10), PAGE)
        (top / "doomed").unlink()
        (top / "late").write_bytes(noise(2 * PAGE))
        self.pagerfs("sync", top)
        os.truncate(top / "late", PAGE + 7)
        os.rename(top / "late", top / "dir/renamed")
        os.utime(top / "fifo", ns=(1, -123456789))
        self.pagerfs("attr", "+dax", top / "dir")

    def make_sample(self):
        name = os.environ["NEW_SAMPLE"]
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
        SAMPLES.mkdir(exist_ok=True)
        with open(SAMPLES / f"{name}.json", "x") as file:
            print(json.dumps(expected, indent=1), file=file)
        with tarfile.open(SAMPLES / f"{name}.tar.xz", "x:xz") as archive:
            for part in ("log", "index"):
                archive.add(mount.volume / part, part)

    if "NEW_SAMPLE" in os.environ:
        test_a_new_sample_is_made = make_sample


if __name__ == "__main__":
    harness.main()
