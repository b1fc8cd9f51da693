"""The filesystems under test: how each is made, mounted, made cold and removed."""

from __future__ import annotations

import json
import os
import select
import shutil
import subprocess
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

MIB = 1 << 20
COMMAND_TIMEOUT = 600
DAEMON_TIMEOUT = 120

Word = str | Path


class Failure(Exception):
    """A step went wrong, so its figure is missing. The rest of the run goes on."""


def run(*command: Word) -> str:
    """Runs a command to its end, and returns its output."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace",
                              timeout=COMMAND_TIMEOUT, check=False)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Failure(str(error)) from error
    if done.returncode != 0:
        words = " ".join(map(str, command))
        raise Failure(f"{words}: status {done.returncode}: {(done.stderr or done.stdout).strip()}")
    return done.stdout


@dataclass(frozen=True)
class Timing:
    """How long a command took, and what it printed."""

    ms: float
    output: bytes


def timed(*command: Word) -> Timing:
    """Times a command from its start to its exit, with its output going to memory.

    It waits on a pidfd: with a time limit, subprocess polls for the exit, a millisecond apart.
    """
    with (open(os.memfd_create("output"), "w+b") as output,
          open(os.memfd_create("errors"), "w+", errors="replace") as errors):
        start = time.perf_counter()
        with subprocess.Popen(command, stdout=output, stderr=errors) as child:
            try:
                with open(os.pidfd_open(child.pid), "rb", buffering=0) as exited:
                    select.select([exited], [], [], COMMAND_TIMEOUT)
                    ms = (time.perf_counter() - start) * 1000
            finally:
                child.kill()
        output.seek(0)
        errors.seek(0)
        if child.returncode != 0:
            words = " ".join(map(str, command))
            raise Failure(f"{words}: status {child.returncode}: {errors.read().strip()}")
        return Timing(ms, output.read())


@dataclass(frozen=True)
class Site:
    """Where the programs are, and the directory that holds every volume."""

    pagerfs: Path
    load: Path
    scratch: Path
    options: tuple[str, ...]  # added to every pagerfs mount
    written: Counter[str] = field(default_factory=Counter)  # by all of them, in bytes


def clear_scratch(scratch: Path) -> None:
    """Removes what every run leaves. Never recursive: a mount may have refused to go."""
    (scratch / "daemon.log").unlink(missing_ok=True)
    with suppress(FileNotFoundError):
        (scratch / "mount").rmdir()
    scratch.rmdir()


class Filesystem:
    """The host's own filesystem, and the steps that the others replace."""

    tools: tuple[str, ...] = ()
    needs_root = False

    def __init__(self, site: Site) -> None:
        self.site = site
        self.backing = site.scratch / "backing"
        self.root = self.backing

    @classmethod
    def obstacle(cls) -> str | None:
        """Why this machine cannot run it, if it cannot."""
        if cls.needs_root and os.geteuid() != 0:
            return "it needs root"
        return next((f"{tool} is missing" for tool in cls.tools if not shutil.which(tool)), None)

    def format(self, mib: int) -> None:
        """Makes an empty filesystem under `backing`."""

    def mount(self) -> None:
        """Returns once `root` is usable."""

    def unmount(self) -> None:
        """Returns once the last byte has been handed to the host. Harmless if not mounted."""

    def settle(self) -> None:
        """Finishes all writing, so that the next workload does not pay for this one."""
        directory = os.open(self.root, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
        run("sync", "--file-system", self.root, self.backing)

    def make_cold(self) -> None:
        """Empties the filesystem's caches, and the host's cache of what lies under it."""
        self.unmount()
        run("sync", "--file-system", self.backing)
        for path in self.backing.rglob("*"):
            if path.is_file():
                with path.open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        self.mount()

    def load_command(self, workload: str, name: str, **settings: int) -> list[Word]:
        """The command that runs a workload of load.c on a file of this filesystem."""
        words = [f"{key}={value}" for key, value in settings.items()]
        return [self.site.load, workload, self.root / name, *words]

    def load(self, workload: str, name: str, **settings: int) -> dict[str, float]:
        """Runs a workload, and returns its figures."""
        return self.read_figures(run(*self.load_command(workload, name, **settings)))

    def read_figures(self, output: str) -> dict[str, float]:
        """Parses what a workload printed."""
        return {name: float(value) for name, value in map(str.split, output.splitlines())}

    @contextmanager
    def fresh(self, mib: int) -> Iterator[None]:
        """A new, mounted filesystem that is gone afterwards."""
        with ExitStack() as undo:
            self.backing.mkdir()
            undo.callback(shutil.rmtree, self.backing)
            self.root.mkdir(exist_ok=True)
            self.format(mib)
            undo.callback(self.unmount)
            self.mount()
            self.settle()
            yield


class Mounted(Filesystem):
    """A filesystem with a mount point of its own."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.root = site.scratch / "mount"
        self.image = self.backing / "image"

    def allocate_image(self, mib: int) -> None:
        """Preallocates the image, as pagerfs does its log."""
        with self.image.open("wb") as file:
            os.posix_fallocate(file.fileno(), 0, mib * MIB)

    def format_ext4(self, mib: int) -> None:
        """Leaves no table for a background thread to initialise during the run."""
        self.allocate_image(mib)
        run("mkfs.ext4", "-q", "-b", "4096", "-E",
            "nodiscard,lazy_itable_init=0,lazy_journal_init=0,root_owner", self.image)


class Loop(Mounted):
    """A kernel filesystem on a loop device."""

    needs_root = True
    options = "loop"

    def mount(self) -> None:
        run("mount", "-o", self.options, self.image, self.root)

    def unmount(self) -> None:
        if self.root.is_mount():
            run("umount", self.root)


class Ext4(Loop):
    tools = ("mkfs.ext4",)

    def format(self, mib: int) -> None:
        self.format_ext4(mib)


class Btrfs(Loop):
    tools = ("mkfs.btrfs", "btrfs")
    options = "loop,nodiscard"  # a discard would punch holes in the image

    def format(self, mib: int) -> None:
        self.allocate_image(mib)
        run("mkfs.btrfs", "--quiet", "--nodiscard", self.image)


class Fuse(Mounted):
    """A FUSE filesystem. Its daemon is our child, so that we can tell when it has finished."""

    daemon: subprocess.Popen[bytes] | None = None

    def daemon_command(self) -> Sequence[Word]:
        """The command that serves the mount in the foreground."""
        raise NotImplementedError

    def mount(self) -> None:
        log = self.site.scratch / "daemon.log"
        with log.open("wb") as output:
            self.daemon = subprocess.Popen(self.daemon_command(), stdout=output, stderr=output,
                                           start_new_session=True)
        deadline = time.monotonic() + DAEMON_TIMEOUT
        while not self.root.is_mount():
            if self.daemon.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise Failure(f"cannot mount: {log.read_text(errors='replace').strip()}")
            time.sleep(0.0005)

    def unmount(self) -> None:
        if not self.daemon:
            return
        try:
            run("fusermount3", "-u", self.root)
            self.daemon.wait(DAEMON_TIMEOUT)
            self.daemon = None
        except (Failure, subprocess.TimeoutExpired) as error:
            self.kill()
            raise Failure(f"cannot unmount: {error}") from error

    def kill(self) -> None:
        """Ends the daemon with no chance to flush, and clears its mount."""
        if self.daemon:
            self.daemon.kill()
            self.daemon.wait()
            self.daemon = None
        subprocess.run(["fusermount3", "-u", "-z", "-q", self.root], check=False)


class Fuse2fs(Fuse):
    tools = ("mkfs.ext4", "fuse2fs")

    def format(self, mib: int) -> None:
        self.format_ext4(mib)

    def daemon_command(self) -> Sequence[Word]:
        return ["fuse2fs", self.image, self.root, "-f"]


class Ntfs3g(Fuse):
    tools = ("mkntfs", "ntfs-3g")
    needs_root = True

    def format(self, mib: int) -> None:
        self.allocate_image(mib)
        run("mkntfs", "--quiet", "--force", "--fast", self.image)

    def daemon_command(self) -> Sequence[Word]:
        return ["ntfs-3g", "-o", "no_detach,big_writes", self.image, self.root]


class Bindfs(Fuse):
    tools = ("bindfs",)

    def daemon_command(self) -> Sequence[Word]:
        return ["bindfs", "-f", "--no-allow-other", self.backing, self.root]


class Pagerfs(Fuse):
    """pagerfs as any program sees it, through the page cache."""

    def __init__(self, site: Site, *options: str) -> None:
        super().__init__(site)
        self.volume = self.backing / "volume"
        self.options = [*options, *site.options]

    def command(self, *words: Word) -> str:
        """Runs a verb of the pagerfs command."""
        return run(self.site.pagerfs, *words)

    def stats(self) -> Any:
        """The daemon's counters."""
        return json.loads(self.command("stats", "--json", self.root))

    def format(self, mib: int) -> None:
        self.command("mkfs", "--size", f"{mib}M", self.volume)

    def daemon_command(self) -> Sequence[Word]:
        options = ["-o", ",".join(self.options)] if self.options else []
        return [self.site.pagerfs, "mount", "--foreground", *options, self.volume, self.root]

    def count_written(self) -> None:
        """Adds what this mount has written to the run's total. For its last moment."""
        with suppress(Failure):
            journal = self.stats()["journal"]
            self.site.written.update({name: journal.get(f"{name}_bytes", 0)
                                      for name in ("written", "archive")})

    def unmount(self) -> None:
        if self.daemon and self.root.is_mount():
            self.count_written()
        super().unmount()

    def settle(self) -> None:
        self.command("sync", self.root)
        super().settle()


class Format1(Pagerfs):
    """pagerfs with no archive in its log, and no digests in its index."""

    def format(self, mib: int) -> None:
        self.command("mkfs", "--format", "1", "--size", f"{mib}M", self.volume)


class Direct(Pagerfs):
    """pagerfs with DAX files, and workloads under `pagerfs run`."""

    def __init__(self, site: Site, *options: str) -> None:
        super().__init__(site, "dax=always", *options)

    def load_command(self, workload: str, name: str, **settings: int) -> list[Word]:
        return [self.site.pagerfs, "run", "--", *super().load_command(workload, name, **settings)]

    def read_figures(self, output: str) -> dict[str, float]:
        figures = super().read_figures(output)
        if figures.get("direct") == 0:
            raise Failure("the mapping was not direct: this machine does not allow it")
        return figures


FILESYSTEMS: dict[str, type[Filesystem]] = {
    "pagerfs": Pagerfs,
    "direct": Direct,
    "fuse2fs": Fuse2fs,
    "ntfs-3g": Ntfs3g,
    "bindfs": Bindfs,
    "btrfs": Btrfs,
    "ext4": Ext4,
    "host": Filesystem,
}
OURS = ("pagerfs", "direct")
FUSE_PEERS = ("fuse2fs", "ntfs-3g", "bindfs")
