"""A commit takes the whole file, in a state that once existed."""

import struct

import harness
from crash.host_disk import host_for, mount_on
from owners.stage import PAGE, StageTest

ROUNDS = harness.setting("OWNERS_ROUNDS", 20)


class RangedSync(StageTest):
    way = "cache"

    def new_mount(self, options):
        self.disk = host_for(self, 128 << 20)
        return mount_on(self, self.disk, "32M", options)

    def sync_one_page_and_cut(self, begins):
        path = self.make(atomic=not begins)
        writer = self.open(path)
        if begins:
            writer.begin()
        writer.put(0, "a")
        writer.put(1, "a")
        writer.actor.msync(writer.address, PAGE)
        self.disk.cut_power()
        self.fs.kill()
        self.kill_actors()
        self.disk.power_on()
        self.fs.start()
        self.assertEqual(self.saved(path), "aaoo")

    def test_msync_of_one_page_commits_a_flagged_file_whole(self):
        self.sync_one_page_and_cut(begins=False)

    def test_msync_of_one_page_commits_a_begun_transaction_whole(self):
        self.sync_one_page_and_cut(begins=True)


class StoresDuringACommit(StageTest):
    way = "direct"
    pages = 256

    def test_a_commit_has_no_store_without_those_before_it(self):
        path = self.make("\0" * self.pages)
        for _ in range(ROUNDS):
            writer = self.open(path)
            writer.actor.sweep(writer.address, self.pages)
            harness.wait_until(lambda: writer.actor.rounds() >= 2, "the sweeps to begin")
            writer.sync()
            writer.actor.kill()
            self.await_no_opens()
            data = path.read_bytes()
            sweeps = [struct.unpack_from("I", data, at)[0] for at in range(0, len(data), PAGE)]
            self.assertEqual(sweeps, sorted(sweeps, reverse=True))
            self.assertLessEqual(sweeps[0] - sweeps[-1], 1)
            self.assertGreaterEqual(sweeps[-1], 2)


if __name__ == "__main__":
    harness.main()
