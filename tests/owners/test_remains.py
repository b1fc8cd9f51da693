"""When a part of a transaction is undone, nobody can commit the rest, and no other suffers."""

import errno
import fcntl
import os

import harness
from owners.stage import KERNEL, PAGE, TO_END, StageTest, need_awaited_writebacks, stamp

PAGERFS_NOWAIT = 1


class AnyWay:
    def lose_the_first_half(self):
        """Returns a flagged file, and a writer whose page 0 has been undone but not its page 1."""
        path = self.make()
        writer = self.open(path)
        writer.put(0, "a")
        child = writer.fork()
        child.put(3, "c")
        child.actor.kill()
        writer.put(1, "a")
        return path, writer

    def test_a_new_open_of_the_same_process_cannot_commit_the_rest(self):
        path, writer = self.lose_the_first_half()
        self.assertFalse(self.open(path, writer.actor).try_sync())
        self.assertEqual(self.saved(path), "oooo")

    def test_beginning_does_not_make_the_rest_fit_to_commit(self):
        path, writer = self.lose_the_first_half()
        second = self.open(path, writer.actor)
        second.begin()
        self.assertFalse(second.try_sync())
        self.assertEqual(self.saved(path), "oooo")


class ByWrite(AnyWay, StageTest):
    way = "write"


class ThroughThePageCache(AnyWay, StageTest):
    way = "cache"

    def test_a_newcomer_cannot_commit_the_stores_that_a_refused_write_left(self):
        path = self.make()
        writer, refused = self.open(path), self.open(path, way="write", flags=os.O_WRONLY)
        writer.put(0, "a")
        writer.put(1, "a")
        self.assert_errno(errno.EBUSY, refused.write, 0, "b")
        committed = self.open(path).try_sync()
        self.assertEqual(self.saved(path), "aaoo" if committed else "oooo")

    def test_a_write_that_is_refused_after_an_abort_is_not_saved_with_a_later_store(self):
        path = self.make(atomic=False)
        owner = self.open(path)
        second = self.open(path, owner.actor)
        owner.begin()
        second.write(1, "a")
        owner.close()
        other = self.open(path)
        self.assertEqual(other.get(0), "o")
        self.assert_errno(errno.EIO, second.write, 0, "a")
        self.open(path)  # which waits for the kernel's cache to be put right
        self.assertEqual(other.get(0), "o")

    def test_a_lock_does_not_excuse_stores_that_its_holders_own_close_undid(self):
        path = self.make()
        writer = self.open(path)
        self.open(path)
        writer.actor.flock(writer.fd, fcntl.LOCK_EX)
        writer.put(0, "a")
        second = self.open(path, writer.actor, way="write")
        second.write(2, "a")
        second.close()
        self.open(path)  # which waits for the kernel's cache to be put right
        writer.put(1, "a")
        self.assertFalse(writer.try_sync())
        self.assertEqual(self.saved(path), "oooo")

    def test_nor_does_it_excuse_them_through_an_open_that_its_holder_inherited(self):
        path = self.make()
        inherited = self.open(path).fork()
        inherited.actor.flock(inherited.fd, fcntl.LOCK_EX)
        own = self.open(path, inherited.actor)
        inherited.put(0, "a")
        own.close()
        self.open(path)  # which waits for the kernel's cache to be put right
        inherited.put(1, "a")
        committed = inherited.try_sync()
        self.assertEqual(self.saved(path), "aaoo" if committed else "oooo")

    def test_the_holder_of_the_lock_cannot_commit_the_rest_of_what_it_discarded(self):
        path = self.make()
        writer, holder = self.open(path), self.open(path)
        writer.put(0, "a")
        holder.actor.flock(holder.fd, fcntl.LOCK_EX)
        holder.discard()
        writer.write(1, "a")
        self.assert_errno(errno.EIO, holder.actor.commit, holder.fd, 0, TO_END)
        self.assertEqual(self.saved(path), "oooo")

    def test_an_opener_that_was_killed_long_ago_costs_its_child_no_commit(self):
        path = self.make()
        parent = self.open(path)
        child = parent.fork()
        parent.close()
        parent.actor.kill()
        child.put(0, "a")
        committed = child.try_sync()

        # An older kernel lets a process end before the daemon has its stores.
        self.assertTrue(committed or KERNEL < (6, 16))
        self.assertEqual(self.saved(path), "aooo" if committed else "oooo")

    def test_a_strangers_death_costs_no_commit_when_the_open_that_it_made_joins_later(self):
        path = self.make()
        parent = self.open(path)
        inherited = parent.fork()
        parent.close()
        own = self.open(path, inherited.actor)
        own.write(0, "a")
        own.put(1, "a")
        own.actor.writeback(own.fd)
        parent.actor.exit(1)
        inherited.write(2, "a")
        own.sync()
        self.assertEqual(self.saved(path), "aaao")

    def test_a_lock_counts_for_a_writer_that_opens_between_its_holders_close_and_end(self):
        path = self.make()
        writer = self.open(path)
        writer.actor.lockf(writer.fd, os.F_LOCK)
        writer.put(0, "a")
        writer.actor.close(writer.fd)
        heir = self.open(path)
        heir.actor.lockf(heir.fd, os.F_LOCK)
        writer.unmap()
        heir.put(2, "b")
        committed = heir.try_sync()
        self.assertEqual(self.saved(path), "oobo" if committed else "oooo")

    def abandon_under_a_flock_that_only_a_mapping_holds(self, leave, heir_is_late=False):
        path = self.make()
        writer = self.open(path)
        heir = None if heir_is_late else self.open(path)
        writer.actor.flock(writer.fd, fcntl.LOCK_EX)
        writer.actor.close(writer.fd)
        writer.put(0, "a")
        if heir_is_late:
            reader = self.open(path, way="write", flags=os.O_RDONLY)
            reader.actor.writeback(reader.fd)
            self.assert_errno(errno.EBUSY, reader.sync)  # so the store has arrived
            heir = self.open(path)
        leave(writer)
        heir.actor.flock(heir.fd, fcntl.LOCK_EX)
        heir.put(1, "b")
        self.assertFalse(heir.try_sync())
        heir.discard()
        heir.put(2, "b")
        heir.sync()
        self.assertEqual(self.saved(path), "oobo")

    def test_a_flock_that_only_a_mapping_holds_makes_an_owner_whose_munmap_aborts(self):
        need_awaited_writebacks()
        self.abandon_under_a_flock_that_only_a_mapping_holds(lambda writer: writer.unmap())

    def test_a_flock_that_only_a_mapping_holds_makes_an_owner_whose_exit_aborts(self):
        need_awaited_writebacks()
        self.abandon_under_a_flock_that_only_a_mapping_holds(lambda writer: writer.actor.exit())

    def test_a_flock_that_only_a_mapping_holds_counts_for_a_writer_that_opens_later(self):
        self.abandon_under_a_flock_that_only_a_mapping_holds(lambda writer: writer.unmap(), True)


class Directly(AnyWay, StageTest):
    way = "direct"

    def test_an_owner_that_asks_for_a_waiters_file_without_waiting_makes_no_deadlock(self):
        paths = self.make(atomic=False), self.make(atomic=False)
        asker, waiter = self.actor(), self.actor()
        askers, waiters = ([self.open(path, actor) for path in paths] for actor in (asker, waiter))
        askers[0].begin()
        waiters[1].begin()
        waiter.order("store", waiters[0].address, PAGE, stamp("w"))
        for _ in range(2000):
            self.assert_errno(errno.EBUSY, asker.begin, askers[1].fd, PAGERFS_NOWAIT)
        askers[0].sync()
        waiter.answer()
        self.assertEqual(self.saved(paths[0]), "wooo")


if __name__ == "__main__":
    harness.main()
