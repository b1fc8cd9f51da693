"""Real programs on a mount. SCALE in the environment multiplies their work."""

import os
import random
import sqlite3
import subprocess
import sys
from pathlib import Path

import harness

SCALE = harness.setting("SCALE", 1)

BANKER = """
import sqlite3, sys
database = sqlite3.connect(sys.argv[1], timeout=100, isolation_level=None)
assert database.execute("PRAGMA mmap_size = 100000000").fetchone()[0] > 0
for number in range(int(sys.argv[2])):
    database.execute("BEGIN IMMEDIATE")
    database.execute("INSERT INTO log SELECT count + 1, randomblob(3000) FROM total")
    database.execute("UPDATE total SET count = count + 1")
    database.execute("COMMIT")
    assert database.execute("SELECT count = (SELECT max(id) FROM log) FROM total").fetchone()[0]
"""


class Programs(harness.TestCase):
    def setUp(self):
        super().setUp()
        self.mounted = self.mount(options="cache=16M", size="128M" if SCALE == 1 else "4G")
        self.dir = self.mounted.dir

    def test_a_copied_tree_compares_equal_after_a_remount(self):
        tree = Path("/usr/include/linux" if SCALE == 1 else "/usr/include")
        self.run_command("cp", "-a", tree, self.dir / "copy")
        self.mounted.remount()
        self.run_command("diff", "-r", "--no-dereference", tree, self.dir / "copy")
        listing = ("find", "-printf", r"%p %y %m %T@ %l\n")
        self.assertEqual(
            sorted(self.run_command(*listing, cwd=self.dir / "copy").stdout.splitlines()),
            sorted(self.run_command(*listing, cwd=tree).stdout.splitlines()),
        )

    def test_a_program_is_built_and_run(self):
        harness.need_programs("cc")
        (self.dir / "answer.c").write_text("int main(void) { return 42; }\n")
        self.run_command("cc", "-o", "answer", "answer.c", cwd=self.dir)
        self.mounted.remount()
        self.run_command(self.dir / "answer", status=42)

    def test_two_sqlite_processes_share_a_wal_database(self):
        path, rounds = self.dir / "bank.db", 100 * SCALE
        database = sqlite3.connect(path)
        database.executescript(
            "PRAGMA journal_mode = WAL; CREATE TABLE log (id INTEGER PRIMARY KEY, filler);"
            "CREATE TABLE total (count); INSERT INTO total VALUES (0);"
        )
        database.close()
        bankers = [self.spawn(sys.executable, "-c", BANKER, path, rounds) for _ in range(2)]
        self.assertEqual([banker.wait() for banker in bankers], [0, 0])
        self.mounted.remount()
        database = sqlite3.connect(path)
        self.addCleanup(database.close)
        self.assertEqual(database.execute("PRAGMA integrity_check").fetchall(), [("ok",)])
        self.assertEqual(database.execute("SELECT count(*) FROM log").fetchone(), (2 * rounds,))

    def test_lmdb_loads_and_dumps(self):
        harness.need_programs("mdb_load", "mdb_dump")
        noise = random.Random(1)
        rows = "".join(
            f" {key:016x}\n {noise.randbytes(noise.randrange(1, 3000)).hex()}\n"
            for key in range(1000 * SCALE)
        )
        header = "VERSION=3\nformat=bytevalue\ntype=btree\nmapsize=2147483648\nHEADER=END\n"
        self.run_command("mdb_load", self.dir, input=f"{header}{rows}DATA=END\n")
        self.mounted.remount()
        dump = self.run_command("mdb_dump", self.dir).stdout
        self.assertTrue(dump.endswith(f"HEADER=END\n{rows}DATA=END\n"), "the dump differs")

    def test_fio_verifies_what_it_wrote(self):
        harness.need_programs("fio")
        jobs = ("--name=mmap", "--ioengine=mmap", "--name=psync", "--ioengine=psync")
        command = ("fio", f"--size={12 * SCALE}M", "--rw=randwrite", "--bsrange=4k-128k")
        command += ("--verify=crc32c", "--verify_state_save=0", "--end_fsync=1")
        self.run_command(*command, *jobs, cwd=self.dir)
        self.mounted.remount()
        self.run_command(*command, "--verify_only", *jobs, cwd=self.dir)


class Itself(harness.TestCase):
    """Too slow for make check: only a soak, which sets SCALE, loads it."""

    def test_this_project_clones_builds_and_passes_its_unit_tests(self):
        harness.need_programs("git", "autoreconf")
        mount = self.mount(size="8G")
        self.run_command("git", "clone", "--no-local", harness.SOURCE, mount.dir / "clone")
        (mount.dir / "tmp").mkdir()
        script = (
            "./autogen.sh && ./configure && make -j2 && "
            "make check TESTS='$(filter %.test,$(check_PROGRAMS))' && git fsck"
        )
        environment = {"PATH": os.environ["PATH"], "TMPDIR": str(mount.dir / "tmp")}
        self.run_command(
            "sh", "-c", script, cwd=mount.dir / "clone", env=environment, stderr=subprocess.STDOUT
        )


if SCALE == 1:
    del Itself

if __name__ == "__main__":
    harness.main()
