"""What the data path knows of a LUN."""

from dataclasses import dataclass, field
from typing import NamedTuple

from engine.arrays import BLOCK_BYTES
from engine.encoding.hash_tables import SlotTable
from engine.mapping.entries import MAX_HEIGHT, Map

MAX_LUN_BYTES = 1 << 50
MAX_LUN_BLOCKS = MAX_LUN_BYTES // BLOCK_BYTES
MAX_NAME_BYTES = 255
NOTE_BYTES = 128


class Attributes(NamedTuple):
    """What `stat` shows of an inode, in the order of its record. A free inode has all zeros."""

    size: int = 0
    mode: int = 0
    uid: int = 0
    gid: int = 0
    atime_ns: int = 0
    mtime_ns: int = 0
    ctime_ns: int = 0


def new_patch(root: int = 0) -> Map:
    """Returns a patch. It has the full height from the start, so that an inode need only store its root."""
    return Map(root, MAX_HEIGHT)


@dataclass(eq=False, slots=True, weakref_slot=True)
class Lun:
    """A LUN's attributes, its trees and its blocks in the write cache.

    The attributes are as clients see them, which may be ahead of the map. Bytes past the size are zeros.
    """

    id: int
    size: int = 0
    mode: int = 0
    uid: int = 0
    gid: int = 0
    atime_ns: int = 0
    mtime_ns: int = 0
    ctime_ns: int = 0
    map: Map = field(default_factory=Map)
    # Deferred writes: entries that override the map's, until the pages that they belong in can be read.
    patch: Map = field(default_factory=new_patch)
    writable: bool = False
    # The write cache's slot for each block that it holds, in the active batch and in the frozen one.
    active: SlotTable = field(default_factory=SlotTable)
    frozen: SlotTable = field(default_factory=SlotTable)

    @property
    def has_cached_discards(self) -> bool:
        return self.active.has_discards or self.frozen.has_discards

    def attributes(self) -> Attributes:
        return Attributes(
            self.size, self.mode, self.uid, self.gid, self.atime_ns, self.mtime_ns, self.ctime_ns
        )

    def set_attributes(self, attributes: Attributes) -> None:
        self.size, self.mode, self.uid, self.gid, self.atime_ns, self.mtime_ns, self.ctime_ns = attributes
