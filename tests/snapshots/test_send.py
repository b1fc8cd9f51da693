"""`pagerfs send` and `pagerfs receive`, between mounts."""

import json
import os
import pty
import random
import signal
import stat
import subprocess

import harness
from snapshots import shelves
from snapshots.shelves import shelf, tree

MIB = 1 << 20
PAGE = 4096


def noise(length, seed=0):
    return random.Random(seed).randbytes(length)


def fill(top):
    (top / "dir").mkdir()
    (top / "dir" / "large").write_bytes(noise(MIB + 5))
    (top / os.fsdecode(b"odd \xff\n")).write_text("tiny")
    os.link(top / "dir" / "large", top / "link")
    os.symlink("dir/large", top / "symlink")
    os.mkfifo(top / "fifo")
    os.setxattr(top / "dir", "user.colour", b"green")


class Streams(shelves.TestCase):
    def start(self, size="128M", **arguments):
        self.source = self.mount(**arguments)
        self.backup = self.mount(size=size, **arguments)

    def send(self, *words, **arguments):
        """Returns the path of the stream."""
        path = self.new_path("stream")
        with open(path, "wb") as out:
            self.sent = self.pagerfs("send", self.source.dir, *words, stdout=out, **arguments)
        return path

    def receive(self, path, *words, **arguments):
        with open(path, "rb") as stream:
            return self.pagerfs("receive", self.backup.dir, *words, stdin=stream, **arguments)

    def assert_arrived(self, name):
        self.assertEqual(tree(shelf(self.backup) / name), tree(shelf(self.source) / name))

    def live_pages(self):
        return self.backup.stats()["space"]["live_pages"]

    def begin_receiving(self):
        """Returns a `receive` that has stored half of a stream, and the stream."""
        (self.source.dir / "file").write_bytes(noise(2 * MIB))
        self.take(self.source, "one")
        stream = self.send("one")
        receiver = self.spawn(harness.PAGERFS, "receive", self.backup.dir, stdin=subprocess.PIPE,
                              stderr=subprocess.PIPE, bufsize=0)
        self.addCleanup(receiver.stdin.close)
        self.addCleanup(receiver.stderr.close)
        receiver.stdin.write(stream.read_bytes()[:MIB])
        harness.wait_until(lambda: self.live_pages() > 0, "the first pages")
        return receiver, stream


class Copies(Streams):
    def test_a_tree_and_then_its_changes(self):
        self.start()
        fill(self.source.dir)
        (self.backup.dir / "own").write_text("stays")
        self.take(self.source, "one")
        self.assertIn("Received the snapshot one", self.receive(self.send("one/")).stdout)
        self.assert_arrived("one")

        with open(self.source.dir / "link", "r+b") as file:
            os.pwrite(file.fileno(), b"changed", 5 * PAGE)
        (self.source.dir / "fifo").rename(self.source.dir / "dir" / "pipe")
        self.take(self.source, "two")
        stream = self.send("--from", "one", "two")
        listed = self.listed(self.source.dir)["two"]
        self.assertEqual(json.loads(self.receive(stream, "--json").stdout), {
            "name": "two", "id": listed["id"], "created": listed["created"], "from": "one",
            "stream_bytes": stream.stat().st_size, "pages_written": 1, "pages_shared": 0})
        self.assertLess(stream.stat().st_size, 2 * PAGE)
        self.assert_arrived("one")
        self.assert_arrived("two")
        self.assertEqual(os.listdir(self.backup.dir), ["own"])

    def test_a_stream_of_version_1(self):
        """It was made from docs/send.md, by another writer."""
        self.backup = self.mount()
        self.receive(harness.SOURCE / "tests" / "fuzz" / "corpus" / "stream" / "whole")
        top = shelf(self.backup) / "whole"
        attr = (top / "dir" / "again").stat()
        self.assertEqual(os.listdir(top), ["tiny", "dir", "link", "sparse", "null"])
        self.assertEqual((attr.st_ino % 2**40, attr.st_nlink, attr.st_uid, attr.st_mtime_ns),
                         (2, 2, 1000, 1800000000_000000005))
        self.assertEqual((top / "link").read_bytes(), b"hello")
        self.assertEqual(os.getxattr(top / "tiny", "user.a"), b"value")
        self.assertEqual((top / "null").stat().st_rdev, os.makedev(1, 3))
        self.assertEqual((top / "sparse").read_bytes(),
                         b"abc".ljust(7 * PAGE, b"\0") + b"end".ljust(PAGE, b"\0"))
        self.assertEqual((top / "dir" / "clone").read_bytes()[::PAGE], b"a\0a")

    def test_rollback_to_what_was_received_and_receiving_after_that(self):
        self.start()
        fill(self.source.dir)
        first = self.take(self.source, "one")
        self.receive(self.send("one"))
        self.backup.unmount()
        self.snapshot("rollback", self.backup.volume, "one")
        self.backup.start()
        self.assertEqual(tree(self.backup.dir), tree(first))

        (self.backup.dir / "local").write_text("made here")
        (self.backup.dir / "link").write_text("changed here")
        live = tree(self.backup.dir)
        (self.source.dir / "remote").write_text("made there")
        second = self.take(self.source, "two")
        self.receive(self.send("--from", "one", "two"))
        self.assert_arrived("one")
        self.assert_arrived("two")
        self.assertEqual(tree(self.backup.dir), live)

        # The changes go back the other way, too.
        self.take(self.backup, "back")
        self.source, self.backup = self.backup, self.source
        self.receive(self.send("--from", "one", "back"))
        self.assert_arrived("back")
        self.source.unmount()
        self.snapshot("rollback", self.source.volume, "two")
        self.source.start()
        self.assertEqual(tree(self.source.dir), tree(second))

    def test_an_ordinary_user_gains_nothing_from_a_stream(self):
        harness.need_root()
        self.source = self.mount()
        self.backup = self.mount(user=True)
        (self.source.dir / "program").touch()
        (self.source.dir / "program").chmod(0o4755)
        os.setxattr(self.source.dir / "program", "trusted.secret", b"1")
        os.mknod(self.source.dir / "null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
        self.take(self.source, "one")
        stream = self.send("one")
        self.receive(stream, user=True)

        copy = shelf(self.backup) / "one"
        self.assertEqual(self.in_child(os.stat, copy / "program", user=True).st_mode, 0o104755)
        self.assertTrue(self.in_child(os.statvfs, copy, user=True).f_flag & os.ST_NOSUID)
        self.assertEqual(self.in_child(os.listxattr, copy / "program", user=True), [])
        with self.assertRaises(PermissionError):
            self.in_child(os.open, copy / "null", os.O_RDONLY, user=True)

        self.send("one", user=True, status=1)
        self.assertIn("only root and the user who mounted", self.sent.stderr)
        self.backup = self.source
        self.assertIn("only root and the user who mounted",
                      self.receive(stream, user=True, status=1).stderr)

    def test_terminals(self):
        self.start()
        self.take(self.source, "one")
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        self.addCleanup(os.close, theirs)
        self.assertIn("not for a terminal", self.pagerfs("send", self.source.dir, "one",
                                                         stdout=theirs, status=2).stderr)
        self.assertIn("cannot be typed",
                      self.pagerfs("receive", self.backup.dir, stdin=theirs, status=2).stderr)
        stream = self.send("one", stderr=theirs)
        self.assertRegex(os.read(ours, 1000), rb"send .* B/s")
        self.receive(stream, stderr=theirs)
        self.assertRegex(os.read(ours, 1000), rb"receive .*B/s")


class Failures(Streams):
    def test_streams_and_names_that_do_not_fit(self):
        self.start(size="16M")
        (self.source.dir / "file").write_bytes(noise(MIB))
        self.take(self.source, "one")
        (self.source.dir / "large").write_bytes(noise(20 * MIB))
        self.take(self.source, "two")
        whole = self.send("one").read_bytes()
        changes = self.send("--from", "one", "two")

        for words, message in ((["three"], "three"), (["--from", "two", "one"], "is not older")):
            self.assertEqual(self.send(*words, status=1).read_bytes(), b"")
            self.assertIn(message, self.sent.stderr)

        path = self.new_path("bad")
        for data, message in ((b"", "is empty"), (noise(MIB), "not a stream"),
                              (whole[:-1], "cut short"), (whole + whole, "one stream at a time"),
                              (whole[:9999] + b"junk" + whole[9999:], "fails its checksum"),
                              (changes.read_bytes(), "'one', which this volume lacks")):
            path.write_bytes(data)
            self.assertIn(message, self.receive(path, status=1).stderr)
            self.assertEqual((self.listed(self.backup.dir), self.live_pages()), ({}, 0))

        path.write_bytes(whole)
        self.receive(path)
        self.assertIn("already", self.receive(path, status=1).stderr)
        self.assertIn("no room", self.receive(changes, status=1).stderr)
        self.assertEqual(self.live_pages(), MIB // PAGE)
        self.assert_arrived("one")
        self.backup.remount("ro")
        self.assertIn("Read-only", self.receive(changes, status=1).stderr)

    def test_a_killed_receive(self):
        self.start()
        receiver, stream = self.begin_receiving()
        self.assertIn("another stream", self.receive(stream, status=1).stderr)
        receiver.kill()
        harness.wait_until(lambda: self.live_pages() == 0, "the space")  # of a zombie
        self.assertEqual(self.listed(self.backup.dir), {})
        self.receive(stream)
        self.assert_arrived("one")

    def test_an_interrupted_receive(self):
        self.start()
        receiver, _ = self.begin_receiving()
        receiver.send_signal(signal.SIGTERM)
        self.assertEqual(receiver.wait(), 1)
        self.assertIn(b"cancelled", receiver.stderr.read())
        self.assertEqual((self.listed(self.backup.dir), self.live_pages()), ({}, 0))

    def check_ending_of_daemon(self, end):
        self.start()
        receiver, stream = self.begin_receiving()
        self.pagerfs("sync", self.backup.dir)
        end(self.backup)
        self.assertEqual(receiver.wait(), 1)
        self.assertRegex(receiver.stderr.read(), b"being unmounted|daemon has gone")
        self.fsck(self.backup.volume)
        self.backup.start()
        self.assertEqual((self.listed(self.backup.dir), self.live_pages()), ({}, 0))
        self.receive(stream)
        self.assert_arrived("one")

    def test_a_daemon_that_is_stopped(self):
        self.check_ending_of_daemon(harness.Mount.terminate)

    def test_a_daemon_that_is_killed(self):
        self.check_ending_of_daemon(harness.Mount.kill)

    def test_a_send_that_loses_its_snapshot_or_its_output(self):
        self.start()
        (self.source.dir / "file").write_bytes(noise(4 * MIB))
        self.take(self.source, "one")
        with open("/dev/full", "wb") as full:
            self.assertIn("No space left", self.pagerfs("send", self.source.dir, "one",
                                                        stdout=full, status=1).stderr)
        sender = self.spawn(harness.PAGERFS, "send", self.source.dir, "one", bufsize=0,
                            stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        start = sender.stdout.read(1)
        self.snapshot("delete", self.source.dir, "one")
        rest, message = sender.communicate()
        self.assertEqual(sender.returncode, 1)
        self.assertIn(b"'one' was deleted during the send", message)
        (self.tmp / "cut").write_bytes(start + rest)
        self.assertIn("cut short", self.receive(self.tmp / "cut", status=1).stderr)

    def test_a_damaged_page_fails_the_send(self):
        self.start(size="16M")
        data = noise(10 * PAGE)
        (self.source.dir / "file").write_bytes(data)
        self.take(self.source, "one")
        self.source.unmount()
        self.source.check_at_end = False
        with open(self.source.volume / "log", "r+b") as log:
            log.seek(log.read().index(data[3 * PAGE:4 * PAGE]))
            log.write(b"damage")
        self.source.start()
        stream = self.send("one", status=1)
        self.assertIn(f"offset {3 * PAGE}: it is damaged", self.sent.stderr)
        self.receive(stream, status=1)


if __name__ == "__main__":
    harness.main()
