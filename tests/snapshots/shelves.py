"""What the tests of snapshots share."""

import json
import os
import stat

import harness


def shelf(mount):
    return mount.dir / ".pagerfs" / "snapshots"


def tree(top):
    """Every path under `top`, with its type, permissions, owner, links, mtime, data and xattrs."""
    found = {}
    for path in [top, *top.rglob("*")]:
        attr = path.lstat()
        data = None
        if stat.S_ISREG(attr.st_mode):
            data = path.read_bytes()
        elif stat.S_ISLNK(attr.st_mode):
            data = os.readlink(path)
        xattrs = {name: os.getxattr(path, name, follow_symlinks=False)
                  for name in os.listxattr(path, follow_symlinks=False)}
        found[str(path.relative_to(top))] = (attr.st_mode, attr.st_uid, attr.st_gid, attr.st_nlink,
                                             attr.st_mtime_ns, attr.st_rdev, data, xattrs)
    return found


class TestCase(harness.TestCase):
    def snapshot(self, *words, **arguments):
        return self.pagerfs("snapshot", *words, **arguments)

    def take(self, mount, name):
        """Returns the snapshot's directory."""
        self.snapshot("create", mount.dir, "--", name, user=mount.user)
        return shelf(mount) / name

    def listed(self, path, **arguments):
        """What `list` says of each snapshot, by name, oldest first."""
        report = json.loads(self.snapshot("list", "--json", path, **arguments).stdout)
        return {snapshot["name"]: snapshot for snapshot in report["snapshots"]}

    def refused(self, message, *words, status=1, **arguments):
        result = self.snapshot(*words, status=status, **arguments)
        self.assertIn(message, result.stderr)
        self.assertEqual(result.stdout, "")
