"""The operations of clients. Each was checked when it was built, and holds all that is needed to do it again.

Inodes are named by their numbers. `size` is the LUN's size afterwards. `engine.datapath.log_format` stores them.
"""

from dataclasses import dataclass

from engine.arrays import Bytes
from engine.datapath.lun import Attributes


@dataclass(slots=True)
class Write:
    """Writes whole blocks."""

    lun: int
    first_block: int
    size: int
    time_ns: int
    data: Bytes


@dataclass(slots=True)
class WriteBytes:
    """Writes a range that begins or ends inside a block."""

    lun: int
    offset: int
    size: int
    time_ns: int
    data: Bytes


@dataclass(slots=True)
class Discard:
    """Makes a range of bytes read as zeros. The LUN does not shrink."""

    lun: int
    offset: int
    length: int
    size: int
    time_ns: int


@dataclass(slots=True)
class SetAttributes:
    """Sets the attributes of any inode. The size does not shrink."""

    lun: int
    attributes: Attributes


@dataclass(slots=True)
class Create:
    """Makes an inode. The content is the target of a symbolic link."""

    parent: int
    mode: int
    uid: int
    gid: int
    time_ns: int
    name: bytes
    content: bytes


@dataclass(slots=True)
class Unlink:
    """Takes an inode's name away, which makes it an orphan."""

    inode: int
    time_ns: int


@dataclass(slots=True)
class Destroy:
    """Frees orphans."""

    inodes: list[int]


@dataclass(slots=True)
class Rename:
    """Moves an inode. The one that had the name, if any, becomes an orphan, or with `exchange` takes its place."""

    inode: int
    parent: int
    replaced: int
    exchange: bool
    time_ns: int
    name: bytes


@dataclass(slots=True)
class Clear:
    """Unmaps whole blocks, and gives new content to those at the edges of the range, by their numbers."""

    lun: int
    first_block: int
    block_count: int
    size: int
    time_ns: int
    edges: dict[int, bytes]


@dataclass(slots=True)
class Share:
    """Makes consecutive entries of one level in the target's map refer to what those of the source do."""

    source: int
    source_block: int
    target: int
    target_block: int
    level: int
    entry_count: int
    size: int
    time_ns: int


@dataclass(slots=True)
class Copy:
    """One new inode that refers to the trees of `source`. With an identity it is a snapshot."""

    source: int
    parent: int
    # The inode whose name and owner it takes, in a rollback.
    replaced: int
    permissions: int
    name: bytes
    identity: bytes


@dataclass(slots=True)
class Clone:
    """Makes copies, all at one instant."""

    time_ns: int
    copies: list[Copy]


@dataclass(slots=True)
class Note:
    """Gives an inode the note with this number and content. Number 0, with no content, takes its note away."""

    # A negative number stands for a copy that the same operation makes: -1 for the first.
    inode: int
    number: int
    content: bytes


@dataclass(slots=True)
class Annotate:
    """Makes any number of copies, and then sets notes, all at one instant."""

    clone: Clone
    notes: list[Note]


# These enter the write cache.
CachedOperation = Write | WriteBytes | Discard | SetAttributes
# These wait until it is empty, and then change the catalog and the maps themselves.
ExclusiveOperation = Create | Unlink | Destroy | Rename | Clear | Share | Clone | Annotate
Operation = CachedOperation | ExclusiveOperation
