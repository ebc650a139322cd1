"""Compressing a batch of blocks on worker threads, and laying the groups into segments."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import trio

from engine.arrays import BLOCK_BYTES, Mask, Octets, Words
from engine.context import Context
from engine.encoding import blocks as kernel
from engine.mapping.virtual_blocks import SEGMENT_SHIFT, live_shares
from engine.storage.stream import ID_BYTES, Stream


async def in_parallel(context: Context, count: int, work: Callable[[slice], None]) -> None:
    """Runs `work` over `count` blocks: here if they are few, and otherwise split among threads."""
    if count < context.settings.offload_blocks:
        work(slice(0, count))
        return
    # Workers take small parts in turn, so that they finish together however busy their cores are.
    length = 8 * context.settings.offload_blocks
    starts = iter(range(0, count, length))
    errors: list[Exception] = []

    def take_parts() -> None:
        for start in starts:
            work(slice(start, min(count, start + length)))

    async def run() -> None:
        try:
            await context.runtime.offload(take_parts)
        except Exception as error:
            errors.append(error)

    async with trio.open_nursery() as nursery:
        for _ in range(min(context.runtime.cores, -(-count // length))):
            nursery.start_soon(run)
    if errors:
        raise errors[0]


@dataclass
class Packing:
    """Blocks being compressed. Until they are stored, the offset in each place is within `out`."""

    blocks: Octets
    slots: Words
    # Set for each block that must not share a group with the one before.
    breaks: Mask
    codec: int
    out: Octets

    def __post_init__(self) -> None:
        self._places = np.empty(len(self.slots), np.int64)
        self._lengths = np.empty(len(self.slots), np.int64)

    def compress(self, part: slice) -> None:
        """Any thread may run it. Parts do not overlap."""
        start, places = part.start * BLOCK_BYTES, self._places[part]
        breaks = self.breaks[part].view(np.uint8)
        kernel.pack(
            self.blocks, self.slots[part], breaks, self.codec, self.out[start:], places, self._lengths[part]
        )
        places += start << 8

    def store(self, stream: Stream, addresses: Words, checksums: Words) -> tuple[Words, Words]:
        """Appends the groups to a stream. Returns each block's place and seal."""
        seals = checksums << 16 | self._lengths
        return store_groups(stream, self.out, self._places, seals, addresses), seals


def store_groups(stream: Stream, source: Octets, places: Words, seals: Words, addresses: Words) -> Words:
    """Copies whole groups, in ascending order within `source`, into a stream. Returns the new places."""
    starts = places >> 8
    ends = starts + (seals & 0xFFFF)
    shares = live_shares(places, seals)
    stored = np.empty(len(places), np.int64)
    gaps = [*((starts[1:] > ends[:-1]).nonzero()[0] + 1).tolist(), len(places)]
    first = 0
    for gap in gaps:
        while first < gap:
            needed = ends[first:gap] - starts[first] + ID_BYTES * np.arange(1, gap - first + 1)
            stop = first + int(needed.searchsorted(stream.room_bytes(), "right"))
            if stop < gap:
                stop -= int(places[stop]) & 7
            if stop <= first:
                stream.seal()
                continue
            data = source[starts[first] : ends[stop - 1]].data
            segment, offset = stream.append(
                data, addresses[first:stop].tolist(), int(shares[first:stop].sum())
            )
            stored[first:stop] = (
                places[first:stop] + (segment << SEGMENT_SHIFT) + (offset - int(starts[first]) << 8)
            )
            first = stop
    return stored
