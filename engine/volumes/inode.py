"""A catalog entry: a LUN, a snapshot, a directory or a symbolic link, and its 128-byte record."""

import stat
import struct
from dataclasses import dataclass, field
from typing import NamedTuple

from engine.datapath.lun import MAX_LUN_BYTES, MAX_NAME_BYTES, Attributes, Lun, new_patch
from engine.errors import Corruption
from engine.mapping.entries import MAX_HEIGHT, Map

# Unlinked inodes that are still held are children of this one, which has no name.
ORPHANS = 0
ROOT = 1
RECORD_CELLS = 16
NO_IDENTITY = bytes(16)

# The attributes; the map; generation, height, snapshot flag, name length; the links; note, identity, patch.
_RECORD = struct.Struct("<qIII4x3q qq IBBH 7I I 16s q")
_CELLS = struct.Struct(f"<{RECORD_CELLS}q")
# Inode numbers, name hashes and generations are below this.
FIELD_LIMIT = 1 << 32


class LinkField(NamedTuple):
    """A field of the record that takes half of a cell. A walk along a chain reads only these."""

    cell: int
    shift: int

    def read(self, word: int) -> int:
        return (word >> self.shift) % FIELD_LIMIT


PARENT, NAME_HASH = LinkField(9, 0), LinkField(9, 32)
HASH_NEXT, NEXT_SIBLING = LinkField(10, 0), LinkField(10, 32)
NOTE = LinkField(12, 32)


@dataclass(eq=False, slots=True)
class Inode(Lun):
    """An inode in memory, which is free if its mode is 0.

    There are no hard links, so the name and the place in a directory are here too.
    """

    generation: int = 0
    is_snapshot: bool = False
    name: bytes = b""
    parent: int = 0
    name_hash: int = 0
    hash_next: int = 0
    next: int = 0
    previous: int = 0
    first_child: int = 0
    subdirectories: int = 0
    # The number of its note, or 0. `engine.volumes.notes` describes those.
    note: int = 0
    # Tells a snapshot from every other, in any pool. A received snapshot keeps the sender's.
    identity: bytes = NO_IDENTITY
    # As the pages have them.
    stored_cells: tuple[int, ...] = (0,) * RECORD_CELLS
    stored_attributes: Attributes = field(default_factory=Attributes)
    stored_mapped_blocks: int = 0
    open_count: int = 0

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)

    def cells(self, attributes: Attributes) -> tuple[int, ...]:
        record = _RECORD.pack(
            *attributes,
            self.map.root,
            self.map.mapped_blocks,
            self.generation,
            self.map.height,
            self.is_snapshot,
            len(self.name),
            self.parent,
            self.name_hash,
            self.hash_next,
            self.next,
            self.previous,
            self.first_child,
            self.subdirectories,
            self.note,
            self.identity,
            self.patch.root,
        )
        return _CELLS.unpack(record)


def decode_inode(number: int, record: bytes, name: bytes) -> Inode:
    size, mode, uid, gid, atime, mtime, ctime, root, mapped, generation, height, snapshot, length, *rest = (
        _RECORD.unpack(record)
    )
    if not 0 <= size <= MAX_LUN_BYTES or height > MAX_HEIGHT or length > MAX_NAME_BYTES or mode >> 16:
        raise Corruption(f"inode {number} is impossible")
    inode = Inode(number, size, mode, uid, gid, atime, mtime, ctime, Map(root, height, mapped))
    inode.generation, inode.is_snapshot, inode.name = generation, bool(snapshot), name[:length]
    inode.parent, inode.name_hash, inode.hash_next, inode.next, inode.previous = rest[:5]
    inode.first_child, inode.subdirectories, inode.note, inode.identity = rest[5:9]
    inode.patch = new_patch(rest[9])
    inode.writable = inode.is_file and not snapshot
    inode.stored_cells, inode.stored_attributes = _CELLS.unpack(record), inode.attributes()
    inode.stored_mapped_blocks = mapped
    return inode
