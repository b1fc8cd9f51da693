"""Results as Markdown."""

from __future__ import annotations

import statistics
from dataclasses import dataclass

from compare import ROWS
from filesystems import FILESYSTEMS
from pairs import interval
from results import Results, show
from snapshots import LIVE_ROWS
from targets import TARGETS

BEGIN = "<!-- Written by make bench, from here to the matching comment. -->"
END = "<!-- End of what make bench writes. -->"


@dataclass(frozen=True)
class Table:
    heading: str
    rows: dict[str, str]  # titles by figure
    columns: dict[str, str]  # titles by subject
    ratios: tuple[str, ...] = ()  # the subjects whose samples are paired ratios


TABLES = [
    Table("Side by side", {key: f"{row.title} ({row.unit})" for key, row in ROWS.items()},
          {name: name for name in FILESYSTEMS}),
    Table("The disk alone: one write and one flush",
          {"bare-2": "8 KiB (µs)", "bare-17": "68 KiB (µs)"},
          {"new": "Space never written", "reused": "Space written before"}),
    Table("Streams against round trips",
          {"warm-read": "Warm 4 KiB reads/s", "warm-write": "Warm 4 KiB writes/s"},
          {"daemon": "Through the daemon", "passthrough": "Passthrough",
           "mapping": "Direct mapping", "host": "Mapping on the host"}),
    Table("SQLite", {"sqlite": "Transactions/s"},
          {"atomic": "Atomic file, no journal", "pagerfs": "Journal on pagerfs",
           "ext4": "Journal on ext4", "host": "Journal on the host"}),
    Table("Group commit", {"threads": "Syncs/s"}, {"1": "One thread", "8": "Eight threads"}),
    Table("Latency while the cleaner runs",
          {"latency-write": "16 KiB write (µs)", "latency-fsync": "fsync of 256 KiB (µs)",
           "latency-read": "Read of a cached page (µs)"},
          {"median": "Median", "p999": "99.9th percentile", "worst": "Worst"}),
    Table("Work done during those latencies", {"background": "In each repeat"},
          {"syncs": "Syncs", "checkpoints": "Checkpoints", "segments_cleaned": "Segments cleaned"}),
    Table("msync of one page",
          {"msync-dense": "1 GiB file (µs)", "msync-sparse": "Sparse 1 TiB file (µs)"},
          {"pagerfs": "Page cache", "direct": "Direct"}),
    Table("Growth",
          {"growth-stat": "stat (µs)", "growth-create": "Create (µs)",
           "growth-unlink": "Unlink (µs)", "growth-mount": "Clean mount (ms)",
           "growth-recovery": "Mount after a crash (ms)", "growth-fsck": "fsck (µs a file)",
           "growth-memory": "Peak memory (MiB)", "growth-index": "The index's file (MiB)",
           "growth-rebuild": "Mount with no index (µs a file)",
           "growth-rebuild-memory": "Its peak memory (MiB)"},
          {"tree-small": "100,000 in a tree", "tree-large": "1,000,000 in a tree",
           "flat-small": "100,000 in one directory", "flat-large": "1,000,000 in one directory"}),
    Table("Snapshots: the commands, after the same small change",
          {"snapshot-take": "Take (ms)", "snapshot-delete": "Delete (ms)",
           "snapshot-diff": "Diff (ms)", "snapshot-send": "Incremental send (ms)",
           "snapshot-start": "Of each, starting the command (ms)"},
          {"pagerfs-small": "pagerfs, 1,000 files", "pagerfs-large": "pagerfs, 1,000,000",
           "pagerfs-ratio": "Ratio", "btrfs-small": "btrfs, 1,000 files",
           "btrfs-large": "btrfs, 1,000,000", "btrfs-ratio": "Ratio"},
          ratios=("pagerfs-ratio", "btrfs-ratio")),
    Table("Snapshots: a steady writer's longest pause",
          {"pause-write": "4 KiB write (ms)", "pause-sync": "4 KiB write and fsync (ms)"},
          {"pagerfs": "pagerfs, during snapshots", "pagerfs-alone": "pagerfs, alone",
           "btrfs": "btrfs, during snapshots", "btrfs-alone": "btrfs, alone"}),
    Table("Snapshots: the live tree's rates with 1,000, against none",
          {f"live-{key}": title for key, title in LIVE_ROWS.items()},
          {"pagerfs": "pagerfs", "btrfs": "btrfs"}, ratios=("pagerfs", "btrfs")),
    *(Table(heading, {f"{study}-{key}": row.title for key, row in ROWS.items()},
            {"ratio": "Ratio of rates"}, ratios=("ratio",))
      for study, heading in [("formats", "Format 2 against format 1"),
                             ("release", "This build against another")]),
    Table("Written to the logs in the whole run", {"written": "MiB"},
          {"archive": "The archive", "rest": "All else"}),
]


def cell(samples: list[float]) -> str:
    """The median, and half the range as a share of it."""
    if not samples:
        return ""
    median = statistics.median(samples)
    if len(samples) == 1 or median == 0:
        return show(median)
    return f"{show(median)} ±{(max(samples) - min(samples)) / 2 / median:.0%}"


def ratio_cell(samples: list[float]) -> str:
    """The median, and the interval that holds the true one."""
    if not samples:
        return ""
    bounds = interval(samples)
    spread = f"95%: {show(bounds[0])} to {show(bounds[1])}" if bounds else "too few pairs"
    return f"{show(statistics.median(samples))} ({spread})"


def grid(heading: str, header: list[str], rows: list[list[str]]) -> list[str]:
    """A section that holds one table; nothing if it has no rows."""
    if not rows:
        return []
    rule = ["---", *["--:"] * (len(header) - 1)]
    return [f"### {heading}", "", *(f"| {' | '.join(row)} |" for row in [header, rule, *rows]), ""]


def figures(results: Results, table: Table) -> list[str]:
    """A table, less the rows and columns that the run left empty."""
    columns = [name for name in table.columns if any(results.of(row, name) for row in table.rows)]
    writers = {name: ratio_cell if name in table.ratios else cell for name in columns}
    rows = [[title, *(writers[name](results.of(figure, name)) for name in columns)]
            for figure, title in table.rows.items() if figure in results.samples]
    return grid(table.heading, ["", *(table.columns[name] for name in columns)], rows)


def verdicts(results: Results) -> list[str]:
    """Each target that the run can judge."""
    rows = []
    met = 0
    for target in TARGETS:
        value = target.value(results)
        if value is not None:
            met += target.is_met(value)
            goal = f"{'≤' if target.at_most else '≥'} {target.goal:g}{target.unit}"
            rows.append([target.title, f"{show(value)}{target.unit}", goal,
                         "met" if target.is_met(value) else "**missed**"])
    unjudged = f", {len(TARGETS) - len(rows)} not measured" if len(rows) < len(TARGETS) else ""
    heading = f"Targets: {met} met, {len(rows) - met} missed{unjudged}"
    return grid(heading, ["", "Measured", "Target", ""], rows)


def markdown(results: Results) -> str:
    """The whole report."""
    lines = [results.setting, ""]
    for note in results.notes:
        lines += [note, ""]
    for table in TABLES:
        lines += figures(results, table)
    lines += verdicts(results)
    if results.gaps:
        lines += ["### Not measured", "", *(f"- {gap}" for gap in dict.fromkeys(results.gaps)), ""]
    return "\n".join(lines)


def splice(page: str, report: str, chart: str) -> str:
    """Replaces the generated part of a page of the manual."""
    if BEGIN not in page or END not in page:
        raise ValueError("the page has lost the comments that mark its results")
    picture = f"![Each workload's median on each filesystem]({chart})"
    return f"{page[:page.index(BEGIN)]}{BEGIN}\n\n{picture}\n\n{report}\n{page[page.index(END):]}"
