"""Programs of the last release, with its library and shim, against this daemon."""

import random
import select
import subprocess
from pathlib import Path

import harness
import release
from txn.stores import exercise
from txn.ways import need_direct

KILLS = harness.setting("TXN_KILLS", 12)
KEYS = [f"key{i}" for i in range(40)]  # on several pages


def setUpModule():
    release.build()


class Writer:
    """A store that sets every key to its name and commits, and then does half of that again."""

    def __init__(self, test, command, name):
        self.name = name
        self.process = test.spawn(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                  stderr=subprocess.STDOUT, bufsize=0)
        lines = [f"get {key}" for key in KEYS] + [f"set {key} {name}" for key in KEYS] + ["commit"]
        lines += [f"set {key} half" for key in KEYS[::2]] + [f"get {KEYS[0]}"]
        test.addCleanup(self.process.stdin.close)
        self.process.stdin.write("".join(f"{line}\n" for line in lines).encode())

    def read(self, count):
        return [self.process.stdout.readline().decode().strip() for _ in range(count)]

    def end(self):
        self.process.kill()
        self.process.wait()


class Released(harness.TestCase):
    def setUp(self):
        super().setUp()
        self.store = release.build() / "examples" / "store"
        self.command = release.build() / "bin" / "pagerfs"

    def take_turns(self, mount, *prefix):
        """Four wait for the store at a time. Each must find the last commit of the one before."""
        command = (*prefix, self.store, mount.dir / "crowded")
        self.run_command(*command, input="")
        chance = random.Random(harness.setting("TEST_SEED", 1))
        writers = {}
        last = "(none)"
        for turn in range(KILLS):
            while len(writers) < 4:
                writer = Writer(self, command, f"writer{turn}.{len(writers)}")
                writers[writer.process.stdout] = writer
            writer = writers.pop(select.select(writers, [], [])[0][0])
            self.assertEqual(writer.read(len(KEYS) + 1), [last] * len(KEYS) + ["half"])
            maps = Path(f"/proc/{writer.process.pid}/maps").read_text()
            self.assertIn(str(release.build() / "client" / ".libs" / "libpagerfs.so"), maps)
            self.assertEqual("/memfd:" in maps, bool(prefix))
            last = writer.name
            if chance.random() < 0.5:  # one that is waiting, and so has done nothing
                writers.pop(chance.choice(list(writers))).end()
            writer.process.kill()
        for writer in writers.values():
            writer.end()

    def test_the_store_through_the_page_cache(self):
        mount = self.mount()
        exercise(self, mount, self.store)
        self.take_turns(mount)

    def test_the_store_through_the_shim(self):
        need_direct()
        mount = self.mount(options="dax=always")
        exercise(self, mount, self.command, "run", "--", self.store)
        self.take_turns(mount, self.command, "run", "--")

    def test_the_store_on_a_passthrough_mount(self):
        need_direct()
        exercise(self, self.mount(options="passthrough"), self.store)

    def test_the_commands_commit_and_discard_for_another_process(self):
        mount = self.mount()
        path = mount.dir / "file"
        path.write_text("old")
        self.run_command(self.command, "attr", "+atomic", path)
        with open(path, "r+b", buffering=0) as file:
            file.write(b"new")
            self.run_command(self.command, "sync", path)
            file.write(b" and abandoned")
            self.run_command(self.command, "discard", path)
            self.assertEqual(path.read_text(), "new")
        self.run_command(self.command, "clone", path, mount.dir / "copy")
        for verb in ("stats", "inspect", "scrub"):
            self.run_command(self.command, verb, mount.dir)
        mount.kill()
        mount.start()
        self.assertEqual([path.read_text(), (mount.dir / "copy").read_text()], ["new", "new"])


if __name__ == "__main__":
    harness.main()
