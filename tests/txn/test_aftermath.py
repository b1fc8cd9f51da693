"""What an abort leaves behind: in those who had a part in it, and in the kernel's cache."""

import errno
import mmap
import os
from pathlib import Path

import harness
from dax import support
from txn import callers

PAGE = mmap.PAGESIZE


def read_from_daemon(path, length):
    fd = os.open(path, os.O_RDONLY | os.O_DIRECT)
    try:
        return os.read(fd, length)
    finally:
        os.close(fd)


class Aftermath(callers.TestCase):
    def setUp(self):
        super().setUp()
        self.start()

    def assert_cut_off(self, caller, fd="fd"):
        self.assert_errno(errno.EIO, caller, f"os.pwrite({fd}, b'rest', 3)")
        self.assert_errno(errno.EIO, caller, f"os.fsync({fd})")
        self.assertEqual(self.path.read_bytes(), b"old")
        caller(f"begin({fd}); os.pwrite({fd}, b'new', 0); os.fsync({fd})")
        caller(f"os.pwrite({fd}, b'!', 3); os.fsync({fd})")
        self.assertEqual(self.path.read_bytes(), b"new!")

    def test_an_owner_that_closes_its_open_cannot_go_on_through_another(self):
        owner = self.caller(self.path)
        owner.open(self.path, name="other")
        owner("begin(fd); os.pwrite(other, b'one', 0); os.close(fd)")
        self.assert_cut_off(owner, "other")

    def test_a_transaction_that_joined_a_command_ends_with_it(self):
        caller = self.caller(self.path, prefix=(harness.PAGERFS, "txn", self.path, "--"))
        caller("begin(fd); os.pwrite(fd, b'one', 0)")
        caller("ctypes.CDLL(None).prctl(1, 0)")  # so that it outlives its parent
        caller.kill()
        self.assertEqual(self.path.read_bytes(), b"old")
        self.assert_cut_off(caller)

    def test_an_owner_lives_until_its_last_thread_can_write_no_more(self):
        owner = self.owner(self.path)
        exit_thread = 60 if os.uname().machine == "x86_64" else 93
        owner.send(f"threading.Thread(target=serve).start(); libc.syscall({exit_thread}, 1)")
        status = Path(f"/proc/{owner.process.pid}/status")
        harness.wait_until(lambda: "zombie" in status.read_text(), "the first thread's end")
        self.assertEqual(self.path.read_bytes(), b"new")
        owner("os.pwrite(fd, b'rest', 3)")
        owner.kill()
        self.assertEqual(self.path.read_bytes(), b"old")

    def test_an_exec_that_closes_the_file_waits_for_nothing(self):
        owner = self.owner(self.path)
        self.assertEqual(owner("__import__('subprocess').call('true', close_fds=False)"), 0)
        owner("os.fsync(fd)")
        self.assertEqual(self.path.read_bytes(), b"new")

    def test_a_death_that_undoes_nothing_is_judged_once(self):
        path = self.fs.dir / "new"
        owner = self.caller(path, "os.O_WRONLY | os.O_CREAT")  # whose close sends no FLUSH
        owner("begin(fd)")
        owner("serve_in_child()")
        owner("call('fallocate', fd, 1, ctypes.c_long(0), ctypes.c_long(4096))")
        self.assertEqual(owner("os._exit(1)"), 1)
        owner("os.fsync(fd)")

    def test_a_store_that_brings_news_of_a_death_is_dropped_by_the_kernel_too(self):
        self.pagerfs("attr", "+atomic", self.path)
        heir = self.caller(self.path)
        heir("m = mmap.mmap(fd, 3); r, w = os.pipe(); m[:1] = b'n'")
        heir("os.fork() and (m.close(), os.close(fd), os.close(w), signal.pause())")
        heir("os.close(w); os.read(r, 1)")
        heir.kill()
        heir("m[:] = b'new'")
        self.assert_errno(errno.EIO, heir, "m.flush()")
        self.assertEqual(heir("m[:]"), b"old")
        heir("begin(fd); m[:] = b'two'; m.flush()")
        self.assertEqual(read_from_daemon(self.path, 3), b"two")

    def leave_half_to_a_survivor(self):
        """A child that shares a dead owner's mapping, and has stored to it since."""
        survivor = self.caller(self.path)
        survivor("m = mmap.mmap(fd, 3); begin(fd); m[:1] = b'n'")
        survivor("os.fork() and signal.pause()")
        survivor.kill()
        survivor("m[1:] = b'ew'")
        return survivor

    def test_the_next_writer_inherits_nothing_from_a_survivor(self):
        self.leave_half_to_a_survivor()
        self.assertEqual(self.caller(self.path)("os.pread(fd, 9, 0)"), b"old")

    def test_a_survivor_that_begins_starts_from_the_last_commit(self):
        self.assertEqual(self.leave_half_to_a_survivor()("(begin(fd), m[:])[1]"), b"old")

    def test_an_append_follows_the_last_commit_when_nobody_kept_the_file_open(self):
        self.pagerfs("attr", "+atomic", self.path)
        for _ in range(300):
            for data in (b"abandoned", b"+"):
                fd = os.open(self.path, os.O_WRONLY | os.O_APPEND)
                os.write(fd, data)
                if data == b"+":
                    os.fsync(fd)
                os.close(fd)
        self.assertEqual(self.path.read_bytes(), b"old" + b"+" * 300)

    def test_the_kernel_keeps_no_store_that_came_during_an_abort_and_was_refused(self):
        pages = 4000
        path = self.make("large", b"o" * pages * PAGE)
        owner, stranger = self.caller(path), self.caller(path)
        stranger("m = mmap.mmap(fd, 0)")
        stranger("def await_abort(): [0 for _ in iter(lambda: m[:1], b'o')]")
        for _ in range(3):
            owner("begin(fd)")
            owner(f"[os.pwrite(fd, b'n', at * {PAGE}) for at in range(0, {pages}, 2)]")
            stranger("m.madvise(mmap.MADV_RANDOM), m[:] and 0")
            stranger.send("await_abort(); m[1] += 1; "
                          "libc.sync_file_range(fd, ctypes.c_long(0), ctypes.c_long(0), 7)")
            owner("discard(fd)")
            stranger.answer()
            self.assertEqual(stranger("m[:2]"), read_from_daemon(path, 2))


class Unprivileged(callers.TestCase):
    """Such a daemon can reach a file only through the programs that have it open."""

    def test_an_abort_does_not_wait_for_a_program_that_is_in_an_exec(self):
        self.fs = self.mount(size="64M", user=True)
        path = self.fs.dir / "file"
        aborter = self.caller(path, "os.O_RDWR | os.O_CREAT", user=True)
        aborter("os.close(fd)")
        loop = ("import os, sys; [os.open(sys.argv[2], os.O_RDWR) for _ in range(20)]; "
                "os.execv(sys.executable, [sys.executable, '-ISc', sys.argv[1], *sys.argv[1:]])")
        other = self.spawn(support.PYTHON, "-ISc", loop, loop, path, user=True)
        for _ in range(200):
            aborter(f"fd = os.open({str(path)!r}, os.O_WRONLY); begin(fd); os.write(fd, b'new'); "
                    "os.close(fd)")
        self.assertIsNone(other.poll())
        other.kill()
        other.wait()
        self.assertEqual(aborter(f"os.stat({str(path)!r}).st_size"), 0)


if __name__ == "__main__":
    harness.main()
