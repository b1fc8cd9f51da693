"""Calls on inodes that Python's os module lacks: flags, birth times and file handles."""

import ctypes
import fcntl
import os
import struct

from harness import libc

AT_FDCWD = -100
AT_SYMLINK_NOFOLLOW = 0x100
AT_EMPTY_PATH = 0x1000
AT_STATX_FORCE_SYNC = 0x2000
STATX_BASIC_STATS = 0x7FF
STATX_BTIME = 0x800
RENAME_WHITEOUT = 4
HANDLE_MAX = 128

LONG = ctypes.sizeof(ctypes.c_long)
FS_IOC_GETFLAGS = 0x80006601 | LONG << 16
FS_IOC_SETFLAGS = 0x40006602 | LONG << 16
FS_IOC_FSGETXATTR = 0x801C581F
FS_IOC_FSSETXATTR = 0x401C5820
PAGERFS_IOC_GET_FLAGS = 0x8004F500
XFLAG_APPEND = 0x10
XFLAG_SYNC = 0x20
LETTERS = {"c": 0x4, "S": 0x8, "i": 0x10, "a": 0x20, "d": 0x40, "A": 0x80, "D": 0x10000,
           "x": 0x2000000}


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def _flag_ioctl(path, command, word=0):
    descriptor = os.open(path, os.O_RDONLY)
    try:
        return struct.unpack("I24x", fcntl.ioctl(descriptor, command, struct.pack("I24x", word)))[0]
    finally:
        os.close(descriptor)


def lsattr(path):
    """The letters, in the order of LETTERS."""
    word = _flag_ioctl(path, FS_IOC_GETFLAGS)
    return "".join(letter for letter, bit in LETTERS.items() if word & bit)


def chattr(change, path):
    """`change` is as for the command: "+ia" or "-d"."""
    bits = sum(LETTERS[letter] for letter in change[1:])
    word = _flag_ioctl(path, FS_IOC_GETFLAGS)
    _flag_ioctl(path, FS_IOC_SETFLAGS, word | bits if change[0] == "+" else word & ~bits)


def extended_flags(path):
    return _flag_ioctl(path, FS_IOC_FSGETXATTR)


def set_extended_flags(path, word):
    _flag_ioctl(path, FS_IOC_FSSETXATTR, word)


def pagerfs_flags(path):
    return _flag_ioctl(path, PAGERFS_IOC_GET_FLAGS)


def statx(path, flags=0):
    """The fields under the names of os.stat_result, and st_birthtime_ns if there is one."""
    buffer = ctypes.create_string_buffer(256)
    checked(libc.statx(AT_FDCWD, os.fsencode(path), flags | AT_SYMLINK_NOFOLLOW,
                       STATX_BASIC_STATS | STATX_BTIME, buffer))
    mask, *values = struct.unpack_from("=II8xIIIH2xQQQ", buffer)
    fields = dict(zip(("blksize", "nlink", "uid", "gid", "mode", "ino", "size", "blocks"), values))
    for place, name in enumerate(("atime_ns", "birthtime_ns", "ctime_ns", "mtime_ns")):
        seconds, nanoseconds = struct.unpack_from("=qI", buffer, 64 + 16 * place)
        fields[name] = seconds * 10**9 + nanoseconds
    fields["rdev"] = os.makedev(*struct.unpack_from("=II", buffer, 128))
    if not mask & STATX_BTIME:
        del fields["birthtime_ns"]
    return {f"st_{name}": value for name, value in fields.items()}


def link_open_file(descriptor, path):
    checked(libc.linkat(descriptor, b"", AT_FDCWD, os.fsencode(path), AT_EMPTY_PATH))


def handle_of(path):
    buffer = ctypes.create_string_buffer(struct.pack("I", HANDLE_MAX), 8 + HANDLE_MAX)
    checked(libc.name_to_handle_at(AT_FDCWD, os.fsencode(path), buffer,
                                   ctypes.byref(ctypes.c_int()), 0))
    return buffer.raw


def stat_by_handle(top, handle):
    directory = os.open(top, os.O_RDONLY)
    try:
        descriptor = checked(libc.open_by_handle_at(directory, handle, os.O_PATH))
    finally:
        os.close(directory)
    try:
        return os.fstat(descriptor)
    finally:
        os.close(descriptor)
