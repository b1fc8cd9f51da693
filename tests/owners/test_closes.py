"""What a close abandons in a flagged file goes whole and at once, and takes nothing else along."""

import mmap
import os
import shlex
import signal
import sqlite3

import harness
from owners.stage import PAGE, StageTest, fill, spell, stamp

ROUNDS = harness.setting("OWNERS_ROUNDS", 50)
LARGE = 1024  # pages


def open_as(path, flags):
    return open(os.open(path, flags), "rb", buffering=0)


def page_at(file, page):
    return spell(os.pread(file.fileno(), PAGE, page * PAGE))


class Handover(StageTest):
    """A writer abandons its changes, and the next is woken by what the daemon cannot see."""

    def abandon_and_wake(self, path, pipe):
        fd = os.open(path, os.O_RDWR)
        os.pwrite(fd, fill("a"), 0)
        os.close(fd)
        os.write(pipe, b"x")

    def test_the_next_reads_the_last_commit_through_an_older_open(self):
        path = self.make("o")
        with open_as(path, os.O_RDWR) as file:
            mapped = self.way == "cache"
            mapping = self.enterContext(mmap.mmap(file.fileno(), PAGE)) if mapped else None
            for _ in range(ROUNDS):
                woken, wake = os.pipe()
                child = os.fork()
                if child == 0:
                    try:
                        self.abandon_and_wake(path, wake)
                    finally:
                        os._exit(0)
                os.close(wake)
                self.assertEqual(os.read(woken, 1), b"x")
                seen = spell(mapping[:]) if mapped else page_at(file, 0)
                os.close(woken)
                os.waitpid(child, 0)
                self.assertEqual(seen, "o")
                os.fsync(file.fileno())

    def test_a_close_that_is_not_the_last_undoes_nothing(self):
        path = self.make("oo")
        writer = self.open(path)
        writer.put(0, "a")
        writer.fork().close()
        self.assertEqual(writer.get(0), "a")
        writer.put(1, "a")
        writer.sync()
        self.assertEqual(self.saved(path), "aa")


class Refills(StageTest):
    """A close drops changed pages from the kernel's cache, at any moment of another's write."""

    def beside(self, work):
        child = os.fork()
        if child == 0:
            try:
                while True:
                    work()
            finally:
                os._exit(0)
        self.addCleanup(os.waitpid, child, 0)
        self.addCleanup(os.kill, child, signal.SIGKILL)

    def test_a_write_is_never_hidden_by_a_read_that_overtakes_it(self):
        path = self.make("o" * 16)
        with open_as(path, os.O_RDWR) as file:
            fd = file.fileno()
            self.beside(lambda: os.close(os.dup(fd)))
            self.beside(lambda: [os.pread(fd, PAGE, page * PAGE) for page in range(16)])
            for turn in range(ROUNDS * 60):
                letters = "ab"[turn % 2] * 16
                os.pwrite(fd, fill(letters), 0)
                self.assertEqual(spell(os.pread(fd, 16 * PAGE, 0)), letters)

    def test_a_write_ends_though_it_holds_a_page_that_was_refilled(self):
        path = self.make("o")
        writer, reader = self.open(path), self.open(path, flags=os.O_RDONLY)
        writer.put(0, "a")
        writer.fork().close()
        self.assertEqual(reader.get(0), "a")
        writer.fork().close()
        writer.actor.write(writer.fd, 0, 8, stamp("a"))
        writer.sync()
        self.assertEqual(self.saved(path), "a")


class HandoverToAMapping(Handover):
    way = "cache"


class HandoverOnTheVmo(Handover):
    def new_mount(self, options):
        return super().new_mount("dax=always")


class LateRelease(StageTest):
    """The kernel tells of an open's end only when its read-ahead has ended too."""

    def reopen_at_once(self, read_ahead):
        path = self.make("o" * LARGE)
        for turn in range(ROUNDS):
            letter = "bc"[turn % 2]
            with open_as(path, os.O_RDWR) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                os.pwrite(file.fileno(), fill("a"), (LARGE - 1) * PAGE)
                read_ahead(file.fileno())
            with open_as(path, os.O_RDWR) as file:
                os.pwrite(file.fileno(), fill(letter), (LARGE - 2) * PAGE)
                os.fsync(file.fileno())
            self.await_no_opens()
            with open_as(path, os.O_RDONLY) as file:
                self.assertEqual(page_at(file, LARGE - 2) + page_at(file, LARGE - 1), letter + "o")

    def test_only_the_next_write_is_saved_after_a_close_during_advised_read_ahead(self):
        self.reopen_at_once(lambda fd: os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_WILLNEED))

    def test_only_the_next_write_is_saved_after_a_close_during_sequential_read_ahead(self):
        self.reopen_at_once(lambda fd: [os.read(fd, 8 * PAGE) for _ in range(4)])

    def test_a_write_past_the_end_that_an_abort_is_restoring_does_not_hang(self):
        path = self.make("o")
        self.open(path)
        writer = self.open(path)
        actor = writer.actor
        for _ in range(4 * ROUNDS):
            fd = actor.open(os.O_RDWR, path)
            actor.truncate(fd, LARGE * PAGE)
            actor.advise(fd, 8 * PAGE, 0, os.POSIX_FADV_WILLNEED)
            actor.order("close", fd)
            actor.order("write", writer.fd, 2 * PAGE, 4, 0x62626262)
            self.assertEqual((actor.answer(), actor.answer()), (0, 4))
            writer.discard()
        self.assertEqual(self.saved(path), "o")


class AbandonedSize(StageTest):
    """The kernel places an append by the size that it last heard of."""

    def append_after_abort(self, abandon_flags, is_older):
        path = self.make("oo")
        for turn in range(ROUNDS):
            older = open_as(path, os.O_WRONLY | os.O_APPEND) if is_older else None
            with open_as(path, os.O_RDWR | abandon_flags) as file:
                os.write(file.fileno(), fill("a"))
                if turn % 2:  # read-ahead puts the end of this open off until after the next
                    os.ftruncate(file.fileno(), LARGE * PAGE)
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)
            with older or open_as(path, os.O_WRONLY | os.O_APPEND) as file:
                os.write(file.fileno(), fill("b"))
                os.fsync(file.fileno())
                self.assertEqual(spell(path.read_bytes()), "oob")
                os.ftruncate(file.fileno(), 2 * PAGE)
                os.fsync(file.fileno())

    def test_a_new_descriptor_appends_at_the_committed_end_after_an_abandoned_truncation(self):
        self.append_after_abort(os.O_TRUNC, is_older=False)

    def test_an_older_descriptor_appends_at_the_committed_end_after_an_abandoned_truncation(self):
        self.append_after_abort(os.O_TRUNC, is_older=True)

    def test_a_new_descriptor_appends_at_the_committed_end_after_an_abandoned_append(self):
        self.append_after_abort(os.O_APPEND, is_older=False)

    def test_an_older_descriptor_appends_at_the_committed_end_after_an_abandoned_append(self):
        self.append_after_abort(os.O_APPEND, is_older=True)


class Cache(StageTest):
    def reads_after_abort(self, abort):
        """How many bytes a scan asks of the daemon, after one byte was changed and undone."""
        path = self.make("o" * LARGE)
        with open_as(path, os.O_RDONLY) as reader:
            # Locked pages are safe from the kernel's own reclaim, but not from an invalidation.
            keeper = self.open(path, way="cache")
            keeper.actor.mlock(keeper.address, LARGE * PAGE)
            writer = self.open(path)
            writer.actor.write(writer.fd, LARGE // 2 * PAGE, 4, 0x6F6F6F61)
            before = self.stats()["fs.bytes_read"]
            abort(writer)
            harness.wait_until(lambda: page_at(reader, LARGE // 2) == "o", "the abort")
            self.assertEqual(spell(reader.read()), "o" * LARGE)
        self.assertLessEqual(self.stats()["fs.bytes_read"] - before, 32 * PAGE)

    def test_an_abort_by_closing_drops_only_the_changed_page(self):
        self.reads_after_abort(lambda writer: writer.close())

    def test_an_abort_by_discarding_drops_only_the_changed_page(self):
        self.reads_after_abort(lambda writer: writer.discard())

    def test_an_abort_by_dying_drops_only_the_changed_page(self):
        self.reads_after_abort(lambda writer: writer.actor.kill())


class Programs(StageTest):
    """Programs that change a file, and close it with no sync after their last change."""

    def three_ways(self, prepare, script, is_kept):
        """Runs a script, which changes "$1": alone, under `pagerfs txn`, and on a flagged file."""
        plain, wrapped, flagged = (self.fs.dir / name for name in ("plain", "wrapped", "flagged"))
        for path in (plain, wrapped, flagged):
            prepare(path)
        self.pagerfs("attr", "+atomic", flagged)
        self.await_no_opens()
        self.run_command("sh", "-ec", script, "sh", flagged)
        self.await_no_opens()
        self.assertRegex(self.fs.log(), r"flagged.*\bprocess \d+|\bprocess \d+.*flagged")
        self.assertGreater(self.stats()["transactions.dropped_at_close"], 0)

        self.run_command("sh", "-ec", script, "sh", plain)
        self.pagerfs("txn", wrapped, "--", "sh", "-ec", script, "sh", wrapped)
        self.fs.remount()
        self.assertEqual([is_kept(path) for path in (plain, wrapped, flagged)], [True, True, False])

    def edit(self, script, result="new text\n"):
        new = self.tmp / "new"
        new.write_text("new text\n")
        self.three_ways(lambda path: path.write_text("old\n"),
                        script.format(new=shlex.quote(str(new))),
                        lambda path: {"old\n": False, result: True}[path.read_text()])

    def test_the_change_of_cp_is_kept_or_else_reported(self):
        self.edit('cp {new} "$1"')

    def test_the_change_of_a_shell_that_appends_is_kept_or_else_reported(self):
        self.edit('echo more >> "$1"', "old\nmore\n")

    def test_the_change_of_rsync_in_place_is_kept_or_else_reported(self):
        harness.need_programs("rsync")
        self.edit('rsync --inplace {new} "$1"')

    def test_the_change_of_ed_is_kept_or_else_reported(self):
        harness.need_programs("ed")
        self.edit('printf "s/old/new text/\\nw\\nq\\n" | ed -s "$1"')

    @staticmethod
    def query(path, script):
        database = sqlite3.connect(path)
        try:
            return [database.execute(statement).fetchall() for statement in script.split(";")][-1]
        finally:
            database.close()

    def test_the_truncation_that_ends_a_vacuum_is_kept_or_else_reported(self):
        harness.need_programs("sqlite3")
        self.three_ways(
            lambda path: self.query(path, "CREATE TABLE t AS SELECT zeroblob(99999); DROP TABLE t"),
            'sqlite3 "$1" VACUUM',
            lambda path: path.stat().st_size == PAGE)

    def test_a_partial_checkpoint_is_kept_or_else_reported(self):
        # A reader holds the checkpoint back, so SQLite copies pages and does not sync them.
        harness.need_programs("sqlite3")
        session = self.tmp / "session"
        session.write_text("""
            INSERT INTO t VALUES ('checkpointed');
            .connection 1
            .open DATABASE
            .dbconfig no_ckpt_on_close on
            BEGIN; SELECT * FROM t;
            .connection 0
            .dbconfig no_ckpt_on_close on
            INSERT INTO u VALUES ('held back');
            PRAGMA wal_checkpoint(PASSIVE);
        """.replace("    ", ""))
        self.three_ways(
            lambda path: self.query(
                path, "PRAGMA journal_mode = WAL; CREATE TABLE t (x); CREATE TABLE u (x)"),
            f'sed "s|DATABASE|$1|" {shlex.quote(str(session))} | sqlite3 -bail "$1"',
            lambda path: b"checkpointed" in path.read_bytes())


if __name__ == "__main__":
    harness.main()
