"""inspect, stats and trace."""

import contextlib
import json
import os
import pty
import signal
import subprocess

import harness

PAGE = 4096
ODD_NAME = os.fsdecode(b'a "b"\\\n\x1b[31m\xff\xc3\xa9')


def ranges(rows, key):
    return [(row["offset"] // PAGE, row["length"] // PAGE, row[key]) for row in rows]


class Views(harness.TestCase):
    def setUp(self):
        super().setUp()
        self.fs = self.mount(options="flush=600,nopool", size="32M")
        self.dir = self.fs.dir

    def view(self, *words):
        return json.loads(self.pagerfs("inspect", "--json", *words).stdout)

    def make_file(self):
        """Two stored pages, a hole, two held pages, and the first page dirty again."""
        fd = os.open(self.dir / "file", os.O_WRONLY | os.O_CREAT, 0o644)
        self.addCleanup(os.close, fd)  # a closed file is soon written back
        os.write(fd, b"x" * 2 * PAGE)
        os.posix_fallocate(fd, 6 * PAGE, 2 * PAGE)
        os.fsync(fd)
        os.pwrite(fd, b"y", 0)

    def test_file_shows_pages_beside_extents(self):
        self.make_file()
        view = self.view(self.dir, "file", "/file")
        self.assertEqual(ranges(view["pages"], "state")[:2], [(0, 1, "dirty"), (1, 1, "clean")])
        self.assertEqual(ranges(view["extents"], "kind"), [(0, 2, "data"), (2, 4, "hole"), (6, 2, "held")])
        self.assertEqual(self.view(self.dir, "file", self.dir / "file")["inode"], view["inode"])
        text = self.pagerfs("inspect", self.dir / "file").stdout
        self.assertRegex(text, r"cache Dc.{6}\n +log   ##\.\.\.\.hh\n")
        self.assertIn("No such file", self.pagerfs("inspect", self.dir, "file", "x", status=1).stderr)
        self.assertIn("Not a dir", self.pagerfs("inspect", self.dir, "tree", "file", status=1).stderr)

    def test_the_largest_file_is_drawn_at_once(self):
        with open(self.dir / "file", "wb") as file:
            file.truncate(2**63 - 1)
        self.assertIn("Each cell is 32 PiB", self.pagerfs("inspect", self.dir / "file").stdout)

    def test_mounted_and_unmounted_agree_and_keep_odd_names(self):
        (self.dir / "dir").mkdir()
        (self.dir / "dir" / ODD_NAME).write_bytes(b"x" * PAGE)
        self.pagerfs("clone", self.dir / "dir" / ODD_NAME, self.dir / "twin")
        for number in range(300):  # more than one piece of a report
            (self.dir / f"link{number}").symlink_to("twin")
        self.pagerfs("sync", self.dir)
        tree = self.view(self.dir, "tree")
        self.assertEqual([entry["path"] for entry in tree["entries"][:3]], ["dir", f"dir/{ODD_NAME}", "twin"])
        self.assertEqual(len(tree["entries"]), 303)
        extents = self.view(self.fs.volume, "file", "twin")["extents"]
        self.assertTrue(extents[0]["shared"])
        self.fs.unmount()
        self.assertEqual(self.view(self.fs.volume, "tree"), tree)
        self.assertEqual(self.view(self.fs.volume, "file", "dir/../twin")["extents"], extents)
        for view in ("tree", "journal"):
            text = self.pagerfs("inspect", self.fs.volume, view).stdout
            self.assertIn('a "b"\\\\\\x0a\\x1b[31m\\xffé', text)
            self.assertNotIn("\x1b", text)

    def test_segments_and_journal_account_for_a_write(self):
        self.make_file()
        ino = (self.dir / "file").stat().st_ino
        segments = self.view(self.dir, "segments")["segments"]
        self.assertEqual(len(segments), self.view(self.dir)["segments"])
        self.assertEqual(sum(segment["live_pages"] for segment in segments), 2)
        changes = [c for commit in self.view(self.dir, "journal")["commits"] for c in commit["changes"]]
        self.assertIn({"action": "put", "row": "name", "name": "file", "inode": 1, "target": ino}, changes)
        self.assertEqual(len(self.view("--last", "1", self.dir, "journal")["commits"]), 1)

    def on_terminal(self, *words, **variables):
        reader, writer = pty.openpty()
        environment = {**os.environ, "TERM": "xterm", "NO_COLOR": "", **variables}
        self.pagerfs(*words, stdout=writer, env=environment)
        os.close(writer)
        shown = b""
        with open(reader, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
            while True:  # a terminal ends with EIO
                shown += terminal.read(65536)
        return shown

    def test_colour_is_for_terminals_that_want_it(self):
        for words in (["inspect", self.dir, "segments"], ["stats", "--count", "1", self.dir]):
            self.assertIn(b"\x1b[0m", self.on_terminal(*words))
            self.assertNotIn(b"\x1b[0m", self.on_terminal(*words, NO_COLOR="1"))
            self.assertNotIn(b"\x1b", self.on_terminal(*words, TERM="dumb"))
            self.assertNotIn("\x1b", self.pagerfs(*words).stdout)

    def test_stats_follow_the_pages(self):
        self.make_file()
        stats = self.fs.stats()
        self.assertEqual((stats["pager"]["dirty_pages"], stats["space"]["live_pages"]), (1, 2))
        self.assertEqual(stats["fs"]["bytes_written"], 2 * PAGE + 1)
        self.assertGreater(stats["journal"]["write_amplification"], 1)
        self.assertRegex(self.pagerfs("stats", self.dir).stdout, r"pager.dirty_pages +1  4 KiB")
        watch = ["stats", "--watch", "-i", "0.01", "-c", "2", self.dir]
        self.assertEqual(self.pagerfs(*watch).stdout.count("Dirty 1 "), 2)
        self.assertEqual(len([*map(json.loads, self.pagerfs(*watch, "-j").stdout.splitlines())]), 2)

    def test_other_users_see_counters_but_no_names(self):
        harness.need_root()
        self.pagerfs("stats", self.dir, user=True)
        for words in (["inspect"], ["trace"], ["grow", "-s", "64M"], ["shrink"]):
            self.assertIn("only root", self.pagerfs(*words, self.dir, user=True, status=1).stderr)

    def start_trace(self, path):
        trace = self.spawn(harness.PAGERFS, "trace", "--json", path, stdout=subprocess.PIPE)
        self.assertEqual(json.loads(trace.stdout.readline()), {"event": "START"})
        return trace

    def end_trace(self, trace):
        trace.send_signal(signal.SIGINT)
        events = [json.loads(line) for line in trace.stdout]
        self.assertEqual(trace.wait(), 0)
        return events

    def test_trace_follows_a_write(self):
        path = self.dir / ODD_NAME
        path.write_bytes(b"x" * 3 * PAGE)
        self.pagerfs("sync", self.dir)
        trace = self.start_trace(path)
        self.assertIn("another trace", self.pagerfs("trace", self.dir, status=1).stderr)
        self.make_file()
        with open(path, "r+b") as file:
            os.pwrite(file.fileno(), b"y" * PAGE, PAGE)
            os.fsync(file.fileno())
        events = self.end_trace(trace)
        self.assertEqual({event["path"] for event in events}, {ODD_NAME})
        steps = [name for first, count, name in ranges(events, "event") if first <= 1 < first + count]
        self.assertEqual(steps, ["DIRTY", "OP_DIRTY", "WRITEBACK_BEGIN", "WRITEBACK_END"])

    def test_a_reader_that_stalls_or_dies_delays_nobody(self):
        trace = self.start_trace(self.dir)
        with open(self.dir / "file", "wb") as file:
            while self.fs.stats()["pager"]["dirty_requests"] < 18000:
                for page in range(3000):
                    os.pwrite(file.fileno(), b"y" * PAGE, page * PAGE)
                file.truncate(0)
        dropped = [event for event in self.end_trace(trace) if event["event"] == "DROPPED"]
        self.assertGreater(sum(event["count"] for event in dropped), 0)
        for _ in range(2):
            trace = self.start_trace(self.dir)
            trace.kill()
            trace.wait()


if __name__ == "__main__":
    harness.main()
