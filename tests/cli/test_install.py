"""What `make install` leaves, used through mount(8) and its kin."""

import os

import harness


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
