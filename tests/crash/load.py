"""Processes that keep a mount busy until it dies, and that know what must be left afterwards.

Each worker repeats numbered steps, 1, 2, 3 and so on, whose effect depends on the number alone. So
two numbers say what a crash may leave: the last step acknowledged, and the last one begun.
"""

import ctypes
import mmap
import multiprocessing
import os
import random
import signal
import struct

import harness

PAGE = 4096


def page_of(step, page):
    return struct.pack("<II", step, page) * (PAGE // 8)


def pages_of(step, count):
    return b"".join(page_of(step, page) for page in range(count))


def step_of(data):
    return struct.unpack_from("<I", data)[0]


def sync_path(path):
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Worker:
    """A subclass has prepare(), step(number) -> whether it synced, and verify()."""

    def __init__(self, directory):
        self.dir = directory / type(self).__name__
        self.path = self.dir / "file"
        self.descriptor = None
        self.begun = multiprocessing.RawValue(ctypes.c_uint64)
        self.acknowledged = multiprocessing.RawValue(ctypes.c_uint64)
        self.error = multiprocessing.RawArray(ctypes.c_char, 256)
        self.process = multiprocessing.get_context("fork").Process(target=self._run)

    def prepare(self):
        self.descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT)

    def _run(self):
        harness.libc.prctl(harness.PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
        try:
            self.dir.mkdir()
            self.prepare()
            while True:
                self.begun.value += 1
                if self.step(self.begun.value):
                    self.acknowledged.value = self.begun.value
        except OSError as error:
            self.error.value = str(error).encode()[:255]


class Appender(Worker):
    """A log of records that end anywhere within a page."""

    @staticmethod
    def record(number):
        return page_of(number, 0)[: 1 + number * 997 % PAGE]

    def step(self, number):
        record = self.record(number)
        if os.write(self.descriptor, record) != len(record):
            raise OSError("short write")
        os.fsync(self.descriptor)
        return True

    def verify(self, test, acknowledged, begun):
        data = self.path.read_bytes()
        records = [self.record(number) for number in range(1, begun + 1)]
        test.assertGreaterEqual(len(data), sum(map(len, records[:acknowledged])))
        test.assertTrue(b"".join(records).startswith(data), "the log is not a prefix")


class Overwriter(Worker):
    """Scattered pages of one file, which leave work for the cleaner."""

    pages = 1024

    def chosen(self, number):
        return random.Random(number).sample(range(self.pages), 24)

    def prepare(self):
        super().prepare()
        os.write(self.descriptor, pages_of(0, self.pages))

    def step(self, number):
        for page in self.chosen(number):
            os.pwrite(self.descriptor, page_of(number, page), page * PAGE)
        os.fsync(self.descriptor)
        return True

    def verify(self, test, acknowledged, begun):
        allowed = [[0] for _ in range(self.pages)]
        for number in range(1, begun + 1):
            for page in self.chosen(number):
                allowed[page] = [number] + (allowed[page] if number > acknowledged else [])
        data = self.path.read_bytes()
        test.assertEqual(len(data), self.pages * PAGE)
        for page, numbers in enumerate(allowed):
            found = data[page * PAGE : (page + 1) * PAGE]
            test.assertTrue(
                self.page_allowed(found, [page_of(number, page) for number in numbers]),
                f"page {page} starts with step {step_of(found)}, but must be one of {numbers}",
            )

    @staticmethod
    def page_allowed(found, versions):
        return found in versions


class Mapper(Overwriter):
    """The same through a shared mapping."""

    pages = 256
    mapping = None

    def prepare(self):
        super().prepare()
        self.mapping = mmap.mmap(self.descriptor, 0)

    def step(self, number):
        for page in self.chosen(number):
            self.mapping[page * PAGE : (page + 1) * PAGE] = page_of(number, page)
        self.mapping.flush()
        return True

    @staticmethod
    def page_allowed(found, versions):
        # The kernel may write a page back while the stores to it are under way.
        return found in versions or all(byte in others for byte, *others in zip(found, *versions))


class Replacer(Worker):
    """Renames a new file over the old one, and never syncs the file itself."""

    @staticmethod
    def contents(number):
        return pages_of(number, 1 + number % 20)[:-5]

    def prepare(self):
        self.path.touch()

    def step(self, number):
        (self.dir / "new").write_bytes(self.contents(number))
        (self.dir / "new").rename(self.path)
        if number % 4 == 0:
            sync_path(self.dir)
        return number % 4 == 0

    def verify(self, test, acknowledged, begun):
        data = self.path.read_bytes()
        test.assertTrue(data, "the renamed file is empty")
        test.assertIn(step_of(data), range(acknowledged, begun + 1))
        test.assertTrue(data == self.contents(step_of(data)), "the renamed file is not whole")


class Namer(Worker):
    """Moves a window of names along. Only if they persist in order is the window unbroken."""

    width = 10

    def prepare(self):
        pass

    def step(self, number):
        if number % 2:
            (self.dir / str(number)).mkdir()
        elif number > 2 * self.width:
            (self.dir / str(number - 2 * self.width - 1)).rmdir()
        if number % 25 == 0:
            sync_path(self.dir)
        return number % 25 == 0

    def names_after(self, number):
        return list(range(max(1, number - number % 2 - 2 * self.width + 1), number + 1, 2))

    def verify(self, test, acknowledged, begun):
        found = sorted(map(int, os.listdir(self.dir)))
        test.assertIn(found, [self.names_after(n) for n in range(acknowledged, begun + 1)])


class Streamer(Worker):
    """Rewrites a file as large as the cache, seldom with a sync, so segments are soon reused."""

    pages = 1024

    def step(self, number):
        if os.pwrite(self.descriptor, pages_of(number, self.pages), 0) != self.pages * PAGE:
            raise OSError("short write")
        if number % 4 == 1:
            os.fsync(self.descriptor)
        return number % 4 == 1

    def verify(self, test, acknowledged, begun):
        data = self.path.read_bytes()
        test.assertEqual(len(data), self.pages * PAGE)
        for page in range(self.pages):
            found = data[page * PAGE : (page + 1) * PAGE]
            test.assertIn(step_of(found), range(acknowledged, begun + 1))
            test.assertTrue(found == page_of(step_of(found), page), f"page {page} is garbage")


class Load:
    """One worker of each kind, in a new directory."""

    def __init__(self, test, directory):
        self.test = test
        directory.mkdir()
        kinds = (Appender, Overwriter, Mapper, Replacer, Namer, Streamer)
        self.workers = [kind(directory) for kind in kinds]
        for worker in self.workers:
            worker.process.start()

    def acknowledged(self):
        return [worker.acknowledged.value for worker in self.workers]

    def require_running(self):
        for worker in self.workers:
            self.test.assertTrue(worker.process.is_alive(), f"{worker.dir}: {worker.error.value}")

    def wait_for_first_syncs(self):
        def ready():
            self.require_running()
            return all(self.acknowledged())

        harness.wait_until(ready, "every worker's first sync", timeout=120)

    def stop(self):
        for worker in self.workers:
            worker.process.kill()
        for worker in self.workers:
            worker.process.join()

    def verify(self, acknowledged):
        for worker, number in zip(self.workers, acknowledged):
            worker.verify(self.test, number, worker.begun.value)
