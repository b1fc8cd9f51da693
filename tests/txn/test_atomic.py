"""What an atomic file promises, through write, the page cache and direct mappings."""

import errno
import os
import time

import harness
from txn.ways import MIB, PAGE, TO_END, WayTest, pages_of


class EveryWay:
    def test_a_sync_commits_data_and_size(self):
        paths = [self.make(name) for name in ("sync", "fsync")]
        for path in paths:
            fd = self.writer.attach(path)
            self.writer.truncate(fd, 6 * PAGE)
            self.writer.store(fd, 3, "NN")
            getattr(self.writer, path.name)(fd)
            self.writer.store(fd, 0, "X")
        self.crash()
        self.assertEqual([pages_of(path) for path in paths], ["oooNN."] * 2)

    def test_nothing_else_commits(self):
        self.fs.remount(f"{self.fs.options},flush=0.02")
        path, target, other = self.make("a"), self.make("b", "x", False), self.make("c", "x", False)
        fd = self.writer.attach(path)
        self.writer.truncate(fd, 3 * PAGE)
        self.writer.truncate(fd, 6 * PAGE)
        self.writer.punch(fd, PAGE, PAGE)
        self.writer.store(fd, 0, "N")
        self.writer.store(fd, 5, "N")
        self.pagerfs("sync", self.fs.dir)
        self.pagerfs("sync", other)
        path.chmod(0o600)
        path.rename(target)
        time.sleep(0.06)  # the flusher
        self.assertEqual(self.writer.pages(fd, 6), "N.o..N")
        self.crash("terminate")
        self.assertEqual(pages_of(target), "oooo")
        self.assertEqual(target.stat().st_mode & 0o777, 0o600)

    def test_a_transaction_may_exceed_the_cache(self):
        size = 12 * MIB
        path = self.make("a", "o" * (size // PAGE))
        fd = self.writer.attach(path)
        self.writer.put(fd, 0, size, ord("N"))
        self.writer.sync(fd)
        self.writer.put(fd, 0, size, ord("X"))
        self.writer.discard(fd, 0, TO_END)
        self.assertEqual(self.writer.get(fd, 0, size), ord("N"))
        self.writer.put(fd, 0, size, ord("Y"))
        self.pagerfs("sync", self.fs.dir)
        self.assertEqual(self.writer.get(fd, 0, size), ord("Y"))
        self.assertGreater(self.fs.stats()["fs"]["pages_swapped"], size // PAGE)
        self.crash()
        self.assertEqual(set(pages_of(path)), {"N"})

    def test_discard_shows_the_last_commit_everywhere(self):
        path = self.make("a")
        fd = self.writer.attach(path)
        reader = self.puppet()
        view = reader.attach(path, writable=False)
        for size in (6, 2):
            self.writer.truncate(fd, size * PAGE)
            self.writer.store(fd, 0, "N" * size)
            self.assertEqual(reader.pages(view, size), "N" * size)
            self.assertEqual(path.stat().st_size, size * PAGE)
            self.writer.discard(fd, 0, TO_END)
            self.assertEqual((self.writer.pages(fd, 4), reader.pages(view, 4)), ("oooo", "oooo"))
            self.assertEqual(pages_of(path), "oooo")
        self.writer.store(fd, 0, "NNNN")
        self.writer.discard(fd, PAGE, 2 * PAGE)
        self.assertEqual((self.writer.pages(fd, 4), reader.pages(view, 4)), ("NooN", "NooN"))
        self.writer.sync(fd)
        self.crash()
        self.assertEqual(pages_of(path), "NooN")

    def test_only_the_end_of_an_open_that_wrote_discards(self):
        path = self.make("a")
        earlier = self.writer.attach(path)
        self.writer.store(earlier, 0, "C")
        self.writer.sync(earlier)
        self.writer.detach(earlier)
        fd = self.writer.attach(path)
        self.writer.store(fd, 1, "N")
        os.close(os.open(path, os.O_RDWR))
        self.assertEqual(pages_of(path), "CNoo")
        if self.way != "write":  # a mapping keeps the open alive
            self.writer.close(fd)
            self.assertEqual(pages_of(path), "CNoo")
            self.writer.unmap(fd)
        else:
            self.writer.close(fd)
        self.assertEqual(pages_of(path), "Cooo")

    def test_the_next_opener_after_a_killed_writer_sees_the_last_commit(self):
        path = self.make("a")
        for turn in range(harness.setting("TXN_KILLS", 6)):
            writer, letter = self.puppet(), chr(ord("A") + turn % 26)
            fd = writer.attach(path)
            writer.store(fd, 0, letter * 4)
            writer.sync(fd)
            size = (2, 4, 9)[turn % 3]
            writer.truncate(fd, size * PAGE)
            writer.store(fd, 0, "x" * size)
            self.assertEqual(path.stat().st_size, size * PAGE)  # now the kernel has it cached
            writer.kill()
            with open(path, "rb", buffering=0) as file:
                self.assertEqual(file.seek(0, os.SEEK_END), 4 * PAGE)
                self.assertEqual(os.pread(file.fileno(), 16 * PAGE, 0), letter.encode() * 4 * PAGE)

    def test_it_has_one_writing_process_at_a_time(self):
        path = self.make("a")
        fd = self.writer.attach(path)
        self.writer.truncate(fd, 4 * PAGE)
        self.writer.store(fd, 0, "N")
        with open(path, "r+b", buffering=0) as rival, open(path, "rb") as reader:
            self.assert_errno(errno.EBUSY, os.pwrite, rival.fileno(), b"x", 4 * PAGE)
            self.assert_errno(errno.EBUSY, rival.truncate, 0)
            self.assert_errno(errno.EBUSY, os.fsync, reader.fileno())
            self.writer.sync(fd)
            self.writer.detach(fd)
            self.assertEqual(pages_of(path), "Nooo")
            os.pwrite(rival.fileno(), b"R" * PAGE, PAGE)
            os.fsync(rival.fileno())
        self.assertEqual(pages_of(path), "NRoo")

    def test_one_commit_takes_chosen_ranges_of_several_files(self):
        paths = [self.make("a"), self.make("b"), self.make("plain", atomic=False)]
        a, b, plain = fds = [self.writer.attach(path) for path in paths]
        self.writer.truncate(b, 5 * PAGE)
        for fd in fds:
            self.writer.store(fd, 0, "NNNN")
        commits = self.fs.stats()["journal"]["commits"]
        self.writer.commit(a, 0, 1, b, 0, TO_END, plain, 0, TO_END, a, 2 * PAGE, PAGE)
        self.assertEqual(self.fs.stats()["journal"]["commits"], commits + 1)
        self.assertEqual(self.writer.pages(a, 4), "NNNN")
        self.crash()
        self.assertEqual([pages_of(path) for path in paths], ["NoNo", "NNNN.", "NNNN"])

    def test_forgotten_writes_are_not_saved_and_a_copy_is_part_of_the_transaction(self):
        path, copy = self.make("a"), self.make("copy", "cccc")
        fd, to = self.writer.attach(path), self.writer.attach(copy)
        self.writer.store(fd, 0, "NNNN")
        self.writer.forget(fd, PAGE, 2 * PAGE)
        self.assertEqual(self.writer.pages(fd, 4), "NNNN")
        self.writer.store(fd, 2, "M")  # a forgotten page can be dirtied again
        self.assertEqual(self.writer.copy(fd, 2 * PAGE, to, 3 * PAGE, TO_END), 2 * PAGE)
        self.assertEqual(self.writer.pages(to, 5), "cccMN")
        self.writer.sync(fd)
        self.crash()
        self.assertEqual((pages_of(path), pages_of(copy)), ("NoMN", "cccc"))


class Write(EveryWay, WayTest):
    way = "write"

    def test_ordinary_programs_change_it_only_if_they_sync(self):
        path = self.make("a")
        self.run_command("sh", "-c", 'echo lost > "$0"; echo lost >> "$0"', path)
        self.assert_errno(errno.EPERM, os.truncate, path, 0)
        self.assertEqual(pages_of(path), "oooo")
        self.run_command("dd", f"of={path}", "conv=fsync", input="D" * PAGE)
        fd = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_DSYNC)
        os.write(fd, b"S" * PAGE)
        os.close(fd)
        self.crash()
        self.assertEqual(pages_of(path), "DS")


class PageCache(EveryWay, WayTest):
    way = "cache"

    def test_after_a_lost_write_every_sync_fails_until_discard(self):
        path, other = self.make("a"), self.make("b")
        fd, second = self.writer.attach(path), self.writer.attach(other)
        self.writer.truncate(fd, 16 * MIB)
        filler = self.fill_volume()
        self.writer.put(fd, 0, 16 * MIB, ord("N"))
        self.assert_errno(errno.ENOSPC, self.writer.commit, second, 0, TO_END, fd, 0, TO_END)
        filler.unlink()
        self.writer.store(second, 0, "N")
        for _ in range(2):  # the kernel reports a lost write only once
            self.assert_errno(errno.EIO, self.writer.sync, fd)
            self.assert_errno(errno.EIO, self.writer.commit, second, 0, TO_END, fd, 0, PAGE)
        self.writer.discard(fd, 0, TO_END)
        self.writer.store(fd, 3, "G")
        self.writer.sync(fd)
        self.crash()
        self.assertEqual((pages_of(path), pages_of(other)), ("oooG", "oooo"))


class WholeFile:
    def test_a_ranged_sync_of_the_mapping_commits_the_whole_file(self):
        path = self.make("a")
        fd = self.writer.attach(path)
        self.writer.store(fd, 0, "NNNN")
        self.writer.sync(fd, PAGE, PAGE)
        self.crash()
        self.assertEqual(pages_of(path), "NNNN")


class Direct(EveryWay, WholeFile, WayTest):
    way = "direct"


class Shim(WholeFile, WayTest):
    way = "shim"


class ShimOnThePageCache(WholeFile, WayTest):
    def puppet(self, way=None, user=False):
        return super().puppet("shim", user)


if __name__ == "__main__":
    harness.main()
