"""Runs model.c on a volume whose power it can have cut."""

import collections
import contextlib
import json
import subprocess
from pathlib import Path

import harness
from crash.host_disk import host_for, mount_on
from owners.stage import ACTOR, need_direct

MODEL = harness.BUILD / "tests" / "owners" / "model"
SEED = harness.setting("TEST_SEED", 1)
STEPS = harness.setting("OWNERS_STEPS", 6000)
STEPS_PER_CUT = harness.setting("OWNERS_STEPS_PER_CUT", 2000)
STEPS_PER_VIEW = harness.setting("OWNERS_STEPS_PER_VIEW", 1)


def describe(mount):
    """Where the daemon's threads are in the kernel, and how its log ends."""
    stacks = set()
    for stack in Path(f"/proc/{mount.pid}/task").glob("*/stack"):
        with contextlib.suppress(OSError):  # the thread has ended
            stacks.add(stack.read_text())
    return "\n".join([*sorted(stacks), *mount.log().splitlines()[-10:]])


class Services:
    """What the model can ask for."""

    def __init__(self, test, disk, mount):
        self.test, self.disk, self.mounted = test, disk, mount
        self.counts = collections.Counter()

    def cut(self):
        self.disk.cut_power()
        self.mounted.kill()

    def mount(self):
        self.disk.power_on()
        self.test.fsck(self.mounted.volume)
        self.mounted.start()

    def create(self, name):
        self._run("create", "snapshot", "create", self.mounted.dir, name)

    def delete(self, name):
        self._run("delete", "snapshot", "delete", self.mounted.dir, name)

    def resend(self, name, base=None):
        """Replaces a snapshot with a copy that is received."""
        stream = self.test.tmp / "stream"
        options = ["--from", base] if base else []
        with open(stream, "wb") as output:
            self.test.pagerfs("send", *options, self.mounted.dir, name, stdout=output)
        self.delete(name)
        with open(stream, "rb") as source:
            self._run("receive", "receive", self.mounted.dir, stdin=source)

    def rollback(self, name):
        self.mounted.unmount()
        self._run("rollback", "snapshot", "rollback", "--force", self.mounted.volume, name)
        self.test.fsck(self.mounted.volume)
        self.mounted.start()

    def _run(self, kind, *words, **arguments):
        self.test.pagerfs(*words, **arguments)
        self.counts[kind] += 1


class Model(harness.TestCase):
    def test_every_step_of_several_processes_gives_what_the_manual_says(self):
        need_direct()
        disk = host_for(self, 192 << 20)
        mount = mount_on(self, disk, "64M", "flush=1")
        model = self.spawn(MODEL, ACTOR, mount.dir, SEED, STEPS, STEPS_PER_CUT, STEPS_PER_VIEW,
                           text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.addCleanup(model.stdin.close)
        services = Services(self, disk, mount)
        while (request := model.stdout.readline())[:1].isalpha():
            service, *words = request.split()
            getattr(services, service)(*words)
            print("done", file=model.stdin, flush=True)
        if model.wait() != 0:
            report = describe(mount)
            mount.kill()  # it may hang
            self.fail(f"with seed {SEED}\n{report}")

        tally = json.loads(request)
        print(f"{STEPS} steps, {STEPS // STEPS_PER_CUT} cuts: {tally}, {dict(services.counts)}")
        self.assertEqual(set(services.counts), {"create", "delete", "receive", "rollback"})
        for name, count in tally.items():
            self.assertGreater(count, STEPS // 5000, name)


if __name__ == "__main__":
    harness.main()
