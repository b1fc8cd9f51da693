"""Each workload's rate against a base: the same code on format 1, or another build."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from compare import ROWS, TURNS, Trial, mount_apart
from filesystems import Format1, Pagerfs, run
from pairs import Figures, add_ratios, sample_count
from results import Plan, Results

# The differences are smaller than the disk's drift, so the pairs are many and short.
PAIRS = 16  # in each repeat
SCALE = 0.25


def against(plan: Plan, results: Results, study: str, base: tuple[Plan, type[Pagerfs]]) -> None:
    """Every pair has two new volumes, which are made in the order in which they then run."""
    sides: dict[str, tuple[Plan, type[Pagerfs]]] = {"ours": (plan, Pagerfs), "base": base}
    short = replace(plan, scale=plan.scale * SCALE)

    def pair(order: Sequence[str]) -> Figures:
        rates: Figures = {side: {} for side in order}
        with ExitStack() as undo:
            volumes = {side: mount_apart(sides[side][0], side, sides[side][1], undo)
                       for side in order}
            for keys in dict.fromkeys(tuple(turn) for turn in TURNS):
                for side, fs in volumes.items():
                    for key in keys:
                        rates[side][f"{study}-{key}"] = ROWS[key].measure(Trial(short, fs))
                        fs.settle()
        return rates

    for _ in range(sample_count(plan, PAIRS)):
        add_ratios(results, "ratio", pair, "ours", "base")


def formats(plan: Plan, results: Results) -> None:
    """What format 2 costs."""
    plan = plan.uncounted()
    against(plan, results, "formats", (plan, Format1))


def release(plan: Plan, results: Results) -> None:
    """The other build makes, serves and syncs its own volumes. The load program is this one's."""
    assert plan.against
    version = run(plan.against, "--version").partition("\n")[0]
    results.notes.append(f"The other build calls itself `{version}`.")
    plan = plan.uncounted()
    other = replace(plan, site=replace(plan.site, pagerfs=plan.against))
    against(plan, results, "release", (other, Pagerfs))
