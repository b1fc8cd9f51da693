"""How much memory a daemon and its client hold, sampled while a workload runs."""

from __future__ import annotations

import os
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from filesystems import COMMAND_TIMEOUT, MIB, Failure, Pagerfs

SAMPLE_SECONDS = 0.02

# Shared memory is left out here, and counted by memfd, whether or not anyone has it mapped.
PRIVATE = ("RssAnon", "VmPTE")
RESIDENT = (*PRIVATE, "RssFile")


def status_bytes(pid: int, fields: tuple[str, ...]) -> int:
    """The sum of some lines of a process's status; 0 once it has gone."""
    with suppress(OSError):
        lines = Path(f"/proc/{pid}/status").read_text(encoding="utf-8").splitlines()
        return sum(int(line.split()[1]) * 1024 for line in lines if line.split(":")[0] in fields)
    return 0


def memfd_bytes(pid: int) -> int:
    """The memory in a process's memfds, each counted once."""
    sizes = {}
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(OSError):
            if os.readlink(link).startswith("/memfd:"):
                attr = link.stat()
                sizes[attr.st_ino] = attr.st_blocks * 512
    return sum(sizes.values())


def peak_mib(fs: Pagerfs, fields: tuple[str, ...], workload: str, name: str,
             **settings: int) -> float:
    """Runs a workload. Returns the most that it and the daemon held together."""
    assert fs.daemon
    deadline = time.monotonic() + COMMAND_TIMEOUT
    peak = 0
    with subprocess.Popen(fs.load_command(workload, name, **settings), text=True,
                          stdout=subprocess.PIPE, stderr=subprocess.PIPE) as client:
        try:
            while client.poll() is None and time.monotonic() < deadline:
                held = status_bytes(fs.daemon.pid, fields) + status_bytes(client.pid, fields)
                peak = max(peak, held + memfd_bytes(fs.daemon.pid))
                time.sleep(SAMPLE_SECONDS)
        finally:
            client.kill()
        output, errors = client.communicate()
    if client.returncode != 0:
        raise Failure(f"{workload}: status {client.returncode}: {errors.strip()}")
    fs.read_figures(output)
    return peak / MIB
