"""Programs run while snapshots are taken and sent, and every copy is a state that they committed.

Each program numbers its transactions. What one holds follows from its number, so a copy is compared
with the whole of the state that it claims to be. Before each commit comes a transaction that is
abandoned, and each is left open for a while with half of its changes in the file.
"""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import harness
from snapshots import shelves
from snapshots.shelves import shelf

STORE = harness.BUILD / "examples" / "store"
SNAPSHOTS = harness.setting("BACKUPS", 8)
SLOTS = 600  # a transaction rewrites every STRIDEth of them
STRIDE = 10

# Its cache is so small that every transaction spills into the file long before it ends.
SQLITE_WRITER = f"""
import itertools, sqlite3, sys, time
db = sqlite3.connect(sys.argv[1], isolation_level=None)
db.executescript('PRAGMA journal_mode=MEMORY; PRAGMA synchronous=FULL; PRAGMA cache_size=5')
db.execute('CREATE TABLE t(slot INTEGER PRIMARY KEY, value INTEGER, padding BLOB)')
for number in itertools.count(1):
    for value, ending in ((-1, 'ROLLBACK'), (number, 'COMMIT')):
        db.execute('BEGIN')
        for slot in range(number % {STRIDE}, {SLOTS}, {STRIDE}):
            db.execute('REPLACE INTO t VALUES(?, ?, randomblob(900))', (slot, value))
            if slot // {STRIDE} == {SLOTS // STRIDE // 2}:
                time.sleep(0.003)
        db.execute(ending)
    print(number, flush=True)
"""

STORE_WRITER = f"""
import itertools, subprocess, sys, time
store = subprocess.Popen(sys.argv[1:], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
def ask(*lines):
    print(*lines, 'get 0', sep='\\n', file=store.stdin, flush=True)
    assert store.stdout.readline()
for number in itertools.count(1):
    for value, ending in ((-1, 'abort'), (number, 'commit')):
        sets = [f'set {{slot}} {{value}}' for slot in range(number % {STRIDE}, {SLOTS}, {STRIDE})]
        ask(*sets[:len(sets) // 2])
        time.sleep(0.003)
        ask(*sets[len(sets) // 2:], ending)
    print(number, flush=True)
"""


def state_after(number):
    return {slot: last for last in range(max(1, number - STRIDE + 1), number + 1)
            for slot in range(last % STRIDE, SLOTS, STRIDE)}


class Writer:
    def __init__(self, test, name, read, *command):
        self.name = name
        self.read = read
        self.output = test.new_path("commits")
        with open(self.output, "wb") as output:
            self.process = test.spawn(*command, stdout=output)

    def acknowledged(self):
        assert self.process.poll() is None, f"the writer of {self.name} has ended"
        lines = self.output.read_text().split("\n")[:-1]
        return int(lines[-1]) if lines else 0


class Backups(shelves.TestCase):
    def read_sqlite(self, path):
        with closing(sqlite3.connect(f"file:{path}?immutable=1", uri=True)) as db:
            self.assertEqual(db.execute("PRAGMA integrity_check").fetchall(), [("ok",)])
            return dict(db.execute("SELECT slot, value FROM t"))

    def read_store(self, path):
        """The example opens its file for writing, so it is given a copy."""
        copy = shutil.copyfile(path, self.backup.dir / "copy")
        lines = self.run_command(STORE, copy, input="list").stdout.splitlines()
        return dict(map(int, line.split()) for line in lines)

    def start_writers(self):
        top = self.source.dir
        for name in ("sqlite", "cached", "dax"):
            (top / name).touch()
        self.pagerfs("attr", "+dax", top / "dax")
        python = [sys.executable, "-S", "-c"]
        return [Writer(self, "sqlite", self.read_sqlite, harness.PAGERFS, "txn", top / "sqlite",
                       "--", *python, SQLITE_WRITER, top / "sqlite"),
                *(Writer(self, name, self.read_store, *python, STORE_WRITER, STORE, top / name)
                  for name in ("cached", "dax"))]

    def send(self, *words):
        sender = self.spawn(harness.PAGERFS, "send", self.source.dir, *words,
                            stdout=subprocess.PIPE)
        with sender.stdout:
            self.pagerfs("receive", self.backup.dir, stdin=sender.stdout)
        self.assertEqual(sender.wait(), 0)

    def test_every_copy_is_a_commit(self):
        self.source = self.mount(size="1G", options="flush=0.05")
        self.backup = self.mount(size="1G")
        writers = self.start_writers()
        bounds = {}
        for count in range(SNAPSHOTS):
            for writer in writers:
                last = bounds.get((count - 1, writer), (0, 0))[1]
                harness.wait_until(lambda: writer.acknowledged() > last, "a commit")
            before = [writer.acknowledged() for writer in writers]
            self.take(self.source, str(count))
            for writer, least in zip(writers, before):
                bounds[count, writer] = least, writer.acknowledged() + 1
            self.send(*(["--from", count - 1] if count else []), count)
        for writer in writers:
            writer.process.terminate()
            writer.process.wait()

        self.backup.remount()
        for (count, writer), (least, most) in bounds.items():
            state = writer.read(shelf(self.backup) / str(count) / writer.name)
            number = max(state.values())
            self.assertIn(number, range(least, most + 1), f"{writer.name} in snapshot {count}")
            self.assertEqual(state, state_after(number), f"{writer.name} in snapshot {count}")


if __name__ == "__main__":
    harness.main()
