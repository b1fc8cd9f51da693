"""Money moves in one mapped file while its writers are killed and the power is cut; see bank.c.

BANK_KILLS and BANK_CUTS are for each of the four cases.
"""

import os
import struct
import subprocess

import harness
from crash.host_disk import host_for, mount_on
from txn.ways import MIB, PAGE, need_direct

BANK = harness.BUILD / "tests" / "txn" / "bank"
KILLS = harness.setting("BANK_KILLS", 30)
CUTS = harness.setting("BANK_CUTS", 1)
PAGES = 16
NUMBER = struct.Struct("q")


class Branch:
    """A running bank."""

    def __init__(self, test, *words):
        self.errors = test.new_path("errors")
        self.audits = self.failed_commits = 0
        with open(self.errors, "wb") as errors:
            self.process = test.spawn(BANK, *words, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                      stderr=errors, bufsize=0)
        test.addCleanup(self.process.stdin.close)

    def require_silence(self):
        if self.errors.stat().st_size or self.process.poll() is not None:
            raise AssertionError(f"status {self.process.poll()}: {self.errors.read_text()}")

    def kill_a_teller(self):
        self.process.stdin.write(b"\n")
        answer = self.process.stdout.readline()
        self.require_silence()
        self.audits, self.failed_commits = map(int, answer.split())

    def close(self):
        """Its children die with it, and the output ends with the last of them."""
        self.process.kill()
        self.process.stdout.read()
        self.process.wait()


class Bank(harness.TestCase):
    def setUp(self):
        super().setUp()
        self.receipts = self.new_path("receipts")
        self.receipts.touch()

    def wait_for_a_transfer(self, branch):
        before = self.receipts.stat().st_size
        harness.wait_until(
            lambda: branch.require_silence() or self.receipts.stat().st_size > before, "a transfer")

    def trade(self, branch, kills):
        """Returns the kills: it goes on until the auditor has seen the books."""
        done = 0
        while done < kills or not branch.audits:
            self.wait_for_a_transfer(branch)
            branch.kill_a_teller()
            done += 1
        return done

    def check_books(self, path):
        """Returns the number of transfers."""
        data = path.read_bytes()
        transfers, *balances = (NUMBER.unpack_from(data, at * PAGE)[0] for at in range(PAGES))
        receipts = [number for number, in NUMBER.iter_unpack(self.receipts.read_bytes())]
        self.assertEqual(sum(balances), 0)
        self.assertLessEqual(max(receipts), transfers, "an acknowledged transfer was lost")
        self.assertEqual(len(set(receipts)), len(receipts), "a transfer was lost, and made again")
        return transfers

    def exercise(self, way, opens):
        if way == "direct":
            need_direct()
        disk = host_for(self, 192 * MIB)
        mount = mount_on(self, disk, "64M", "flush=0.05" + ",dax=always" * (way == "direct"))
        path = mount.dir / "books"
        with open(path, "wb") as file:
            file.truncate(PAGES * PAGE)
            os.fsync(file.fileno())
        mount.remount()
        kills = audits = failed_commits = 0
        for _ in range(CUTS):
            branch = Branch(self, way, opens, path, self.receipts)
            kills += self.trade(branch, KILLS // CUTS)
            audits += branch.audits
            failed_commits += branch.failed_commits
            self.wait_for_a_transfer(branch)
            acknowledged = self.receipts.stat().st_size  # a sync that races the cut proves nothing
            disk.cut_power()
            mount.kill()
            branch.close()
            os.truncate(self.receipts, acknowledged)
            disk.power_on()
            self.fsck(mount.volume)
            mount.start()
            transfers = self.check_books(path)
            mount.remount()  # that read must not keep the file in the page cache
        undone = mount.log().count("ended in mid-transaction")
        print(f"{kills} kills ({undone} in mid-transfer), {CUTS} cuts, {transfers} transfers,",
              f"{audits} audits, {failed_commits} failed commits")

    def test_through_the_page_cache(self):
        self.exercise("cache", "own")

    def test_through_the_page_cache_forked_from_one_open(self):
        self.exercise("cache", "shared")

    def test_through_direct_mappings(self):
        self.exercise("direct", "own")

    def test_through_direct_mappings_forked_from_one_open(self):
        self.exercise("direct", "shared")


if __name__ == "__main__":
    harness.main()
