"""Writers of a flagged file whose lock changes hands before an abandoned change is undone."""

import errno
import signal
from pathlib import Path

import harness
from owners.stage import need_awaited_writebacks
from txn import callers

MUTEX = """
memory = mmap.mmap(os.open({path!r}, os.O_RDWR), 0)
mutex = ctypes.byref(ctypes.c_char.from_buffer(memory))

def make_mutex():
    attributes = ctypes.create_string_buffer(64)
    libc.pthread_mutexattr_init(attributes)
    libc.pthread_mutexattr_setpshared(attributes, 1)
    libc.pthread_mutexattr_setrobust(attributes, 1)
    return libc.pthread_mutex_init(mutex, attributes)
"""

SEMAPHORE = """
def change_semaphore(by):
    return call("semop", {identifier}, struct.pack("Hhh", 0, by, 0x1000), ctypes.c_size_t(1))
"""  # with SEM_UNDO
IPC_PRIVATE, IPC_RMID, GETNCNT, SETVAL = 0, 0, 14, 16


def states_of(pid):
    return [stat.read_text().rpartition(") ")[2][0]
            for stat in Path(f"/proc/{pid}/task").glob("*/stat")]


class Handover(callers.TestCase):
    """The heir reads early, as it may by chance between the handover and the abort."""

    def setUp(self):
        super().setUp()
        self.start()
        self.pagerfs("attr", "+atomic", self.path)
        self.lock = self.new_path("lock")
        self.lock.write_bytes(bytes(64))
        self.writer, self.heir = self.caller(self.path), self.caller(self.path)

    def write_half(self):
        self.writer("os.pwrite(fd, b'n', 0)")
        self.assertEqual(self.heir("(seen := os.pread(fd, 3, 0))"), b"nld")

    def assert_heir_must_start_again(self):
        self.heir("os.pwrite(fd, seen + b'!', 0)")
        self.assert_errno(errno.EIO, self.heir, "os.fsync(fd)")
        self.heir("discard(fd)")
        self.assert_heir_commits()

    def assert_heir_commits(self):
        self.heir("os.pwrite(fd, b'!', 3); os.fsync(fd)")
        self.assertEqual(self.path.read_bytes(), b"old!")

    def share_a_mutex(self):
        for caller in (self.writer, self.heir):
            caller(f"exec({MUTEX.format(path=str(self.lock))!r})")
        self.assertEqual(self.writer("make_mutex() or libc.pthread_mutex_lock(mutex)"), 0)

    def test_a_robust_mutex(self):
        self.share_a_mutex()
        self.write_half()
        self.writer.kill()
        self.assertEqual(self.heir("libc.pthread_mutex_lock(mutex)"), errno.EOWNERDEAD)
        self.assert_heir_must_start_again()

    def test_a_mutex_that_was_let_go_earlier_harms_nobody(self):
        self.share_a_mutex()
        self.writer("os.pwrite(fd, b'o', 0); os.fsync(fd); libc.pthread_mutex_unlock(mutex)")
        self.write_half()
        self.writer.kill()
        self.assert_heir_commits()

    def test_a_robust_mutex_that_is_handed_on_long_before_the_death_is_over(self):
        need_awaited_writebacks()
        self.share_a_mutex()
        for caller in (self.writer, self.heir):
            caller("pages = mmap.mmap(fd, 0)")
        self.writer("pages[0:1] = b'n'")

        # A thread keeps its process's address space while its close waits for a stopped daemon.
        other = self.mount(size="64M")
        self.writer.open(other.dir / "file", "os.O_RDWR | os.O_CREAT", name="slow")
        other.process.send_signal(signal.SIGSTOP)
        self.addCleanup(other.process.send_signal, signal.SIGCONT)
        harness.wait_until(lambda: set(states_of(other.pid)) == {"T"}, "the daemon to stop")
        self.writer("threading.Thread(target=os.close, args=(slow,)).start()")
        slow = Path(f"/proc/{self.writer.process.pid}/fd/{self.writer('slow')}")
        harness.wait_until(lambda: not slow.is_symlink(), "the close to begin")

        self.writer.process.kill()
        self.assertEqual(self.heir("libc.pthread_mutex_lock(mutex)"), errno.EOWNERDEAD)
        self.heir("pages[2:3] = b'!'")
        self.assert_errno(errno.EBUSY, self.heir, "pages.flush()")
        other.process.send_signal(signal.SIGCONT)
        self.writer.process.wait()
        self.assert_errno(errno.EIO, self.heir, "pages.flush()")
        self.assertEqual(self.path.read_bytes(), b"old")

    def share_a_semaphore(self):
        identifier = harness.libc.semget(IPC_PRIVATE, 1, 0o600)
        self.addCleanup(harness.libc.semctl, identifier, 0, IPC_RMID)
        self.assertEqual(harness.libc.semctl(identifier, 0, SETVAL, 1), 0)
        for caller in (self.writer, self.heir):
            caller(f"exec({SEMAPHORE.format(identifier=identifier)!r})")
        self.writer("change_semaphore(-1)")
        return identifier

    def hand_over_a_semaphore(self, leave):
        identifier = self.share_a_semaphore()
        self.write_half()
        self.heir.send("change_semaphore(-1)")
        harness.wait_until(lambda: harness.libc.semctl(identifier, 0, GETNCNT), "the heir to wait")
        leave()
        self.writer.process.wait()
        self.heir.answer()
        self.assert_heir_must_start_again()

    def test_a_semaphore_that_a_death_lets_go(self):
        self.hand_over_a_semaphore(self.writer.kill)

    def test_a_semaphore_that_an_exit_lets_go(self):
        self.hand_over_a_semaphore(lambda: self.writer.send("os._exit(0)"))

    def test_the_semaphore_of_a_dead_writer_harms_nobody_else(self):
        self.share_a_semaphore()
        self.write_half()
        self.writer.kill()
        self.assert_heir_commits()

    def lock_another_file(self, caller):
        caller.open(self.lock, name="lock")
        caller("fcntl.flock(lock, fcntl.LOCK_SH)")

    def test_a_lock_file_and_a_close(self):
        self.lock_another_file(self.writer)
        self.lock_another_file(self.heir)
        self.write_half()
        self.writer("os.close(fd)")
        self.assert_heir_must_start_again()

    def test_a_lock_file_that_an_exit_lets_go_first(self):
        self.lock_another_file(self.heir)
        self.write_half()
        self.writer.send("os._exit(0)")
        self.writer.process.wait()
        self.assert_heir_must_start_again()

    def test_a_close_with_no_lock_harms_nobody(self):
        self.lock_another_file(self.heir)
        self.write_half()
        self.writer("os.close(fd)")
        self.assert_heir_commits()


if __name__ == "__main__":
    harness.main()
