"""A build of the last release, made from git's history, for the tests of compatibility.

    def setUpModule():
        release.build()     # the first call may take longer than a test is given

    store = release.build() / "examples" / "store"

It is made once, in an ignored folder at the top of the source tree, and every build of that tree
shares it. PAGERFS_RELEASE_BUILD names one that was made in another way.
"""

import fcntl
import functools
import os
import shutil
import subprocess
from pathlib import Path

import harness

COMMIT = "91c47d2"
CACHE = harness.SOURCE / f"build-release-{COMMIT}"
STEP_SECONDS = 400


def _run(directory, *command, **arguments):
    """Nothing of the make that runs the tests, such as its flags, may reach this build."""
    environment = {"PATH": os.environ["PATH"]}
    result = subprocess.run(command, cwd=directory, env=environment, capture_output=True,
                            timeout=STEP_SECONDS, check=False, **arguments)
    if result.returncode:
        raise OSError(f"{' '.join(command)}: {result.stderr.decode(errors='replace').strip()}")
    return result.stdout


def _archive():
    if not (harness.SOURCE / ".git").exists():
        harness.skip(f"needs git's history, to build release {COMMIT}")
    harness.need_programs("git", "autoreconf", "make")
    try:
        return _run(harness.SOURCE, "git", "-c", f"safe.directory={harness.SOURCE}", "archive",
                    COMMIT)
    except OSError as error:
        return harness.skip(f"needs git's history, to build release {COMMIT}: {error}")


def _make(tree):
    archive = _archive()
    shutil.rmtree(tree, ignore_errors=True)  # what an interrupted build left
    (tree / "build").mkdir(parents=True)
    _run(tree, "tar", "-x", input=archive)
    _run(tree, "./autogen.sh")
    _run(tree / "build", "../configure", "--disable-dependency-tracking", "--disable-static",
         "CFLAGS=-O0")
    _run(tree / "build", "make", f"-j{os.cpu_count()}", "all", "examples/store")


@functools.cache
def build():
    """The build directory: bin/pagerfs, the libraries, the shim and examples/store."""
    if "PAGERFS_RELEASE_BUILD" in os.environ:
        return Path(os.environ["PAGERFS_RELEASE_BUILD"]).resolve()
    CACHE.mkdir(exist_ok=True)
    tree = CACHE / "tree"
    with open(CACHE / "built-at", "a+b") as mark:
        fcntl.flock(mark, fcntl.LOCK_EX)
        mark.seek(0)
        # Its programs find their libraries by absolute paths, so a tree that moved is made again.
        if mark.read() != os.fsencode(tree):
            mark.truncate(0)
            _make(tree)
            mark.write(os.fsencode(tree))
    return tree / "build"
