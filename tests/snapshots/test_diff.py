"""`pagerfs snapshot diff`, within a line and between lines."""

import json
import mmap
import os
import shutil
import subprocess

import harness
import release
import shelves


def setUpModule():
    release.build()


def populate(top):
    for name in ("dir/inner", "other", "doomed/below"):
        (top / name).mkdir(parents=True)
    for name in ("read", "written", "chmod", "xattr", "both", "linked", "dir/inner/deep",
                 "dir/moved", "doomed/below/file", "twice"):
        (top / name).write_text(name)
    os.link(top / "twice", top / "other" / "twice")
    (top / "symlink").symlink_to("read")


def change(top):
    """Returns the lines that a diff should give."""
    (top / "read").read_text()
    (top / "written").write_text("WRITTEN")
    (top / "chmod").chmod(0o600)
    os.setxattr(top / "xattr", "user.new", b"1")
    (top / "both").write_text("changed")
    (top / "both").rename(top / "other" / "both")
    (top / "dir" / "moved").rename(top / "moved")
    (top / "dir").rename(top / "renamed")
    (top / "renamed" / "inner" / "deep").write_text("deeper")
    shutil.rmtree(top / "doomed")
    (top / "new").mkdir()
    (top / "new" / "a\nb").touch()
    os.link(top / "linked", top / "new" / "link")
    (top / "other" / "twice").unlink()  # the name that its hint has
    (top / "twice").write_text("once")
    (top / "fleeting").touch()
    (top / "fleeting").unlink()
    return [
        "M /", "M /written", "M /chmod", "M /xattr", "M /other", "M /other/both", "M /renamed",
        "M /renamed/inner/deep", "M /twice", "R /both -> /other/both", "R /dir/moved -> /moved",
        "R /dir -> /renamed", "- /doomed", "- /doomed/below", "- /doomed/below/file",
        "- /other/twice", "+ /new", r"+ /new/a\x0ab", "+ /new/link",
    ]


class Diff(shelves.TestCase):
    def diff(self, path, *names):
        return self.snapshot("diff", path, *names).stdout.replace("\t", " ").splitlines()

    def changes(self, path, *names):
        lines = self.snapshot("diff", "--json", path, *names).stdout.splitlines()
        return [json.loads(line) for line in lines]

    def transfer(self, source, name, target):
        sender = self.spawn(harness.PAGERFS, "send", source.dir, name, stdout=subprocess.PIPE)
        self.pagerfs("receive", target.dir, stdin=sender.stdout)

    def test_each_kind_of_change(self):
        mount = self.mount(options="strictatime")
        populate(mount.dir)
        self.take(mount, "old")
        self.assertEqual(self.diff(mount.dir, "old"), [])
        expected = change(mount.dir)
        self.assertCountEqual(self.diff(mount.dir, "old"), expected)
        self.take(mount, "new")
        (mount.dir / "later").touch()
        self.assertCountEqual(self.diff(mount.dir, "old", "new"), expected)
        self.assertEqual(self.diff(mount.dir, "new", "new"), [])
        backwards = self.diff(mount.dir, "new", "old")
        self.assertEqual(len(backwards), len(expected))
        self.assertLess({"R /renamed -> /dir", "M /dir/inner/deep", "- /new", "+ /doomed"},
                        set(backwards))
        changes = self.changes(mount.dir, "old", "new")
        self.assertIn({"change": "added", "type": "file", "path": "/new/a\nb"}, changes)
        self.assertIn({"change": "renamed", "type": "directory", "path": "/dir",
                       "new_path": "/renamed"}, changes)
        mount.unmount()
        self.assertCountEqual(self.diff(mount.volume, "old"), expected + ["+ /later"])

    def test_a_replaced_file_and_a_hidden_write(self):
        mount = self.mount()
        for name in ("saved", "hidden"):
            (mount.dir / name).write_text("old")
        self.take(mount, "old")
        (mount.dir / "draft").write_text("new")
        (mount.dir / "draft").rename(mount.dir / "saved")
        attr = (mount.dir / "hidden").stat()
        (mount.dir / "hidden").write_text("new")
        os.utime(mount.dir / "hidden", ns=(attr.st_atime_ns, attr.st_mtime_ns))
        self.assertCountEqual(self.diff(mount.dir, "old"),
                              ["M /", "- /saved", "+ /saved", "M /hidden"])

    def test_a_file_with_no_name_is_in_no_tree(self):
        mount = self.mount()
        with open(mount.dir / "unlinked", "wb", buffering=0) as file:
            self.take(mount, "named")
            (mount.dir / "unlinked").unlink()
            self.take(mount, "nameless")
            file.write(b"data")
            self.assertCountEqual(self.diff(mount.dir, "named"), ["M /", "- /unlinked"])
            self.assertEqual(self.diff(mount.dir, "nameless"), [])

    def test_a_store_through_a_mapping_is_a_change(self):
        mount = self.mount()
        (mount.dir / "file").write_bytes(bytes(4096))
        with open(mount.dir / "file", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
            self.take(mount, "old")
            mapping[0] = 1
            self.assertEqual(self.diff(mount.dir, "old"), ["M /file"])

    def test_a_path_longer_than_any_call_takes(self):
        mount = self.mount()
        names = [f"{depth:0255}" for depth in range(80)]
        directory = os.open(mount.dir, os.O_RDONLY)
        for name in names:
            os.mkdir(name, dir_fd=directory)
            parent, directory = directory, os.open(name, os.O_RDONLY, dir_fd=directory)
            os.close(parent)
        self.take(mount, "old")
        os.fchmod(directory, 0o700)
        os.close(directory)
        self.assertEqual(self.diff(mount.dir, "old"), ["M /" + "/".join(names)])

    def test_inodes_of_the_last_release_have_no_hints(self):
        volume = self.new_path("volume")
        old = release.build() / "bin" / "pagerfs"
        top = self.new_path("mount")
        top.mkdir()
        self.run_command(old, "mkfs", "--size", "64M", volume)
        daemon = self.spawn(old, "mount", "--foreground", volume, top, stderr=subprocess.DEVNULL)
        harness.wait_until(lambda: harness.is_mounted(top), "the mount")
        populate(top)
        self.run_command(old, "umount", top)
        daemon.wait()
        self.pagerfs("upgrade", volume)
        mount = self.mount(volume)
        self.take(mount, "old")
        expected = change(mount.dir)
        self.assertCountEqual(self.diff(mount.dir, "old"), expected)

    def test_a_received_copy_is_compared_with_its_origin(self):
        origin, copy = self.mount(), self.mount()
        populate(origin.dir)
        self.take(origin, "old")
        expected = change(origin.dir)
        self.take(origin, "new")
        for name in ("old", "new"):
            self.transfer(origin, name, copy)
        self.assertCountEqual(self.diff(copy.dir, "old", "new"), expected)

    def test_unrelated_trees_are_compared_by_path(self):
        here, there = self.mount(), self.mount()
        for mount, names in ((here, "abcde"), (there, "fdcba")):
            (mount.dir / "dir").mkdir()
            for name in names:
                (mount.dir / "dir" / name).write_text(name)
        (there.dir / "dir" / "b").write_text("longer")
        os.setxattr(there.dir / "dir" / "c", "user.new", b"1")
        (there.dir / "dir" / "d").unlink()
        (there.dir / "dir" / "d" / "below").mkdir(parents=True)
        for mount, target in ((here, "x"), (there, "y")):
            (mount.dir / "symlink").symlink_to(target)
            for path in [mount.dir, *mount.dir.rglob("*")]:
                os.utime(path, (1, 1), follow_symlinks=False)
        self.take(there, "theirs")
        self.transfer(there, "theirs", here)
        self.assertCountEqual(self.diff(here.dir, "theirs"), [
            "M /dir/b", "M /dir/c", "M /symlink", "- /dir/d", "- /dir/d/below", "+ /dir/d",
            "- /dir/f", "+ /dir/e"])


if __name__ == "__main__":
    harness.main()
