#!/usr/bin/env python3
"""Measures pagerfs beside other filesystems. docs/performance.md gives the method."""

from __future__ import annotations

import argparse
import os
import platform
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import chart
import parts
import report
from compare import ROWS, compare
from filesystems import FILESYSTEMS, MIB, Site, clear_scratch, run
from results import Plan, Results
from studies import STUDIES

WORKLOADS = [*ROWS, *STUDIES]
STANDARD = [name for name in WORKLOADS if name != "release"]
COMPARISON = "side by side"  # the part that holds all of ROWS
REPEATS = 3
DOCS = Path(__file__).resolve().parents[2] / "docs"
CHART = "performance.svg"


def some_of(choices: list[str]) -> Callable[[str], list[str]]:
    """A parser for a list of names with commas between."""
    def parse(text: str) -> list[str]:
        for name in text.split(","):
            if name not in choices:
                raise argparse.ArgumentTypeError(f"no '{name}': choose from {', '.join(choices)}")
        return [name for name in choices if name in text.split(",")]
    return parse


def command(text: str) -> Path:
    """A parser for the name or path of a program."""
    if not (found := shutil.which(os.path.expanduser(text))):
        raise argparse.ArgumentTypeError(f"'{text}' is not a program")
    return Path(found).absolute()


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("-w", "--workloads", type=some_of(WORKLOADS), metavar="LIST",
        help=f"any of {', '.join(WORKLOADS)}")
    add("-f", "--filesystems", type=some_of(list(FILESYSTEMS)), default=list(FILESYSTEMS),
        metavar="LIST", help=f"any of {', '.join(FILESYSTEMS)}")
    add("-r", "--repeats", type=int, default=REPEATS, metavar="N", help="default: %(default)s")
    add("-s", "--scale", type=float, default=1, help="multiplies sizes, counts and times")
    add("-o", "--options", action="append", default=[], help="more mount options for pagerfs")
    add("-p", "--pairs", type=int, metavar="N",
        help="how many pairs make each ratio of snapshots, formats and release")
    add("--against", type=command, metavar="COMMAND",
        help="another build's pagerfs, for the workload release")
    add("--save", type=Path, metavar="DIR",
        help="where the results go; default: bench-results in the build")
    add("--build", type=Path, default=Path(), metavar="DIR", help="where pagerfs was built")
    add("--scratch", type=Path, default=Path("/var/tmp"), metavar="DIR",
        help="a directory on the disk to measure, with 14 GiB free; default: %(default)s")
    add("--publish", type=Path, nargs="+", metavar="JSON",
        help="measure nothing, and put the results of earlier runs in the docs; "
             "a later file adds studies or replaces them")
    arguments = parser.parse_args()
    if arguments.repeats < 1 or arguments.scale <= 0:
        parser.error("--repeats and --scale must be positive")
    if arguments.pairs is not None and arguments.pairs < 1:
        parser.error("--pairs must be positive")
    arguments.workloads = arguments.workloads or (WORKLOADS if arguments.against else STANDARD)
    if ("release" in arguments.workloads) != bool(arguments.against):
        parser.error("the workload release and --against need each other")
    if not arguments.scratch.is_dir():
        parser.error(f"{arguments.scratch} is not a directory")
    return arguments


def describe(plan: Plan) -> str:
    """The machine and the options, for the head of the report."""
    cpus = Path("/proc/cpuinfo").read_text(encoding="utf-8").splitlines()
    model = next((line.split(":")[1].strip() for line in cpus if line.startswith("model name")),
                 platform.machine())
    gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    host, options = run("findmnt", "-n", "-o", "FSTYPE,OPTIONS", "--target",
                        plan.site.scratch).split()[-2:]
    if "discard" in options.split(","):  # it makes the host's and bindfs's unlinks slow
        host += " with `discard`"
    began = time.strftime("%Y-%m-%d from %H:%M UTC", time.gmtime())
    text = (f"Measured on {began}: Linux {platform.release().split('-')[0]}, "
            f"{os.cpu_count()} cores ({model}), {gib:.0f} GiB of memory, {host} on the host's "
            f"disk. Repeats: {plan.repeats}.")
    if plan.pairs:
        text += f" Pairs: {plan.pairs}."
    if plan.scale != 1:
        text += f" Sizes, counts and times are {plan.scale:g} of those named."
    if plan.site.options:
        text += f" pagerfs was mounted with `-o {','.join(plan.site.options)}`."
    return text


def runnable(names: list[str], results: Results) -> list[str]:
    """The filesystems that this machine can run. The others become gaps."""
    obstacles = {name: FILESYSTEMS[name].obstacle() for name in names}
    for name, obstacle in obstacles.items():
        if obstacle:
            results.add_gap(f"{name} was skipped: {obstacle}")
    return [name for name in names if not obstacles[name]]


def measure_part(plan: Plan, name: str, results: Results) -> None:
    written = plan.site.written
    written.clear()
    try:
        with results.attempt(name):
            STUDIES.get(name, compare)(plan, results)
    except KeyboardInterrupt:
        results.add_gap(f"{name} was interrupted")
        raise
    if written["written"]:
        results.add("written", "archive", written["archive"] / MIB)
        results.add("written", "rest", (written["written"] - written["archive"]) / MIB)


def measure(arguments: argparse.Namespace, scratch: Path, measured: parts.Parts) -> None:
    build = arguments.build.resolve()
    site = Site(build / "bin/pagerfs", build / "tests/bench/load", scratch,
                tuple(arguments.options))
    skipped = Results()
    plan = Plan(site, arguments.workloads, runnable(arguments.filesystems, skipped),
                arguments.repeats, arguments.scale, arguments.pairs, arguments.against)
    setting = describe(plan)
    for name in dict.fromkeys(COMPARISON if key in ROWS else key for key in plan.workloads):
        measured[name] = Results(setting, gaps=list(skipped.gaps))
        measure_part(plan, name, measured[name])


def save(measured: parts.Parts, directory: Path) -> None:
    results = parts.join(measured)
    parts.save(measured, directory / "results.json")
    (directory / "results.md").write_text(report.markdown(results), encoding="utf-8")
    (directory / CHART).write_text(chart.svg(results), encoding="utf-8")
    print(f"{report.markdown(results)}\nSaved in {directory}.")


def publish(results: Results) -> None:
    page = DOCS / "performance.md"
    text = report.splice(page.read_text(encoding="utf-8"), report.markdown(results), CHART)
    page.write_text(text, encoding="utf-8")
    (DOCS / CHART).write_text(chart.svg(results), encoding="utf-8")
    print(f"Updated {page}.")


def is_standard(arguments: argparse.Namespace) -> bool:
    """Whether this is the run that the docs describe."""
    return bool(arguments.workloads == STANDARD and arguments.filesystems == list(FILESYSTEMS)
                and arguments.repeats >= REPEATS and arguments.scale == 1 and not arguments.options
                and not arguments.pairs)


def main() -> int:
    arguments = parse_arguments()
    measured: parts.Parts = {}
    directory = arguments.save or arguments.build / "bench-results"
    try:
        if arguments.publish:
            for path in arguments.publish:
                measured |= parts.read(path)
            publish(parts.join(measured))
            return 0
        directory.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        print(f"bench.py: {error}", file=sys.stderr)
        return 1
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    scratch = Path(tempfile.mkdtemp(prefix="pagerfs-bench.", dir=arguments.scratch.resolve()))
    try:
        measure(arguments, scratch, measured)
    except KeyboardInterrupt:
        return 1
    finally:
        save(measured, directory)
        clear_scratch(scratch)
    results = parts.join(measured)
    if is_standard(arguments) and not results.gaps:
        publish(results)
    return 1 if results.gaps else 0


if __name__ == "__main__":
    sys.exit(main())
