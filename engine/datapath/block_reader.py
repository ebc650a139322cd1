"""Reads single blocks with care: it mends what it can, and notes what it cannot. Every method is a look.

A block's content comes from the first of these that has it: the active batch, the frozen batch, the LUN's patch and
its map. A fragment in any of the first three has only some of the bytes, and the search goes on for the others.
"""

import numpy as np

from engine.arrays import BLOCK_BYTES, Octets
from engine.context import Context
from engine.datapath.fragment import Fragment
from engine.datapath.lun import MAX_LUN_BYTES, Lun
from engine.datapath.write_cache import WriteCache
from engine.encoding.block_words import extent_of
from engine.encoding.blocks import unpack_one
from engine.errors import Corruption, Unavailable
from engine.mapping.entries import (
    BLOCK,
    FRAGMENTED,
    LOST,
    PATTERN,
    pattern_block,
    tag_of,
    target_of,
    value_of,
)
from engine.mapping.layers import MOST_LAYERS, base_index, layer_index
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata
from engine.storage.fetcher import each

ZERO_BLOCK = bytes(BLOCK_BYTES)
_WHOLE = slice(0, BLOCK_BYTES)


class BlockReader:
    """Serves what the compiled read path leaves to the engine, and the reads that writes need."""

    def __init__(
        self, context: Context, metadata: Metadata, cache: WriteCache, trees: Tree, blocks: VirtualBlocks
    ) -> None:
        self._counters, self._faults = context.counters, context.faults
        self._segments = metadata.segment_reader
        self._cache = cache
        self._trees = trees
        self._blocks = blocks

    def block(self, lun: Lun, number: int, offset: int = 0, length: int = MAX_LUN_BYTES) -> bytes:
        """Returns a block of a LUN. Given a range of the LUN, only the bytes within it are sure to be right."""
        if (slot := lun.active.get(number)) >= 0 or (slot := lun.frozen.get(number)) >= 0:
            if self._cache.is_fragment(slot):
                return self._assemble(lun, number, offset, length)
            return self._cache.block(slot)
        entry = (lun.patch.root and self._trees.entry(lun.patch, number)) or self._trees.entry(
            lun.map, number
        )
        if tag_of(entry) == FRAGMENTED:
            return self._assemble(lun, number, offset, length)
        return self._content(entry, number)

    def _content(self, entry: int, number: int) -> bytes:
        if not entry:
            return ZERO_BLOCK
        if tag_of(entry) == BLOCK:
            return self.virtual_block(target_of(entry))
        if tag_of(entry) == PATTERN:
            return pattern_block(entry)
        self._faults.unlisted_loss = True
        raise Corruption(f"the map of the block at byte {number * BLOCK_BYTES} was lost")

    def _assemble(self, lun: Lun, number: int, offset: int, length: int) -> bytes:
        start = offset - number * BLOCK_BYTES
        fragment, wanted = Fragment.unknown(), slice(max(0, start), min(BLOCK_BYTES, start + length))
        for slot in (lun.active.get(number), lun.frozen.get(number)):
            if self._cache.is_fragment(slot):
                fragment.fill_from(self._cache.fragment(slot))
            elif slot >= 0:
                fragment.fill_from_block(self._cache.block(slot))
        self.complete(lun, number, fragment, wanted)
        return fragment.data.tobytes()

    def complete(self, lun: Lun, number: int, fragment: Fragment, wanted: slice = _WHOLE) -> None:
        """Fills a fragment from the patch and the map, until the wanted bytes are known.

        If that fails, the fragment keeps what it has got from the layers that could be read.
        """
        fragment.absorbed = 0
        if fragment.known[wanted].all():
            return
        entry = lun.patch.root and self._trees.entry(lun.patch, number)
        if tag_of(entry) == FRAGMENTED:
            if not 0 < value_of(entry) <= MOST_LAYERS:
                raise Corruption(
                    f"the block at byte {number * BLOCK_BYTES} has an impossible number of layers"
                )
            for layer in range(value_of(entry), 0, -1):
                fragment.fill_from(self._layer(lun, number, layer))
                fragment.absorbed += 1
                if fragment.known[wanted].all():
                    return
            entry = self._trees.entry(lun.patch, base_index(number))
        fragment.fill_from_block(self._content(entry or self._trees.entry(lun.map, number), number))

    def _layer(self, lun: Lun, number: int, layer: int) -> Fragment:
        def read(index: int) -> Octets:
            return np.frombuffer(self._content(self._trees.entry(lun.patch, index) or LOST, number), np.uint8)

        data, mask = each(read, (layer_index(number, layer), layer_index(number, layer) + 1))
        return Fragment(data, mask != 0)

    def virtual_block(self, address: int) -> bytes:
        """Returns the content of a virtual block that is in use."""
        return self.stored_block(address, *self._blocks.place(address))

    def stored_block(self, address: int, place: int, seal: int) -> bytes:
        """Returns a virtual block's verified content, and notes whether it could be read."""
        segment, offset, length = extent_of(place, seal)
        faults = self._faults
        try:
            block = self._segments.verified(
                segment, offset, length, (place, seal), lambda data: unpack_one(data, place, seal)
            )
        except Corruption:
            self._counters.blocks_unreadable += address not in faults.lost_blocks
            self._blocks.note_lost([address])
            raise
        except Unavailable as error:
            if not error.device_down:
                faults.unreadable_blocks.add(address)
            raise
        faults.clear_blocks([address])
        self._counters.blocks_verified += 1
        self._counters.data_bytes_read += length
        return block
