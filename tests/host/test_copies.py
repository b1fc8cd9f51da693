"""A volume that was linked, copied or moved keeps its promises on each host, or is refused."""

import os
import stat

import harness
from host.hosts import HostTest, room
from space.filling import MIB

DATA = 4 * MIB


class CopyTest(HostTest):
    def used_volume(self, path, size="16M"):
        mount = self.mount(self.mkfs(size, path=path))
        self.write(mount.dir / "file", DATA)
        mount.unmount()
        return path

    def require_sure_room(self, volume, host):
        """With the host full, as much as the log holds is written, and the index gains rows."""
        mount = self.mount(volume)
        self.verify(mount.dir / "file", DATA)
        for number in range(200):
            (mount.dir / f"{number:0200}").touch()
        self.fill_host(host, leave=2 * MIB if self.kind == "btrfs" else 0)  # for its own records
        for seed in (1, 2, 3, 4):
            self.write(mount.dir / "file", DATA, seed)
        mount.remount()
        self.verify(mount.dir / "file", DATA, seed=4)
        self.assertEqual(len(os.listdir(mount.dir)), 201)
        mount.check()

    def require_refusal(self, volume, host, cause):
        """It takes nothing, and the files can still be read."""
        before = room(host)
        self.assertRegex(self.refuse_mount(volume), f"{cause}.*needs .* from the host.*-o ro")
        self.assertAlmostEqual(room(host), before, delta=MIB // 4)
        mount = self.mount(volume, "ro")
        self.verify(mount.dir / "file", DATA)
        mount.unmount()


class Links(CopyTest):
    def test_hard_links(self):
        host = self.host("ext4")
        first = self.mount(self.used_volume(host / "first"))
        self.run_command("cp", "-al", first.volume, host / "second")
        self.assertIn("in use", self.refuse_mount(host / "second"))
        self.assertIn("in use", self.pagerfs("fsck", "-y", host / "second", status=8).stderr)
        first.unmount()
        self.verify(self.mount(host / "second").dir / "file", DATA)

    def test_a_link_to_the_index_alone(self):
        first, second = self.mkfs("16M"), self.new_path("volume")
        self.run_command("cp", "-r", first, second)
        (second / "index").unlink()
        (second / "index").symlink_to(first / "index")
        self.mount(first)
        self.assertIn("the index is in use", self.refuse_mount(second))

    def test_readers_share_a_log(self):
        first = self.mount(self.mkfs("16M"), "ro")
        second = self.new_path("volume")
        self.run_command("cp", "-al", first.volume, second)
        self.mount(second, "ro")

    def test_the_directory_is_still_locked_for_an_older_release(self):
        self.run_command("flock", "-n", "-s", self.mount(size="16M").volume, "true", status=1)


class SharedBlocks(CopyTest):
    def reflinked(self, kind):
        host = self.host(kind)
        self.used_volume(host / "original")
        (host / "copy").mkdir()
        if kind == "btrfs":  # it shares only between files that agree on this
            self.run_command("chattr", "+C", host / "copy")
        self.run_command("cp", "--reflink=always", *(host / "original").iterdir(), host / "copy")
        return host

    def require_both_whole(self, kind, written, other):
        host = self.reflinked(kind)
        filler = self.fill_host(host, leave=2 * MIB)
        self.require_refusal(host / written, host, "the log shares blocks")
        filler.unlink()
        harness.wait_until(lambda: room(host) > 64 * MIB, "the host to free a file")
        self.require_sure_room(host / written, host)
        self.verify(self.mount(host / other, "ro").dir / "file", DATA)

    def test_the_original_on_xfs(self):
        self.require_both_whole("xfs", "original", "copy")

    def test_the_original_on_btrfs(self):
        self.require_both_whole("btrfs", "original", "copy")

    def test_a_snapshot_on_btrfs(self):
        host = self.host("btrfs")
        self.used_volume(host / "volume")
        self.run_command("btrfs", "subvolume", "snapshot", "-r", host, host / "snapshot")
        self.require_sure_room(host / "volume", host)

    def test_a_plain_copy_on_btrfs_is_made_to_stay_in_place(self):
        host = self.host("btrfs")
        copy = host / "copy"
        self.run_command("cp", "-r", self.used_volume(self.new_path("volume")), copy)
        os.chown(copy / "log", 12, 34)
        os.chmod(copy / "log", 0o640)
        os.setxattr(copy / "log", "user.note", b"kept")
        mount = self.mount(copy)
        self.run_command("cp", "-as", copy, host / "link")
        self.assertIn("in use", self.refuse_mount(host / "link"))
        self.verify(mount.dir / "file", DATA)
        self.assertEqual(sorted(os.listdir(copy)), ["index", "log"])
        for name in ("index", "log"):
            self.assertIn("C", self.run_command("lsattr", copy / name).stdout.split()[0])
        log = (copy / "log").stat()
        self.assertEqual((log.st_uid, log.st_gid, stat.S_IMODE(log.st_mode)), (12, 34, 0o640))
        self.assertEqual(os.getxattr(copy / "log", "user.note"), b"kept")


class Holes(CopyTest):
    def sparse_copy(self, host):
        volume = self.used_volume(self.new_path("volume"))
        self.run_command("cp", "-r", "--sparse=always", volume, host / "copy")
        return host / "copy"

    def require_refusal_then_sure_room(self, kind):
        host = self.host(kind)
        copy = self.sparse_copy(host)
        filler = self.fill_host(host, leave=6 * MIB)
        self.require_refusal(copy, host, "the log (has holes|is a copy-on-write file)")
        filler.unlink()
        harness.wait_until(lambda: room(host) > 64 * MIB, "the host to free a file")
        if kind == "xfs":  # enough for the holes, but not for the whole log
            self.fill_host(host, leave=15 * MIB)
        self.require_sure_room(copy, host)

    def test_on_ext4(self):
        self.require_refusal_then_sure_room("ext4")

    def test_on_xfs(self):
        self.require_refusal_then_sure_room("xfs")

    def test_on_btrfs(self):
        self.require_refusal_then_sure_room("btrfs")

    def test_in_the_index_alone(self):
        host = self.host("ext4")
        volume = self.used_volume(host / "volume")
        os.truncate(volume / "index", 32 * MIB)
        self.fill_host(host, leave=12 * MIB)
        self.require_refusal(volume, host, "the index has holes")

    def test_a_host_that_fails_midway_gets_its_space_back(self):
        """As under a quota, which df does not show. The log's holes are filled by then."""
        harness.need_programs("strace")
        host = self.host("ext4")
        copy = self.sparse_copy(host)
        before = room(host)
        failing = ("strace", "-f", "-o", "/dev/null", "-P", copy / "index", "-e", "trace=fallocate",
                   "-e", "inject=fallocate:error=EDQUOT:when=1")
        result = self.run_command(*failing, harness.PAGERFS, "grow", "--size", "16M", copy,
                                  env={**os.environ, "LSAN_OPTIONS": "detect_leaks=0"}, status=1)
        self.assertIn("the index has holes", result.stderr)
        self.assertAlmostEqual(room(host), before, delta=MIB // 4)
        self.fsck(copy)


class Growing(CopyTest):
    def test_it_needs_room_only_for_what_it_adds(self):
        host = self.host("xfs")
        volume = self.used_volume(host / "volume", "64M")
        self.fill_host(host, leave=24 * MIB)
        self.pagerfs("grow", "--size", "+8M", volume)
        mount = self.mount(volume)
        self.pagerfs("grow", "--size", "+8M", mount.dir)
        before = room(host)
        refusal = self.pagerfs("grow", "--size", "+32M", mount.dir, status=1)
        self.assertIn("No space", refusal.stderr)
        self.assertAlmostEqual(room(host), before, delta=MIB // 4)
        self.assertEqual((volume / "log").stat().st_size, 80 * MIB)

    def test_a_log_that_was_lengthened_by_hand_gets_its_blocks(self):
        host = self.host("xfs")
        volume = self.used_volume(host / "volume", "64M")
        self.fill_host(host, leave=24 * MIB)
        os.truncate(volume / "log", 72 * MIB)
        self.pagerfs("grow", "--size", "72M", volume)
        self.assertGreaterEqual((volume / "log").stat().st_blocks * 512, 72 * MIB)


if __name__ == "__main__":
    harness.main()
