"""The actions of `pagerfs snapshot`, and what they say when they refuse."""

import errno
import json
import os
import re

import harness
import release
import shelves
from shelves import shelf, tree


def setUpModule():
    release.build()


class Verbs(shelves.TestCase):
    def test_create_list_and_delete(self):
        mount = self.mount()
        self.assertEqual(self.listed(mount.dir), {})
        self.assertEqual(self.snapshot("create", mount.dir, "one").stdout, "one\n")
        made = json.loads(self.snapshot("create", "--json", f"{mount.dir}/", "two").stdout)
        listed = self.listed(mount.dir)
        self.assertEqual(list(listed), ["one", "two"])
        self.assertEqual(listed["two"], {**made, "frees": listed["two"]["frees"]})
        self.assertNotEqual(listed["one"]["id"], made["id"])
        self.assertRegex(self.snapshot("list", mount.dir).stdout,
                         r"^CREATED +FREES  NAME\n\S+Z +\d+ B  one\n\S+Z +\d+ B  two\n$")
        self.assertEqual(json.loads(self.snapshot("delete", "-j", mount.dir, "two").stdout), made)
        mount.unmount()
        self.assertEqual(self.listed(mount.volume), {"one": listed["one"]})
        self.refused("not on a pagerfs mount", "create", mount.volume)
        mount.start()
        self.assertEqual(self.snapshot("delete", mount.volume, "one/").stdout, "")
        self.assertEqual(self.listed(mount.dir), {})

    def test_the_default_name_is_the_time_and_is_never_taken(self):
        mount = self.mount()
        creators = [self.spawn(harness.PAGERFS, "snapshot", "create", mount.dir, stdout=-1)
                    for _ in range(6)]
        names = [creator.communicate()[0].decode().strip() for creator in creators]
        self.assertEqual([creator.returncode for creator in creators], [0] * 6)
        self.assertCountEqual(names, self.listed(mount.dir))
        for name in names:
            self.assertRegex(name, r"^\d{4}-\d\d-\d\dT\d{6}Z(-[2-6])?$")

    def test_odd_names(self):
        mount = self.mount()
        names = ["a b, c", "-x", "new\nline\x1b[31m", os.fsdecode(b"\xff\xfe"), "é" * 127 + "x",
                 ".pagerfs", "..."]
        for name in names:
            (mount.dir / "file").write_bytes(os.fsencode(name))
            self.take(mount, name)
        self.assertEqual(list(self.listed(mount.dir)), names)
        self.assertEqual(os.listdir(shelf(mount)), names)
        text = self.snapshot("list", mount.dir).stdout
        self.assertIn(r"new\x0aline\x1b[31m", text)
        self.assertEqual(len(text.splitlines()), len(names) + 1)
        for name in names:
            self.assertEqual((shelf(mount) / name / "file").read_bytes(), os.fsencode(name))
            self.snapshot("diff", mount.dir, "--", name, name)
            self.snapshot("delete", mount.dir, "--", name)

    def test_bad_arguments(self):
        mount = self.mount()
        self.take(mount, "one")
        for name in ("", ".", "..", "a/b", "/"):
            self.refused("a snapshot's name cannot", "create", mount.dir, name, status=2)
        self.refused("at most 255 bytes", "create", mount.dir, "x" * 256, status=2)
        self.refused("did you mean 'create'?", "craete", mount.dir, status=2)
        self.refused("snapshot delete needs DIR NAME", "delete", mount.dir, status=2)
        self.refused("snapshot list needs", "list", status=2)
        self.refused("unexpected argument 'x'", "list", mount.dir, "x", status=2)
        self.refused("has no --force", "create", "--force", mount.dir, "one", status=2)
        self.refused("one exists already", "create", mount.dir, "one")
        for words in (["delete", "two"], ["diff", "two"], ["diff", "one", "two"]):
            self.refused("there is no snapshot named two", words[0], mount.dir, *words[1:])
        self.refused("/proc is not on a pagerfs mount", "create", "/proc")
        self.refused(str(self.tmp), "list", self.tmp)
        self.assertEqual(list(self.listed(mount.dir)), ["one"])

    def test_deleting_one_that_is_in_use_takes_force(self):
        mount = self.mount()
        (mount.dir / "file").write_bytes(os.urandom(1 << 20))
        path = self.take(mount, "one") / "file"
        (mount.dir / "file").unlink()
        with open(path, "rb", buffering=0) as file:
            self.refused("close it, or use --force", "delete", mount.dir, "one")
            self.assertTrue(path.exists())
            self.snapshot("delete", "--force", mount.dir, "one")
            self.assertFalse(path.exists())
            self.assertRaises(OSError, file.read, 4096)

    def test_rollback(self):
        mount = self.mount()
        (mount.dir / "kept").write_text("old")
        (mount.dir / "lost").write_text("back again")
        before = tree(self.take(mount, "one"))
        (mount.dir / "kept").write_text("new")
        (mount.dir / "lost").unlink()
        self.take(mount, "two")
        (mount.dir / "added").mkdir()
        for path in (mount.dir, mount.volume):
            self.refused(f"mounted on {mount.dir}: unmount it", "rollback", path, "two")
        mount.unmount()
        self.refused("no snapshot named three", "rollback", mount.volume, "three")
        self.refused("1 later snapshot, up to two: use --force", "rollback", mount.volume, "one")
        self.assertEqual(self.snapshot("rollback", mount.volume, "two").stdout,
                         "Rolled back to two.\n")
        result = self.snapshot("rollback", "--force", "--json", mount.volume, "one")
        self.assertEqual(json.loads(result.stdout), {"name": "one", "deleted_snapshots": 1})
        self.fsck(mount.volume)
        mount.start()
        self.assertEqual(tree(mount.dir), before)
        self.assertEqual(os.listdir(shelf(mount)), ["one"])

    def test_they_are_for_root_and_the_user_who_mounted(self):
        harness.need_root()
        theirs = self.mount(user=True, options="allow_other")
        self.take(theirs, "by-user")
        self.snapshot("create", theirs.dir, "by-root")
        self.snapshot("delete", theirs.dir, "by-root", user=True)
        self.assertEqual(list(self.listed(theirs.dir, user=True)), ["by-user"])
        ours = self.mount(options="allow_other")
        self.take(ours, "one")
        for action, *names in (["create"], ["list"], ["delete", "one"], ["diff", "one"]):
            self.refused("only root and the user who mounted", action, ours.dir, *names, user=True)

    def test_a_read_only_mount_shows_them_and_changes_none(self):
        mount = self.mount()
        (mount.dir / "file").write_text("old")
        path = self.take(mount, "one") / "file"
        (mount.dir / "file").write_text("new")
        mount.remount("ro")
        self.assertEqual(path.read_text(), "old")
        self.assertEqual(self.snapshot("diff", mount.dir, "one").stdout, "M\t/file\n")
        self.refused(os.strerror(errno.EROFS), "create", mount.dir, "two")
        self.refused(os.strerror(errno.EROFS), "delete", mount.dir, "one")
        self.assertEqual(list(self.listed(mount.dir)), ["one"])

    def test_a_mount_that_was_made_read_only_later_changes_none(self):
        harness.need_root()
        mount = self.mount()
        self.take(mount, "one")
        self.run_command("mount", "-i", "-o", "remount,ro", mount.dir)
        self.refused(os.strerror(errno.EROFS), "create", mount.dir, "two")
        self.refused(os.strerror(errno.EROFS), "delete", mount.dir, "one")

    def test_format_1_needs_an_upgrade(self):
        mount = self.mount(self.mkfs("32M", "--format", "1"))
        (mount.dir / "file").write_text("data")
        self.refused("run pagerfs upgrade", "create", mount.dir)
        self.assertEqual(self.listed(mount.dir), {})
        mount.unmount()
        self.pagerfs("upgrade", mount.volume)
        mount.start()
        self.assertEqual((self.take(mount, "one") / "file").read_text(), "data")

    def test_the_last_release_refuses_the_volume_and_harms_nothing(self):
        mount = self.mount()
        (mount.dir / "file").write_text("data")
        path = self.take(mount, "one") / "file"
        mount.unmount()
        for words in (["mount", mount.volume, mount.dir], ["fsck", "-y", mount.volume]):
            result = self.run_command(release.build() / "bin" / "pagerfs", *words, status=None)
            self.assertNotEqual(result.returncode, 0)
            self.assertTrue(re.search("newer|version|feature", result.stderr), result.stderr)
        mount.start()
        self.assertEqual(path.read_text(), "data")


if __name__ == "__main__":
    harness.main()
