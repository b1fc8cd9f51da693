"""Whiteouts, and overlayfs with its upper layer on pagerfs."""

import errno
import os
import stat

import harness
from attributes import inodes
from mount import calls

WHITEOUT = inodes.RENAME_WHITEOUT


def is_whiteout(path):
    attr = path.lstat()
    return (attr.st_mode, attr.st_rdev) == (stat.S_IFCHR, 0)


class Whiteouts(harness.TestCase):
    def test_a_rename_leaves_one_under_the_old_name(self):
        mount = self.mount()
        top = mount.dir
        (top / "directory").mkdir()
        for name in ("new", "over", "victim", "refused"):
            (top / name).write_text(name)
        calls.rename(top / "new", top / "directory/new", WHITEOUT | calls.RENAME_NOREPLACE)
        calls.rename(top / "over", top / "victim", WHITEOUT)
        calls.rename(top / "directory", top / "moved", WHITEOUT)
        self.assert_errno(errno.EEXIST, calls.rename, top / "refused", top / "victim",
                          WHITEOUT | calls.RENAME_NOREPLACE)
        for _ in ("as the kernel has it", "as it was stored"):
            self.assertEqual({path.name for path in top.iterdir() if is_whiteout(path)},
                             {"new", "over", "directory"})
            self.assertEqual((top / "moved/new").read_text(), "new")
            self.assertEqual((top / "victim").read_text(), "over")
            self.assertEqual(top.stat().st_nlink, 3)
            mount.remount()

    def test_it_belongs_to_the_caller(self):
        top = self.mount().dir
        top.chmod(0o777)
        (top / "old").touch()
        self.in_child(calls.rename, top / "old", top / "new", WHITEOUT, user=True)
        attr = (top / "old").lstat()
        self.assertEqual((attr.st_uid, attr.st_gid), (harness.USER_UID, harness.USER_GID))

    def test_a_full_volume_has_room_for_one(self):
        top = self.mount(size="16M").dir
        (top / "old").touch()
        with open(top / "large", "wb") as file:
            os.posix_fallocate(file.fileno(), 0, (os.statvfs(top).f_bavail - 16) * 4096)
        self.assert_errno(errno.ENOSPC, lambda: [os.mkfifo(top / str(n)) for n in range(10000)])
        calls.rename(top / "old", top / "new", WHITEOUT)
        self.assertTrue(is_whiteout(top / "old"))


class Overlays(harness.TestCase):
    def setUp(self):
        super().setUp()
        harness.need_root()
        self.merged = self.tmp / "merged"
        self.merged.mkdir()

    def overlay(self, upper, *lowers, options="defaults"):
        work = upper.with_suffix(".work")
        for directory in (upper, work):
            directory.mkdir(exist_ok=True)
        layers = f"lowerdir={':'.join(map(str, lowers))},upperdir={upper},workdir={work}"
        self.run_command("mount", "-t", "overlay", "-o", f"{layers},{options}", "none", self.merged)
        self.addCleanup(harness.detach, self.merged)

    def unmount_overlay(self):
        self.run_command("umount", self.merged)

    def change_the_layers_below(self, pagerfs_options, options):
        mount = self.mount(options=pagerfs_options)
        lower, upper, top = self.new_path("lower"), mount.dir / "upper", self.merged
        for name in ("edited", "deleted", "renamed", "emptied/file", "moved/file"):
            (lower / name).parent.mkdir(parents=True, exist_ok=True)
            (lower / name).write_text(name)
        self.overlay(upper, lower, options=options)
        with open(top / "edited", "a") as file:
            file.write(" above")
        (top / "deleted").unlink()
        (top / "renamed").rename(top / "new name")
        (top / "emptied/file").unlink()
        (top / "emptied").rmdir()
        (top / "emptied").mkdir()
        self.run_command("mv", top / "moved", top / "new place")
        self.unmount_overlay()

        self.assertEqual({path.name for path in upper.iterdir() if is_whiteout(path)},
                         {"deleted", "renamed", "moved"})
        mount.check()
        mount.start()
        self.overlay(upper, lower, options=options)
        found = {str(path.relative_to(top)): path.is_dir() or path.read_text()
                 for path in top.rglob("*")}
        self.assertEqual(found, {"edited": "edited above", "new name": "renamed", "emptied": True,
                                 "new place": True, "new place/file": "moved/file"})
        self.unmount_overlay()

    def test_files_below_are_edited_deleted_and_renamed(self):
        self.change_the_layers_below("", "defaults")

    def test_with_an_index_redirects_and_copies_of_metadata(self):
        self.change_the_layers_below("", "index=on,redirect_dir=on,metacopy=on")

    def test_with_passthrough(self):
        self.change_the_layers_below("passthrough", "defaults")

    def test_files_that_were_copied_up_on_one_volume_outlive_the_kernels_cache(self):
        for options in ("defaults", "index=on,redirect_dir=on,metacopy=on"):
            mount, top = self.mount(), self.merged
            layers = mount.dir / "upper", mount.dir / "lower"
            layers[1].mkdir()
            for name in ("edited", "renamed"):
                (layers[1] / name).write_text("old")
            self.overlay(*layers, options=options)
            (top / "edited").write_text("new")
            (top / "directory").mkdir()
            (top / "renamed").rename(top / "directory/file")
            self.unmount_overlay()
            mount.remount()
            self.overlay(*layers, options=options)
            for _ in range(3):
                self.assertEqual((top / "edited").read_text(), "new")
                self.assertEqual((top / "directory/file").read_text(), "old")
                self.assertEqual(os.listdir(top / "directory"), ["file"])
            self.unmount_overlay()

    def test_a_nameless_file_is_made_and_then_named(self):
        if tuple(map(int, os.uname().release.split(".")[:2])) < (6, 10):
            harness.skip("needs Linux 6.10, for O_TMPFILE on an overlay")
        mount, lower = self.mount(), self.new_path("lower")
        lower.mkdir()
        self.overlay(mount.dir / "upper", lower)
        with open(os.open(self.merged, os.O_TMPFILE | os.O_WRONLY), "w") as file:
            file.write("contents")
            inodes.link_open_file(file.fileno(), self.merged / "named")
        self.unmount_overlay()
        self.assertEqual((mount.dir / "upper/named").read_text(), "contents")

    def build_package(self, name, version):
        tree = self.new_path("package")
        files = {
            "DEBIAN/control": f"Package: {name}\nVersion: {version}\nArchitecture: all\n"
                              "Maintainer: none\nDescription: none\n",
            "DEBIAN/conffiles": f"/etc/{name}.conf\n",
            "DEBIAN/postinst": f"#!/bin/sh\necho {version} >/etc/{name}.configured\n",
            f"etc/{name}.conf": version,
            f"usr/share/{name}/common": version,
            f"usr/share/{name}/{version}/own": version,
        }
        for path, text in files.items():
            (tree / path).parent.mkdir(parents=True, exist_ok=True)
            (tree / path).write_text(text)
        (tree / "DEBIAN/postinst").chmod(0o755)
        self.run_command("dpkg-deb", "-Znone", "--build", tree, self.merged / f"{name}.deb")
        return f"/{name}.deb"

    def dpkg(self, *words):
        environment = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
        return self.run_command("chroot", self.merged, "dpkg", "--no-triggers", *words,
                                env=environment).stdout

    def test_dpkg_installs_upgrades_and_removes_packages_in_a_chroot(self):
        """The first upper layer, over the machine's own root, is the image for the second."""
        harness.need_programs("chroot", "dpkg", "dpkg-deb")
        mount, top = self.mount(), self.merged
        kept, removed = "pagerfs-test-kept", "pagerfs-test-removed"
        self.overlay(mount.dir / "image", "/")
        self.dpkg("--install", self.build_package(kept, "1"), self.build_package(removed, "1"))
        self.unmount_overlay()

        self.overlay(mount.dir / "container", mount.dir / "image", "/")
        self.dpkg("--install", self.build_package(kept, "2"))
        self.dpkg("--purge", removed)
        self.unmount_overlay()
        mount.check()
        mount.start()

        self.overlay(mount.dir / "container", mount.dir / "image", "/")
        self.assertEqual(self.dpkg("--verify", kept), "")
        self.assertEqual(self.dpkg("--get-selections", "pagerfs-test-*").split(), [kept, "install"])
        self.assertEqual(sorted(os.listdir(top / "usr/share" / kept)), ["2", "common"])
        self.assertEqual((top / f"etc/{kept}.configured").read_text(), "2\n")
        self.assertFalse((top / "usr/share" / removed).exists())
        self.assertTrue(is_whiteout(mount.dir / "container/usr/share" / removed))
        self.unmount_overlay()


if __name__ == "__main__":
    harness.main()
