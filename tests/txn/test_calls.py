"""The limits and rights of the transaction calls, and the verbs that make them."""

import errno
import fcntl
import os
import random
import struct

import harness
from txn.ways import MIB, PAGE, TO_END, WayTest, need_direct, pages_of

COMMIT, DISCARD, PREFETCH, COPY = 1, 2, 4, 5  # enum pagerfs_operation
RELEASE, ACQUIRE = 1, 2

# The protocol's numbers, which may never change.
IOC_BEGIN_HANDOVER = 0x8008F502
IOC_CANCEL_HANDOVER = 0xF503
IOC_DISCARD = 0x4010F505
IOC_COMMIT = 0x5808F504


def whole(*fds):
    return [number for fd in fds for number in (fd, 0, TO_END)]


class Calls(WayTest):
    way = "cache"

    def test_barriers_order_asynchronous_requests(self):
        source, copy = self.make("source"), self.make("copy", "c")
        a, b = self.writer.attach(source), self.writer.attach(copy)
        self.writer.store(a, 0, "NN")
        self.writer.submit(PREFETCH, 0, *whole(a))
        self.writer.submit(COPY, ACQUIRE, *whole(a, b))
        self.writer.submit(DISCARD, 0, *whole(a))
        self.writer.submit(COMMIT, RELEASE, *whole(a, b))
        self.assertEqual(sorted(self.writer.collect() for _ in range(4)), [0, 0, 0, 4 * PAGE])
        self.crash()
        self.assertEqual((pages_of(source), pages_of(copy)), ("oooo", "NNoo"))

    def test_a_refused_commit_commits_nothing(self):
        path = self.make("a")
        fd = self.writer.attach(path)
        self.writer.store(fd, 0, "N")
        elsewhere = self.mount(size="16M").dir / "file"
        for other, error in ((elsewhere, errno.EXDEV), (self.tmp / "file", errno.ENOTTY)):
            other.touch()
            self.assert_errno(error, self.writer.commit, *whole(fd, self.writer.open(1, other)))
        self.assert_errno(errno.EBADF, self.writer.commit, *whole(fd, 127))
        self.assert_errno(errno.E2BIG, self.writer.commit, *whole(*[fd] * 257))
        many = [self.writer.open(1, self.make(f"{i}", "x", False)) for i in range(16)]
        self.assert_errno(errno.E2BIG, self.writer.commit, *whole(fd, *many))
        self.writer.commit(*whole(*many * 16))
        self.writer.commit()
        self.crash()
        self.assertEqual(pages_of(path), "oooo")

    def test_a_handover_commits_nothing_and_only_a_ticket_commits(self):
        path = self.make("a")
        with open(path, "r+b", buffering=0) as file, open(self.make("b", "x", False)) as other:

            def commit(ticket, count=1):
                request = struct.pack("4Q", count, ticket, 0, TO_END).ljust(0x1808, b"\0")
                fcntl.ioctl(other, IOC_COMMIT, bytearray(request))

            file.write(b"N" * PAGE)
            self.assert_errno(errno.EXDEV, commit, 0)
            (ticket,) = struct.unpack("Q", fcntl.ioctl(file, IOC_BEGIN_HANDOVER, bytes(8)))
            self.assert_errno(errno.EINPROGRESS, os.fsync, file.fileno())
            self.assert_errno(errno.EXDEV, commit, ticket ^ 1)
            self.assert_errno(errno.E2BIG, commit, ticket, 257)
            self.pagerfs("discard", path)
            self.assertEqual(pages_of(path), "oooo")
            self.assert_errno(errno.EIO, os.fsync, file.fileno())  # a stranger undid its changes
            fcntl.ioctl(file, IOC_DISCARD, struct.pack("2Q", 0, TO_END))

            fcntl.ioctl(file, IOC_BEGIN_HANDOVER, bytes(8))
            self.in_child(os.fsync, file.fileno())  # another thread's fsync is a real one
            fcntl.ioctl(file, IOC_CANCEL_HANDOVER)
            os.fsync(file.fileno())
            file.write(b"N" * PAGE)
            commit(ticket)
        self.crash()
        self.assertEqual(pages_of(path), "oNoo")


class Rights(WayTest):
    options = "cache=4M,allow_other"

    def setUp(self):
        harness.need_root()
        super().setUp()

    def test_a_reader_can_change_nothing(self):
        path = self.make("a")
        fd = self.writer.attach(path)
        self.writer.store(fd, 0, "N")
        reader = self.puppet(user=True)
        view = reader.attach(path, writable=False)
        self.assert_errno(errno.EBADF, reader.discard, *whole(view))
        self.assert_errno(errno.EBADF, reader.forget, *whole(view))
        self.assert_errno(errno.EBUSY, reader.commit, *whole(view))
        refusals = {"discard": "Permission denied", "sync": "Permission denied"}
        for words, message in {**refusals, "attr +dax": "only its owner or root"}.items():
            self.assertIn(message, self.pagerfs(*words.split(), path, user=True, status=1).stderr)
        self.assertEqual(pages_of(path), "Nooo")
        os.chown(path, harness.USER_UID, -1)
        self.pagerfs("attr", "+compress", path, user=True)
        self.crash()
        self.assertEqual(pages_of(path), "oooo")


class Verbs(WayTest):
    def refused(self, message, *words, status=1):
        self.assertIn(message, self.pagerfs(*words, status=status).stderr)

    def test_attr(self):
        top, odd = self.fs.dir, self.make("new\nline, too")
        self.pagerfs("attr", "+dax", "+compress", "-dax", top)
        os.mkfifo(top / "pipe")
        self.run_command("cp", odd, top / "copy")
        self.fs.remount()
        self.assertEqual(
            self.pagerfs("attr", odd, top / "copy").stdout.splitlines(),
            [f"-dax +atomic -compress {top}/new\\x0aline, too",
             f"-dax -atomic +compress {top}/copy"],
        )
        self.refused("only a regular file can be atomic", "attr", "+atomic", top)
        self.refused("not a regular file", "attr", top / "pipe")
        self.refused("not on pagerfs", "attr", "+dax", self.tmp)
        self.refused("atomic", "attr", "+atomik", odd, status=2)
        self.refused("no PATH", "attr", "+dax", status=2)

    def test_sync_and_discard_act_on_another_processs_transaction(self):
        paths = [self.make("a"), self.make("b")]
        for path in paths:
            self.writer.store(self.writer.attach(path), 0, "NNNN")
        self.refused("another process", "attr", "-atomic", paths[0])
        self.refused("is not atomic", "discard", self.make("plain", "x", False))
        self.refused("not a regular file", "sync", paths[0], self.fs.dir)
        self.refused("--length", "sync", "--length", "much", paths[0], status=2)
        self.pagerfs("discard", "--offset", "4k", "--length", "4KiB", paths[0])
        self.pagerfs("sync", "--length", "12K", *paths)
        self.crash()
        self.assertEqual([pages_of(path) for path in paths], ["NoNo", "NNNo"])

    def test_the_owner_cannot_commit_what_a_strangers_discard_has_left(self):
        path = self.make("a")
        fd = self.writer.attach(path)
        self.writer.store(fd, 0, "NNNN")
        self.pagerfs("discard", "--offset", "4k", "--length", "4k", path)
        self.assert_errno(errno.EIO, self.writer.sync, fd)
        self.crash()
        self.assertEqual(pages_of(path), "oooo")

    def test_clone(self):
        data = random.Random(1).randbytes(10 * PAGE + 5)
        source, dest = self.fs.dir / "source", self.fs.dir / "dir" / "source"
        source.write_bytes(data)
        dest.parent.mkdir()
        self.pagerfs("clone", source, dest.parent)
        self.refused("--force", "clone", source, dest)
        self.refused("same file", "clone", "--force", source, source)
        self.refused("different mounts", "clone", source, self.tmp / "outside")
        self.assertFalse((self.tmp / "outside").exists())
        self.pagerfs("clone", "--offset", 3, "--length", 9000, "--dest-offset", 5000, source, dest)
        longer = self.make("longer", "x" * 20)
        self.pagerfs("clone", "--force", source, longer)
        self.crash()
        self.assertEqual(dest.read_bytes(), data[:5000] + data[3:9003] + data[14000:])
        self.assertEqual((source.read_bytes(), longer.read_bytes()), (data, data))

    def test_hint(self):
        def clean_pages():
            return self.fs.stats()["pager"]["clean_pages"]

        path = self.make("a", "x" * 256, False)
        self.fs.remount()
        self.pagerfs("hint", "willneed", path)
        harness.wait_until(lambda: clean_pages() >= MIB // PAGE, "the prefetch")
        self.pagerfs("hint", "dontneed", "--offset", "1T", path)
        self.refused("willneed", "hint", "wilneed", path, status=2)


class Passthrough(WayTest):
    way = "cache"
    options = "cache=16M,passthrough"

    def setUp(self):
        need_direct()
        super().setUp()

    def test_the_calls_find_its_stores_and_an_atomic_file_leaves_it(self):
        path, copy = self.make("a", atomic=False), self.make("copy", "c", False)
        fd = self.writer.open(1, path)
        self.assertEqual(self.fs.stats()["dax"]["passthrough_opens"], 1)
        self.writer.store(fd, 0, "C")
        self.pagerfs("clone", "--force", path, copy)
        self.pagerfs("attr", "+atomic", path, status=1)
        self.writer.store(fd, 1, "N")
        self.writer.commit(*whole(fd))
        self.crash()
        self.assertEqual((pages_of(path), pages_of(copy)), ("CNoo", "Cooo"))
        self.pagerfs("attr", "+atomic", path)
        self.puppet().attach(path)  # which requires the page cache


if __name__ == "__main__":
    harness.main()
