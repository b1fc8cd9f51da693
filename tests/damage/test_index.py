"""A large index that is damaged, lost or of another time, on real mounts."""

import os
import random
import shutil
import signal
import subprocess

import harness
import lmdb_file

MIB = 1 << 20
FILES = 300
BALLAST = 300  # attributes of 60,000 bytes: more index than a mount could once afford to read


def contents(number, version):
    return random.Random(number * 10 + version).randbytes(700)


def read_tree(top):
    return {name: (top / name).read_bytes() for name in os.listdir(top)}


def copy_file(source, target):
    shutil.copyfile(source, target)
    return target


class Volumes(harness.TestCase):
    ballast = {}

    def new_volume(self, size):
        return self.mkfs(size, "--format", self.format)

    def write(self, mount, numbers, version):
        for number in numbers:
            name = f"file-{number:04}"
            self.tree[name] = contents(number, version)
            (mount.dir / name).write_bytes(self.tree[name])

    def fill(self, ballast=BALLAST):
        """Leaves older copies of its pages in the index. Returns the mount, unmounted."""
        mount = self.mount(self.new_volume("96M" if ballast == BALLAST else "32M"))
        self.tree = {}
        self.write(mount, range(FILES), 0)
        self.ballast = {f"file-{n:04}": random.Random(n).randbytes(60000) for n in range(ballast)}
        for name, value in self.ballast.items():
            os.setxattr(mount.dir / name, "user.ballast", value)
        mount.remount()
        self.write(mount, range(0, FILES, 7), 1)
        mount.unmount()
        self.index = lmdb_file.Index(mount.volume / "index")
        self.assertGreaterEqual(self.index.pages_in_use * self.index.page_size, ballast * 60000)
        return mount

    def assert_whole(self, mount):
        found = read_tree(mount.dir)
        self.assertEqual(sorted(found), sorted(self.tree))
        self.assertEqual([name for name in found if found[name] != self.tree[name]], [])
        for name, value in self.ballast.items():
            self.assertTrue(os.getxattr(mount.dir / name, "user.ballast") == value, name)

    def aimed_flips(self, count):
        """Half of them at child pointers, and half at counts of keys."""
        chance = random.Random(1)
        flips = [(place, chance.randrange(8)) for place in self.index.pointers()]
        counts = [(place, chance.randrange(1, 5)) for place in self.index.counts()]
        return chance.sample(flips, count // 2) + chance.sample(counts, count // 2)

    def assert_killed_repair_leaves_nothing(self):
        """The limit on a file's size kills it as its copy of the index grows."""
        mount = self.fill(ballast=20)
        mount.start()  # in format 1, only the latest records are sure to be in the log still
        for name, value in self.ballast.items():
            os.setxattr(mount.dir / name, "user.ballast", value[::-1])
        mount.unmount()
        (mount.volume / "index").unlink()
        scratch = self.new_path("scratch")
        scratch.mkdir()
        self.run_command("prlimit", "--core=0", f"--fsize={MIB // 2}", harness.PAGERFS, "extract",
                         mount.volume, self.new_path("copy"), status=-signal.SIGXFSZ,
                         env={**os.environ, "TMPDIR": str(scratch)})
        self.assertEqual(os.listdir(scratch), [])


class Format1(Volumes):
    format = 1

    def assert_refused(self, mount, cause):
        daemon = self.spawn(harness.PAGERFS, "mount", "--foreground", mount.volume, mount.dir,
                            stderr=subprocess.PIPE, text=True)
        harness.wait_until(lambda: daemon.poll() is not None or harness.is_mounted(mount.dir),
                           "the mount")
        self.assertEqual(daemon.poll(), 1, "it mounted")
        self.assertRegex(daemon.stderr.read(), f"{cause}.*pagerfs fsck")

    def test_a_damaged_free_list_pointer_or_count_is_found_at_mount(self):
        mount = self.fill()
        flips = self.index.flips_that_free_a_leaf()[:3] + self.aimed_flips(8)
        self.assertEqual(len(flips), 11)
        for flip in flips:
            lmdb_file.flip(self.index.path, *flip)
            self.assert_refused(mount, "in the index")
            lmdb_file.flip(self.index.path, *flip)
        lmdb_file.flip(self.index.path, *flips[0])
        self.pagerfs("fsck", "-p", mount.volume, status=1)
        mount.start()
        self.assert_whole(mount)

    def test_an_index_newer_than_its_log_is_refused(self):
        mount = self.mount(self.new_volume("16M"))
        self.tree = {}
        self.write(mount, range(50), 0)
        self.pagerfs("sync", mount.dir)
        log = copy_file(mount.volume / "log", self.new_path("log"))
        self.write(mount, range(50, 100), 0)
        mount.unmount()
        copy_file(log, mount.volume / "log")

        cause = "index is newer than its log"
        self.assert_refused(mount, cause)
        for mode in ("-n", "-p"):
            self.assertIn(cause, self.pagerfs("fsck", mode, mount.volume, status=4).stdout)
        self.pagerfs("fsck", "-y", mount.volume, status=1)
        mount.start()
        self.assertEqual(len(os.listdir(mount.dir / "lost+found")), 50)
        for number in range(50):
            self.assertEqual((mount.dir / f"file-{number:04}").read_bytes(), contents(number, 0))

    def bytes_read_by(self, *words):
        """A shell's count of bytes read includes those of the children that it has waited for."""
        script = '"$@" >&2; grep ^rchar /proc/$$/io'
        return int(self.run_command("sh", "-c", script, "sh", harness.PAGERFS, *words)
                   .stdout.split()[1])

    def test_salvage_reads_only_what_was_written(self):
        mount = self.mount(self.new_volume("64M"))
        self.tree = {}
        self.write(mount, range(50), 0)
        mount.unmount()
        (mount.volume / "index").unlink()
        for no_holes in (False, True):  # as on a block device
            if no_holes:
                with open(mount.volume / "log", "r+b") as log:
                    log.seek(8 * MIB)
                    for _ in range(64 - 8):
                        log.write(bytes(MIB))
            copy = self.new_path("copy")
            self.assertLess(self.bytes_read_by("extract", mount.volume, copy), 12 * MIB)
            self.assertEqual(read_tree(copy), self.tree)

    def test_a_killed_repair_leaves_nothing(self):
        self.assert_killed_repair_leaves_nothing()


class Format2(Volumes):
    format = 2

    def rebuilds(self, mount):
        return mount.log().count("rebuilding it from the log")

    def test_a_damaged_pointer_or_count_gives_the_right_answer(self):
        mount = self.fill(ballast=20)
        for mounted in (False, True):
            if mounted:
                mount.start()
            self.index = lmdb_file.Index(self.index.path)
            for flip in self.aimed_flips(20):
                lmdb_file.flip(self.index.path, *flip)
            if not mounted:
                mount.start()
            self.assert_whole(mount)
            mount.unmount()
            self.assertEqual(self.rebuilds(mount), 1 + mounted)
        self.fsck(mount.volume)

    def test_a_damaged_free_list_loses_nothing(self):
        mount = self.fill(ballast=20)
        lmdb_file.flip(self.index.path, *self.index.flips_that_free_a_leaf()[0])
        mount.start()
        for first in range(3):  # LMDB uses a page two checkpoints after it was freed
            self.write(mount, range(first, FILES, 11), 2)
            mount.remount()
        self.assert_whole(mount)
        self.pagerfs("scrub", mount.dir)
        self.assertEqual(self.rebuilds(mount), 1)

    def test_meta_pages_that_change_places_show_no_old_row(self):
        mount = self.fill(ballast=0)
        for version in (2, 3):
            mount.start()
            self.write(mount, range(0, FILES, 50), version)
            mount.unmount()
            if version == 3:
                mount.start()
            lmdb_file.flip(self.index.path, lmdb_file.Index(self.index.path).older_transaction, 20)
            if version == 2:
                mount.start()
            self.write(mount, [1], version)
            self.assert_whole(mount)
            mount.check()

    def test_a_deleted_index_is_made_again(self):
        mount = self.fill(ballast=0)
        mount.start()
        (mount.dir / "file-0001").rename(mount.dir / "renamed")
        self.tree["renamed"] = self.tree.pop("file-0001")
        mount.unmount()
        (mount.volume / "index").unlink()
        mount.start("ro")
        self.assert_whole(mount)
        self.assertEqual(os.listdir(mount.volume), ["log"])
        mount.remount("")
        self.assert_whole(mount)

    def test_an_index_of_another_time_gives_way_to_the_log(self):
        mount = self.mount(self.new_volume("16M"))
        self.tree = {}
        times = []
        for version in range(2):
            self.write(mount, range(50 * version, 100 + 50 * version), version)
            self.pagerfs("sync", mount.dir)
            files = {name: copy_file(mount.volume / name, self.new_path(name))
                     for name in ("index", "log")}
            times.append((files, dict(self.tree)))
            mount.remount()
        for log, index in ((0, 1), (1, 0)):
            mount.unmount()
            copy_file(times[log][0]["log"], mount.volume / "log")
            copy_file(times[index][0]["index"], mount.volume / "index")
            self.tree = times[log][1]
            self.fsck(mount.volume)
            mount.start()
            self.assert_whole(mount)

    def test_a_killed_repair_leaves_nothing(self):
        self.assert_killed_repair_leaves_nothing()


if __name__ == "__main__":
    harness.main()
