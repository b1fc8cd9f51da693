"""What the tests of direct and passthrough mappings share."""

import ast
import functools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import harness

PAGE = 4096
MIB = 1 << 20
PROGRAMS = harness.BUILD / "tests" / "dax"
WORKLOAD = PROGRAMS / "workload"
RUN = (harness.PAGERFS, "run", "--")
PUPPET = (Path(__file__).parent / "puppet.py").read_text()

# The Python that runs the tests may lie where an ordinary user cannot reach it.
PYTHON = "/usr/bin/python3" if os.path.exists("/usr/bin/python3") else sys.executable


@functools.cache
def why_not_direct():
    return subprocess.run([*RUN, "true"], capture_output=True, text=True, check=False).stderr


def proportional_memory(pid, kind="Pss"):
    rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return int(re.search(rf"^{kind}:\s*(\d+)", rollup, re.M)[1]) * 1024


def descriptors_of(pid, kind):
    """Those whose target starts with `kind`, as paths in /proc."""
    found = []
    for link in Path(f"/proc/{pid}/fd").iterdir():
        try:
            if os.readlink(link).startswith(kind):
                found.append(link)
        except FileNotFoundError:
            pass
    return found


def memfds_of(pid):
    return descriptors_of(pid, "/memfd:")


class Puppet:
    """A running puppet.py. Call it with a line of Python to get the value, or the OSError."""

    def __init__(self, process):
        self.process = process

    def send(self, line):
        print(line, file=self.process.stdin, flush=True)

    def __call__(self, line):
        self.send(line)
        reply = self.process.stdout.readline()
        if not reply:
            raise AssertionError(f"{line}: the program ended with status {self.process.wait()}")
        error, value = ast.literal_eval(reply)
        if error:
            raise OSError(error, os.strerror(error))
        return value

    def end(self, signal=None):
        if signal:
            self.process.send_signal(signal)
        self.process.stdin.close()
        return self.process.wait()


class TestCase(harness.TestCase):
    def need_direct(self):
        if why_not_direct():
            harness.skip(why_not_direct().strip())

    def need_unprivileged_user(self):
        """An ordinary user who has no right to a full userfaultfd."""
        harness.need_root()
        if not self.run_command(*RUN, "true", user=True).stderr:
            harness.skip("needs a machine that keeps userfaultfd from ordinary users")

    def dax_mount(self, options="dax=always", **arguments):
        self.need_direct()
        mount = self.mount(options=options, **arguments)
        if "passthrough" in options and not mount.user and "passthrough is on" not in mount.log():
            harness.skip(mount.log().strip())
        if not mount.user:
            mount.dir.chmod(0o777)
        return mount

    def puppet(self, path=None, *, shim=False, write=True, prefix=(), **arguments):
        """Starts one, with `path` mapped as `m`."""
        command = [*prefix, *(RUN if shim else ()), PYTHON, "-IS", "-c", PUPPET]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        puppet = Puppet(self.spawn(*command, text=True, **pipes, **arguments))
        self.addCleanup(puppet.end, 9)
        if path:
            puppet(f"m = Mapping({str(path)!r}, {write})")
        return puppet

    def make_file(self, mount, size, name="file", sparse=False):
        """Makes a durable file of ones."""
        path = mount.dir / name
        with open(path, "wb") as file:
            file.truncate(size) if sparse else file.write(b"\1" * size)
            file.flush()
            os.fsync(file.fileno())
        path.chmod(0o666)
        return path

    def mapping_of(self, mount, path):
        """The way and the reason that `inspect file` gives."""
        report = json.loads(self.pagerfs("inspect", "--json", mount.dir, "file", path.name).stdout)
        return report["mapping"], report["mapping_reason"]

    def assert_nothing_held(self, mount):
        def held():
            stats = mount.stats()
            names = ("connections", "direct_mappings", "shared_files", "passthrough_files")
            counts = [stats["dax"][name] for name in (*names, "backing_ids")]
            leaked = descriptors_of(mount.pid, ("/memfd:", "anon_inode:[userfaultfd]"))
            return any(counts) or stats["fs"]["open_files"] or leaked

        harness.wait_until(lambda: not held(), "the daemon to let go of everything", timeout=10)

    def crash(self, mount):
        """Only what was acknowledged is left afterwards."""
        mount.kill()
        mount.start()
