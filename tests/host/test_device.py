"""A block device as a volume, and an index that is kept elsewhere."""

import errno
import fcntl
import json
import os
import shutil
import struct
import stat
import threading
from pathlib import Path

import harness
from crash.host_disk import LoopDevice, need_loop_device
from host.hosts import HostTest
from space.filling import MIB

CACHE = Path("/var/cache/pagerfs")
UUID = "6f1d1c0e-8a52-4d0b-9d57-2b1f6f0a7c11"
FITRIM = 0xC0185879


def claim(path):
    os.close(os.open(path, os.O_RDONLY | os.O_EXCL))


def trim(directory, start=0, length=2**64 - 1, least=0):
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        reply = fcntl.ioctl(descriptor, FITRIM, struct.pack("3Q", start, length, least))
        return struct.unpack("3Q", reply)[1]
    finally:
        os.close(descriptor)


def indexes(directory):
    return sorted(path.name for path in directory.glob("*.index"))


class DeviceTest(HostTest):
    def setUp(self):
        super().setUp()
        need_loop_device()
        self.cover(CACHE.parent, "-t", "tmpfs", "none")
        self.disk = self.new_disk()
        self.device = self.disk.path

    def cover(self, directory, *words):
        """Mounts over a directory of the machine, for this process and its children alone."""
        if not harness.enter_namespace():
            harness.skip("needs a mount namespace")
        self.run_command("mount", *words, directory)
        self.addCleanup(harness.detach, directory)

    def replace_dev(self, directory):
        for node in (self.device, "/dev/fuse", "/dev/null"):
            os.mknod(directory / Path(node).name, os.stat(node).st_mode, os.stat(node).st_rdev)
        self.cover("/dev", "--bind", directory)

    def new_disk(self):
        disk = LoopDevice(self.tmp, 32 * MIB)
        self.addCleanup(disk.close)
        return disk

    def mounted(self, *words):
        self.pagerfs("mkfs", *words, self.device)
        return self.mount(self.device)


class Mounting(DeviceTest):
    def test_the_mount_holds_the_device_itself(self):
        mount = self.mounted("-U", UUID)
        rows = [row[1:3] for row in harness.mount_table() if row[0] == mount.dir]
        self.assertEqual(rows, [("fuseblk.pagerfs", self.device)])
        self.assertEqual(mount.dir.stat().st_dev, os.stat(self.device).st_rdev)
        self.assertEqual(indexes(CACHE), [f"{UUID}.index"])
        self.assertEqual(stat.S_IMODE(CACHE.stat().st_mode), 0o700)
        self.assert_errno(errno.EBUSY, claim, self.device)
        self.assertIn("in use", self.pagerfs("mkfs", "-f", self.device, status=1).stderr)
        self.write(mount.dir / "file", MIB)
        self.pagerfs("umount", self.device)
        mount.wait()
        claim(self.device)
        mount.start("ro")
        self.assert_errno(errno.EBUSY, claim, self.device)
        self.verify(mount.dir / "file", MIB)

    def test_a_second_mount_is_refused_under_any_name(self):
        mount = self.mounted()
        os.mknod(CACHE / "node", stat.S_IFBLK | 0o600, os.stat(self.device).st_rdev)
        self.assertIn(f"already mounted on {mount.dir}", self.refuse_mount(CACHE / "node"))
        self.assertIn("in use", self.pagerfs("fsck", CACHE / "node", status=8).stderr)

    def test_tools_respect_a_claim(self):
        self.pagerfs("mkfs", self.device)
        descriptor = os.open(self.device, os.O_RDONLY | os.O_EXCL)
        self.addCleanup(os.close, descriptor)
        self.assertIn("in use", self.pagerfs("grow", "-s", "32M", self.device, status=1).stderr)

    def test_after_a_kill(self):
        mount = self.mounted()
        self.write(mount.dir / "file", MIB)
        mount.kill(leave_stale=True)
        self.pagerfs("mount", self.device, mount.dir)
        self.verify(mount.dir / "file", MIB)
        self.pagerfs("umount", mount.dir)
        self.fsck(self.device)

    def test_after_sigterm(self):
        mount = self.mounted()
        (mount.dir / "file").write_text("kept")
        mount.terminate()
        mount.start()
        self.assertEqual((mount.dir / "file").read_text(), "kept")

    def test_a_kernel_that_will_not_mount_a_device_that_has_a_writer(self):
        harness.need_programs("strace")
        self.pagerfs("mkfs", self.device)
        directory = self.new_path("mount")
        directory.mkdir()
        refusing = ("env", "LSAN_OPTIONS=detect_leaks=0", "strace", "-f", "-o", "/dev/null",
                    "-P", directory, "-e", "trace=mount", "-e", "inject=mount:error=EBUSY")
        mount = self.mount(self.device, directory=directory, prefix=refusing)
        self.assertNotEqual(mount.dir.stat().st_dev, os.stat(self.device).st_rdev)
        self.assert_errno(errno.EBUSY, claim, self.device)

    def test_a_device_that_is_read_only(self):
        self.mounted().unmount()
        self.run_command("blockdev", "--setro", self.device)
        self.addCleanup(self.run_command, "blockdev", "--setrw", self.device)
        self.assertIn("-o ro", self.refuse_mount(self.device))
        self.mount(self.device, "ro")

    def test_every_verb_takes_a_device(self):
        mount = self.mounted("--size", "16M", "--label", "disk")
        (mount.dir / "file").write_text("kept")
        self.pagerfs("grow", "--size", "24M", self.device)
        for verb in ("stats", "scrub", "inspect", "identify"):
            self.pagerfs(verb, self.device)
        mount.unmount()
        self.assertIn("32 MiB", self.pagerfs("grow", "--size", "+8M", self.device).stdout)
        self.pagerfs("grow", "--size", "+8M", self.device, status=1)
        self.assertIn('"disk"', self.pagerfs("inspect", "--json", self.device).stdout)
        self.pagerfs("fsck", "-y", self.device)
        self.pagerfs("extract", self.device, self.tmp / "out")
        self.assertEqual((self.tmp / "out" / "file").read_text(), "kept")

    def test_the_commands_of_the_system(self):
        """The links are those that the udev rule makes of what `identify` prints."""
        helpers = self.tmp / "sbin"
        helpers.mkdir()
        for name in ("mkfs", "fsck", "mount"):
            (helpers / f"{name}.pagerfs").symlink_to(harness.PAGERFS)
        sbin = os.path.realpath("/sbin")
        self.cover(sbin, "-t", "overlay", "-o", f"lowerdir={helpers}:{sbin}", "none")
        self.run_command("mkfs", "-t", "pagerfs", "-L", "my data/1", "-U", UUID, self.device)
        said = self.pagerfs("identify", self.device).stdout
        keys = dict(line.split("=", 1) for line in said.splitlines())
        links = CACHE.parent / "dev" / "disk"
        for kind in ("UUID", "LABEL"):
            (links / f"by-{kind.lower()}").mkdir(parents=True)
            (links / f"by-{kind.lower()}" / keys[f"ID_FS_{kind}_ENC"]).symlink_to(self.device)
        fstab, directory = self.tmp / "fstab", self.new_path("mount")
        directory.mkdir()
        self.replace_dev(links.parent)
        for source in (self.device, f"UUID={UUID}", r"LABEL=my\040data/1"):
            fstab.write_text(f"{source} {directory} pagerfs defaults 0 2\n")
            self.run_command("fsck", "-T", "-A", "-a", env={**os.environ, "FSTAB_FILE": str(fstab)})
            for _ in range(2):
                self.run_command("mount", "-T", fstab, "-a")
            self.assertEqual(directory.stat().st_dev, os.stat(self.device).st_rdev)
            self.run_command("umount", directory)
            claim(self.device)


class Making(DeviceTest):
    def require_force(self, what):
        before = Path(self.device).read_bytes()
        for words in ((self.device,), ("--log-device", self.device, self.tmp / "volume")):
            refusal = self.pagerfs("mkfs", *words, status=1)
            self.assertIn(f"it holds {what}; --force", refusal.stderr)
        self.assertTrue(Path(self.device).read_bytes() == before)
        self.pagerfs("mkfs", "--force", self.device)
        self.assertEqual(self.run_command("wipefs", "--no-act", self.device).stdout, "")
        self.fsck(self.device)

    def test_over_another_filesystem(self):
        self.run_command("mkfs.ext4", "-q", "-L", "photos", self.device)
        self.assertIn("holds a filesystem of type ext4", self.refuse_mount(self.device))
        self.require_force("a filesystem of type ext4 labelled 'photos'")

    def test_over_a_partition_table_with_a_copy_at_the_end(self):
        harness.need_programs("sfdisk")
        self.run_command("sfdisk", "-q", "--no-reread", self.device, input="label: gpt\n")
        self.require_force("a partition table of type gpt")

    def test_over_data_of_no_known_kind(self):
        with open(self.device, "r+b") as device:
            device.write(b"precious")
        self.require_force("data")

    def test_over_a_volume_whose_index_goes_too(self):
        self.pagerfs("mkfs", "-U", UUID, self.device)
        self.require_force("a pagerfs volume")
        self.assertEqual(list(CACHE.glob(f"{UUID}*")), [])

    def test_what_another_mkfs_left_is_not_mended(self):
        self.pagerfs("mkfs", self.device)
        self.run_command("mkswap", "-q", self.device)
        before = Path(self.device).read_bytes()
        self.assertIn("holds data of type swap", self.refuse_mount(self.device))
        self.pagerfs("fsck", "-y", self.device, status=8)
        self.pagerfs("identify", self.device, status=1)
        self.assertTrue(Path(self.device).read_bytes() == before)

    def test_nor_is_a_member_of_an_array(self):
        self.pagerfs("mkfs", self.device)
        member = bytearray(4096)
        struct.pack_into("<II", member, 0, 0xA92B4EFC, 1)  # md's magic, and version 1
        struct.pack_into("<Q", member, 144, 8)  # the sector where it lies
        total = sum(struct.unpack_from("<64I", member))
        struct.pack_into("<I", member, 216, (total & 0xFFFFFFFF) + (total >> 32))
        with open(self.device, "r+b") as device:
            os.pwrite(device.fileno(), member, 4096)
        self.assertIn("linux_raid_member", self.refuse_mount(self.device))

    def test_a_device_that_is_missing(self):
        self.replace_dev(CACHE.parent)
        self.assertIn("no such device", self.pagerfs("mkfs", "/dev/sdz1", "16M", status=1).stderr)
        self.assertFalse(os.path.exists("/dev/sdz1"))

    def test_nothing_is_written_if_the_index_has_no_place(self):
        (self.tmp / "file").touch()
        result = self.pagerfs("mkfs", "--index", self.tmp / "file" / "in", self.device, status=1)
        self.assertIn("cannot keep the index", result.stderr)
        self.assertFalse(any(Path(self.device).read_bytes()[:MIB]))


class Index(DeviceTest):
    def require_elsewhere(self, volume):
        home = self.tmp / "made" / "if missing"
        index = ("--index", home)
        self.pagerfs("mkfs", "-U", UUID, *index, volume, "16M")
        directory = self.new_path("mount")
        directory.mkdir()
        self.pagerfs("mount", "-o", "index=made/if missing", volume, directory, cwd=self.tmp)
        (directory / "file").write_text("kept")
        self.pagerfs("umount", directory)
        self.assertIn("clean", self.pagerfs("fsck", "-y", *index, volume).stdout)
        self.pagerfs("grow", "--size", "32M", *index, volume)
        json.loads(self.pagerfs("inspect", "--json", *index, volume).stdout)
        self.pagerfs("extract", *index, volume, self.tmp / "out")
        self.assertEqual((self.tmp / "out" / "file").read_text(), "kept")
        self.assertEqual(indexes(home), [f"{UUID}.index"])
        self.assertFalse(CACHE.exists())

    def test_of_a_device_in_another_directory(self):
        self.require_elsewhere(self.device)

    def test_of_a_directory_in_another_directory(self):
        self.require_elsewhere(self.tmp / "volume")
        self.assertEqual(os.listdir(self.tmp / "volume"), ["log"])

    def test_one_that_is_gone_is_no_damage(self):
        mount = self.mounted("-U", UUID)
        (mount.dir / "file").write_text("kept")
        mount.unmount()
        shutil.rmtree(CACHE)
        self.fsck(self.device)
        mount.start("ro")
        self.assertEqual((mount.dir / "file").read_text(), "kept")
        self.assertFalse(CACHE.exists())
        mount.remount("rw")
        self.assertEqual((mount.dir / "file").read_text(), "kept")
        self.assertEqual(indexes(CACHE), [f"{UUID}.index"])

    def test_byte_copies_never_share_one_and_may_swap_them(self):
        self.mounted("-U", UUID).unmount()
        twin = self.new_disk().path
        self.run_command("cp", self.device, twin)
        mounts = [self.mount(self.device), self.mount(twin)]
        self.assertEqual(indexes(CACHE), [f"{UUID}-2.index", f"{UUID}.index"])
        for mount, name in zip(mounts, "ab"):
            (mount.dir / name).write_text(name)
            mount.unmount()
        for mount in reversed(mounts):
            mount.start()
        for mount, name in zip(mounts, "ab"):
            self.assertEqual({p.name: p.read_text() for p in mount.dir.iterdir()}, {name: name})

    def test_format_1_cannot_have_it_elsewhere(self):
        volume, index = self.tmp / "volume", self.tmp / "index"
        self.pagerfs("mkfs", "--format", "1", self.device, status=1)
        self.pagerfs("mkfs", "--format", "1", "--index", index, volume, "16M", status=1)
        self.pagerfs("mkfs", "--format", "1", "--log-device", self.device, volume)
        self.assertIn("in its directory", self.refuse_mount(volume, "-o", f"index={index}"))
        self.assertIn("only the log", self.refuse_mount(self.device))
        self.assertFalse(index.exists() or CACHE.exists())

    def test_a_mount_may_not_hide_it(self):
        self.pagerfs("mkfs", self.device)
        result = self.pagerfs("mount", self.device, CACHE.parent, status=1)
        self.assertIn("would hide its own index", result.stderr)


class Trimming(DeviceTest):
    def allocated(self):
        return os.stat(self.disk.image).st_blocks * 512

    def test_it_discards_what_is_free_and_no_more(self):
        mount = self.mounted()
        self.write(mount.dir / "kept", 4 * MIB)
        self.write(mount.dir / "gone", 12 * MIB)
        (mount.dir / "gone").unlink()
        self.assertGreater(self.allocated(), 16 * MIB)
        self.run_command("fstrim", mount.dir)
        self.assertLess(self.allocated(), 8 * MIB)
        mount.kill()
        shutil.rmtree(CACHE)
        mount.start()
        self.verify(mount.dir / "kept", 4 * MIB)

    def test_the_range_and_the_least_length(self):
        mount = self.mounted()
        self.assertEqual(trim(mount.dir, 16 * MIB, 4 * MIB), 7 * MIB // 2)  # seven whole segments
        self.assertEqual(trim(mount.dir, 16 * MIB, 4 * MIB, least=4 * MIB), 0)
        self.assertEqual(trim(mount.dir, 0, 4096), 0)
        self.assert_errno(errno.EINVAL, trim, mount.dir, 32 * MIB)
        self.assert_errno(errno.EINVAL, trim, mount.dir, 0, 0)
        self.assert_errno(errno.EPERM, self.in_child, trim, mount.dir, user=True)
        mount.remount("ro")
        self.assert_errno(errno.EROFS, trim, mount.dir)

    def test_beside_a_writer(self):
        mount = self.mounted()
        done, rounds = threading.Event(), []

        def keep_trimming():
            while not done.is_set():
                rounds.append(trim(mount.dir))

        trimmer = threading.Thread(target=keep_trimming)
        trimmer.start()
        try:
            for seed in range(8):
                self.write(mount.dir / "file", 8 * MIB, seed)
        finally:
            done.set()
            trimmer.join()
        self.assertTrue(any(rounds))
        mount.unmount()
        shutil.rmtree(CACHE)
        mount.start()
        self.verify(mount.dir / "file", 8 * MIB, seed=7)

    def test_a_log_that_is_a_file_keeps_its_blocks(self):
        mount = self.mount(size="16M")
        self.assert_errno(errno.EOPNOTSUPP, trim, mount.dir)
        self.assertGreaterEqual((mount.volume / "log").stat().st_blocks * 512, 16 * MIB)


if __name__ == "__main__":
    harness.main()
