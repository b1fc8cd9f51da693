"""The daemon itself: how it starts and stops, and what it costs."""

import contextlib
import errno
import mmap
import multiprocessing
import os
import random
import re
import signal
import subprocess
import threading
import time
from pathlib import Path

import harness

MIB = 1 << 20


def context_switches(pid):
    statuses = (path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/status"))
    return sum(int(n) for text in statuses for n in re.findall(r"ctxt_switches:\s*(\d+)", text))


class Lifetime(harness.TestCase):
    def test_the_mount_table_names_a_volume_with_an_odd_path(self):
        for user in (False, True):
            with self.subTest(user=user):
                volume = self.mkfs(path=self.new_path("a, b\\c,ro"), user=user)
                mount = self.mount(volume, "noexec,noatime", user=user)
                ((_, kind, source, options),) = [
                    row for row in harness.mount_table() if row[0] == mount.dir
                ]
                self.assertEqual((kind, source), ("fuse.pagerfs", str(volume)))
                self.assertLessEqual({"rw", "noexec", "noatime"}, set(options))

    def test_strictatime_moves_atime_for_a_cached_file(self):
        for options, moves in (("strictatime", True), ("relatime", False)):
            with self.subTest(options):
                path = self.mount(options=options).dir / "file"
                path.write_bytes(bytes(4096))
                path.read_bytes()
                future = time.time_ns() + 3600 * 10**9
                os.utime(path, ns=(future, 1))
                self.assertEqual(path.stat().st_atime_ns, future)
                path.read_bytes()
                self.assertEqual(path.stat().st_atime_ns < future, moves)

    def test_an_ordinary_user_mounts_writes_and_stops(self):
        mount = self.mount(user=True)
        self.in_child((mount.dir / "file").write_text, "mine", user=True)
        mount.terminate()
        self.assertFalse(harness.is_mounted(mount.dir))
        mount.start()
        self.assertEqual(self.in_child((mount.dir / "file").read_text, user=True), "mine")

    def test_sigterm_saves_what_only_the_kernel_holds(self):
        mount = self.mount(options="flush=1000")
        (mount.dir / "written").write_text("unsynced")
        (mount.dir / "mapped").write_bytes(bytes(MIB))
        with open(mount.dir / "mapped", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
            mapping[-6:] = b"stored"
            mount.terminate()
        self.assertFalse(harness.is_mounted(mount.dir))
        mount.start()
        self.assertEqual((mount.dir / "written").read_text(), "unsynced")
        self.assertEqual((mount.dir / "mapped").read_bytes()[-6:], b"stored")

    def test_sigterm_ends_a_busy_daemon(self):
        def seek_past_stores():  # each seek makes the daemon wait for a writeback
            with contextlib.suppress(OSError):
                while True:
                    file.truncate(0)
                    file.truncate(MIB)
                    with mmap.mmap(file.fileno(), 0) as mapping:
                        mapping[::4096] = bytes([1] * 256)
                        file.seek(0, os.SEEK_DATA)

        mount = self.mount()
        for _ in range(3):
            with open(mount.dir / "file", "w+b", buffering=0) as file:
                child = multiprocessing.get_context("fork").Process(target=seek_past_stores)
                written = mount.stats()["fs"]["bytes_written"]
                child.start()
                self.addCleanup(child.kill)
                harness.wait_until(lambda: mount.stats()["fs"]["bytes_written"] > written, "work")
                mount.terminate()
                child.join()
            mount.start()

    def test_stopping_after_a_lazy_unmount_spares_the_next_mount(self):
        old = self.mount()
        with open(old.dir / "busy", "wb"):
            harness.detach(old.dir)
            new = self.mount(directory=old.dir)
            old.terminate()
        self.assertTrue(harness.is_mounted(new.dir))

    def test_a_read_only_mount_changes_nothing(self):
        mount = self.mount()
        (mount.dir / "file").write_text("text")
        mount.remount("ro")
        self.assertEqual((mount.dir / "file").read_text(), "text")
        self.assert_errno(errno.EROFS, (mount.dir / "file").write_text, "other")
        for path in (mount.dir, mount.dir / "file"):
            descriptor = os.open(path, os.O_RDONLY)
            self.addCleanup(os.close, descriptor)
            os.fsync(descriptor)

    def test_a_remount_changes_the_kernels_flags(self):
        def remount(options, status=0):
            words = ("mount", "-o", f"remount,{options}", mount.volume, mount.dir)
            return self.pagerfs(*words, status=status).stderr

        harness.need_root()
        mount = self.mount(options="flush=1000")
        self.assertIn("as they were", remount("ro,cache=1G"))
        self.assert_errno(errno.EROFS, (mount.dir / "file").touch)
        self.assertEqual(remount("rw,noexec,user_id=0"), "")
        self.assertTrue(os.statvfs(mount.dir).f_flag & os.ST_NOEXEC)
        self.assertEqual(os.listxattr(mount.dir), [])
        with open(mount.dir / "file", "w") as file:
            file.write("flushed")
            self.assertIn("busy", remount("ro", status=1))
        remount("ro")
        mount.kill()
        mount.start("ro")
        self.assertEqual((mount.dir / "file").read_text(), "flushed")
        self.assertIn("opened read-only", remount("rw", status=1))
        self.assertTrue(os.statvfs(mount.dir).f_flag & os.ST_RDONLY)


class Costs(harness.TestCase):
    def trace(self, mount, *words):
        """Attaches strace to the daemon. Returns a function that ends it and gives its lines."""
        harness.need_programs("strace")
        output = self.new_path("trace")
        command = ("strace", "-f", "-o", output, *words, "-p", mount.pid)
        tracer = self.spawn(*command, stderr=subprocess.PIPE)
        if b"attached" not in tracer.stderr.readline():
            harness.skip("needs the right to trace the daemon")

        def finish():
            tracer.send_signal(signal.SIGINT)
            tracer.wait()
            return output.read_text().splitlines()

        return finish

    def test_one_flush_for_each_fsync(self):
        mount = self.mount(options="flush=1000")
        with open(mount.dir / "file", "wb", buffering=0) as file:
            finish = self.trace(mount, "-y", "-e", "trace=fsync,fdatasync,sync_file_range,msync")
            for _ in range(50):
                file.write(b"x" * 4096)
                os.fsync(file.fileno())
            flushes = [line for line in finish() if re.search(r"fdatasync\(.*/log>", line)]
        self.assertEqual(len(flushes), 50)

    def test_small_files_ask_little_else_of_the_host(self):
        mount = self.mount()
        finish = self.trace(mount, "-e", "trace=getrandom,fstatfs")
        for number in range(200):
            (mount.dir / str(number)).write_bytes(bytes(4096))
        self.pagerfs("sync", mount.dir)
        self.assertLess(sum("getrandom(" in line or "fstatfs(" in line for line in finish()), 50)

    def test_common_operations_take_few_requests(self):
        def requests(work, count=50):
            finish = self.trace(mount, "-y", "-e", "trace=write,writev")
            for number in range(count):
                work(mount.dir / str(number))
            return round(sum("</dev/fuse>" in line for line in finish()) / count)

        def create(path):
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT)
            os.write(descriptor, bytes(4096))
            os.close(descriptor)

        mount = self.mount()
        to_create, to_unlink = requests(create), requests(os.unlink)
        # Linux 6.18 asks for a directory's mode and owner again after each change; 7.3 does not.
        rereads = to_unlink - 1
        self.assertIn(rereads, (0, 1))
        # The kernel also looks a new name up, and asks once for capabilities.
        self.assertLessEqual(to_create, 5 + rereads)
        self.assertEqual(requests(os.path.exists), 1)
        self.assertEqual(requests(os.path.exists), 0)
        with open(mount.dir / "file", "wb", buffering=0) as file:
            self.assertEqual(requests(lambda _: file.write(bytes(4096))), 1)

    def test_a_blocked_request_starves_nobody(self):
        mount = self.mount(options="flush=1000")
        files = [open(mount.dir / str(number), "wb", buffering=0) for number in range(12)]
        for file in files:
            self.addCleanup(file.close)
            file.write(b"x")
        finish = self.trace(mount, "-e", "trace=fdatasync", "-e", "inject=all:delay_enter=100s")
        syncs = [threading.Thread(target=os.fsync, args=(file.fileno(),)) for file in files]
        for sync in syncs:
            sync.start()
        threads = Path(f"/proc/{mount.pid}/task")
        harness.wait_until(lambda: len(list(threads.iterdir())) > len(syncs), "a thread for each")
        (mount.dir / "meanwhile").mkdir()
        self.assertTrue(all(sync.is_alive() for sync in syncs))
        finish()
        for sync in syncs:
            sync.join()

    def test_an_idle_daemon_sleeps(self):
        def is_quiet():
            before = context_switches(mount.pid)
            time.sleep(0.3)
            return context_switches(mount.pid) - before <= allowed

        allowed = 4 if "thread" in harness.sanitizer() else 0  # its own thread ticks
        mount = self.mount(options="flush=0.01")
        (mount.dir / "file").write_text("text")
        harness.wait_until(is_quiet, "the daemon to sleep")

    def test_a_file_far_larger_than_the_cache(self):
        cache, count = harness.setting("CACHE_MIB", 8), harness.setting("FILE_MIB", 128)
        mount = self.mount(options=f"cache={cache}M", size=f"{count * 5 // 4 + 64}M")
        block = random.Random(1).randbytes(MIB - 8)
        with open(mount.dir / "large", "wb") as file:
            for number in range(count):
                file.write(b"%8d%s" % (number, block))
        peak = mount.peak_memory()
        mount.remount()
        with open(mount.dir / "large", "rb") as file:
            for number in range(count):
                self.assertTrue(file.read(MIB) == b"%8d%s" % (number, block), f"MiB {number}")
        peak = max(peak, mount.peak_memory())
        print(f"peak memory: {peak / MIB:.0f} MiB")
        if not harness.sanitizer():
            self.assertLess(peak, (cache + 96) * MIB)


if __name__ == "__main__":
    harness.main()
