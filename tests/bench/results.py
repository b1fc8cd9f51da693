"""The samples of one run, and the plan that produces them."""

from __future__ import annotations

import statistics
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from filesystems import Failure, Site


def show(value: float) -> str:
    """Three significant figures, with no exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


@dataclass
class Results:
    """Samples by figure ("write") and by subject ("btrfs")."""

    setting: str = ""  # the machine and the options, as a sentence
    samples: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    gaps: list[str] = field(default_factory=list)  # what was skipped or failed, and why
    notes: list[str] = field(default_factory=list)  # what else a reader needs, as sentences

    def add(self, figure: str, subject: str, value: float) -> None:
        """Records a sample, and shows it as progress."""
        self.samples.setdefault(figure, {}).setdefault(subject, []).append(value)
        print(f"  {figure:<22} {subject:<16} {show(value):>12}", file=sys.stderr)

    def add_gap(self, text: str) -> None:
        """Records why a figure is missing."""
        self.gaps.append(" ".join(text.split()))
        print(f"  {text}", file=sys.stderr)

    @contextmanager
    def attempt(self, step: str) -> Iterator[None]:
        """Turns a step's failure into a gap."""
        try:
            yield
        except (Failure, OSError) as error:
            self.add_gap(f"{step} failed: {error}")

    def of(self, figure: str, subject: str) -> list[float]:
        """The samples, of which there may be none."""
        return self.samples.get(figure, {}).get(subject, [])

    def median(self, figure: str, subject: str) -> float | None:
        """None if it was not measured."""
        samples = self.of(figure, subject)
        return statistics.median(samples) if samples else None


@dataclass(frozen=True)
class Plan:
    """What to measure, and how much of it."""

    site: Site
    workloads: list[str]
    filesystems: list[str]
    repeats: int
    scale: float
    pairs: int | None  # for each paired ratio; None leaves it to the study
    against: Path | None  # the pagerfs command of another build

    def uncounted(self) -> Plan:
        """The same plan, with its volumes left out of the total of bytes written."""
        return replace(self, site=replace(self.site, written=Counter()))

    def scaled(self, amount: int, least: int = 1) -> int:
        """A size, count or time of the full run, as this run should use it."""
        return max(round(amount * self.scale), least)

    def volume_mib(self, mib: int = 4096) -> int:
        """A volume's size, which every filesystem must be able to format."""
        return self.scaled(mib, least=256)

    def rotated(self, names: list[str], repeat: int) -> list[str]:
        """The order for one repeat: a different name comes first in each."""
        shift = repeat * len(names) // self.repeats
        return names[shift:] + names[:shift]

    def turns(self, names: list[str]) -> Iterator[str]:
        """Each name once in every repeat."""
        for repeat in range(self.repeats):
            yield from self.rotated(names, repeat)
