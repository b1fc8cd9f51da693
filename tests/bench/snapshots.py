"""What snapshots cost: to take, delete, compare and send, and to the live tree."""

from __future__ import annotations

import itertools
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from compare import BIG_MIB, RANDOM_READS, RANDOM_WRITES, SMALL_FILES, TIMED_MS, mount_apart
from filesystems import COMMAND_TIMEOUT, Failure
from pairs import Figures, add_ratios, sample_count
from results import Plan, Results
from snapshotting import LIVE, SNAPSHOTTING, Snapshotting

VOLUME_MIB = 3072  # btrfs keeps two copies of a million inodes
PAGE = 4096

POPULATIONS = {"small": 1_000, "large": 1_000_000}
FANOUT = 1_000
CHANGED_FILES = 10
FIRST_FILE = b"f0000000000000000"  # as names.c calls it; every change includes it
COST_PAIRS = 20  # in each repeat

PAUSE_SNAPSHOTS = 20  # in each turn
PAUSE_GAP_SECONDS = 0.02
WRITERS = {"write": "steady", "sync": "steady-sync"}

SNAPSHOTS = 1_000
PAGES_BETWEEN = 8  # changed between one snapshot and the next
LIVE_PAIRS = 6  # in each repeat
LIVE_SCALE = 0.125
SHARED = f"{LIVE}/shared"
NEWEST = "newest"

# In the order of their runs: each write undoes more of the layout that the history left.
LIVE_ROWS = {
    "read": "Read the shared file, cold",
    "random-read": "Random 4 KiB reads of it, cold",
    "msync": "Store to 16 pages of it, msync",
    "random-write": "Random 4 KiB writes to it, fsync",
    "overwrite": "Overwrite all of it, fsync",
    "create": "Create 4 KiB files",
}

SEEDS = itertools.count(1)

Sides = dict[str, Snapshotting]  # two volumes of one filesystem


def mount_sides(plan: Plan, results: Results, undo: ExitStack, sides: Sequence[str],
                prepare: Callable[[Sides], None]) -> dict[str, Sides]:
    """The volumes of each filesystem that could be prepared."""
    mounted = {}
    for name, kind in SNAPSHOTTING.items():
        if name == "pagerfs" or name in plan.filesystems:
            with results.attempt(f"snapshots on {name}"):
                volumes = {side: mount_apart(plan, f"{name}-{side}", kind, undo, VOLUME_MIB)
                           for side in sides}
                for fs in volumes.values():
                    fs.make_live_tree()
                prepare(volumes)
                mounted[name] = volumes
    return mounted


def take_turns(results: Results, mounted: dict[str, Sides], turns: int,
               step: Callable[[str, Sides], None]) -> None:
    """A filesystem that fails is left out from then on, as its volumes are in an unknown state."""
    for turn in range(turns):
        for name in sorted(mounted, reverse=turn % 2 == 0):
            with results.attempt(f"snapshots on {name}"):
                volumes = mounted.pop(name)
                step(name, volumes)
                mounted[name] = volumes


class Costs:
    """The commands, on few files and on many. Between steps a volume has one snapshot."""

    def __init__(self, plan: Plan, results: Results) -> None:
        self.plan = plan
        self.results = results
        self.files = {size: plan.scaled(files, least=CHANGED_FILES)
                      for size, files in POPULATIONS.items()}
        self.latest: dict[Snapshotting, str] = {}

    def change(self, size: str, fs: Snapshotting, seed: int) -> None:
        fs.load("change", LIVE, first=self.files[size], count=CHANGED_FILES, fanout=FANOUT,
                seed=seed)
        fs.settle()

    def prepare(self, volumes: Sides) -> None:
        for size, fs in volumes.items():
            fs.load("populate", LIVE, count=self.files[size], fanout=FANOUT)
            self.change(size, fs, 0)
            self.latest[fs] = "first"
            fs.take("first")

    def cycle(self, size: str, fs: Snapshotting) -> dict[str, float]:
        """One round of an incremental backup. Returns milliseconds by figure."""
        seed = next(SEEDS)
        old, new = self.latest[fs], f"cycle-{seed}"
        self.change(size, fs, seed)
        steps = {"start": fs.start(), "take": fs.take(new), "diff": fs.diff(old, new),
                 "send": fs.send(old, new), "delete": fs.delete(old)}
        self.latest[fs] = new
        fs.settle()
        if FIRST_FILE not in steps["diff"].output:
            raise Failure("the diff left out a file that changed")
        if len(steps["send"].output) < CHANGED_FILES * PAGE:
            raise Failure("the stream is shorter than the change")
        return {f"snapshot-{step}": timing.ms for step, timing in steps.items()}

    def time_commands(self, name: str, volumes: Sides) -> None:
        def pair(order: Sequence[str]) -> Figures:
            costs = {size: self.cycle(size, volumes[size]) for size in order}
            for size in order:
                for figure, ms in costs[size].items():
                    self.results.add(figure, f"{name}-{size}", ms)
            return costs

        add_ratios(self.results, f"{name}-ratio", pair, "large", "small")

    def time_pauses(self, name: str, volumes: Sides) -> None:
        """Each writer runs beside snapshots, and then for as long alone."""
        fs = volumes["large"]
        names = [f"pause-{number}" for number in range(self.plan.scaled(PAUSE_SNAPSHOTS, least=2))]

        def take_all() -> None:
            for snapshot in names:
                fs.take(snapshot)
                time.sleep(PAUSE_GAP_SECONDS)

        for call, workload in WRITERS.items():
            start = time.monotonic()
            self.results.add(f"pause-{call}", name, longest_call(fs, workload, take_all))
            wait = partial(time.sleep, time.monotonic() - start)
            self.results.add(f"pause-{call}", f"{name}-alone", longest_call(fs, workload, wait))
            for snapshot in names:
                fs.delete(snapshot)
            fs.settle()


def longest_call(fs: Snapshotting, workload: str, meanwhile: Callable[[], None]) -> float:
    """A steady writer's worst time, in milliseconds, from before `meanwhile` until after it."""
    with subprocess.Popen(fs.load_command(workload, f"{LIVE}/steady"), text=True,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                          stderr=subprocess.PIPE) as writer:
        try:
            assert writer.stdout
            if writer.stdout.readline():  # it has begun
                meanwhile()
            output, errors = writer.communicate(timeout=COMMAND_TIMEOUT)
        except subprocess.TimeoutExpired as error:
            raise Failure(str(error)) from error
        finally:
            writer.kill()
    if writer.returncode != 0:
        raise Failure(f"{workload}: status {writer.returncode}: {errors.strip()}")
    return fs.read_figures(output)["write-worst"] / 1000


def shared_mib(plan: Plan) -> int:
    return plan.scaled(round(BIG_MIB * LIVE_SCALE))


def make_history(plan: Plan, volumes: Sides) -> None:
    """Both volumes get the same writes and syncs, so that only the snapshots differ."""
    count = plan.scaled(SNAPSHOTS)
    for side, fs in volumes.items():
        fs.load("write", SHARED, mib=shared_mib(plan))
        for number in range(1, count + 1):
            fs.load("random-write", SHARED, mib=shared_mib(plan), count=PAGES_BETWEEN,
                    seed=count + number)
            if side == "many":
                fs.take(NEWEST if number == count else f"history-{number}")
        fs.settle()


def live_rate(plan: Plan, key: str, side: str, fs: Snapshotting, seed: int) -> float:
    """One run of a workload. It starts cold, with every page of the file in a snapshot."""
    short = replace(plan, scale=plan.scale * LIVE_SCALE)
    counts = {"random-read": RANDOM_READS, "random-write": RANDOM_WRITES, "create": SMALL_FILES}
    path = f"{LIVE}/small" if key == "create" else SHARED
    fs.make_cold()
    rate = fs.load(key, path, mib=shared_mib(plan), count=short.scaled(counts.get(key, 1)),
                   ms=plan.scaled(TIMED_MS // 4), seed=seed)["rate"]
    if key == "create":
        shutil.rmtree(fs.root / path)
    elif side == "many" and key not in ("read", "random-read"):
        fs.delete(NEWEST)
        fs.take(NEWEST)
    fs.settle()
    return rate


def time_live(plan: Plan, results: Results, key: str, name: str, volumes: Sides) -> None:
    def pair(order: Sequence[str]) -> Figures:
        seed = next(SEEDS)
        return {side: {f"live-{key}": live_rate(plan, key, side, volumes[side], seed)}
                for side in order}

    add_ratios(results, name, pair, "many", "none")


def snapshots(plan: Plan, results: Results) -> None:
    """pagerfs and btrfs take turns, each with two volumes that differ in one thing."""
    plan = plan.uncounted()
    with ExitStack() as undo:
        costs = Costs(plan, results)
        mounted = mount_sides(plan, results, undo, list(POPULATIONS), costs.prepare)
        take_turns(results, mounted, sample_count(plan, COST_PAIRS), costs.time_commands)
        take_turns(results, mounted, plan.repeats, costs.time_pauses)
    with ExitStack() as undo:
        mounted = mount_sides(plan, results, undo, ["many", "none"], partial(make_history, plan))
        for key in LIVE_ROWS:
            take_turns(results, mounted, sample_count(plan, LIVE_PAIRS),
                       partial(time_live, plan, results, key))
