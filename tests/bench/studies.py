"""The measurements that are about pagerfs alone."""

from __future__ import annotations

import os
import sqlite3
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import memory
from compare import TIMED_MS, TIMED_TURNS
from filesystems import FILESYSTEMS, MIB, OURS, Direct, Failure, Filesystem, Pagerfs
from formats import formats, release
from results import Plan, Results
from snapshots import snapshots

POPULATIONS = {"small": 100_000, "large": 1_000_000}
GROWTH_VOLUME_MIB = 1024
FANOUTS = {"tree": 1_000, "flat": 0}


def bare(plan: Plan, results: Results) -> None:
    """The least that a log can write for one page and for sixteen, with nothing above it."""
    for pages in map(int, plan.turns(["2", "17"])):
        fs = Filesystem(plan.site)
        with fs.fresh(0):
            rates = fs.load("bare", "log", count=pages, mib=plan.scaled(4 * pages))
            for space, rate in rates.items():
                results.add(f"bare-{pages}", space, 1e6 / rate)


def passthrough_reads(fs: Pagerfs, results: Results, settings: dict[str, int]) -> None:
    """Reads that the kernel serves from the cache's own pages."""
    rate = fs.load("warm-read", "file", **settings)["rate"]
    if not fs.stats()["dax"]["passthrough_opens"]:
        raise Failure("the reads did not use passthrough: this machine does not allow it")
    results.add("warm-read", "passthrough", rate)


def direct_accesses(fs: Pagerfs, results: Results, settings: dict[str, int]) -> None:
    """A registered process's reads and writes all go to the daemon; its stores do not."""
    copies = fs.load("warm-copy", "file", **settings)  # fails unless the process is registered
    for kind in ("read", "write"):
        fs.settle()
        results.add(f"warm-{kind}", "mapping", copies[kind])
        results.add(f"warm-{kind}", "daemon", fs.load(f"warm-{kind}", "file", **settings)["rate"])


def host_accesses(fs: Filesystem, results: Results, settings: dict[str, int]) -> None:
    """The same copies on a mapping of the host's file: the cost of memcpy alone."""
    with fs.fresh(0):
        fs.load("write", "file", **settings)
        copies = fs.load("warm-copy", "file", **settings)
        for kind in ("read", "write"):
            results.add(f"warm-{kind}", "host", copies[kind])


def streams(plan: Plan, results: Results) -> None:
    """Warm 4 KiB accesses to a DAX file, with and without a round trip to the daemon."""
    settings = {"mib": plan.scaled(16), "ms": plan.scaled(500)}
    ways = {
        "direct": (Direct(plan.site), direct_accesses),
        "passthrough": (Pagerfs(plan.site, "passthrough"), passthrough_reads),
    }
    for way in plan.turns(list(ways)):
        fs, measure = ways[way]
        with results.attempt(f"streams, {way}"), fs.fresh(plan.volume_mib()):
            fs.load("write", "file", **settings)
            fs.settle()
            measure(fs, results, settings)
    for _ in range(plan.repeats):
        host_accesses(Filesystem(plan.site), results, settings)


def insert_rows(path: Path, pragmas: list[str], seconds: float) -> float:
    """Commits one row at a time. Returns the transactions in each second."""
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        for pragma in ["synchronous=FULL", *pragmas]:
            db.execute(f"PRAGMA {pragma}")
        db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, value BLOB)")
        rows = 0
        start = time.perf_counter()
        while (elapsed := time.perf_counter() - start) < seconds:
            db.execute("INSERT INTO t(value) VALUES(randomblob(100))")
            rows += 1
    return rows / elapsed


def sqlite(plan: Plan, results: Results) -> None:
    """SQLite with no disk journal on an atomic file, against its default journal."""
    others = [name for name in ("pagerfs", "ext4", "host") if name in plan.filesystems]
    for name in plan.turns(["atomic", *others]):
        fs = FILESYSTEMS.get(name, Pagerfs)(plan.site)
        with results.attempt(f"sqlite on {name}"), fs.fresh(plan.volume_mib()):
            path = fs.root / "db"
            path.touch()
            pragmas = []
            if name == "atomic" and isinstance(fs, Pagerfs):
                fs.command("attr", "+atomic", path)
                pragmas = ["locking_mode=EXCLUSIVE", "journal_mode=MEMORY"]
            try:
                results.add("sqlite", name, insert_rows(path, pragmas, plan.scaled(1000) / 1000))
            except sqlite3.Error as error:
                raise Failure(str(error)) from error


def threads(plan: Plan, results: Results) -> None:
    """Threads that each append to a file of their own and sync it."""
    for _ in range(plan.repeats):
        fs = Pagerfs(plan.site)
        with fs.fresh(plan.volume_mib()):
            for turn, count in enumerate([1, 8] * TIMED_TURNS):
                figures = fs.load("threads", f"log-{turn}", count=count, ms=plan.scaled(TIMED_MS))
                results.add("threads", str(count), figures["rate"])
                fs.settle()


def background_work(fs: Pagerfs) -> dict[str, int]:
    """How many checkpoints and cleaned segments the daemon has counted."""
    journal = fs.stats()["journal"]
    return {name: journal[name] for name in ("checkpoints", "segments_cleaned")}


def latency(plan: Plan, results: Results) -> None:
    """The slowest calls on a volume so full that the cleaner must keep running."""
    fs = Pagerfs(plan.site)
    with fs.fresh(plan.scaled(512, least=32)):
        space = os.statvfs(fs.root)
        mib = space.f_bavail * space.f_frsize * 8 // 10 // MIB
        fs.load("write", "file", mib=mib)
        fs.load("latency", "file", mib=mib, ms=plan.scaled(2000))  # uses up the empty segments
        for _ in range(plan.repeats):
            before = background_work(fs)
            figures = fs.load("latency", "file", mib=mib, ms=plan.scaled(5000))
            results.add("background", "syncs", figures.pop("syncs"))
            for name, value in figures.items():
                call, rank = name.split("-")
                results.add(f"latency-{call}", rank, value)
            for name, count in background_work(fs).items():
                results.add("background", name, count - before[name])


def milliseconds(action: Callable[[], object]) -> float:
    """How long an action takes."""
    start = time.perf_counter()
    action()
    return (time.perf_counter() - start) * 1000


def probe_population(plan: Plan, results: Results, fs: Pagerfs, shape: str, size: str) -> None:
    """Times a mount, some operations, and the recovery from a crash that follows them."""
    subject = f"{shape}-{size}"
    files = plan.scaled(POPULATIONS[size])
    fs.unmount()
    results.add("growth-mount", subject, milliseconds(fs.mount))
    rates = fs.load("probe", "files", first=files, count=plan.scaled(3000), fanout=FANOUTS[shape])
    for name, rate in rates.items():
        results.add(f"growth-{name}", subject, 1e6 / rate)
    fs.settle()
    fs.count_written()
    fs.kill()
    results.add("growth-recovery", subject, milliseconds(fs.mount))


def age(plan: Plan, fs: Pagerfs, shape: str, files: int) -> None:
    """Changes rows and writes data until the log has been written three times over."""
    while (journal := fs.stats()["journal"])["written_bytes"] < 3 * journal["size"]:
        fs.load("touch", "files", first=files, count=files // 40, fanout=FANOUTS[shape])
        fs.load("write", "ballast", mib=plan.volume_mib(GROWTH_VOLUME_MIB) // 3)
        (fs.root / "ballast").unlink()


def lose_index(results: Results, fs: Pagerfs, subject: str, files: int) -> None:
    """Times the mount that makes it anew. The volume is not mounted."""
    (fs.volume / "index").unlink()
    results.add("growth-rebuild", subject, milliseconds(fs.mount) * 1000 / files)
    assert fs.daemon
    peak = memory.status_bytes(fs.daemon.pid, ("VmHWM",))
    results.add("growth-rebuild-memory", subject, peak / MIB)
    fs.unmount()


def grow_to(plan: Plan, results: Results, fs: Pagerfs, shape: str, size: str, first: int) -> None:
    """Adds files to the `first` that are there, and measures the result."""
    subject = f"{shape}-{size}"
    files = plan.scaled(POPULATIONS[size])
    peak = memory.peak_mib(fs, memory.PRIVATE, "populate", "files", first=first,
                           count=files - first, fanout=FANOUTS[shape])
    results.add("growth-memory", subject, peak)
    results.add("growth-index", subject, (fs.volume / "index").stat().st_size / MIB)
    for _ in range(plan.repeats):
        probe_population(plan, results, fs, shape, size)
    if size == "large":
        age(plan, fs, shape, files)
    fs.unmount()
    lose_index(results, fs, subject, files)
    check = milliseconds(lambda: fs.command("fsck", "-n", "-f", fs.volume))
    results.add("growth-fsck", subject, check * 1000 / files)
    fs.mount()


def growth(plan: Plan, results: Results) -> None:
    """Costs at two numbers of files, in many directories and in one."""
    for shape in FANOUTS:
        fs = Pagerfs(plan.site, "cache=64M")
        with results.attempt(f"growth, {shape}"), fs.fresh(plan.volume_mib(GROWTH_VOLUME_MIB)):
            first = 0
            for size, files in POPULATIONS.items():
                grow_to(plan, results, fs, shape, size, first)
                first = plan.scaled(files)


def sparse(plan: Plan, results: Results) -> None:
    """msync of a whole mapping with one dirty page, in a full file and in a vast empty one."""
    sizes = {"dense": plan.scaled(1024), "sparse": 1024 * 1024}
    for name in OURS:
        fs = FILESYSTEMS[name](plan.site)
        with results.attempt(f"sparse on {name}"), fs.fresh(plan.volume_mib()):
            fs.load("write", "dense", mib=sizes["dense"])
            for kind in plan.turns(list(sizes)):
                rate = fs.load("msync-one", kind, mib=sizes[kind], ms=plan.scaled(400))["rate"]
                results.add(f"msync-{kind}", name, 1e6 / rate)


def footprint(plan: Plan, results: Results) -> None:
    """Memory while a file far larger than the cache is written and read back."""
    cases = {
        "pagerfs": (Pagerfs(plan.site, "cache=64M"), "write", "read"),
        "direct": (Direct(plan.site, "cache=128M"), "fill", "verify"),
    }
    mib = plan.scaled(4096)
    for name, (fs, write, read) in cases.items():
        with results.attempt(f"memory on {name}"), fs.fresh(plan.volume_mib(6144)):
            writing = memory.peak_mib(fs, memory.RESIDENT, write, "file", mib=mib)
            with (fs.root / "file").open("rb") as file:  # or the kernel answers every read
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            reading = memory.peak_mib(fs, memory.RESIDENT, read, "file", mib=mib)
            results.add("memory", name, max(writing, reading))


STUDIES: dict[str, Callable[[Plan, Results], None]] = {
    "bare": bare,
    "streams": streams,
    "sqlite": sqlite,
    "threads": threads,
    "latency": latency,
    "sparse": sparse,
    "memory": footprint,
    "growth": growth,
    "snapshots": snapshots,
    "formats": formats,
    "release": release,
}
