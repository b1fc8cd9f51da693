"""The half that a dead writer leaves in a flagged file is never committed."""

import fcntl
import mmap
import os
import re
from pathlib import Path

import harness
from owners.stage import OWN_PID_NAMESPACE, PAGE, StageTest, need_awaited_writebacks, spell, stamp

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


class ForksWithOnlyAMapping(StageTest):
    """Each has its stores written back while it lives, so that its end sends the daemon nothing."""

    way = "cache"

    def setUp(self):
        need_awaited_writebacks()
        super().setUp()

    def parent_without_a_descriptor(self, begins=False):
        self.path = self.make(atomic=not begins)
        parent = self.open(self.path)
        if begins:
            parent.begin()
        parent.actor.close(parent.fd)
        return parent

    def assert_commit_after(self, parent, child, end, saved):
        child.put(0, "a")
        parent.fork().actor.exit(0)  # which writes back everyone's stores
        self.open(self.path, way="write", flags=os.O_RDONLY)  # which waits until forks are sorted
        end(child.actor)
        parent.put(2, "p")
        parent.actor.order("msync", parent.address, PAGE)
        self.assertEqual((parent.actor.committed(), self.saved(self.path)),
                         (saved != "oooo", saved))

    def test_one_that_is_killed_fails_the_commit(self):
        parent = self.parent_without_a_descriptor()
        self.assert_commit_after(parent, parent.fork(), lambda actor: actor.kill(), "oooo")

    def test_one_that_exits_with_an_error_fails_a_begun_transaction(self):
        parent = self.parent_without_a_descriptor(begins=True)
        self.assert_commit_after(parent, parent.fork(), lambda actor: actor.exit(1), "oooo")

    def test_one_that_exits_with_0_is_a_part_of_the_owner(self):
        parent = self.parent_without_a_descriptor()
        self.assert_commit_after(parent, parent.fork(), lambda actor: actor.exit(0), "aopo")

    def test_one_that_closes_its_own_descriptor_and_is_killed_fails_the_commit(self):
        path = self.make()
        parent = self.open(path)
        child = parent.fork()
        child.put(0, "a")
        child.actor.close(child.fd)
        child.actor.kill()
        parent.put(2, "p")
        self.assertFalse(parent.try_sync())
        self.assertEqual(self.saved(path), "oooo")

    def test_a_program_that_it_runs_and_that_fails_costs_the_opener_no_commit(self):
        path = self.make()
        with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as pages:
            for _ in range(ROUNDS):
                pages[0] ^= 1
                self.assertNotEqual(os.system("exit 1"), 0)
                pages.flush()

    def test_the_death_of_a_child_that_was_born_before_the_open_fails_nothing(self):
        path = self.make()
        actor = self.actor()
        bystander = actor.fork()
        parent = self.open(path, actor)
        parent.put(0, "p")
        actor.close(actor.dup(parent.fd))
        self.open(path)  # which waits until the forks are sorted
        bystander.kill()
        parent.sync()
        self.assertEqual(self.saved(path), "pooo")


class Directly(AnyWay, DeathTest):
    way = "direct"


class WhereNoPidIsVisible(DeathTest):
    way = "cache"
    prefix = OWN_PID_NAMESPACE

    def test_a_writer_that_is_killed_beside_an_idle_mapper_leaves_nothing(self):
        self.die_beside_an_idle_mapper(lambda writer: writer.actor.kill())


if __name__ == "__main__":
    harness.main()
