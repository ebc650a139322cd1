"""Decides which requests are served at all, before anything decodes them.

libfuse trusts a request to be as long as its opcode implies, and the relay's socket has room only for short ones.
"""

import errno
from typing import NamedTuple

from lsfs.fuse import protocol

# A name has at most 255 bytes and the target of a link 4,095, so a longer request with names cannot succeed.
_LONGEST_NAMING_BYTES = 8192


class _Shape(NamedTuple):
    """The body of a request: the size of its fixed arguments, and how many NUL-terminated names follow them."""

    fixed_bytes: int
    names: int = 0


# The shape of each request that is served.
_SHAPES = {
    protocol.LOOKUP: _Shape(0, names=1),
    protocol.GETATTR: _Shape(16),
    protocol.SETATTR: _Shape(88),
    protocol.READLINK: _Shape(0),
    protocol.SYMLINK: _Shape(0, names=2),
    protocol.MKNOD: _Shape(16, names=1),
    protocol.MKDIR: _Shape(8, names=1),
    protocol.UNLINK: _Shape(0, names=1),
    protocol.RMDIR: _Shape(0, names=1),
    protocol.RENAME: _Shape(8, names=2),
    protocol.LINK: _Shape(8, names=1),
    protocol.OPEN: _Shape(8),
    protocol.READ: _Shape(40),
    protocol.WRITE: _Shape(40),
    protocol.STATFS: _Shape(0),
    protocol.RELEASE: _Shape(24),
    protocol.FSYNC: _Shape(16),
    protocol.FLUSH: _Shape(24),
    protocol.INIT: _Shape(16),
    protocol.OPENDIR: _Shape(8),
    protocol.RELEASEDIR: _Shape(24),
    protocol.FSYNCDIR: _Shape(16),
    protocol.CREATE: _Shape(16, names=1),
    protocol.FALLOCATE: _Shape(32),
    protocol.READDIRPLUS: _Shape(40),
    protocol.RENAME2: _Shape(16, names=2),
    protocol.LSEEK: _Shape(24),
    protocol.COPY_FILE_RANGE: _Shape(56),
}


def rejection_errno(opcode: int, body: memoryview) -> int:
    """Returns the errno to refuse a request with, or 0. After ENOSYS the kernel sends no more of that kind."""
    if opcode not in _SHAPES:
        return errno.ENOSYS
    fixed_bytes, name_count = _SHAPES[opcode]
    if len(body) < fixed_bytes:
        return errno.EINVAL
    if opcode in (protocol.READ, protocol.WRITE):
        _, _, size, _ = protocol.IO_IN.unpack_from(body)
        return errno.EINVAL if size > protocol.MAX_WRITE_BYTES else 0
    if len(body) > _LONGEST_NAMING_BYTES:
        return errno.ENAMETOOLONG
    return errno.EINVAL if name_count and body[fixed_bytes:].tobytes().count(0) < name_count else 0


def first_name(opcode: int, body: bytearray) -> bytes:
    """Returns the first name in a request that has been let through."""
    return bytes(body[_SHAPES[opcode].fixed_bytes :].partition(b"\0")[0])
