"""Copies what is live out of a segment. Data moves by changing its virtual block alone, never a leaf.

Copying and moving are two steps. Between them the copies are written and read back from the medium, so
metadata never points at a copy that has not been verified. What fails its checksum stays where it is, so the
loss remains visible and a later repair remains possible.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from engine.arrays import BLOCK_BYTES, Mask, Octets, Words, distinct, run_starts, slices
from engine.context import Context
from engine.datapath.packing import Packing, store_groups
from engine.encoding.block_words import RAW, blocks_in_group, checksum_of, codec_of, position_of, segment_of
from engine.encoding.blocks import ALL_PAIRS
from engine.errors import Unavailable
from engine.maintenance.contents import SLICE_BLOCKS, SLICE_PAGES, Inventory, LiveBlocks, block_buffer
from engine.mapping.virtual_blocks import VirtualBlocks, live_shares
from engine.metadata.locations import Location
from engine.metadata.pages import is_rebuildable
from engine.metadata.recovery import Metadata
from engine.storage.descriptors import STRIPED_KINDS, Kind
from engine.storage.fetcher import each
from engine.storage.stores import Contents

# Moving so many blocks, each with two deltas, counts as one page of a transaction.
_BLOCKS_PER_STEP_PAGE = 128


class _PageMove(NamedTuple):
    page: int
    source: Location
    copy: Location


@dataclass
class Rewritten:
    """Blocks that were compressed anew: where they lie now, and their new groups with each one's place in those."""

    sources: LiveBlocks
    groups: Octets
    places: Words
    seals: Words

    @cached_property
    def stored_bytes(self) -> int:
        return int(live_shares(self.places, self.seals).sum())

    def split(self, most_bytes: int) -> "tuple[Rewritten, Rewritten | None]":
        """Returns the first group and those after it that fit, and the rest."""
        group = run_starts(position_of(self.places)).cumsum()
        beyond = group[live_shares(self.places, self.seals).cumsum() > most_bytes]
        if not len(beyond) or group[-1] == 1:
            return self, None
        is_first = group < max(2, beyond[0])
        return self._take(is_first), self._take(~is_first)

    def _take(self, which: Mask) -> "Rewritten":
        return Rewritten(self.sources.take(which), self.groups, self.places[which], self.seals[which])


@dataclass
class Evacuation:
    """Copies that have been made, in slices of one transaction each. Their sources and targets are held."""

    holds: contextlib.ExitStack
    targets: set[int] = field(default_factory=set)
    # The targets that have got blocks which are not settled.
    unsettled: set[int] = field(default_factory=set)
    blocks: list[tuple[LiveBlocks, LiveBlocks]] = field(default_factory=list)
    pages: list[list[_PageMove]] = field(default_factory=list)


class Evacuator:
    """Copies live blocks and pages to new segments.

    Only one evacuation may run at a time, since they share buffers.
    """

    def __init__(
        self, context: Context, metadata: Metadata, blocks: VirtualBlocks, inventory: Inventory, codec: int
    ) -> None:
        self._context = context
        self._segments, self._segment_reader = metadata.segments, metadata.segment_reader
        self._store, self._destager, self._fetcher = metadata.store, metadata.destager, metadata.fetcher
        self._slice_blocks = min(SLICE_BLOCKS, metadata.destager.step_pages * _BLOCKS_PER_STEP_PAGE)
        self._blocks = blocks
        self._inventory = inventory
        self._codec = codec
        self._survivors = metadata.surviving_data
        self._unpacked = block_buffer()
        self._packed = np.empty(SLICE_BLOCKS * BLOCK_BYTES, np.uint8)

    @contextlib.contextmanager
    def evacuation(self) -> Iterator[Evacuation]:
        """Yields a new evacuation, and drops its holds at the end.

        Copies that `move` has not put to use are garbage.
        """
        with contextlib.ExitStack() as holds:
            yield Evacuation(holds)

    async def copy(self, evacuation: Evacuation, segment: int) -> Unavailable | None:
        """Copies the readable live items of a segment. Returns the reason if some of it could not be read."""
        descriptors, counters = self._segments.descriptors, self._context.counters
        descriptor = await descriptors.fetch(segment)
        if descriptor.kind not in STRIPED_KINDS or not self._segments.is_stored(segment):
            return None
        evacuation.holds.enter_context(descriptors.holding(segment))
        contents = await self._segment_reader.read_whole(segment)
        if descriptor.kind == Kind.DATA:
            candidates = await self._inventory.candidate_addresses(segment, contents.payload)
            for addresses in slices(candidates, self._slice_blocks):
                await self._context.pace.give_way()
                live = await self._fetcher.look(partial(self._inventory.live_blocks, segment, addresses))
                if len(live.addresses):
                    await self._copy_blocks(evacuation, segment, contents, live)
            counters.data_segments_collected += 1
        else:
            await self._copy_pages(evacuation, segment, contents)
            counters.metadata_segments_collected += 1
        return contents.no_answer

    def _hold_targets(self, evacuation: Evacuation, segments: list[int]) -> None:
        for segment in sorted(set(segments) - evacuation.targets):
            evacuation.holds.enter_context(self._segments.descriptors.holding(segment))
            evacuation.targets.add(segment)

    async def _copy_blocks(
        self, evacuation: Evacuation, segment: int, contents: Contents, live: LiveBlocks
    ) -> None:
        payload = contents.payload
        good, whole, packing = await self._context.runtime.offload(partial(self._repack, payload, live))
        if not good.all():
            bad = await self._fetcher.look(
                partial(self._inventory.live_blocks, segment, live.addresses[~good])
            )
            if contents.no_answer:
                self._context.faults.unreadable_blocks.update(bad.addresses.tolist())
            else:
                self._blocks.note_lost(bad.addresses.tolist())
        await self._destager.room(len(payload))
        copies = LiveBlocks(live.addresses, live.places.copy(), live.seals.copy())
        kept, packed = live.take(whole), good & ~whole
        copies.places[whole] = store_groups(
            self._survivors, payload, payload, kept.places, kept.seals, kept.addresses
        )
        copies.places[packed], copies.seals[packed] = packing.store(
            self._survivors, live.addresses[packed], checksum_of(live.seals[packed])
        )
        self._note_copies(
            evacuation, live.take(good), copies.take(good), self._segments.descriptors.get(segment).is_settled
        )

    async def copy_rewritten(self, evacuation: Evacuation, blocks: Rewritten) -> None:
        await self._destager.room(blocks.stored_bytes)
        addresses = blocks.sources.addresses
        places = store_groups(
            self._survivors, blocks.groups, blocks.groups, blocks.places, blocks.seals, addresses
        )
        self._note_copies(
            evacuation, blocks.sources, LiveBlocks(addresses, places, blocks.seals), are_settled=True
        )

    def _note_copies(
        self, evacuation: Evacuation, sources: LiveBlocks, copies: LiveBlocks, are_settled: bool
    ) -> None:
        targets = distinct(segment_of(copies.places)).tolist()
        self._hold_targets(evacuation, targets)
        evacuation.unsettled.update(() if are_settled else targets)
        evacuation.blocks.append((sources, copies))

    def _repack(self, payload: Octets, live: LiveBlocks) -> tuple[Mask, Mask, Packing]:
        """Returns which blocks verify, which stay in their groups, and the other good ones compressed anew.

        A wholly live group stays as it is, unless its codec is not the pool's, as when heavy writing fell back to
        lz4.
        """
        good = live.unpack(payload, self._unpacked)
        first = run_starts(position_of(live.places))
        group = first.cumsum() - 1
        whole = good & (np.bincount(group, good)[group] == blocks_in_group(live.places))
        whole &= np.isin(codec_of(live.places), (RAW, self._codec))
        slots = (good & ~whole).nonzero()[0]
        # They all come from groups that were compressed.
        pairs = np.full(len(slots), ALL_PAIRS)
        packing = Packing(self._unpacked, slots, pairs, run_starts(group[slots]), self._codec, self._packed)
        packing.compress(slice(0, len(slots)))
        return good, whole, packing

    async def _copy_pages(self, evacuation: Evacuation, segment: int, contents: Contents) -> None:
        faults = self._context.faults
        for pages in slices(await self._inventory.candidate_pages(segment, contents.payload), SLICE_PAGES):
            await self._context.pace.give_way()
            look = partial(self._inventory.live_pages, segment, contents.payload, pages)
            moves = []
            async with self._destager.prepared(look) as found:
                for page, location, data in found:
                    if data is not None:
                        moves.append(_PageMove(page, location, self._store.stored.stage(page, data)))
                    elif not (is_rebuildable(page) or self._store.is_cached(page)):
                        (faults.unreadable_pages if contents.no_answer else faults.lost_pages).add(page)
                self._hold_targets(evacuation, [move.copy.segment for move in moves])
            evacuation.pages.append(moves)

    async def move(self, evacuation: Evacuation) -> None:
        """Writes the copies, reads them back, and points the metadata at them.

        The sources are free after the next checkpoint. Segments of pages also need the table's next destage.
        """
        self._survivors.seal()
        if evacuation.pages:
            self._store.stored.end_segments()
        await self._segments.write_sealed()
        for segment in sorted(evacuation.targets):
            await self._segment_reader.read_back(segment)
            if (
                self._segments.descriptors.get(segment).kind == Kind.DATA
                and segment not in evacuation.unsettled
            ):
                self._segments.descriptors.settle(segment)
        for sources, copies in evacuation.blocks:
            await self._context.pace.give_way()
            async with self._destager.prepared(partial(self._unchanged, sources)) as current:
                self._blocks.vacate(sources.places[current], sources.seals[current])
                self._blocks.occupy(copies.addresses[current], copies.places[current], copies.seals[current])
                self._context.counters.blocks_moved += int(current.sum())
        for moves in evacuation.pages:
            await self._context.pace.give_way()
            lookups = partial(each, self._store.table.lookup, [move.page for move in moves])
            async with self._destager.prepared(lookups) as locations:
                for (page, source, copy), location in zip(moves, locations, strict=True):
                    if location == source:
                        self._store.stored.relocate(page, copy)
                        self._context.counters.pages_moved += 1

    def _unchanged(self, sources: LiveBlocks) -> Mask:
        """A look that returns which blocks are still in use at the places they were copied from.

        A block that was freed meanwhile must not move, since its address and even its place may have been reused.
        """
        in_use = self._blocks.counts.get(sources.addresses, missing=0) > 0
        places, seals = self._blocks.places(sources.addresses)
        current: Mask = in_use & (places == sources.places) & (seals == sources.seals)
        return current
