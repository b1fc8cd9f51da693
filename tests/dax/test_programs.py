"""Real programs on DAX mounts, with and without the shim, as root and as an ordinary user."""

import os
from pathlib import Path

import harness
import support
from support import RUN

EVERY_PROGRAM = harness.setting("DAX_EVERY_PROGRAM", 0)
FSX = os.environ.get("FSX")

SQL = """
PRAGMA mmap_size = 100000000; PRAGMA journal_mode = WAL;
CREATE TABLE t(n INTEGER PRIMARY KEY, filler);
INSERT INTO t SELECT value, randomblob(200) FROM generate_series(1, 5000);
PRAGMA wal_checkpoint(TRUNCATE);
DELETE FROM t WHERE n % 2; VACUUM;
SELECT 'rows', count(*) FROM t; PRAGMA integrity_check;
"""

PYTHON_MMAP = """
import mmap, sys
with open(sys.argv[1], "w+b") as file:
    file.truncate(10000)
    with mmap.mmap(file.fileno(), 0) as map:
        map[:5] = b"hello"
        map.resize(1 << 20)
        map[-5:] = b"world"
        map.flush()
    file.seek(0)
    assert file.read() == b"hello" + bytes((1 << 20) - 10) + b"world"
"""


def sqlite(run, path):
    assert run("sqlite3", path, SQL).endswith("rows|2500\nok\n")


def lmdb(run, path):
    assert run(support.WORKLOAD, "lmdb", path, 1000) == "0\n"
    assert run(support.WORKLOAD, "lmdb", path, 2000) == "1000\n"


def python(run, path):
    run(support.PYTHON, "-IS", "-c", PYTHON_MMAP, path)


def fio(run, path):
    job = "--name=job --ioengine=mmap --rw=randwrite --size=16M --verify=crc32c --fsync=512"
    run("fio", *job.split(), "--verify_state_save=0", f"--filename={path}")


def fsx(run, path):
    operations = harness.setting("FSX_OPERATIONS", 10000)
    assert "A-OK" in run(Path(FSX).resolve(), "-q", "-S", 1, "-N", operations, path)


PROGRAMS = [sqlite, lmdb, python] + [fio] * EVERY_PROGRAM + [fsx] * bool(FSX)


class Programs(support.TestCase):
    def check(self, mount, shim, user, way):
        harness.need_programs("sqlite3", *["fio"] * EVERY_PROGRAM)

        def run(*command):
            return self.run_command(*(RUN if shim else ()), *command, user=user).stdout

        for program in PROGRAMS:
            before = mount.stats()["dax"]
            program(run, mount.dir / f"{program.__name__}-{shim}-{user}")
            counts = {name: value - before[name] for name, value in mount.stats()["dax"].items()}
            ways = {
                "page cache": counts["page_cache_opens"],
                "direct": counts["direct_maps"],
                "passthrough": counts["passthrough_opens"],
            }
            print(f"{mount.options} {shim=} {user=} {program.__name__}: {ways}")
            self.assertEqual([name for name, count in ways.items() if count], [way], program)

    def test_dax_always(self):
        mount = self.dax_mount()
        self.check(mount, shim=False, user=False, way="page cache")
        self.check(mount, shim=True, user=False, way="direct")

    def test_passthrough(self):
        mount = self.dax_mount("passthrough")
        self.check(mount, shim=False, user=False, way="passthrough")
        self.check(mount, shim=True, user=False, way="direct")

    def test_an_ordinary_user(self):
        self.need_unprivileged_user()
        mounts = [("passthrough", False, "passthrough"), ("passthrough", True, "page cache")]
        if EVERY_PROGRAM:
            mounts += [("dax=always", False, "page cache"), ("dax=always", True, "page cache")]
        for options, owns, way in mounts:
            mount = self.dax_mount(options, user=owns)
            for shim in (True, False)[: 1 + EVERY_PROGRAM]:
                self.check(mount, shim, user=True, way=way)


if __name__ == "__main__":
    harness.main()
