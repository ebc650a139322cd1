"""An inode's attributes as the kernel sees them, and as it may change them."""

import errno
import stat
from typing import NamedTuple

from pyfuse3 import EntryAttributes, InodeT

from engine.arrays import BLOCK_BYTES
from engine.errors import Refused
from engine.volumes.files import Attributes
from engine.volumes.inode import ORPHANS, Inode
from engine.volumes.snapshots import WRITE_BITS

# Short, because the count of blocks changes as the write cache is flushed.
ATTRIBUTE_SECONDS = 1
_ENTRY_SECONDS = 60
_LATEST_NS = (1 << 63) - 1


def describe(inode: Inode, open_for_writing: bool) -> EntryAttributes:
    entry = EntryAttributes()
    entry.st_ino, entry.generation = InodeT(inode.id), inode.generation
    entry.entry_timeout = _ENTRY_SECONDS
    # Whoever has punched a hole expects the next stat to show it, so the kernel must ask again.
    entry.attr_timeout = 0 if inode.has_cached_discards else ATTRIBUTE_SECONDS
    entry.st_mode, entry.st_uid, entry.st_gid, entry.st_size = inode.mode, inode.uid, inode.gid, inode.size
    entry.st_nlink = 0 if inode.parent == ORPHANS else 2 + inode.subdirectories if inode.is_directory else 1
    entry.st_atime_ns, entry.st_mtime_ns, entry.st_ctime_ns = inode.atime_ns, inode.mtime_ns, inode.ctime_ns
    entry.st_blksize = BLOCK_BYTES
    # Too many blocks is safe and too few is not: tar takes a file that has none for all holes.
    blocks = min(
        inode.map.mapped_blocks + len(inode.active) + len(inode.frozen), -(-inode.size // BLOCK_BYTES)
    )
    entry.st_blocks = max(blocks, open_for_writing) * (BLOCK_BYTES // 512) if inode.is_file else 0
    return entry


class Change(NamedTuple):
    """The attributes that a SETATTR sets. Those that are None stay as they are."""

    ctime_ns: int
    mtime_ns: int | None = None
    atime_ns: int | None = None
    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    clears_set_group_id: bool = False

    def applied_to(self, inode: Inode) -> Attributes:
        if inode.is_snapshot and self.mode is not None and self.mode & WRITE_BITS:
            raise Refused(errno.EPERM, "a snapshot cannot be made writable")
        mode = inode.mode if self.mode is None else stat.S_IFMT(inode.mode) | stat.S_IMODE(self.mode)
        return Attributes(
            inode.size,
            mode & ~stat.S_ISGID if self.clears_set_group_id else mode,
            inode.uid if self.uid is None else self.uid,
            inode.gid if self.gid is None else self.gid,
            inode.atime_ns if self.atime_ns is None else _storable(self.atime_ns),
            inode.mtime_ns if self.mtime_ns is None else _storable(self.mtime_ns),
            _storable(self.ctime_ns),
        )


def _storable(time_ns: int) -> int:
    return max(-_LATEST_NS, min(time_ns, _LATEST_NS))
