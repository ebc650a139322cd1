"""The descriptor of a segment slot: what the slot holds, and how much of that is live.

    shape = kind << 60 | member mask << 44 | body sectors << 32 | stamp
    usage = birth << 32 | settled << 31 | live bytes

A segment of data is *settled* once the optimizer has nothing more to do for its blocks.

With the feature `segment_ids`, each segment also has an id of four words. The first two are random, and
`engine.bucket.names` explains the others.

The slots of the fast tier have negative numbers: -1 is the first. Only metadata goes there.
"""

import enum
import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from engine.arrays import Mask, Word, Words
from engine.storage.device import SECTOR_BYTES


class Kind(enum.IntEnum):
    FREE = 0
    DATA = 1
    TREE_PAGES = 2
    BLOCK_PAGES = 3
    TABLE = 4
    # The second copy of another slot, whose number is its stamp. It has no live bytes of its own.
    COPY = 5
    # Fingerprints and the index, in a pool that keeps second copies of the other pages.
    REBUILDABLE_PAGES = 6
    # Regions, in a bucket, where no slot can be rewritten.
    REGIONS = 7


PAGE_KINDS = (Kind.TREE_PAGES, Kind.BLOCK_PAGES, Kind.REBUILDABLE_PAGES)
STRIPED_KINDS = (Kind.DATA, *PAGE_KINDS)
METADATA_KINDS = (*PAGE_KINDS, Kind.TABLE, Kind.COPY, Kind.REGIONS)
# These are freed once nothing in them is live.
COUNTED_KINDS = (*STRIPED_KINDS, Kind.REGIONS)
# These get a second copy where the pool has that feature.
COPIED_KINDS = (Kind.TREE_PAGES, Kind.BLOCK_PAGES, Kind.TABLE)

ID_WORDS, UNIQUE_BYTES = 4, 16
# The words of a descriptor before its id.
PLAIN_WORDS = 4
LIVE_MASK = BIRTH_MASK = (1 << 31) - 1
SETTLED = 1 << 31
STAMP_BITS = 32
_STAMP, _STAMP_SIGN = (1 << STAMP_BITS) - 1, 1 << STAMP_BITS - 1
_UNIQUE = struct.Struct("<qq")


def shape_word(kind: Kind, mask: int = 0, body_sectors: int = 0, stamp: int = 0) -> int:
    return kind << 60 | mask << 44 | body_sectors << 32 | stamp & _STAMP


def usage_word(birth: int, live_bytes: int = 0) -> int:
    return birth << 32 | live_bytes


def link_word(slot: Word) -> Word:
    """Packs the number of a second copy's slot such that 0 can stand for none."""
    return slot << 1 | 1


def slot_in(link: int) -> int | None:
    return link >> 1 if link & 1 else None


def kind_in(shape: Word) -> Word:
    return shape >> 60


def original_in(shape: Word) -> Word:
    """Returns the slot of which one of kind COPY is the copy."""
    return (shape & _STAMP ^ _STAMP_SIGN) - _STAMP_SIGN


def _mask_in(shape: Word) -> Word:
    return shape >> 44 & 0xFFFF


def _body_sectors_in(shape: Word) -> Word:
    return shape >> 32 & 0xFFF


class Descriptor(NamedTuple):
    """The words that describe one slot. Those of a free slot are all zeros."""

    shape: int = 0
    usage: int = 0
    # The `link_word` of the slot with its second copy, or 0.
    link: int = 0
    # For a slot of the table: how many of its last places have never held a region.
    vacant_places: int = 0
    id0: int = 0
    id1: int = 0
    id2: int = 0
    id3: int = 0

    @property
    def kind(self) -> int:
        return kind_in(self.shape)

    @property
    def layout(self) -> tuple[int, int]:
        """The mask of members, and the body sectors of each shard.

        A segment of data or pages has none while it is open, or if its descriptor was given up.
        """
        return _mask_in(self.shape), _body_sectors_in(self.shape)

    @property
    def stamp(self) -> int:
        return self.shape & _STAMP

    @property
    def live_bytes(self) -> int:
        return self.usage & LIVE_MASK

    @property
    def is_settled(self) -> bool:
        return bool(self.usage & SETTLED)

    @property
    def copy(self) -> int | None:
        return slot_in(self.link)

    @property
    def id(self) -> tuple[int, ...]:
        return self[PLAIN_WORDS:]

    @property
    def unique(self) -> bytes:
        """The random part of the id."""
        return _UNIQUE.pack(self.id0, self.id1)

    def payload_bytes(self, parity: int) -> int:
        """Returns how many bytes a sealed segment stores, live or not, without its parity."""
        return (_mask_in(self.shape).bit_count() - parity) * _body_sectors_in(self.shape) * SECTOR_BYTES


FREE = Descriptor()


@dataclass(frozen=True)
class DescriptorRows:
    """The descriptors of some slots as of one instant, with a row of words for each."""

    slots: Words
    words: Words

    def __len__(self) -> int:
        return len(self.slots)

    def take(self, which: Mask | Words) -> "DescriptorRows":
        return DescriptorRows(self.slots[which], self.words[which])

    def of_kind(self, *kinds: Kind) -> "DescriptorRows":
        return self.take(np.isin(self.kinds, kinds))

    @property
    def shapes(self) -> Words:
        return self.words[:, 0]

    @property
    def kinds(self) -> Words:
        return kind_in(self.shapes)

    @property
    def member_masks(self) -> Words:
        """For each segment, a bit for each member position that holds a shard of it."""
        return _mask_in(self.shapes)

    @property
    def births(self) -> Words:
        return self.words[:, 1] >> 32

    @property
    def live_bytes(self) -> Words:
        return self.words[:, 1] & LIVE_MASK

    @property
    def are_settled(self) -> Mask:
        return (self.words[:, 1] & SETTLED != 0) & (self.kinds == Kind.DATA)

    @property
    def links(self) -> Words:
        return self.words[:, 2]

    @property
    def copies(self) -> Words:
        """The slots with the second copies of those that have one."""
        return self.links[self.links != 0] >> 1

    @property
    def ids(self) -> Words:
        """The words of each segment's id. The array has no columns in a pool without ids."""
        return self.words[:, PLAIN_WORDS:]

    def payload_bytes(self, parity: int) -> Words:
        data_shards = np.bitwise_count(self.member_masks).astype(np.int64) - parity
        return _body_sectors_in(self.shapes) * data_shards * SECTOR_BYTES


def joined(parts: list[DescriptorRows]) -> DescriptorRows:
    return DescriptorRows(
        np.concatenate([part.slots for part in parts]), np.concatenate([part.words for part in parts])
    )
