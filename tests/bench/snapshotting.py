"""The filesystems that have snapshots, and the commands of each for them."""

from __future__ import annotations

import time

from filesystems import COMMAND_TIMEOUT, Btrfs, Failure, Filesystem, Pagerfs, Timing, run, timed

LIVE = "live"  # the directory that holds every file of the live tree


class Snapshotting(Filesystem):
    """Each method runs the commands that a user would, and times them."""

    def make_live_tree(self) -> None:
        """Makes LIVE."""
        raise NotImplementedError

    def start(self) -> Timing:
        """Runs the command with nothing to do: the part of each cost that is not the work's."""
        raise NotImplementedError

    def take(self, name: str) -> Timing:
        """Returns once a read-only snapshot is durable."""
        raise NotImplementedError

    def delete(self, name: str) -> Timing:
        """Returns once the snapshot has gone, and its space is free."""
        raise NotImplementedError

    def diff(self, old: str, new: str) -> Timing:
        """The output names the files that changed."""
        raise NotImplementedError

    def send(self, old: str, new: str) -> Timing:
        """The output is an incremental stream."""
        raise NotImplementedError


class SnapshottingPagerfs(Snapshotting, Pagerfs):
    def make_live_tree(self) -> None:
        (self.root / LIVE).mkdir()

    def start(self) -> Timing:
        return timed(self.site.pagerfs, "--version")

    def take(self, name: str) -> Timing:
        return timed(self.site.pagerfs, "snapshot", "create", self.root, name)

    def delete(self, name: str) -> Timing:
        return timed(self.site.pagerfs, "snapshot", "delete", self.root, name)

    def diff(self, old: str, new: str) -> Timing:
        return timed(self.site.pagerfs, "snapshot", "diff", self.root, old, new)

    def send(self, old: str, new: str) -> Timing:
        return timed(self.site.pagerfs, "send", "--from", old, self.root, new)


class SnapshottingBtrfs(Snapshotting, Btrfs):
    def make_live_tree(self) -> None:
        run("btrfs", "subvolume", "create", self.root / LIVE)

    def start(self) -> Timing:
        return timed("btrfs", "--version")

    def take(self, name: str) -> Timing:
        return timed("btrfs", "subvolume", "snapshot", "-r", self.root / LIVE, self.root / name)

    def delete(self, name: str) -> Timing:
        """Waits as `btrfs subvolume sync` does, but that sleeps a whole second between looks."""
        deadline = time.monotonic() + COMMAND_TIMEOUT
        steps = [timed("btrfs", "subvolume", "delete", self.root / name),
                 timed("btrfs", "filesystem", "sync", self.root)]  # commits, and wakes the cleaner
        while time.monotonic() < deadline:
            steps.append(timed("btrfs", "subvolume", "list", "-d", self.root))
            if not steps[-1].output:
                return Timing(sum(step.ms for step in steps), b"")
        raise Failure(f"btrfs did not finish deleting {name}")

    def diff(self, old: str, new: str) -> Timing:
        return timed("btrfs", "send", "--no-data", "-p", self.root / old, self.root / new)

    def send(self, old: str, new: str) -> Timing:
        return timed("btrfs", "send", "-p", self.root / old, self.root / new)


SNAPSHOTTING: dict[str, type[Snapshotting]] = {
    "pagerfs": SnapshottingPagerfs,
    "btrfs": SnapshottingBtrfs,
}
