"""What pagerfs aims for. Each target is a ratio within one run, or a fixed bound."""

from __future__ import annotations

from dataclasses import dataclass

from compare import ROWS
from filesystems import FUSE_PEERS
from results import Results
from snapshots import LIVE_ROWS

BEST_FUSE = "the best FUSE peer"

Cell = tuple[str, str]  # a figure and a subject


@dataclass(frozen=True)
class Target:
    title: str
    measured: Cell
    base: Cell | None  # None makes `goal` a bound in `unit`
    goal: float
    at_most: bool = False
    unit: str = "×"

    def value(self, results: Results) -> float | None:
        """None unless the run measured both sides."""
        measured = results.median(*self.measured)
        if measured is None or self.base is None:
            return measured
        figure, subject = self.base
        subjects = FUSE_PEERS if subject == BEST_FUSE else (subject,)
        base = max(results.median(figure, name) or 0 for name in subjects)
        return measured / base if base else None

    def is_met(self, value: float) -> bool:
        return value <= self.goal if self.at_most else value >= self.goal


def against(row: str, peer: str, goal: float, subject: str = "pagerfs") -> Target:
    """A target for a row of the comparison."""
    way = ", direct" if subject == "direct" else ""
    return Target(f"{ROWS[row].title}{way}, against {peer}", (row, subject), (row, peer), goal)


def growth_targets(shape: str, where: str) -> list[Target]:
    """The targets for a million files, arranged in one way."""
    small, large = f"{shape}-small", f"{shape}-large"
    costs = {"stat": "stat", "create": "create", "unlink": "unlink", "fsck": "fsck for each file",
             "recovery": "recovery", "rebuild": "a rebuild for each file"}
    return [
        *(Target(f"Cost of {title}, 1,000,000 files {where} against 100,000",
                 (f"growth-{key}", large), (f"growth-{key}", small), 1.5, at_most=True)
          for key, title in costs.items()),
        Target(f"Mount, 100,000 files {where}", ("growth-mount", small), None, 100, True, " ms"),
        Target(f"Mount, 1,000,000 files {where}", ("growth-mount", large), None, 100, True, " ms"),
        Target(f"Memory, 1,000,000 files {where}", ("growth-memory", large), None, 160, True,
               " MiB"),
        Target(f"Index, 1,000,000 files {where}", ("growth-index", large), None, 400, True, " MiB"),
        Target(f"Rebuild, 1,000,000 files {where}", ("growth-rebuild", large), None, 30, True,
               " s"),
    ]


def snapshot_targets() -> list[Target]:
    """A snapshot costs what changed, and the live tree hardly notices it."""
    commands = {"take": "taking a snapshot", "delete": "deleting one", "diff": "a diff",
                "send": "an incremental send"}
    return [
        *(Target(f"Cost of {title}, 1,000,000 files against 1,000",
                 (f"snapshot-{key}", "pagerfs-ratio"), None, 1.5, at_most=True)
          for key, title in commands.items()),
        Target("A writer's longest pause while snapshots are taken", ("pause-write", "pagerfs"),
               None, 10, True, " ms"),
        *(Target(f"{title}, 1,000 snapshots against none", (f"live-{key}", "pagerfs"), None, 0.9)
          for key, title in LIVE_ROWS.items()),
    ]


TARGETS = [
    against("write", BEST_FUSE, 2),
    against("read", BEST_FUSE, 1.5),
    against("random-read", BEST_FUSE, 0.9),
    against("msync", BEST_FUSE, 1.3),
    against("msync", "btrfs", 4),
    against("msync", "btrfs", 3, "direct"),
    Target("The same, atomic against plain", ("msync-atomic", "pagerfs"), ("msync", "pagerfs"),
           0.9),
    Target("The same, atomic against plain, direct", ("msync-atomic", "direct"),
           ("msync", "direct"), 0.9),
    against("random-write", BEST_FUSE, 2),
    against("append", BEST_FUSE, 1),
    against("append", "btrfs", 3),
    against("fill", BEST_FUSE, 1),
    against("fill", BEST_FUSE, 2, "direct"),
    against("create", BEST_FUSE, 1.5),
    against("unlink", BEST_FUSE, 1.3),
    Target("Warm reads by passthrough, against the daemon", ("warm-read", "passthrough"),
           ("warm-read", "daemon"), 10),
    Target("Warm reads by mapping, against the daemon", ("warm-read", "mapping"),
           ("warm-read", "daemon"), 40),
    Target("Warm writes by mapping, against the daemon", ("warm-write", "mapping"),
           ("warm-write", "daemon"), 40),
    Target("SQLite on an atomic file, against its journal on ext4", ("sqlite", "atomic"),
           ("sqlite", "ext4"), 3),
    Target("Eight syncing threads, against one", ("threads", "8"), ("threads", "1"), 3),
    Target("A cached read's 99.9th percentile, against the median fsync", ("latency-read", "p999"),
           ("latency-fsync", "median"), 1, at_most=True),
    Target("Cost of msync, sparse 1 TiB against 1 GiB", ("msync-sparse", "pagerfs"),
           ("msync-dense", "pagerfs"), 1.2, at_most=True),
    Target("Cost of msync, sparse 1 TiB against 1 GiB, direct", ("msync-sparse", "direct"),
           ("msync-dense", "direct"), 1.2, at_most=True),
    Target("Memory, 4 GiB file with `cache=64M`", ("memory", "pagerfs"), None, 160, True, " MiB"),
    Target("Memory, 4 GiB direct mapping with `cache=128M`", ("memory", "direct"), None, 320, True,
           " MiB"),
    Target("Bytes of the archive, against all others", ("written", "archive"), ("written", "rest"),
           0.1, at_most=True),
    *(Target(f"{row.title}, against format 1", (f"formats-{key}", "ratio"), None, 0.95)
      for key, row in ROWS.items()),
    *growth_targets("tree", "in a tree"),
    *growth_targets("flat", "in one directory"),
    *snapshot_targets(),
]
