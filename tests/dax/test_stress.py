"""Direct mappings on a full volume, in a small cache, in a crowd, and across power cuts."""

import os
import random
import struct
import subprocess
import time

import harness
import support
from crash.host_disk import host_for
from support import MIB, PAGE, RUN, WORKLOAD

ROUNDS = harness.setting("DAX_CHURN", 32)


class Stress(support.TestCase):
    def test_a_full_volume_refuses_one_store_and_keeps_all_before_it(self):
        mount = self.dax_mount(size="64M")
        path = self.make_file(mount, 1024 * MIB, sparse=True)
        room = os.statvfs(mount.dir).f_bavail
        filled = int(self.run_command(*RUN, WORKLOAD, "fill", path, 2**40).stdout)
        print(f"SIGBUS after {filled} pages, where df offered {room}")
        self.assertAlmostEqual(filled, room, delta=room / 20)
        self.assertGreater(mount.stats()["dax"]["refused_faults"], 0)
        mount.remount()
        self.run_command(WORKLOAD, "verify", path, filled)

    def test_a_mapping_far_larger_than_the_cache(self):
        size = harness.setting("DAX_LARGE_MIB", 64) * MIB
        cache = harness.setting("DAX_CACHE_MIB", 8) * MIB
        mount = self.dax_mount(f"dax=always,cache={cache}", size=str(size * 5 // 4 + 64 * MIB))
        path = self.make_file(mount, size, sparse=True)
        peak = 0
        for command in ("fill", "verify"):
            client = self.spawn(*RUN, WORKLOAD, command, path, size // PAGE, stdout=subprocess.PIPE)
            while client.poll() is None:
                peak = max(peak, self.memory_of(mount, client))
                time.sleep(0.02)
            self.assertEqual(client.returncode, 0)
        stats = mount.stats()
        print(f"peak {peak // MIB} MiB, evictions {stats['pager']['evictions']}, {stats['dax']}")
        self.assertEqual(stats["dax"]["direct_maps"], 2)
        self.assertLess(stats["dax"]["write_faults"], size // PAGE // 16)
        if not harness.sanitizer():
            self.assertLess(peak, 2 * cache + 32 * MIB)

    @staticmethod
    def memory_of(mount, client):
        """Page tables and the whole memfd count; its mapped pages are not counted twice."""
        total = 0
        try:
            for pid in (mount.pid, client.pid):
                with open(f"/proc/{pid}/status") as status:
                    rows = (line.split() for line in status)
                    kinds = ("RssAnon:", "RssFile:", "VmPTE:")
                    total += sum(int(row[1]) * 1024 for row in rows if row[0] in kinds)
            return total + sum(link.stat().st_blocks * 512 for link in support.memfds_of(mount.pid))
        except (FileNotFoundError, ProcessLookupError):
            return 0

    def test_granted_pages_that_never_change_are_not_written(self):
        # A writeback in mid-store, on the timer or after a close, would write a page twice.
        mount = self.dax_mount("dax=always,flush=600")
        program = self.puppet(self.make_file(mount, 8 * MIB), shim=True)
        program("m.sync()")
        self.pagerfs("sync", mount.dir)
        before = mount.stats()["fs"]["pages_flushed"]
        program(f"m.put(0, b'a' * {400 * PAGE}); m.sync()")
        self.assertEqual(mount.stats()["fs"]["pages_flushed"] - before, 400)

    def churn(self, options):
        """Returns the stores made and the counters. Four programs are ordinary, twelve direct."""
        mount = self.dax_mount(options)
        path = self.make_file(mount, 4 * PAGE, sparse=True)
        commands = [(*(RUN if n % 4 else ()), WORKLOAD, "churn", path, ROUNDS) for n in range(16)]
        clients = [self.spawn(*command, stdout=subprocess.PIPE) for command in commands]
        self.assertEqual([client.wait() for client in clients], [0] * 16)
        stores = sum(int(client.stdout.read()) for client in clients)
        self.assert_nothing_held(mount)
        stats = mount.stats()["dax"]
        print(f"{stores} stores, peak {mount.peak_memory() // MIB} MiB, {stats}")
        mount.remount()
        self.assertEqual(struct.unpack_from("=Q", path.read_bytes())[0], stores)
        return stores, stats

    def test_sixteen_processes_direct_and_passthrough(self):
        stores, stats = self.churn("passthrough")
        self.assertEqual((stores, stats["direct_maps"]), (16 * ROUNDS, 12 * ROUNDS))

    def test_sixteen_processes_direct_and_in_the_page_cache(self):
        stores, stats = self.churn("dax=always")
        self.assertGreaterEqual(stores, max(12 * ROUNDS, 16 * ROUNDS - stats["unmappable_opens"]))

    def test_power_cuts_lose_no_acknowledged_store(self):
        disk = host_for(self, 256 * MIB)
        mount = self.dax_mount(volume=self.mkfs("64M", path=f"{disk.path}/volume"))
        path = self.make_file(mount, 4 * MIB, sparse=True)
        pauses = random.Random(1)
        last = 0
        for _ in range(harness.setting("DAX_CUTS", 2)):
            writer = self.spawn(*RUN, WORKLOAD, "stamp", path, last + 1, stdout=subprocess.PIPE)
            for _ in range(pauses.randrange(1, 200)):
                last = int(writer.stdout.readline())
            disk.cut_power()
            # No sync may succeed after the cut, so those reported since then count too.
            mount.kill()
            last = max([last, *map(int, writer.stdout)])
            writer.wait()
            disk.power_on()
            mount.start()
            self.assert_stamped(path.read_bytes(), last)
        print(f"{last} syncs were acknowledged")
        mount.check()

    def assert_stamped(self, data, last):
        groups = len(data) // PAGE // 8
        for number in range(max(1, last - groups + 1), last + 1):
            for page in range(number % groups * 8, number % groups * 8 + 8):
                (found,) = struct.unpack_from("=Q", data, page * PAGE)
                self.assertIn(found, (number, number + groups))


if __name__ == "__main__":
    harness.main()
