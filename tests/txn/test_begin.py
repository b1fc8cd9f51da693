"""pagerfs_begin and F2FS's ioctls: whose turn it is, what is refused, and what is reported."""

import errno
import re
import signal
from pathlib import Path

import harness
from txn import callers

ATOMIC_WRITE = 0x4


class Begin(callers.TestCase):
    def setUp(self):
        super().setUp()
        self.start()

    def queue(self, count, line="begin(fd)"):
        waiters = []
        for _ in range(count):
            waiters.append(self.caller(self.path))
            waiters[-1].send(line)
            self.wait_for_waiters(self.path, *(each.process for each in waiters))
        return waiters

    def test_turns_come_in_the_order_asked_however_each_ends(self):
        owner = self.owner(self.path)
        first, second, quitter, third, fourth = self.queue(5)
        quitter.kill()
        owner("os.fsync(fd)")
        self.assert_errno(errno.EBUSY, owner, "begin(fd, NOWAIT)")
        owner.send("begin(fd)")
        endings = {first: "discard(fd)", second: "os.close(fd)", third: "os._exit(0)", fourth: None}
        for waiter, ending in endings.items():
            waiter.answer()
            self.assertEqual(waiter("os.pread(fd, 99, 0)"), b"new")
            waiter("os.pwrite(fd, b'abandoned', 0)")
            waiter.send(ending) if ending else waiter.kill()
        owner.answer()
        self.assertEqual(owner("os.pread(fd, 99, 0)"), b"new")

    def test_threads_take_turns(self):
        caller = self.caller(self.make("counter", b"0"))
        caller("""def add(): [(begin(fd), os.pwrite(fd, b'%d' % (int(os.pread(fd, 9, 0)) + 1), 0),
                  os.fsync(fd)) for _ in range(20)]""".replace("\n", ""))
        caller("threads = [threading.Thread(target=add) for _ in range(4)]")
        caller("[t.start() for t in threads], [t.join() for t in threads]")
        self.assertEqual(caller("os.pread(fd, 9, 0)"), b"80")

    def test_an_abort_keeps_earlier_writes_and_the_file_is_ordinary_afterwards(self):
        caller = self.caller(self.path)
        caller("os.pwrite(fd, b'early', 0); begin(fd); os.pwrite(fd, b'abandoned', 0); discard(fd)")
        self.assertEqual(self.path.read_bytes(), b"early")
        caller("os.pwrite(fd, b'later', 0); os.close(fd)")
        self.fs.remount()
        self.assertEqual(self.path.read_bytes(), b"later")

    def test_a_signal_ends_the_wait_and_gives_up_the_place(self):
        owner = self.owner(self.path)
        first, second = self.queue(2, "(signal.signal(signal.SIGUSR1, lambda *_: 0), begin(fd))[1]")
        first.process.send_signal(signal.SIGUSR1)
        self.assert_errno(errno.EINTR, first.answer)
        self.wait_for_waiters(self.path, second.process)
        owner("os.fsync(fd)")
        self.assertEqual(second.answer(), 0)

    def test_nowait(self):
        owner, other = self.owner(self.path), self.caller(self.path)
        self.assert_errno(errno.EBUSY, other, "begin(fd, NOWAIT)")
        owner("os.fsync(fd)")
        self.assertEqual(other("begin(fd, NOWAIT)"), 0)

    def test_a_second_begin_is_a_deadlock_and_harms_nothing(self):
        owner = self.owner(self.path)
        owner.open(self.path, name="again")
        self.assert_errno(errno.EDEADLK, owner, "begin(fd)")
        self.assert_errno(errno.EDEADLK, owner, "begin(again)")
        owner("os.close(again); os.fsync(fd)")
        self.assertEqual(self.path.read_bytes(), b"new")

    def test_the_call_that_would_close_a_circle_is_refused(self):
        paths = [self.make(name) for name in "abc"]
        a, b, c = (self.owner(path) for path in paths)
        for owner, wanted in ((a, paths[1]), (b, paths[2])):
            owner.open(wanted, name="wanted")
            owner.send("begin(wanted)")
            self.wait_for_waiters(wanted, owner.process)
        c.open(paths[0], name="wanted")
        self.assert_errno(errno.EDEADLK, c, "begin(wanted)")
        c("discard(fd)")
        b.answer()
        b("os.fsync(fd)")
        a.answer()
        self.assertEqual([path.read_bytes() for path in paths], [b"new", b"new", b"old"])

    def test_a_full_queue_refuses_and_the_mount_goes_on(self):
        owner, crowd = self.owner(self.path), self.caller(self.path)
        crowd("results = []; threading.stack_size(1 << 18)")
        crowd("def wait(): results.append(library.pagerfs_begin(fd, 0))")
        crowd("[threading.Thread(target=wait).start() for _ in range(513)]")
        harness.wait_until(lambda: crowd("results"), "a refusal")
        self.assertEqual(crowd("results"), [-errno.EAGAIN])
        self.make("another")
        crowd.kill()
        owner("os.fsync(fd)")
        self.assertEqual(owner("begin(fd)"), 0)

    def test_refusals(self):
        caller = self.caller(self.path)
        self.assert_errno(errno.EINVAL, caller, "begin(fd, 2)")
        self.assert_errno(errno.EBADF, caller, "begin(-1)")
        for path, flags, error in (
            (self.path, "os.O_RDONLY", errno.EBADF),
            (self.path, "os.O_RDWR | os.O_SYNC", errno.EOPNOTSUPP),
            (self.path, "os.O_RDWR | os.O_DSYNC", errno.EOPNOTSUPP),
            (self.fs.dir, "os.O_RDONLY", errno.EISDIR),
            (self.tmp / "elsewhere", "os.O_RDWR | os.O_CREAT", errno.ENOTTY),
        ):
            with self.subTest(flags):
                caller.open(path, flags)
                self.assert_errno(error, caller, "begin(fd)")

    def test_inspect_shows_the_owner_the_size_and_who_waits(self):
        self.assertNotIn("transaction", self.inspect(self.path))
        owner = self.owner(self.path, b"x" * 5000)
        waiter, = self.queue(1)
        report = self.inspect(self.path)
        transaction = report["transaction"]
        name = Path(f"/proc/{owner.process.pid}/comm").read_text().strip()
        self.assertGreater(transaction.pop("age_ns"), report["waiting"][0]["waited_ns"])
        self.assertEqual(transaction, {"state": "open", "begun_by": "begin", "size": 8192,
                                       "owner": owner.process.pid, "owner_name": name})
        text = self.pagerfs("inspect", self.path).stdout
        self.assertIn(f"process {owner.process.pid} ({name})", text)
        self.assertIn(f"process {waiter.process.pid}, for ", text)
        self.assertEqual(self.fs.stats()["transactions"]["waiting"], 1)

    def test_each_end_is_counted_and_those_not_asked_for_are_logged(self):
        stranger = self.caller(self.path)
        for ending in ("os.fsync(fd)", "discard(fd)", "os.close(fd)", None):
            owner = self.owner(self.path)
            self.assert_errno(errno.EBUSY, stranger, "os.fsync(fd)")
            owner(ending) if ending else owner.kill()
            self.path.read_bytes()  # an open waits until a close has been heard
            logged = re.search(rf"file.*process {owner.process.pid} ", self.fs.log())
            self.assertEqual(bool(logged), ending in ("os.close(fd)", None), self.fs.log())
        self.assertEqual(self.fs.stats()["transactions"],
                         {"begun": 4, "committed": 1, "discarded": 1, "dropped_at_close": 1,
                          "aborted": 1, "refused_commits": 4, "waiting": 0})

    def test_a_waiter_does_not_keep_the_daemon_from_stopping(self):
        self.owner(self.path)
        waiter, = self.queue(1)
        self.fs.terminate()
        self.assertRaises(OSError, waiter.answer)
        self.fs.start()
        self.assertEqual(self.path.read_bytes(), b"old")


class F2fs(callers.TestCase):
    def started(self):
        caller = self.caller(self.path)
        caller("fcntl.ioctl(fd, START); os.pwrite(fd, b'longer', 0)")
        return caller

    def test_commit_is_durable_and_nothing_else_is(self):
        self.start()
        caller = self.started()
        self.assertEqual(caller("features(fd)"), ATOMIC_WRITE)
        caller("fcntl.ioctl(fd, COMMIT); fcntl.ioctl(fd, START); os.pwrite(fd, b'half', 0)")
        self.pagerfs("sync", self.fs.dir)
        self.crash(self.fs)
        self.assertEqual(self.path.read_bytes(), b"longer")

    def test_commit_takes_stores_through_the_page_cache(self):
        self.start()
        caller = self.caller(self.path)
        caller("m = mmap.mmap(fd, 0); fcntl.ioctl(fd, START); m[:] = b'new'")
        caller("fcntl.ioctl(fd, COMMIT)")
        self.crash(self.fs)
        self.assertEqual(self.path.read_bytes(), b"new")

    def test_abort_close_and_death_undo(self):
        self.start()
        for ending in ("fcntl.ioctl(fd, ABORT)", "os.close(fd)", None):
            with self.subTest(ending):
                caller = self.started()
                caller(ending) if ending else caller.kill()
                self.assertEqual(self.path.read_bytes(), b"old")

    def test_a_stranger_can_neither_commit_nor_abort(self):
        self.start()
        owner, stranger = self.started(), self.caller(self.path)
        self.assert_errno(errno.EBUSY, stranger, "fcntl.ioctl(fd, COMMIT)")
        self.assert_errno(errno.EBUSY, stranger, "fcntl.ioctl(fd, ABORT)")
        self.assertEqual(stranger("os.pread(committed(fd), 9, 0)"), b"old")
        owner("fcntl.ioctl(fd, COMMIT)")
        self.assertEqual(self.path.read_bytes(), b"longer")

    def require_no_atomic_writes(self, caller):
        self.assertEqual(caller("features(fd)") & ATOMIC_WRITE, 0)
        self.assert_errno(errno.EOPNOTSUPP, caller, "fcntl.ioctl(fd, START)")
        self.assert_errno(errno.EOPNOTSUPP, caller, "begin(fd)")

    def test_not_where_every_write_is_synced(self):
        self.start()
        caller = self.caller(self.path, "os.O_RDWR | os.O_DSYNC")
        self.require_no_atomic_writes(caller)
        caller.kill()
        self.fs.remount("sync")
        self.require_no_atomic_writes(self.caller(self.path))

    def test_not_on_passthrough(self):
        self.fs = self.dax_mount("passthrough")
        self.require_no_atomic_writes(self.caller(self.make("file")))


if __name__ == "__main__":
    harness.main()
