"""Finds the pointers, the counts and the free list in a sound index, and flips their bits.

A place is the offset in the file of a field's lowest byte. This knows 64-bit little-endian files.
"""

import os
import struct

HEADER = 16
BRANCH = 1


def flip(path, place, bit):
    with open(path, "r+b", buffering=0) as file:
        offset = place + bit // 8
        byte = os.pread(file.fileno(), 1, offset)[0]
        os.pwrite(file.fileno(), bytes([byte ^ 1 << bit % 8]), offset)


class Index:
    def __init__(self, path):
        self.path = path
        self.bytes = path.read_bytes()
        self.page_size = self.number("I", HEADER + 24)
        meta = max(0, self.page_size, key=lambda page: self.number("Q", page + HEADER + 128))
        self.older_transaction = self.page_size - meta + HEADER + 128
        self.free_root = self.number("Q", meta + HEADER + 64)
        self.root = self.number("Q", meta + HEADER + 112)
        self.pages_in_use = sum(struct.unpack_from("3Q", self.bytes, meta + HEADER + 80))

    def number(self, form, place):
        return struct.unpack_from(form, self.bytes, place)[0]

    def nodes(self, page):
        start = page * self.page_size
        ends = range(start + HEADER, start + self.number("H", start + 12), 2)
        return [start + self.number("H", place) for place in ends]

    def is_branch(self, page):
        return self.number("H", page * self.page_size + 10) == BRANCH

    def pages(self, top):
        yield top
        if self.is_branch(top):
            for node in self.nodes(top):
                yield from self.pages(self.number("I", node))

    def leaves(self, top):
        return [page for page in self.pages(top) if not self.is_branch(page)]

    def pointers(self):
        branches = filter(self.is_branch, self.pages(self.root))
        return [node for page in branches for node in self.nodes(page)]

    def counts(self):
        """Each page's count of keys, which LMDB keeps as twice that, plus the header's size."""
        return [page * self.page_size + 12 for page in self.pages(self.root)]

    def free_lists(self):
        """The places of the pages' numbers in each row of the free list, oldest first."""
        for leaf in self.leaves(self.free_root):
            for node in self.nodes(leaf):
                value = node + 16
                if self.number("H", node + 4):
                    value = self.number("Q", value) * self.page_size + HEADER
                yield [value + 8 * (1 + i) for i in range(self.number("Q", value))]

    def flips_that_free_a_leaf(self):
        """Each (place, bit) that makes the free list name a leaf in use."""
        leaves = set(self.leaves(self.root))
        return [
            (place, bit)
            for places in self.free_lists()
            for place in reversed(places)
            for bit in range(16)
            if self.number("Q", place) ^ 1 << bit in leaves
        ]
