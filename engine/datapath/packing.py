"""Compressing a batch of blocks on worker threads, and laying the groups into segments."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.arrays import BLOCK_BYTES, Mask, Octets, Words, run_starts
from engine.concurrency import side_by_side
from engine.context import Context
from engine.encoding import blocks as kernel
from engine.encoding.block_words import LZ4, ZSTD, bytes_in_group, group_of, make_seals, relocated
from engine.storage.stream import ID_BYTES, Stream

# Blocks further apart than this are seldom read together, so they do not share a group.
_NEIGHBOUR_BLOCKS = 16


def breaks_between(numbers: Words) -> Mask:
    """Takes the numbers of blocks in their LUNs, and marks those that must begin a group."""
    breaks: Mask = abs(np.diff(numbers, prepend=0)) > _NEIGHBOUR_BLOCKS
    return breaks


async def in_parallel(context: Context, count: int, work: Callable[[slice], None]) -> None:
    """Runs `work` over `count` blocks: here if they are few, and otherwise split among threads."""
    if count < context.settings.offload_blocks:
        work(slice(0, count))
        return
    # Workers take small parts in turn, so that they finish together however busy their cores are.
    length = 8 * context.settings.offload_blocks
    starts = iter(range(0, count, length))

    def take_parts() -> None:
        for start in starts:
            work(slice(start, min(count, start + length)))

    workers = min(context.runtime.cores, -(-count // length))
    await side_by_side(context.runtime.offload, [take_parts] * workers, workers)


@dataclass
class Packing:
    """Blocks being compressed. Until they are stored, a place's offset is within `out`, or if raw `blocks`."""

    blocks: Octets
    slots: Words
    # The sample of each that `classify` took.
    pairs: Words
    # Set for each block that must not share a group with the one before.
    breaks: Mask
    codec: int
    out: Octets
    zstd_level: int = kernel.QUICK_ZSTD_LEVEL
    # If set, two groups that have much in common become one, which is compressed at this level.
    wide_zstd_level: int = 0

    def __post_init__(self) -> None:
        self._places = np.empty(len(self.slots), np.int64)
        self._lengths = np.empty(len(self.slots), np.int64)

    def compress(self, part: slice, lz4_for_lone_blocks: bool = False) -> None:
        """Compresses some of the blocks. Several threads may run it at once, on parts that do not overlap."""
        inputs = self.slots[part], self.pairs[part], self.breaks[part].view(np.uint8)
        outputs = self._places[part], self._lengths[part]
        codecs = self.codec, LZ4 if lz4_for_lone_blocks and self.codec == ZSTD else self.codec
        levels = self.zstd_level, self.wide_zstd_level
        kernel.pack(self.blocks, *inputs, *codecs, self.out, part.start * BLOCK_BYTES, *outputs, *levels)

    def joined(self, checksums: Words) -> tuple[Octets, Words, Words]:
        """Returns the groups end to end in a buffer of their own, with each block's place there and its seal."""
        lengths = self._lengths * run_starts(group_of(self._places))
        ends = lengths.cumsum()
        groups = np.empty(ends[-1], np.uint8)
        kernel.lay_out(self.blocks.ravel(), self.out, self._places, lengths, groups)
        return groups, relocated(self._places, 0, ends - self._lengths), make_seals(checksums, self._lengths)

    def store(self, stream: Stream, addresses: Words, checksums: Words) -> tuple[Words, Words]:
        """Appends the groups to a stream. Returns each block's place and seal."""
        seals = make_seals(checksums, self._lengths)
        return store_groups(stream, self.blocks.ravel(), self.out, self._places, seals, addresses), seals


def store_groups(
    stream: Stream, raw: Octets, packed: Octets, places: Words, seals: Words, addresses: Words
) -> Words:
    """Copies whole groups into a stream, from `raw` or `packed` as their codecs say.

    Returns the new places, which are garbage until `VirtualBlocks.occupy` is given them.
    """
    leads = run_starts(group_of(places))
    lengths = bytes_in_group(seals) * leads
    ends = lengths.cumsum()
    needed = ends + ID_BYTES * np.arange(1, len(places) + 1)
    starts, stored = ends - bytes_in_group(seals), np.empty_like(places)
    first = done_bytes = 0
    while first < len(places):
        stop = int(needed.searchsorted(done_bytes + ID_BYTES * first + stream.room_bytes(), "right"))
        while first < stop < len(places) and not leads[stop]:
            stop -= 1
        if stop <= first:
            stream.seal()
            continue
        part, length = slice(first, stop), ends.item(stop - 1) - done_bytes
        segment, offset, out = stream.reserve(length, addresses[part].tolist())
        kernel.lay_out(raw, packed, places[part], lengths[part], out)
        stored[part] = relocated(places[part], segment, starts[part] + (offset - done_bytes))
        first, done_bytes = stop, done_bytes + length
    return stored
