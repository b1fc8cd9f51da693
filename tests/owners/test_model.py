"""Runs model.c on a volume whose power it can have cut."""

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


class Model(harness.TestCase):
    def test_every_step_of_several_processes_gives_what_the_manual_says(self):
        need_direct()
        disk = host_for(self, 192 << 20)
        mount = mount_on(self, disk, "64M", "flush=1")
        model = self.spawn(MODEL, ACTOR, mount.dir, SEED, STEPS, STEPS_PER_CUT, STEPS_PER_VIEW,
                           text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.addCleanup(model.stdin.close)
        while (request := model.stdout.readline()) in ("cut\n", "mount\n"):
            if request == "cut\n":
                disk.cut_power()
                mount.kill()
            else:
                disk.power_on()
                self.fsck(mount.volume)
                mount.start()
            print("done", file=model.stdin, flush=True)
        if model.wait() != 0:
            report = describe(mount)
            mount.kill()  # it may hang
            self.fail(f"with seed {SEED}\n{report}")

        tally = json.loads(request)
        print(f"{STEPS} steps, {STEPS // STEPS_PER_CUT} cuts: {tally}")
        for name, count in tally.items():
            self.assertGreater(count, STEPS // 5000, name)


if __name__ == "__main__":
    harness.main()
