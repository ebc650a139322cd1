"""Finds and verifies what is still live in a stored segment."""

import contextlib
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import trio

from engine.arrays import BLOCK_BYTES, Mask, Octets, Words, slices
from engine.context import Context
from engine.encoding.block_words import offset_of, segment_of
from engine.encoding.blocks import unpack
from engine.encoding.cell_words import PAGE_CELLS, first_cell_of, page_of
from engine.errors import Corruption
from engine.mapping.virtual_blocks import VirtualBlocks
from engine.metadata.locations import Location, segments_of
from engine.metadata.recovery import Metadata
from engine.storage.descriptors import Kind
from engine.storage.fetcher import each
from engine.storage.stream import read_summary

SLICE_PAGES = 64
SLICE_BLOCKS = 1024


@dataclass
class LiveBlocks:
    """Some of a segment's live blocks, in the order in which they lie there."""

    addresses: Words
    places: Words
    seals: Words

    def take(self, which: Mask) -> "LiveBlocks":
        return LiveBlocks(self.addresses[which], self.places[which], self.seals[which])

    def unpack(self, payload: Octets, out: Octets) -> Mask:
        """Fills `out`, and returns which blocks agree with the map's checksum. Any thread may run it."""
        starts, slots = offset_of(self.places), np.arange(len(self.places))
        good = np.ones(len(slots), np.bool_)
        good[unpack(payload, starts, self.places, self.seals, slots, out)] = False
        return good


def block_buffer() -> Octets:
    return np.empty((SLICE_BLOCKS, BLOCK_BYTES), np.uint8)


class LivePage(NamedTuple):
    page: int
    location: Location
    # None if the copy fails its checksum.
    data: bytes | None


@dataclass
class Failures:
    """Live items that fail their checksums."""

    blocks: list[int] = field(default_factory=list)
    pages: list[int] = field(default_factory=list)

    def extend(self, other: "Failures") -> None:
        self.blocks += other.blocks
        self.pages += other.pages


class Inventory:
    """Lists and verifies the live blocks or pages of a segment, which the caller must hold.

    Methods that read metadata try once, and may raise Unavailable.
    """

    def __init__(self, context: Context, metadata: Metadata, blocks: VirtualBlocks) -> None:
        self._runtime = context.runtime
        self._table, self._fetcher = metadata.store.table, metadata.fetcher
        self._descriptors = metadata.segments.descriptors
        self._blocks = blocks
        # The sorted (segment, page of counts) pairs of all blocks, as of the last search of all addresses.
        self._spread: Words | None = None
        self._searching = trio.Lock()

    async def candidate_addresses(self, segment: int, payload: Octets) -> Words:
        """Returns the addresses of the blocks that may be in a segment.

        They come from its summary. If that is damaged, they are all the addresses of each page of counts that has a
        block in the segment.
        """
        with contextlib.suppress(Corruption):
            return read_summary(payload)
        # One search serves all the segments that have lost their summary, of which there may be thousands.
        async with self._searching:
            if self._spread is None or self._blocks.was_filled(segment):
                self._spread, found = None, [np.empty((0, 2), np.int64)]
                self._blocks.track_filling()
                for first in range(0, self._blocks.counts.high, SLICE_BLOCKS):
                    await trio.lowlevel.checkpoint()
                    found.append(await self._fetcher.look(partial(self._spread_from, first)))
                self._spread = np.asfortranarray(np.unique(np.concatenate(found), axis=0))
            start, stop = self._spread[:, 0].searchsorted([segment, segment + 1])
            return (first_cell_of(self._spread[start:stop, 1:]) | np.arange(PAGE_CELLS)).ravel()

    def _spread_from(self, first: int) -> Words:
        addresses = self._in_use(np.arange(first, first + SLICE_BLOCKS), or_uncounted=True)
        segments = segment_of(self._blocks.places(addresses)[0])
        return np.unique(np.column_stack((segments, page_of(addresses))), axis=0)

    def _in_use(self, addresses: Words, or_uncounted: bool) -> Words:
        counts = self._blocks.counts
        addresses = addresses[(addresses >= 0) & (addresses < counts.high)]
        return addresses[counts.get(addresses, missing=or_uncounted) > 0]

    def live_blocks(self, segment: int, addresses: Words, or_uncounted: bool = False) -> LiveBlocks:
        """A look that returns those of the addresses that are live blocks of a segment.

        `or_uncounted` adds those whose counts are lost, which may be live but must not move.
        """
        addresses = self._in_use(addresses, or_uncounted)
        places, seals = self._blocks.places(addresses)
        here = ((segment_of(places) == segment) & (seals != 0)).nonzero()[0]
        here = here[places[here].argsort()]
        return LiveBlocks(addresses[here], places[here], seals[here])

    async def candidate_pages(self, segment: int, payload: Octets) -> Words:
        """Returns the pages that may be in a segment, from its summary or else from the translation table."""
        with contextlib.suppress(Corruption):
            return read_summary(payload)

        def in_segment(pages: Words, locations: Words) -> Words:
            return pages[segments_of(locations) == segment]

        found = [in_segment(*self._table.logged())]
        async for region in self._table.all_numbers():
            with contextlib.suppress(Corruption):
                found.append(in_segment(*await self._fetcher.look(partial(self._table.stored, region))))
        return np.unique(np.concatenate(found))

    def live_pages(self, segment: int, payload: Octets, pages: Words) -> list[LivePage]:
        """A look that returns those of the pages whose current copy is in this segment."""

        def find(page: int) -> LivePage | None:
            try:
                location = self._table.lookup(page)
            except Corruption:
                return None
            if location.segment != segment or not location.length:
                return None
            return LivePage(
                page, location, location.verified(payload[location.offset :][: location.length].data)
            )

        return list(filter(None, each(find, pages.tolist())))

    async def failures(self, segment: int, payload: Octets) -> Failures:
        """Returns the live items of a segment that fail the checksums which the metadata has for them."""
        failures, look = Failures(), self._fetcher.look
        if self._descriptors.get(segment).kind != Kind.DATA:
            for pages in slices(await self.candidate_pages(segment, payload), SLICE_PAGES):
                found = await look(partial(self.live_pages, segment, payload, pages))
                failures.pages += [page for page, _, data in found if data is None]
            return failures
        buffer = block_buffer()
        for addresses in slices(await self.candidate_addresses(segment, payload), SLICE_BLOCKS):
            live = await look(partial(self.live_blocks, segment, addresses, or_uncounted=True))
            if len(live.addresses):
                good = await self._runtime.offload(partial(live.unpack, payload, buffer))
                # One that was freed meanwhile is no loss, and its address may have been reused.
                bad = await look(partial(self.live_blocks, segment, live.addresses[~good], or_uncounted=True))
                failures.blocks += bad.addresses.tolist()
        return failures
