"""Acknowledged changes that are not in the map yet: an active batch, and a frozen one being flushed.

A write to part of a block whose other bytes are not in the cache makes a *fragment*. That takes two slots: one for
the bytes, and the next for a mask that says which of them are known. The flush reads the rest.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from engine.arrays import BLOCK_BYTES, Bytes, aligned_buffer
from engine.datapath.cache_slots import FRAGMENT_SLOTS, CacheSlots
from engine.datapath.digests import Digests
from engine.datapath.fragment import Fragment
from engine.datapath.lun import MAX_LUN_BLOCKS, Attributes, Lun
from engine.encoding.hash_tables import DISCARDED_SLOT, SlotTable
from engine.invariants import require
from engine.mapping.entries import LEAF_BLOCKS, first_below, index_above
from engine.reading.views import Views

_FIRST_SLOT = DISCARDED_SLOT + 1
# The most slots that a write takes beyond its length in whole blocks: a fragment at either end, in place of one.
_UNALIGNED_SLOTS = 2 * FRAGMENT_SLOTS - 1
# The most that one logged write holds. The smallest write cache must be able to replay it.
_PIECE_BLOCKS = 256
# Discards take no memory. They are charged slots all the same, since a batch must fit one transaction: so many
# for a run of whole leaves, and one for so many single blocks.
_SLOTS_PER_RUN, _DISCARDS_PER_SLOT = 512, 4


@dataclass
class Batch:
    """A cut of the one order of operations, across all LUNs."""

    first_slot: int
    # How many slots have been used or charged.
    block_count: int = 0
    # The attributes are filled in when the batch freezes.
    luns: dict[Lun, Attributes | None] = field(default_factory=dict)
    last_sequence: int = 0

    @property
    def free_slot(self) -> int:
        return self.first_slot + self.block_count


class Span(NamedTuple):
    """A range of bytes, as the whole blocks in it and the parts of blocks at its ends."""

    blocks: range
    parts: list[range]

    @classmethod
    def of(cls, start: int, stop: int) -> "Span":
        first, last = -(-start // BLOCK_BYTES), stop // BLOCK_BYTES
        ends = [range(start, stop)]
        if first <= last:
            ends = [range(start, first * BLOCK_BYTES), range(last * BLOCK_BYTES, stop)]
        return cls(range(first, last), [part for part in ends if part])


class Hole(NamedTuple):
    """What a discard changes, in the three forms in which the cache keeps it."""

    parts: list[range]
    # Runs of blocks within a leaf, each of which gets an entry in the slot table.
    blocks: list[range]
    # The blocks of whole leaves.
    leaves: range

    @classmethod
    def of(cls, offset: int, length: int, size: int) -> "Hole":
        """Divides up a discard in a LUN of `size` bytes.

        What lies past the size is zeros already, so a hole that reaches the end may as well go on beyond it.
        """
        if offset >= size or not length:
            return cls([], [], range(0))
        end_block, reaches_end = -(-size // BLOCK_BYTES), offset + length >= size
        blocks, parts = Span.of(offset, end_block * BLOCK_BYTES if reaches_end else offset + length)
        first_leaf_block = first_below(index_above(blocks.start + LEAF_BLOCKS - 1))
        leaves = range(
            first_leaf_block, MAX_LUN_BLOCKS if reaches_end else first_below(index_above(blocks.stop))
        )
        if not leaves or leaves.start >= end_block:
            return cls(parts, [blocks], range(0))
        return cls(parts, [range(blocks.start, leaves.start), range(leaves.stop, blocks.stop)], leaves)


class WriteCache:
    """Owns the memory of both batches. Which slot holds a block is kept in its `Lun`."""

    def __init__(
        self, batch_blocks: int, batch_luns: int, views: Views, fingerprint_key: bytes | None
    ) -> None:
        """Whoever puts something in withdraws the LUN's view first. The cache does that for its own changes."""
        self._views = views
        self.batch_blocks = batch_blocks
        # One write is one operation up to this length, however it is aligned.
        self.piece_bytes = min(_PIECE_BLOCKS, batch_blocks - _UNALIGNED_SLOTS) * BLOCK_BYTES
        self._batch_luns = batch_luns
        self.blocks = aligned_buffer((_FIRST_SLOT + 2 * batch_blocks) * BLOCK_BYTES).reshape(-1, BLOCK_BYTES)
        self.digests = Digests(self.blocks, fingerprint_key)
        # Set for the first slot of each fragment. Unlike other slots, these change after they were first written.
        self.fragment_flags = np.zeros(len(self.blocks), np.bool_)
        self.slots = CacheSlots(self.blocks, self.fragment_flags)
        self.active = Batch(_FIRST_SLOT)
        self.frozen: Batch | None = None

    @property
    def block_count(self) -> int:
        return self.active.block_count + (self.frozen.block_count if self.frozen else 0)

    @property
    def is_empty(self) -> bool:
        return not self.active.luns and self.frozen is None

    def fits(self, lun: Lun, block_count: int) -> bool:
        """Returns whether the active batch has room for so many more slots, and for this LUN."""
        batch = self.active
        return batch.block_count + block_count <= self.batch_blocks and (
            lun in batch.luns or len(batch.luns) < self._batch_luns
        )

    @staticmethod
    def slots_for_bytes(offset: int, length: int) -> int:
        """Returns the most slots that `put_bytes` takes."""
        blocks, parts = Span.of(offset, offset + length)
        return len(blocks) + FRAGMENT_SLOTS * len(parts)

    def slots_for_hole(self, hole: Hole) -> int:
        """Returns the most slots that `put_hole` takes or charges."""
        return FRAGMENT_SLOTS * len(hole.parts) + self._charge(hole)

    def _charge(self, hole: Hole) -> int:
        for_blocks = min(-(-sum(map(len, hole.blocks)) // _DISCARDS_PER_SLOT), self.batch_blocks // 4)
        return for_blocks + (min(_SLOTS_PER_RUN, self.batch_blocks // 2) if hole.leaves else 0)

    def put(self, lun: Lun, sequence: int, first_block: int = 0, data: Bytes = b"") -> None:
        """Takes whole blocks, or with none a change of attributes."""
        batch = self.active
        if data:
            batch.block_count += self.slots.put_blocks(lun, first_block, data, batch.free_slot)
        batch.luns[lun] = None
        batch.last_sequence = sequence

    def put_bytes(self, lun: Lun, sequence: int, offset: int, data: Bytes) -> None:
        """Takes any range. The LUN must still have the size that it had before the write."""
        (blocks, parts), view = Span.of(offset, offset + len(data)), memoryview(data)
        for part in parts:
            self._put_part(lun, part.start, view[part.start - offset : part.stop - offset])
        self.put(
            lun,
            sequence,
            blocks.start,
            view[blocks.start * BLOCK_BYTES - offset :][: len(blocks) * BLOCK_BYTES],
        )

    def put_hole(self, lun: Lun, sequence: int, hole: Hole) -> None:
        """Takes a discard. The LUN must still have the size that it had before."""
        for part in hole.parts:
            self._put_part(lun, part.start, bytes(len(part)))
        for blocks in hole.blocks:
            lun.active.assign(blocks.start, blocks.stop, DISCARDED_SLOT)
        if hole.leaves:
            lun.active.discard(hole.leaves.start, hole.leaves.stop)
        self.active.block_count += self._charge(hole)
        self.put(lun, sequence)

    def _put_part(self, lun: Lun, offset: int, data: Bytes) -> None:
        batch = self.active
        batch.block_count += self.slots.put_part(lun, offset, data, batch.free_slot)
        require(batch.block_count <= self.batch_blocks, "a batch stays within its own slots")

    def block(self, slot: int) -> bytes:
        return self.blocks[slot].tobytes()

    def is_fragment(self, slot: int) -> bool:
        return slot >= 0 and bool(self.fragment_flags[slot])

    def fragment(self, slot: int) -> Fragment:
        """Returns a view of a fragment's two slots."""
        return Fragment(self.blocks[slot], self.blocks[slot + 1].view(np.bool_))

    def mark_whole(self, lun: Lun, slots: list[int]) -> None:
        """Says that all bytes of some fragments are known now."""
        self._views.withdraw(lun.id)
        self.fragment_flags[slots] = False

    def freeze(self) -> Batch:
        """Makes the active batch the frozen one, and begins an empty batch in the other half of the memory."""
        require(self.frozen is None, "one batch is flushed before the next one freezes")
        batch = self.frozen = self.active
        self.active = Batch(self.batch_blocks + 2 * _FIRST_SLOT - batch.first_slot)
        for lun in batch.luns:
            self._views.withdraw(lun.id)
            batch.luns[lun] = lun.attributes()
            lun.frozen, lun.active = lun.active, SlotTable()
        return batch

    def retire(self, batch: Batch) -> None:
        """Forgets the frozen batch, which the map now holds."""
        require(batch is self.frozen, "only the frozen batch is flushed")
        for lun in batch.luns:
            self._views.withdraw(lun.id)
            lun.frozen = SlotTable()
        slots = slice(batch.first_slot, batch.first_slot + self.batch_blocks)
        self.digests.forget(slots)
        self.fragment_flags[slots] = False
        self.frozen = None
