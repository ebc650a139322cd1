"""Reads: the write cache first, then the map. Every stored block is verified against the map's checksum.

A large read fetches on a worker thread while segments may be freed and reused. It holds nothing: a block
that fails its checksum is simply looked up and read again.
"""

from collections.abc import Callable

import numpy as np
import trio

from engine.arrays import BLOCK_BYTES, Bytes, Octets, Words, spans
from engine.context import Context
from engine.datapath.lun import Lun
from engine.datapath.write_cache import WriteCache
from engine.encoding.blocks import unpack, unpack_one
from engine.errors import Corruption
from engine.mapping.entries import BLOCK, PAGE, PATTERN, tagged
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import PLACES, SEGMENT_SHIFT, VirtualBlocks
from engine.metadata.page_loader import PageLoader
from engine.metadata.recovery import Metadata

ZERO_BLOCK = bytes(BLOCK_BYTES)
OFFSET_MASK = (1 << SEGMENT_SHIFT - 8) - 1
_ADDRESS = (1 << 47) - 1
# Reading across a gap of this size costs less than another system call.
_BRIDGED_BYTES = 16384
# Up to this length, taking the blocks one by one costs less than setting up the arrays.
_ONE_BY_ONE_BYTES = 16 * BLOCK_BYTES
# Much of an image is holes. Reads of those, up to the kernel's longest, share this read-only buffer.
_HOLE = np.frombuffer(bytes(257 * BLOCK_BYTES), np.uint8).reshape(-1, BLOCK_BYTES)

# A device's `cache_descriptor`, the offset there of a block's group, and the block's place and seal.
Whereabouts = tuple[int, int, int, int]


class _Fetch:
    """The stored blocks of one read, as a few extents of segments."""

    def __init__(self, places: Words, seals: Words, slots: Words, out: Octets) -> None:
        order = places.argsort()
        self._places, self._seals, self.slots, self._out = places[order], seals[order], slots[order], out
        starts = self._places >> 8
        ends = starts + (self._seals & 0xFFFF)
        first = np.ones(len(order), np.bool_)
        np.greater(starts[1:], ends[:-1] + _BRIDGED_BYTES, out=first[1:])
        self.extents: list[tuple[int, int, int]] = []
        self.length = 0
        for low, high in spans(first):
            start, end = starts.item(low), ends.item(high - 1)
            self.extents.append((start >> SEGMENT_SHIFT - 8, start & OFFSET_MASK, end - start))
            starts[low:high] += self.length - start
            self.length += end - start
        self._starts = starts

    def run(self, read: Callable[[int, int, int], Bytes | None]) -> list[int]:
        """Fills in the blocks, and returns the slots of those that failed."""
        pieces = []
        for extent in self.extents:
            if (piece := read(*extent)) is None:
                raise trio.WouldBlock
            pieces.append(piece)
        source = pieces[0] if len(pieces) == 1 else b"".join(pieces)
        failed = unpack(source, self._starts, self._places, self._seals, self.slots, self._out)
        return [self.slots.item(position) for position in failed]


class Reader:
    def __init__(
        self, context: Context, metadata: Metadata, cache: WriteCache, trees: Tree, blocks: VirtualBlocks
    ) -> None:
        self._context = context
        self._counters = context.counters
        self._segments, self._cell = metadata.segments, metadata.store.cell
        self._store = metadata.store
        self._loader = PageLoader(context, metadata.store, metadata.segments)
        self._cache = cache
        self._trees = trees
        self._blocks = blocks

    def read_or_locate(self, lun: Lun, offset: int, length: int) -> Bytes | Whereabouts:
        """Like `read_nowait`, but may leave a read within one stored block to the caller, who needs no GIL for it.

        The caller fetches and verifies the block, and tells `count_located`. If it fails, it calls `read_nowait`.
        """
        start = offset % BLOCK_BYTES
        if not 0 < length <= BLOCK_BYTES - start or offset + length > lun.size:
            return self.read_nowait(lun, offset, length)
        self._store.impatient = True
        try:
            found = self._find(lun, offset // BLOCK_BYTES)
        finally:
            self._store.impatient = False
        if isinstance(found, bytes):
            self._counters.client_reads += 1
            self._counters.client_bytes_read += length
            return found[start : start + length]
        _, place, seal = found
        if spot := self._segments.locate(place >> SEGMENT_SHIFT, place >> 8 & OFFSET_MASK, seal & 0xFFFF):
            return spot[0], spot[1], place, seal
        return self.read_nowait(lun, offset, length)

    def count_located(self, read_count: int, client_bytes: int, stored_bytes: int) -> None:
        counters = self._counters
        counters.client_reads += read_count
        counters.blocks_verified += read_count
        counters.client_bytes_read += client_bytes
        counters.data_bytes_read += stored_bytes
        counters.device_bytes_read += stored_bytes

    def read_nowait(self, lun: Lun, offset: int, length: int) -> Bytes:
        """Raises WouldBlock unless the read is small and needs no device.

        Damage to blocks is left to `read`, which mends it or notes every bad block of the range.
        """
        length = min(length, lun.size - offset)
        start = offset % BLOCK_BYTES
        if length <= 0:
            return b""
        if length >= self._context.settings.offload_blocks * BLOCK_BYTES and start + length > BLOCK_BYTES:
            raise trio.WouldBlock
        self._store.impatient = True
        try:
            if start + length <= _ONE_BY_ONE_BYTES:
                numbers = range(offset // BLOCK_BYTES, (offset + length - 1) // BLOCK_BYTES + 1)
                data: Bytes = self._read_one_by_one(lun, numbers)
            else:
                data = self._read_cached(lun, offset, length)
        finally:
            self._store.impatient = False
        self._counters.client_reads += 1
        self._counters.client_bytes_read += length
        return data if length == len(data) else data[start : start + length]

    def _read_one_by_one(self, lun: Lun, numbers: range) -> bytes:
        blocks: list[bytes] = []
        group, data = -1, None
        for number in numbers:
            if isinstance(found := self._find(lun, number), bytes):
                blocks.append(found)
                continue
            _, place, seal = found
            if place >> 8 != group:
                group, length = place >> 8, seal & 0xFFFF
                data = self._segments.read_cached(place >> SEGMENT_SHIFT, group & OFFSET_MASK, length)
                self._counters.data_bytes_read += length if data else 0
            if data is None or (block := unpack_one(data, place, seal)) is None:
                raise trio.WouldBlock
            self._counters.blocks_verified += 1
            blocks.append(block)
        return b"".join(blocks)

    def _read_cached(self, lun: Lun, offset: int, length: int) -> Bytes:
        out, fetch = self._plan(lun, offset, length)
        return self._finish(lun, offset, out, fetch.run(self._segments.read_cached) if fetch else [])

    async def read(self, lun: Lun, offset: int, length: int) -> Bytes:
        length = min(length, lun.size - offset)
        if length <= 0:
            return b""
        out, fetch = await self._loader.run(lambda: self._plan(lun, offset, length))
        # The LUN may have shrunk while pages were loaded, and the plan shows it as it is now.
        length = max(0, min(length, lun.size - offset))
        failed = await self._context.runtime.offload(lambda: fetch.run(self._segments.read)) if fetch else []
        data = self._finish(lun, offset, out, failed)
        self._counters.client_reads += 1
        self._counters.client_bytes_read += length
        return data[offset % BLOCK_BYTES :][:length]

    def block(self, lun: Lun, number: int) -> bytes:
        """One block, with no array set-up. It may block the thread on a device."""
        if isinstance(found := self._find(lun, number), bytes):
            return found
        address, place, seal = found
        segment, offset, length = place >> SEGMENT_SHIFT, place >> 8 & OFFSET_MASK, seal & 0xFFFF
        try:
            block = self._segments.read_verified(
                segment, offset, length, lambda d: unpack_one(d, place, seal)
            )
        except Corruption:
            self._blocks.damaged.add(address)
            self._counters.blocks_unreadable += 1
            raise
        self._counters.blocks_verified += 1
        self._counters.data_bytes_read += length
        return block

    def _find(self, lun: Lun, number: int) -> bytes | tuple[int, int, int]:
        """A block's content if that needs no segment, and otherwise its address, place and seal."""
        if (slot := lun.active.get(number)) >= 0 or (slot := lun.frozen.get(number)) >= 0:
            self._counters.write_cache_hits += 1
            return self._cache.block(slot)
        entry = self._trees.entry(lun.map, number)
        if BLOCK <= entry < PATTERN:
            address = entry & _ADDRESS
            return address, self._cell(PLACES + 2 * address), self._cell(PLACES + 2 * address + 1)
        if PATTERN <= entry < PAGE:
            return (entry & 0xFFFFFFFF).to_bytes(4, "little") * (BLOCK_BYTES // 4)
        if entry:
            raise Corruption(f"the map of the block at byte {number * BLOCK_BYTES} was lost")
        return ZERO_BLOCK

    def _plan(self, lun: Lun, offset: int, length: int) -> tuple[Octets, _Fetch | None]:
        """Fills in all that needs no segment."""
        first = offset // BLOCK_BYTES
        count = (offset + length - 1) // BLOCK_BYTES + 1 - first
        entries = self._trees.entries_in(lun.map, first, count)
        if count <= len(_HOLE) and not (entries.any() or lun.frozen or lun.active):
            return _HOLE[:count], None
        out = np.empty((count, BLOCK_BYTES), np.uint8)
        stored = tagged(entries, BLOCK)
        if not stored.all():
            out.view(np.uint32)[~stored] = (entries[~stored, None] & 0xFFFFFFFF).astype(np.uint32)
            for slot in ((entries >= PAGE) | (entries < 0)).nonzero()[0].tolist():
                out[slot] = np.frombuffer(self.block(lun, first + slot), np.uint8)
        for cached in filter(None, (lun.frozen, lun.active)):
            slots = cached.lookup(np.arange(first, first + count))
            hits = slots >= 0
            out[hits] = self._cache.blocks[slots[hits]]
            stored &= ~hits
            self._counters.write_cache_hits += int(hits.sum())
        wanted = stored.nonzero()[0]
        if not len(wanted):
            return out, None
        fetch = _Fetch(*self._blocks.places(entries[wanted] & _ADDRESS), wanted, out)
        self._counters.blocks_verified += len(wanted)
        self._counters.data_bytes_read += fetch.length
        return out, fetch

    def _finish(self, lun: Lun, offset: int, out: Octets, failed: list[int]) -> memoryview:
        first = offset // BLOCK_BYTES
        for done, slot in enumerate(failed):
            try:
                out[slot] = np.frombuffer(self.block(lun, first + slot), np.uint8)
            except Corruption:
                # The rest failed their checksums too, and restoring the range must not match them.
                entries = self._trees.entries(lun.map, first + np.array(failed[done:]))
                self._blocks.damaged.update((entries[tagged(entries, BLOCK)] & _ADDRESS).tolist())
                raise
        return out.data.cast("B")
