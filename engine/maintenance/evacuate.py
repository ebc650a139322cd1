"""Copies what is live out of a segment. Data moves by changing its virtual block alone, never a leaf.

What fails its checksum stays where it is, so the loss remains visible and a later repair remains possible.
"""

from functools import partial

import numpy as np

from engine.arrays import BLOCK_BYTES, Mask, Octets, run_starts, slices
from engine.context import Context
from engine.datapath.packing import Packing, store_groups
from engine.datapath.read import OFFSET_MASK
from engine.encoding.blocks import ALL_PAIRS
from engine.errors import Corruption
from engine.maintenance import contents
from engine.maintenance.contents import LiveBlocks
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.recovery import Metadata
from engine.storage.descriptors import Kind
from engine.storage.label import RAW
from engine.storage.stream import Stream

_PAGES_PER_SLICE = 64
# A place without its segment.
_IN_SEGMENT = OFFSET_MASK << 8 | 0xFF


class Evacuator:
    """One evacuation at a time: they share buffers."""

    def __init__(self, context: Context, metadata: Metadata, blocks: VirtualBlocks, codec: int) -> None:
        self._context = context
        self._segments, self._store, self._room = metadata.segments, metadata.store, metadata.destager.room
        self._slice_blocks = metadata.destager.step_pages * 128
        self._blocks = blocks
        self._codec = codec
        # Survivors tend to live on, so they are kept apart from fresh writes.
        self._survivors = Stream(metadata.segments, Kind.DATA)
        self._unpacked = contents.block_buffer()
        self._packed = np.empty(contents.SLICE_BLOCKS * BLOCK_BYTES, np.uint8)
        metadata.journal.before_cut.append(self._survivors.seal)

    async def evacuate(self, segment: int) -> None:
        """The segment is free after the next checkpoint. For pages, after the table's next destage too."""
        descriptors, counters = self._segments.descriptors, self._context.counters
        if not self._segments.is_stored(segment):
            return
        with descriptors.holding(segment):
            payload = await self._segments.read_whole(segment)
            if descriptors.kind(segment) == Kind.DATA:
                for candidates in contents.candidate_addresses(self._blocks, payload):
                    for addresses in slices(candidates, self._slice_blocks):
                        await self._move_blocks(
                            payload, contents.live_blocks(self._blocks, segment, addresses)
                        )
                counters.data_segments_collected += 1
            else:
                await self._move_pages(segment, payload)
                counters.metadata_segments_collected += 1

    async def _move_blocks(self, payload: Octets, live: LiveBlocks) -> None:
        await self._context.pace.give_way()
        if not len(live.addresses):
            return
        good, whole, packing = await self._context.runtime.offload(partial(self._repack, payload, live))
        await self._room()
        with self._store.transaction():
            # Blocks freed meanwhile are copied for nothing, and their addresses may be in new hands.
            current = self._blocks.counts.get(live.addresses, missing=0) > 0
            current &= self._blocks.places(live.addresses)[0] == live.places
            self._blocks.damaged.update(live.addresses[current & ~good].tolist())
            places, seals = live.places.copy(), live.seals.copy()
            kept, packed = live.take(whole), good & ~whole
            places[whole] = store_groups(
                self._survivors, payload, payload, kept.places & _IN_SEGMENT, kept.seals, kept.addresses
            )
            places[packed], seals[packed] = packing.store(
                self._survivors, live.addresses[packed], seals[packed] >> 16
            )
            moved = good & current
            self._blocks.vacate(places[good & ~current], seals[good & ~current])
            self._blocks.vacate(live.places[moved], live.seals[moved])
            self._blocks.set_places(live.addresses[moved], places[moved], seals[moved])
            self._context.counters.blocks_moved += int(moved.sum())

    def _repack(self, payload: Octets, live: LiveBlocks) -> tuple[Mask, Mask, Packing]:
        """Verifies every block. Groups that are wholly live stay as they are, unless they were packed in a hurry."""
        good = live.unpack(payload, self._unpacked)
        first = run_starts(live.places >> 8)
        group = first.cumsum() - 1
        whole = good & (np.bincount(group, good)[group] == (live.places >> 3 & 7) + 1)
        whole &= np.isin(live.places >> 6 & 3, (RAW, self._codec))
        slots = (good & ~whole).nonzero()[0]
        # They all come from groups that were compressed.
        pairs = np.full(len(slots), ALL_PAIRS)
        packing = Packing(self._unpacked, slots, pairs, run_starts(group[slots]), self._codec, self._packed)
        packing.compress(slice(0, len(slots)))
        return good, whole, packing

    async def _move_pages(self, segment: int, payload: Octets) -> None:
        for pages in slices(contents.candidate_pages(self._store, payload, segment), _PAGES_PER_SLICE):
            await self._context.pace.give_way()
            await self._room()
            with self._store.transaction():
                for page in pages.tolist():
                    try:
                        data = contents.live_page(self._store, segment, payload, page)
                    except Corruption:
                        self._context.counters.pages_unreadable += 1
                        continue
                    if data is not None:
                        self._store.write_stored(page, data)
                        self._context.counters.pages_moved += 1
