"""What format 2 costs: each workload's rate on it, against the same code's on format 1."""

from __future__ import annotations

from collections import Counter
from contextlib import ExitStack
from dataclasses import replace

from compare import ROWS, TURNS, Trial, mount_apart
from filesystems import Format1, Pagerfs
from results import Plan, Results

# The differences are smaller than the disk's drift, so the pairs are many and short.
PAIRS = 15  # in each repeat
SCALE = 0.25


def formats(plan: Plan, results: Results) -> None:
    """A sample is the ratio within one pair."""
    plan = replace(plan, site=replace(plan.site, written=Counter()))
    short = replace(plan, scale=plan.scale * SCALE)
    for pair in range(PAIRS * plan.repeats):
        with ExitStack() as undo:
            kinds = [Pagerfs, Format1] if pair % 2 else [Format1, Pagerfs]
            volumes = {kind: mount_apart(plan, kind.__name__, kind, undo) for kind in kinds}
            for keys in dict.fromkeys(tuple(turn) for turn in TURNS):
                rates = {}
                for kind, fs in volumes.items():
                    for key in keys:
                        rates[key, kind] = ROWS[key].measure(Trial(short, fs))
                        fs.settle()
                for key in keys:
                    ratio = rates[key, Pagerfs] / rates[key, Format1]
                    results.add(f"formats-{key}", "ratio", ratio)
