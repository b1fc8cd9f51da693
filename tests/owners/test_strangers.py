"""Nothing that a stranger does to a flagged file tears its owner's transaction."""

import errno
import os

import harness
from owners.stage import OWN_PID_NAMESPACE, PAGE, StageTest, spell


class AnyWay:
    def test_a_refused_writer_that_syncs_anyway_commits_nothing(self):
        path = self.make()
        owner = self.open(path)
        owner.write(0, "a")
        owner.put(1, "a")
        dd = self.run_command("dd", "if=/dev/zero", f"of={path}", f"bs={PAGE}", "seek=3", "count=1",
                              "conv=fsync,notrunc", status=1)
        self.assertIn(os.strerror(errno.EBUSY), dd.stderr)
        owner.actor.kill()
        self.assertEqual(self.saved(path), "oooo")

    def test_the_sync_of_a_stranger_fails_and_leaves_the_transaction_whole(self):
        path = self.make()
        owner = self.open(path)
        owner.write(0, "a")
        for flags in (os.O_RDONLY, os.O_WRONLY, os.O_RDWR):
            stranger = self.open(path, way="write", flags=flags)
            self.assert_errno(errno.EBUSY, stranger.sync)
        owner.put(1, "a")
        owner.sync()
        self.assertEqual(self.saved(path), "aaoo")


class Mapped(AnyWay):
    def visit(self, leave, actor=None):
        """Between two stores of the owner, another open maps the file, reads it and leaves."""
        path = self.make()
        owner = self.open(path, actor)
        owner.put(0, "a")
        visitor = self.open(path, actor)
        self.assertEqual(visitor.get(0), "a")
        self.until_closed(lambda: leave(visitor))
        owner.put(1, "a")
        owner.sync()
        self.assertEqual(self.saved(path), "aaoo")

    def until_closed(self, leave):
        before = self.open_files()
        leave()
        harness.wait_until(lambda: self.open_files() < before, "the open to end")

    def test_a_reader_with_a_writable_mapping_exits_and_undoes_nothing(self):
        self.visit(lambda visitor: visitor.actor.exit())

    def test_a_reader_with_a_writable_mapping_closes_and_undoes_nothing(self):
        self.visit(lambda visitor: visitor.close())

    def test_a_second_open_of_the_owner_closes_and_undoes_nothing(self):
        self.visit(lambda visitor: visitor.close(), self.actor())

    def test_a_second_open_of_the_owner_that_wrote_tears_nothing_by_closing(self):
        path = self.make()
        first = self.open(path)
        first.put(0, "a")
        second = self.open(path, first.actor)
        second.write(2, "b")
        self.until_closed(second.close)
        first.put(1, "a")
        committed = first.try_sync()
        self.assertEqual(self.saved(path), "aaoo" if committed else "oooo")


class ByWrite(AnyWay, StageTest):
    way = "write"


class ThroughThePageCache(Mapped, StageTest):
    way = "cache"

    def refuse_a_write_to_page_0(self, path):
        stranger = self.open(path, way="write")
        self.assert_errno(errno.EBUSY, stranger.actor.write, stranger.fd, 64, 64, 0x62626262)

    def test_a_refused_write_to_a_page_that_was_stored_to_is_never_committed(self):
        path = self.make()
        owner = self.open(path)
        owner.write(1, "a")
        owner.put(0, "a")
        self.refuse_a_write_to_page_0(path)
        committed = owner.try_sync()
        self.assertEqual(self.saved(path), "aaoo" if committed else "oooo")

    def test_a_refused_write_to_a_page_that_is_stored_to_later_is_never_committed(self):
        path = self.make()
        owner = self.open(path)
        owner.write(1, "a")
        self.assertEqual(owner.get(0), "o")
        self.refuse_a_write_to_page_0(path)
        owner.actor.store(owner.address, 4, 0x6F6F6F6F)
        committed = owner.try_sync()
        self.assertEqual(self.saved(path), "oaoo" if committed else "oooo")


class Directly(Mapped, StageTest):
    way = "direct"


class WhereNoPidIsVisible(StageTest):
    prefix = OWN_PID_NAMESPACE

    def test_each_open_is_its_own_owner(self):
        path = self.make()
        owner, stranger = self.open(path), self.open(path)
        owner.write(0, "a")
        self.assert_errno(errno.EBUSY, stranger.write, 2, "b")
        self.assert_errno(errno.EBUSY, stranger.sync)
        stranger.close()
        owner.write(1, "a")
        owner.sync()
        self.assertEqual(spell(path.read_bytes()), "aaoo")

    def test_a_stranger_cannot_commit_the_half_of_an_owner_that_is_then_killed(self):
        path = self.make()
        owner, stranger = self.open(path), self.open(path)
        owner.write(0, "a")
        self.assert_errno(errno.EBUSY, stranger.sync)
        owner.actor.kill()
        stranger.write(2, "b")
        stranger.sync()
        self.assertEqual(self.saved(path), "oobo")


if __name__ == "__main__":
    harness.main()
