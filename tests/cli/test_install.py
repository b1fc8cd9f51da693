"""What `make install` leaves, used through mount(8) and its kin."""

import os
import subprocess

import harness
from crash.host_disk import need_loop_device


class Installed(harness.TestCase):
    def setUp(self):
        super().setUp()
        harness.need_root()
        harness.need_fuse()
        harness.need_programs("make", "mount.fuse3", "mkfs", "fsck")
        if not harness.enter_namespace():
            harness.skip("needs a mount namespace")
        self.dir = self.tmp / "mnt"
        self.dir.mkdir()
        self.sbin = self.tmp / "sbin"
        self.run_command(
            "make", "-C", harness.BUILD, "install-exec-local", "DESTDIR=", f"helperdir={self.sbin}",
            f"bindir={harness.PAGERFS.parent}", env={**os.environ, "MAKEFLAGS": ""},
        )  # fmt: skip
        # mount(8) looks only in /sbin, so this namespace sees the helpers there.
        real = os.path.realpath("/sbin")
        self.run_command("mount", "-t", "overlay", "-o", f"lowerdir={self.sbin}:{real}", "none", real)
        self.addCleanup(harness.detach, real)
        self.volume = self.tmp / "the volume"
        self.run_command("mkfs", "-t", "pagerfs", "-q", self.volume, "16M")

    def options(self):
        return next(row[3] for row in harness.mount_table() if row[0] == self.dir)

    def test_fstab_with_the_generic_options(self):
        fstab = self.tmp / "fstab"
        source = str(self.volume).replace(" ", "\\040")
        options = "defaults,noauto,nofail,_netdev,noatime,nodev,lazytime,x-systemd.automount,cache=8M"
        for kind in ("pagerfs", "fuse.pagerfs"):
            fstab.write_text(f"{source} {self.dir} {kind} {options} 0 0\n")
            self.run_command("mount", "-T", fstab, self.dir)
            self.assertLess({"noatime", "nodev"}, set(self.options()))
            (self.dir / kind).write_text("kept")
            self.run_command("umount", "-c", self.dir)
            self.run_command("fsck", "-T", "-t", kind, "-a", self.volume)

    def test_fstab_with_blkdev(self):
        need_loop_device()
        fstab = self.tmp / "fstab"
        source = str(self.volume).replace(" ", "\\040")
        for kind, options in (("pagerfs", "blkdev"), ("fuseblk.pagerfs", "defaults")):
            fstab.write_text(f"{source} {self.dir} {kind} {options} 0 0\n")
            self.run_command("mount", "-T", fstab, "-a")
            self.run_command("mount", "-T", fstab, "-a")
            rows = [row[1:3] for row in harness.mount_table() if row[0] == self.dir]
            self.assertEqual(rows, [("fuseblk.pagerfs", str(self.volume))])
            self.run_command("mount", "-T", fstab, "-o", "remount,ro", self.dir)
            self.assertIn("ro", self.options())
            self.run_command("mount", "-o", "remount,rw", self.dir)
            (self.dir / kind).write_text("kept")
            self.run_command("umount", "-c", self.dir)
            self.run_command("fsck", "-T", "-t", kind, "-a", self.volume)

    def test_a_remount_that_repeats_the_options_is_silent(self):
        mount = ["mount", "-t", "pagerfs", "-o", "cache=8M", self.volume, self.dir]
        self.run_command(*mount)
        self.assertEqual(self.run_command(*mount, "-o", "remount,ro").stderr, "")
        self.assertIn("leaves cache", self.run_command(*mount, "-v", "-o", "remount").stderr)
        self.pagerfs("umount", self.dir)

    def umount_in_silence(self, path):
        result = self.run_command("umount", "-c", path)
        self.assertEqual(result.stdout + result.stderr, "")
        self.assertFalse(harness.is_mounted(path))

    def bind(self, source):
        target = self.new_path("bound")
        target.mkdir() if source.is_dir() else target.touch()
        self.run_command("mount", "--bind", source, target)
        return target

    def test_umount_of_one_mount_among_several(self):
        need_loop_device()
        for options in ("", "blkdev"):
            mount = self.mount(options=options, size="16M")
            (mount.dir / "inner").mkdir()
            (mount.dir / "inner/file").write_text("kept")
            for name in (".", "inner", "inner/file"):
                self.umount_in_silence(self.bind(mount.dir / name))
            last = self.bind(mount.dir / "inner")
            self.umount_in_silence(mount.dir)
            self.assertEqual((last / "file").read_text(), "kept")
            self.umount_in_silence(last)
            mount.wait()

    def test_umount_while_another_namespace_has_the_mount(self):
        mount = self.mount(size="16M")
        other = self.spawn("unshare", "--mount", "sh", "-c", "echo; exec sleep 600",
                           stdout=subprocess.PIPE)
        other.stdout.readline()
        self.umount_in_silence(mount.dir)
        other.kill()
        mount.wait()

    def test_umount_under_an_overlay(self):
        mount = self.mount(size="16M")
        (mount.dir / "file").write_text("kept")
        layers = f"lowerdir={mount.dir}:{self.sbin}"
        self.run_command("mount", "-t", "overlay", "-o", layers, "none", self.dir)
        self.umount_in_silence(mount.dir)
        self.assertEqual((self.dir / "file").read_text(), "kept")
        self.run_command("umount", self.dir)
        mount.wait()

    def test_umount_that_propagates_to_every_other_mount(self):
        self.run_command("mount", "-t", "tmpfs", "--make-shared", "tmpfs", self.dir)
        (self.dir / "inner").mkdir()
        peer = self.bind(self.dir)
        for command in (["umount", "-c"], [harness.PAGERFS, "umount"]):
            mount = self.mount(size="16M", directory=self.dir / "inner")
            self.assertTrue(harness.is_mounted(peer / "inner"))
            self.run_command(*command, mount.dir)
            self.assertIn("unmounted", mount.log())
            mount.wait()

    def test_the_helper_follows_the_conventions_of_mount(self):
        mount = ["mount", "-t", "pagerfs", self.volume, self.dir]
        self.run_command(*mount, "-f")
        self.run_command(*mount, "-o", "banana", status=1)
        self.run_command("mount", "-t", "pagerfs", self.tmp / "gone", self.dir, status=32)
        self.assertFalse(harness.is_mounted(self.dir))
        self.run_command(*mount, "-s", "-r", "-o", "banana")
        self.assertIn("ro", self.options())
        self.pagerfs("umount", self.dir)

    def test_the_generic_fuse_helper_can_run_the_command(self):
        path = {**os.environ, "PATH": f"{harness.PAGERFS.parent}:{os.environ['PATH']}"}
        self.run_command("mount.fuse3", self.volume, self.dir, "-t", "fuse.pagerfs", "-o", "noexec", env=path)
        self.assertIn("noexec", self.options())
        self.pagerfs("umount", self.dir)


if __name__ == "__main__":
    harness.main()
