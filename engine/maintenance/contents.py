"""Finds and verifies what is still live in a stored segment."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from engine.arrays import BLOCK_BYTES, NO_WORDS, Mask, Octets, Words, slices
from engine.datapath.read import OFFSET_MASK
from engine.encoding.blocks import unpack
from engine.errors import Corruption
from engine.mapping.virtual_blocks import SEGMENT_SHIFT, VirtualBlocks
from engine.metadata.page_store import PageStore, verified_page
from engine.storage.stream import read_summary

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
        starts, slots = self.places >> 8 & OFFSET_MASK, np.arange(len(self.places))
        good = np.ones(len(slots), np.bool_)
        good[unpack(payload, starts, self.places, self.seals, slots, out)] = False
        return good


def block_buffer() -> Octets:
    return np.empty((SLICE_BLOCKS, BLOCK_BYTES), np.uint8)


def candidate_addresses(blocks: VirtualBlocks, payload: Octets) -> Iterator[Words]:
    """Slices of the addresses that may be in a segment: those of its summary, or all if that is lost."""
    try:
        yield from slices(read_summary(payload), SLICE_BLOCKS)
    except Corruption:
        for first in range(0, blocks.counts.high, SLICE_BLOCKS):
            yield np.arange(first, first + SLICE_BLOCKS)


def live_blocks(blocks: VirtualBlocks, segment: int, addresses: Words) -> LiveBlocks:
    addresses = addresses[(addresses >= 0) & (addresses < blocks.counts.high)]
    addresses = addresses[blocks.counts.get(addresses, missing=0) > 0]
    places, seals = blocks.places(addresses)
    here = ((places >> SEGMENT_SHIFT == segment) & (seals != 0)).nonzero()[0]
    here = here[places[here].argsort()]
    return LiveBlocks(addresses[here], places[here], seals[here])


def candidate_pages(store: PageStore, payload: Octets, segment: int) -> Words:
    """The pages that may be in a segment: those of its summary, or else those that the table puts there."""
    try:
        return read_summary(payload)
    except Corruption:
        found = [pages[locations[:, 0] >> 32 == segment] for pages, locations in store.table.scan()]
        return np.unique(np.concatenate([NO_WORDS, *found]))


def live_page(store: PageStore, segment: int, payload: Octets, page: int) -> bytes | None:
    """The page's copy in this segment, if that is its current one. Raises Corruption if it is damaged."""
    place, seal = store.table.lookup(page)
    if place >> 32 != segment or not seal & 0xFFFF:
        return None
    data = verified_page(payload[place & 0xFFFFFFFF :][: seal & 0xFFFF].tobytes(), seal)
    if data is None:
        raise Corruption(f"a page in segment {segment} is damaged beyond repair")
    return data
