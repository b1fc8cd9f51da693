"""Real programs: the example store, and SQLite on an atomic file with no disk journal."""

import random
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import harness
from crash.host_disk import host_for, mount_on
from txn import callers
from txn.stores import exercise
from txn.ways import MIB, need_direct

STORE = harness.BUILD / "examples" / "store"
ROWS_PER_COMMIT = 40

# Commits numbered batches for ever, and prints each number once SQLite has acknowledged it. Its
# cache is so small that every transaction spills into the file long before it ends.
SQLITE_WRITER = f"""
import sqlite3, sys
db = sqlite3.connect(sys.argv[1], isolation_level=None)
db.executescript('''
    PRAGMA locking_mode=EXCLUSIVE; PRAGMA journal_mode=MEMORY; PRAGMA synchronous=FULL;
    PRAGMA cache_size=5;
    BEGIN;
    CREATE TABLE IF NOT EXISTS t(batch INTEGER, key BLOB UNIQUE, payload BLOB);
    CREATE INDEX IF NOT EXISTS by_batch ON t(batch);
    COMMIT;''')
batch = db.execute('SELECT ifnull(max(batch), 0) FROM t').fetchone()[0]
while True:
    batch += 1
    for ending in ('ROLLBACK', 'COMMIT'):
        db.execute('BEGIN')
        for _ in range({ROWS_PER_COMMIT}):
            db.execute('INSERT INTO t VALUES(?, randomblob(16), randomblob(900))', (batch,))
        db.execute('UPDATE t SET payload = NULL WHERE batch = ?', (batch - 20,))
        db.execute(ending)
    print(batch, flush=True)
"""


class Store(callers.TestCase):
    def test_through_the_page_cache(self):
        self.start()
        exercise(self, self.fs, STORE)
        for path, cause in ((self.path, "not a store"), (self.tmp / "db", "not on pagerfs")):
            self.assertIn(cause, self.run_command(STORE, path, input="list", status=1).stderr)

    def test_a_copy_is_a_store_too(self):
        self.start()
        self.run_command(STORE, self.fs.dir / "db", input="set ada 1815\ncommit")
        self.run_command("cp", self.fs.dir / "db", self.path)
        self.assertEqual(self.run_command(STORE, self.path, input="list").stdout, "ada 1815\n")

    def test_a_process_that_waited_for_a_killed_one_sees_only_commits(self):
        self.start()
        path = self.fs.dir / "db"

        def start(*lines):
            store = self.spawn(STORE, path, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                               bufsize=0)
            self.addCleanup(store.stdin.close)
            store.stdin.write("".join(f"{line}\n" for line in lines).encode())
            return store

        holder = start("set key kept", "commit", "set key lost", "get key")
        for _ in range(harness.setting("TXN_KILLS", 6)):
            self.assertEqual(holder.stdout.readline(), b"lost\n")
            waiter = start("get key", "set key lost", "get key")
            self.wait_for_waiters(path, waiter)
            holder.kill()
            self.assertEqual(waiter.stdout.readline(), b"kept\n")
            holder = waiter
        holder.kill()
        holder.wait()

    def test_through_a_direct_mapping(self):
        need_direct()
        mount = self.mount(options="dax=always")
        exercise(self, mount, STORE)
        self.assertGreater(mount.stats()["dax"]["direct_maps"], 0)

    def test_on_a_passthrough_mount(self):
        need_direct()
        exercise(self, self.mount(options="passthrough"), STORE)


class Sqlite(harness.TestCase):
    def setUp(self):
        super().setUp()
        self.random = random.Random(harness.setting("TEST_SEED", 1))

    def make_database(self, mount):
        self.path = mount.dir / "db"
        self.path.touch()
        self.pagerfs("attr", "+atomic", self.path)

    def write_a_while(self):
        """Starts a writer. Returns it, and the last batch that it has acknowledged so far."""
        writer = self.spawn(sys.executable, "-S", "-c", SQLITE_WRITER, self.path,
                            stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        deadline = None
        while not deadline or time.monotonic() < deadline:
            line = writer.stdout.readline()
            if not line:
                self.fail(writer.stderr.read().decode())
            deadline = deadline or time.monotonic() + self.random.uniform(0, 0.1)
        time.sleep(self.random.uniform(0, 0.01))
        return writer, int(line)

    def check(self, acknowledged):
        with closing(sqlite3.connect(self.path)) as db:
            self.assertEqual(db.execute("PRAGMA integrity_check").fetchall(), [("ok",)])
            batches = db.execute("SELECT batch, count(*) FROM t GROUP BY batch").fetchall()
        self.assertGreaterEqual(len(batches), acknowledged)
        self.assertEqual(batches, [(i + 1, ROWS_PER_COMMIT) for i in range(len(batches))])

    def test_it_survives_a_killed_writer(self):
        self.make_database(self.mount(options="flush=0.01", size="512M"))
        for _ in range(harness.setting("TXN_CUTS", 3)):
            writer, acknowledged = self.write_a_while()
            writer.kill()
            late = writer.communicate()[0].split()
            self.check(int(late[-1]) if late else acknowledged)

    def test_it_survives_power_cuts(self):
        disk = host_for(self, 1024 * MIB)
        mount = mount_on(self, disk, "512M", "flush=0.01")
        self.make_database(mount)
        for _ in range(harness.setting("TXN_CUTS", 3)):
            writer, acknowledged = self.write_a_while()
            disk.cut_power()
            writer.kill()
            mount.kill()
            writer.communicate()
            disk.power_on()
            mount.start()
            self.check(acknowledged)


if __name__ == "__main__":
    harness.main()
