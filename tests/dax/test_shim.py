"""`pagerfs run`: unmodified programs get direct mappings, and notice nothing else."""

import errno
import os
import shutil
import subprocess
import signal

import harness
import support
from support import MIB, PAGE, RUN

CASES = support.PROGRAMS / "posix_cases"
SHIM = harness.BUILD / "client" / ".libs" / "libpagerfs-shim.so"
MADV_WILLNEED, MADV_DONTNEED, MADV_REMOVE, MADV_ALWAYS_NEED = 3, 4, 9, 0x70660001


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir() if path.is_file()}


class Semantics(support.TestCase):
    def assert_like_host(self, mount, *prefix):
        """Every case passes, and leaves on the disk what it leaves on the host's filesystem."""
        host = self.new_path("host")
        host.mkdir()
        self.run_command(CASES, host)
        self.run_command(*prefix, CASES, mount.dir)
        self.assert_nothing_held(mount)
        stats = mount.stats()["dax"]
        mount.remount("dax=never")
        self.assertEqual(contents(mount.dir), contents(host))
        return stats

    def test_direct(self):
        stats = self.assert_like_host(self.dax_mount(), *RUN)
        self.assertEqual(stats["page_cache_opens"], 0)
        self.assertGreater(stats["write_faults"], 50)

    def test_passthrough(self):
        stats = self.assert_like_host(self.dax_mount("passthrough"))
        self.assertEqual((stats["page_cache_opens"], stats["direct_maps"]), (0, 0))

    def test_other_mappings_are_left_alone(self):
        stats = self.assert_like_host(self.dax_mount("dax=inode"), *RUN)
        self.assertEqual((stats["direct_opens"], stats["direct_maps"]), (0, 0))


class Shim(support.TestCase):
    def test_with_jemalloc(self):
        mount = self.dax_mount()
        path = self.make_file(mount, MIB)
        script = 'LD_PRELOAD="libjemalloc.so.2:$LD_PRELOAD" exec "$@"'
        puppet = self.puppet(prefix=(*RUN, "sh", "-c", script, "sh"))
        if not puppet("hasattr(libc, 'mallctl')"):
            harness.skip("needs libjemalloc.so.2")
        puppet(f"m = Mapping({str(path)!r})")
        self.assertEqual(puppet("serve_in_child()"), "child")
        puppet(f"for i in range(20): m.put(i * {PAGE}, b'a'); bytearray(i * {MIB})")
        puppet("m.sync()")
        self.assertEqual(puppet("os._exit(0)"), 0)
        self.assertEqual(mount.stats()["dax"]["syncs"], 1)

    def test_a_mount_that_appears_later_or_comes_back(self):
        self.need_direct()
        puppet = self.puppet(shim=True)
        mount = self.dax_mount()
        path = self.make_file(mount, PAGE)
        for text in (b"first", b"again"):
            puppet(f"m = Mapping({str(path)!r}); m.put(0, {text}); m.unmap()")
            self.assertEqual(mount.stats()["dax"]["direct_maps"], 1)
            mount.remount()
            self.assertEqual(path.read_bytes()[:5], text)

    def test_opens_by_a_thread_in_a_pid_namespace_relative_to_a_directory(self):
        harness.need_root()
        mount = self.dax_mount()
        self.make_file(mount, PAGE)
        puppet = self.puppet(shim=True, prefix=("unshare", "--pid", "--fork", "--kill-child"))
        puppet(f"import threading; at = os.open({str(mount.dir)!r}, os.O_PATH); fds = []")
        puppet("t = threading.Thread(target=lambda: fds.append(os.open('file', 2, dir_fd=at)))")
        puppet("t.start(); t.join(); m = mmap.mmap(fds[0], 0)")
        self.assertEqual(mount.stats()["dax"]["direct_mappings"], 1)
        puppet.end()

    def test_exec_of_an_ordinary_program_ends_the_registration(self):
        mount = self.dax_mount()
        path = self.make_file(mount, PAGE)
        script = 'read -r _ <"$1"; exec env -u LD_PRELOAD "$0" fill "$1" 1'
        self.run_command(*RUN, "sh", "-c", script, support.WORKLOAD, path)
        stats = mount.stats()["dax"]
        self.assertEqual((stats["direct_opens"], stats["unmappable_opens"]), (1, 0))

    def test_advice_becomes_hints(self):
        mount = self.dax_mount("dax=always,cache=8M")
        kept = self.make_file(mount, MIB, "kept")
        large = self.make_file(mount, 24 * MIB, "large")
        mount.remount()
        puppet = self.puppet(kept, shim=True)
        puppet(f"m.call('madvise', {MADV_WILLNEED})")
        harness.wait_until(lambda: mount.stats()["pager"]["clean_pages"] >= 256, "the prefetch")
        for advice, evicted in ((MADV_DONTNEED, True), (MADV_ALWAYS_NEED, False)):
            puppet(f"m.call('madvise', {advice}); Mapping({str(large)!r}).touch_all()")
            before = mount.stats()["pager"]["read_requests"]
            self.assertEqual(puppet("m.touch_all()"), 256)
            self.assertEqual(mount.stats()["pager"]["read_requests"] > before, evicted)
        self.assert_errno(errno.EOPNOTSUPP, puppet, f"m.call('madvise', {MADV_REMOVE})")

    def test_msync_and_fsync_are_durable(self):
        mount = self.dax_mount("dax=always,flush=3600")
        path = self.make_file(mount, 4 * PAGE)
        for text, sync in ((b"m", "m.sync(length=1)"), (b"f", "os.fsync(os.open(path, 0))")):
            puppet = self.puppet(path, shim=True)
            puppet(f"path = {str(path)!r}; m.put(0, {text}); {sync}; m.put(1, b'x')")
            self.crash(mount)
            self.assertEqual(path.read_bytes()[:2], text + b"\1")

    def test_a_ranged_msync_commits_all_of_an_atomic_file(self):
        for options in ("dax=never", "dax=always"):
            mount = self.dax_mount(options)
            path = self.make_file(mount, 4 * MIB)
            self.pagerfs("attr", "+atomic", path)
            puppet = self.puppet(path, shim=True)
            puppet(f"m.put(0, b'a'); m.put({3 * MIB}, b'a'); m.sync(length=1); m.put(0, b'x')")
            self.crash(mount)
            self.assertEqual(path.read_bytes()[:: 3 * MIB], b"aa", options)

    def test_the_death_of_the_daemon_is_sigbus(self):
        mount = self.dax_mount()
        path = self.make_file(mount, MIB)
        waiting, syncing = (self.puppet(path, shim=True) for _ in range(2))
        mount.process.send_signal(signal.SIGSTOP)
        os.waitpid(mount.pid, os.WUNTRACED)
        waiting.send("m.touch_all()")
        mount.kill()
        self.assertEqual(waiting.end(), -signal.SIGBUS)
        self.assert_errno(errno.EIO, syncing, "m.sync()")

    def test_sigterm_keeps_the_stores_and_ends_the_mappings(self):
        for options, shim in (("dax=always", True), ("passthrough", False)):
            mount = self.dax_mount(options)
            path = self.make_file(mount, MIB)
            puppet = self.puppet(path, shim=shim)
            puppet("m.put(0, b'a')")
            mount.terminate()
            puppet.send("m.touch_all()")
            self.assertEqual(puppet.end(), -signal.SIGBUS)
            mount.start()
            self.assertEqual(path.read_bytes()[:2], b"a\1")


class Command(support.TestCase):
    def test_exit_status(self):
        self.run_command(*RUN, "sh", "-c", "exit 7", status=7)
        missing = self.run_command(*RUN, "no-such-program", status=127)
        self.assertIn("no-such-program", missing.stderr)
        self.run_command(*RUN, self.tmp, status=126)

    def test_an_ordinary_user_gets_no_direct_mappings_but_a_durable_msync(self):
        self.need_unprivileged_user()
        mount = self.dax_mount("passthrough,flush=3600")
        path = self.make_file(mount, support.PAGE)
        result = self.run_command(*RUN, "true", user=True)
        self.assertIn("without direct mappings", result.stderr)
        program = self.puppet(shim=True, user=True, stderr=subprocess.DEVNULL)
        program(f"import mmap; m = mmap.mmap(os.open({str(path)!r}, os.O_RDWR), 0)")
        self.assertEqual(self.mapping_of(mount, path)[0], "passthrough")
        program("m[0] = 65; m.flush()")
        self.crash(mount)
        self.assertEqual(path.read_bytes()[:2], b"A\1")

    def test_a_tree_that_was_moved_to_a_path_with_a_space(self):
        self.need_direct()
        top = self.tmp / "a b"
        for original in (harness.PAGERFS, SHIM):
            copy = top / original.relative_to(harness.BUILD)
            copy.parent.mkdir(parents=True)
            shutil.copy(original, copy)
        maps = self.run_command(top / "bin" / "pagerfs", "run", "cat", "/proc/self/maps").stdout
        self.assertIn(f"{top}/client/.libs/{SHIM.name}", maps)


if __name__ == "__main__":
    harness.main()
