"""The comparison as an SVG chart: a panel of bars for each workload."""

from __future__ import annotations

import statistics
from html import escape

from compare import ROWS
from filesystems import FILESYSTEMS, FUSE_PEERS, OURS
from results import Results, show

COLUMNS = 3
MARGIN = 16
PANEL_WIDTH = 310
LABEL_WIDTH = 58
BAR_WIDTH = 180
LINE = 18
LEGEND_HEIGHT = 40
INK = "#1f2328"
MUTED = "#59636e"

GROUPS = [
    ("pagerfs", OURS, "#0b62c4"),
    ("Other FUSE filesystems", FUSE_PEERS, "#e08a1e"),
    ("Kernel filesystems on a loop device", ("btrfs", "ext4"), "#7d8590"),
    ("The host's filesystem", ("host",), "#c9ced4"),
]
COLOURS = {name: colour for _, names, colour in GROUPS for name in names}


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {style}>{escape(words)}</text>'


def box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height}" fill="{colour}"/>'


def bar(y: float, name: str, samples: list[float], largest: float) -> list[str]:
    """A bar for the median, and a line from the least sample to the greatest."""
    median = statistics.median(samples)
    low, middle, high = (value / largest * BAR_WIDTH
                         for value in (min(samples), median, max(samples)))
    return [
        text(LABEL_WIDTH - 6, y + 11, name, 'text-anchor="end"'),
        box(LABEL_WIDTH, y, max(middle, 1), 14, COLOURS[name]),
        box(LABEL_WIDTH + low, y + 6.5, high - low, 1, INK),
        text(LABEL_WIDTH + high + 5, y + 11, show(median), f'fill="{MUTED}"'),
    ]


def panel(results: Results, key: str, names: list[str]) -> list[str]:
    """One workload, scaled to its own fastest sample."""
    largest = max(max(samples) for samples in results.samples[key].values())
    parts = [text(0, 12, f"{ROWS[key].title} ({ROWS[key].unit})", 'font-weight="bold"')]
    for line, name in enumerate(names):
        if samples := results.of(key, name):
            parts += bar(22 + line * LINE, name, samples, largest)
    return parts


def legend() -> list[str]:
    parts = []
    x = float(MARGIN)
    for title, _, colour in GROUPS:
        parts += [box(x, MARGIN, 12, 12, colour), text(x + 17, MARGIN + 10, title)]
        x += 40 + 6.2 * len(title)
    return [*parts, text(x, MARGIN + 10, "Longer is faster; lines span the repeats",
                         f'fill="{MUTED}"')]


def svg(results: Results) -> str:
    """The whole chart. It has its own background, to be legible on a dark page."""
    keys = [key for key, row in ROWS.items() if key in results.samples and not row.only_ours]
    names = [name for name in FILESYSTEMS if any(results.of(key, name) for key in keys)]
    panel_height = 42 + len(names) * LINE
    width = 2 * MARGIN + COLUMNS * PANEL_WIDTH
    height = LEGEND_HEIGHT + MARGIN + -(-len(keys) // COLUMNS) * panel_height
    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
             f'viewBox="0 0 {width} {height}" font-family="Helvetica, Arial, sans-serif" '
             f'font-size="12" fill="{INK}">', box(0, 0, width, height, "#ffffff"), *legend()]
    for index, key in enumerate(keys):
        x = MARGIN + index % COLUMNS * PANEL_WIDTH
        y = LEGEND_HEIGHT + MARGIN // 2 + index // COLUMNS * panel_height
        parts += [f'<g transform="translate({x} {y})">', *panel(results, key, names), "</g>"]
    return "\n".join([*parts, "</svg>", ""])
