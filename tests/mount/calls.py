"""System calls that Python's os module lacks."""

import ctypes
import os

from harness import libc

AT_FDCWD = -100
RENAME_NOREPLACE = 1
RENAME_EXCHANGE = 2
KEEP_SIZE = 0x01
PUNCH_HOLE = 0x02


def _check(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def rename(source, target, flags):
    _check(libc.renameat2(AT_FDCWD, os.fsencode(source), AT_FDCWD, os.fsencode(target), flags))


def fallocate(descriptor, mode, offset, length):
    _check(libc.fallocate64(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))
