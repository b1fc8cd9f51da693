"""The workloads that every filesystem runs."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TypeVar

from filesystems import FILESYSTEMS, OURS, Filesystem, Pagerfs, clear_scratch
from results import Plan, Results

BIG_MIB = 512
FILL_MIB = 128
RANDOM_READS = 10_000
RANDOM_WRITES = 20_000
SMALL_FILES = 5_000
TIMED_MS = 400
TIMED_TURNS = 3  # in each repeat: short turns see more nearly the same disk
VOLUME_MIB = 2048

SERIALS = itertools.count()

Kind = TypeVar("Kind", bound=Filesystem)


class Trial:
    """One turn of one filesystem. A workload makes what it needs, so any can run alone."""

    def __init__(self, plan: Plan, fs: Filesystem) -> None:
        self.plan = plan
        self.fs = fs

    def on_big_file(self, workload: str, cold: bool = False, **settings: int) -> float:
        if not (self.fs.root / "big").exists():
            self.write()
        if cold:
            self.fs.make_cold()
        return self.fs.load(workload, "big", mib=self.plan.scaled(BIG_MIB), **settings)["rate"]

    def write(self) -> float:
        return self.fs.load("write", "big", mib=self.plan.scaled(BIG_MIB))["rate"]

    def read(self) -> float:
        return self.on_big_file("read", cold=True)

    def random_read(self) -> float:
        return self.on_big_file("random-read", cold=True, count=self.plan.scaled(RANDOM_READS))

    def random_write(self) -> float:
        return self.on_big_file("random-write", cold=True, count=self.plan.scaled(RANDOM_WRITES))

    def append(self) -> float:
        name = f"log-{next(SERIALS)}"
        return self.fs.load("append", name, ms=self.plan.scaled(TIMED_MS))["rate"]

    def msync(self) -> float:
        return self.on_big_file("msync", ms=self.plan.scaled(TIMED_MS))

    def msync_atomic(self) -> float:
        assert isinstance(self.fs, Pagerfs)
        if not (self.fs.root / "big").exists():
            self.write()
        self.fs.command("attr", "+atomic", self.fs.root / "big")
        try:
            return self.msync()
        finally:
            self.fs.command("attr", "-atomic", self.fs.root / "big")

    def fill(self) -> float:
        return self.fs.load("fill", "mapped", mib=self.plan.scaled(FILL_MIB))["rate"]

    def create(self) -> float:
        return self.fs.load("create", "small", count=self.plan.scaled(SMALL_FILES))["rate"]

    def unlink(self) -> float:
        if not (self.fs.root / "small").exists():
            self.create()
            self.fs.settle()
        return self.fs.load("unlink", "small", count=self.plan.scaled(SMALL_FILES))["rate"]


@dataclass(frozen=True)
class Row:
    title: str
    unit: str
    measure: Callable[[Trial], float]
    only_ours: bool = False


ROWS = {
    "write": Row("Write 512 MiB, fsync", "MiB/s", Trial.write),
    "read": Row("Read it, cold", "MiB/s", Trial.read),
    "random-read": Row("Random 4 KiB reads, cold", "reads/s", Trial.random_read),
    "msync": Row("Store to 16 pages, msync", "syncs/s", Trial.msync),
    "msync-atomic": Row("The same on an atomic file", "syncs/s", Trial.msync_atomic, True),
    "random-write": Row("Random 4 KiB writes, fsync", "writes/s", Trial.random_write),
    "append": Row("Append 4 KiB, fsync", "syncs/s", Trial.append),
    "fill": Row("Fill a new mapping, msync", "MiB/s", Trial.fill),
    "create": Row("Create 4 KiB files", "files/s", Trial.create),
    "unlink": Row("Unlink them", "files/s", Trial.unlink),
}

# Each filesystem runs a turn's workloads together. The reads follow their own write at once, or a
# hypervisor's cache would favour the filesystem that wrote last.
TURNS = [
    ["write", "read", "random-read"],
    *[["msync", "msync-atomic"]] * TIMED_TURNS,
    ["random-write"],
    *[["append"]] * TIMED_TURNS,
    ["fill"],
    ["create", "unlink"],
]


def mount_apart(plan: Plan, name: str, kind: type[Kind], undo: ExitStack,
                mib: int = VOLUME_MIB) -> Kind:
    """A new volume, in a directory of its own."""
    directory = plan.site.scratch / name
    directory.mkdir()
    undo.callback(clear_scratch, directory)
    fs = kind(replace(plan.site, scratch=directory))
    undo.enter_context(fs.fresh(plan.volume_mib(mib)))
    return fs


def mount_all(plan: Plan, results: Results, undo: ExitStack) -> dict[str, Filesystem]:
    mounted = {}
    for name in plan.filesystems:
        with results.attempt(name):
            mounted[name] = mount_apart(plan, name, FILESYSTEMS[name], undo)
    return mounted


def take_turn(plan: Plan, results: Results, keys: list[str], name: str, fs: Filesystem) -> None:
    """Runs those of some workloads that were asked for, and that the filesystem can run."""
    for key in keys:
        if key in plan.workloads and (name in OURS or not ROWS[key].only_ours):
            with results.attempt(f"{key} on {name}"):
                results.add(key, name, ROWS[key].measure(Trial(plan, fs)))
                fs.settle()


def compare(plan: Plan, results: Results) -> None:
    """A disk's speed drifts, so all are mounted together, and those compared run close in time."""
    for repeat in range(plan.repeats if set(ROWS) & set(plan.workloads) else 0):
        with results.attempt("unmounting"), ExitStack() as undo:
            mounted = mount_all(plan, results, undo)
            for keys in TURNS:
                for name in plan.rotated(list(mounted), repeat):
                    take_turn(plan, results, keys, name, mounted[name])
