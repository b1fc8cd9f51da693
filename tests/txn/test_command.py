"""`pagerfs txn`, with programs that know nothing of it."""

import errno
import fcntl
import os
import pty
import select
import signal
import subprocess
import termios
from pathlib import Path

import harness
from dax.support import PYTHON
from txn import callers

TXN = (harness.PAGERFS, "txn")

STATIC_PROGRAM = """
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>
int main(int argc, char **argv)
{
    int fd = open(argv[1], O_RDWR);
    char *bytes = mmap(0, 3, PROT_WRITE, MAP_SHARED, fd, 0);
    bytes[0] = 'b';
    return close(fd) || argc > 2;
}
"""

# Names each signal that it gets, and who sent it, until SIGTERM.
SIGNAL_NAMER = """
import os, signal
signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
print(os.getpid(), flush=True)
while (info := signal.sigwaitinfo(signal.valid_signals())).si_signo != signal.SIGTERM:
    print(signal.Signals(info.si_signo).name, info.si_pid, flush=True)
"""


def state_of(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0]
    except (FileNotFoundError, ProcessLookupError):
        return None


class Command(callers.TestCase):
    """Scripts run in the mount, with pagerfs on their PATH."""

    def where(self):
        path = f"{harness.PAGERFS.parent}:{os.environ['PATH']}"
        return {"cwd": self.fs.dir, "env": {**os.environ, "PATH": path}}

    def txn(self, files, script, status=0):
        return self.run_command(*TXN, *files.split(), "--", "sh", "-c", script, status=status,
                                **self.where())

    def launch(self, files, *command, **arguments):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        process = self.spawn(*TXN, *files.split(), "--", *command,
                             **{**pipes, **self.where(), **arguments})
        if process.stdin:
            self.addCleanup(process.stdin.close)
        return process

    def pause(self, files, before, after=":", **arguments):
        """Runs `before` and waits. Returns the process, and the shell's id. resume() goes on."""
        process = self.launch(files, "sh", "-c", f"{before}; echo $$; read _; {after}", **arguments)
        return process, int(process.stdout.readline())

    def resume(self, process, status=0):
        process.communicate("\n")
        self.assertEqual(process.returncode, status)

    def holds(self, **files):
        self.assertEqual({name: (self.fs.dir / name).read_text() for name in files}, files)


class Programs(Command):
    def setUp(self):
        super().setUp()
        self.start()

    def test_exit_0_commits_every_file(self):
        self.txn("file made ./file ./made", "printf new > file; printf a > made; printf b >> made")
        self.crash(self.fs)
        self.holds(file="new", made="ab")

    def test_any_other_end_undoes_them_and_is_reported(self):
        for ending, status in (("exit 3", 3), ("kill -TERM $$", 143), ("kill -KILL $$", 137)):
            with self.subTest(ending):
                self.txn("file made", f"echo more >> file; echo a > made; {ending}", status)
                self.holds(file="old", made="")

    def test_a_crash_keeps_what_the_command_synced(self):
        self.make("other")
        self.pause("file other", "printf 1 > file; printf 1 > other; sync file; printf 2 >> file")
        self.pagerfs("sync", self.fs.dir)
        self.crash(self.fs)
        self.holds(file="1", other="old")

    def test_the_command_may_commit_and_discard_by_name(self):
        self.txn("file made", "printf 1 > file; printf 1 > made; pagerfs sync file made && "
                 "printf 2 > file && pagerfs discard file && cat file >> made && "
                 "pagerfs sync made && printf 3 > made; exit 9", 9)
        self.holds(file="1", made="11")

    def test_cp_onto_a_plain_and_an_atomic_file(self):
        data = os.urandom(300000).hex()
        self.make("source", data.encode())
        for flag in ("-atomic", "+atomic"):
            with self.subTest(flag):
                self.make("file")
                self.pagerfs("attr", flag, self.path)
                self.txn("file", "cp source file; false", 1)
                self.holds(file="old")
                self.txn("file", "cp source file")
                self.holds(file=data)

    def test_sqlite_with_no_journal(self):
        harness.need_programs("sqlite3")
        sqlite = "sqlite3 db 'PRAGMA journal_mode=MEMORY' 'PRAGMA cache_size=5'"
        rows = "'INSERT INTO t SELECT randomblob(900) FROM generate_series(1, 200)'"
        self.txn("db", f"{sqlite} 'CREATE TABLE t(x)' {rows} {rows}")
        self.txn("db", f"{sqlite} 'DELETE FROM t WHERE rowid > 200' VACUUM")
        self.assertLess((self.fs.dir / "db").stat().st_size, 300000)
        self.txn("db", f"exec {sqlite} {rows} BEGIN {rows} '.shell kill -9 $PPID'", 137)
        self.crash(self.fs)
        said = self.txn("db", "sqlite3 db 'PRAGMA integrity_check' 'SELECT count(*) FROM t'").stdout
        self.assertEqual(said.split(), ["ok", "400"])

    def test_a_static_program_that_maps_the_file(self):
        harness.need_programs("cc")
        program = self.tmp / "static"
        self.run_command("cc", "-static", "-o", program, "-xc", "-", input=STATIC_PROGRAM)
        self.txn("file", f"{program} file fail", 1)
        self.holds(file="old")
        self.txn("file", f"{program} file fail; {program} file")
        self.crash(self.fs)
        self.holds(file="bld")

    def test_an_orphan_is_an_owner_and_is_reaped(self):
        gate, go = os.pipe()
        self.addCleanup(os.close, gate)
        self.addCleanup(os.close, go)
        orphan = f"setsid sh -c 'read _ < /proc/self/fd/{gate} && printf new > file; echo $$'"
        for status, contents in ((1, "old"), (0, "new")):
            process, _ = self.pause("file", f"({orphan} &)", f"exit {status}", pass_fds=[gate])
            os.write(go, b"\n")
            pid = int(process.stdout.readline())
            harness.wait_until(lambda: not state_of(pid), "the orphan to be reaped")
            self.holds(file="new")
            self.resume(process, status)
            self.holds(file=contents)

    def test_what_a_failed_command_leaves_running_cannot_finish_its_work(self):
        worker = "(echo ready; read _; printf ' and the rest' >> file)"
        process = self.launch("file", "sh", "-c", f"printf half > file; ({worker}; :); :",
                              stderr=subprocess.PIPE)
        process.stdout.readline()
        process.terminate()
        self.assertEqual(process.wait(), 128 + signal.SIGTERM)
        self.assertIn("killed 2 processes", process.communicate("\n")[1])
        self.holds(file="old")

    def leave_at_work(self, first, rest):
        """Runs a command that exits with 0 in the middle of its child's work."""
        script = (f"import mmap, os, sys; fd = os.open('file', os.O_RDWR); {first}\n"
                  f"if not os.fork(): sys.stdin.readline(); {rest}")
        process = self.launch("file", PYTHON, "-ISc", script, stderr=subprocess.STDOUT)
        ready = select.select([process.stdout], [], [], 60)[0]
        self.assertIn("waiting for process", process.stdout.readline() if ready else "")
        return process

    def test_the_commit_waits_for_a_writer_that_outlives_the_command(self):
        process = self.leave_at_work("os.write(fd, b'n')", "os.write(fd, b'ew')")
        process.communicate("\n")
        self.assertEqual(process.returncode, 0)
        self.crash(self.fs)
        self.holds(file="new")

    def test_a_writer_that_outlives_the_command_and_fails_commits_nothing(self):
        process = self.leave_at_work("m = mmap.mmap(fd, 0); m[:1] = b'n'; os.closerange(3, 99)",
                                     "os._exit(1)")
        self.assertIn("has failed", process.communicate("\n")[0])
        self.assertEqual(process.returncode, 125)
        self.holds(file="old")

    def test_a_signal_ends_the_wait_for_such_a_writer(self):
        process = self.leave_at_work("os.write(fd, b'n')", "os.write(fd, b'ew')")
        process.terminate()
        self.assertEqual(process.wait(), 128 + signal.SIGTERM)
        self.holds(file="old")

    def test_other_processes_are_left_running(self):
        gate, go = os.pipe()
        self.addCleanup(os.close, gate)
        self.addCleanup(os.close, go)
        waiter = f"(read _ < /proc/self/fd/{gate}; echo alive) &"
        for script, status in ((f"{waiter} exec pagerfs txn file -- false", 1),
                               (f"exec pagerfs txn file -- sh -c '{waiter}'", 0)):
            process = self.spawn("sh", "-c", script, stdout=subprocess.PIPE, pass_fds=[gate],
                                 **self.where())
            self.assertEqual(process.wait(), status)
            os.write(go, b"\n")
            self.assertEqual(process.stdout.read(), b"alive\n")

    def test_a_link_that_is_replaced_fails_the_commit(self):
        (self.fs.dir / "link").symlink_to("file")
        said = self.txn("link", "printf new > link; sed -i s/n/f/ link", 125).stderr
        self.assertIn("link now leads to another file", said)
        self.holds(file="old")

    def test_a_child_that_is_killed_in_mid_write_fails_the_commit(self):
        child = "sh -c 'exec 3>> file; echo half >&3; kill -9 $$'"
        self.assertIn("cannot commit file", self.txn("file", f"{child}; true", 125).stderr)
        self.holds(file="old")

    def test_nested(self):
        self.txn("file", "printf 1 > file; pagerfs txn file made -- sh -c 'printf 2 | tee -a file "
                 "> made' && printf 3 >> file")
        self.holds(file="123", made="2")
        self.txn("file", "printf 4 > file; pagerfs txn file -- false; printf 5 >> file; true", 125)
        self.holds(file="123")

    def test_a_begin_inside_joins(self):
        caller = self.caller(self.path, prefix=(*TXN, self.path, "--"))
        caller("begin(fd, NOWAIT); os.pwrite(fd, b'new', 0); os.fsync(fd)")
        caller("os.pwrite(fd, b'abandoned', 0)")
        caller.send("os._exit(1)")
        self.assertEqual(caller.process.wait(), 1)
        self.holds(file="new")

    def test_killing_it_kills_the_command_and_undoes_the_changes(self):
        process, shell = self.pause("file", "printf half > file")
        process.kill()
        process.wait()
        self.holds(file="old")
        harness.wait_until(lambda: state_of(shell) in (None, "Z"), "the command to die")
        self.txn("file", "printf er >> file")
        self.holds(file="older")

    def test_names_and_contents_are_closed_to_others(self):
        other = self.make("other")
        process, _ = self.pause("file", "printf new > file", "! rm file && ! sed -i s/n/f/ file")
        self.assert_errno(errno.EBUSY, os.unlink, self.path)
        self.assert_errno(errno.EBUSY, os.rename, other, self.path)
        self.assert_errno(errno.EBUSY, os.rename, self.path, other)
        self.assert_errno(errno.EBUSY, self.path.write_text, "a stranger's")
        for verb in ("sync", "discard"):
            self.assertIn("another process", self.pagerfs(verb, self.path, status=1).stderr)
        self.resume(process)
        self.holds(file="new", other="old")
        self.path.unlink()

    def test_many_at_once_in_any_order_of_files(self):
        script = "n=$(cat a); printf $((n + 1)) > a; cp a b"
        processes = [self.launch(files, "sh", "-c", script) for files in ("a b", "b a") * 6]
        self.assertEqual([process.wait() for process in processes], [0] * 12)
        self.holds(a="12", b="12")

    def test_a_file_that_is_replaced_while_it_waits(self):
        owner = self.owner(self.path)
        process = self.launch("file", "sh", "-c", "printf half > file; false")
        self.wait_for_waiters(self.path, process)
        self.make("other", b"replaced").rename(self.path)
        owner("os.fsync(fd)")
        self.assertEqual(process.wait(), 1)
        self.holds(file="replaced")

    def test_a_full_volume_fails_the_commit(self):
        store = "import mmap; f = open('file', 'r+b'); f.truncate(80 << 20); " \
                "mmap.mmap(f.fileno(), 0)[::4096] = b'x' * 20480"
        said = self.txn("file", f'{PYTHON} -IS -c "{store}"; true', 125).stderr
        self.assertIn("cannot commit file", said)
        self.holds(file="old")


class Signals(Command):
    def setUp(self):
        super().setUp()
        self.start()

    def terminal(self):
        master, slave = pty.openpty()
        self.addCleanup(os.close, master)
        self.addCleanup(os.close, slave)
        return master, slave

    def test_they_are_passed_on_and_the_command_decides(self):
        process = self.launch("file", PYTHON, "-ISc", SIGNAL_NAMER)
        process.stdout.readline()
        for name in ("SIGINT", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGALRM", "SIGRTMIN"):
            process.send_signal(getattr(signal, name))
            self.assertEqual(process.stdout.readline(), f"{name} {process.pid}\n")
        process.terminate()
        self.assertEqual(process.wait(), 0)
        process, _ = self.pause("file", "printf half > file")
        process.terminate()
        self.assertEqual(process.wait(), 128 + signal.SIGTERM)
        self.holds(file="old")

    def test_those_of_the_terminal_come_once(self):
        master, slave = self.terminal()
        process = self.spawn("setsid", "--ctty", *TXN, self.path, "--", PYTHON, "-ISc",
                             SIGNAL_NAMER, stdin=slave, stdout=subprocess.PIPE, text=True)
        process.stdout.readline()
        process.send_signal(signal.SIGSTOP)  # so that a second one could not merge with the first
        harness.wait_until(lambda: state_of(process.pid) == "T", "it to stop")
        os.write(master, termios.tcgetattr(slave)[6][termios.VINTR])
        self.assertEqual(process.stdout.readline(), "SIGINT 0\n")
        fcntl.ioctl(master, termios.TIOCSWINSZ, b"\1" * 8)
        self.assertEqual(process.stdout.readline(), "SIGWINCH 0\n")
        process.send_signal(signal.SIGCONT)
        self.assertEqual(process.stdout.readline(), f"SIGCONT {process.pid}\n")
        process.send_signal(signal.SIGRTMIN)
        self.assertEqual(process.stdout.readline(), f"SIGRTMIN {process.pid}\n")
        process.terminate()
        self.assertEqual(process.wait(), 0)

    def test_the_job_stops_and_goes_on(self):
        process = self.launch("file", "sh", "-c", "echo $$; read _; printf new > file",
                              process_group=0)
        both = (process.pid, int(process.stdout.readline()))
        process.send_signal(signal.SIGTSTP)
        harness.wait_until(lambda: [state_of(pid) for pid in both] == ["T", "T"], "both to stop")
        process.send_signal(signal.SIGCONT)
        self.resume(process)
        self.holds(file="new")

    def test_the_command_starts_as_it_would_have(self):
        env = ("env", "--ignore-signal=CHLD,HUP", "--block-signal=USR1")
        for probe in (("grep", "^Sig[BI]", "/proc/self/status"), ("ls", "/proc/self/fd")):
            self.assertEqual(self.run_command(*env, *TXN, self.path, "--", *probe).stdout,
                             self.run_command(*env, *probe).stdout)

    def test_it_says_on_a_terminal_that_it_waits(self):
        master, slave = self.terminal()
        owner = self.owner(self.path)
        loud = self.launch("file", "cat", "file", stderr=slave)
        self.assertIn(b"waiting for the transaction that holds file", os.read(master, 999))
        self.wait_for_waiters(self.path, loud)
        quiet = self.launch("file", "touch", "ran", stderr=subprocess.PIPE)
        self.wait_for_waiters(self.path, loud, quiet)
        quiet.terminate()
        self.assertEqual(quiet.communicate(), ("", ""))
        loud.send_signal(signal.SIGSTOP)
        harness.wait_until(lambda: state_of(loud.pid) == "T", "it to stop")
        loud.send_signal(signal.SIGCONT)
        owner("os.fsync(fd)")
        self.assertEqual((loud.communicate()[0], loud.returncode), ("new", 0))
        self.assertEqual(os.listdir(self.fs.dir), ["file"])


class Mounts(Command):
    def refused(self, status, message, *words):
        result = self.pagerfs("txn", *words, status=status, **self.where())
        self.assertIn(message, result.stderr)
        self.assertEqual(os.listdir(self.fs.dir), ["file"])

    def test_refusals_name_the_cause_and_make_nothing(self):
        self.start()
        run = ("--", "touch", "ran")
        self.refused(2, "needs -- between", "file", "sh", "-c", "true")
        self.refused(2, "needs a FILE", "--", "git", "checkout", "--", "file")
        self.refused(2, "needs a COMMAND", "file", "--")
        self.refused(2, "unknown option '--force'", "file", "--force", *run)
        self.refused(125, ". is not a regular file", "made", ".", *run)
        self.refused(125, "not on pagerfs", "made", self.tmp / "elsewhere", *run)
        self.assertFalse((self.tmp / "elsewhere").exists())
        self.refused(125, "no/such: No such file", "made", "no/such", *run)
        self.refused(125, "different mounts", "made", self.mount(size="16M").dir / "made", *run)
        self.refused(125, "at most 16 files", *range(17), *run)
        self.refused(126, "cannot run ./file", "file", "--", "./file")
        self.refused(127, "cannot run ./gone", "file", "--", "./gone")
        self.fs.remount("sync")
        self.refused(125, "syncs every write", "file", *run)
        self.fs.remount("ro")
        self.refused(125, "Read-only file system", "file", *run)
        self.fs.remount("")
        self.txn(" ".join(map(str, range(16))), "printf new | tee 0 > 15")

    def test_a_daemon_that_cannot_see_the_command(self):
        harness.need_root()
        no_leak_check = "LSAN_OPTIONS=detect_leaks=0"  # it needs a /proc of its own
        self.start(prefix=("env", no_leak_check, "unshare", "--pid", "--kill-child"))
        self.refused(125, "cannot see the processes", "file", "--", "touch", "ran")

    def test_under_passthrough(self):
        self.fs = self.dax_mount("passthrough")
        self.path = self.make("file")
        store = "import mmap; f = open('file', 'r+b'); mmap.mmap(f.fileno(), 0)[:] = b'new'"
        self.txn("file", f'{PYTHON} -IS -c "{store}"; false', 1)
        self.holds(file="old")
        self.txn("file", f'{PYTHON} -IS -c "{store}"')
        self.crash(self.fs)
        with open(self.path) as file:
            self.assertEqual(file.read(), "new")
            self.refused(125, "open by passthrough", "file", "--", "touch", "ran")

    def test_with_direct_mappings(self):
        self.fs = self.dax_mount()
        self.make("file")
        store = "import mmap; f = open('file', 'r+b'); mmap.mmap(f.fileno(), 0)[:] = b'new'"
        self.txn("file", f'pagerfs run {PYTHON} -IS -c "{store}"; false', 1)
        self.holds(file="old")
        self.txn("file", f'pagerfs run {PYTHON} -IS -c "{store}"')
        self.assertEqual(self.fs.stats()["dax"]["direct_maps"], 2)
        self.crash(self.fs)
        self.holds(file="new")

    def test_an_ordinary_user(self):
        path = self.mount(size="16M", user=True).dir / "file"
        for script, status in (("printf new > $0", 0), ("printf half > $0; false", 1),
                               ("(printf er >> $0); chmod a-w $0", 0)):
            self.pagerfs("txn", path, "--", "sh", "-c", script, path, status=status, user=True)
        self.assertEqual(self.run_command("cat", path, user=True).stdout, "newer")
        said = self.pagerfs("txn", path, "--", "true", status=125, user=True).stderr
        self.assertIn("Permission denied", said)


if __name__ == "__main__":
    harness.main()
