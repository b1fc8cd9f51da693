"""Stores to a range that was reserved in user mode raise no trap, and follow the cache's rules."""

import errno
import os

import harness
from dax import support
from owners.stage import PAGE, StageTest

PAGERFS_REGISTER_USER_MODE = 1


class Moored(StageTest, support.TestCase):
    way = "direct"

    def new_mount(self, options):
        self.need_unprivileged_user()
        return super().new_mount(f"{options},allow_other")

    def moor(self, path):
        path.chmod(0o666)
        actor = self.ancestor.fork()
        actor.become(harness.USER_UID)
        actor.register(PAGERFS_REGISTER_USER_MODE, self.fs.dir)
        handle = self.open(path, actor)
        actor.reserve(handle.address, 4 * PAGE)
        return handle

    def moor_and_commit(self, path):
        """From then on nothing tells the daemon of a store."""
        handle = self.moor(path)
        for page in range(4):
            handle.put(page, "o")
        handle.sync()
        return handle

    def test_the_write_of_one_who_cannot_have_made_them_is_refused(self):
        path = self.make()
        writer = self.moor_and_commit(path)
        stranger = self.open(path, way="write", flags=os.O_WRONLY)
        writer.put(0, "a")
        self.assert_errno(errno.EBUSY, stranger.write, 2, "b")
        writer.put(1, "a")
        writer.sync()
        self.assertEqual(self.saved(path), "aaoo")

    def test_a_killed_writer_that_kept_only_its_mapping_leaves_nothing(self):
        path = self.make()
        writer = self.moor_and_commit(path)
        heir = self.open(path, way="write", flags=os.O_WRONLY)
        writer.actor.close(writer.fd)
        writer.put(0, "a")
        writer.actor.kill()
        heir.write(2, "b")
        heir.sync()
        self.assertEqual(self.saved(path), "oobo")

    def test_the_next_to_begin_finds_nothing_of_a_killed_owner(self):
        path = self.make(atomic=False)
        owner, heir = self.moor_and_commit(path), self.moor(path)
        owner.begin()
        owner.put(0, "a")
        owner.actor.kill()
        heir.begin()
        self.assertEqual(heir.get(0), "o")
        heir.put(2, "b")
        heir.sync()
        self.assertEqual(self.saved(path), "oobo")


if __name__ == "__main__":
    harness.main()
