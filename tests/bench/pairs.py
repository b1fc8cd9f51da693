"""Ratios between two sides that differ by less than the disk drifts."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Sequence

from results import Plan, Results

CONFIDENCE = 0.95

Figures = dict[str, dict[str, float]]  # by side, then by figure
Pair = Callable[[Sequence[str]], Figures]  # measures both sides, in the order given


def sample_count(plan: Plan, pairs_in_repeat: int) -> int:
    """How often to call add_ratios, for the pairs that were asked for or else for the default."""
    return math.ceil((plan.pairs or pairs_in_repeat * plan.repeats) / 2)


def add_ratios(results: Results, subject: str, pair: Pair, side: str, base: str) -> None:
    """Runs a pair in each order, and adds the geometric mean of their ratios as one sample.

    What a side gains by going first then cancels. Taken singly, the ratios would fall in two
    heaps, with their median anywhere between.
    """
    both = [pair([side, base]), pair([base, side])]
    for figure in both[0][side]:
        ratios = [figures[side][figure] / figures[base][figure] for figures in both]
        results.add(figure, subject, statistics.geometric_mean(ratios))


def interval(samples: Sequence[float]) -> tuple[float, float] | None:
    """Two samples that have the true median between them with CONFIDENCE; None if too few.

    Each sample falls below the median as often as a coin shows heads, whatever their distribution.
    """
    ordered = sorted(samples)
    found = None
    misses = 0
    for rank, low in enumerate(ordered):
        misses += 2 * math.comb(len(ordered), rank)
        if misses / (1 << len(ordered)) > 1 - CONFIDENCE:
            break
        found = low, ordered[-1 - rank]
    return found
