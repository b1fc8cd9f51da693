"""Does the same random operations on a mount and on the host's filesystem, and compares.

SEED, SEEDS and STEPS in the environment choose the runs. A failure names its seed and step.
"""

import collections
import contextlib
import errno
import hashlib
import mmap
import os
import random
import stat

import calls
import harness

PAGE = 4096
STEPS_PER_MOUNT = 500
HELD_MAX = 4
OPTIONS = ("cache=4M", "cache=4M,nopool,flush=0.02", "compress", "cache=8M,flush=0.1")
NOISE = random.Random(0).randbytes(1 << 20) + b"squeeze " * (1 << 17)


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR):
    descriptor = os.open(path, flags, 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def digest(data):
    return len(data), hashlib.sha1(data).hexdigest()


def describe(path):
    """All that must be the same about one name. Times, sizes of directories and blocks differ."""
    attr = path.lstat()
    if stat.S_ISLNK(attr.st_mode):
        return attr.st_nlink, os.readlink(path)
    xattrs = {name: os.getxattr(path, name) for name in os.listxattr(path) if name[:5] == "user."}
    if stat.S_ISDIR(attr.st_mode):
        return attr.st_mode, xattrs, sorted(os.listdir(path))
    return attr.st_mode, xattrs, attr.st_nlink, attr.st_size, digest(path.read_bytes())


class Player:
    """One side. Its choices depend only on the seed, and on what its filesystem has answered."""

    def __init__(self, root, seed):
        self.root = root
        self.random = random.Random(seed)
        self.held = []  # descriptors kept open while names change

    def step(self):
        (name,) = self.random.choices(list(WEIGHTS), WEIGHTS.values())
        try:
            return name, getattr(self, name)(), None
        except OSError as error:
            return name, None, errno.errorcode[error.errno]

    def tree(self):
        paths = (self.root, *self.root.rglob("*"))
        return {path.relative_to(self.root): describe(path) for path in paths}

    def close_all(self):
        while self.held:
            os.close(self.held.pop())

    def directory(self):
        return self.root.joinpath(*self.random.choices("de", k=self.random.choice((0, 0, 1, 1, 2))))

    def path(self, names="fffggghhhde"):
        return self.directory() / self.random.choice(names)

    def amount(self, most=1 << 20):
        """Sizes of every magnitude, often on or beside the edge of a page."""
        size = self.random.randrange(most >> self.random.randrange(12))
        if self.random.random() < 0.5:
            return max(0, size - size % PAGE + self.random.choice((-1, 0, 0, 1)))
        return size

    def data(self, size):
        start = self.random.randrange(len(NOISE) - size)
        return NOISE[start : start + size]

    def file(self):
        if self.held and self.random.random() < 0.5:
            return contextlib.nullcontext(self.random.choice(self.held))
        return opened(self.path(), os.O_RDWR | os.O_CREAT)

    def hold(self):
        self.held.append(os.open(self.path(), os.O_RDWR))
        if len(self.held) > HELD_MAX:
            os.close(self.held.pop(0))

    def write(self):
        with self.file() as file:
            return os.pwrite(file, self.data(self.amount()), self.amount(4 << 20))

    def rewrite(self):
        flags = os.O_WRONLY | os.O_CREAT | self.random.choice((os.O_APPEND, os.O_TRUNC, os.O_EXCL))
        with opened(self.path(), flags) as file:
            return os.write(file, self.data(self.amount()))

    def read(self):
        with self.file() as file:
            return digest(os.pread(file, self.amount(), self.amount())), os.fstat(file).st_size

    def store(self):
        with self.file() as file:
            if os.fstat(file).st_size == 0:
                return None
            with mmap.mmap(file, 0) as mapping:
                start = self.random.randrange(len(mapping))
                size = min(self.amount(), len(mapping) - start)
                before = digest(mapping[start : start + size + PAGE])
                mapping[start : start + size] = self.data(size)
                return before

    def truncate(self):
        with self.file() as file:
            os.ftruncate(file, self.amount(4 << 20))

    def truncate_by_name(self):
        os.truncate(self.path(), self.amount())

    def fallocate(self):
        mode = self.random.choice((0, calls.KEEP_SIZE, calls.PUNCH_HOLE | calls.KEEP_SIZE))
        with self.file() as file:
            calls.fallocate(file, mode, self.amount(), self.amount())

    def copy(self):
        with self.file() as source, self.file() as target:
            count, start, to = self.amount(), self.amount(), self.amount()
            done = 0
            while part := os.copy_file_range(source, target, count - done, start + done, to + done):
                done += part
            return done

    def sync_and_drop_cache(self):
        with self.file() as file:
            os.fsync(file)
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)

    def mkdir(self):
        self.path("de").mkdir()

    def rmdir(self):
        path = self.path("de")
        for name in sorted(os.listdir(path)):
            with contextlib.suppress(IsADirectoryError):
                (path / name).unlink()
        path.rmdir()

    def unlink(self):
        self.path().unlink()

    def link(self):
        os.link(self.path(), self.path(), follow_symlinks=False)

    def symlink(self):
        self.path("fgh").symlink_to(self.random.choice("fghd"))

    def rename(self):
        flags = self.random.choice((0, 0, calls.RENAME_NOREPLACE, calls.RENAME_EXCHANGE))
        names = self.random.choice(("fgh", "fgh", "de", "defgh"))
        calls.rename(self.path(names), self.path(names), flags)

    def chmod(self):
        self.path().chmod(0o700 | self.random.randrange(0o2000))

    def set_times(self):
        path = self.path()
        os.utime(path, ns=(self.random.randrange(10**18), self.random.randrange(10**18)))
        return path.stat().st_atime_ns, path.stat().st_mtime_ns

    def setxattr(self):
        flags = self.random.choice((0, 0, os.XATTR_CREATE, os.XATTR_REPLACE))
        value = self.data(self.random.randrange(300))
        os.setxattr(self.path("fgd."), "user." + self.random.choice("abc"), value, flags)

    def removexattr(self):
        os.removexattr(self.path("fgd."), "user." + self.random.choice("abc"))

    def look(self):
        return describe(self.path())


WEIGHTS = {
    "write": 12,
    "read": 8,
    "look": 6,
    "rename": 6,
    "store": 5,
    "unlink": 5,
    "copy": 4,
    "fallocate": 4,
    "mkdir": 4,
    "rewrite": 4,
    "truncate": 4,
    "hold": 3,
    "link": 3,
    "setxattr": 3,
    "removexattr": 2,
    "rmdir": 2,
    "sync_and_drop_cache": 2,
    "chmod": 1,
    "set_times": 1,
    "symlink": 1,
    "truncate_by_name": 1,
}


class AgainstTheHost(harness.TestCase):
    def play(self, seed, steps):
        mount = self.mount(size="512M")
        host = Player(self.new_path("host"), seed)
        ours = Player(mount.dir, seed)
        host.root.mkdir()
        successes = collections.Counter()
        for step in range(1, steps + 1):
            name, _, error = expected = host.step()
            self.assertEqual(ours.step(), expected, f"seed {seed}, step {step}")
            successes[name] += error is None
            if step % STEPS_PER_MOUNT == 0 or step == steps:
                host.close_all()
                ours.close_all()
                mount.check()
                mount.start(OPTIONS[step // STEPS_PER_MOUNT % len(OPTIONS)])
                self.assertEqual(ours.tree(), host.tree(), f"seed {seed}, after step {step}")
        mount.unmount()
        self.assertEqual([name for name in WEIGHTS if not successes[name]], [])

    def test_random_operations_agree(self):
        try:
            os.setxattr(self.tmp, "user.probe", b"")
        except OSError:
            harness.skip("needs user xattrs on the filesystem of $TMPDIR")
        first = harness.setting("SEED", 1)
        for seed in range(first, first + harness.setting("SEEDS", 1)):
            self.play(seed, harness.setting("STEPS", 2500))


if __name__ == "__main__":
    harness.main()
