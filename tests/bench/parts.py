"""A run as its parts: the comparison, and each study. No target looks at two parts."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path

from results import Results

Parts = dict[str, Results]  # by name


def save(parts: Parts, path: Path) -> None:
    """Writes every sample as JSON."""
    saved = {name: asdict(part) for name, part in parts.items()}
    path.write_text(json.dumps(saved, indent=1) + "\n", encoding="utf-8")


def read(path: Path) -> Parts:
    """The inverse of save. Raises OSError or ValueError."""
    try:
        saved = json.loads(path.read_text(encoding="utf-8"))
        return {name: Results(**part) for name, part in saved.items()}
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a saved run: {error}") from error


def describe(parts: Parts) -> str:
    """The setting or, if the parts are from several runs, each run's with what it measured."""
    runs: dict[str, list[str]] = {}
    for name, part in parts.items():
        runs.setdefault(part.setting, []).append(name)
    if len(runs) <= 1:
        return "".join(runs)
    return "\n".join([f"These results are from {len(runs)} runs. Every ratio but the archive's "
                      "is within one of them.", "",
                      *(f"- {', '.join(f'`{name}`' for name in names)}. {setting}"
                        for setting, names in runs.items())])


def join(parts: Parts) -> Results:
    """All the parts as one. Only the bytes written come from several, and they add up."""
    whole = Results(describe(parts))
    for part in parts.values():
        whole.samples |= part.samples
        whole.notes += part.notes
        whole.gaps += part.gaps
    for subject in whole.samples.pop("written", {}):
        total = sum(sum(part.of("written", subject)) for part in parts.values())
        whole.samples.setdefault("written", {})[subject] = [total]
    return whole
