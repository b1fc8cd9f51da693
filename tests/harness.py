"""The base of every test that runs the pagerfs command or mounts a volume.

    import harness

    class Example(harness.TestCase):
        def test_a_file_outlives_its_mount(self):
            mount = self.mount(options="cache=16M")
            (mount.dir / "file").write_text("hello")
            mount.remount()
            self.assertEqual((mount.dir / "file").read_text(), "hello")

    if __name__ == "__main__":
        harness.main()

When a test ends, what it left mounted is unmounted and checked with fsck, and it fails if a daemon
died or a sanitizer spoke. Root's tests run in a mount namespace of their own.

To run one file by hand, from the build directory:
    PYTHONPATH=../tests python3 ../tests/mount/test_files.py [Class.test_name]
"""

import ctypes
import functools
import json
import os
import pickle
import pwd
import re
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import unittest
from pathlib import Path

SOURCE = Path(__file__).resolve().parent.parent
BUILD = Path(os.environ.get("PAGERFS_BUILD", ".")).resolve()
PAGERFS = Path(os.environ.get("PAGERFS_COMMAND", BUILD / "bin" / "pagerfs"))
IN_CI = os.environ.get("CI") == "true"
IS_ROOT = os.geteuid() == 0

# The ordinary user of `user=True`: nobody if the tests run as root, else whoever runs them.
USER_UID = pwd.getpwnam("nobody").pw_uid if IS_ROOT else os.geteuid()
USER_GID = pwd.getpwnam("nobody").pw_gid if IS_ROOT else os.getegid()

SANITIZER_REPORT = re.compile(r"(Address|Leak|Thread|UndefinedBehavior)Sanitizer|runtime error:")

CLONE_NEWNS = 0x20000
MNT_DETACH = 2
PR_SET_PDEATHSIG = 1
SKIPPED_STATUS = 77

libc = ctypes.CDLL(None, use_errno=True)


def setting(name, default):
    """A count or a seed that a soak overrides through the environment."""
    return int(os.environ.get(name, default))


def skip(reason):
    """Ends a test that this machine cannot run. With CI=true that is a failure."""
    raise unittest.SkipTest(reason)


def need_root():
    if not IS_ROOT:
        skip("needs root")


def need_programs(*names):
    for name in names:
        if not shutil.which(name):
            skip(f"needs the program {name}")


def need_fuse():
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        skip("needs access to /dev/fuse")


@functools.cache
def sanitizer():
    """What the build gave to -fsanitize=, or ""."""
    found = re.search(r"^SANITIZE = -fsanitize=(\S+)", (BUILD / "Makefile").read_text(), re.M)
    return found[1] if found else ""


def wait_until(condition, what, timeout=30):
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise AssertionError(f"timed out waiting for {what}")
        time.sleep(0.002)


def mount_table():
    """Each mount as (directory, type, source, options), in the order they were made."""

    def unescape(field):
        return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), field))

    lines = Path("/proc/self/mounts").read_bytes().splitlines()
    rows = ([unescape(field) for field in line.split(b" ")] for line in lines)
    return [(Path(row[1]), row[2], row[0], row[3].split(",")) for row in rows]


def is_mounted(directory):
    """Unlike os.path.ismount, this never asks the daemon."""
    return any(row[0] == Path(directory) for row in mount_table())


def detach(directory):
    """Takes a mount away, whatever the state of its daemon and its users."""
    if libc.umount2(os.fsencode(directory), MNT_DETACH) != 0 and not IS_ROOT:
        subprocess.run(["fusermount3", "-uzq", directory], check=False)


@functools.cache
def enter_namespace():
    """Makes every later mount end with this process. Returns whether that was possible."""
    if not IS_ROOT or libc.unshare(CLONE_NEWNS) != 0:
        return False
    subprocess.run(["mount", "--make-rslave", "/"], check=True)
    # A copy of someone else's mount would keep their daemon alive after they unmount it.
    needed = (SOURCE, BUILD, Path.cwd(), Path(tempfile.gettempdir()).resolve())
    for directory, kind, _, _ in reversed(mount_table()):
        if kind.endswith(".pagerfs") and not any(path.is_relative_to(directory) for path in needed):
            detach(directory)
    return True


def _credentials(user):
    if not (user and IS_ROOT):
        return {}
    return {"user": USER_UID, "group": USER_GID, "extra_groups": []}


def _die_with_parent():
    libc.prctl(PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)


class Mount:
    """A volume, a directory, and the foreground daemon that joins them."""

    def __init__(self, test, volume, directory, options, user, prefix):
        self.test = test
        self.volume = volume
        self.dir = directory
        self.options = options
        self.user = user
        self.prefix = prefix
        self.process = None
        self.log_path = test.new_path("log")
        self.check_at_end = True  # clear it in a test that damages the volume

    @property
    def pid(self):
        return self.process.pid

    def log(self):
        """All that the daemons of this mount have printed."""
        return self.log_path.read_text(errors="replace")

    def start(self, options=None):
        """Mounts, with the last options unless new ones are given."""
        if options is not None:
            self.options = options
        command = [*self.prefix, PAGERFS, "mount", "--foreground"]
        command += ["-o", self.options] if self.options else []
        with open(self.log_path, "ab") as log:
            self.process = self.test.spawn(
                *command, self.volume, self.dir, user=self.user, stdout=log, stderr=log
            )
        wait_until(lambda: is_mounted(self.dir) or self.process.poll() is not None, "the mount")
        if self.process.poll() is not None:
            self._reap(expected=None)
        self.test.in_child(os.statvfs, self.dir, user=self.user)

    def unmount(self):
        """Unmounts, and waits for the daemon to exit with success."""
        if IS_ROOT:
            if libc.umount2(os.fsencode(self.dir), 0) != 0:
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), str(self.dir))
        else:
            self.test.run_command("fusermount3", "-u", self.dir)
        self.wait()

    def wait(self, status=0):
        """Waits for a daemon that something else has told to end."""
        self._reap(expected=status)

    def remount(self, options=None):
        self.unmount()
        self.start(options)

    def terminate(self):
        """Sends SIGTERM, and waits for the daemon to exit with success."""
        self.process.terminate()
        self.wait()

    def kill(self, leave_stale=False):
        """Kills the daemon, and takes its dead mount away. start() mounts again."""
        self.process.kill()
        self._reap(expected=-signal.SIGKILL)
        if not leave_stale:
            detach(self.dir)

    def stats(self):
        return json.loads(self.test.pagerfs("stats", "--json", self.dir, user=self.user).stdout)

    def peak_memory(self):
        """The most that the daemon has had resident, in bytes."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024

    def check(self):
        """Unmounts, and requires a clean fsck."""
        self.unmount()
        self.test.fsck(self.volume)

    def _reap(self, expected):
        status = self.process.wait(timeout=self.test.time_limit)
        self.process = None
        if status != expected or SANITIZER_REPORT.search(self.log()):
            raise AssertionError(f"the daemon ended with status {status}:\n{self.log()}")

    def _finish(self):
        if not self.process:
            return
        try:
            self.unmount()
        except OSError:  # still in use, or gone already
            self.terminate()
        if self.check_at_end:
            self.test.fsck(self.volume)


class TestCase(unittest.TestCase):
    """`self.tmp` is a directory that any user can enter. It goes when the test ends."""

    time_limit = setting("TEST_TIME_LIMIT", 120)  # seconds for each test

    def setUp(self):
        self.tmp = Path(tempfile.mkdtemp(prefix="pagerfs-test-")).resolve()
        self.tmp.chmod(0o1777)
        self._names = 0
        self._processes = []
        self._mounts = []
        self._bound_outside = []
        self._user_build = None
        watchdog = threading.Timer(self.time_limit, self._time_out)
        signal.signal(signal.SIGALRM, lambda *_: self.fail(f"ran for over {self.time_limit} s"))
        watchdog.start()
        self.addCleanup(self._remove_everything)
        self.addCleanup(watchdog.join)
        self.addCleanup(watchdog.cancel)

    def new_path(self, stem):
        self._names += 1
        return self.tmp / f"{stem}{self._names}"

    def spawn(self, *command, user=False, **arguments):
        """Starts a subprocess.Popen that will not outlive the test."""
        if user and IS_ROOT:
            command = [self._reachable_by_user(word) for word in command]
            arguments.setdefault("cwd", self.tmp)
        arguments.setdefault("stdin", subprocess.DEVNULL)
        process = subprocess.Popen(
            [word if isinstance(word, bytes) else str(word) for word in command],
            preexec_fn=_die_with_parent,
            **_credentials(user),
            **arguments,
        )
        self._processes.append(process)
        return process

    def run_command(self, *command, status=0, input=None, **arguments):
        """Runs to the end, and returns a CompletedProcess of text. `status=None` accepts any."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        if input is not None:
            pipes["stdin"] = subprocess.PIPE
        process = self.spawn(*command, errors="surrogateescape", **{**pipes, **arguments})
        out, err = process.communicate(input)
        if status not in (None, process.returncode) or SANITIZER_REPORT.search(err or ""):
            words = " ".join(map(str, command))
            self.fail(f"{words}: status {process.returncode}, expected {status}\n{out}{err}")
        return subprocess.CompletedProcess(command, process.returncode, out, err)

    def pagerfs(self, *words, **arguments):
        return self.run_command(PAGERFS, *words, **arguments)

    def in_child(self, function, *arguments, user=False, groups=()):
        """Calls a function in a forked child, and returns or raises what it did."""
        reader, writer = os.pipe()
        pid = os.fork()
        if pid == 0:
            self._be_child(writer, lambda: function(*arguments), user, groups)
        os.close(writer)
        try:
            with open(reader, "rb") as pipe:
                outcome = pipe.read()
        except BaseException:
            os.kill(pid, signal.SIGKILL)
            raise
        finally:
            status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        self.assertEqual(status, 0, "the child did not finish")
        value, error = pickle.loads(outcome)
        if error:
            raise error
        return value

    def mkfs(self, size="128M", *words, path=None, user=False):
        """Makes a volume, and returns its path."""
        volume = path or self.new_path("volume")
        self.pagerfs("mkfs", "--size", size, *words, volume, user=user)
        return volume

    def mount(self, volume=None, options="", *, size="128M", directory=None, user=False, prefix=()):
        """Mounts a volume, by default a new one. `prefix` is a command to run the daemon under.

        Only the user can enter the mount of `user=True`, unless the options say allow_other.
        """
        need_fuse()
        volume = volume or self.mkfs(size, user=user)
        if not directory:
            directory = self.new_path("mount")
            directory.mkdir()
            if user:
                os.chown(directory, USER_UID, USER_GID)
        mount = Mount(self, volume, directory, options, user, prefix)
        self._mounts.append(mount)
        self.addCleanup(mount._finish)
        mount.start()
        return mount

    def fsck(self, volume):
        """Requires that the volume is clean, data included."""
        return self.pagerfs("fsck", "-n", "--data", volume)

    def assert_errno(self, expected, function, *arguments, **keywords):
        with self.assertRaises(OSError) as caught:
            function(*arguments, **keywords)
        self.assertEqual(os.strerror(caught.exception.errno), os.strerror(expected))

    @staticmethod
    def _be_child(writer, call, user, groups):
        try:
            if user and IS_ROOT:
                os.setgroups(groups)
                os.setgid(USER_GID)
                os.setuid(USER_UID)
            _die_with_parent()
            try:
                outcome = call(), None
            except Exception as error:
                outcome = None, error
            with open(writer, "wb") as pipe:
                pickle.dump(outcome, pipe)
            os._exit(0)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)

    def _reachable_by_user(self, word):
        """The build may lie under a private home, so the user is shown it somewhere else."""
        if not self._user_build:
            self._user_build = self._admit_user()
        if isinstance(word, Path) and word.is_relative_to(BUILD):
            return self._user_build / word.relative_to(BUILD)
        return word

    def _admit_user(self):
        if not enter_namespace():
            skip("needs a mount namespace, to let an ordinary user open /dev/fuse")
        need_fuse()
        private = self.tmp / "user"
        private.mkdir()
        self.run_command("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", private)
        os.mknod(private / "fuse", stat.S_IFCHR, os.stat("/dev/fuse").st_rdev)
        (private / "fuse").chmod(0o666)
        (private / "fuse.conf").write_text("user_allow_other\n")
        (private / "build").mkdir()
        for source, target in (("fuse", "/dev/fuse"), ("fuse.conf", "/etc/fuse.conf")):
            if os.path.exists(target):
                self.run_command("mount", "--bind", private / source, target)
                self._bound_outside.append(target)
        self.run_command("mount", "--bind", BUILD, private / "build")
        return private / "build"

    def _time_out(self):
        """Only the death of its daemon frees a thread that waits for a FUSE reply."""
        for mount in self._mounts:
            print(f"the log of {mount.dir}:\n{mount.log()}", file=sys.stderr)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGALRM)
        for process in self._processes:
            process.kill()

    def _remove_everything(self):
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.wait()
            for pipe in (process.stdout, process.stderr):
                if pipe:
                    pipe.close()
        for target in self._bound_outside:
            detach(target)
        for directory, _, _, _ in reversed(mount_table()):
            if directory.is_relative_to(self.tmp):
                detach(directory)
        # Deleting through a mount that stayed would reach files that are not the test's.
        self.assertFalse([row for row in mount_table() if row[0].is_relative_to(self.tmp)])
        shutil.rmtree(self.tmp)


def _announce(line):
    """make check hides a test's output, but hands it the terminal as descriptor 9."""
    print(line, file=sys.stderr)
    if "PAGERFS_BUILD" in os.environ and os.path.exists("/proc/self/fd/9"):
        os.write(9, f"{line}\n".encode())


def main():
    if not PAGERFS.exists():
        sys.exit(f"{PAGERFS} is missing: run from the build directory, or set PAGERFS_BUILD")
    os.umask(0o022)
    enter_namespace()
    result = unittest.main(exit=False, verbosity=2).result
    for test, reason in result.skipped:
        _announce(f"SKIPPED {test.id()}: {reason}")
    if not result.wasSuccessful() or (result.skipped and IN_CI):
        sys.exit(1)
    sys.exit(SKIPPED_STATUS if len(result.skipped) >= result.testsRun else 0)
