"""fsck, scrub, extract, inspect and shrink as a user runs them, on a volume with snapshots."""

import errno
import json
import os

import harness
from test_commands import DATA, PAGE, describe, flip_page

SHELF = ".pagerfs/snapshots"


class Snapshots(harness.TestCase):
    def fill(self, size="16M"):
        """Only the snapshots a and b have page 33 of DATA. Returns the mount, and each tree."""
        mount = self.mount(size=size)
        top = mount.dir
        trees = {}

        def take(name):
            self.pagerfs("snapshot", "create", top, name)
            trees[name] = describe(top)

        (top / "dir").mkdir()
        (top / "dir/file").write_bytes(DATA)
        (top / "other").write_text("first")
        take("a")
        (top / "dir/file").rename(top / "moved")
        (top / "other").write_text("second")
        take("b")
        with open(top / "moved", "r+b") as file:
            os.pwrite(file.fileno(), b"x" * PAGE, 33 * PAGE)
        take("c")
        (top / "other").unlink()
        trees[None] = describe(top)
        return mount, trees

    def assert_trees(self, mount, trees):
        for name, tree in trees.items():
            self.assertEqual(describe(mount.dir / SHELF / name if name else mount.dir), tree, name)

    def extract(self, volume, name, status=0):
        copy = self.new_path("copy")
        option = ["--snapshot", name] if name else []
        self.pagerfs("extract", *option, volume, copy, status=status)
        return copy

    def view(self, *words):
        return json.loads(self.pagerfs("inspect", "--json", *words).stdout)

    def test_a_bad_page_that_only_snapshots_have(self):
        mount, trees = self.fill()
        self.pagerfs("sync", mount.dir)
        self.assertIn("43 pages verified, 0 problems", self.pagerfs("scrub", mount.dir).stdout)
        mount.unmount()
        flip_page(mount.volume, 33)
        told = [f"/{SHELF}/{path}: offset {33 * PAGE}, {PAGE} bytes: the data fails its checksum"
                for path in ("a/dir/file", "b/moved")]

        for mode in ("-n", "-y"):
            said = self.pagerfs("fsck", mode, "--data", mount.volume, status=4).stdout
            self.assertEqual([line for line in said.splitlines() if "offset" in line], told)
            self.assertIn("'pagerfs snapshot delete' clears it", said)
        self.assertEqual(describe(self.extract(mount.volume, None)), trees[None])
        self.assertEqual(os.listdir(self.extract(mount.volume, "a", 3) / "dir"), ["file.damaged"])

        mount.start()
        *said, advice = self.pagerfs("scrub", mount.dir, status=3).stdout.splitlines()
        self.assertEqual(said, [f"{mount.dir}{line}" for line in told])
        self.assertIn("2 problems; a snapshot keeps its damage until", advice)
        self.assert_errno(errno.EIO, (mount.dir / SHELF / "b/moved").read_bytes)
        self.assertEqual((mount.dir / SHELF / "b/other").read_text(), "second")
        for name in "ab":
            self.pagerfs("snapshot", "delete", mount.dir, name)
        self.pagerfs("scrub", mount.dir)

    def test_a_bad_page_that_all_share(self):
        mount, _ = self.fill()
        names = ["a", "b", "c", *map(str, range(40))]  # more than one step of a scrub can tell
        for name in names[3:]:
            self.pagerfs("snapshot", "create", mount.dir, name)
        mount.unmount()
        flip_page(mount.volume, 5)
        mount.start()
        *said, _ = self.pagerfs("scrub", mount.dir, status=3).stdout.splitlines()
        paths = ["moved", f"{SHELF}/a/dir/file", *(f"{SHELF}/{name}/moved" for name in names[1:])]
        self.assertEqual([line.split(":")[0] for line in said],
                         [f"{mount.dir}/{path}" for path in paths])
        mount.unmount()

        said = self.pagerfs("fsck", "-y", "--data", mount.volume, status=5).stdout
        self.assertIn("/moved: moved to /lost+found/", said)
        mount.start()
        self.assertEqual(os.listdir(mount.dir / SHELF), names)
        with open(mount.dir / SHELF / "39/moved", "rb", buffering=0) as file:
            self.assert_errno(errno.EIO, os.pread, file.fileno(), PAGE, 5 * PAGE)
            self.assertEqual(os.pread(file.fileno(), PAGE, 6 * PAGE), DATA[6 * PAGE:7 * PAGE])
        for name in names:
            self.pagerfs("snapshot", "delete", "--force", mount.dir, name)
        self.pagerfs("scrub", mount.dir)

    def test_extract_and_salvage(self):
        mount, trees = self.fill()
        mount.unmount()
        self.assertIn("3 snapshots", self.pagerfs("fsck", mount.volume).stdout)
        for name, tree in trees.items():
            self.assertEqual(describe(self.extract(mount.volume, name)), tree)
        said = self.pagerfs("extract", "-s", "z", mount.volume, self.tmp / "z", status=1).stderr
        self.assertIn("there is no snapshot named z", said)
        self.assertFalse((self.tmp / "z").exists())

        # With no index and no anchor, what is left is the records.
        self.pagerfs("snapshot", "rollback", "--force", mount.volume, "b")
        mount.check_at_end = False
        (mount.volume / "index").unlink()
        with open(mount.volume / "log", "r+b") as log:
            for block in (2, 3, 60, 61):
                os.pwrite(log.fileno(), bytes(PAGE), block * PAGE)
        self.assertEqual(describe(self.extract(mount.volume, "a", 3)), trees["a"])
        self.assertEqual(describe(self.extract(mount.volume, None, 3)), trees["b"])

    def test_a_rebuilt_index_and_a_smaller_log(self):
        mount, trees = self.fill("64M")
        mount.unmount()
        (mount.volume / "index").unlink()
        mount.start()
        self.assert_trees(mount, trees)

        # These pages lie past the new end, and only a snapshot has them.
        (mount.dir / "filler").write_bytes(DATA * 220)
        self.pagerfs("sync", mount.dir)
        (mount.dir / "late").write_bytes(DATA[::-1])
        (mount.dir / "filler").unlink()
        self.pagerfs("snapshot", "create", mount.dir, "d")
        trees["d"] = describe(mount.dir)
        (mount.dir / "late").unlink()
        (extent, *_) = self.view(mount.dir, "file", f"{SHELF}/d/late")["extents"]
        self.assertGreater(extent["address"] * PAGE, 32 << 20)
        self.pagerfs("shrink", "--size", "32M", mount.dir)
        mount.unmount()
        self.assertEqual((mount.volume / "log").stat().st_size, 32 << 20)
        (mount.volume / "index").unlink()
        mount.start()
        self.assert_trees(mount, trees)

    def test_inspect(self):
        mount, _ = self.fill()
        (mount.dir / "new").write_bytes(DATA)
        self.pagerfs("sync", mount.dir)
        self.assertEqual(self.view(mount.dir / SHELF / "a/other")["size"], len("first"))
        for mounted in (True, False):
            where = mount.dir if mounted else mount.volume
            state = self.view(where)
            self.assertEqual((state["snapshots_feature"], state["snapshots"]), (True, 3))

            def paths(path):
                return [entry["path"] for entry in self.view(where, "tree", path)["entries"]]

            self.assertEqual(paths("/"), ["dir", "moved", "new"])
            self.assertEqual(paths(f"{SHELF}/a"), ["dir", "dir/file", "other"])
            self.assertEqual(paths(f"{SHELF}/a/dir/../../b"), ["dir", "other", "moved"])
            self.assertEqual(paths(".pagerfs")[:6], ["snapshots", *(
                f"snapshots/{path}" for path in ("a", "a/dir", "a/dir/file", "a/other", "b"))])
            for path, shared in ((f"{SHELF}/a/dir/file", True), ("moved", True), ("new", False)):
                self.assertEqual(self.view(where, "file", path)["extents"][0]["shared"], shared)
            if mounted:
                mount.unmount()

        commits = self.view("--last", "0", mount.volume, "journal")["commits"]
        changes = [change for commit in commits for change in commit["changes"]]
        for wanted in (
            {"row": "lineage", "next_serial": 4, "live_line": 0},
            {"row": "snapshot", "serial": 2, "name": "b", "deleted": 0},
            {"row": "past", "of": "name", "serial": 1, "existed": 0, "name": "moved"},
            {"row": "past", "of": "inode", "serial": 1, "existed": 1, "size": len("first")},
            {"row": "changed", "of": "extent", "serial": 2, "end_page": 40},
        ):
            self.assertTrue(any(wanted.items() <= change.items() for change in changes), wanted)
        self.assertNotIn("unknown", [change["row"] for change in changes])


if __name__ == "__main__":
    harness.main()
