"""Questions about LUNs that the maps answer alone, without reading data."""

from collections import Counter
from collections.abc import AsyncIterator, Callable

import numpy as np
import trio

from engine.arrays import BLOCK_BYTES, Words, consecutive, words
from engine.errors import Corruption
from engine.mapping import walk
from engine.mapping.counts import UNREFERENCED
from engine.mapping.entries import BLOCK, LOST, PAGE, VALUE, tagged
from engine.mapping.tree import Tree
from engine.mapping.virtual_blocks import VirtualBlocks, live_shares
from engine.volumes.inode import Inode

# Addresses tallied in one pass, at four bytes each.
_WINDOW = 1 << 22


class Inspector:
    """It sees only what has been flushed, so callers drain the write cache first."""

    def __init__(self, trees: Tree, blocks: VirtualBlocks) -> None:
        self._trees = trees
        self._blocks = blocks

    def next_data(self, lun: Inode, offset: int) -> int | None:
        block = walk.next_data(self._trees, lun.map, offset // BLOCK_BYTES)
        return None if block is None or block * BLOCK_BYTES >= lun.size else max(offset, block * BLOCK_BYTES)

    def next_hole(self, lun: Inode, offset: int) -> int:
        return min(
            lun.size, max(offset, walk.next_hole(self._trees, lun.map, offset // BLOCK_BYTES) * BLOCK_BYTES)
        )

    async def changed_blocks(self, old: Inode, new: Inode, size: int) -> AsyncIterator[tuple[Words, Words]]:
        """Leaf by leaf, the blocks below `size` whose entries differ, and their entries in `new`."""
        start = 0
        while start * BLOCK_BYTES < size and (
            found := walk.next_difference(self._trees, old.map, new.map, start)
        ):
            blocks, entries = (column[found[0] * BLOCK_BYTES < size] for column in found)
            if (entries == LOST).any():
                raise Corruption(f"the map is damaged near byte {blocks[0] * BLOCK_BYTES}; run 'lsfs scrub'")
            if len(blocks):
                yield blocks, entries
            start = int(found[0][-1]) + 1
            await trio.lowlevel.checkpoint()

    async def diff(self, old: Inode, new: Inode) -> AsyncIterator[tuple[int, int]]:
        """The offset and length of each range that differs. What only the larger one has differs too."""
        common, size = sorted((old.size, new.size))
        start = stop = 0
        async for blocks, _ in self.changed_blocks(old, new, common):
            for first, count in consecutive(blocks):
                if first * BLOCK_BYTES != stop:
                    if stop:
                        yield start, stop - start
                    start = first * BLOCK_BYTES
                stop = min(common, (first + count) * BLOCK_BYTES)
        if stop != common and size > common:
            if stop:
                yield start, stop - start
            start = common
        stop = size if size > common else stop
        if stop:
            yield start, stop - start

    async def exclusive_bytes(self, lun: Inode) -> int:
        """The stored bytes of data that deleting this LUN alone would free."""
        total, windows = 0, set()

        def count_lone(addresses: Words) -> None:
            nonlocal total
            lone = self._blocks.counts.get(addresses, missing=0) == UNREFERENCED + 1
            total += self._stored_bytes(addresses[lone])
            windows.update(np.unique(addresses[~lone] // _WINDOW).tolist())

        await self._visit_doomed_leaves(lun, count_lone)
        for window in sorted(windows):
            total += await self._repeated_bytes(lun, window * _WINDOW)
        return total

    async def _repeated_bytes(self, lun: Inode, first: int) -> int:
        """Of blocks with several references, all of them in this LUN."""
        tally, total = np.zeros(_WINDOW, np.uint32), 0

        def count(addresses: Words) -> None:
            nonlocal total
            addresses, repeats = np.unique(
                addresses[addresses // _WINDOW == first // _WINDOW], return_counts=True
            )
            tally[addresses - first] += repeats.astype(np.uint32)
            seen = tally[addresses - first]
            complete = (seen > 1) & (self._blocks.counts.get(addresses, missing=0) == seen + UNREFERENCED)
            total += self._stored_bytes(addresses[complete])

        await self._visit_doomed_leaves(lun, count)
        return total

    def _stored_bytes(self, addresses: Words) -> int:
        return int(live_shares(*self._blocks.places(addresses)).sum())

    async def _visit_doomed_leaves(self, lun: Inode, visit: Callable[[Words], None]) -> None:
        """Visits the addresses in each leaf that would lose its last reference with the LUN."""
        dropped: Counter[int] = Counter()
        pending = [lun.map.root] if lun.map.root & ~VALUE == PAGE else []
        unvisited = self._trees.counts.high
        while pending:
            await trio.lowlevel.checkpoint()
            page = pending.pop()
            dropped[page] += 1
            if self._trees.counts.get(words(page & VALUE), missing=0)[0] == dropped[page] + UNREFERENCED:
                del dropped[page]
                if (unvisited := unvisited - 1) < 0:
                    raise Corruption("a LUN's map runs in a circle; run 'lsfs check'")
                entries = self._trees.children(page)
                pending += entries[tagged(entries, PAGE)].tolist()
                visit(entries[tagged(entries, BLOCK)] & VALUE)
