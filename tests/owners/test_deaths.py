"""The half that a dead writer leaves in a flagged file is never committed."""

import fcntl
import os
import re
from pathlib import Path

import harness
from owners.stage import OWN_PID_NAMESPACE, StageTest, spell, stamp

ROUNDS = harness.setting("OWNERS_ROUNDS", 25)
EXCLUSIVE = {"flock": fcntl.LOCK_EX, "lockf": os.F_LOCK}


def waits_for_a_lock(actor):
    return re.search(rf"-> \S+ +\S+ +WRITE +{actor.pid} ", Path("/proc/locks").read_text())


class DeathTest(StageTest):
    def commit_page_2(self, path):
        newcomer = self.open(path)
        newcomer.put(2, "c")
        newcomer.sync()

    def die_beside_an_idle_mapper(self, die):
        path = self.make()
        writer = self.open(path)
        self.open(path)
        writer.put(0, "a")
        die(writer)
        self.commit_page_2(path)
        self.assertEqual(self.saved(path), "ooco")


class AnyWay:
    def test_a_killed_child_that_shares_the_open_leaves_nothing(self):
        path = self.make()
        child = self.open(path).fork()
        child.put(0, "a")
        child.actor.kill()
        self.commit_page_2(path)
        self.assertEqual(self.saved(path), "ooco")

    def test_the_parent_of_a_killed_child_cannot_commit_its_own_second_half(self):
        path = self.make()
        parent = self.open(path)
        parent.put(1, "p")
        child = parent.fork()
        child.put(0, "a")
        child.actor.kill()
        parent.put(2, "p")
        self.assertFalse(parent.try_sync())
        self.assertFalse(parent.try_sync())
        parent.discard()
        parent.put(3, "p")
        parent.sync()
        self.assertEqual(self.saved(path), "ooop")

    def test_a_child_that_shares_the_open_and_exits_with_0_is_a_part_of_the_owner(self):
        path = self.make()
        parent = self.open(path)
        child = parent.fork()
        child.put(0, "a")
        child.actor.exit(0)
        parent.put(1, "a")
        parent.sync()
        self.assertEqual(self.saved(path), "aaoo")

    def inherit_a_lock(self, verb, lock_path=None):
        """Kills a writer that holds a lock, while another waits for it."""
        path = self.make()
        for _ in range(ROUNDS):
            dead, heir = self.actor(), self.actor()
            handles, locks = {}, {}
            for actor in (dead, heir):
                if lock_path:  # a lower descriptor, so a dying process gives it up first
                    locks[actor] = actor.open(os.O_RDWR | os.O_CREAT, lock_path)
                handles[actor] = self.open(path, actor)
                locks.setdefault(actor, handles[actor].fd)
            getattr(dead, verb)(locks[dead], EXCLUSIVE[verb])
            handles[dead].put(0, "a")

            # The heir has all its orders beforehand, and so acts the moment that it has the lock.
            handle = handles[heir]
            heir.order(verb, locks[heir], EXCLUSIVE[verb])
            heir.order(*handle.order_to_get(0))
            heir.order(*handle.order_to_put(2, "b"))
            heir.order("fsync", handle.fd)
            harness.wait_until(lambda: waits_for_a_lock(heir), "the heir to wait")
            dead.kill()
            heir.answer()
            seen = heir.answer()
            heir.answer()
            committed = heir.committed()
            if committed or not lock_path:
                self.assertEqual((seen, committed), (stamp("o"), True))
                self.assertEqual(spell(path.read_bytes()), "oobo")
                handle.put(2, "o")
                handle.sync()
            heir.exit()
            self.await_no_opens()
            self.assertEqual(spell(path.read_bytes()), "oooo")

    def test_the_next_holder_of_flock_sees_the_last_commit(self):
        self.inherit_a_lock("flock")

    def test_the_next_holder_of_lockf_sees_the_last_commit(self):
        self.inherit_a_lock("lockf")

    def test_the_next_holder_of_lockf_on_another_file_commits_only_if_it_saw_the_last_commit(self):
        self.inherit_a_lock("lockf", self.tmp / "lock")


class ByWrite(AnyWay, DeathTest):
    way = "write"


class ThroughThePageCache(AnyWay, DeathTest):
    way = "cache"

    def test_a_writer_that_is_killed_beside_an_idle_mapper_leaves_nothing(self):
        self.die_beside_an_idle_mapper(lambda writer: writer.actor.kill())

    def test_a_writer_that_exits_with_an_error_beside_an_idle_mapper_leaves_nothing(self):
        self.die_beside_an_idle_mapper(lambda writer: writer.actor.exit(1))

    def test_a_killed_writer_that_kept_only_its_mapping_leaves_nothing(self):
        def die(writer):
            writer.actor.close(writer.fd)
            writer.actor.kill()

        self.die_beside_an_idle_mapper(die)


class Directly(AnyWay, DeathTest):
    way = "direct"


class WhereNoPidIsVisible(DeathTest):
    way = "cache"
    prefix = OWN_PID_NAMESPACE

    def test_a_writer_that_is_killed_beside_an_idle_mapper_leaves_nothing(self):
        self.die_beside_an_idle_mapper(lambda writer: writer.actor.kill())


if __name__ == "__main__":
    harness.main()
